"""The one table of what each kind of pixel grid does in its own way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ducc0
import numpy as np

from dshape._pixels import Car, Healpix, Pixels
from dshape.experiment import FIELDS
from dshape.sky import car
from dshape.sky.inpaint import Inpainter
from dshape.sky.pixel_window import car_window, healpix_window
from dshape.sky.regrid import regrid_mask


class Operations(NamedTuple):
    """The functions of one kind of grid.

    Parameters
    ----------
    rings
        (grid) to ducc0's description of its rings.
    window
        (grid, spin, lmax) to the pixel window, shape (lmax + 1,), zero below l = spin.
    inpainters
        (grid, mask, steps by field, lmax) to the grid that is filled, and what fills each field.
    mask_from_healpix, mask_on_healpix
        (mask, grid, frames) to a mask on the grid, and (masks, grid) to their outline on HEALPix.
    """

    rings: Callable[[Any], dict[str, np.ndarray]]
    window: Callable[[Any, int, int], np.ndarray]
    inpainters: Callable[[Any, np.ndarray, list[int], int], tuple[Pixels, list[Any]]]
    mask_from_healpix: Callable[[np.ndarray, Any, tuple[str, str] | None], np.ndarray]
    mask_on_healpix: Callable[[np.ndarray, Any], np.ndarray]


OPERATIONS: dict[type[Pixels], Operations] = {
    Healpix: Operations(
        lambda grid: ducc0.healpix.Healpix_Base(grid.nside, "RING").sht_info(),
        healpix_window,
        lambda grid, mask, steps, _: (grid, list(map(Inpainter, mask == 0, steps))),
        regrid_mask,
        lambda mask, _: mask,
    ),
    Car: Operations(
        car.rings, car_window, car.inpainters, car.mask_from_healpix, car.mask_on_healpix
    ),
}


def pixel_window(pixels: Pixels, field: str, lmax: int) -> np.ndarray:
    """Return the pixel window of `field` ("T" or "E"), shape (lmax + 1,)."""
    return OPERATIONS[type(pixels)].window(pixels, FIELDS[field].spin, lmax)
