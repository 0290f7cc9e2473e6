"""Between packed harmonic coefficients and the maps of a filter basis on a band of rings.

Maps are the rows of one array, over (family, sky, j). Every map carries the cube root of its
pixels' solid angle, so a plain sum over the product of three is the integral over the sphere.
"""

from collections.abc import Sequence

import ducc0
import numpy as np

from dshape.estimator.grid import Band
from dshape.estimator.kernels.legendre import RINGS, legendre_transform, tiled
from dshape.estimator.kernels.products import PIXELS
from dshape.estimator.packing import Layout
from dshape.filters.separable import Block


def row_length(band: Band) -> int:
    """Return the room for one map: an odd number of tiles, so that rows share no cache sets."""
    return (-(-band.n_pixels // PIXELS) | 1) * PIXELS


class Transforms:
    """The transforms of the families of one block."""

    def __init__(self, block: Block, order: Layout) -> None:
        self._order, self._shapes = order, [family.basis.shape for family in block.families]
        self._bases = [tiled(family.basis) for family in block.families]

    def synthesise(self, band: Band, packed: np.ndarray, maps: np.ndarray) -> None:
        """Write the skies of `packed`, filtered by each basis, to the first rows of `maps`."""
        skies = [np.arange(len(packed))] * len(self._bases)
        for index, own in enumerate(self._rows(maps, skies)):
            own[:, band.n_pixels :] = 0
            _rings(band, own)[..., 2 * band.mmax[index] + 1 :] = 0
            self._legendre(False, index, band, packed, skies[index], own)
            _fourier(_rings(band, own), False)

    def add_adjoint(
        self, band: Band, maps: np.ndarray, targets: Sequence[np.ndarray], packed: np.ndarray
    ) -> None:
        """Analyse `maps`, destroying them, into each family's `targets` among `packed`."""
        for index, own in enumerate(self._rows(maps, targets)):
            if len(own):
                _fourier(_rings(band, own), True)
                self._legendre(True, index, band, packed, targets[index], own)

    def _rows(self, maps: np.ndarray, skies: Sequence[np.ndarray]) -> list[np.ndarray]:
        counts = [len(own) * shape[2] for own, shape in zip(skies, self._shapes, strict=True)]
        return np.split(maps, np.cumsum(counts))[:-1]

    def _legendre(
        self,
        adjoint: bool,
        index: int,
        band: Band,
        packed: np.ndarray,
        skies: np.ndarray,
        maps: np.ndarray,
    ) -> None:
        for first in range(0, len(band.theta), RINGS):
            rings = slice(first, first + RINGS)
            legendre_transform(
                adjoint,
                packed,
                skies,
                self._order.starts,
                self._bases[index],
                self._shapes[index],
                band.theta[rings],
                np.cbrt(band.weight[rings]),
                band.mmax[index],
                (first, len(band.theta[rings]), band.n_phi),
                maps,
            )


def filtered_fields(
    block: Block, band: Band, order: Layout, packed: np.ndarray, radii: range
) -> np.ndarray:
    """Return the fields of one packed sky in full, shape (leg, r, pixel)."""
    ranks = [family.rank for family in block.families]
    maps = np.empty((sum(ranks), band.n_pixels), block.dtype)
    Transforms(block, order).synthesise(band, packed, maps)
    pairs = zip(block.families, np.split(maps, np.cumsum(ranks)[:-1]), strict=True)
    return np.concatenate([family.expansion[:, radii] @ basis for family, basis in pairs])


def _rings(band: Band, maps: np.ndarray) -> np.ndarray:
    """Return a view of shape (map, ring, hemisphere, φ)."""
    return maps[:, : band.n_pixels].reshape(len(maps), len(band.theta), 2, band.n_phi)


def _fourier(rings: np.ndarray, forward: bool) -> None:
    ducc0.fft.r2r_fftpack(rings, axes=(3,), real2hermitian=forward, forward=forward, out=rings)
