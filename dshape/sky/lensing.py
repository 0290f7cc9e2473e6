"""Skies deflected by a lensing potential that is correlated with T and E."""

from collections.abc import Callable

import ducc0
import numpy as np

from dshape.experiment import FIELDS
from dshape.sky.alm import alm_lmax, apply_matrix, multipoles, resize
from dshape.sky.gaussian import unit_alm

#: From a colatitude and a number of even pixels to how much of each is wanted, from 0 to 1.
Taper = Callable[[float, int], np.ndarray]

REACH = 512  # multipoles drawn beyond the last one wanted, whose power lensing brings down
# Of the values at the deflected points. The large scales of T dwarf its small ones far more.
_ACCURACY = {"T": 1e-5, "E": 1e-4}
_RINGS_AT_ONCE = 256
_LARGE_SCALES = 512  # which a beam or a transfer function may carry far across the sky


def unlensed_sky(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw T, E and φ, shape (3, n_lm), from their `covariance` (l, 3, 3), from l = 0."""
    factor = np.zeros_like(covariance)
    factor[2:] = np.linalg.cholesky(covariance[2:])
    return apply_matrix(factor, unit_alm(3, len(covariance) - 1, rng), np.complex64)


def ring_lengths(lmax: int, unlensed_lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitudes and lengths of the rings on which a lensed sky is sampled.

    They leave room for its power to spread. Y_lm dies off beyond m = l sin θ.
    """
    degree = lmax + unlensed_lmax + REACH // 2
    theta = ducc0.misc.GL_thetas(degree // 2 + 1)
    turning = degree * np.sin(theta)
    least = np.minimum(degree, turning + 15 * np.cbrt(turning) + 24).astype(int) + 1
    return theta, np.array([ducc0.fft.good_size(int(n), True) for n in least])


class _Grid:
    """Those rings, as far as a `taper` wants them.

    Attributes
    ----------
    rings
        As ducc0's transforms take them.
    wanted, weights
        Which of their pixels are wanted, and the taper of those times their solid angle.
    """

    def __init__(self, lmax: int, unlensed_lmax: int, taper: Taper | None) -> None:
        theta, n_phi = ring_lengths(lmax, unlensed_lmax)
        areas = ducc0.misc.GL_weights(len(theta), 1) / n_phi
        shares = [taper(*ring) if taper else 1 for ring in zip(theta, n_phi, strict=True)]
        used = np.flatnonzero([np.any(own) for own in shares])
        weights = [np.full(n_phi[n], areas[n] * shares[n], np.float32) for n in used]
        self.weights, n_phi = np.concatenate(weights), n_phi[used].astype(np.uint64)
        self.rings = {"theta": theta[used], "nphi": n_phi, "phi0": np.zeros(len(used))}
        self.rings["ringstart"] = np.cumsum(n_phi) - n_phi
        self.wanted = self.weights > 0
        self.weights = self.weights[self.wanted]

    def synthesis(self, alm: np.ndarray, spin: int) -> np.ndarray:
        """Return the maps (stokes, pixel) of one field (1, n_lm), which has no curl."""
        return ducc0.sht.synthesis(alm=alm, lmax=alm_lmax(alm), **_of_spin(spin), **self.rings)

    def analysis(self, values: np.ndarray, spin: int, lmax: int) -> np.ndarray:
        """Return the coefficients of the tapered `values` (stokes, wanted pixel)."""
        values *= self.weights
        if values.shape[1] < len(self.wanted):
            values, known = np.zeros((len(values), len(self.wanted)), values.dtype), values
            values[:, self.wanted] = known
        return ducc0.sht.adjoint_synthesis(map=values, spin=spin, lmax=lmax, **self.rings)


def _of_spin(spin: int) -> dict[str, object]:
    return {"spin": spin, "mode": "GRAD_ONLY" if spin else "STANDARD"}


def deflected(sky: np.ndarray, fields: str, lmax: int, taper: Taper | None = None) -> np.ndarray:
    """Return `fields` of `sky` (T, E and φ) at n + ∇φ, and B after E: shape (mode, n_lm) to `lmax`.

    Polarisation is carried along the great circle between the two points. Where a `taper` is zero,
    the result has only the large scales of the unlensed sky.
    """
    sky, reach = sky.astype(np.complex64, copy=False), alm_lmax(sky)
    grid, parts = _Grid(lmax, reach, taper), []
    points, turn = _deflected_points(sky[2], grid)
    for field in fields:
        alm, spin = sky["TE".index(field)][None], FIELDS[field].spin
        options = {"lmax": reach, "loc": points, "epsilon": _ACCURACY[field], **_of_spin(spin)}
        values = ducc0.sht.synthesis_general(alm=alm, **options)
        if spin:
            turned = np.ascontiguousarray(values.T).view(np.complex64)[:, 0]
            ducc0.misc.lensing_rotate(turned, turn, spin)
            values[:] = turned.real, turned.imag
            del turned
        if taper:
            large = resize(alm, min(_LARGE_SCALES, lmax, reach))
            values -= grid.synthesis(large, spin)[:, grid.wanted]
        parts.append(grid.analysis(values, spin, lmax))
        if taper:
            parts[-1][:1] += resize(large, lmax)
    return np.concatenate(parts, dtype=complex)


def _gradient_times_sine(potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of sin θ ∂φ/∂θ and of ∂φ/∂(longitude), to one more multipole.

    Their two scalar transforms take half as long as one of spin 1.
    """
    lmax = alm_lmax(potential) + 1
    padded, l = resize(potential, lmax), multipoles(lmax).astype(np.float32)
    m = np.repeat(np.arange(lmax + 1, dtype=np.float32), np.arange(lmax + 1, 0, -1))
    # sin θ ∂Y_l/∂θ = l ε_(l+1) Y_(l+1) − (l + 1) ε_l Y_(l−1), where ε is zero at each first l.
    epsilon = np.sqrt((l - m) * (l + m) / abs(4 * l * l - 1))[1:]
    along = np.zeros_like(padded)
    along[1:] = epsilon * l[:-1] * padded[:-1]
    along[:-1] -= epsilon * (l[1:] + 1) * padded[1:]
    return along, 1j * m * padded


def _deflected_points(potential: np.ndarray, grid: _Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return (θ, φ) of each wanted pixel once deflected, and the angle by which its basis turns."""
    along, around = _gradient_times_sine(potential)
    gradient = [grid.synthesis(part[None], 0)[0] for part in (along, around)]
    count, done, rings = len(grid.weights), 0, grid.rings
    del along, around
    points, turn = np.empty((count, 2)), np.empty(count, np.float32)
    for first in range(0, len(rings["theta"]), _RINGS_AT_ONCE):
        some = {name: values[first : first + _RINGS_AT_ONCE] for name, values in rings.items()}
        start = some["ringstart"][0]
        pixels = slice(start, start + some["nphi"].sum())
        deflection = np.stack([part[pixels] for part in gradient], axis=1, dtype=float)
        deflection /= np.repeat(np.sin(some["theta"]), some["nphi"].astype(int))[:, None]
        angles = ducc0.misc.get_deflected_angles(
            **some | {"ringstart": some["ringstart"] - start},
            deflect=deflection,
            calc_rotation=True,
        )
        if count < len(grid.wanted):
            angles = angles.compress(grid.wanted[pixels], axis=0)
        own = slice(done, done := done + len(angles))
        points[own], turn[own] = angles[:, :2], angles[:, 2]
    return points, turn


def lensed_sky(
    covariance: np.ndarray, fields: str, rng: np.random.Generator, taper: Taper | None = None
) -> np.ndarray:
    """Draw a beam-free lensed sky in µK, to `REACH` below the end of `covariance` (l, 3, 3)."""
    lmax = len(covariance) - 1 - REACH
    return deflected(unlensed_sky(covariance, rng), fields, lmax, taper)
