"""A run's triplets as fits use them: a few hundred modes, each with its window function."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dshape._cache import digest
from dshape._cells import Cells
from dshape._errors import InputError
from dshape.inference.likelihood import Likelihood
from dshape.inference.scatter import Scatter

if TYPE_CHECKING:
    from dshape.binning import Binning

VARIABLES = {
    "mode_estimate": ("mode",),
    "mode_simulations": ("sim", "mode"),
    "mode_simulations_cubic": ("sim", "mode"),
    "mode_response": ("mode", "bin"),
    "mode_window": ("mode", "cell"),
    "mode_remainder": ("remainder", "cell"),
}
ATTRIBUTE, LOST = "triplets", "triplets_lost"
OF_RESPONSE = "response"  # the kind of doubt that an exact normalisation removes
_TOKEN_STEP = 97  # between the cells whose windows identify the modes
_SAME = 1e-5  # in units of an error


@dataclasses.dataclass(frozen=True, eq=False)
class Deferred:
    """A matrix of a known `shape`, which is read on first use."""

    shape: tuple[int, ...]
    _read: Callable[[], np.ndarray]

    @classmethod
    def of(cls, given: "np.ndarray | Deferred") -> "Deferred":
        """Wrap one that is in memory already."""
        return (
            given if isinstance(given, Deferred) else cls(given.shape, partial(np.asarray, given))
        )

    @cached_property
    def values(self) -> np.ndarray:
        """In single precision."""
        values = np.ascontiguousarray(self._read(), np.float32)
        if not np.isfinite(values.sum()):
            raise InputError("The windows of the triplets are damaged; copy them or run again.")
        return values


@dataclasses.dataclass(frozen=True, eq=False)
class Modes:
    """Combinations of triplets that are independent and of unit variance, by the Fisher matrix.

    Parameters
    ----------
    estimate, simulations, simulations_cubic
        Shapes (mode,) and (sim, mode). A combination has no simulations, but their `scatter`.
    response
        Shape (mode, bin): the mean of the modes for unit S in each bin.
    window, remainder
        Shapes (mode, cell) and (row, cell). The first gives the mean of the modes for a model's
        coefficients. The second gives a vector whose squared length is the information that they
        miss.
    reach
        The least x, k1 and k3 of the triplets' centres, and the largest k3, in 1/Mpc.
    damping
        Roughly the share of its response that the mask takes from a feature, over its ω in Mpc.
    doubts
        What a fit must warn of, by kind.
    """

    estimate: np.ndarray
    simulations: np.ndarray
    simulations_cubic: np.ndarray
    response: np.ndarray
    window: Deferred
    remainder: Deferred
    cells: Cells
    reach: tuple[float, ...]
    damping: float
    doubts: dict[str, str]
    scatter: Scatter | None = None

    @classmethod
    def read(cls, stored: Mapping[str, Any], where: object) -> Self | str | None:
        """Take them from a result or an export, or else any reason that it has none."""
        if not {ATTRIBUTE, *VARIABLES} <= stored.keys():
            missing = min({ATTRIBUTE, *VARIABLES} - stored.keys())
            return f"it has lost {missing}" if ATTRIBUTE in stored else stored.get(LOST)
        estimate, simulations, cubic, response, window, remainder = (stored[k] for k in VARIABLES)
        try:
            notes = json.loads(stored[ATTRIBUTE])
            whole, reach = tuple(notes["sizes"]), tuple(notes["reach"])
            flaws = float(notes["damping"]), dict(notes["doubts"])
        except (ValueError, TypeError, KeyError):
            raise InputError(
                f"The attribute {ATTRIBUTE} of {where} is damaged; remove it."
            ) from None
        sizes: dict[str, int] = {}
        for name, dimensions in VARIABLES.items():
            shape = stored[name].shape
            if tuple(map(sizes.setdefault, dimensions, shape)) != shape or len(shape) < len(
                dimensions
            ):
                raise InputError(f"{name} in {where} is damaged; write it again.")
        cells = Cells.counting(stored.get("cells_per_octave"), sizes["cell"])
        if cells is None or response.shape != whole:
            return "some of its bins, modes or cells were cut"
        scatter = Scatter.read(stored, where, "mode_scatter", sizes["mode"])
        large = Deferred.of(window), Deferred.of(remainder)
        return cls(estimate, simulations, cubic, response, *large, cells, reach, *flaws, scatter)

    def to_arrays(self) -> dict[str, Any]:
        """Return what `read` takes."""
        arrays = self.estimate, self.simulations, self.simulations_cubic, self.response
        stored: dict[str, Any] = dict(
            zip(VARIABLES, (*arrays, self.window.values, self.remainder.values), strict=True)
        )
        stored |= _attribute(self.response.shape, self.reach, self.damping, self.doubts)
        return stored | (self.scatter.to_arrays("mode_scatter") if self.scatter else {})

    @cached_property
    def token(self) -> str:
        """Tells these modes from another run's, which are other combinations of the triplets."""
        return digest(self.window.values[:, ::_TOKEN_STEP])

    def normalised(self) -> Self:
        """Return them without the doubts that an exact normalisation removes."""
        doubts = {kind: doubt for kind, doubt in self.doubts.items() if kind != OF_RESPONSE}
        return dataclasses.replace(self, damping=0.0, doubts=doubts)

    def why_not(self, measurement: Any) -> str | None:
        """Say why they cannot stand for `measurement`, which may be a changed copy of theirs."""
        windows, kept = measurement._windows, measurement.informative
        if not (windows and windows.cells == self.cells):
            return "it has not its own window functions"
        if measurement.covariance_kind not in ("simulations", "fisher", "combined"):
            return (
                f"the {measurement.covariance_kind} covariance is one of the bins alone, unlike "
                '"simulations" and "fisher"'
            )
        pairs = [] if measurement._is_forecast else [(self.estimate, measurement.estimate)]
        if measurement.simulations is not None:
            pairs.append((self.simulations, measurement.simulations))
        if len(kept) != self.response.shape[1]:
            return "some of its bins were cut"
        # The bins' Fisher matrix and estimates are those that the modes give them.
        norms = np.linalg.norm(self.response[:, kept], axis=0)
        response, own = (
            self.response[:, kept] / norms,
            measurement._likelihood.response[:, kept] / norms,
        )
        if not np.allclose(response.T @ response, own.T @ own, 0, _SAME):
            return "its covariance or Fisher matrix was changed, and theirs was not"
        for modes, bins in pairs:
            expected = (bins[..., kept] * norms) @ response.T @ response
            found = modes @ response
            if found.shape != expected.shape or not np.allclose(
                found, expected, 0, _SAME * (1 + abs(found).max())
            ):
                return "its estimates or simulations were changed, and theirs were not"
        return None

    def likelihood(self, measurement: Any) -> Likelihood:
        """Return that of models which have a value in each bin, and then in each mode."""
        n, n_bins = self.response.shape
        scatter = self.scatter or Scatter.of(self.simulations, has_sky=not measurement._is_null)
        return Likelihood(
            np.empty((n, 0)),
            np.zeros(n) if measurement._is_forecast else self.estimate,
            np.eye(n, n_bins + n, n_bins),
            measurement._scatter and scatter,
            measurement._likelihood.sets_errors,
        )


def attributes(
    binning: "Binning", n_modes: int, damping: float, doubts: Mapping[str, str]
) -> dict[str, str]:
    """Return those of a result."""
    k1, _, k3 = binning.k_centres[binning.triplets].T
    reach = (k1 / k3).min(), k1.min(), k3.min(), k3.max()
    return _attribute((n_modes, len(binning)), reach, damping, doubts)


def _attribute(
    sizes: Sequence[int], reach: Sequence[float], damping: float, doubts: Mapping[str, str]
) -> dict[str, str]:
    notes = {"sizes": sizes, "reach": reach, "damping": damping, "doubts": doubts}
    return {ATTRIBUTE: json.dumps(notes)}


def combined_modes(parts: Sequence[Any], orders: Sequence[np.ndarray]) -> Modes | str | None:
    """Return the modes of independent measurements side by side, or why there are none."""
    if not any(part._triplets for part in parts):
        return None
    if lacking := [part for part in parts if not part._modes]:
        return f"{lacking[0].name} has none to combine"
    each = [part._modes for part in parts]
    factors = [part._likelihood.variance**-0.5 for part in parts]
    likelihoods = [modes.likelihood(part) for modes, part in zip(each, parts, strict=True)]
    estimate = np.concatenate([x * one.data for x, one in zip(factors, likelihoods, strict=True)])
    ends = np.cumsum([len(one.data) for one in likelihoods])
    shares = np.split(np.diag(np.repeat(factors, np.diff(ends, prepend=0))), ends[:-1], axis=1)
    scatters = [one.scatter for one in likelihoods]
    cells, none = max((one.cells for one in each), key=len), np.empty((0, len(estimate)))
    large = [
        Deferred(
            (sum(one.shape[0] for one in own), len(cells)),
            partial(_stacked, own, factors, len(cells)),
        )
        for own in zip(*((one.window, one.remainder) for one in each), strict=True)
    ]
    responses = [
        x * one.response[:, order] for x, one, order in zip(factors, each, orders, strict=True)
    ]
    reaches = np.array([one.reach for one in each])
    return Modes(
        estimate,
        none,
        none,
        np.vstack(responses),
        large[0],
        large[1],
        cells,
        (*reaches[:, :-1].min(axis=0), reaches[:, -1].max()),
        max(one.damping for one in each),
        {kind: doubt for one in each for kind, doubt in one.doubts.items()},
        Scatter.summed(scatters, shares, [False] * len(parts)) if any(scatters) else None,
    )


def _stacked(parts: Sequence[Deferred], factors: Sequence[float], n_cells: int) -> np.ndarray:
    padded = (np.pad(part.values, [(0, 0), (0, n_cells - part.shape[1])]) for part in parts)
    return np.vstack([np.float32(x) * rows for x, rows in zip(factors, padded, strict=True)])
