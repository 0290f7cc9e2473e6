"""Harmonic coefficients of real fields: complex, in healpy's order, with mmax = lmax."""

import functools
import math

import numpy as np

_AT_ONCE = 2**14


def alm_size(lmax: int) -> int:
    """Return the number of coefficients with 0 <= m <= l <= `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def alm_lmax(alm: np.ndarray) -> int:
    """Return the band limit of `alm`, of shape (..., n_lm)."""
    return (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2


@functools.lru_cache(maxsize=16)
def multipoles(lmax: int) -> np.ndarray:
    """Return the l of each coefficient, shape (n_lm,), int32 and read-only."""
    l = np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])
    l.flags.writeable = False
    return l


def multiplicity(lmax: int) -> np.ndarray:
    """Return how many modes each coefficient stands for (1 at m = 0, else 2), shape (n_lm,)."""
    count = np.full(alm_size(lmax), 2.0)
    count[: lmax + 1] = 1
    return count


def apply_matrix(matrix: np.ndarray, alm: np.ndarray, dtype: type | None = None) -> np.ndarray:
    """Mix the fields of `alm` (field in, n_lm) multipole by multipole, giving (field out, n_lm).

    `matrix` has shape (l, field out, field in), from l = 0 to the band limit of `alm` or beyond.
    The result has the higher precision of the two, unless it is given a `dtype`.
    """
    l, used = multipoles(alm_lmax(alm)), np.asarray(matrix[: alm_lmax(alm) + 1].any(axis=0))
    mixed = np.empty((len(used), len(l)), dtype or np.result_type(matrix, alm))
    factors = np.ascontiguousarray(matrix.transpose(1, 2, 0))
    for start in range(0, len(l), _AT_ONCE):  # whose products stay in the cache
        some = slice(start, start + _AT_ONCE)
        for out, row, columns in zip(mixed, factors, map(np.flatnonzero, used), strict=True):
            out[some] = sum(row[n].take(l[some]) * alm[n, some] for n in columns)
    return mixed


def resize(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return a copy of `alm`, of shape (..., n_lm), cut or padded with zeros to `lmax`."""
    old = alm_lmax(alm)
    if lmax <= old:
        return np.compress(multipoles(old) <= lmax, alm, axis=-1)
    padded = np.zeros((*alm.shape[:-1], alm_size(lmax)), dtype=alm.dtype)
    padded[..., multipoles(lmax) <= old] = alm
    return padded
