"""Spherical harmonic transforms on any pixel grid, on one thread.

`modes` is "T", "E" or "TE", followed by "B" where the curl is wanted. Coefficients have shape
(mode, n_lm) and healpy's signs. Maps have shape (stokes, pixel): I, then Q and U. A transform
works in the precision of its input.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from dshape._pixels import Healpix, Pixels
from dshape.experiment import FIELDS, Fields
from dshape.sky.alm import alm_lmax, alm_size
from dshape.sky.grids import OPERATIONS
from dshape.sky.regrid import fill_holes, nside_of


def map_shape(modes: str, pixels: Pixels) -> tuple[int, int]:
    """Return the shape (stokes, pixel) of the maps of some fields or modes."""
    return len(_fields(modes).stokes), pixels.size


@functools.cache
def _fields(modes: str) -> Fields:
    return Fields("".join(name for name in modes if name in FIELDS))


def _transforms(modes: str, lmax: int) -> Iterator[tuple[slice, dict[str, Any]]]:
    """Yield the rows of each spin, in the coefficients and in the maps, and ducc0's options."""
    fields = _fields(modes)
    for spin, rows in zip(fields.spins, fields.rows, strict=True):
        # Each mode has the row of one Stokes parameter, and only the last, B, can be absent.
        mode = "STANDARD" if rows.stop <= len(modes) else "GRAD_ONLY"
        if lmax >= spin:
            yield rows, {"lmax": lmax, "nthreads": 1, "spin": spin, "mode": mode}


def synthesis(
    alm: np.ndarray, modes: str, pixels: Pixels, mask: np.ndarray | None = None
) -> np.ndarray:
    """Return the maps of `alm` at the pixel centres, with no pixel window.

    They may be zero where every row of a `mask` (field, pixel) is.
    """
    maps = np.zeros(map_shape(modes, pixels), alm.real.dtype)
    for rows, options in _transforms(modes, alm_lmax(alm)):
        OPERATIONS[type(pixels)].synthesis(pixels, alm[rows], maps[rows], mask, **options)
    return maps


def adjoint_synthesis(maps: np.ndarray, modes: str, lmax: int, pixels: Pixels) -> np.ndarray:
    """Return the sum over pixels of `maps` times the conjugate harmonics, with no pixel area."""
    alm = np.zeros((len(modes), alm_size(lmax)), dtype=np.result_type(maps, np.complex64))
    for rows, options in _transforms(modes, lmax):
        OPERATIONS[type(pixels)].adjoint_synthesis(pixels, alm[rows], maps[rows], **options)
    return alm


def analysis(
    maps: np.ndarray, modes: str, lmax: int, pixels: Pixels, *, iterations: int = 0
) -> np.ndarray:
    """Return the coefficients of `maps` by pixel quadrature, refined by Jacobi `iterations`."""
    area = pixels.area
    # Curl left in the residual would leak into E at the level of the quadrature error.
    solved = "".join(FIELDS[name].modes for name in _fields(modes)) if iterations else modes

    def quadrature(values: np.ndarray) -> np.ndarray:
        if np.ndim(area):
            return adjoint_synthesis(values * area, solved, lmax, pixels)
        alm = adjoint_synthesis(values, solved, lmax, pixels)
        alm *= area
        return alm

    alm = quadrature(maps)
    for _ in range(iterations):
        alm += quadrature(maps - synthesis(alm, solved, pixels))
    return alm[: len(modes)]


def degrade(maps: np.ndarray, kept: np.ndarray, fields: Fields, new: Healpix) -> np.ndarray:
    """Resample HEALPix maps in harmonic space, up to the `new` band limit, with no window.

    `maps` (stokes, pixel) are overwritten. The pixels outside `kept` (field, pixel) are filled
    first, so that they cannot ring.
    """
    # The quadrature error falls with the resolution, while the cost of refining it grows.
    old, parts = Healpix(nside_of(maps)), []
    iterations = 2 if old.nside <= 512 else 0
    for field, rows, seen in zip(fields, fields.rows, kept, strict=True):
        for row in maps[rows]:
            fill_holes(row, seen)
        # A monopole can dwarf the anisotropies, and the quadrature would spread some of it.
        monopole = np.float32(0 if FIELDS[field].spin else maps[rows].mean(dtype=float))
        maps[rows] -= monopole
        modes = FIELDS[field].modes
        alm = analysis(maps[rows], modes, new.band_limit - 1, old, iterations=iterations)
        parts.append(synthesis(alm, modes, new) + monopole)
    return np.concatenate(parts)
