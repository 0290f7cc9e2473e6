"""Legendre transforms of a whole filter basis at once, on a few rings and their mirror images.

Transforming maps one by one repeats the Legendre recurrence for each, and on a thin zone of rings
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
    cast,
    interleaved,
    load,
    minus,
    plus,
    precision,
    prefetch,
    registers,
    separated,
    splat,
    store,
    times,
    zero,
)

RINGS = 8  # northern rings in one transform
_FUNCTIONS, _TILE_RINGS = (3, 8) if ROOMY else (1, 8)  # the single-precision sums held in registers
_ROW = RINGS * LANES
_MULTIPOLES = 512 // LANES  # of one parity, whose λ stay in the first-level cache
_RESCALE = 1e-90
_SIGNS = (-1.0) ** np.arange(LANES)
_SPECK = 1e-20  # smaller λ are left out, or their products would be slow subnormal numbers


def tiled(basis: np.ndarray) -> np.ndarray:
    """Rearrange `basis` (l, field, j) to (parity, tile, l // 2, 2 fields, j), padded with zeros."""
    n_l, n_fields, rank = basis.shape
    padded = np.pad(basis, [(0, n_l % 2), (0, 2 - n_fields), (0, -rank % _FUNCTIONS)])
    split = padded.reshape(len(padded) // 2, 2, 2, -1, _FUNCTIONS)
    return np.ascontiguousarray(split.transpose(1, 3, 0, 2, 4))


@kernel
def _roots(lmax: int) -> np.ndarray:
    """Tabulate √n and 1/√n for the recurrence, shape (2, n), so that it takes no root itself.

    The middle of each row is n = 0, from which n rises to both sides. Rows hold zero there.
    """
    middle = 2 * (lmax + LANES)
    roots = np.zeros((2, 2 * middle + 1))
    for n in range(1, middle + 1):
        roots[0, middle + n] = roots[0, middle - n] = math.sqrt(n)
        roots[1, middle + n] = roots[1, middle - n] = 1 / math.sqrt(n)
    return roots


@kernel
def _harmonics(
    lowest: int,
    lmax: int,
    theta: np.ndarray,
    factor: np.ndarray,
    roots: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill `table` (parity, (l − lowest) // 2, ring × m) with `factor` λ_lm(θ), m from `lowest`.

    Returns the first row that is not negligible.
    """
    cosine, scale, visible, seed, lower, current = aligned(6 * _ROW, roots.dtype).reshape(6, _ROW)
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
    negligible, first, growing = 1e-2 * np.finfo(table.dtype).eps, 0, True
    root, middle = roots.ravel(), roots.shape[1] // 2
    inverse, negative, back = middle + roots.shape[1], np.full(1, -1.0), zero(roots)
    for step in range(lmax + 1 - lowest):
        l = lowest + step
        below, above, ends = -step, l + lowest, (abs(2 * l - 1), 2 * l + 1)  # m − l, and l + m
        forward = times(load(root, inverse + below), load(root, inverse + above))
        forward = times(
            forward, times(splat(root, middle + ends[0]), splat(root, middle + ends[1]))
        )
        to = (step % 2 * table.shape[1] + step // 2) * _ROW
        for i in range(0, _ROW, LANES):
            now = load(current, i)
            upper = plus(times(load(cosine, i), now), times(back, load(lower, i)))
            upper = times(forward, upper)
            store(lower, i, now)
            store(current, i, upper)
            if not growing:
                store(table, to + i, cast(times(load(visible, i), upper), table))
        back = times(
            times(load(root, middle + below), load(root, middle + above)), splat(negative, 0)
        )
        back = times(back, times(splat(root, inverse + ends[0]), splat(root, inverse + ends[1])))
        if not growing:
            continue
        if step < LANES:
            for i in range(step, _ROW, LANES):
                current[i] = seed[i]
        if step % 16 == 15:
            quiet, growing = step // 2 - first == 7, False
            for i in range(_ROW):
                if owed[i] and abs(current[i]) > 1e30:
                    current[i] *= _RESCALE
                    lower[i] *= _RESCALE
                    owed[i] -= 1
                    visible[i] = scale[i] if owed[i] == 0 else 0.0
                size = abs(current[i]) + abs(lower[i])
                quiet &= owed[i] > 0 or size < negligible
                growing |= owed[i] > 0 or 0 < size < _SPECK
            growing |= quiet
            if quiet:  # λ only grows until it begins to oscillate
                first += 8
        parity, row = step % 2, step // 2
        for i in range(len(current)):
            table[parity, row, i] = visible[i] * current[i] if abs(current[i]) > _SPECK else 0.0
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
    positions: tuple[int, int, int, int, int, int],
) -> None:
    """Add `count` multipoles of `packed` to a tile of `sums` (j, ring, m), or do the adjoint."""
    table_at, basis_at, packed_at, sums_at, next_at, next_step = positions
    held, mixed, second = registers(sums), registers(sums), (n_fields - 1) * LANES
    n_rings = _TILE_RINGS // precision(sums)
    for j in range(_FUNCTIONS):
        for ring in range(n_rings):
            at = (j * n_rings + ring) * LANES
            store(held, at, load(sums, sums_at + j * _ROW + ring * LANES))
    for n in range(count):
        entry, weights = packed_at + n * n_fields * LANES, basis_at + 2 * _FUNCTIONS * n
        prefetch(packed, next_at + n * next_step)
        for j in range(_FUNCTIONS):
            if adjoint:
                store(mixed, j * LANES, zero(sums))
            else:
                one = times(cast(load(packed, entry), sums), splat(basis, weights + j))
                other = times(
                    cast(load(packed, entry + second), sums), splat(basis, weights + _FUNCTIONS + j)
                )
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
                total = cast(load(packed, entry + field * second), sums)
                for j in range(_FUNCTIONS):
                    weight = splat(basis, weights + field * _FUNCTIONS + j)
                    total = plus(total, times(weight, load(mixed, j * LANES)))
                store(packed, entry + field * second, cast(total, packed))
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
    most, n_rings = _MULTIPOLES // precision(sums), _TILE_RINGS // precision(sums)
    # Each tile fetches its share of the coefficients that come next.
    ahead = -(-n_fields * LANES * n_rings // (len(basis) * RINGS))
    for row in range(rows[0], rows[1], most):
        count = min(most, rows[1] - row)
        for part in range(2):
            entry = part * packed.shape[1] + start + row * n_fields * LANES
            coming = entry + (
                most * n_fields * LANES - packed.shape[1] if part else packed.shape[1]
            )
            for tile in range(len(basis)):
                weights = (tile * basis.shape[1] + basis_row + row) * 2 * _FUNCTIONS
                first_sum = (part * len(basis) + tile) * _FUNCTIONS * _ROW
                for ring in range(0, _ROW, n_rings * LANES):
                    positions = (row * _ROW + ring, weights, entry, first_sum + ring, coming, ahead)
                    coming += most * ahead
                    # Written out twice, so that each direction is compiled on its own.
                    if adjoint:
                        _tile(True, count, n_fields, table, basis, packed, sums, positions)
                    else:
                        _tile(False, count, n_fields, table, basis, packed, sums, positions)


@kernel
def _exchange_vectors(
    adjoint: bool, sums: np.ndarray, lowest: int, rings: tuple[int, int, int], maps: np.ndarray
) -> None:
    """Do as `_exchange` does, for a whole vector of orders from a `lowest` above zero."""
    first_ring, n_rings, n_phi = rings
    step, sign = sums.shape[2] * _ROW, cast(load(_SIGNS, 0), sums)
    for j in range(len(maps)):
        for ring in range(n_rings):
            i = j * _ROW + ring * LANES
            at = j * maps.shape[1] + 2 * (first_ring + ring) * n_phi + 2 * lowest - 1
            for coming in range(at + 3 * LANES, at + 5 * LANES, 16):
                prefetch(maps, coming)
                prefetch(maps, coming + n_phi)
            if adjoint:
                north = separated(load(maps, at), load(maps, at + LANES))
                south = separated(load(maps, at + n_phi), load(maps, at + n_phi + LANES))
                for part in range(2):
                    mirrored = times(sign, south[part])
                    store(sums, part * step + i, plus(north[part], mirrored))
                    store(sums, (2 + part) * step + i, minus(north[part], mirrored))
                continue
            even = load(sums, i), load(sums, step + i)
            odd = load(sums, 2 * step + i), load(sums, 3 * step + i)
            north = interleaved(plus(even[0], odd[0]), plus(even[1], odd[1]))
            real, imaginary = minus(even[0], odd[0]), minus(even[1], odd[1])
            south = interleaved(times(sign, real), times(sign, imaginary))
            for half in range(2):
                store(maps, at + half * LANES, north[half])
                store(maps, at + n_phi + half * LANES, south[half])


@kernel
def _exchange(
    adjoint: bool,
    sums: np.ndarray,
    orders: tuple[int, int],
    rings: tuple[int, int, int],
    maps: np.ndarray,
) -> None:
    """Write `sums` (parity, re/im, j, ring × m) to the spectra in `maps` (j, pixel), or back."""
    if orders[0] and orders[1] - orders[0] == LANES:
        _exchange_vectors(adjoint, sums, orders[0], rings, maps)
        return
    first_ring, n_rings, n_phi = rings
    for j in range(len(maps)):
        for ring in range(n_rings):
            for part in range(2):
                for m in range(max(orders[0], part), orders[1]):
                    # Unsigned indices spare numba the test for negative ones.
                    i = np.uintp(ring * LANES + m - orders[0])
                    north = np.uintp(2 * (first_ring + ring) * n_phi + max(2 * m - 1 + part, 0))
                    south, flip = north + np.uintp(n_phi), sums.dtype.type(1 - 2 * (m & 1))
                    if adjoint:
                        above, below = maps[j, north], flip * maps[j, south]
                        sums[0, part, j, i], sums[1, part, j, i] = above + below, above - below
                    else:
                        even, odd = sums[0, part, j, i], sums[1, part, j, i]
                        maps[j, north], maps[j, south] = even + odd, flip * (even - odd)


@kernel
def legendre_transform(
    adjoint: bool,
    packed: np.ndarray,
    skies: np.ndarray,
    starts: np.ndarray,
    basis: np.ndarray,
    shape: tuple[int, int, int, int],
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
        What `tiled` returns; and the first l at which it is not zero, with its former shape.
    theta, factor
        At most `RINGS` northern rings, and what each is multiplied by.
    rings
        The place of the first in `maps`, their number, and the length of each.
    maps
        Shape (sky × j, ring × hemisphere × order), in FFTPACK's real order.
    """
    lmin, n_l, n_fields, rank = shape
    n_rows, n_functions = basis.shape[2], basis.shape[1] * _FUNCTIONS
    table = aligned(2 * n_rows * _ROW, basis.dtype).reshape(2, n_rows, _ROW)
    sums = aligned(4 * n_functions * _ROW, basis.dtype).reshape(2, 2, n_functions, _ROW)
    roots = _roots(n_l)
    for lowest in range(0, mmax + 1, LANES):
        first = _harmonics(lowest, n_l - 1, theta, factor, roots, table)
        orders = (lowest, min(lowest + LANES, mmax + 1))
        for n, sky in enumerate(skies):
            own = maps[n * rank : (n + 1) * rank]
            sums.fill(0)
            if adjoint:
                _exchange(adjoint, sums, orders, rings, own)
            for parity in range(2):
                _sum_multipoles(
                    adjoint,
                    (max(first, (lmin - lowest) // 2), (n_l + 1 - lowest - parity) // 2),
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
