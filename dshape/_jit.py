"""Shared settings of the numba kernels."""

from typing import Any

import numba

_compile: Any = numba.njit  # its own annotations lack some of these options

# Serial and without the GIL: dask owns the parallelism. Sums may be reordered, so that they
# vectorise, but NaN and infinity keep their meaning.
kernel = _compile(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"}
)

# For a part of a kernel whose sizes must reach the compiler as constants.
inlined = _compile(forceinline=True, no_cpython_wrapper=True, error_model="numpy")
