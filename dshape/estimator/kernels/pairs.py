"""Pair products of filtered fields, taken to the basis of the open leg within the cache."""

from typing import NamedTuple

import numpy as np

from dshape._jit import kernel
from dshape.estimator.kernels.lanes import (
    LANES,
    aligned,
    load,
    plus,
    registers,
    splat,
    store,
    times,
    zero,
)
from dshape.estimator.kernels.products import PIXELS, Expansion, copy_rows, expand, project

SKIES = 5  # at once: their fields at one radius then stay in the first-level cache
RADII = 12


class Routes(NamedTuple):
    """How the pair products of a block reach its outputs. A *slot* is an output with one open leg.

    Parameters
    ----------
    pairs
        Rows of legs (b, c), sorted.
    first_use, pair, coefficient
        Slot n sums the pairs, with the coefficients, from `first_use[n]` to the next.
    runs
        A row for the slots of each output and family, whose legs are consecutive: the family, the
        first leg within it, the first slot, their number, and the first of the maps that they make.
    """

    pairs: np.ndarray
    first_use: np.ndarray
    pair: np.ndarray
    coefficient: np.ndarray
    runs: np.ndarray
    n_maps: int


@kernel
def pair_products(
    fields: np.ndarray, n_skies: int, crossed: bool, pairs: np.ndarray, add: bool, out: np.ndarray
) -> None:
    """Sum F_b F_c over the skies of `fields` (r, sky, leg, pixel) into `out` (r, pair, pixel).

    If `crossed`, each of the two skies meets the other rather than itself.
    """
    held, sky_step = registers(fields), fields.shape[2] * PIXELS
    for r in range(len(out)):
        base, previous = r * fields.shape[1] * sky_step, -1
        for n in range(len(pairs)):
            b, c, to = pairs[n, 0], pairs[n, 1], (r * len(pairs) + n) * PIXELS
            if b != previous:
                previous = b
                for sky in range(SKIES):
                    if sky < n_skies:
                        at = base + (1 - sky if crossed else sky) * sky_step + b * PIXELS
                        store(held, sky * PIXELS, load(fields, at))
                        store(held, sky * PIXELS + LANES, load(fields, at + LANES))
            for lane in range(0, PIXELS, LANES):
                total = load(out, to + lane) if add else zero(out)
                for sky in range(SKIES):
                    if sky < n_skies:
                        other = load(fields, base + sky * sky_step + c * PIXELS + lane)
                        total = plus(total, times(load(held, sky * PIXELS + lane), other))
                store(out, to + lane, total)


@kernel
def slot_sums(
    products: np.ndarray,
    slots: tuple[int, int],
    first_use: np.ndarray,
    pair: np.ndarray,
    coefficient: np.ndarray,
    out: np.ndarray,
) -> None:
    """Weight `products` (r, pair, pixel) into `out` (slot, r, pixel). `slots` is (first, count)."""
    n_radii, step = len(products), products.shape[1] * PIXELS
    for n in range(slots[1]):
        first, to = first_use[slots[0] + n], n * n_radii * PIXELS
        for use in range(first, first_use[slots[0] + n + 1]):
            factor, at = splat(coefficient, use), pair[use] * PIXELS
            for r in range(n_radii):
                for lane in range(0, PIXELS, LANES):
                    total = zero(out) if use == first else load(out, to + r * PIXELS + lane)
                    term = times(factor, load(products, at + r * step + lane))
                    store(out, to + r * PIXELS + lane, plus(total, term))


@kernel
def open_legs(
    plan: Expansion, routes: Routes, n_skies: int, crossed: bool, maps: np.ndarray
) -> None:
    """Replace the skies' `maps` (family, sky, j) by those of the open legs (family, output, j)."""
    n_maps, n_pixels, dtype = n_skies * plan.n_functions, maps.shape[1], maps.dtype
    held, n_pairs = min(n_skies, SKIES), len(routes.pairs)
    tile, opened = aligned(n_maps * PIXELS, dtype), aligned(routes.n_maps * PIXELS, dtype)
    fields = aligned(plan.run * held * plan.n_legs * PIXELS, dtype)
    by_radius = fields.reshape(plan.run, held, plan.n_legs, PIXELS)
    memory = aligned(plan.run * n_pairs * PIXELS, dtype).reshape(plan.run, n_pairs, PIXELS)
    slots = aligned(plan.n_legs * plan.run * PIXELS, dtype)
    _, first_use, pair, coefficient, runs, _ = routes
    families, backward = plan.families, plan.backward
    for start in range(0, n_pixels, PIXELS):
        copy_rows(n_maps, maps, start, n_pixels, tile, 0, PIXELS)
        opened.fill(0)
        for first in range(0, plan.n_radii, plan.run):
            products = memory[: plan.n_radii - first]
            for sky in range(0, n_skies, SKIES):
                count = min(SKIES, n_skies - sky)
                expand(plan, first, tile, (sky, count, n_skies), fields)
                pair_products(by_radius, count, crossed, routes.pairs, sky > 0, products)
            for n in range(len(runs)):
                family, leg, count = runs[n, 0], runs[n, 1], runs[n, 3]
                n_legs, rank, n_radii = families[family, 1], families[family, 3], len(products)
                at = families[family, 4] + (first * n_legs + leg * n_radii) * rank
                slot_sums(products, (runs[n, 2], count), first_use, pair, coefficient, slots)
                project(backward, at, (count * n_radii, rank), slots, opened, runs[n, 4])
        copy_rows(routes.n_maps, opened, 0, PIXELS, maps, start, n_pixels)
