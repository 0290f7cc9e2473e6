"""The fine basis in (k1, k2, k3) on which window functions are kept.

Each side has quadratic B-splines in ln k, on one lattice. A *cell* is the symmetrised product of
three of them, numbered a ≤ b ≤ c, and its *shape* is (c − a, c − b). Where k1 is shorter than the
lattice's step in k3, such products cannot tell one angle of the triangle from another. There an
*angular* cell is added: all the cells of one a and c, times ((k3 − k2)/k1)².

Stored results rely on this layout, so it must never change.
"""

import dataclasses
import math
from functools import cached_property
from typing import Self

import numpy as np

RESOLUTIONS = (4, 8)  # splines per octave
_FIRST_K = 2e-5  # 1/Mpc: the quadrupole sees nothing longer
_OCTAVES = 17  # at most
_OVERLAP = 2.5  # steps past the fold, beyond which a cell holds under 1e-4 of any triangle
_SQUEEZED = 1.2  # k1/k3, in steps, below which the angle has a cell of its own
_SPARE = 4  # shapes beyond those of any cell, which the most squeezed triangles touch


def spline_pieces(fraction: np.ndarray) -> np.ndarray:
    """Return the three splines that cover a step, shape (3, ...), at a `fraction` of it."""
    return np.array([(1 - fraction) ** 2 / 2, 0.75 - (fraction - 0.5) ** 2, fraction**2 / 2])


@dataclasses.dataclass(frozen=True)
class Cells:
    """The cells of `n_k` splines, ordered by c. Those of a shorter lattice come first."""

    per_octave: int
    n_k: int

    @classmethod
    def reaching(cls, per_octave: int, k_max: float) -> Self:
        """Return the lattice whose splines sum to one up to `k_max` (1/Mpc)."""
        return cls(per_octave, math.ceil(per_octave * math.log2(k_max / _FIRST_K) + 1.5))

    @classmethod
    def counting(cls, per_octave: object, n_cells: int) -> Self | None:
        """Return the lattice of `n_cells`, or None if there is none."""
        if per_octave not in RESOLUTIONS:
            return None
        resolution = RESOLUTIONS[RESOLUTIONS.index(per_octave)]
        found = np.flatnonzero(cls(resolution, _OCTAVES * resolution).starts[1:] == n_cells)
        return cls(resolution, int(found[0]) + 1) if len(found) else None

    def __len__(self) -> int:
        return int(self.starts[-1])

    @property
    def step(self) -> float:
        """The spacing in ln k."""
        return math.log(2) / self.per_octave

    @property
    def k(self) -> np.ndarray:
        """The centre of each spline, 1/Mpc."""
        return _FIRST_K * np.exp(self.step * np.arange(self.n_k))

    @property
    def first_squeezed(self) -> int:
        """The least c − a that has an angular cell."""
        return math.ceil(-math.log(_SQUEEZED * self.step) / self.step)

    @cached_property
    def shapes(self) -> np.ndarray:
        """Shape (shape, 2): c − a, which rises, and c − b, which is −1 for an angular cell."""
        i, j = np.indices(2 * (self.n_k + _SPARE,))
        j = j - 1
        closes = np.exp(-self.step * i) + np.exp(-self.step * j) > math.exp(-_OVERLAP * self.step)
        exists = np.where(j < 0, i >= self.first_squeezed, closes & (j <= i))
        return np.column_stack([i[exists], j[exists]])

    @cached_property
    def shape_number(self) -> np.ndarray:
        """The row of `shapes` at [c − a, c − b], or −1. The last column is the angular cell's."""
        table = np.full((self.n_k + _SPARE, self.n_k + _SPARE + 1), -1)
        table[tuple(self.shapes.T)] = np.arange(len(self.shapes))
        return table

    @cached_property
    def starts(self) -> np.ndarray:
        """The first cell of each c, and then the number of cells. Each c begins at shape 0."""
        counts = np.searchsorted(self.shapes[:, 0], np.arange(self.n_k), side="right")
        return np.concatenate([[0], np.cumsum(counts)])

    @cached_property
    def shape(self) -> np.ndarray:
        """The row of `shapes` of each cell."""
        return np.concatenate([np.arange(count) for count in np.diff(self.starts)])

    @cached_property
    def splines(self) -> np.ndarray:
        """The numbers a, b and c of each cell, shape (cell, 3). An angular cell has b = c."""
        c = np.repeat(np.arange(self.n_k), np.diff(self.starts))
        return np.column_stack([c[:, None] - self.shapes[self.shape].clip(0), c])

    @property
    def angular(self) -> np.ndarray:
        """Whether each cell is angular."""
        return self.shapes[self.shape, 1] < 0
