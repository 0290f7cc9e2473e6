"""Harmonic coefficients of real fields: complex, in healpy's order, with mmax = lmax."""

import functools
import math

import numpy as np


def alm_size(lmax: int) -> int:
    """Return the number of coefficients with 0 <= m <= l <= `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def alm_lmax(alm: np.ndarray) -> int:
    """Return the band limit of `alm`, of shape (..., n_lm)."""
    return (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2


@functools.lru_cache(maxsize=16)
def multipoles(lmax: int) -> np.ndarray:
    """Return the l of each coefficient, shape (n_lm,), read-only."""
    l = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
    l.flags.writeable = False
    return l


def multiplicity(lmax: int) -> np.ndarray:
    """Return how many modes each coefficient stands for (1 at m = 0, else 2), shape (n_lm,)."""
    count = np.full(alm_size(lmax), 2.0)
    count[: lmax + 1] = 1
    return count


def apply_matrix(matrix: np.ndarray, alm: np.ndarray) -> np.ndarray:
    """Mix the fields of `alm` (field in, n_lm) multipole by multipole, giving (field out, n_lm).

    `matrix` has shape (l, field out, field in), from l = 0 to the band limit of `alm` or beyond.
    The result has the higher precision of the two.
    """
    l = multipoles(alm_lmax(alm))
    mixed = np.zeros((matrix.shape[1], len(l)), dtype=np.result_type(matrix, alm))
    for out, row in zip(mixed, matrix.transpose(1, 2, 0), strict=True):
        for factor, field in zip(row, alm, strict=True):
            if factor.any():
                out += factor[l] * field
    return mixed


def resize(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return a copy of `alm`, of shape (..., n_lm), cut or padded with zeros to `lmax`."""
    old = alm_lmax(alm)
    if lmax <= old:
        return np.compress(multipoles(old) <= lmax, alm, axis=-1)
    padded = np.zeros((*alm.shape[:-1], alm_size(lmax)), dtype=alm.dtype)
    padded[..., multipoles(lmax) <= old] = alm
    return padded
