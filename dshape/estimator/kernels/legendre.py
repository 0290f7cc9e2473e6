"""Legendre transforms of a whole filter basis at once, on a few rings and their mirror images.

Transforming maps one by one repeats the Legendre recurrence for each, and on a thin band of rings
its set-up dominates. Here one recurrence serves every basis function and every sky, and filters
are applied in registers. Vectors run over m.
"""

import math

import numpy as np

from dshape._jit import inlined, kernel
from dshape.estimator.kernels.lanes import (
    LANES,
    ROOMY,
    aligned,
    load,
    plus,
    precision,
    registers,
    splat,
    store,
    times,
    zero,
)

RINGS = 8  # northern rings in one transform
_FUNCTIONS, _TILE_RINGS = (3, 8) if ROOMY else (1, 4)  # the single-precision sums held in registers
_ROW = RINGS * LANES
_MULTIPOLES = 40  # of one parity, whose λ stay in the first-level cache
_RESCALE = 1e-90


def tiled(basis: np.ndarray) -> np.ndarray:
    """Rearrange `basis` (l, field, j) to (parity, tile, l // 2, 2 fields, j), padded with zeros."""
    n_l, n_fields, rank = basis.shape
    padded = np.pad(basis, [(0, n_l % 2), (0, 2 - n_fields), (0, -rank % _FUNCTIONS)])
    split = padded.reshape(len(padded) // 2, 2, 2, -1, _FUNCTIONS)
    return np.ascontiguousarray(split.transpose(1, 3, 0, 2, 4))


@kernel
def _harmonics(
    lowest: int, lmax: int, theta: np.ndarray, factor: np.ndarray, table: np.ndarray
) -> int:
    """Fill `table` (parity, (l − lowest) // 2, ring × m) with `factor` λ_lm(θ), m from `lowest`.

    Returns the first row that is not negligible.
    """
    cosine, scale, visible, seed, lower, current, back, forward = np.zeros((8, _ROW))
    # λ_mm may be far below the smallest double: count the powers of _RESCALE that it owes.
    owed = np.zeros(_ROW, np.int64)
    for lane in range(LANES):
        m = lowest + lane
        norm = (math.lgamma(m + 1.5) - math.lgamma(m + 1.0) - math.log(2 * math.pi**1.5)) / 2
        for ring in range(len(theta)):
            i = ring * LANES + lane
            logarithm = norm + m * math.log(math.sin(theta[ring]))
            owed[i] = max(0, int(logarithm / math.log(_RESCALE) + 1 / 3))
            seed[i] = (1 - 2 * (m % 2)) * math.exp(logarithm - owed[i] * math.log(_RESCALE))
            cosine[i], scale[i] = math.cos(theta[ring]), factor[ring]
            visible[i] = scale[i] if owed[i] == 0 else 0.0
    ratio, inverse = np.zeros(LANES), np.zeros(LANES)
    negligible, first = 1e-2 * np.finfo(table.dtype).eps, 0
    for step in range(lmax + 1 - lowest):
        l = float(lowest + step)
        for ring in range(RINGS):
            store(back, ring * LANES, load(ratio, 0))
        for lane in range(len(ratio)):
            ratio[lane] = math.sqrt(max(l * l - (lowest + lane) ** 2, 0.0) / abs(4 * l * l - 1))
            inverse[lane] = 1 / max(ratio[lane], 1e-30)
        for ring in range(RINGS):
            store(forward, ring * LANES, load(inverse, 0))
        for i in range(len(current)):
            upper = forward[i] * (cosine[i] * current[i] - back[i] * lower[i])
            lower[i] = current[i]
            current[i] = upper
        if step < LANES:
            for i in range(step, _ROW, LANES):
                current[i] = seed[i]
        if step % 16 == 15:
            quiet = step // 2 - first == 7
            for i in range(_ROW):
                if owed[i] and abs(current[i]) > 1e30:
                    current[i] *= _RESCALE
                    lower[i] *= _RESCALE
                    owed[i] -= 1
                    visible[i] = scale[i] if owed[i] == 0 else 0.0
                quiet &= owed[i] > 0 or abs(current[i]) + abs(lower[i]) < negligible
            if quiet:  # λ only grows until it begins to oscillate
                first += 8
        parity, row = step % 2, step // 2
        for i in range(len(current)):
            table[parity, row, i] = visible[i] * current[i] if abs(current[i]) > 1e-20 else 0.0
    return first


@inlined
def _tile(
    adjoint: bool,
    count: int,
    n_fields: int,
    table: np.ndarray,
    basis: np.ndarray,
    packed: np.ndarray,
    sums: np.ndarray,
    positions: tuple[int, int, int, int],
) -> None:
    """Add `count` multipoles of `packed` to a tile of `sums` (j, ring, m), or do the adjoint."""
    table_at, basis_at, packed_at, sums_at = positions
    held, mixed, second = registers(sums), registers(sums), (n_fields - 1) * LANES
    n_rings = _TILE_RINGS // precision(sums)
    for j in range(_FUNCTIONS):
        for ring in range(n_rings):
            at = (j * n_rings + ring) * LANES
            store(held, at, load(sums, sums_at + j * _ROW + ring * LANES))
    for n in range(count):
        entry, weights = packed_at + n * n_fields * LANES, basis_at + 2 * _FUNCTIONS * n
        for j in range(_FUNCTIONS):
            if adjoint:
                store(mixed, j * LANES, zero(sums))
            else:
                one = times(load(packed, entry), splat(basis, weights + j))
                other = times(load(packed, entry + second), splat(basis, weights + _FUNCTIONS + j))
                store(mixed, j * LANES, plus(one, other))
        for ring in range(n_rings):
            harmonic = load(table, table_at + n * _ROW + ring * LANES)
            for j in range(_FUNCTIONS):
                at = (j * n_rings + ring) * LANES
                on_ring, filtered = load(held, at), load(mixed, j * LANES)
                if adjoint:
                    store(mixed, j * LANES, plus(filtered, times(harmonic, on_ring)))
                else:
                    store(held, at, plus(on_ring, times(harmonic, filtered)))
        if adjoint:
            for field in range(2):
                total = load(packed, entry + field * second)
                for j in range(_FUNCTIONS):
                    weight = splat(basis, weights + field * _FUNCTIONS + j)
                    total = plus(total, times(weight, load(mixed, j * LANES)))
                store(packed, entry + field * second, total)
    if not adjoint:
        for j in range(_FUNCTIONS):
            for ring in range(n_rings):
                at = (j * n_rings + ring) * LANES
                store(sums, sums_at + j * _ROW + ring * LANES, load(held, at))


@kernel
def _sum_multipoles(
    adjoint: bool,
    rows: tuple[int, int],
    table: np.ndarray,
    basis: np.ndarray,
    basis_row: int,
    packed: np.ndarray,
    start: int,
    n_fields: int,
    sums: np.ndarray,
) -> None:
    """Add `rows` of the run of `packed` (re/im, entry) to `sums` (re/im, j, ring × m), or back."""
    for row in range(rows[0], rows[1], _MULTIPOLES):
        count = min(_MULTIPOLES, rows[1] - row)
        for part in range(2):
            entry = part * packed.shape[1] + start + row * n_fields * LANES
            for tile in range(len(basis)):
                weights = (tile * basis.shape[1] + basis_row + row) * 2 * _FUNCTIONS
                first_sum = (part * len(basis) + tile) * _FUNCTIONS * _ROW
                for ring in range(0, _ROW, _TILE_RINGS // precision(sums) * LANES):
                    positions = (row * _ROW + ring, weights, entry, first_sum + ring)
                    # Written out twice, so that each direction is compiled on its own.
                    if adjoint:
                        _tile(True, count, n_fields, table, basis, packed, sums, positions)
                    else:
                        _tile(False, count, n_fields, table, basis, packed, sums, positions)


@kernel
def _exchange(
    adjoint: bool,
    sums: np.ndarray,
    orders: tuple[int, int],
    rings: tuple[int, int, int],
    maps: np.ndarray,
) -> None:
    """Write `sums` (parity, re/im, j, ring × m) to the spectra in `maps` (j, pixel), or back."""
    first_ring, n_rings, n_phi = rings
    for j in range(len(maps)):
        for ring in range(n_rings):
            for part in range(2):
                for m in range(max(orders[0], part), orders[1]):
                    # Unsigned indices spare numba the test for negative ones.
                    i = np.uintp(ring * LANES + m - orders[0])
                    north = np.uintp(2 * (first_ring + ring) * n_phi + max(2 * m - 1 + part, 0))
                    south, sign = north + np.uintp(n_phi), sums.dtype.type(1 - 2 * (m & 1))
                    if adjoint:
                        above, below = maps[j, north], sign * maps[j, south]
                        sums[0, part, j, i], sums[1, part, j, i] = above + below, above - below
                    else:
                        even, odd = sums[0, part, j, i], sums[1, part, j, i]
                        maps[j, north], maps[j, south] = even + odd, sign * (even - odd)


@kernel
def legendre_transform(
    adjoint: bool,
    packed: np.ndarray,
    skies: np.ndarray,
    starts: np.ndarray,
    basis: np.ndarray,
    shape: tuple[int, int, int],
    theta: np.ndarray,
    factor: np.ndarray,
    mmax: int,
    rings: tuple[int, int, int],
    maps: np.ndarray,
) -> None:
    """Write the ring spectra of the `skies` of `packed` to `maps`, or add the adjoint to them.

    Parameters
    ----------
    basis, shape
        What `tiled` returns, and the shape of what it was given.
    theta, factor
        At most `RINGS` northern rings, and what each is multiplied by.
    rings
        The place of the first in `maps`, their number, and the length of each.
    maps
        Shape (sky × j, ring × hemisphere × φ), in FFTPACK's real order along φ. Orders beyond
        `mmax` are left alone.
    """
    n_l, n_fields, rank = shape
    n_rows, n_functions = basis.shape[2], basis.shape[1] * _FUNCTIONS
    table = aligned(2 * n_rows * _ROW, packed.dtype).reshape(2, n_rows, _ROW)
    sums = aligned(4 * n_functions * _ROW, packed.dtype).reshape(2, 2, n_functions, _ROW)
    for lowest in range(0, mmax + 1, LANES):
        first = _harmonics(lowest, n_l - 1, theta, factor, table)
        orders = (lowest, min(lowest + LANES, mmax + 1))
        for n, sky in enumerate(skies):
            own = maps[n * rank : (n + 1) * rank]
            sums.fill(0)
            if adjoint:
                _exchange(adjoint, sums, orders, rings, own)
            for parity in range(2):
                _sum_multipoles(
                    adjoint,
                    (first, (n_l + 1 - lowest - parity) // 2),
                    table[parity],
                    basis[parity],
                    lowest // 2,
                    packed[sky],
                    starts[lowest // LANES, parity],
                    n_fields,
                    sums[parity],
                )
            if not adjoint:
                _exchange(adjoint, sums, orders, rings, own)
