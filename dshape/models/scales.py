"""A model that depends on scale, in the basis of the window functions."""

from functools import cached_property

import numpy as np

from dshape._cells import Cells
from dshape.models.bins import Spectrum, Triangles
from dshape.models.decomposition import decomposition
from dshape.models.formula import ScaleDependentError
from dshape.models.template import Template


class Scales:
    """The triangles of the decomposition, at each value of (k1 k2 k3)^(1/3) that a cell has.

    Attributes
    ----------
    place
        The scale and the shape of each cell.
    """

    def __init__(self, cells: Cells, spectrum: Spectrum) -> None:
        self._cells, self._fit = cells, (fit := decomposition(cells))
        self.place = cells.splines.sum(axis=1), cells.shape
        self._perimeters = cells.k[cells.splines].sum(axis=1)
        scales = cells.k[0] * np.exp(np.arange(-2, 3 * cells.n_k) * cells.step / 3)
        k3 = scales[:, None] / np.cbrt(fit.x * fit.y)
        # The model is held constant a little way past the lattice, where nothing responds.
        margin = np.exp(2 * cells.step)
        k3 = k3.clip(cells.k[0] / fit.x / margin**2, cells.k[-1] * margin)
        # So each triangle has a run of scales at each end for which one value will do.
        is_new = np.diff(k3, axis=0, prepend=0).T != 0
        self._index = np.ascontiguousarray(np.cumsum(is_new).reshape(is_new.shape).T - 1)
        x, y = (np.broadcast_to(ratio, k3.shape).T[is_new] for ratio in (fit.x, fit.y))
        self._triangles = Triangles.at_centres(x, y, k3.T[is_new], spectrum)
        self._shapes = Triangles.at_centres(fit.x, fit.y, None, spectrum)

    def values(self, template: Template) -> np.ndarray:
        """Return S, shape (scale, triangle), with two more scales at each end."""
        try:
            return np.broadcast_to(template._values(self._shapes), self._index.shape)
        except ScaleDependentError:
            return template._values(self._triangles)[self._index]

    def expanded(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what the splines must give for these `values`, their coefficients, and errors.

        The shapes are (scale, triangle), (scale, shape) and (2, scale, triangle). The errors are
        what the splines miss across the shapes, and along the scale.
        """
        curvature = np.diff(values, 2, axis=0)
        # The splines blur the scale by a variance of 3/4 of these steps, which this undoes.
        sharpened = values[2:-2] - 3 / 8 * curvature[1:-1]
        coefficients = sharpened @ self._fit.solve.T
        errors = np.empty((2, *sharpened.shape))
        np.subtract(sharpened, (self._basis @ coefficients.T).T, out=errors[0])
        np.multiply(np.diff(curvature, 2, axis=0), 0.1, out=errors[1])
        return sharpened, coefficients, errors

    def coefficients(self, template: Template) -> np.ndarray:
        """Return those of `template`, shape (cell,)."""
        return self.expanded(self.values(template))[1][self.place]

    def frequency(self, coefficients: np.ndarray, weights: np.ndarray) -> float:
        """Return the ω (Mpc) of a feature that varies with scale as fast, on average.

        `coefficients` has shape (scale, shape), and `weights` (cell,).
        """
        slope = np.gradient(coefficients, self._cells.step / 3, axis=0)[self.place]
        size = weights @ coefficients[self.place] ** 2
        return float(np.sqrt(weights @ (slope / self._perimeters) ** 2 / (size or np.inf)))

    def sensitivity(self, variance: np.ndarray) -> np.ndarray:
        """Return the factors (scale, triangle) on errors that act as noise in each cell would.

        `variance` (cell,) is what unit noise in each gives to a fit's modes.
        """
        spread = np.zeros((len(self._index) - 4, len(self._cells.shapes)))
        spread[self.place] = variance
        return np.sqrt(spread @ self._fit.mean)

    @cached_property
    def _basis(self) -> np.ndarray:
        from scipy import sparse

        return sparse.csr_array(self._fit.basis)
