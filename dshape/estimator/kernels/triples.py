"""Sums of triple products of filtered fields, which are formed and used within the cache."""

import numpy as np

from dshape._jit import kernel
from dshape.estimator.kernels.lanes import (
    LANES,
    ROOMY,
    aligned,
    load,
    plus,
    registers,
    store,
    times,
    zero,
)
from dshape.estimator.kernels.products import PIXELS, Expansion, copy_rows, expand

LEGS, PAIRS = 4, 4 if ROOMY else 1  # a *group* of sums, which are held in registers
RADII = 9  # at once: the hard legs then stay in the first-level cache
_TILES_PER_FLUSH = 32  # summed in the precision of the fields, before they go to double precision


def grouped(legs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return groups (a, b, c, b′, c′, …) that cover `legs` (term, 3), and each term's sum."""
    a, b, c = legs.T
    keys, key = np.unique(np.stack([a - a % LEGS, c, b], axis=1), axis=0, return_inverse=True)
    rank = np.arange(len(keys)) - np.searchsorted(keys[:, 0], keys[:, 0])  # among those with its a
    group, member = np.cumsum(rank % PAIRS == 0) - 1, rank % PAIRS
    groups = np.zeros((group[-1] + 1, 1 + 2 * PAIRS), np.int64)
    groups[group, 0], groups[group, 1 + 2 * member], groups[group, 2 + 2 * member] = keys.T
    return groups, (group * PAIRS + member)[key.ravel()] * LEGS + a % LEGS


@kernel
def triple_products(
    fields: np.ndarray, stride: int, count: int, groups: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ F_{a+i} F_b F_c over `count` points to `sums` (group, pair, i, lane).

    Legs lie `stride` apart in `fields`.
    """
    held, soft = registers(fields), registers(fields)
    for n in range(len(groups)):
        for i in range(PAIRS * LEGS):
            store(held, i * LANES, zero(fields))
        for point in range(0, count, LANES):
            for i in range(LEGS):
                store(soft, i * LANES, load(fields, (groups[n, 0] + i) * stride + point))
            for member in range(PAIRS):
                b, c = groups[n, 1 + 2 * member], groups[n, 2 + 2 * member]
                pair = times(load(fields, b * stride + point), load(fields, c * stride + point))
                for i in range(LEGS):
                    at = (member * LEGS + i) * LANES
                    store(held, at, plus(load(held, at), times(pair, load(soft, i * LANES))))
        for i in range(PAIRS * LEGS):
            at = (n * PAIRS * LEGS + i) * LANES
            store(sums, at, plus(load(sums, at), load(held, i * LANES)))


@kernel
def triple_sums(plan: Expansion, maps: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
    """Add the triple products of one sky's `maps`, over radii and pixels, to `out`."""
    stride, n_pixels = plan.run * PIXELS, maps.shape[1]
    tile = aligned(len(maps) * PIXELS, maps.dtype)
    fields = aligned((plan.n_legs + LEGS) * stride, maps.dtype)
    sums = aligned(len(out) * LANES, maps.dtype).reshape(len(out), LANES)
    for outer in range(0, n_pixels, _TILES_PER_FLUSH * PIXELS):
        for start in range(outer, min(outer + _TILES_PER_FLUSH * PIXELS, n_pixels), PIXELS):
            copy_rows(len(maps), maps, start, n_pixels, tile, 0, PIXELS)
            for first in range(0, plan.n_radii, plan.run):
                expand(plan, first, tile, (0, 1, 1), fields)
                count = min(plan.run, plan.n_radii - first) * PIXELS
                triple_products(fields, stride, count, groups, sums)
        for n in range(len(out)):
            for lane in range(LANES):
                out[n] += sums[n, lane]
        sums.fill(0)
