"""The CAR grid that the WCS keywords of an image describe."""

import re
from collections.abc import Mapping
from typing import Any

from astropy.io import fits

from dshape._pixels import Car
from dshape.files.formats import FileError

_AXES = {("RA", "DEC"): "equatorial", ("GLON", "GLAT"): "galactic", ("ELON", "ELAT"): "ecliptic"}
_SLACK = 0.01  # of a pixel, all the way round
_DIGITS = 7  # of a degree, so that a header and the array that it was written from agree
# Any other value of these tilts, turns or distorts the grid.
_PLAIN = {
    "CRVAL2": 0,
    "LONPOLE": 0,
    "LATPOLE": 90,
    **dict.fromkeys(("PC1_2", "PC2_1", "CD1_2", "CD2_1", "CROTA2", "PV1_1", "PV1_2"), 0),
}


def is_projected(header: Mapping[str, Any]) -> bool:
    """Tell whether a header gives its image a projection of the sphere."""
    return bool(re.fullmatch(r"[A-Z-]{4}-[A-Z]{3}.*", str(header.get("CTYPE1", ""))))


def read_wcs(header: Mapping[str, Any], shape: tuple[int, ...], name: object) -> Car:
    """Return the grid of an image whose last axes have `shape` (row, column)."""
    types = [str(header.get(f"CTYPE{n}", "")).strip() for n in (1, 2)]
    frame = _AXES.get((types[0][:4].strip("-"), types[1][:4].strip("-")))
    if frame is None or any(text[4:] != "-CAR" for text in types):
        raise FileError(
            f"{name} has the axes {types[0]!r} and {types[1]!r}; give a HEALPix map, or one in the "
            "CAR projection with longitude along its rows."
        )

    def number(key: str, default: float | None = None) -> float:
        value = header.get(key, default)
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e9:
            raise FileError(f"{name} has no number for {key} in its WCS; write it again.")
        return float(value)

    odd = [
        f"{key} = {number(key):g}" for key, plain in _PLAIN.items() if number(key, plain) != plain
    ]
    units = {key: str(header.get(key, "deg")).strip().lower() for key in ("CUNIT1", "CUNIT2")}
    odd += [
        f"{key} = {unit!r}"
        for key, unit in units.items()
        if not re.fullmatch("(deg(rees?)?)?", unit)
    ]
    if odd:
        raise FileError(
            f"{name} has {' and '.join(odd)}, but its rows must be circles of latitude, in "
            "degrees; reproject it onto such a grid."
        )
    along, up = (
        number(f"CD{n}_{n}")
        if f"CD{n}_{n}" in header
        else number(f"CDELT{n}") * number(f"PC{n}_{n}", 1)
        for n in (1, 2)
    )
    rows, columns = shape[-2:]
    ring = 360 / abs(along) if along and up else 0
    if abs(ring - round(ring)) > _SLACK or not 1 < columns <= round(ring):
        raise FileError(
            f"{name} has {columns} columns, {abs(along):.9g}° wide, in rows {abs(up):.9g}° high; a "
            "whole number of columns must make 360°, and the map may hold no more than that."
        )
    along = 360 / round(360 / along)
    if abs(360 / up - round(360 / up)) < _SLACK:
        up = 360 / round(360 / up or 1)
    latitude = (1 - number("CRPIX2")) * up
    longitude = number("CRVAL1", 0) + (1 - number("CRPIX1")) * along
    if max(abs(latitude), abs(latitude + (rows - 1) * up)) > 90 + _SLACK * abs(up):
        raise FileError(f"{name} has rows beyond a pole; cut them off, or check CRPIX2.")
    first = round(latitude, _DIGITS), round(longitude, _DIGITS) % 360
    return Car(int(rows), int(columns), *first, up, along, frame)


def stokes_names(header: Mapping[str, Any], count: int, name: object) -> list[str] | None:
    """Return the names of the `count` planes of an image, if its third axis is that of Stokes."""
    if str(header.get("CTYPE3", "")).strip() != "STOKES":
        return None
    first, step, origin = (header.get(f"{key}3", 1) for key in ("CRVAL", "CDELT", "CRPIX"))
    try:
        return [{1: "I", 2: "Q", 3: "U"}[first + step * (n + 1 - origin)] for n in range(count)]
    except (KeyError, TypeError):
        raise FileError(f"The STOKES axis of {name} holds more than I, Q and U; cut it.") from None


def wcs_header(car: Car, frame: str | None) -> fits.Header:
    """Return the keywords from which any reader finds `car`, in its own or another `frame`."""
    axes = next(axes for axes, name in _AXES.items() if name == (frame or car.frame))
    middle = (car.columns - 1) / 2  # wcslib refuses a column over 180° from the reference
    return fits.Header(
        {
            **{f"CTYPE{n}": f"{axis:-<4}-CAR" for n, axis in enumerate(axes, 1)},
            "CRVAL1": (car.longitude + middle * car.column_step) % 360,
            "CRVAL2": 0.0,
            "CRPIX1": 1 + middle,
            "CRPIX2": 1 - car.latitude / car.row_step,
            "CDELT1": car.column_step,
            "CDELT2": car.row_step,
        }
    )
