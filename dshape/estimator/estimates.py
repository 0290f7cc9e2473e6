"""The one affine map from numerators to estimates, for data, simulations and windows alike."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dshape.estimator.fisher import Fisher
from dshape.templates.separable import Output, Role


class Estimator:
    """The map for some `outputs`, whose response before any removal is `raw`.

    Every output loses its regression on the `marginalised` contaminants, and its response to those
    that a sky is known to hold. No contaminant is removed from itself, so each is still measured.
    The bins are then solved for together, and every other output alone.

    Attributes
    ----------
    response
        Shape (output, output): the mean of each `cleaned` numerator for each unit amplitude.
    fisher
        The information that is left, with its Monte Carlo error.
    """

    def __init__(self, outputs: Sequence[Output], raw: Fisher, marginalised: Sequence[str]) -> None:
        self.outputs, self.raw = outputs, raw
        self.bins = np.flatnonzero([output.role is Role.BIN for output in outputs])
        self._free = free = self.places(marginalised, Role.CONTAMINANT)
        inverse = np.linalg.inv(raw.response[np.ix_(free, free)])
        self._left, right = raw.response[:, free] @ inverse, inverse @ raw.response[free]
        self._left[free] = right[:, free] = 0
        self.response, self.fisher = raw.response - self._left @ raw.response[free], raw
        if len(free):
            sides = self.response, raw.deviations - self._left @ raw.deviations[:, free]
            self.fisher = Fisher(*(side - side[..., free] @ right for side in sides))

    def places(self, labels: Sequence[str], role: Role | None = None) -> np.ndarray:
        """Return where the outputs with these labels lie. They must have the `role`, if given."""
        place = {o.label: n for n, o in enumerate(self.outputs) if role in (None, o.role)}
        return np.array([place[label] for label in labels], int)

    @cached_property
    def informative(self) -> np.ndarray:
        """Whether each bin adds information to the others, shape (bin,)."""
        return self.fisher.part(self.bins).informative() if len(self.bins) else np.zeros(0, bool)

    @cached_property
    def norm(self) -> np.ndarray:
        """Each output's response to itself, or NaN where the fields do not see it."""
        return np.where(np.diag(self.response) > 0, np.diag(self.response), np.nan)

    def cleaned(self, numerators: np.ndarray, held: Mapping[str, float]) -> np.ndarray:
        """Return `numerators` (sky, output) of skies that hold these amplitudes, without them."""
        known = self.places([*held], Role.CONTAMINANT)
        bias = self.response[:, known] * (np.arange(len(self.outputs))[:, None] != known)
        return numerators - numerators[:, self._free] @ self._left.T - bias @ [*held.values()]

    def __call__(
        self, numerators: np.ndarray, held: Mapping[str, float], kept: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the estimates (sky, output). Bins are NaN unless `kept`, or else `informative`."""
        cleaned = self.cleaned(numerators, held)
        solved = self.bins[self.informative if kept is None else kept]
        estimates = cleaned / self.norm
        estimates[:, self.bins] = np.nan
        block = Fisher.of(self.response[np.ix_(solved, solved)][None])
        estimates[:, solved] = block.solve(cleaned[:, solved].T).T
        return estimates

    def of_signals(self, places: np.ndarray) -> np.ndarray:
        """Return the mean estimates (signal, output) for a unit amplitude at each of `places`."""
        return self(self.raw.response[:, places].T, {})
