"""The window functions of pixels, computed from their shapes."""

import functools

import healpy
import numpy as np
from scipy import interpolate, special
from scipy.spatial import distance

from dshape._pixels import Car, Healpix

_PIXELS = 3001  # odd, so that the sample does not keep to one longitude
_SIDE = 8
_NODES = 48


@functools.lru_cache(maxsize=4)
def _separations(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distribution of the angle between two points of one pixel: nodes and weights."""
    nested = 2 ** round(np.log2(nside))  # only these grids have sub-pixels; others are rescaled
    count = min(_PIXELS, 12 * nested**2)
    pixels = healpy.ring2nest(
        nested, ((np.arange(count) + 0.5) * 12 * nested**2 / count).astype(int)
    )
    points = pixels[:, None] * _SIDE**2 + np.arange(_SIDE**2)
    vectors = np.stack(healpy.pix2vec(nested * _SIDE, points, nest=True), axis=-1)
    angles = 2 * np.arcsin(np.concatenate([distance.pdist(pixel) for pixel in vectors]) / 2)
    # A lattice of n points has 1 - 1/n² of the variance of the interval that it samples.
    angles *= nested / nside / np.sqrt(1 - _SIDE**-2)
    counts, edges = np.histogram(angles, _NODES)
    squares = np.histogram(angles, edges, weights=angles**2)[0]
    nodes = np.sqrt(squares[counts > 0] / counts[counts > 0])
    weights = counts[counts > 0] / len(angles) * (1 - _SIDE**-2)
    return np.append(nodes, 0), np.append(weights, _SIDE**-2)  # each point also pairs with itself


def car_window(car: Car, spin: int, lmax: int) -> np.ndarray:
    """Return the root of the mean squared window of flat pixels, over directions and area."""
    l = np.linspace(0, lmax, 100)[:, None, None]
    direction = (np.arange(_SIDE) + 0.5) / _SIDE * np.pi / 2
    width = car.column_step * np.cos(np.radians(car.latitudes))[:, None]
    along, across = l * np.cos(direction) * width, l * np.sin(direction) * car.row_step
    squares = ((np.sinc(along / 360) * np.sinc(across / 360)) ** 2).mean(axis=2)
    mean = np.average(squares, axis=1, weights=car.row_areas)
    every = np.arange(lmax + 1)
    return np.sqrt(interpolate.CubicSpline(l.ravel(), mean)(every)) * (every >= spin)


def healpix_window(pixels: Healpix, spin: int, lmax: int) -> np.ndarray:
    """Return the root of the Wigner function d^l_ss(θ), averaged over the angles in one pixel."""
    angles, weights = _separations(pixels.nside)
    # The function is so smooth in l that a spline through a few multipoles loses nothing.
    l = np.unique(np.linspace(spin, max(lmax, 4), 100).round().astype(int))
    jacobi = special.eval_jacobi(l[:, None] - spin, 0, 2 * spin, np.cos(angles))
    spline = interpolate.CubicSpline(l, jacobi @ (weights * np.cos(angles / 2) ** (2 * spin)))
    squared = spline(np.arange(spin, lmax + 1))
    return np.concatenate([np.zeros(spin), np.sqrt(np.maximum(squared, 0))])
