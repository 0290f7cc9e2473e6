"""Writing maps that any HEALPix reader, and dshape itself, reads with no further hint."""

import os
from pathlib import Path

import healpy
import numpy as np

from dshape._errors import InputError
from dshape.sky.healpix import map_shape
from dshape.sky.regrid import nside_of

_COLUMNS = {"T": ["I_STOKES"], "E": ["Q_STOKES", "U_STOKES"]}


def write_map(
    path: str | os.PathLike[str], maps: np.ndarray, fields: str, *, frame: str | None = None
) -> None:
    """Write a HEALPix FITS file that is either whole or absent, replacing any that is there.

    Parameters
    ----------
    maps
        Shape (stokes, pixel) in µK, RING order, with HEALPix's sign of U.
    fields
        ``"T"``, ``"E"`` or ``"TE"``.
    frame
        ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``. None states no frame.
    """
    path, maps = Path(path), np.atleast_2d(maps)
    if fields not in ("T", "E", "TE") or maps.shape != map_shape(fields, nside_of(maps)):
        raise InputError(
            f"Maps of shape {maps.shape} do not suit the fields {fields!r}; give rows of 12 nside² "
            'pixels: I for "T"; Q, U for "E"; I, Q, U for "TE".'
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.getpid()}.{path.name}")  # the ending decides the compression
    header = [("POLCCONV", "COSMO")] + ([("COORDSYS", frame.upper())] if frame else [])
    try:
        healpy.write_map(
            str(partial),
            maps,
            dtype=[np.float32] * len(maps),
            fits_IDL=maps.shape[1] % 1024 == 0,
            column_names=[name for field in fields for name in _COLUMNS[field]],
            column_units="uK_CMB",
            extra_header=header,
            overwrite=True,
        )
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
