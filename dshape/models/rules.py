"""From a model to the mean of the estimates: at the bins' centres, or through their windows."""

import dataclasses
from functools import cached_property
from typing import Protocol

import numpy as np

from dshape._cells import Cells
from dshape._errors import InputError
from dshape.models.bins import Triangles
from dshape.models.expansion import Expansion, expansion
from dshape.models.formula import ScaleDependentError

RESOLVED = 0.1  # the largest doubt: the error of a prediction over its size, in the data's metric


class Model(Protocol):
    """What a rule asks of a `Template`."""

    def _values(self, triangles: Triangles) -> np.ndarray: ...

    def _check_table(self, rule: "Rule", values: np.ndarray) -> None: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """A linear map from S on `triangles` to the bins, with an estimate of its error.

    Parameters
    ----------
    white
        Shape (informative bin, bin): from S in the bins to estimates of unit variance.
    centres
        Those of the bins, unless they have none.
    """

    white: np.ndarray
    centres: Triangles | None
    triangles: Triangles

    @property
    def advice(self) -> str:
        """What a model that is not resolved does, and what the user can do."""
        return (
            "varies within a bin, so that its values at the centres misstate it; use window "
            "functions, or average=True"
        )

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin)."""
        return self.triangles.to_bins(values)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to vectors whose length is the error of their prediction."""
        return self.triangles.offsets(values) @ self.white.T

    def doubt(self, binned: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the length of `errors` over that of the prediction `binned` (..., bin)."""
        size = np.linalg.norm(binned @ self.white.T, axis=-1)
        return np.linalg.norm(errors, axis=-1) / np.where(size > 0, size, np.inf)

    def predict(self, template: Model) -> tuple[np.ndarray, float]:
        """Return the prediction, shape (bin,), and its doubt."""
        try:
            values = template._values(self.triangles)
        except Exception:
            if self.triangles.checks is None or self.centres is None:
                raise
            # The model need not be defined beside the centres.
            return Rule(self.white, self.centres, self.centres).predict(template)
        binned = self.to_bins(values)
        template._check_table(self, values)
        return binned, float(self.doubt(binned, self.errors(values)))


@dataclasses.dataclass(frozen=True, eq=False)
class WindowRule(Rule):
    """The rule of window functions.

    Parameters
    ----------
    response
        Shape (bin, cell).
    of_centres
        Shape (bin, bin): a further response to S at the centres, which end `triangles`.
    """

    cells: Cells
    response: np.ndarray
    of_centres: np.ndarray | None

    @classmethod
    def of(
        cls,
        white: np.ndarray,
        centres: Triangles | None,
        n_s: float,
        cells: Cells,
        response: np.ndarray,
        of_centres: np.ndarray | None,
    ) -> "WindowRule":
        """Choose the triangles."""
        x, y = expansion(cells).x, expansion(cells).y
        if of_centres is not None and centres is not None:
            x, y = np.append(x, centres.x), np.append(y, centres.y)
        return cls(
            white, centres, Triangles.at_centres(x, y, None, n_s), cells, response, of_centres
        )

    @property
    def advice(self) -> str:
        """What a model that is not resolved does, and what the user can do."""
        return (
            f"has structure finer than the window functions resolve, {self.cells.per_octave} "
            "steps in an octave of k; smooth it, or measure it with a direct template"
        )

    @property
    def _expansion(self) -> Expansion:
        return expansion(self.cells)

    @cached_property
    def _of_shapes(self) -> np.ndarray:
        """The response summed over scales, shape (bin, shape)."""
        total = np.zeros((len(self.response), len(self.cells.shapes)))
        for block in np.split(self.response, self.cells.starts[1:-1], axis=1):
            total[:, : block.shape[1]] += block
        return total

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix = self._of_shapes @ self._expansion.solve
        return matrix if self.of_centres is None else np.hstack([matrix, self.of_centres])

    @cached_property
    def _sensitivity(self) -> np.ndarray:
        """Shape (triangle,). What the basis misses is taken to act as noise in each cell would."""
        return np.sqrt(((self.white @ self._of_shapes) ** 2).sum(axis=0) @ self._expansion.mean)

    @cached_property
    def _cell_variance(self) -> np.ndarray:
        return ((self.white @ self.response) ** 2).sum(axis=0)

    def to_bins(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to (..., bin)."""
        return values @ self._matrix.T

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Take values (..., triangle) to vectors whose length is the error of their prediction."""
        return self._expansion.left_over(values[..., : len(self._sensitivity)]) * self._sensitivity

    def predict(self, template: Model) -> tuple[np.ndarray, float]:
        """Return the prediction, shape (bin,), and its doubt."""
        try:
            return super().predict(template)
        except ScaleDependentError:
            if self.of_centres is not None:
                raise
        except Exception as error:
            if not isinstance(error, InputError) or " real and finite" in str(error):
                error.add_note(
                    f"Window functions need a model down to x = {self.triangles.x.min():.0e}; "
                    "with_windows(None) needs it only in the bins."
                )
            raise
        return self._over_scales(template)

    def _over_scales(self, template: Model) -> tuple[np.ndarray, float]:
        """Expand the shape at each value of (k1 k2 k3)^(1/3) that a cell has."""
        cells, fit = self.cells, self._expansion
        scales = cells.k[0] * np.exp(np.arange(-2, 3 * cells.n_k) * cells.step / 3)
        k3 = scales[:, None] / np.cbrt(fit.x * fit.y)
        # The model is held constant a little way past the lattice, where nothing responds.
        margin = np.exp(2 * cells.step)
        k3 = k3.clip(cells.k[0] / fit.x / margin**2, cells.k[-1] * margin)
        x, y = (np.broadcast_to(ratio, k3.shape).ravel() for ratio in (fit.x, fit.y))
        triangles = Triangles.at_centres(x, y, k3.ravel(), self.triangles.n_s)
        values = template._values(triangles).reshape(k3.shape)
        # The splines blur the scale by a variance of 3/4 of these steps, which this undoes.
        sharpened = values[2:-2] - 3 / 8 * np.diff(values[1:-1], 2, axis=0)
        missed = fit.left_over(sharpened) ** 2 + (np.diff(values, 4, axis=0) / 10) ** 2
        place = cells.splines.sum(axis=1), cells.shape
        binned = self.response @ (sharpened @ fit.solve.T)[place]
        return binned, float(
            self.doubt(binned, np.sqrt((missed @ fit.mean.T)[place] * self._cell_variance))
        )
