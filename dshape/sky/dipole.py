"""Fitting and removing the monopole and dipole of the kept sky."""

import numpy as np

from dshape._errors import InputError
from dshape._pixels import Pixels
from dshape.sky.healpix import adjoint_synthesis, synthesis

# The coefficients (a00, a10, a11) of the four real modes with l < 2.
_MODES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0.5**0.5], [0, 0, 0.5**0.5 * 1j]])


class Dipole:
    """The least-squares fit under `mask`, of shape (pixel,), or under none."""

    def __init__(self, pixels: Pixels, mask: np.ndarray | None) -> None:
        self._pixels, self._mask = pixels, mask
        normal = np.array([self._moments(synthesis(a[None], "T", pixels)) for a in _MODES])
        if np.linalg.cond(normal) > 1e12:
            raise InputError(
                "The temperature mask keeps too little sky to fit a monopole and dipole; "
                "give a mask that keeps more."
            )
        self._inverse = np.linalg.inv(normal)

    def remove(self, intensity: np.ndarray) -> None:
        """Subtract the best fit from the kept pixels of a (1, pixel) map, in place."""
        alm = self._inverse @ self._moments(intensity) @ _MODES
        seen = True if self._mask is None else self._mask.astype(bool, copy=False)
        np.subtract(intensity, synthesis(alm[None], "T", self._pixels), out=intensity, where=seen)

    def _moments(self, intensity: np.ndarray) -> np.ndarray:
        """Return the sums over the kept sky of a (1, pixel) map times each mode, shape (4,)."""
        # In double precision, since a monopole can dwarf the anisotropies.
        weighted = np.multiply(intensity, 1 if self._mask is None else self._mask, dtype=float)
        if np.ndim(area := self._pixels.area):
            weighted *= area
        alm = adjoint_synthesis(weighted, "T", 1, self._pixels)[0]
        return (_MODES.conj() @ (alm * [1, 1, 2])).real
