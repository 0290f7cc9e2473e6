"""Linear diffusive inpainting of the hidden pixels of a HEALPix map."""

import math

import ducc0
import numpy as np

from dshape._jit import ordered_kernel

_NEIGHBOURS = 8


def reach(iterations: int) -> int:
    """Return how many pixels deep a hole is filled."""
    # After n steps a front has spread by 0.87 √n pixels (rms), and 3 √n holds all but 1e-3 of it.
    return math.ceil(3 * math.sqrt(iterations))


class Inpainter:
    """Fill holes by setting each hidden pixel to the mean of its neighbours, again and again.

    Hidden pixels start from zero. Small holes tend to the solution of Laplace's equation; in a
    wide cut the map fades away from the edge, and pixels over 3 √iterations deep stay zero.

    `hidden` is boolean, shape (pixel,), in RING order. The number of Jacobi steps, `iterations`, is
    fixed so that the result is linear in the map.
    """

    def __init__(self, hidden: np.ndarray, iterations: int) -> None:
        grid = ducc0.healpix.Healpix_Base(math.isqrt(len(hidden) // 12), "RING")
        pixels = np.flatnonzero(hidden)
        around = grid.neighbors(pixels) if len(pixels) else np.empty((0, _NEIGHBOURS), dtype=int)
        reached = _within(hidden, pixels, around, reach(iterations))
        pixels, around = pixels[reached], around[reached]

        # Steps run on a compact vector: the pixels to fill, the kept pixels beside them, and a
        # zero for all that is out of reach or absent (24 pixels have only seven neighbours).
        exists = around >= 0
        rim = np.unique(around[exists & ~hidden[around]])
        slot = np.full(len(hidden) + 1, len(pixels) + len(rim), dtype=np.uint32)
        slot[np.concatenate([pixels, rim])] = np.arange(len(pixels) + len(rim))
        self._pixels, self._rim, self._around = pixels, rim, slot[around]
        self._share = (1 / exists.sum(axis=1)).astype(np.float32)
        self._iterations = iterations

    def fill(self, maps: np.ndarray) -> None:
        """Fill in place `maps`, of shape (stokes, pixel), whose hidden pixels must be zero."""
        n = len(self._pixels)
        for row in maps:
            values = np.zeros(n + len(self._rim) + 1, dtype=row.dtype)
            values[n:-1] = row[self._rim]
            row[self._pixels] = _diffuse(values, self._around, self._share, self._iterations)[:n]


def _within(hidden: np.ndarray, pixels: np.ndarray, around: np.ndarray, depth: int) -> np.ndarray:
    """Return which of the hidden `pixels` lie at most `depth` steps from a kept one."""
    slot = np.full(len(hidden) + 1, -1, dtype=np.int32)
    slot[pixels] = np.arange(len(pixels))
    reached = np.zeros(len(pixels), dtype=bool)
    front = np.flatnonzero(np.append(~hidden, False)[around].any(axis=1))
    for _ in range(depth):
        reached[front] = True
        front = slot[around[front]]
        front = front[front >= 0]
        front = np.unique(front[~reached[front]])
    return reached


@ordered_kernel
def _diffuse(
    values: np.ndarray, around: np.ndarray, share: np.ndarray, iterations: int
) -> np.ndarray:
    """Return `values` after Jacobi steps on its first ``len(around)`` entries."""
    old, new = values, values.copy()
    for _ in range(iterations):
        for i in range(len(around)):
            total = old[around[i, 0]]
            for j in range(1, _NEIGHBOURS):
                total += old[around[i, j]]
            new[i] = share[i] * total
        old, new = new, old
    return old
