"""One pass over pixels, in which filtered fields are formed and used up within the cache."""

import numpy as np

from dshape._jit import kernel
from dshape.estimator.kernels.lanes import LANES, aligned, load, store, times
from dshape.estimator.kernels.pairs import Routes, pair_products, slot_sums
from dshape.estimator.kernels.products import PIXELS, Expansion, copy_rows, expand, project
from dshape.estimator.kernels.triples import Groups, triple_sums

_SKIES = 4  # whose fields are held at once, if only their pair products are wanted
_TILES_PER_FLUSH = 16  # summed in the precision of the fields, before they go to double precision


@kernel
def _gather(maps: np.ndarray, kept: np.ndarray, start: int, tile: np.ndarray) -> None:
    """Copy a tile of pixels, with zeros for those that are not `kept`."""
    for lane in range(0, PIXELS, LANES):
        factor = load(kept, start + lane)
        for row in range(len(maps)):
            values = load(maps, row * maps.shape[1] + start + lane)
            store(tile, row * PIXELS + lane, times(factor, values))


@kernel
def sweep(
    closed: Expansion,
    groups: Groups,
    opened: Expansion,
    routes: Routes,
    crossed: bool,
    kept: np.ndarray,
    maps: np.ndarray,
    triples: np.ndarray,
    out: np.ndarray,
) -> None:
    """Take the skies' basis `maps` (family × sky × j, pixel) to triple products and open legs.

    Parameters
    ----------
    kept
        Shape (pixel,), in whole tiles: one where a pixel is summed, and otherwise zero.
    triples
        Shape (sky, group × pair × leg): each sky's sums are added to it.
    out
        Shape (family × output × j, pixel): it is set to the sum over the skies.
    """
    n_pixels, n_skies, dtype = len(kept), len(triples), maps.dtype
    together, points = 1 if len(groups.members) else min(n_skies, _SKIES), closed.run * PIXELS
    tiles = aligned(len(maps) * PIXELS, dtype)
    fields = aligned(together * closed.n_legs * points, dtype).reshape(together, -1, points)
    own = aligned(len(groups.pairs) * points, dtype).reshape(len(groups.pairs), points)
    summed = aligned(len(routes.pairs) * points, dtype).reshape(len(routes.pairs), points)
    sums = aligned(triples.size * LANES, dtype).reshape(n_skies, triples.shape[1], LANES)
    slots, tile = aligned(closed.n_legs * points, dtype), aligned(len(out) * PIXELS, dtype)
    pairs, first_use, pair, coefficient, runs, _ = routes
    families, backward = opened.families, opened.backward
    for start in range(0, n_pixels, PIXELS):
        _gather(maps, kept, start, tiles)
        tile.fill(0)
        for first in range(0, closed.n_radii * kept[start : start + PIXELS].any(), closed.run):
            n_radii = min(closed.run, closed.n_radii - first)
            count = n_radii * PIXELS
            for sky in range(0, n_skies, together):
                held = min(together, n_skies - sky)
                expand(closed, first, tiles, (sky, held, n_skies), fields)
                pair_products(fields, (held, crossed), count, pairs, sky > 0, summed)
                pair_products(fields, (1, False), count, groups.pairs, False, own)
                triple_sums(own, fields, count, groups.members, sums[sky])
            for n in range(len(runs)):
                family, leg, n_slots = runs[n, 0], runs[n, 1], runs[n, 3]
                n_legs, rank = families[family, 1], families[family, 3]
                at = families[family, 4] + (first * n_legs + leg * n_radii) * rank
                slot_sums(summed, count, (runs[n, 2], n_slots), first_use, pair, coefficient, slots)
                project(backward, at, (n_slots * n_radii, rank), slots, tile, runs[n, 4])
        copy_rows(len(out), tile, 0, PIXELS, out, start, out.shape[1])
        if (start // PIXELS + 1) % _TILES_PER_FLUSH == 0 or start + PIXELS >= n_pixels:
            for sky in range(n_skies):
                for n in range(triples.shape[1]):
                    for lane in range(LANES):
                        triples[sky, n] += sums[sky, n, lane]
            sums.fill(0)
