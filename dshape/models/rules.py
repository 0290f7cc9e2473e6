"""From a model to the mean of the estimates: at the bins' centres, or through their windows."""

import warnings
from functools import cached_property

import numpy as np

from dshape._cells import Cells
from dshape._errors import DshapeWarning, InputError
from dshape.models.bins import Spectrum, Triangles
from dshape.models.decomposition import decomposition
from dshape.models.formula import NotFiniteError, ScaleDependentError
from dshape.models.template import Template

RESOLVED = 0.1  # the largest doubt: the error of a prediction over its size, in the data's metric
_UNCOVERED = 0.02  # the largest share of a prediction that may come from beyond a table


class Rule:
    """A linear map from S on `triangles` to the bins, with an estimate of its error.

    `white` (informative bin, bin) takes S in the bins to estimates of unit variance. `centres` are
    those of the bins, unless they have none.
    """

    # What a model that is not resolved does, and what the user can do.
    advice = (
        "varies within a bin, so that its values at the centres misstate it; use window "
        "functions, or average=True"
    )

    def __init__(self, white: np.ndarray, centres: Triangles | None, triangles: Triangles) -> None:
        self.white, self.centres, self.triangles = white, centres, triangles

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin)."""
        return _summed(values, self.triangles.weights)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to vectors whose length is the error of their prediction."""
        weights, checks = self.triangles.weights, self.triangles.checks
        return _summed(values, 0 * weights if checks is None else checks) @ self.white.T

    def doubt(self, binned: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the length of `errors` over that of the prediction `binned` (..., bin)."""
        size = np.linalg.norm(binned @ self.white.T, axis=-1)
        return np.linalg.norm(errors, axis=-1) / np.where(size > 0, size, np.inf)

    def predict(self, template: Template) -> tuple[np.ndarray, float]:
        """Return the prediction, shape (bin,), and its doubt."""
        try:
            values = template._values(self.triangles)
        except Exception:
            if self.triangles.checks is None or self.centres is None:
                raise
            # The model need not be defined beside the centres.
            return Rule(self.white, self.centres, self.centres).predict(template)
        binned = self.to_bins(values)
        if (beyond := template._beyond_table(self.triangles, self.centres)) is not None:
            share = self.doubt(binned, self.white @ self.to_bins(values * beyond))
            if share > _UNCOVERED:
                warnings.warn(
                    f"{share:.0%} of the signal of template {template.name} comes from triangles "
                    f"beyond its table, at x <= {self.triangles.x.ravel()[beyond].max():.2g}, "
                    "which are given the nearest row's value; extend the table, or cut more bins.",
                    DshapeWarning,
                    stacklevel=2,
                )
        return binned, float(self.doubt(binned, self.errors(values)))


def _summed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("...bp,bp->...b", values.reshape(*values.shape[:-1], *weights.shape), weights)


class WindowRule(Rule):
    """The rule of window functions, whose `response` has shape (bin, cell).

    `of_centres` (bin, bin) is a further response to S at the centres, which end `triangles`.
    """

    def __init__(
        self,
        white: np.ndarray,
        centres: Triangles | None,
        spectrum: Spectrum,
        cells: Cells,
        response: np.ndarray,
        of_centres: np.ndarray | None,
    ) -> None:
        self.cells, self.response, self.of_centres = cells, response, of_centres
        self.advice = (
            f"has structure finer than the window functions resolve, {cells.per_octave} steps in "
            "an octave of k; smooth it, or measure it with a direct template"
        )
        fit = decomposition(cells)
        of_shapes = np.zeros((len(response), len(cells.shapes)))  # summed over scales
        for block in np.split(response, cells.starts[1:-1], axis=1):
            of_shapes[:, : block.shape[1]] += block
        # What the basis misses at each triangle is taken to act as noise in each cell would.
        self._sensitivity = np.sqrt(((white @ of_shapes) ** 2).sum(axis=0) @ fit.mean)
        x, y, self._matrix = fit.x, fit.y, of_shapes @ fit.solve
        if of_centres is not None and centres is not None:
            x, y = np.append(x, centres.x), np.append(y, centres.y)
            self._matrix = np.hstack([self._matrix, of_centres])
        super().__init__(white, centres, Triangles.at_centres(x, y, None, spectrum))

    @cached_property
    def _cell_variance(self) -> np.ndarray:
        return ((self.white @ self.response) ** 2).sum(axis=0)

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin)."""
        return values @ self._matrix.T

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to vectors whose length is the error of their prediction."""
        own = values[..., : len(self._sensitivity)]
        return decomposition(self.cells).left_over(own) * self._sensitivity

    def predict(self, template: Template) -> tuple[np.ndarray, float]:
        """Return the prediction, shape (bin,), and its doubt."""
        try:
            return super().predict(template)
        except ScaleDependentError:
            if self.of_centres is not None:
                raise
        except Exception as error:
            if isinstance(error, NotFiniteError) or not isinstance(error, InputError):
                error.add_note(
                    f"Window functions need a model down to x = {self.triangles.x.min():.0e}; "
                    "with_windows(None) needs it only in the bins."
                )
            raise
        return self._over_scales(template)

    def _over_scales(self, template: Template) -> tuple[np.ndarray, float]:
        """Expand the shape at each value of (k1 k2 k3)^(1/3) that a cell has."""
        cells, fit = self.cells, decomposition(self.cells)
        scales = cells.k[0] * np.exp(np.arange(-2, 3 * cells.n_k) * cells.step / 3)
        k3 = scales[:, None] / np.cbrt(fit.x * fit.y)
        # The model is held constant a little way past the lattice, where nothing responds.
        margin = np.exp(2 * cells.step)
        k3 = k3.clip(cells.k[0] / fit.x / margin**2, cells.k[-1] * margin)
        x, y = (np.broadcast_to(ratio, k3.shape).ravel() for ratio in (fit.x, fit.y))
        triangles = Triangles.at_centres(x, y, k3.ravel(), self.triangles.spectrum)
        values = template._values(triangles).reshape(k3.shape)
        # The splines blur the scale by a variance of 3/4 of these steps, which this undoes.
        sharpened = values[2:-2] - 3 / 8 * np.diff(values[1:-1], 2, axis=0)
        missed = fit.left_over(sharpened) ** 2 + (np.diff(values, 4, axis=0) / 10) ** 2
        place = cells.splines.sum(axis=1), cells.shape
        binned = self.response @ (sharpened @ fit.solve.T)[place]
        errors = np.sqrt((missed @ fit.mean.T)[place] * self._cell_variance)
        return binned, float(self.doubt(binned, errors))
