"""Triple and pair products of the maps of the band basis, which lie pixel by pixel.

Vectors run over the functions. The triple products are then a plain matrix product, of the pair
products with the third maps. BLAS reaches half this rate where it does not know the CPU.
"""

import numpy as np

from dshape._jit import inlined, kernel
from dshape.estimator.kernels.lanes import (
    LANES,
    ROOMY,
    aligned,
    interleaved,
    load,
    plus,
    registers,
    splat,
    store,
    times,
    zero,
)

ROWS = 8 if ROOMY else 4  # pairs whose sums with three vectors of thirds are held in registers
_PIXELS = 64  # at once: the maps of a tile then nearly fit the first-level cache
_ROUNDS = LANES.bit_length() - 1


@inlined
def _add_tile(
    width: int,
    count: int,
    pairs: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    third_at: int,
    sums_at: int,
) -> None:
    """Add `count` pixels of `ROWS` pairs times `width` vectors of thirds to `sums`."""
    held, thirds = registers(tile), registers(tile)
    for n in range(ROWS * width):
        store(held, n * LANES, zero(tile))
    for pixel in range(count):
        for n in range(width):
            store(thirds, n * LANES, load(tile, pixel * tile.shape[1] + third_at + n * LANES))
        for row in range(ROWS):
            pair = splat(pairs, row * _PIXELS + pixel)
            for n in range(width):
                at = (row * width + n) * LANES
                store(held, at, plus(load(held, at), times(pair, load(thirds, n * LANES))))
    for row in range(ROWS):
        for n in range(width):
            to = sums_at + (n * ROWS + row) * LANES
            store(sums, to, plus(load(sums, to), load(held, (row * width + n) * LANES)))


@kernel
def _transpose(tile: np.ndarray, first: int, out: np.ndarray) -> None:
    """Copy `tile` (pixel, function) to `out` (function, pixel), from the function `first` on."""
    one, other = registers(tile), registers(tile)
    for function in range(first - first % LANES, len(out), LANES):
        for pixel in range(0, _PIXELS, LANES):
            for n in range(LANES):
                store(one, n * LANES, load(tile, (pixel + n) * tile.shape[1] + function))
            for _ in range(_ROUNDS):  # each perfect shuffle turns the bits of a position by one
                for n in range(0, LANES * LANES // 2, LANES):
                    low, high = interleaved(load(one, n), load(one, n + LANES * LANES // 2))
                    store(other, 2 * n, low)
                    store(other, 2 * n + LANES, high)
                for n in range(0, LANES * LANES, LANES):
                    store(one, n, load(other, n))
            for n in range(LANES):
                store(out, (function + n) * _PIXELS + pixel, load(one, n * LANES))


@kernel
def triple_products(
    maps: np.ndarray, pixels: np.ndarray, groups: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ M_a M_b M_c over some `pixels` of `maps` (pixel, function) to `sums`.

    Each row of `groups` holds the first a and the number of vectors of them, then `ROWS` b and as
    many c. `sums` runs over (group, vector, pair, lane). The rows of `maps` have a vector to spare.
    """
    width, lowest = maps.shape[1], groups[:, 2:].min() if len(groups) else 0
    tile = aligned(_PIXELS * width, maps.dtype).reshape(_PIXELS, width)
    by_function = aligned((width - 16) * _PIXELS, maps.dtype).reshape(-1, _PIXELS)
    pairs = aligned(ROWS * _PIXELS, maps.dtype)
    for start in range(0, len(pixels) if len(groups) else 0, _PIXELS):
        count, to = min(_PIXELS, len(pixels) - start), 0
        for n in range(count):
            for at in range(0, width, LANES):
                store(tile, n * width + at, load(maps, pixels[start + n] * width + at))
        _transpose(tile, lowest, by_function)
        for group in range(len(groups)):
            for row in range(ROWS):
                b, c = groups[group, 2 + row] * _PIXELS, groups[group, 2 + ROWS + row] * _PIXELS
                for at in range(0, _PIXELS, LANES):
                    product = times(load(by_function, b + at), load(by_function, c + at))
                    store(pairs, row * _PIXELS + at, product)
            third, left = groups[group, 0], groups[group, 1]
            while left:
                vectors = 2 if left == 4 else min(3, left)  # one alone is the slowest
                # Written out, so that each width is compiled on its own.
                if vectors == 3:
                    _add_tile(3, count, pairs, tile, sums, third, to)
                elif vectors == 2:
                    _add_tile(2, count, pairs, tile, sums, third, to)
                else:
                    _add_tile(1, count, pairs, tile, sums, third, to)
                third, left, to = (
                    third + vectors * LANES,
                    left - vectors,
                    to + vectors * ROWS * LANES,
                )


@kernel
def coarse_pair_products(
    maps: np.ndarray, kept: np.ndarray, vectors: np.ndarray, sums: np.ndarray
) -> None:
    """Add M_b M_c of the `kept` pixels of `maps` to `sums` (coarse pixel, vector × lane).

    Each row of `vectors` holds a b, and the first c of a vector of them.
    """
    stride, width = len(maps) // len(sums), maps.shape[1]
    for coarse in range(len(sums)):
        first, last = coarse * stride, (coarse + 1) * stride
        while first < last and not kept[first]:
            first += 1
        while first < last and not kept[last - 1]:
            last -= 1
        for n in range(len(vectors) * (first < last)):
            b, c, to = vectors[n, 0], vectors[n, 1], coarse * sums.shape[1] + n * LANES
            total = load(sums, to)
            for row in range(first * width, last * width, width):
                total = plus(total, times(splat(maps, row + b), load(maps, row + c)))
            store(sums, to, total)
