"""Skies deflected by a lensing potential that is correlated with T and E."""

import math
from collections.abc import Callable

import ducc0
import numpy as np

from dshape._jit import inlined, kernel
from dshape.experiment import FIELDS
from dshape.sky.alm import alm_lmax, apply_matrix, multipoles, resize
from dshape.sky.gaussian import unit_alm

#: From a colatitude and a number of even pixels to how much of each is wanted, from 0 to 1.
Taper = Callable[[float, int], np.ndarray]

REACH = 512  # multipoles drawn beyond the last one wanted, whose power lensing brings down
# Of the values at the deflected points. The large scales of T dwarf its small ones far more.
_ACCURACY = {"T": 1e-5, "E": 1e-4}
_LARGE_SCALES = 512  # which a beam or a transfer function may carry far across the sky


def unlensed_sky(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw T, E and φ, shape (3, n_lm), from their `covariance` (l, 3, 3), from l = 0."""
    factor = np.zeros_like(covariance)
    factor[2:] = np.linalg.cholesky(covariance[2:])
    return apply_matrix(factor, unit_alm(3, len(covariance) - 1, rng), np.complex64)


def ring_lengths(lmax: int, unlensed_lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitudes and lengths of the rings on which a lensed sky is sampled.

    They leave room for its power to spread. Y_lm dies off beyond m = l sin θ, so near the poles
    shorter rings still hold all that two of the unlensed modes can make.
    """
    degree = lmax + unlensed_lmax + REACH // 2
    theta = ducc0.misc.GL_thetas(degree // 2 + 1)
    turning = (lmax + 2 * unlensed_lmax) * np.sin(theta)
    least = np.minimum(degree, turning + 15 * np.cbrt(turning) + 24).astype(int) + 1
    return theta, np.array([ducc0.fft.good_size(int(n), True) for n in least])


class _Grid:
    """Those rings, as far as a `taper` wants them.

    Attributes
    ----------
    rings
        As ducc0's transforms take them.
    wanted
        Which of their pixels are wanted.
    """

    def __init__(self, lmax: int, unlensed_lmax: int, taper: Taper | None) -> None:
        theta, n_phi = ring_lengths(lmax, unlensed_lmax)
        areas = ducc0.misc.GL_weights(len(theta), 1) / n_phi
        shares = [taper(*ring) if taper else 1 for ring in zip(theta, n_phi, strict=True)]
        used = np.flatnonzero([np.any(own) for own in shares])
        # With no taper, the weights of a ring are one number, and take no room.
        self._weights = [np.broadcast_to(np.float32(areas[n] * shares[n]), n_phi[n]) for n in used]
        self.wanted = np.concatenate([own > 0 for own in self._weights])
        n_phi = n_phi[used].astype(np.uint64)
        self.rings = {"theta": theta[used], "nphi": n_phi, "phi0": np.zeros(len(used))}
        self.rings["ringstart"] = np.cumsum(n_phi) - n_phi

    def synthesis(self, alm: np.ndarray, spin: int) -> np.ndarray:
        """Return the maps (stokes, pixel) of one field (1, n_lm), which has no curl."""
        return ducc0.sht.synthesis(alm=alm, lmax=alm_lmax(alm), **_of_spin(spin), **self.rings)

    def analysis(self, values: np.ndarray, spin: int, lmax: int) -> np.ndarray:
        """Return the coefficients of `values` (stokes, wanted pixel), which may be overwritten."""
        if values.shape[1] < len(self.wanted):
            values, known = np.zeros((len(values), len(self.wanted)), values.dtype), values
            values[:, self.wanted] = known
        for start, own in zip(self.rings["ringstart"].tolist(), self._weights, strict=True):
            values[:, start : start + len(own)] *= own
        return ducc0.sht.adjoint_synthesis(map=values, spin=spin, lmax=lmax, **self.rings)


def _of_spin(spin: int) -> dict[str, object]:
    return {"spin": spin, "mode": "GRAD_ONLY" if spin else "STANDARD"}


def deflected(sky: np.ndarray, fields: str, lmax: int, taper: Taper | None = None) -> np.ndarray:
    """Return `fields` of `sky` (T, E and φ) at n + ∇φ, and B after E: shape (mode, n_lm) to `lmax`.

    Polarisation is carried along the great circle between the two points. Where a `taper` is zero,
    the result has only the large scales of the unlensed sky.
    """
    # Each is let go once it is used, since no task needs more memory than this.
    unlensed = {name: row.astype(np.complex64) for name, row in zip("TEφ", sky, strict=True)}
    grid = _Grid(lmax, alm_lmax(sky), taper)
    del sky
    points, turn = _deflected_points(unlensed.pop("φ"), grid)

    def lensed(alm: np.ndarray, field: str) -> np.ndarray:
        spin, reach = FIELDS[field].spin, alm_lmax(alm)
        options = {"lmax": reach, "loc": points, "epsilon": _ACCURACY[field], **_of_spin(spin)}
        values = np.empty((len(points), 2 if spin else 1), np.float32).T  # Q beside U
        ducc0.sht.synthesis_general(alm=alm, map=values, **options)
        if spin:
            ducc0.misc.lensing_rotate(values.T.view(np.complex64)[:, 0], turn, spin)
        if not taper:
            return grid.analysis(values, spin, lmax)
        large = resize(alm, min(_LARGE_SCALES, lmax, reach))
        values -= grid.synthesis(large, spin)[:, grid.wanted]
        modes = grid.analysis(values, spin, lmax)
        modes[:1] += resize(large, lmax)
        return modes

    return np.concatenate(
        [lensed(unlensed.pop(name)[None], name) for name in fields], dtype=complex
    )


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
    along, around = (grid.synthesis(part[None], 0)[0] for part in _gradient_times_sine(potential))
    count = np.count_nonzero(grid.wanted)
    points, turn = np.empty((count, 2)), np.empty(count, np.float32)
    rings = grid.rings["theta"], grid.rings["nphi"].astype(np.int64)
    deflect(*rings, grid.wanted, along, around, points, turn)
    return points, turn


@inlined
def _angle(y: float, x: float) -> float:
    """Return atan2, by its series where that is exact, which is nearly everywhere."""
    if not abs(y) < 0.02 * x:
        return math.atan2(y, x)
    tangent = y / x
    square = tangent * tangent
    return tangent * (1 - square * (1 / 3 - square * (1 / 5 - square / 7)))


@kernel
def deflect(
    theta: np.ndarray,
    n_phi: np.ndarray,
    wanted: np.ndarray,
    along: np.ndarray,
    around: np.ndarray,
    points: np.ndarray,
    turn: np.ndarray,
) -> None:
    """Fill `points` (θ, φ) and `turn` for the `wanted` pixels of some rings.

    Each moves along a great circle by (`along`, `around`) over sin θ. ducc0's own takes ten times
    as long.
    """
    pixel = done = 0
    for ring in range(len(theta)):
        sine, cosine = math.sin(theta[ring]), math.cos(theta[ring])
        for step in range(n_phi[ring]):
            pixel += 1
            if not wanted[pixel - 1]:
                continue
            u, v = along[pixel - 1] / sine, around[pixel - 1] / sine
            square = u * u + v * v
            c, s = 1 - square / 2 + square**2 / 24, 1 - square / 6 + square**2 / 120
            if square > 1e-4:  # c and s are the cosine of the distance, and its sine over itself
                c, s = math.cos(math.sqrt(square)), math.sin(math.sqrt(square)) / math.sqrt(square)
            x, y, z = c * sine + s * u * cosine, s * v, c * cosine - s * u * sine
            radius = math.sqrt(x * x + y * y)
            rise = _angle(radius * cosine - z * sine, z * cosine + radius * sine)
            phi = 2 * math.pi * step / n_phi[ring] + _angle(y, x)
            points[done, 0] = min(max(theta[ring] + rise, 0.0), math.pi)
            points[done, 1] = phi - 2 * math.pi * math.floor(phi / (2 * math.pi))
            down, east = square * s * cosine + c * u * sine, v * sine  # its heading at the end
            turn[done] = _angle(v * down - u * east, u * down + v * east)
            done += 1


def lensed_sky(
    covariance: np.ndarray, fields: str, rng: np.random.Generator, taper: Taper | None = None
) -> np.ndarray:
    """Draw a beam-free lensed sky in µK, to `REACH` below the end of `covariance` (l, 3, 3)."""
    lmax = len(covariance) - 1 - REACH
    return deflected(unlensed_sky(covariance, rng), fields, lmax, taper)
