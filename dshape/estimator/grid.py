"""Gauss-Legendre grids on which triple products are exact, cut into bands of rings."""

import dataclasses
from functools import lru_cache

import ducc0
import numpy as np

from dshape.templates.separable import Block


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """Northern rings with their mirror images. Pixels run over (ring, hemisphere, φ)."""

    theta: np.ndarray  # (ring,): colatitude
    weight: np.ndarray  # (ring,): the solid angle that each pixel of the ring stands for
    n_phi: int

    @property
    def n_pixels(self) -> int:
        """The number of pixels in both hemispheres."""
        return 2 * len(self.theta) * self.n_phi

    def mmax(self, lmax: np.ndarray) -> np.ndarray:
        """Return, for each band limit, the largest order that does not vanish on these rings."""
        turning = (lmax + 0.5) * np.sin(self.theta.max())
        return np.minimum(lmax, (turning + 9 * np.cbrt(turning) + 12).astype(int))

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return θ and φ of each pixel."""
        theta = np.repeat(np.c_[self.theta, np.pi - self.theta], self.n_phi)
        return theta, np.resize(2 * np.pi * np.arange(self.n_phi) / self.n_phi, self.n_pixels)


@lru_cache(maxsize=64)
def _northern_rings(degree: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = degree // 4 + 1  # n rings integrate polynomials of degree 2n - 1
    return ducc0.misc.GL_thetas(2 * pairs)[:pairs], ducc0.misc.GL_weights(2 * pairs, 1)[:pairs]


def term_limits(block: Block) -> np.ndarray:
    """Return the band limits of the three legs of each term, shape (term, 3)."""
    return block.leg_lmax[block.terms.legs]


def bands(limits: np.ndarray, n_rings: int, stride: int = 1, coarse_lmax: int = 0) -> list[Band]:
    """Return the grid for products with the band `limits` (product, 3), `n_rings` to a band.

    Every `stride`-th pixel of a ring still resolves `coarse_lmax`.
    """
    limits = np.unique(limits, axis=0)
    theta, weight = _northern_rings(int(limits.sum(axis=1).max()))
    edges = np.arange(len(theta), 0, -n_rings)[:0:-1]  # the short band is at the pole
    out = []
    for rings in np.split(np.arange(len(theta)), edges):
        # Y_lm dies off beyond m = l sin θ, so rings near the poles need fewer pixels.
        band = Band(theta[rings], weight[rings], 0)
        mmax = band.mmax(limits)
        product = np.minimum(mmax.sum(axis=1), band.mmax(limits.sum(axis=1)))
        least = max(product.max(), 2 * mmax.max()) // stride
        least = max(least, 2 * band.mmax(np.array(coarse_lmax))) + 1
        n_phi = stride * ducc0.fft.good_size(int(least), True)
        out.append(Band(band.theta, band.weight / n_phi, n_phi))
    return out
