"""Noticing a map whose pixels are not in the ordering in which it was read."""

import healpy
import numpy as np

from dshape.sky.regrid import nside_of

_LEAST_EDGES = 30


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

    A cut in latitude, scrambled, can have edges as short as before, but they then cross the rings.
    """
    along, across = (
        np.nan_to_num(_steps(values, 200_000, along_rings=flag)) for flag in (True, False)
    )
    if np.count_nonzero(along[0]) < _LEAST_EDGES:
        return False
    smoother = along[1:].sum(axis=1) < 0.7 * along[0].sum()
    return bool((smoother & (across[1:].sum(axis=1) < 1.2 * across[0].sum())).any())
