"""Which parts of the sphere lie near enough to observed sky to be worth computing."""

import math
from collections.abc import Sequence

import ducc0
import numpy as np

from dshape.experiment import Footprint
from dshape.sky.grids import OPERATIONS, runs
from dshape.sky.lensing import Taper

_ROWS = 360  # of cells, each half a degree wide and high
_CELL = np.pi / _ROWS
_MOST_TAPERED = 0.6  # of the sphere
_SAMPLES = 2**22  # pixels that are looked at in a whole sphere, which leaves many in every cell
_FARTHEST = 0.5  # radians, beyond which distances are not told apart


class View:
    """The cells (θ, φ) that are `kept`, on an even grid from the north pole and from φ = 0."""

    def __init__(self, kept: np.ndarray) -> None:
        self._kept, self._shares = kept, kept.mean(axis=1)

    def shares(self, theta: np.ndarray) -> np.ndarray:
        """Return the part that is kept of the ring at each colatitude."""
        return self._shares[_row(theta)]

    def pixels(self, theta: np.ndarray, n_phi: int) -> np.ndarray:
        """Return which of `n_phi` even pixels are kept on each ring, shape (ring, pixel)."""
        return self._kept[_row(theta)][:, np.arange(n_phi) * 2 * _ROWS // n_phi]


class Seen:
    """The distance of each cell from the nearest that any of the `footprints` keeps.

    A weighted sky extends the observed one by `fringe` radians, as inpainting does.
    """

    def __init__(self, footprints: Sequence[Footprint], fringe: float = 0) -> None:
        from scipy.spatial import KDTree  # slow to import, and small runs do without

        kept = np.any([*map(_cells, footprints)], axis=0)
        vectors = ducc0.healpix.ang2vec(_centres()).reshape(*kept.shape, 3)
        around = [np.roll(kept, step, axis) for step in (-1, 1) for axis in (0, 1)]
        rim = vectors[kept & ~np.all(around, axis=0)]
        chords = KDTree(rim).query(vectors[~kept], distance_upper_bound=_FARTHEST)[0]
        self._distance, self._fringe = np.zeros(kept.shape), fringe
        self._distance[~kept] = 2 * np.arcsin(chords.clip(None, _FARTHEST) / 2)
        self._views: dict[int, View | None] = {}

    def within(self, margin: float) -> View | None:
        """Return the sky within `margin` radians of the weighted one, or None if that is all."""
        steps = math.ceil(2 * (margin + self._fringe) / _CELL)
        if steps not in self._views:
            kept = self._distance <= (steps + 0.01) * _CELL / 2
            self._views[steps] = None if kept.all() else View(kept)
        return self._views[steps]

    def taper(self, margin: float, width: float) -> Taper | None:
        """Return what is one within `margin` radians of the sky, and falls smoothly over `width`.

        None means that it would leave out too little to be worth its cost.
        """
        margin, width = margin + 2 * _CELL, max(width, 2 * _CELL)
        cells = ((margin + width - self._distance) / width).clip(0, 1).astype(np.float32)
        if np.average(cells.ravel() > 0, weights=np.sin(_centres()[:, 0])) > _MOST_TAPERED:
            return None

        def on_ring(theta: float, n_phi: int) -> np.ndarray:
            row, beyond = divmod(np.clip(theta / _CELL - 0.5, 0, _ROWS - 1.001), 1)
            ring = (1 - beyond) * cells[int(row)] + beyond * cells[int(row) + 1]
            if not ring.any():
                return np.zeros(1)
            longitudes, phi = (np.arange(len(ring)) + 0.5) / len(ring), np.arange(n_phi) / n_phi
            linear = np.interp(
                phi,
                np.r_[longitudes[-1] - 1, longitudes, longitudes[0] + 1],
                np.r_[ring[-1], ring, ring[0]],
            )
            return linear**2 * (3 - 2 * linear)

        return on_ring


def is_whole(footprints: Sequence[Footprint]) -> bool:
    """Return whether one of `footprints` plainly keeps all of the sphere."""
    return any(one.mask is None and not one.pixels.is_patch for one in footprints)


def _centres() -> np.ndarray:
    """Return θ and φ of each cell, shape (cell, 2)."""
    return (np.indices((_ROWS, 2 * _ROWS)).reshape(2, -1).T + 0.5) * _CELL


def _row(theta: np.ndarray) -> np.ndarray:
    return (theta / _CELL).astype(int).clip(0, _ROWS - 1)


def _cells(footprint: Footprint) -> np.ndarray:
    """Return whether each cell (θ, φ) holds the centre of a kept pixel, or has its own in one."""
    pixels, mask = footprint.pixels, footprint.mask
    operations, kept = OPERATIONS[type(pixels)], np.zeros((_ROWS, 2 * _ROWS), bool)

    def is_kept(index: np.ndarray) -> np.ndarray:
        return (index >= 0) & (mask is None or mask[:, index].any(axis=0))

    for run in runs(range(0, pixels.size, max(1, pixels.band_limit**2 // _SAMPLES))):
        theta, phi = operations.angles(pixels, run[is_kept(run)]).T
        kept[_row(theta), (phi / _CELL).astype(int) % (2 * _ROWS)] = True
    return kept | is_kept(operations.locate(pixels, _centres())).reshape(kept.shape)
