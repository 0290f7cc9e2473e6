"""Matrix products between basis maps and filtered fields, a tile of pixels at a time.

A tile is an array of rows of `PIXELS` values. Radii are taken a few at a time, so that all that
belongs to one tile stays in the second-level cache.
"""

from typing import NamedTuple

import numpy as np

from dshape._jit import inlined, kernel
from dshape.estimator.kernels.lanes import (
    LANES,
    ROOMY,
    load,
    plus,
    registers,
    splat,
    store,
    times,
    zero,
)
from dshape.templates.separable import Block

PIXELS = 32
_WIDE = PIXELS // LANES
_TALL, _SHORT = (12, 4) if ROOMY else (3, 1)  # rows of a product that are held in registers


class Expansion(NamedTuple):
    """The expansions of a block's families, laid out for the kernels.

    Parameters
    ----------
    families
        A row for each: its first leg, its number of legs, its first basis function, their number,
        and where its coefficients begin.
    forward, backward
        The coefficients over (family, run of radii), then (j, r, leg) or (leg, r, j).
    rows
        Over (family, r, leg): where `expand` writes each field.
    """

    n_legs: int
    n_radii: int
    run: int
    families: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    rows: np.ndarray


def expansion_of(block: Block, most_radii: int) -> Expansion:
    """Lay out `block`, for fields over (leg, r)."""
    n_legs, n_radii = len(block.labels), len(block.radii)
    run = -(-n_radii // -(-n_radii // most_radii))
    sizes = np.array([(len(f.expansion), f.rank, f.expansion.size) for f in block.families])
    firsts = np.cumsum(sizes, axis=0) - sizes
    families = np.column_stack([firsts[:, 0], sizes[:, 0], firsts[:, 1], sizes[:, 1], firsts[:, 2]])
    pieces = [f.expansion[:, r : r + run] for f in block.families for r in range(0, n_radii, run)]
    spare = np.zeros(_TALL, block.dtype)  # a tile may read beyond its last row
    r, leg = np.indices((run, n_legs))
    rows = PIXELS * (leg * run + r)
    return Expansion(
        n_legs,
        n_radii,
        run,
        families,
        np.concatenate([*(piece.T.ravel() for piece in pieces), spare]),
        np.concatenate([*(piece.ravel() for piece in pieces), spare]),
        np.concatenate([own.ravel() for own in np.split(rows, firsts[1:, 0], axis=1)]),
    )


@inlined
def _product(
    height: int,
    sums: np.ndarray,
    left: np.ndarray,
    at: int,
    shape: tuple[int, int],
    right: np.ndarray,
    right_at: int,
) -> None:
    """Set `height` rows of `sums` to leftᵀ right, for `left` of `shape` (k, row) and a tile."""
    for n in range(_WIDE * height):
        store(sums, n * LANES, zero(right))
    for k in range(shape[0]):
        for lane in range(0, PIXELS, LANES):
            values = load(right, right_at + k * PIXELS + lane)
            for row in range(height):
                factor, to = splat(left, at + k * shape[1] + row), row * PIXELS + lane
                store(sums, to, plus(load(sums, to), times(factor, values)))


@inlined
def _expand_rows(
    height: int,
    row: int,
    left: np.ndarray,
    at: int,
    shape: tuple[int, int],
    maps: np.ndarray,
    maps_at: int,
    rows: np.ndarray,
    rows_at: int,
    fields: np.ndarray,
    fields_at: int,
) -> None:
    sums = registers(maps)
    _product(height, sums, left, at + row, shape, maps, maps_at)
    for n in range(height):
        if row + n < shape[1]:
            to = fields_at + rows[np.uintp(rows_at + row + n)]
            for lane in range(0, PIXELS, LANES):
                store(fields, to + lane, load(sums, n * PIXELS + lane))


@kernel
def expand(
    plan: Expansion, first: int, maps: np.ndarray, skies: tuple[int, int, int], fields: np.ndarray
) -> None:
    """Form the `fields` of the run of radii from `first`, from the tile `maps` (family, sky, j).

    `skies` holds the first that is wanted, their number, and the number in `maps`.
    """
    left, rows, n_radii = plan.forward, plan.rows, min(plan.run, plan.n_radii - first)
    for family in range(len(plan.families)):
        leg, n_legs, function, rank, start = plan.families[family]
        at, shape, own = start + first * n_legs * rank, (rank, n_radii * n_legs), leg * plan.run
        tall = (shape[1] + _SHORT - 1) // _TALL * _TALL
        for sky in range(skies[1] if rank else 0):
            source = (function * skies[2] + (skies[0] + sky) * rank) * PIXELS
            to = sky * plan.n_legs * plan.run * PIXELS
            for row in range(0, tall, _TALL):
                _expand_rows(_TALL, row, left, at, shape, maps, source, rows, own, fields, to)
            for row in range(tall, shape[1], _SHORT):
                _expand_rows(_SHORT, row, left, at, shape, maps, source, rows, own, fields, to)


@inlined
def _project_rows(
    height: int,
    row: int,
    left: np.ndarray,
    at: int,
    shape: tuple[int, int],
    slots: np.ndarray,
    maps: np.ndarray,
    maps_at: int,
) -> None:
    sums = registers(maps)
    _product(height, sums, left, at + row, shape, slots, 0)
    for n in range(_WIDE * height):
        if row + n // _WIDE < shape[1]:
            to = maps_at + row * PIXELS + n * LANES
            store(maps, to, plus(load(maps, to), load(sums, n * LANES)))


@kernel
def project(
    backward: np.ndarray,
    at: int,
    shape: tuple[int, int],
    slots: np.ndarray,
    maps: np.ndarray,
    first_map: int,
) -> None:
    """Add the tile `slots` (leg × r), times coefficients of `shape` (leg × r, j), to `maps`."""
    tall, to = (shape[1] + _SHORT - 1) // _TALL * _TALL, first_map * PIXELS
    for row in range(0, tall, _TALL):
        _project_rows(_TALL, row, backward, at, shape, slots, maps, to)
    for row in range(tall, shape[1], _SHORT):
        _project_rows(_SHORT, row, backward, at, shape, slots, maps, to)


@kernel
def copy_rows(
    count: int,
    source: np.ndarray,
    source_at: int,
    source_step: int,
    out: np.ndarray,
    out_at: int,
    out_step: int,
) -> None:
    """Copy `count` rows of a tile, which lie a step apart."""
    for row in range(count):
        for lane in range(0, PIXELS, LANES):
            store(
                out,
                out_at + row * out_step + lane,
                load(source, source_at + row * source_step + lane),
            )
