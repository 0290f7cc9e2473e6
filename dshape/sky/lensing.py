"""Skies deflected by a lensing potential that is correlated with T and E."""

import ducc0
import numpy as np

from dshape.experiment import FIELDS
from dshape.sky.alm import alm_lmax, apply_matrix, multipoles
from dshape.sky.gaussian import unit_alm

REACH = 512  # multipoles drawn beyond the last one wanted, whose power lensing brings down
_ACCURACY = 1e-5  # of the values at the deflected points
_RINGS_AT_ONCE = 256


def unlensed_sky(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw T, E and φ, shape (3, n_lm), from their `covariance` (l, 3, 3), from l = 0."""
    factor = np.zeros_like(covariance)
    factor[2:] = np.linalg.cholesky(covariance[2:])
    return apply_matrix(factor, unit_alm(3, len(covariance) - 1, rng))


def grid_shape(lmax: int, unlensed_lmax: int) -> tuple[int, int]:
    """Return the rings and their length on which a lensed sky is sampled, with room to spread."""
    degree = lmax + unlensed_lmax + REACH // 2
    return degree // 2 + 1, ducc0.fft.good_size(degree + 1, True)


def deflected(sky: np.ndarray, fields: str, lmax: int) -> np.ndarray:
    """Return `fields` of `sky` (T, E and φ) at n + ∇φ, and B after E: shape (mode, n_lm) to `lmax`.

    Polarisation is carried along the great circle between the two points.
    """
    reach = alm_lmax(sky)
    shape = grid_shape(lmax, reach)
    points, turn = _deflected_points(sky[2], *shape)
    parts = []
    for field in fields:
        mode = "GRAD_ONLY" if (spin := FIELDS[field].spin) else "STANDARD"
        alm = sky["TE".index(field)].astype(np.complex64)[None]
        maps = ducc0.sht.synthesis_general(
            alm=alm, spin=spin, lmax=reach, loc=points, epsilon=_ACCURACY, mode=mode
        )
        if spin:
            turned = (maps[0] + 1j * maps[1]) * np.exp(2j * turn)
            maps[0], maps[1] = turned.real, turned.imag
        maps = maps.reshape(-1, *shape)
        parts.append(ducc0.sht.analysis_2d(map=maps, spin=spin, lmax=lmax, geometry="GL"))
    return np.concatenate(parts, dtype=complex)


def _deflected_points(
    potential: np.ndarray, n_theta: int, n_phi: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (θ, φ) of each deflected pixel, and the angle by which its basis turns."""
    lmax, theta = alm_lmax(potential), ducc0.misc.GL_thetas(n_theta)
    l = multipoles(lmax)
    alm = (np.sqrt(l * (l + 1.0)) * potential).astype(np.complex64)[None]
    gradient = ducc0.sht.synthesis_2d(
        alm=alm, spin=1, lmax=lmax, geometry="GL", ntheta=n_theta, nphi=n_phi, mode="GRAD_ONLY"
    )
    points, turn = np.empty((n_theta, n_phi, 2)), np.empty((n_theta, n_phi), np.float32)
    for first in range(0, n_theta, _RINGS_AT_ONCE):
        rings = slice(first, first + _RINGS_AT_ONCE)
        count = len(theta[rings])
        angles = ducc0.misc.get_deflected_angles(
            theta=theta[rings],
            phi0=np.zeros(count),
            nphi=np.full(count, n_phi, np.uint64),
            ringstart=n_phi * np.arange(count, dtype=np.uint64),
            deflect=gradient[:, rings].reshape(2, -1).T.astype(float, order="C"),
            calc_rotation=True,
        ).reshape(count, n_phi, 3)
        points[rings], turn[rings] = angles[..., :2], angles[..., 2]
    return points.reshape(-1, 2), turn.ravel()


def lensed_sky(covariance: np.ndarray, fields: str, rng: np.random.Generator) -> np.ndarray:
    """Draw a beam-free lensed sky in µK, to `REACH` below the end of `covariance` (l, 3, 3)."""
    return deflected(unlensed_sky(covariance, rng), fields, len(covariance) - 1 - REACH)
