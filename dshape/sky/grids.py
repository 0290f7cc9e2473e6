"""The one table of what each kind of pixel grid does in its own way."""

import functools
from collections.abc import Callable, Iterator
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
    synthesis, adjoint_synthesis
        (grid, alm, maps, ducc0's options) fill the maps, or the alm, of one spin. The first also
        takes a mask or None after the maps, and need not fill what that hides.
    n_rings
        (grid) to the number of its latitudes.
    window
        (grid, spin, lmax) to the pixel window, shape (lmax + 1,), zero below l = spin.
    inpainters
        (grid, mask, steps by field, lmax) to the grid that is filled, and what fills each field.
    inpainted_grid
        (grid, steps, lmax) to the first of those alone.
    mask_from_healpix
        (mask, grid, frames) to a mask on the grid.
    angles, locate, neighbours
        (grid, pixels) to their centres (θ, φ), shape (n, 2); (grid, points) to their pixels; and
        (grid, pixels) to those around each, shape (n, 8). An absent pixel is −1.
    """

    synthesis: Callable[..., object]
    adjoint_synthesis: Callable[..., object]
    n_rings: Callable[[Any], int]
    window: Callable[[Any, int, int], np.ndarray]
    inpainters: Callable[[Any, np.ndarray, list[int], int], tuple[Pixels, list[Any]]]
    inpainted_grid: Callable[[Any, int, int], Pixels]
    mask_from_healpix: Callable[[np.ndarray, Any, tuple[str, str] | None], np.ndarray]
    angles: Callable[[Any, np.ndarray], np.ndarray]
    locate: Callable[[Any, np.ndarray], np.ndarray]
    neighbours: Callable[[Any, np.ndarray], np.ndarray]


def _base(grid: Healpix) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(grid.nside, "RING")


def _rings_with(grid: Healpix, maps: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return the rings on which any of `maps` (layer, pixel) is not zero, or with None all."""
    rings = _rings(grid)
    if maps is None:
        return rings
    used = np.logical_or.reduceat(maps.any(axis=0), rings["ringstart"].astype(int))
    used[-1] = True  # ducc0 needs one at least, and takes the length of a map from the last
    return {name: values[used] for name, values in rings.items()}


def _synthesis(
    grid: Healpix, alm: np.ndarray, maps: np.ndarray, mask: np.ndarray | None, **options: Any
) -> None:
    ducc0.sht.synthesis(alm=alm, map=maps, **options, **_rings_with(grid, mask))


def _adjoint_synthesis(grid: Healpix, alm: np.ndarray, maps: np.ndarray, **options: Any) -> None:
    ducc0.sht.adjoint_synthesis(alm=alm, map=maps, **options, **_rings_with(grid, maps))


@functools.lru_cache(maxsize=8)
def _rings(grid: Healpix) -> dict[str, np.ndarray]:
    return _base(grid).sht_info()


OPERATIONS: dict[type[Pixels], Operations] = {
    Healpix: Operations(
        _synthesis,
        _adjoint_synthesis,
        lambda grid: 4 * grid.nside - 1,
        healpix_window,
        lambda grid, mask, steps, _: (grid, list(map(Inpainter, mask == 0, steps))),
        lambda grid, steps, lmax: grid,
        regrid_mask,
        lambda grid, index: _base(grid).pix2ang(index),
        lambda grid, points: _base(grid).ang2pix(points),
        lambda grid, index: _base(grid).neighbors(index),
    ),
    Car: Operations(
        lambda grid, alm, maps, _, **options: car.synthesis(grid, alm, maps, **options),
        car.adjoint_synthesis,
        lambda grid: grid.rows,
        car_window,
        car.inpainters,
        car.inpainted_grid,
        car.mask_from_healpix,
        car.angles,
        car.locate,
        car.neighbours,
    ),
}
_RUN = 2**19


def runs(index: np.ndarray | range) -> Iterator[np.ndarray]:
    """Yield pixel numbers in runs that are short enough for their angles or neighbours."""
    for start in range(0, len(index), _RUN):
        run = index[start : start + _RUN]
        yield np.arange(run.start, run.stop, run.step) if isinstance(run, range) else run


def sampled(maps: np.ndarray, old: Pixels, new: Pixels) -> np.ndarray:
    """Return `maps` (layer, pixel) at the centres of the `new` pixels, zero beyond a patch."""
    if old == new:
        return maps
    values = np.empty((len(maps), new.size), maps.dtype)
    for run in runs(range(new.size)):
        found = OPERATIONS[type(old)].locate(old, OPERATIONS[type(new)].angles(new, run))
        values[:, run] = maps[:, found] * (found >= 0)
    return values


def pixel_window(pixels: Pixels, field: str, lmax: int) -> np.ndarray:
    """Return the pixel window of `field` ("T" or "E"), shape (lmax + 1,)."""
    return OPERATIONS[type(pixels)].window(pixels, FIELDS[field].spin, lmax)
