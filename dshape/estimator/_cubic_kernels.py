"""Sums of triple products of filtered fields, which are formed and used within the cache."""

import numpy as np

from dshape.estimator._jit import kernel
from dshape.estimator._lanes import LANES, aligned, load, plus, registers, store, times, zero
from dshape.estimator._products import PIXELS, Expansion, copy_rows, expand

GROUP = 4  # legs that share one pair product
RADII = 9  # at once: the hard legs then stay in the first-level cache
_TILES_PER_FLUSH = 32  # summed in the precision of the fields, before they go to double precision


@kernel
def triple_products(
    fields: np.ndarray, stride: int, count: int, groups: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ F_{a+i} F_b F_c over `count` points to `sums` (group, i, lane).

    Legs lie `stride` apart in `fields`, and the rows of `groups` are (a, b, c).
    """
    held = registers(fields)
    for n in range(len(groups)):
        a, b, c = stride * groups[n, 0], stride * groups[n, 1], stride * groups[n, 2]
        for i in range(2 * GROUP):
            store(held, i * LANES, zero(fields))
        for start in range(0, count, PIXELS):
            for half in range(2):
                point = start + half * LANES
                pair = times(load(fields, b + point), load(fields, c + point))
                for i in range(GROUP):
                    at, third = (2 * i + half) * LANES, load(fields, a + i * stride + point)
                    store(held, at, plus(load(held, at), times(pair, third)))
        for i in range(GROUP):
            at = (n * GROUP + i) * LANES
            both = plus(load(held, i * PIXELS), load(held, i * PIXELS + LANES))
            store(sums, at, plus(load(sums, at), both))


@kernel
def triple_sums(plan: Expansion, maps: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
    """Add the triple products of one sky's `maps`, over radii and pixels, to `out` (group × i)."""
    stride, n_pixels = plan.run * PIXELS, maps.shape[1]
    tile = aligned(len(maps) * PIXELS, maps.dtype)
    fields = aligned((plan.n_legs + GROUP) * stride, maps.dtype)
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
