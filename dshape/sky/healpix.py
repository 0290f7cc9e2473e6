"""Spherical harmonic transforms on HEALPix grids in RING order, on one thread.

`fields` is "T", "E" or "TE", followed by "B" where the curl is wanted. Coefficients have shape
(field, n_lm) and healpy's signs. Maps have shape (stokes, pixel): I, then Q and U. A transform
works in the precision of its input.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import ducc0
import numpy as np

from dshape._errors import InputError
from dshape.experiment import Footprint
from dshape.sky.alm import alm_lmax, alm_size


def pixel_area(nside: int) -> float:
    """Return the solid angle of a pixel, sr."""
    return np.pi / (3 * nside**2)


def stokes_rows(fields: str) -> list[slice]:
    """Return the rows of a map that belong to each of T and E in `fields`."""
    first = int("T" in fields)
    return [slice(0, 1)] * first + [slice(first, first + 2)] * ("E" in fields)


def map_shape(fields: str, nside: int) -> tuple[int, int]:
    """Return the shape (stokes, pixel) of the maps of `fields`."""
    return stokes_rows(fields)[-1].stop, 12 * nside**2


def check_footprint(footprint: Footprint, fields: str) -> None:
    """Raise `InputError` unless the arrays of `footprint` suit its grid and `fields`."""
    nside = footprint.nside
    if not (isinstance(nside, int | np.integer) and nside >= 1):
        raise InputError(f"nside = {nside!r}; give a whole number >= 1.")
    shape = (len(fields), 12 * nside**2)
    for name, values, top, allowed in (
        ("mask", footprint.mask, 1, "from 0 to 1"),
        ("noise variance", footprint.noise_variance, np.finfo("f4").max, "finite and >= 0"),
    ):
        if values is None:
            continue
        if np.shape(values) != shape:
            raise InputError(
                f"The {name} has shape {np.shape(values)}; give one row for each of the fields "
                f"{fields} at nside {nside}, shape {shape}."
            )
        if not (values.min() >= 0 and values.max() <= top):
            raise InputError(
                f"The {name} runs from {values.min():g} to {values.max():g}; give values {allowed}."
            )


@functools.lru_cache(maxsize=8)
def _rings(nside: int) -> dict[str, np.ndarray]:
    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()


def _transforms(
    fields: str, nside: int, lmax: int
) -> Iterator[tuple[slice, slice, dict[str, Any]]]:
    """Yield the rows of the coefficients, the rows of the maps and ducc0's options, by spin."""
    options = {"lmax": lmax, "nthreads": 1, **_rings(nside)}
    if "T" in fields:
        yield slice(0, 1), slice(0, 1), options | {"spin": 0}
    if "E" in fields and lmax >= 2:
        mode = "STANDARD" if "B" in fields else "GRAD_ONLY"
        rows = stokes_rows(fields)[-1]
        yield slice(rows.start, None), rows, options | {"spin": 2, "mode": mode}


def synthesis(alm: np.ndarray, fields: str, nside: int) -> np.ndarray:
    """Return the maps of `alm` at the pixel centres, with no pixel window."""
    maps = np.zeros(map_shape(fields, nside), dtype=alm.real.dtype)
    for alm_rows, map_rows, options in _transforms(fields, nside, alm_lmax(alm)):
        ducc0.sht.synthesis(alm=alm[alm_rows], map=maps[map_rows], **options)
    return maps


def adjoint_synthesis(maps: np.ndarray, fields: str, lmax: int) -> np.ndarray:
    """Return the sum over pixels of `maps` times the conjugate harmonics, with no pixel area."""
    nside = math.isqrt(maps.shape[1] // 12)
    alm = np.zeros((len(fields), alm_size(lmax)), dtype=np.result_type(maps, np.complex64))
    for alm_rows, map_rows, options in _transforms(fields, nside, lmax):
        ducc0.sht.adjoint_synthesis(alm=alm[alm_rows], map=maps[map_rows], **options)
    return alm


def analysis(maps: np.ndarray, fields: str, lmax: int, *, iterations: int = 0) -> np.ndarray:
    """Return the coefficients of `maps` by pixel quadrature, refined by Jacobi `iterations`."""
    nside = math.isqrt(maps.shape[1] // 12)
    area = pixel_area(nside)
    # Curl left in the residual would leak into E at the level of the quadrature error.
    solved = fields + "B" * (iterations > 0 and fields.endswith("E"))
    alm = adjoint_synthesis(maps, solved, lmax)
    alm *= area
    for _ in range(iterations):
        alm += area * adjoint_synthesis(maps - synthesis(alm, solved, nside), solved, lmax)
    return alm[: len(fields)]
