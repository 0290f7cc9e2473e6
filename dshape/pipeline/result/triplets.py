"""From the triplets' numerators to the modes that fits use, with a response calibrated on the bins.

No run can afford the triplets' Monte Carlo response. So it is the ideal one, scaled for each shape
as the mask and the weighting scale that of its bin, and made exact for the bins themselves.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dshape.estimator.estimates import Estimator
from dshape.estimator.fisher import Fisher
from dshape.inference.covariance import inverse_fisher, whitener
from dshape.models.resolution import RESOLVED
from dshape.pipeline.description import Group, Observation
from dshape.pipeline.result.windows import cells_in, ideal_estimator, stored_sums
from dshape.pipeline.store.directory import Store
from dshape.sky.overlap import largest_radius
from dshape.templates.cell_products import on_cells
from dshape.templates.separable import Output, Role
from dshape.templates.triplets import triplet_sums, whitening

_LEAST_LEFT = 0.02  # of a mode's information, once contaminants are marginalised
_RIDGE = 1e-3  # keeps the bins' Monte Carlo noise out of the triplets that they cannot tell apart
_BUMP = 0.2  # its width in ln x and ln y
_SCALE_WEIGHT = 0.01  # of ln k3 against ln x and ln y, in the search for the nearest triplet
_DISTANCE = 14_000.0  # to last scattering, Mpc


def mask_damping(observation: Observation) -> float:
    """Estimate the share of its response that a feature loses to the mask, over its ω in Mpc.

    Its estimator joins three points at ω over the distance from a centre, and the mask must keep
    all three. The calibration allows only for the separations of a smooth shape.
    """
    mask = observation.effective_mask if observation.has_pixels else None
    return 0.0 if mask is None else RESOLVED / (_DISTANCE * largest_radius(mask, RESOLVED))


class Calibration:
    """The triplets of a `group`, whose bins have the run's `estimator`.

    An *output* is a bin, an extra mode or a contaminant, in that order. A *mode* is a combination
    of those that is free of the contaminants, and has unit variance by the Fisher matrix. The first
    modes are the informative bins' own, so the fit of a scale-invariant model needs no other.
    """

    def __init__(
        self, group: Group, estimator: Estimator, marginalised: Sequence[str], store: Store
    ) -> None:
        self._binning, self._marginalised = group.binning, marginalised
        self._kept, n_bins = estimator.informative, len(group.binning)
        known = [o for o in group.templates.outputs if o.role is Role.CONTAMINANT]
        templates = group.bins_with([output.label for output in known])
        self._sums = stored_sums(triplet_sums, group, templates, store, "triplets")
        self._cells, self._weights = cells_in(self._sums), self._sums["weights"]
        measured = np.flatnonzero([output in estimator.outputs for output in known])
        self._contaminants = [known[n] for n in measured]
        # Where the bins and the contaminants lie among the run's outputs, and among ours.
        labels = [output.label for output in self._contaminants]
        self._of_run = np.r_[estimator.bins, estimator.places(labels)]
        self._extra = n_bins + np.arange(len(self._weights))
        self._shared = np.r_[:n_bins, n_bins + len(self._extra) + np.arange(len(labels))]
        # Where ours lie in the sums, which may hold more contaminants.
        self._places = np.r_[: n_bins + len(self._extra), n_bins + len(self._extra) + measured]
        self._with_triplets = np.r_[: self._weights.shape[1], self._weights.shape[1] + measured]
        self._response = estimator.raw.response[np.ix_(self._of_run, self._of_run)]
        extra = [Output(f"mode {n}", Role.TEMPLATE) for n in range(len(self._extra))]
        self.labels = [*templates.outputs[:n_bins], *extra, *self._contaminants]
        ideal = self._sums["fisher"][np.ix_(self._places, self._places)]
        self._ideal = ideal_estimator(self.labels, ideal, marginalised)

    @cached_property
    def _gains(self) -> np.ndarray:
        """The true response over the ideal one, shape (triplet,).

        It is that of a smooth bump about each bin. A bin alone loses more to a mask, which moves
        some of its signal to its neighbours.
        """
        binning, n_bins = self._binning, len(self._binning)
        shares, bumps = abs(binning._projection).T, np.eye(n_bins)
        if binning._kind == "2d":
            places = np.log([binning.x, binning.y]).T / _BUMP
            bumps = np.exp(-cdist(places, places, "sqeuclidean") / 2)
        true, ideal = (
            np.vecdot(bumps @ whole[:n_bins, :n_bins], bumps)
            for whole in (self._response, self._sums["fisher"])
        )
        known = self._kept & (ideal > 0)
        ratios = true / np.where(known, ideal, np.inf)
        count = shares @ (1.0 * known)
        return np.where(
            count, shares @ ratios / np.where(count, count, 1), np.median(ratios[known])
        )

    @cached_property
    def _cell_gains(self) -> np.ndarray:
        """Those of the triplet whose shape is nearest to each cell's, shape (cell,)."""

        def shapes(k: np.ndarray) -> np.ndarray:
            return np.log(np.column_stack([k[:, :2] / k[:, 2:], k[:, 2] ** _SCALE_WEIGHT]))

        tree = KDTree(shapes(self._binning.k_centres[self._binning.triplets]))
        return self._gains[tree.query(shapes(self._cells.k[self._cells.splines]))[1]]

    @cached_property
    def _extra_gains(self) -> np.ndarray:
        shares = self._weights**2 * np.diag(self._sums["triplets"])[: len(self._gains)]
        return shares @ self._gains / shares.sum(axis=1)

    @cached_property
    def _estimator(self) -> Estimator:
        """That of the outputs, with the run's own response wherever it has one."""
        response, extra = self._ideal.raw.response.copy(), self._extra
        response[extra] *= self._extra_gains[:, None]
        response[:, extra] = response[extra].T
        response[np.ix_(self._shared, self._shared)] = self._response
        return Estimator(self.labels, Fisher.of(response[None]), self._marginalised)

    def _split(
        self, estimator: Estimator, numerators: np.ndarray, held: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates of the informative bins, and what they leave of the extra modes."""
        bins = np.flatnonzero(self._kept)
        estimates = estimator(numerators, held, self._kept)[:, bins]
        explained = estimates @ estimator.response[np.ix_(self._extra, bins)].T
        return estimates, estimator.cleaned(numerators, held)[:, self._extra] - explained

    @cached_property
    def _whiteners(self) -> tuple[np.ndarray, np.ndarray]:
        """What takes each part of `_split` to modes."""
        fisher = self._estimator.fisher.part(np.flatnonzero(self._kept)).symmetric
        signals = self._ideal.raw.response[:, self._extra].T
        left = self._split(self._ideal, signals, {})[1]
        values, vectors = np.linalg.eigh((left + left.T) / 2)
        extra = (vectors[:, values > _LEAST_LEFT] / np.sqrt(values[values > _LEAST_LEFT])).T
        return whitener(inverse_fisher(fisher), "Fisher matrix"), extra / self._extra_gains**0.5

    def modes(self, numerators: np.ndarray, held: Mapping[str, float]) -> np.ndarray:
        """Return the modes (sky, mode) of `numerators` (sky, output) that hold these amplitudes."""
        parts = zip(self._split(self._estimator, numerators, held), self._whiteners, strict=True)
        return np.hstack([values @ matrix.T for values, matrix in parts])

    def outputs(self, of_run: np.ndarray, triplets: np.ndarray) -> np.ndarray:
        """Return numerators (sky, output) from those of the run's outputs and of the triplets."""
        numerators = np.empty((len(of_run), len(self.labels)))
        numerators[:, self._shared] = of_run[:, self._of_run]
        numerators[:, self._extra] = triplets @ self._weights.T
        return numerators

    def of_bins(self) -> np.ndarray:
        """Return the mean modes for unit S in each bin, shape (mode, bin)."""
        signals = self._estimator.raw.response[:, : len(self._binning)].T
        return self.modes(signals, {}).T

    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the response (mode, cell) of the modes, and the remainder (row, cell)."""
        selecting = np.eye(len(self._sums["fisher"]))[:, self._places]
        parts = zip(self._split(self._ideal, selecting, {}), self._whiteners, strict=True)
        windows = on_cells(np.vstack([w @ part.T for part, w in parts]), self._sums["products"])
        windows[self._kept.sum() :] *= self._cell_gains
        return windows, (self._sums["remainder"] * self._cell_gains**0.5).astype(np.float32)

    def strength(self, label: str) -> float:
        """Return the S/N that a contaminant of unit amplitude has in the extra modes."""
        (place,) = self._ideal.places([label])
        signal = self._ideal.raw.response[self._extra, place]
        return float(np.sqrt(signal**2 @ self._extra_gains))

    def fitting(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the mean modes of a model with these `coefficients` (cell,)."""
        size = abs(coefficients).max()
        return size * (self.windows()[0] @ (coefficients / size).astype(np.float32)).astype(float)

    def on_triplets(self, weights: Mapping[Output, float]) -> np.ndarray:
        """Return the weights (triplet,) that stand for those of the extra modes among `weights`."""
        return np.array([weights[self.labels[n]] for n in self._extra]) @ self._weights

    def one_fit(self, coefficients: np.ndarray) -> "OneFit":
        """Return the fit of a model with these `coefficients` (cell,).

        It is the result's own, although round-off may have turned the modes into each other.
        """
        n_own, size = len(self._binning) + len(self._extra), abs(coefficients).max()
        single = (coefficients / size).astype(np.float32)
        modes = self.fitting(coefficients)
        on_outputs = self.modes(np.eye(len(self.labels)), {}) @ modes / (modes @ modes)
        gram = self._sums["gram"][np.ix_(self._places, self._places[:n_own])]
        means = size * (self._sums["products"] @ single).astype(float)
        means, white = means[self._places], whitening(gram[:n_own])
        nearest = white.T @ (white @ means[:n_own])
        summing = np.vstack([self._binning._projection.toarray(), self._weights])
        others = zip(self._contaminants, on_outputs[n_own:], strict=True)
        return OneFit(
            on_outputs[:n_own] @ summing,
            {output.label: x for output, x in others if output.label in self._marginalised},
            nearest @ summing,
            on_outputs @ means / (on_outputs @ gram @ nearest),
            modes @ modes,
        )

    def by_triplet(self) -> "ByTriplet":
        """Return the calibrated response of the triplets themselves."""
        places, others = self._with_triplets, len(self._contaminants)
        summing = sparse.block_diag([self._binning._projection, sparse.eye_array(others)], "csr")
        response = self._sums["triplets"][np.ix_(places, places)]
        true = np.diag(self._response)[len(self._binning) :]
        ideal = np.diag(response)[len(self._gains) :]
        roots = np.sqrt(np.r_[self._gains, true.clip(0) / np.where(ideal > 0, ideal, np.inf)])
        response *= roots
        response *= roots[:, None]
        summed, norm = summing @ response, np.diag(response).astype(float)
        ridged = summed + summing.multiply(_RIDGE * norm + 1e-300).toarray()
        scale = np.diag(flat := ridged @ summing.T)[:, None] ** -0.5
        lift = scale * (np.linalg.pinv(flat * scale * scale.T) @ (scale * ridged))
        missing = (self._response - summed @ summing.T) @ lift
        for start in range(0, len(response), 1024):  # bounds the copies in double precision
            response[start : start + 1024] += lift.T[start : start + 1024] @ missing
        outputs = [Output(f"triplet {n}", Role.BIN) for n in range(len(self._gains))]
        fisher = Fisher(response, np.empty((0, *response.shape), np.float32))
        estimator = Estimator([*outputs, *self._contaminants], fisher, self._marginalised)
        return ByTriplet(estimator, self._of_run, len(self._binning), summing, lift)


@dataclasses.dataclass(frozen=True, eq=False)
class OneFit:
    """One fit as templates: its `weights` (triplet,), and those of marginalised `contaminants`.

    `signal` (triplet,) is the sum of triplets that is nearest to its model. `correction` is the
    fit's ideal response to the model over that to this sum, which is nearly one. `information` is
    the fit's own, by the Fisher matrix.
    """

    weights: np.ndarray
    contaminants: dict[str, float]
    signal: np.ndarray
    correction: float
    information: float


@dataclasses.dataclass(frozen=True, eq=False)
class ByTriplet:
    """An `estimator` of the triplets and then the contaminants, which serves only to clean them."""

    estimator: Estimator
    _of_run: np.ndarray
    _n_bins: int
    _summing: sparse.csr_array  # (bin or contaminant, triplet or contaminant)
    _lift: np.ndarray  # the same shape: shares a change of a bin among the triplets

    def numerators(self, of_run: np.ndarray, triplets: np.ndarray, *, adjust: bool) -> np.ndarray:
        """Join the `triplets` with the contaminants, and `adjust` them to sum to the run's bins."""
        own = of_run[:, self._of_run]
        joined = np.hstack([triplets, own[:, self._n_bins :]])
        return joined + (own - joined @ self._summing.T) @ self._lift if adjust else joined
