"""Products of filtered fields, fused over segments that stay in the cache."""

import numpy as np

from dshape.estimator._jit import kernel

TILE = 4  # legs that share one pair product in `triple_sums`


@kernel
def triple_sums(fields: np.ndarray, tiles: np.ndarray, out: np.ndarray) -> None:
    """Add Σ F_{a+i} F_b F_c to `out` (tile, TILE), for `fields` (leg, point) and `tiles` (a, b, c).

    Short runs are summed in the precision of `fields`, and the runs in double precision.
    """
    zero = fields.dtype.type(0)
    for start in range(0, fields.shape[1], 1536):
        run = slice(start, start + 1536)
        for tile in range(len(tiles)):
            a = tiles[tile, 0]
            f0, f1 = fields[a, run], fields[a + 1, run]
            f2, f3 = fields[a + 2, run], fields[a + 3, run]
            second, third = fields[tiles[tile, 1], run], fields[tiles[tile, 2], run]
            s0 = s1 = s2 = s3 = zero
            for p in range(len(second)):
                pair = second[p] * third[p]
                s0 += pair * f0[p]
                s1 += pair * f1[p]
                s2 += pair * f2[p]
                s3 += pair * f3[p]
            out[tile, 0] += s0
            out[tile, 1] += s1
            out[tile, 2] += s2
            out[tile, 3] += s3


@kernel
def pair_sums(
    fields: np.ndarray,
    skies: np.ndarray,
    pairs: np.ndarray,
    first_use: np.ndarray,
    slot: np.ndarray,
    coefficient: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` (slot, point) to weighted sums of the pair products Σ_skies F_b[x] F_c[y].

    Parameters
    ----------
    fields
        Shape (sky, leg, point).
    skies, pairs
        Rows of (x, y), and of (b, c).
    first_use, slot, coefficient
        Pair n goes to the slots, and with the coefficients, from `first_use[n]` to the next.
    """
    segment = 256 if len(fields) > 4 else 512
    memory = np.empty(segment, fields.dtype)
    for start in range(0, fields.shape[2], segment):
        run = slice(start, start + segment)
        size = min(segment, fields.shape[2] - start)
        for row in range(len(out)):
            total = out[row, run]
            for p in range(size):
                total[p] = 0
        for n in range(len(pairs)):
            b, c = pairs[n, 0], pairs[n, 1]
            for p in range(size):
                memory[p] = 0
            for s in range(0, len(skies) - 1, 2):
                b0, c0 = fields[skies[s, 0], b, run], fields[skies[s, 1], c, run]
                b1, c1 = fields[skies[s + 1, 0], b, run], fields[skies[s + 1, 1], c, run]
                for p in range(size):
                    memory[p] += b0[p] * c0[p] + b1[p] * c1[p]
            if len(skies) % 2:
                b0, c0 = fields[skies[-1, 0], b, run], fields[skies[-1, 1], c, run]
                for p in range(size):
                    memory[p] += b0[p] * c0[p]
            for use in range(first_use[n], first_use[n + 1]):
                total, factor = out[slot[use], run], coefficient[use]
                for p in range(size):
                    total[p] += factor * memory[p]


@kernel
def project(
    sums: np.ndarray, runs: np.ndarray, expansion: np.ndarray, first: int, out: np.ndarray
) -> None:
    """Project `sums` (slot × r, pixel) on a family's basis, into `out` (n, pixel, j) at `first`.

    Row n of `runs` holds the first row of `sums`, the first row of `expansion`, and their number.
    """
    for n in range(len(runs)):
        row, own, count = runs[n, 0], runs[n, 1], runs[n, 2]
        target = out[n, first : first + sums.shape[1]]
        np.dot(sums[row : row + count].T, expansion[own : own + count], target)
