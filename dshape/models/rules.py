"""From a model to the mean of the estimates: at the bins' centres, or through their windows."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dshape._cells import Cells
from dshape._errors import InputError, warn_user
from dshape.models import standard
from dshape.models.bins import Spectrum, Triangles, squeezed_below
from dshape.models.decomposition import decomposition
from dshape.models.formula import NotFiniteError, ScaleDependentError
from dshape.models.resolution import RESOLVED, UNSTABLE, Angles, Loss, Prediction
from dshape.models.scales import Scales
from dshape.models.template import Template

_UNCOVERED = 0.02  # the largest share of a prediction that may come from beyond a table


class Rule:
    """A linear map from S on `triangles` to the bins, with an estimate of its error.

    `white` (informative bin, bin) takes S in the bins to estimates of unit variance. `centres` are
    those of the bins, unless they have none.
    """

    # What a model that is not resolved does, and what the user can do.
    advice = (
        "varies within a bin, or with the angle of squeezed triangles, so that a fit without "
        "window functions misstates it; use those, as with_windows() does"
    )
    loss = Loss()
    takes_scales = False  # or, unless its triangles have a scale, it raises `ScaleDependentError`

    def __init__(self, white: np.ndarray, centres: Triangles | None, triangles: Triangles) -> None:
        self.white, self.centres, self.triangles = white, centres, triangles

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin)."""
        return _summed(values, self.triangles.weights)

    def _to_triangles(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `to_bins`."""
        return (weights[:, None] * self.triangles.weights).ravel()

    def _across_angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `rows` and the `mean` of `Angles.of`."""
        angles, (n_bins, n_points) = self.triangles.angles, self.triangles.weights.shape
        rows = np.arange(n_bins).repeat(n_points)
        return rows, 0.0 * rows if angles is None else angles.ravel()

    @cached_property
    def _angles(self) -> Angles:
        local = standard.local(*(ratios := self.triangles.ratios(tilt=False)))
        density = local * self._to_triangles(self.white @ self.to_bins(local) @ self.white)
        return Angles.of(*ratios, *self._across_angles(), density)

    def _parts(self, values: np.ndarray, binned: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return vectors, linear in `values`: the prediction, its error, what is kept and lost."""
        modes, errors = binned @ self.white.T, np.zeros((*binned.shape[:-1], 1))
        kept, checks, angles = modes, self.triangles.checks, self.triangles.angles
        if checks is not None and angles is not None:
            errors = _summed(values, checks) @ self.white.T
            # A centre at y = 1 can far outweigh the mean over the angle, which is what a bin holds.
            kept = np.where(angles.any(axis=1), _summed(values, angles), binned) @ self.white.T
        return modes, errors, kept, self._angles.lost(values)

    def assess(self, values: np.ndarray) -> Prediction:
        """Return the prediction of S on the triangles, shape (..., triangle)."""
        binned = self.to_bins(values)
        return _from_parts(binned, *self._parts(values, binned))

    def summing(self, values: np.ndarray) -> Callable[[np.ndarray], Prediction]:
        """Return what assesses sums of `values` (term, triangle), from weights (..., term)."""
        binned = self.to_bins(values)
        return _summing(binned, *self._parts(values, binned))

    def summing_templates(self, terms: Sequence[Template]) -> Callable[[np.ndarray], Prediction]:
        """Return what `summing` does for these `terms`."""
        return self.summing(np.array([term._values(self.triangles) for term in terms]))

    def predict(self, template: Template) -> Prediction:
        """Return the prediction of one template."""
        found = self._predict(template)
        return found._replace(doubt=np.array(np.inf)) if template._is_unstable else found

    def caution(self, template: Template, found: Prediction) -> str:
        """Return the warning that a template and its prediction deserve, if any."""
        advice = UNSTABLE if template._is_unstable else self.advice
        return found.caution(template.name, advice, self.loss)

    def _predict(self, template: Template) -> Prediction:
        try:
            values = template._values(self.triangles)
        except Exception:
            is_at_centres = self.triangles.checks is not None and self.triangles.weights.max() == 1
            if self.centres is None or not is_at_centres:
                raise
            # The model need not be defined beside the centres.
            return Rule(self.white, self.centres, self.centres)._predict(template)
        found = self.assess(values)
        if (beyond := template._beyond_table(self.triangles, self.centres)) is not None:
            size, part = (self.white @ v for v in (found.values, self.to_bins(values * beyond)))
            if (share := np.linalg.norm(part) / (np.linalg.norm(size) or np.inf)) > _UNCOVERED:
                warn_user(
                    f"{share:.0%} of the signal of template {template.name} comes from triangles "
                    f"beyond its table, at x <= {self.triangles.x.ravel()[beyond].max():.2g}, "
                    "which are given the nearest row's value; extend the table, or cut more bins."
                )
        return found


def _from_parts(binned: np.ndarray, *parts: np.ndarray) -> Prediction:
    size, error, kept, lost = (np.vecdot(part, part) for part in parts)
    return Prediction.of(binned, size, error, kept, kept + lost)


def _summing(binned: np.ndarray, *parts: np.ndarray) -> Callable[[np.ndarray], Prediction]:
    short = [np.asarray(np.linalg.qr(part.T, "r")).T for part in parts]
    return lambda weights: _from_parts(weights @ binned, *(weights @ part for part in short))


def _summed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("...bp,bp->...b", values.reshape(*values.shape[:-1], *weights.shape), weights)


class WindowRule(Rule):
    """The rule of window functions, whose `response` has shape (bin, cell).

    `of_centres` (bin, bin) is a further response to S at the centres, which end `triangles`.
    `per_octave` is that of the bins, if it is known.
    """

    loss = Loss(
        if_faint="If it depends on scale, the windows' sampling noise may also lower its amplitude "
        "by 10% or more."
    )

    def __init__(
        self,
        white: np.ndarray,
        centres: Triangles | None,
        spectrum: Spectrum,
        per_octave: int | None,
        cells: Cells,
        response: np.ndarray,
        of_centres: np.ndarray | None,
    ) -> None:
        self.cells, self.response, self.of_centres = cells, response, of_centres
        self.takes_scales = of_centres is None
        self._blur = 0.0  # of the scale by a 3D bin, in the steps of `Scales`
        if per_octave and centres is not None and centres.k3 is not None:
            self._blur = cells.per_octave / per_octave / 2
            self.loss = Loss(
                cause="They miss what is finer than the bins in k, and the angle of squeezed "
                "triangles."
            )
        self._squeezed = squeezed_below(per_octave or cells.per_octave)
        self.advice = (
            f"has structure finer than the window functions resolve, {cells.per_octave} steps in "
            "an octave of k; smooth it, or measure it with a direct template"
        )
        fit = decomposition(cells)
        of_shapes = _over_all_scales(response, cells)
        # What the basis misses at each triangle is taken to act as noise in each cell would.
        self._modes = white @ of_shapes
        self._sensitivity = np.sqrt((self._modes**2).sum(axis=0) @ fit.mean)
        x, y, self._matrix = fit.x, fit.y, of_shapes @ fit.solve
        if of_centres is not None and centres is not None:
            x, y = np.append(x, centres.x), np.append(y, centres.y)
            self._matrix = np.hstack([self._matrix, of_centres])
        super().__init__(white, centres, Triangles.at_centres(x, y, None, spectrum))

    @cached_property
    def scales(self) -> Scales:
        """Where a model that depends on scale is evaluated."""
        return Scales(self.cells, self.triangles.spectrum)

    @cached_property
    def cell_modes(self) -> np.ndarray:
        """The response of the modes, shape (cell, mode)."""
        return (self.white @ self.response).T.astype(np.float32, order="C")

    @cached_property
    def _scale_sensitivity(self) -> np.ndarray:
        return self.scales.sensitivity((self.cell_modes.astype(float) ** 2).sum(axis=1))

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin)."""
        return values @ self._matrix.T

    def _to_triangles(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._matrix

    def _across_angles(self) -> tuple[np.ndarray, np.ndarray]:
        x, fit = self.triangles.x.ravel(), decomposition(self.cells)
        mean = np.pad(fit.weights * (fit.x < self._squeezed), (0, len(x) - len(fit.x)))
        return np.cumsum(np.diff(x, prepend=x[0]) != 0), mean

    def _parts(self, values: np.ndarray, binned: np.ndarray) -> tuple[np.ndarray, ...]:
        own, modes = values[..., : len(self._sensitivity)], binned @ self.white.T
        errors = decomposition(self.cells).left_over(own) * self._sensitivity
        return modes, errors, modes, self._angles.lost(values)

    def _predict(self, template: Template) -> Prediction:
        try:
            return super()._predict(template)
        except ScaleDependentError:
            if not self.takes_scales:
                raise
        except Exception as error:
            if isinstance(error, NotFiniteError) or not isinstance(error, InputError):
                error.add_note(
                    f"Window functions need a model down to x = {self.triangles.x.min():.0e}; "
                    "with_windows(None) needs it only in the bins."
                )
            raise
        return self._over_scales(template)

    def _over_scales(self, template: Template) -> Prediction:
        sharpened, coefficients, errors = self.scales.expanded(self.scales.values(template))
        binned = self.response @ coefficients[self.scales.place]
        size, error = (
            ((self.white @ binned) ** 2).sum(),
            ((errors * self._scale_sensitivity) ** 2).sum(),
        )
        kept, whole = size, self._information(coefficients, self._angles.lost(sharpened))
        if self._blur:
            from scipy.ndimage import gaussian_filter1d

            blurred = gaussian_filter1d(coefficients, self._blur, axis=0, mode="nearest")
            kept = self._information(blurred, np.zeros((len(blurred), 0)))
        return Prediction.of(binned, size, error, kept, whole)

    def _information(self, coefficients: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Estimate all the information on `coefficients` (scale, shape), were no scales summed.

        `lost` is what `Angles.lost` gives for each scale.

        Each scale adds its own part of the information that its shape would have if that were the
        same at all scales. So the CMB is taken to couple only scales at which a model is alike.
        """
        from scipy import sparse

        scale, shape = self.scales.place
        entries = coefficients[scale, shape], (scale, np.arange(len(scale)))
        own = sparse.csr_array(entries, (len(lost), len(scale))) @ self.cell_modes
        held = coefficients @ self._modes.T
        size = np.vecdot(held, held)
        return np.vecdot(held, own) @ (1 + np.vecdot(lost, lost) / np.where(size > 0, size, np.inf))


def _over_all_scales(response: np.ndarray, cells: Cells) -> np.ndarray:
    """Take a `response` (row, cell) to that of each shape of the cells, (row, shape)."""
    of_shapes = np.zeros((len(response), len(cells.shapes)))
    for block in np.split(response, cells.starts[1:-1], axis=1):
        of_shapes[:, : block.shape[1]] += block
    return of_shapes


class TripletRule(Rule):
    """The rule of a run's triplets. A model has its values in the `bins`, and then in the modes.

    `window`, `remainder` and `damping` are as in `inference.modes.Modes`.
    """

    loss = Loss(
        "triplets",
        "They miss what is finer than the bins in k, or lies outside them.",
        "Use finer bins or a wider range of them, or a direct template.",
    )

    def __init__(
        self, bins: WindowRule, window: np.ndarray, remainder: np.ndarray, damping: float
    ) -> None:
        self._bins, self._n_bins, self.advice = bins, len(bins.response), bins.advice
        self._damping = damping
        if damping:
            self.advice = (
                f"varies with scale faster than a feature of ω = {RESOLVED / damping:.0f} Mpc, so "
                "that the mask damps it, which Run.fit corrects; or else it " + bins.advice
            )
        self._responses = bins.response, window, remainder
        self.cells, self.scales, self.cell_modes = bins.cells, bins.scales, window.T
        white = np.eye(len(window), self._n_bins + len(window), self._n_bins)
        super().__init__(white, bins.centres, bins.triangles)

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """From S on the triangles to the bins and the modes, and to the remainder."""
        solve = decomposition(cells := self.cells).solve
        bins, modes, rest = (_over_all_scales(one, cells) @ solve for one in self._responses)
        return np.vstack([bins, modes]), rest

    @cached_property
    def _variance(self) -> np.ndarray:
        """What unit noise in each cell gives to the modes."""
        return np.einsum("cm,cm->c", self.cell_modes, self.cell_modes).astype(float)

    @cached_property
    def _sensitivity(self) -> np.ndarray:
        return self.scales.sensitivity(self._variance)

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin + mode)."""
        return values @ self._matrices[0].T

    def _parts(self, values: np.ndarray, binned: np.ndarray) -> tuple[np.ndarray, ...]:
        errors = self._bins._parts(values, binned[..., : self._n_bins])[1]
        modes = binned[..., self._n_bins :]
        return modes, errors, modes, values @ self._matrices[1].T

    def _over_scales(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the prediction of `Scales.values`, and then its `_parts`."""
        _, coefficients, errors = self.scales.expanded(values)
        errors *= self._sensitivity
        size = abs(own := coefficients[self.scales.place]).max() or 1.0
        single = (own / size).astype(np.float32)  # or each response would be copied to double
        bins, modes, lost = (size * (one @ single).astype(float) for one in self._responses)
        # Past the limit, all that is known is that the loss is larger. A sum's is only rough.
        frequency = self.scales.frequency(coefficients, self._variance)
        damped = min(self._damping * frequency, 1.01 * RESOLVED) * modes
        return np.r_[bins, modes], modes, np.append(errors, damped), modes, lost

    def _predict(self, template: Template) -> Prediction:
        try:
            return super()._predict(template)
        except ScaleDependentError:
            return _from_parts(*self._over_scales(self.scales.values(template)))

    def summing_templates(self, terms: Sequence[Template]) -> Callable[[np.ndarray], Prediction]:
        """Return what `summing` does for these `terms`, which may depend on scale."""
        each = [self._over_scales(self.scales.values(term)) for term in terms]
        return _summing(*map(np.array, zip(*each, strict=True)))
