"""Shared settings of the numba kernels."""

import numba

# Serial and without the GIL: dask owns the parallelism. Sums may be reordered, so that they
# vectorise, but NaN and infinity keep their meaning.
kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"}
)

# For a part of a kernel whose sizes must reach the compiler as constants.
inlined = numba.njit(inline="always")
