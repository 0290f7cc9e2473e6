"""Writing maps that any HEALPix or CAR reader, and dshape itself, reads with no further hint."""

import os
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits

from dshape._errors import InputError
from dshape._pixels import Car
from dshape._publish import published
from dshape.files.formats.wcs import wcs_header
from dshape.sky.healpix import map_shape
from dshape.sky.regrid import nside_of

_COLUMNS = {"T": ["I_STOKES"], "E": ["Q_STOKES", "U_STOKES"]}


def write_map(
    path: str | os.PathLike[str],
    maps: np.ndarray,
    fields: str,
    *,
    frame: str | None = None,
    car: Car | None = None,
) -> None:
    """Write a FITS file that is either whole or absent, replacing any that is there.

    Parameters
    ----------
    maps
        Shape (stokes, pixel) in µK, RING order, with HEALPix's sign of U.
    fields
        ``"T"``, ``"E"`` or ``"TE"``.
    frame
        ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``. None states no frame.
    car
        The grid of the maps, if it is not HEALPix.
    """
    path, maps = Path(path), np.atleast_2d(maps)
    if fields not in ("T", "E", "TE") or maps.shape != map_shape(fields, car or nside_of(maps)):
        raise InputError(
            f"Maps of shape {maps.shape} do not suit the fields {fields!r}; give rows of 12 nside² "
            'pixels: I for "T"; Q, U for "E"; I, Q, U for "TE".'
        )
    with published(path) as partial:
        if car:
            image = maps.astype(np.float32).reshape(-1, car.rows, car.columns)
            cards = wcs_header(car, frame)
            cards.update(BUNIT="uK_CMB", POLCCONV="COSMO")
            fits.writeto(partial, image[0] if fields == "T" else image, cards)
        else:
            _write_healpix(partial, maps, fields, frame)


def _write_healpix(path: Path, maps: np.ndarray, fields: str, frame: str | None) -> None:
    healpy.write_map(
        str(path),
        maps,
        dtype=[np.float32] * len(maps),
        fits_IDL=maps.shape[1] % 1024 == 0,
        column_names=[name for field in fields for name in _COLUMNS[field]],
        column_units="uK_CMB",
        extra_header=[("POLCCONV", "COSMO")] + ([("COORDSYS", frame.upper())] if frame else []),
    )
