"""Between packed harmonic coefficients and the maps of a filter basis on a zone of rings.

Maps are the rows of one array, over (family, sky, j). Every map carries the cube root of its
pixels' solid angle, so a plain sum over the product of three is the integral over the sphere.

A zone is held as the *spectra* of its rings, which for soft families are far shorter than the
rings, and only a few rings at a time become pixels.
"""

from collections.abc import Sequence

import ducc0
import numpy as np

from dshape.estimator.grid import Zone
from dshape.estimator.kernels.legendre import RINGS, legendre_transform, tiled
from dshape.estimator.kernels.products import PIXELS
from dshape.estimator.packing import Layout
from dshape.templates.separable import Block


def row_length(n_pixels: int) -> int:
    """Return the room for one map: an odd number of tiles, so that rows share no cache sets."""
    return (-(-n_pixels // PIXELS) | 1) * PIXELS


def nominal_seconds(multiply_adds: float) -> float:
    """Return the time of a step on a core that never changes, so that tasks are cut alike."""
    return float(multiply_adds / 4e10) + 5e-4


class Transforms:
    """The transforms of some `bases` (l, field, j), each with its own `skies` among the packed."""

    def __init__(
        self, bases: Sequence[np.ndarray], skies: Sequence[np.ndarray], order: Layout
    ) -> None:
        used = [(b, own) for b, own in zip(bases, skies, strict=True) if b.size and len(own)]
        self._order, self._dtype = order, bases[0].dtype
        self.lmin = np.array([basis.any(axis=(1, 2)).argmax() for basis, _ in used], int)
        self._families = [
            (tiled(basis), (int(lmin), *basis.shape), np.array(own, np.int64))
            for lmin, (basis, own) in zip(self.lmin, used, strict=True)
        ]
        self.lmax = np.array([len(basis) - 1 for basis, _ in used], int)
        self.counts = np.array([basis.shape[2] * len(own) for basis, own in used], int)

    def size(self, zone: Zone) -> int:
        """Return the number of values in the spectra of `zone`."""
        return int(2 * len(zone.theta) * self.counts @ (2 * zone.mmax(self.lmax) + 1))

    def work(self, zone: Zone, stride: int = 1) -> float:
        """Return the multiply-adds that cost as much as the transforms of `zone`."""
        modes = [_modes(zone.mmax(self.lmax), lmax) for lmax in (self.lmax, self.lmin - 1)]
        legendre = 2.5 * RINGS * ((modes[0] - modes[1]) @ self.counts + 12 * modes[0].sum())
        return (
            legendre + 100 * np.count_nonzero(zone.shares) * zone.n_phi / stride * self.counts.sum()
        )

    def spectra(self, zone: Zone, memory: np.ndarray) -> list[np.ndarray]:
        """Lay out `memory` as (map, ring × hemisphere, order) by family, in FFTPACK's order."""
        n_rows = 2 * len(zone.theta)
        sizes = n_rows * self.counts * (2 * zone.mmax(self.lmax) + 1)
        parts = zip(np.split(memory, np.cumsum(sizes)), self.counts, strict=False)
        return [part.reshape(count, n_rows, -1) for part, count in parts]

    def legendre(
        self, adjoint: bool, zone: Zone, packed: np.ndarray, spectra: Sequence[np.ndarray]
    ) -> None:
        """Set `spectra` from `packed`, or add their adjoint to it."""
        for (basis, shape, skies), own in zip(self._families, spectra, strict=True):
            for first in range(0, len(zone.theta), RINGS):
                theta, weight = zone.theta[first:][:RINGS], zone.weight[first:][:RINGS]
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

    def maps(self, zone: Zone, packed: np.ndarray) -> np.ndarray:
        """Return the maps of the whole `zone`, shape (map, pixel)."""
        spectra = self.spectra(zone, np.empty(self.size(zone), self._dtype))
        self.legendre(False, zone, packed, spectra)
        maps = np.empty((self.counts.sum(), zone.n_pixels), self._dtype)
        to_pixels(spectra, np.arange(2 * len(zone.theta)), zone.n_phi, maps)
        return maps


def to_pixels(
    spectra: Sequence[np.ndarray], rows: np.ndarray, n_phi: int, maps: np.ndarray
) -> None:
    """Write some `rows` of `spectra` to `maps` (map, pixel), with zeros after them."""
    maps[:, len(rows) * n_phi :] = 0
    for own, rings in zip(spectra, _rings(spectra, len(rows), n_phi, maps), strict=True):
        for n, row in enumerate(rows):
            rings[:, n, : own.shape[2]] = own[:, row]
        rings[..., own.shape[2] :] = 0
        fourier(rings, False)


def from_pixels(
    maps: np.ndarray, rows: np.ndarray, n_phi: int, spectra: Sequence[np.ndarray]
) -> None:
    """Write `maps`, destroying them, to some `rows` of `spectra`."""
    for own, rings in zip(spectra, _rings(spectra, len(rows), n_phi, maps), strict=True):
        fourier(rings, True)
        for n, row in enumerate(rows):
            own[:, row] = rings[:, n, : own.shape[2]]


def filtered_fields(
    block: Block, zone: Zone, order: Layout, packed: np.ndarray, radii: range
) -> np.ndarray:
    """Return the fields of one packed sky in full, shape (leg, r, pixel)."""
    bases = [family.basis for family in block.families]
    transforms = Transforms(bases, [np.arange(1)] * len(bases), order)
    parts = np.split(transforms.maps(zone, packed), np.cumsum(transforms.counts)[:-1])
    pairs = zip(block.families, parts, strict=True)
    return np.concatenate([family.expansion[:, radii] @ maps for family, maps in pairs])


def _rings(
    spectra: Sequence[np.ndarray], n_rows: int, n_phi: int, maps: np.ndarray
) -> list[np.ndarray]:
    """Return each family's part of `maps` as a view of shape (map, row, φ)."""
    rings = maps[:, : n_rows * n_phi].reshape(len(maps), n_rows, n_phi)
    return np.split(rings, np.cumsum([len(own) for own in spectra], dtype=int))[:-1]


def _modes(mmax: np.ndarray, lmax: np.ndarray) -> np.ndarray:
    """Count the (l, m) up to both limits."""
    mmax = np.minimum(mmax, lmax)
    return (mmax + 1) * (lmax + 1 - mmax / 2)


def fourier(rings: np.ndarray, forward: bool, out: np.ndarray | None = None) -> None:
    """Transform the last axis, from pixels to FFTPACK's order if `forward`, by default in place."""
    options = {"axes": (rings.ndim - 1,), "real2hermitian": forward, "forward": forward}
    ducc0.fft.r2r_fftpack(rings, out=rings if out is None else out, **options)
