"""Legendre transforms of a whole filter basis at once, as matrix products.

Transforming maps one by one repeats the Legendre recurrence for each, and on a thin band of rings
its set-up dominates. Here one recurrence serves every basis function and every sky.

Harmonic coefficients are *packed*: shape (sky, re/im, entry), in runs of one m and one parity of
l − m, each over (l, field). Ring spectra have shape (sky, hemisphere, ring, φ, j), in FFTPACK's
real order along φ.
"""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dshape.estimator._jit import kernel

_COLUMNS = 96  # of one matrix product: enough to pay for packing the basis, and within the cache
_RESCALE = 1e-90


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The packed order for one lmax, with the coefficients of the Legendre recurrence.

    Parameters
    ----------
    starts
        Shape (m, parity): where each run begins.
    source
        Shape (entry,): the index of each entry in a flattened (field, lm) array.
    recurrence
        Shape (lm,), healpy's order: √((4l² − 1)/(l² − m²)), and log λ_mm / sinᵐθ at l = m.
    """

    starts: np.ndarray
    source: np.ndarray
    recurrence: np.ndarray

    def pack(self, alm: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
        """Pack the skies `alm`, each (field, lm)."""
        out = np.empty((len(alm), 2, len(self.source)), dtype)
        for sky, packed in zip(alm, out, strict=True):
            entries = sky.ravel()[self.source]
            packed[0], packed[1] = entries.real, entries.imag
        return out

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Turn `packed` (sky, 2, entry) into alm (sky, field, lm), in the same memory."""
        alm = packed.reshape(len(packed), -1).view(np.result_type(packed, np.complex64))
        for sky, parts in zip(alm, packed, strict=True):
            sky[self.source] = parts[0] + 1j * parts[1]
        return alm.reshape(len(packed), -1, len(self.recurrence))


@lru_cache(maxsize=2)
def layout(lmax: int, n_fields: int) -> Layout:
    """Return the packed order of `n_fields` fields up to `lmax`."""
    m, l = np.triu_indices(lmax + 1)
    run = 2 * m + (l - m) % 2
    lengths = n_fields * np.bincount(run, minlength=2 * lmax + 2)
    source = np.argsort(run, kind="stable")[:, None] + len(l) * np.arange(n_fields)
    recurrence = np.sqrt(abs(4.0 * l**2 - 1) / np.maximum(l**2 - m**2, 1))
    ratios = np.r_[1 / (4 * np.pi), 1 + 0.5 / np.arange(1, lmax + 1)]
    recurrence[l == m] = 0.5 * np.cumsum(np.log(ratios))
    starts = (np.cumsum(lengths) - lengths).reshape(-1, 2)
    return Layout(starts, source.ravel().astype(np.int32), recurrence)


@kernel
def _legendre(
    m: int, recurrence: np.ndarray, theta: np.ndarray, factor: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (l − m, ring) with `factor` λ_lm(θ), from the `recurrence` of this m."""
    n = len(theta)
    cosine, lower, current = np.cos(theta), np.zeros(n), np.empty(n)
    # λ_mm may be far below the smallest double: count the powers of _RESCALE that it owes.
    owed, visible = np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        logarithm = recurrence[0] + m * np.log(np.sin(theta[i]))
        owed[i] = max(0, int(logarithm / np.log(_RESCALE) + 1 / 3))
        current[i] = (1 - 2 * (m % 2)) * np.exp(logarithm - owed[i] * np.log(_RESCALE))
        visible[i] = factor[i] if owed[i] == 0 else 0.0
    back = 0.0
    for step in range(len(out)):
        if step:
            forward = recurrence[step]
            for i in range(n):
                upper = forward * (cosine[i] * current[i] - back * lower[i])
                lower[i] = current[i]
                current[i] = upper
            back = 1.0 / forward
        if step % 16 == 0:
            for i in range(n):
                if owed[i] and abs(current[i]) > 1e30:
                    current[i] *= _RESCALE
                    lower[i] *= _RESCALE
                    owed[i] -= 1
                    visible[i] = factor[i] if owed[i] == 0 else 0.0
        for i in range(n):
            out[step, i] = visible[i] * current[i] if abs(current[i]) > 1e-14 else 0.0


@kernel
def _split(table: np.ndarray, parity: int, n_fields: int, out: np.ndarray) -> None:
    """Copy one parity of `table` (l − m, ring) to `out` (ring, l × field)."""
    for i in range(len(out)):
        if n_fields == 1:
            for step in range(out.shape[1]):
                out[i, step] = table[2 * step + parity, i]
        else:
            for step in range(out.shape[1] // 2):
                out[i, 2 * step] = out[i, 2 * step + 1] = table[2 * step + parity, i]


@kernel
def _to_rings(
    packed: np.ndarray,
    start: int,
    legendre: np.ndarray,
    basis: np.ndarray,
    m: int,
    sign: int,
    columns: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Add one run of `packed` to `spectra`. `sign` is that of the southern rings."""
    n_rings, length = legendre.shape
    for sky in range(len(packed)):
        for part in range(2):
            run = packed[sky, part, start : start + length]
            for i in range(n_rings):
                column = (2 * sky + part) * n_rings + i
                for e in range(length):
                    columns[column, e] = run[e] * legendre[i, e]
    sums = np.dot(columns, basis)
    south = sums.dtype.type(sign)
    for sky in range(len(packed)):
        for part in range(2 if m else 1):
            row = max(2 * m - 1 + part, 0)
            for i in range(n_rings):
                column = (2 * sky + part) * n_rings + i
                for j in range(sums.shape[1]):
                    spectra[sky, 0, i, row, j] += sums[column, j]
                for j in range(sums.shape[1]):
                    spectra[sky, 1, i, row, j] += south * sums[column, j]


@kernel
def _from_rings(
    packed: np.ndarray,
    start: int,
    legendre: np.ndarray,
    basis: np.ndarray,
    m: int,
    sign: int,
    columns: np.ndarray,
    spectra: np.ndarray,
    targets: np.ndarray,
) -> None:
    """The adjoint of `_to_rings`: add sky s of `spectra` to sky `targets[s]` of `packed`."""
    n_rings, length = legendre.shape
    sums = np.zeros((len(columns), basis.shape[1]), basis.dtype)
    south = sums.dtype.type(sign)
    for sky in range(len(spectra)):
        for part in range(2 if m else 1):
            row = max(2 * m - 1 + part, 0)
            for i in range(n_rings):
                column = (2 * sky + part) * n_rings + i
                for j in range(sums.shape[1]):
                    sums[column, j] = (
                        spectra[sky, 0, i, row, j] + south * spectra[sky, 1, i, row, j]
                    )
    np.dot(sums, basis.T, columns)
    for sky in range(len(spectra)):
        for part in range(2):
            run = packed[targets[sky], part, start : start + length]
            for i in range(n_rings):
                column = (2 * sky + part) * n_rings + i
                for e in range(length):
                    run[e] += columns[column, e] * legendre[i, e]


@kernel
def legendre_transform(
    packed: np.ndarray,
    starts: np.ndarray,
    recurrence: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    theta: np.ndarray,
    factor: np.ndarray,
    mmax: int,
    spectra: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Add the transform of `packed` to `spectra` or, given any `targets`, the adjoint.

    `even` and `odd` are the basis (l, field, j) at even and odd l; `factor` multiplies each ring.
    """
    n_rings, n_fields = len(theta), even.shape[1]
    lmax = len(even) + len(odd) - 1
    batch = max(1, _COLUMNS // (2 * n_rings))
    longest = len(even) * n_fields
    table = np.empty((lmax + 1, n_rings), even.dtype)
    legendre_memory = np.empty(n_rings * longest, even.dtype)
    column_memory = np.empty(2 * batch * n_rings * longest, even.dtype)
    for m in range(mmax + 1):
        diagonal = m * (2 * len(starts) + 1 - m) // 2
        _legendre(m, recurrence[diagonal:], theta, factor, table[: lmax + 1 - m])
        for parity in range(min(2, lmax + 1 - m)):
            rows = (odd if (m + parity) % 2 else even)[(m + parity) // 2 :]
            length = len(rows) * n_fields
            basis = rows.reshape(length, even.shape[2])
            legendre = legendre_memory[: n_rings * length].reshape(n_rings, length)
            _split(table, parity, n_fields, legendre)
            start, sign = starts[m, parity], 1 - 2 * parity
            for first in range(0, len(spectra), batch):
                last = min(first + batch, len(spectra))
                width = 2 * (last - first) * n_rings
                columns = column_memory[: width * length].reshape(width, length)
                rings = spectra[first:last]
                if len(targets):
                    chosen = targets[first:last]
                    _from_rings(packed, start, legendre, basis, m, sign, columns, rings, chosen)
                else:
                    _to_rings(packed[first:last], start, legendre, basis, m, sign, columns, rings)
