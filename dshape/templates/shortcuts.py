"""Which blocks may leave out the hidden sky, and on how coarse a grid each may be summed.

A cubic term is the mean over the sphere of a product of three fields. That product also has modes
of other wavevectors. An edge of the region that is summed lets them in, and so does a grid whose
degree is their length. The sky's bispectrum is the same everywhere, so they have no mean.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import ellipk

from dshape.templates.distance import Comparison
from dshape.templates.ideal import Whitened, matrix_power, template_values
from dshape.templates.separable import Block, Templates
from dshape.templates.triples import Triples

EXACT_LMAX = 512  # up to which an analysis costs too little for either shortcut
_RATIOS = np.arange(2, 3, 0.05)  # of a degree to the last multipole
_SAMPLES = 4096
_OF_TOLERANCE = 0.25  # the variance that a grid may add
# Of the product's power at any wavevector, over that of its mean. The orthogonal shape has 500,
# and ISW-lensing 1e12.
_MOST_POWER = 1e4


def with_shortcuts(templates: Templates, weight: np.ndarray, tolerance: float) -> Templates:
    """Return `templates` with each block's `is_local` and `degree`, for W (l, field, field).

    The bins, which are local, keep exact grids. On ones that were a tenth coarser, those of nearly
    equilateral triangles would gain more variance than the `tolerance` allows.
    """
    root = matrix_power(weight, 0.5)
    blocks = [dataclasses.replace(block, is_local=True) for block in templates.blocks]
    for places in templates.sharing_blocks() if templates.lmax > EXACT_LMAX else ():
        if places[0] < templates.n_bins:
            continue
        numbers = [n for n, block in enumerate(blocks) if block.terms.output[0] in places]
        own = templates.restrict(places)
        norm = Comparison.of_blocks(own, root, len(places), 0).norm
        is_local = bool((_largest_power(own, root, len(places)) <= _MOST_POWER * norm).all())
        # The errors of an output's blocks may add in step.
        shared = sum(np.isin(range(len(places)), block.terms.output) for block in own)
        for number, block in zip(numbers, own, strict=True):
            degrees = np.rint(_RATIOS * block.leg_lmax.max()).astype(int)
            added = aliased_variance(block, root, degrees, len(places)) * shared**2 / norm
            degree = min(degrees[(added <= _OF_TOLERANCE * tolerance).all(axis=1)], default=0)
            blocks[number] = dataclasses.replace(
                blocks[number], is_local=is_local, degree=int(degree)
            )
    return dataclasses.replace(templates, blocks=tuple(blocks))


def _largest_power(blocks: Sequence[Block], root_weight: np.ndarray, n_outputs: int) -> np.ndarray:
    """Return that of the product of the fields, over a few wavevectors, shape (output,)."""
    limit, u = max(block.leg_lmax.max() for block in blocks) + 0.5, np.sort(_sample(), axis=1)
    l, volume = limit * u**2, (2 * limit * u).prod(axis=1) / 6 / _SAMPLES
    closing = [_closing(l + 0.5, limit * share) for share in (1 / 16, 1 / 4, 1)]
    return (closing @ _squares(blocks, root_weight, l, volume, n_outputs)).max(axis=0)


def _sample() -> np.ndarray:
    from scipy.stats import qmc  # slow to import, and most workers do without

    return qmc.Sobol(3, rng=5).random(_SAMPLES)


def _squares(
    blocks: Sequence[Block], root_weight: np.ndarray, l: np.ndarray, volume: np.ndarray, count: int
) -> np.ndarray:
    """Return the templates squared, times the modes in each `volume`, shape (triple, output).

    The multipoles `l` (triple, 3) need not close a triangle.
    """
    triples = Triples(np.rint(l).astype(int), volume * (2 * l + 1).prod(axis=1) / (4 * np.pi))
    values = template_values([Whitened.of_block(b, root_weight) for b in blocks], triples, count)
    return (values**2).reshape(len(l), -1, count).sum(axis=1)


def aliased_variance(
    block: Block, root_weight: np.ndarray, degrees: np.ndarray, n_outputs: int
) -> np.ndarray:
    """Return what grids of twice its band limit or more add, shape (degree, output).

    It is in the units of the full-sky Fisher matrix, and is found on the flat sky.
    """
    # Only l1 ≤ l2 ≤ l3 whose sum is over twice the limit can alias. Small l1 are favoured.
    limit, u = block.leg_lmax.max() + 0.5, _sample().T
    l1 = limit * u[0] ** 2
    l2 = limit - (span2 := np.minimum(l1, limit - l1)) * u[1]
    l3 = limit - (span3 := np.minimum(limit - l2, l1 + l2 - limit)) * u[2]
    l, volume = np.column_stack([l1, l2, l3]), 2 * limit * u[0] * span2 * span3 / _SAMPLES
    # The nearest images of the origin lie along both axes, and then along the diagonals.
    closing = [4 * (_closing(l + 0.5, d) + _closing(l + 0.5, 2**0.5 * d)) for d in degrees]
    return closing @ _squares([block], root_weight, l, volume, n_outputs)


def _closing(l: np.ndarray, fourth: float) -> np.ndarray:
    """Return (1/2) ∫ θ dθ Π J0(lθ) over the sides `l` (n, 3) and a `fourth` (Nicholson 1920).

    With no fourth side it is the squared 3j symbol, averaged over even and odd sums.
    """
    sides = np.column_stack([l, np.full(len(l), fourth)])
    area = (sides.sum(axis=1, keepdims=True) / 2 - sides).prod(axis=1)  # squared
    less, more = np.sort([area.clip(0), sides.prod(axis=1)], axis=0)
    return (area > 0) * ellipk(np.minimum(less / more, 1 - 1e-4)) / np.sqrt(more) / (2 * np.pi**2)
