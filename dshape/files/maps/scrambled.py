"""Noticing a map whose pixels are not in the ordering in which it was read."""

import healpy
import numpy as np

from dshape.sky.regrid import nside_of

_LEAST_EDGES = 100


def _steps(values: np.ndarray, sample: int, *, along_rings: bool = False) -> list[np.ndarray]:
    """Return differences between neighbours: as read, then in each other possible ordering."""
    nside = nside_of(values)
    if not healpy.isnsideok(nside, nest=True):
        return [np.zeros(1)] * 2
    pixels = np.linspace(0, len(values) - 2, min(sample, len(values) - 1)).astype(np.int64)
    beside = pixels + 1 if along_rings else healpy.get_all_neighbours(nside, pixels)[0]
    pairs = np.array([pixels, beside])
    readings = pairs, healpy.ring2nest(nside, pairs), healpy.nest2ring(nside, pairs)
    return [np.abs(values[a] - values[b]) for a, b in readings]


def is_scrambled(values: np.ndarray) -> bool:
    """Tell whether a RING map would be much smoother had it been read in the other ordering."""
    steps = _steps(values, 20_000)
    as_read, *others = (np.median(step[step > 0]) if (step > 0).any() else np.inf for step in steps)
    return bool(min(others) < 0.7 * as_read)


def has_scrambled_edges(values: np.ndarray) -> bool:
    """Tell the same of a mask, or any map that is flat but for its edges.

    Edges are summed along the rings and across them, since a cut in latitude that is scrambled
    can have as many as before in one direction, and one that is right has none in the other.
    """
    steps = np.nan_to_num([_steps(values, 200_000, along_rings=flag) for flag in (True, False)])
    edges = steps.sum(axis=2, dtype=float)
    if np.count_nonzero(steps[:, 0]) < _LEAST_EDGES or not edges[:, 0].all():
        return False
    along, across = edges[:, 1:] / edges[:, :1]
    shorter = ((along < 0.7) & (across < 1.2)) | ((across < 0.6) & (along * across < 1))
    # A map that is rough in every ordering, such as a chequerboard, favours none.
    sample = np.nan_to_num(values[:: len(values) // 200_000 | 1])
    smooth = edges[:, 1:].max(axis=0) / steps.shape[2] < 0.75 * abs(sample - sample.mean()).mean()
    return bool((shorter & smooth).any())
