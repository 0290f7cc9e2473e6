"""Coarse bins in (k1, k2, k3), or in k3 alone, as signals whose amplitudes are fitted.

They are sums of the cells of the window functions, so their edges are as smooth as those are. Cells
beyond the run's triplets count with the nearest bin, and so a constant shape gives its own value in
every one.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dshape._errors import InputError, warn_user
from dshape.inference.cautions import warn_of_covariance
from dshape.inference.measurement import Measurement
from dshape.models.template import Template

_CHOICES, _USUAL = (1, 2, 4), 2
_RIDGE = 1e-7  # on a correlation matrix
_DISTINCT = 0.99  # the least response of a bin to itself, which it loses to those that mimic it
_FAINT = 1e-14  # of the largest Fisher norm


class Slices:
    """Bins with `per_octave` steps in k, for a measurement with triplets or with 3D bins.

    Attributes
    ----------
    k
        The centres in k3, 1/Mpc.
    """

    def __init__(self, measurement: Measurement, per_octave: int | None) -> None:
        self._measurement, most = measurement, measurement.per_octave or max(_CHOICES)
        self._per_octave = int(np.clip(most // 2, 1, _USUAL)) if per_octave is None else per_octave
        if self._per_octave not in _CHOICES or self._per_octave > most:
            allowed = " or ".join(str(n) for n in _CHOICES if n <= most)
            raise InputError(
                f"per_octave = {per_octave!r}; for {measurement.name}, give {allowed}."
            )
        self._is_finest = self._per_octave == most
        if modes := measurement._modes:
            self._fitter, reach = measurement._triplet_fitter, modes.reach
        else:
            k3 = np.asarray(measurement.k3)
            self._fitter = measurement._bin_fitter(False)
            reach = measurement.x.min(), (measurement.x * k3).min(), k3.min(), k3.max()
        self._rule, self._least_x, reach = self._fitter.windowed, reach[0], reach[1:]
        cells, half = self._rule.cells, np.log(2) / most / 2
        width = cells.per_octave // int(self._per_octave)  # in splines
        # The first spline within the lowest bin of k3 begins a bin.
        first = int(np.ceil((np.log(reach[1] / cells.k[0]) - half) / cells.step - 1e-6))
        soft, _, last = (
            np.rint(np.log(np.divide(reach, cells.k[0])) / cells.step) - first
        ) // width
        last, steps = max(0, int(last)), (cells.splines - first) // width
        self.k = cells.k[0] * np.exp(
            cells.step * (first + (np.arange(last + 1) + 0.5) * width - 0.5)
        )
        self._scale = steps[:, 2].clip(0, last)
        # Steps from k3 down to k1 and k2. The softest bin takes in all that are softer.
        deepest = np.rint(-np.log2(self._least_x) * self._per_octave)
        limit = np.minimum(self._scale - soft, deepest)[:, None]
        self._steps = np.minimum(steps[:, 2:] - steps[:, :2], limit).astype(int)

    @cached_property
    def _shapes(self) -> np.ndarray:
        """The steps (cell, 2) of each cell's shape, with a longer k2 if they form no triangle."""
        down, across = self._steps.T
        x = 2.0 ** (-down / self._per_octave)
        most = np.floor(1e-9 - np.log2(np.maximum(1 - x, x)) * self._per_octave).astype(int)
        return np.column_stack([down, np.minimum(across, most)])

    def _steps_of(self, shape: Sequence[float]) -> np.ndarray:
        x, y = map(float, shape)
        if not (0 < x <= y * (1 + 1e-3) and y <= 1 + 1e-3 and x + y >= 1 - 1e-3):
            raise InputError(f"(x, y) = ({x:g}, {y:g}) is no shape; give 0 < x <= y <= 1 <= x + y.")
        wanted, known = -np.log2([x, y]) * self._per_octave, np.unique(self._shapes, axis=0)
        return known[((known - wanted) ** 2).sum(axis=1).argmin()]

    def has(self, shape: Sequence[float]) -> bool:
        """Tell whether the run's own bins come within half a step of (x, y)."""
        if self._measurement.projection == "matrix":  # whose x and y are only labels
            return bool(np.log2(shape[0] / self._least_x) >= -0.501 / self._per_octave)
        ours = np.log2([self._measurement.x, self._measurement.y]).T
        return bool((abs(ours - np.log2(shape)).max(axis=1) <= 0.501 / self._per_octave).any())

    def nearest(self, shape: Sequence[float]) -> tuple[float, float]:
        """Return the centre of the bin that stands for (x, y)."""
        x, y = (2.0 ** (-self._steps_of(shape) / self._per_octave)).tolist()
        if not (self.has(shape) or (self.has((x, y)) and abs(np.log2(x / shape[0])) < 1)):
            raise InputError(
                f"{self._measurement.name} has no bin at (x, y) = ({shape[0]:g}, {shape[1]:g}); "
                "choose shapes within its x and y."
            )
        return x, y

    def _signals(self, bin_of_cell: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Return the modes (bin, mode) of `count` bins, whose cells have these `values`."""
        from scipy import sparse

        entries = values, (bin_of_cell, np.arange(len(values)))
        return sparse.csr_array(entries, (count, len(values))) @ self._rule.cell_modes

    def of_shapes(self, centres: Sequence[Sequence[float]], marginalise: bool) -> np.ndarray:
        """Return the weights (shape, k, mode) that estimate S at these `centres`."""
        found = np.full((len(centres), len(self.k), len(self._fitter.likelihood.data)), np.nan)
        if not centres:
            return found
        labels = np.column_stack([self._shapes, self._scale])
        bins, bin_of_cell = np.unique(labels, axis=0, return_inverse=True)
        signals = self._signals(bin_of_cell.ravel(), 1.0 * ~self._rule.cells.angular, len(bins))
        members = np.array([(bins[:, :2] == self._steps_of(one)).all(axis=1) for one in centres])
        free = members.any(axis=0) | marginalise
        weights = _joint_weights(signals[free])
        if marginalise and self._is_finest:
            warn_user(
                f"These bins are as fine as those of {self._measurement.name}, so that with every "
                "other shape left free they nearly mimic each other. Their errors are large and "
                f"rough, or NaN; {'lower per_octave, or ' * (self._per_octave > 1)}give "
                "marginalise=False."
            )
        for row, own in zip(found, members[:, free], strict=True):
            row[bins[free][own, 2]] = weights[own]
        return found

    def of_template(self, model: Template) -> np.ndarray:
        """Return the weights (k, mode) that estimate its amplitude in each bin of k3."""
        if model._is_binned:
            raise InputError(f"Template {model.name} has no value in the triplets; give a formula.")
        self._fitter.predict(model)  # for its warnings
        coefficients = self._rule.scales.coefficients(model)
        return _joint_weights(self._signals(self._scale, coefficients, len(self.k)))

    def statistics(self, weights: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the variables (shape, k) for `weights` (shape, k, mode), and their correlation."""
        fitter, likelihood = self._fitter, self._fitter.likelihood
        fitter.warn_of_doubts()
        warn_of_covariance(self._measurement)
        flat = weights.reshape(-1, weights.shape[-1])
        own = flat[known := np.isfinite(flat[:, 0])]
        if not known.any():
            raise InputError(
                f"{self._measurement.name} cannot tell these bins apart; use wider ones."
            )
        fisher = covariance = own @ own.T
        if scatter := likelihood.calibration:
            covariance = scatter.through(own).covariance(fisher)
        estimate, error = own @ likelihood.data, np.sqrt(np.diag(covariance))
        found = {"estimate": estimate, "error": error, "snr": estimate / error}
        if likelihood.sets_errors or self._measurement.covariance_kind == "fisher":
            found["fisher_error"] = np.sqrt(np.diag(fisher))
        simulations, cubic = fitter.simulations(), fitter.simulations(cubic=True)
        if simulations is not None and len(simulations) > 1:
            found["simulation_mean"] = (simulations @ own.T).mean(axis=0)
            found["simulation_error"] = (simulations @ own.T).std(axis=0, ddof=1)
        if cubic is not None and len(cubic) > 1:
            found["cubic_error"] = (cubic @ own.T).std(axis=0, ddof=1)
        index = np.where(known, np.cumsum(known) - 1, -1).reshape(weights.shape[:2])
        correlation = np.pad(covariance / np.outer(error, error), (0, 1), constant_values=np.nan)
        spread = {name: np.append(values, np.nan)[index] for name, values in found.items()}
        return spread, correlation[index][..., index]


def _joint_weights(signals: np.ndarray) -> np.ndarray:
    """Return the weights (bin, mode) of a joint fit, with NaN for a bin that the others mimic."""
    norms = np.linalg.norm(signals, axis=1, keepdims=True)
    norms[norms**2 <= _FAINT * norms.max() ** 2] = np.inf
    unit = signals / norms
    weights = np.linalg.solve(unit @ unit.T + _RIDGE * np.eye(len(unit)), unit)
    return np.where(np.vecdot(weights, unit)[:, None] > _DISTINCT, weights / norms, np.nan)
