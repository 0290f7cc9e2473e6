"""The cubic term of the numerator, and its linear term."""

from collections.abc import Iterable

import numpy as np

from dshape.estimator._grid import Band
from dshape.estimator._kernels import TILE, triple_sums
from dshape.estimator._legendre import Layout
from dshape.estimator._separable import Block
from dshape.estimator._transforms import basis_maps, expand
from dshape.sky._alm import multiplicity

_PIXELS = 224  # at once: wide enough for a matrix product, and no power of two, for the cache


def cubic_term(
    block: Block, bands: Iterable[Band], order: Layout, packed: np.ndarray, n_outputs: int
) -> np.ndarray:
    """Return what `bands` of `block` add to (1/6) ã·Q[ã, ã], shape (sky, output)."""
    terms = block.terms
    a, b, c = terms.legs.T
    # Sorted by the softest legs, then the hardest, so that neighbours share their fields.
    keys, tile = np.unique(np.stack([a - a % TILE, c, b], axis=1), axis=0, return_inverse=True)
    n_legs, n_radii = len(block.labels) + TILE, len(block.radii)
    memory = np.zeros(n_legs * n_radii * _PIXELS, block.dtype)
    sums = np.zeros((len(packed), len(keys), TILE))
    for band in bands:
        maps = basis_maps(block, band, order, packed)
        for sky, total in enumerate(sums):
            own = [basis[sky : sky + 1] for basis in maps]
            for start in range(0, band.n_pixels, _PIXELS):
                size = min(_PIXELS, band.n_pixels - start)
                fields = memory[: n_legs * n_radii * size]
                expand(block, own, slice(start, start + size), fields.reshape(1, -1, size))
                triple_sums(fields.reshape(n_legs, -1), keys, total)
        del maps, own  # before the next band is allocated
    values = sums[:, tile.ravel(), a % TILE] * terms.coefficient
    return np.array([np.bincount(terms.output, row, minlength=n_outputs) for row in values])


def inner_products(left: np.ndarray, right: np.ndarray, lmax: int) -> np.ndarray:
    """Return Σ_lm left* right over all m, shape (i, j), for (i, field, lm) and (j, field, lm)."""
    counts = np.tile(multiplicity(lmax), left.shape[1])
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    total = np.zeros((len(left), len(right)))
    for start in range(0, len(counts), 2**15):  # in double precision, a piece at a time
        piece = slice(start, start + 2**15)
        rows = (left[:, piece].astype(complex) * counts[piece]).view(float)
        total += rows @ right[:, piece].astype(complex).view(float).T
    return total


def linear_term(weighted: np.ndarray, q_mean: np.ndarray, lmax: int) -> np.ndarray:
    """Return −(1/2) ã·Q̄, shape (sky, output)."""
    return -0.5 * inner_products(weighted, q_mean, lmax)
