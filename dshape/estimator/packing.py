"""The order in which the engine holds harmonic coefficients.

*Packed* coefficients have shape (sky, re/im, entry). Entries come in runs of `LANES` consecutive m
and one parity of l, each over (l, field, m), with zeros where m exceeds l.
"""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dshape._jit import kernel
from dshape.estimator.kernels.lanes import LANES, aligned


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The packed order for one lmax."""

    starts: np.ndarray  # (m // LANES, parity): where each run begins
    position: np.ndarray  # (field, lm), in healpy's order: the entry of each coefficient
    n_entries: int
    lmax: int

    def zeros(self, n_skies: int, dtype: np.dtype) -> np.ndarray:
        """Return empty packed skies."""
        return aligned(2 * n_skies * self.n_entries, dtype).reshape(n_skies, 2, self.n_entries)

    def pack(self, alm: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
        """Pack the skies `alm`, each (field, lm)."""
        out = self.zeros(len(alm), dtype)
        for sky, packed in zip(alm, out, strict=True):
            if sky.shape != self.position.shape:
                raise ValueError(f"alm of shape {sky.shape}, not {self.position.shape}")
            _scatter(sky.ravel(), self.position.ravel(), packed)
        return out

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Turn `packed` (sky, 2, entry) into alm (sky, field, lm), in the same memory."""
        memory = packed.reshape(-1).view(np.result_type(packed, np.complex64))
        alm = memory[: len(packed) * self.position.size].reshape(-1, *self.position.shape)
        for sky, (real, imaginary) in zip(alm, packed, strict=True):
            sky.real, sky.imag = real[self.position], imaginary[self.position]
        return alm


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The Q of `count` outputs, as a job sums them."""

    order: Layout
    count: int
    dtype: np.dtype

    @property
    def n_bytes(self) -> int:
        """Their size."""
        return 2 * self.dtype.itemsize * self.count * self.order.n_entries

    @property
    def unpacking_bytes(self) -> int:
        """The memory of `unpack`, which copies one at a time."""
        return self.n_bytes + self.n_bytes // max(1, self.count)

    def __len__(self) -> int:
        return self.count

    def zeros(self) -> np.ndarray:
        """Return them before any step."""
        return self.order.zeros(self.count, self.dtype)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Return them as alm (output, field, lm)."""
        return self.order.unpack(packed)


@kernel
def _scatter(alm: np.ndarray, position: np.ndarray, packed: np.ndarray) -> None:
    for n in range(len(alm)):
        packed[0, position[n]], packed[1, position[n]] = alm[n].real, alm[n].imag


@lru_cache(maxsize=4)
def layout(lmax: int, n_fields: int) -> Layout:
    """Return the packed order of `n_fields` fields up to `lmax`."""
    lowest = np.arange(0, lmax + 1, LANES)[:, None]
    lengths = n_fields * LANES * ((lmax + 2 - lowest - np.arange(2)) // 2)
    starts = np.cumsum(lengths).reshape(-1, 2) - lengths
    m, l = np.triu_indices(lmax + 1)
    group, lane = np.divmod(m, LANES)
    first = starts[group, l % 2] + (l - LANES * group) // 2 * n_fields * LANES + lane
    position = first + LANES * np.arange(n_fields)[:, None]
    return Layout(starts, position.astype(np.int32), int(lengths.sum()), lmax)
