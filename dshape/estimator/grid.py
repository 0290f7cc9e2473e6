"""Gauss-Legendre grids on which triple products are exact, cut into zones of rings."""

import dataclasses
from functools import cached_property, lru_cache

import ducc0
import numpy as np

from dshape.sky.seen import Seen, View
from dshape.templates.separable import Block

_EXACT_DEGREE = 768  # up to which a grid costs too little to approximate
_MARGIN = 100  # radians times the degree: how far beyond the weighted sky its products matter


@dataclasses.dataclass(frozen=True, eq=False)
class Zone:
    """Northern rings with their mirror images. Pixels run over (ring, hemisphere, φ)."""

    theta: np.ndarray  # (ring,): colatitude
    weight: np.ndarray  # (ring,): the solid angle that each pixel of the ring stands for
    n_phi: int
    view: View | None = None  # the pixels that are summed, if not all

    @property
    def n_pixels(self) -> int:
        """The number of pixels in both hemispheres."""
        return 2 * len(self.theta) * self.n_phi

    @property
    def _colatitudes(self) -> np.ndarray:
        return np.c_[self.theta, np.pi - self.theta].ravel()

    @cached_property
    def shares(self) -> np.ndarray:
        """The part of each row (ring × hemisphere) that is summed."""
        return self.view.shares(self._colatitudes) if self.view else np.ones(2 * len(self.theta))

    def summed(self) -> np.ndarray:
        """Return whether each pixel is summed, shape (ring × hemisphere, φ)."""
        if not self.view:
            return np.ones((len(self.shares), self.n_phi), bool)
        return self.view.pixels(self._colatitudes, self.n_phi)

    def mmax(self, lmax: np.ndarray) -> np.ndarray:
        """Return, for each band limit, the largest order that does not vanish on these rings."""
        turning = (lmax + 0.5) * np.sin(self.theta.max())
        return np.minimum(lmax, (turning + 9 * np.cbrt(turning) + 12).astype(int))

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return θ and φ of each pixel."""
        theta = np.repeat(self._colatitudes, self.n_phi)
        return theta, np.resize(2 * np.pi * np.arange(self.n_phi) / self.n_phi, self.n_pixels)


@lru_cache(maxsize=64)
def _northern_rings(degree: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = degree // 4 + 1  # n rings integrate polynomials of degree 2n - 1
    return ducc0.misc.GL_thetas(2 * pairs)[:pairs], ducc0.misc.GL_weights(2 * pairs, 1)[:pairs]


def term_limits(block: Block) -> np.ndarray:
    """Return the band limits of the three legs of each term, shape (term, 3)."""
    return block.leg_lmax[block.terms.legs]


def zones(
    limits: np.ndarray,
    n_rings: int,
    seen: Seen | None = None,
    *,
    coarsest: int = 0,
    stride: int = 1,
    coarse_lmax: int = 0,
) -> list[Zone]:
    """Return the grid for products with the band `limits` (product, 3), `n_rings` to a zone.

    It leaves out what lies far from the sky that is `seen`. It is exact, unless its degree may be
    as low as `coarsest`, which adds noise to its sums and nothing to their mean. Every `stride`-th
    pixel of a ring still resolves `coarse_lmax`.
    """
    limits = np.unique(limits, axis=0)
    degree = int(limits.sum(axis=1).max())
    view = seen.within(_MARGIN / degree) if seen and degree > _EXACT_DEGREE else None
    most = max(coarsest, 2 * limits.max(), _EXACT_DEGREE) if coarsest else degree
    theta, weight = _northern_rings(min(degree, most))
    edges = np.arange(len(theta), 0, -n_rings)[:0:-1]  # the short zone is at the pole
    out = []
    for rings in np.split(np.arange(len(theta)), edges):
        # Y_lm dies off beyond m = l sin θ, so rings near the poles need fewer pixels.
        zone = Zone(theta[rings], weight[rings], 0, view)
        mmax = zone.mmax(limits)
        product = np.minimum(mmax.sum(axis=1), zone.mmax(limits.sum(axis=1).clip(None, most)))
        least = max(product.max(), 2 * mmax.max()) // stride
        least = max(least, 2 * zone.mmax(np.array(coarse_lmax))) + 1
        n_phi = stride * ducc0.fft.good_size(int(least), True)
        if zone.shares.any():
            out.append(Zone(zone.theta, zone.weight / n_phi, n_phi, view))
    return out
