"""The band basis: for each band of multipoles, a few functions of l and the field.

Every leg of a template that the basis *holds* is replaced by its projection. The template is then a
fixed combination of products of three basis functions, whatever its radial rule.
"""

import dataclasses
import itertools
from functools import cached_property

import numpy as np

from dshape._cache import Arrays

MAP_COST = 180  # multiply-adds that take as long as one pixel of one map, with its transforms


def closing_bands(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the bands a ≤ b ≤ c that hold functions and can close a triangle, shape (n, 3)."""
    triples = itertools.combinations_with_replacement(np.flatnonzero(counts), 3)
    a, b, c = np.reshape([*triples], (-1, 3)).T.astype(int)
    return np.column_stack([a, b, c])[edges[a + 1] + edges[b + 1] - 2 >= edges[c]]


def n_products(counts: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """Return roughly how many products each of the `triples` of bands takes at each pixel."""
    return counts[triples].prod(axis=1) / (1 + (triples[:, 1] == triples[:, 2]))


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """Filters whose maps, for an ideally weighted sky, are uncorrelated and of unit variance.

    Parameters
    ----------
    edges
        Shape (band + 1,): the first multipole of each band, and one past the last.
    counts
        Shape (band,): the number of functions, which run from the smoothest in l to the roughest.
    filters, duals
        Shape (l, field, j), with j counted within the band of l: the functions, and the weights
        that give a leg's coefficient on each.
    """

    edges: np.ndarray
    counts: np.ndarray
    filters: np.ndarray
    duals: np.ndarray

    def __len__(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def starts(self) -> np.ndarray:
        """The first function of each band, and then their number, shape (band + 1,)."""
        return np.r_[0, np.cumsum(self.counts)]

    @cached_property
    def band_of_function(self) -> np.ndarray:
        """Shape (function,)."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def tops(self) -> np.ndarray:
        """The last multipole of each band."""
        return self.edges[1:] - 1

    def n_bands_to(self, lmax: int) -> int:
        """Return how many bands begin at or below `lmax`."""
        return int(np.searchsorted(self.edges[:-1], lmax, "right"))

    def functions(self, band: int) -> np.ndarray:
        """Return the filters of one band from l = 0 to its end, shape (l, field, j)."""
        low, high = self.edges[band : band + 2]
        return np.pad(self.filters[low:high, :, : self.counts[band]], [(low, 0), (0, 0), (0, 0)])

    def coefficients(self, legs: np.ndarray) -> np.ndarray:
        """Expand `legs` (l, field, leg) in the bands that they reach, giving (function, leg)."""
        parts = [np.zeros((0, legs.shape[2]))]
        for band in range(self.n_bands_to(len(legs) - 1)):
            own = slice(self.edges[band], min(self.edges[band + 1], len(legs)))
            duals = self.duals[own, :, : self.counts[band]]
            parts.append(np.tensordot(duals, legs[own], ((0, 1), (0, 1))))
        return np.vstack(parts)

    def projected(self, legs: np.ndarray) -> np.ndarray:
        """Return what the basis holds of `legs` (l, field, leg), to the end of their last band."""
        n_bands, coefficients = self.n_bands_to(len(legs) - 1), self.coefficients(legs)
        out = np.zeros((max(len(legs), self.edges[n_bands] * bool(n_bands)), *legs.shape[1:]))
        for band in range(n_bands):
            own, rows = slice(*self.edges[band : band + 2]), slice(*self.starts[band : band + 2])
            out[own] = self.filters[own, :, : self.counts[band]] @ coefficients[rows]
        return out

    def to_arrays(self) -> Arrays:
        """Flatten to named arrays."""
        return {f"basis.{f.name}": getattr(self, f.name) for f in dataclasses.fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Basis | None":
        """Undo `to_arrays`, if `arrays` hold a basis."""
        names = [f"basis.{field.name}" for field in dataclasses.fields(cls)]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None
