"""Maps as files or labelled arrays, which dshape and other readers take with no further hint."""

import os
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits

from dshape._pixels import Healpix, Pixels
from dshape._publish import published
from dshape.experiment import Fields
from dshape.files.formats.wcs import wcs_header
from dshape.sky.regrid import nside_of

Labels = tuple[tuple[int, ...], tuple[str, ...], dict[str, np.ndarray], dict[str, object]]


def write_map(
    path: str | os.PathLike[str],
    maps: np.ndarray,
    fields: str,
    *,
    frame: str | None = None,
    pixels: Pixels | None = None,
) -> None:
    """Write a FITS file that is either whole or absent, replacing any that is there.

    `maps` has shape (stokes, pixel), in µK, with HEALPix's sign of U. They are HEALPix maps in RING
    order unless `pixels` gives another grid. With no `frame`, the file states none.
    """
    pixels = pixels or Healpix(nside_of(maps))
    with published(Path(path)) as partial:
        if isinstance(pixels, Healpix):
            stated = [("COORDSYS", frame.upper())] if frame else []
            healpy.write_map(
                str(partial),
                maps,
                dtype=[np.float32] * len(maps),
                fits_IDL=maps.shape[1] % 1024 == 0,
                column_names=[f"{name}_STOKES" for name in Fields(fields).stokes],
                column_units="uK_CMB",
                extra_header=[("POLCCONV", "COSMO"), *stated],
            )
        else:
            image = maps.astype(np.float32).reshape(-1, pixels.rows, pixels.columns)
            cards = wcs_header(pixels, frame)
            cards.update(BUNIT="uK_CMB", POLCCONV="COSMO")
            fits.writeto(partial, image[0] if len(image) == 1 else image, cards)


def map_labels(pixels: Pixels, frame: str | None) -> Labels:
    """Return the shape, dimensions, coordinates and attributes of one map in µK, for xarray."""
    stated: dict[str, object] = {"units": "uK_CMB"} | ({"frame": frame} if frame else {})
    if isinstance(pixels, Healpix):
        return (pixels.size,), ("pixel",), {}, stated | {"nside": pixels.nside, "ordering": "RING"}
    axes = {"y": np.arange(pixels.rows), "x": np.arange(pixels.columns)}
    stated["wcs"] = wcs_header(pixels, frame).tostring()
    return (pixels.rows, pixels.columns), tuple(axes), axes, stated
