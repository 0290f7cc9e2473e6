"""Pair products of filtered fields, and their routes to the open legs of Q."""

from typing import NamedTuple

import numpy as np

from dshape._jit import kernel
from dshape.estimator.kernels.lanes import LANES, load, plus, registers, splat, store, times, zero
from dshape.estimator.kernels.products import PIXELS
from dshape.templates.separable import Block


class Routes(NamedTuple):
    """How the pair products of a block reach its outputs. A *slot* is an output with one open leg.

    Parameters
    ----------
    pairs
        Rows of legs (b, c), sorted.
    first_use, pair, coefficient
        Slot n sums the pairs, with the coefficients, from `first_use[n]` to the next.
    runs
        A row for the slots of each family and output, whose legs are consecutive: the family, the
        first leg within it, the first slot, their number, the first of the maps that they make,
        and the output.
    """

    pairs: np.ndarray
    first_use: np.ndarray
    pair: np.ndarray
    coefficient: np.ndarray
    runs: np.ndarray
    n_maps: int


def routes_of(block: Block, shares: np.ndarray) -> Routes:
    """Route the terms of `block`, with each leg opened `shares` (term, 3) times."""
    terms, ranks = block.terms, np.array([family.rank for family in block.families])
    legs = np.vstack([np.roll(terms.legs, -turn, axis=1) for turn in range(3)])
    kept = (shares.T.ravel() != 0) & (ranks[block.family_of_leg[legs[:, 0]]] > 0)
    legs, output = legs[kept], np.tile(terms.output, 3)[kept]
    opened, weight = legs[:, 0], (shares.T * terms.coefficient).ravel()[kept]
    slot, n_slots, n_maps, runs = np.empty(len(legs), dtype=np.int64), 0, 0, []
    for index, rank in enumerate(ranks):
        inside = block.family_of_leg[opened] == index
        first_leg = np.searchsorted(block.family_of_leg, index)
        for target in np.unique(output[inside]):
            own = inside & (output == target)
            low, count = opened[own].min(), np.ptp(opened[own]) + 1
            slot[own] = n_slots + opened[own] - low
            runs.append([index, low - first_leg, n_slots, count, n_maps, target])
            n_slots, n_maps = n_slots + count, n_maps + rank
    pairs, pair = np.unique(np.sort(legs[:, 1:], axis=1)[:, ::-1], axis=0, return_inverse=True)
    # A slot in a gap between the legs of its run still has to be set, to zero.
    gaps, n_pairs = np.setdiff1d(np.arange(n_slots), slot), max(1, len(pairs))
    uses, use = np.unique(np.r_[slot * n_pairs + pair.ravel(), gaps * n_pairs], return_inverse=True)
    return Routes(
        np.ascontiguousarray(pairs, dtype=np.int64),
        np.searchsorted(uses // n_pairs, np.arange(n_slots + 1)),
        uses % n_pairs,
        np.bincount(use, np.r_[weight, np.zeros(len(gaps))]).astype(block.dtype),
        np.array(runs, dtype=np.int64).reshape(-1, 6),
        int(n_maps),
    )


@kernel
def pair_products(
    fields: np.ndarray,
    skies: tuple[int, bool],
    count: int,
    pairs: np.ndarray,
    add: bool,
    out: np.ndarray,
) -> None:
    """Sum F_b F_c over the skies of `fields` (sky, leg, point) into `out` (pair, point).

    `skies` holds their number, and whether each of two meets the other rather than itself.
    """
    held, (n_skies, crossed) = registers(fields), skies
    n_legs, stride = fields.shape[1:]
    for n in range(len(pairs)):
        b, c = pairs[n, 0], pairs[n, 1]
        for point in range(0, count, PIXELS):
            to = n * stride + point
            for lane in range(0, PIXELS, LANES):
                store(held, lane, load(out, to + lane) if add else zero(out))
            for sky in range(n_skies):
                one = (sky * n_legs + b) * stride + point
                other = ((1 - sky if crossed else sky) * n_legs + c) * stride + point
                for lane in range(0, PIXELS, LANES):
                    product = times(load(fields, one + lane), load(fields, other + lane))
                    store(held, lane, plus(load(held, lane), product))
            for lane in range(0, PIXELS, LANES):
                store(out, to + lane, load(held, lane))


@kernel
def slot_sums(
    products: np.ndarray,
    count: int,
    slots: tuple[int, int],
    first_use: np.ndarray,
    pair: np.ndarray,
    coefficient: np.ndarray,
    out: np.ndarray,
) -> None:
    """Weight `count` points of `products` (pair, point) into `out`. `slots` is (first, number)."""
    for n in range(slots[1]):
        first = first_use[slots[0] + n]
        for use in range(first, first_use[slots[0] + n + 1]):
            factor, at = splat(coefficient, use), pair[use] * products.shape[1]
            for point in range(0, count, LANES):
                total = zero(out) if use == first else load(out, n * count + point)
                store(
                    out, n * count + point, plus(total, times(factor, load(products, at + point)))
                )
