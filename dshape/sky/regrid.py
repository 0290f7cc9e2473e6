"""Moving maps and masks between HEALPix grids in RING order."""

import functools
import math
from collections.abc import Iterator

import ducc0
import healpy
import numpy as np

from dshape._pixels import Healpix
from dshape.sky.car import frame_rotation

_CHUNK = 2**20


def nside_of(values: np.ndarray) -> int:
    """Return the resolution of maps of shape (..., pixel)."""
    return math.isqrt(values.shape[-1] // 12)


def _grid(nside: int) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(nside, "RING")


def _centres(nside: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of pixels with their unit vectors, shape (pixel, 3)."""
    for start in range(0, 12 * nside**2, _CHUNK):
        stop = min(start + _CHUNK, 12 * nside**2)
        yield slice(start, stop), _grid(nside).pix2vec(np.arange(start, stop))


@functools.lru_cache(maxsize=16)
def _parents(fine: int, coarse: int) -> np.ndarray:
    """Return the coarse pixel that holds the centre of each fine one."""
    parents = np.empty(12 * fine**2, dtype=np.int32)
    for run, vectors in _centres(fine):
        parents[run] = _grid(coarse).vec2pix(vectors)
    return parents


def _sum_children(values: np.ndarray, nside: int) -> np.ndarray:
    parents, total = _parents(nside_of(values), nside), np.zeros(12 * nside**2)
    for start in range(0, len(values), _CHUNK):
        run = parents[start : start + _CHUNK]
        first = run.min()
        sums = np.bincount(run - first, weights=values[start : start + _CHUNK])
        total[first : first + len(sums)] += sums
    return total


def average_onto(
    values: np.ndarray, nside: int, frames: tuple[str, str] | None = None
) -> np.ndarray:
    """Return the mean of a map over each pixel of another grid, shape (pixel,), float32.

    `frames` names the frames of the map and of the new grid, where they differ.
    """
    old = nside_of(values)
    if frames is None and nside % old == 0:
        return (values if old == nside else values[_parents(nside, old)]).astype(np.float32)
    # Sample the map on a grid that divides the new pixels evenly, finely enough to miss none.
    factor = old // nside if frames is None and old % nside == 0 else math.ceil(2 * old / nside)
    if frames is not None or factor * nside != old:
        factor = max(factor, 2)
        rotation = frame_rotation(frames)
        total, count = np.zeros((2, 12 * nside**2))
        for _, vectors in _centres(factor * nside):
            parents = _grid(nside).vec2pix(vectors)
            np.add.at(total, parents, values[_grid(old).vec2pix(vectors @ rotation)].astype(float))
            np.add.at(count, parents, 1.0)
        return (total / count).astype(np.float32)
    children = _sum_children(np.broadcast_to(1.0, values.shape), nside)
    return (_sum_children(values, nside) / children).astype(np.float32)


def regrid_mask(
    mask: np.ndarray, new: Healpix, frames: tuple[str, str] | None = None, *, hidden: float = 0
) -> np.ndarray:
    """Return a mask on another grid, zero in each pixel of which more than `hidden` was zero.

    Other pixels take the mean of their kept part, so that a binary mask stays binary.
    """
    if len(mask) == new.size and frames is None:
        return mask
    kept = average_onto(mask > 0, new.nside, frames)
    mean = average_onto(mask, new.nside, frames)
    return np.divide(mean, kept, out=np.zeros_like(mean), where=kept >= 1 - hidden).clip(0, 1)


def fill_holes(values: np.ndarray, kept: np.ndarray) -> None:
    """Replace the hidden pixels of a map, in place, by a smooth continuation of the `kept` ones.

    The kept pixels are averaged onto ever coarser grids until no hole is left, and the holes of
    each grid are interpolated from the next. What was hidden has no effect on the result.
    """
    holes = np.flatnonzero(~kept)
    values[holes] = 0
    nside = nside_of(values)
    if not holes.size:
        return
    if nside == 1:
        values[holes] = values[kept].mean() if kept.any() else 0
        return
    count = _sum_children(kept, nside // 2)
    coarse = _sum_children(values, nside // 2)
    np.divide(coarse, count, out=coarse, where=count > 0)
    fill_holes(coarse, count > 0)
    for start in range(0, len(holes), _CHUNK):
        run = holes[start : start + _CHUNK]
        neighbours, weights = healpy.get_interp_weights(nside // 2, *_grid(nside).pix2ang(run).T)
        values[run] = (coarse[neighbours] * weights).sum(axis=0)
