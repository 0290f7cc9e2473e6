"""The cubic term of the numerator, and its linear term."""

from collections.abc import Sequence

import numpy as np

from dshape.estimator.grid import Band
from dshape.estimator.kernels.lanes import aligned
from dshape.estimator.kernels.products import expansion_of
from dshape.estimator.kernels.triples import LEGS, PAIRS, RADII, grouped, triple_sums
from dshape.estimator.packing import Layout
from dshape.estimator.transforms import Transforms, row_length
from dshape.filters.separable import Block
from dshape.sky.alm import multiplicity


def cubic_term(
    block: Block, bands: Sequence[Band], order: Layout, packed: np.ndarray, n_outputs: int
) -> np.ndarray:
    """Return what `bands` of `block` add to (1/6) ã·Q[ã, ã] of one packed sky, shape (output,)."""
    terms = block.terms
    groups, places = grouped(terms.legs)
    transforms, plan = Transforms(block, order), expansion_of(block, RADII, 1, by_leg=True)
    memory = aligned(plan.n_functions * max(map(row_length, bands)), block.dtype)
    sums = np.zeros(len(groups) * PAIRS * LEGS)
    for band in bands:
        maps = memory[: plan.n_functions * row_length(band)].reshape(plan.n_functions, -1)
        transforms.synthesise(band, packed, maps)
        triple_sums(plan, maps, groups, sums)
    return np.bincount(terms.output, sums[places] * terms.coefficient, minlength=n_outputs)


def inner_products(left: np.ndarray, right: np.ndarray, lmax: int) -> np.ndarray:
    """Return Σ_lm left* right over all m, shape (i, j), for (i, field, lm) and (j, field, lm)."""
    counts = np.tile(multiplicity(lmax), left.shape[1])
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    total = np.zeros((len(left), len(right)))
    for start in range(0, len(counts), 2**15):  # in double precision, a piece at a time
        piece = slice(start, start + 2**15)
        rows = (left[:, piece].astype(complex, order="C") * counts[piece]).view(float)
        total += rows @ right[:, piece].astype(complex, order="C").view(float).T
    return total


def linear_term(weighted: np.ndarray, q_mean: np.ndarray, lmax: int) -> np.ndarray:
    """Return −(1/2) ã·Q̄, shape (sky, output)."""
    return -0.5 * inner_products(weighted, q_mean, lmax)
