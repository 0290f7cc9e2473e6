"""Gauss-Legendre grids on which triple products are exact, cut into bands of rings."""

import dataclasses
from functools import lru_cache

import ducc0
import numpy as np

from dshape.filters.separable import Block


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """Northern rings with their mirror images. Pixels run over (ring, hemisphere, φ).

    Parameters
    ----------
    theta, weight
        Shape (ring,): colatitude, and the solid angle that each pixel of the ring stands for.
    mmax
        Shape (family,): the largest order that does not vanish on these rings.
    """

    theta: np.ndarray
    weight: np.ndarray
    n_phi: int
    mmax: np.ndarray

    @property
    def n_pixels(self) -> int:
        """The number of pixels in both hemispheres."""
        return 2 * len(self.theta) * self.n_phi


@lru_cache(maxsize=64)
def _northern_rings(degree: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = degree // 4 + 1  # n rings integrate polynomials of degree 2n - 1
    return ducc0.misc.GL_thetas(2 * pairs)[:pairs], ducc0.misc.GL_weights(2 * pairs, 1)[:pairs]


def largest_degree(block: Block) -> int:
    """Return the largest l1 + l2 + l3 among the terms of `block`."""
    return int(block.leg_lmax[block.terms.legs].sum(axis=1).max())


def bands(block: Block, rings_per_band: int) -> list[Band]:
    """Return the grid of `block`, in bands of at most `rings_per_band` northern rings."""
    theta, weight = _northern_rings(largest_degree(block))
    lmax = np.array([family.lmax for family in block.families])
    products = np.unique(block.family_of_leg[block.terms.legs], axis=0)
    edges = np.arange(len(theta), 0, -rings_per_band)[:0:-1]  # the short band is at the pole
    out = []
    for rings in np.split(np.arange(len(theta)), edges):
        # Y_lm dies off beyond m = l sin θ, so rings near the poles need fewer pixels.
        turning = (lmax + 0.5) * np.sin(theta[rings[-1]])
        mmax = np.minimum(lmax, (turning + 9 * np.cbrt(turning) + 12).astype(int))
        least = max(mmax[products].sum(axis=1).max(), 2 * mmax.max()) + 1
        n_phi = ducc0.fft.good_size(int(least), True)
        out.append(Band(theta[rings], weight[rings] / n_phi, n_phi, mmax))
    return out
