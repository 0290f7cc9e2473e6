"""Between packed harmonic coefficients and the maps of a filter basis on a band of rings.

Every map carries the cube root of its pixels' solid angle, so a plain sum over the product of
three is the integral over the sphere.
"""

import ducc0
import numpy as np

from dshape.estimator._grid import Band
from dshape.estimator._legendre import Layout, legendre_transform
from dshape.estimator._separable import Block


def _legendre(
    block: Block,
    index: int,
    band: Band,
    order: Layout,
    packed: np.ndarray,
    spectra: np.ndarray,
    targets: np.ndarray,
) -> None:
    basis = block.families[index].basis
    legendre_transform(
        packed,
        order.starts,
        order.recurrence,
        np.ascontiguousarray(basis[0::2]),
        np.ascontiguousarray(basis[1::2]),
        band.theta,
        np.cbrt(band.weight),
        band.mmax[index],
        spectra,
        targets,
    )


def _fourier(rings: np.ndarray, *, forward: bool) -> None:
    ducc0.fft.r2r_fftpack(rings, axes=(3,), real2hermitian=forward, forward=forward, out=rings)


def basis_maps(block: Block, band: Band, order: Layout, packed: np.ndarray) -> list[np.ndarray]:
    """Return, for each family, the skies filtered by its basis, shape (sky, pixel, j)."""
    maps = []
    for index, family in enumerate(block.families):
        rings = np.zeros((len(packed), 2, len(band.theta), band.n_phi, family.rank), block.dtype)
        _legendre(block, index, band, order, packed, rings, np.empty(0, dtype=np.int64))
        _fourier(rings, forward=False)
        maps.append(rings.reshape(len(packed), band.n_pixels, family.rank))
    return maps


def add_adjoint(
    block: Block,
    index: int,
    band: Band,
    order: Layout,
    maps: np.ndarray,
    targets: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Analyse `maps` (n, pixel, j) of family `index`, destroying them, into `packed[targets]`."""
    rings = maps.reshape(len(maps), 2, len(band.theta), band.n_phi, -1)
    _fourier(rings, forward=True)
    _legendre(block, index, band, order, packed, rings, targets)


def expand(block: Block, maps: list[np.ndarray], pixels: slice, out: np.ndarray) -> None:
    """Form the filtered fields of some `pixels` in `out` (sky, leg × r, pixel)."""
    row = 0
    for family, basis in zip(block.families, maps, strict=True):
        expansion = family.expansion.reshape(-1, family.rank)
        end = row + len(expansion)
        np.matmul(expansion, basis[:, pixels].transpose(0, 2, 1), out=out[:, row:end])
        row = end
