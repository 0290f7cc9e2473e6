"""Spherical harmonic transforms on HEALPix grids in RING order and on CAR grids, on one thread.

`fields` is "T", "E" or "TE", followed by "B" where the curl is wanted. Coefficients have shape
(field, n_lm) and healpy's signs. Maps have shape (stokes, pixel): I, then Q and U. A transform
works in the precision of its input. Where `pixels` is left out, the maps are HEALPix.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import ducc0
import numpy as np

from dshape._errors import InputError
from dshape._pixels import Car, Pixels, name_of, pixel_area, pixel_count
from dshape.experiment import Footprint
from dshape.sky import car
from dshape.sky.alm import alm_lmax, alm_size


def stokes_rows(fields: str) -> list[slice]:
    """Return the rows of a map that belong to each of T and E in `fields`."""
    first = int("T" in fields)
    return [slice(0, 1)] * first + [slice(first, first + 2)] * ("E" in fields)


def map_shape(fields: str, pixels: Pixels) -> tuple[int, int]:
    """Return the shape (stokes, pixel) of the maps of `fields`."""
    return stokes_rows(fields)[-1].stop, pixel_count(pixels)


def check_footprint(footprint: Footprint, fields: str) -> None:
    """Raise `InputError` unless the arrays of `footprint` suit its grid and `fields`."""
    pixels = footprint.pixels
    if not (isinstance(pixels, Car) or (isinstance(pixels, int | np.integer) and pixels >= 1)):
        raise InputError(f"nside = {pixels!r}; give a whole number >= 1.")
    shape = (len(fields), pixel_count(pixels))
    for name, values, top, allowed in (
        ("mask", footprint.mask, 1, "from 0 to 1"),
        ("noise variance", footprint.noise_variance, np.finfo("f4").max, "finite and >= 0"),
    ):
        if values is None:
            continue
        if np.shape(values) != shape:
            raise InputError(
                f"The {name} has shape {np.shape(values)}; give one row for each of the fields "
                f"{fields} at {name_of(pixels)}, shape {shape}."
            )
        if not (values.min() >= 0 and values.max() <= top):
            raise InputError(
                f"The {name} runs from {values.min():g} to {values.max():g}; give values {allowed}."
            )


@functools.lru_cache(maxsize=8)
def _rings(pixels: Pixels) -> dict[str, np.ndarray]:
    if isinstance(pixels, Car):
        return car.rings(pixels)
    return ducc0.healpix.Healpix_Base(pixels, "RING").sht_info()


def _transforms(
    fields: str, pixels: Pixels, lmax: int
) -> Iterator[tuple[slice, slice, dict[str, Any]]]:
    """Yield the rows of the coefficients, the rows of the maps and ducc0's options, by spin."""
    options = {"lmax": lmax, "nthreads": 1, **_rings(pixels)}
    if "T" in fields:
        yield slice(0, 1), slice(0, 1), options | {"spin": 0}
    if "E" in fields and lmax >= 2:
        mode = "STANDARD" if "B" in fields else "GRAD_ONLY"
        rows = stokes_rows(fields)[-1]
        yield slice(rows.start, None), rows, options | {"spin": 2, "mode": mode}


def _whole_rings(fields: str, pixels: Pixels, dtype: np.dtype) -> np.ndarray:
    """Return maps of zeros on every ring of `pixels`, all the way round."""
    stokes, count = map_shape(fields, pixels)
    return np.zeros(
        (stokes, pixels.rows * pixels.ring if isinstance(pixels, Car) else count), dtype
    )


def synthesis(alm: np.ndarray, fields: str, pixels: Pixels) -> np.ndarray:
    """Return the maps of `alm` at the pixel centres, with no pixel window."""
    maps = _whole_rings(fields, pixels, alm.real.dtype)
    for alm_rows, map_rows, options in _transforms(fields, pixels, alm_lmax(alm)):
        ducc0.sht.synthesis(alm=alm[alm_rows], map=maps[map_rows], **options)
    if isinstance(pixels, Car):
        return np.ascontiguousarray(car.on_patch(maps, pixels)).reshape(len(maps), -1)
    return maps


def adjoint_synthesis(
    maps: np.ndarray, fields: str, lmax: int, pixels: Pixels | None = None
) -> np.ndarray:
    """Return the sum over pixels of `maps` times the conjugate harmonics, with no pixel area."""
    pixels = pixels or math.isqrt(maps.shape[1] // 12)
    if isinstance(pixels, Car):
        image, maps = (
            maps.reshape(len(maps), pixels.rows, -1),
            _whole_rings(fields, pixels, maps.dtype),
        )
        car.on_patch(maps, pixels)[:] = image
    alm = np.zeros((len(fields), alm_size(lmax)), dtype=np.result_type(maps, np.complex64))
    for alm_rows, map_rows, options in _transforms(fields, pixels, lmax):
        ducc0.sht.adjoint_synthesis(alm=alm[alm_rows], map=maps[map_rows], **options)
    return alm


def analysis(
    maps: np.ndarray, fields: str, lmax: int, pixels: Pixels | None = None, *, iterations: int = 0
) -> np.ndarray:
    """Return the coefficients of `maps` by pixel quadrature, refined by Jacobi `iterations`."""
    pixels = pixels or math.isqrt(maps.shape[1] // 12)
    area = pixel_area(pixels)
    # Curl left in the residual would leak into E at the level of the quadrature error.
    solved = fields + "B" * (iterations > 0 and fields.endswith("E"))

    def quadrature(values: np.ndarray) -> np.ndarray:
        if isinstance(pixels, Car):
            return adjoint_synthesis(values * area, solved, lmax, pixels)
        alm = adjoint_synthesis(values, solved, lmax)
        alm *= area
        return alm

    alm = quadrature(maps)
    for _ in range(iterations):
        alm += quadrature(maps - synthesis(alm, solved, pixels))
    return alm[: len(fields)]
