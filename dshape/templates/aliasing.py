"""The coarsest grids on which blocks' cubic terms keep their variance.

A grid of degree D sums three modes whose wavevectors add up to D, along a ring or a meridian, as if
they closed a triangle. The sky's bispectrum is the same everywhere, so those terms have no mean.
"""

import dataclasses

import numpy as np
from scipy.special import ellipk

from dshape.templates.distance import Comparison
from dshape.templates.ideal import Whitened, matrix_power, template_values
from dshape.templates.separable import Block, Templates
from dshape.templates.triples import Triples

EXACT_DEGREE = 768  # up to which a grid costs too little to approximate in any way
_RATIOS = np.arange(2, 3, 0.05)  # of a degree to the last multipole
_SAMPLES = 4096
_OF_TOLERANCE = 0.25  # the variance that a grid may add


def on_coarse_grids(templates: Templates, weight: np.ndarray, tolerance: float) -> Templates:
    """Return `templates` with a degree for each block that the band basis does not hold.

    `weight` is W, shape (l, field, field). The band tensor has exact grids: on one only 3% coarser,
    the bins of nearly equilateral triangles would already lose more than the `tolerance` allows.
    """
    root, blocks = matrix_power(weight, 0.5), [*templates.blocks]
    for places in templates.sharing_blocks():
        numbers = [n for n, block in enumerate(blocks) if block.terms.output[0] in places]
        if places[0] in templates.held or 3 * templates.lmax <= EXACT_DEGREE:
            continue
        own = templates.restrict(places)
        norm = Comparison.of_blocks(own, root, len(places), 0).norm
        # The errors of an output's blocks may add in step.
        shared = sum(np.isin(range(len(places)), block.terms.output) for block in own)
        for number, block in zip(numbers, own, strict=True):
            degrees = np.rint(_RATIOS * block.leg_lmax.max()).clip(EXACT_DEGREE).astype(int)
            added = aliased_variance(block, root, degrees, len(places)) * shared**2 / norm
            within = degrees[(added <= _OF_TOLERANCE * tolerance).all(axis=1)]
            blocks[number] = dataclasses.replace(blocks[number], degree=int(min(within, default=0)))
    return dataclasses.replace(templates, blocks=tuple(blocks))


def aliased_variance(
    block: Block, root_weight: np.ndarray, degrees: np.ndarray, n_outputs: int
) -> np.ndarray:
    """Return what grids of twice its band limit or more add, shape (degree, output).

    It is in the units of the full-sky Fisher matrix, and is found on the flat sky.
    """
    from scipy.stats import qmc  # slow to import, and most workers do without

    # Only l1 ≤ l2 ≤ l3 whose sum is over twice the limit can alias. Small l1 are favoured.
    limit, u = block.leg_lmax.max() + 0.5, qmc.Sobol(3, rng=5).random(_SAMPLES).T
    l1 = limit * u[0] ** 2
    l2 = limit - (span2 := np.minimum(l1, limit - l1)) * u[1]
    l3 = limit - (span3 := np.minimum(limit - l2, l1 + l2 - limit)) * u[2]
    l, volume = np.column_stack([l1, l2, l3]), 2 * limit * u[0] * span2 * span3 / _SAMPLES
    modes = volume * (2 * l + 1).prod(axis=1) / (4 * np.pi)
    triples = Triples(np.rint(l).astype(int), modes)
    values = template_values([Whitened.of_block(block, root_weight)], triples, n_outputs)
    # The nearest images of the origin lie along both axes, and then along the diagonals.
    closing = [4 * (_closing(l + 0.5, d) + _closing(l + 0.5, 2**0.5 * d)) for d in degrees]
    return closing @ (values**2).reshape(_SAMPLES, -1, n_outputs).sum(axis=1)


def _closing(l: np.ndarray, fourth: float) -> np.ndarray:
    """Return (1/2) ∫ θ dθ Π J0(lθ) over the sides `l` (n, 3) and a `fourth` (Nicholson 1920).

    With no fourth side it is the squared 3j symbol, averaged over even and odd sums.
    """
    sides = np.column_stack([l, np.full(len(l), fourth)])
    area = (sides.sum(axis=1, keepdims=True) / 2 - sides).prod(axis=1)  # squared
    less, more = np.sort([area.clip(0), sides.prod(axis=1)], axis=0)
    return (area > 0) * ellipk(np.minimum(less / more, 1 - 1e-4)) / np.sqrt(more) / (2 * np.pi**2)
