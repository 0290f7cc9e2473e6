"""Between packed harmonic coefficients and the maps of a filter basis on a band of rings.

Maps are the rows of one array, over (family, sky, j). Every map carries the cube root of its
pixels' solid angle, so a plain sum over the product of three is the integral over the sphere.

A band is held as the *spectra* of its rings, which for soft families are far shorter than the
rings, and only a few rings at a time become pixels.
"""

from collections.abc import Sequence

import ducc0
import numpy as np

from dshape.estimator.grid import Band
from dshape.estimator.kernels.legendre import RINGS, legendre_transform, tiled
from dshape.estimator.kernels.products import PIXELS
from dshape.estimator.packing import Layout
from dshape.templates.separable import Block


def row_length(n_pixels: int) -> int:
    """Return the room for one map: an odd number of tiles, so that rows share no cache sets."""
    return (-(-n_pixels // PIXELS) | 1) * PIXELS


class Transforms:
    """The transforms of some `bases` (l, field, j), each with its own `skies` among the packed."""

    def __init__(
        self, bases: Sequence[np.ndarray], skies: Sequence[np.ndarray], order: Layout
    ) -> None:
        used = [(b, own) for b, own in zip(bases, skies, strict=True) if b.size and len(own)]
        self._order, self._dtype = order, bases[0].dtype
        self._families = [(tiled(b), b.shape, np.array(own, np.int64)) for b, own in used]
        self.lmax = np.array([len(basis) - 1 for basis, _ in used], int)
        self.counts = np.array([basis.shape[2] * len(own) for basis, own in used], int)

    def size(self, band: Band) -> int:
        """Return the number of values in the spectra of `band`."""
        return int(2 * len(band.theta) * self.counts @ (2 * band.mmax(self.lmax) + 1))

    def spectra(self, band: Band, memory: np.ndarray) -> list[np.ndarray]:
        """Lay out `memory` as (map, ring × hemisphere, order) by family, in FFTPACK's order."""
        n_rows = 2 * len(band.theta)
        sizes = n_rows * self.counts * (2 * band.mmax(self.lmax) + 1)
        parts = zip(np.split(memory, np.cumsum(sizes)), self.counts, strict=False)
        return [part.reshape(count, n_rows, -1) for part, count in parts]

    def legendre(
        self, adjoint: bool, band: Band, packed: np.ndarray, spectra: Sequence[np.ndarray]
    ) -> None:
        """Set `spectra` from `packed`, or add their adjoint to it."""
        for (basis, shape, skies), own in zip(self._families, spectra, strict=True):
            for first in range(0, len(band.theta), RINGS):
                theta, weight = band.theta[first:][:RINGS], band.weight[first:][:RINGS]
                legendre_transform(
                    adjoint,
                    packed,
                    skies,
                    self._order.starts,
                    basis,
                    shape,
                    theta,
                    np.cbrt(weight),
                    own.shape[2] // 2,
                    (first, len(theta), own.shape[2]),
                    own.reshape(len(own), -1),
                )

    def maps(self, band: Band, packed: np.ndarray) -> np.ndarray:
        """Return the maps of the whole `band`, shape (map, pixel)."""
        spectra = self.spectra(band, np.empty(self.size(band), self._dtype))
        self.legendre(False, band, packed, spectra)
        maps = np.empty((self.counts.sum(), band.n_pixels), self._dtype)
        to_pixels(spectra, range(2 * len(band.theta)), band.n_phi, maps)
        return maps


def to_pixels(spectra: Sequence[np.ndarray], rows: range, n_phi: int, maps: np.ndarray) -> None:
    """Write some `rows` of `spectra` to `maps` (map, pixel), with zeros after them."""
    maps[:, len(rows) * n_phi :] = 0
    for own, rings in zip(spectra, _rings(spectra, rows, n_phi, maps), strict=True):
        rings[..., : own.shape[2]] = own[:, rows.start : rows.stop]
        rings[..., own.shape[2] :] = 0
        _fourier(rings, False)


def from_pixels(
    maps: np.ndarray, rows: range, n_phi: int, stride: int, spectra: Sequence[np.ndarray]
) -> None:
    """Write `maps`, destroying them, to some `rows` of `spectra`.

    Each pixel is the sum of `stride` of the ring's `n_phi`, and that smoothing is undone.
    """
    for own, rings in zip(spectra, _rings(spectra, rows, n_phi // stride, maps), strict=True):
        _fourier(rings, True)
        out = own[:, rows.start : rows.stop]
        out[:] = rings[..., : own.shape[2]]
        if stride > 1:
            phases = np.outer(np.arange(1, own.shape[2] // 2 + 1), np.arange(stride)) / n_phi
            orders = out[..., 1:].view(np.result_type(own, np.complex64))
            orders *= (1 / np.exp(2j * np.pi * phases).mean(axis=1)).astype(orders.dtype)


def filtered_fields(
    block: Block, band: Band, order: Layout, packed: np.ndarray, radii: range
) -> np.ndarray:
    """Return the fields of one packed sky in full, shape (leg, r, pixel)."""
    bases = [family.basis for family in block.families]
    transforms = Transforms(bases, [np.arange(1)] * len(bases), order)
    parts = np.split(transforms.maps(band, packed), np.cumsum(transforms.counts)[:-1])
    pairs = zip(block.families, parts, strict=True)
    return np.concatenate([family.expansion[:, radii] @ maps for family, maps in pairs])


def _rings(
    spectra: Sequence[np.ndarray], rows: range, n_phi: int, maps: np.ndarray
) -> list[np.ndarray]:
    """Return each family's part of `maps` as a view of shape (map, row, φ)."""
    rings = maps[:, : len(rows) * n_phi].reshape(len(maps), len(rows), n_phi)
    return np.split(rings, np.cumsum([len(own) for own in spectra], dtype=int))[:-1]


def _fourier(rings: np.ndarray, forward: bool) -> None:
    ducc0.fft.r2r_fftpack(rings, axes=(2,), real2hermitian=forward, forward=forward, out=rings)
