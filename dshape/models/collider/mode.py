"""The massive field χ that one Goldstone leg sources, in rotated conformal time τ.

With θ = τ d/dτ, χ solves (θ² − 3θ + 9/4 − ν² − τ²/c²) χ = J(τ) and decays at large τ. At small τ
it is a power series plus a multiple α of the two Bessel functions that the Bunch–Davies state
selects. Numerov's method joins the two ends, and so finds α.
"""

import dataclasses
from typing import Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

TAIL_POWERS = np.arange(2, 18)  # of τ, in the expansion of a vertex below the grid
_SERIES_TERMS = 40
_BESSEL_TERMS = 12
_TAIL_TERMS = 6  # τ/c is at most 1e-3 there
_STRIDE = 40  # Numerov steps between nodes
_LOG_TOP = 4.2


@dataclasses.dataclass(frozen=True)
class TimeGrid:
    """Nodes of the trapezoid rule in ln τ."""

    step: float
    size: int

    @classmethod
    def covering(cls, x_min: float, mu_max: float) -> Self:
        """Return a grid that resolves the most squeezed triangle and the fastest oscillation."""
        step = 0.2 / np.ceil((25 + mu_max) / 31)
        log_bottom = min(-11.6, np.log(0.01 * x_min))
        return cls(step, int(np.ceil((_LOG_TOP - log_bottom) / step - 1e-9)) + 1)

    @property
    def tau(self) -> np.ndarray:
        """The nodes, in increasing order."""
        return np.exp(_LOG_TOP - self.step * np.arange(self.size)[::-1])


def mode_weights(
    grid: TimeGrid, nu: np.ndarray, c: np.ndarray, source: np.ndarray, spin: int
) -> np.ndarray:
    """Return the weights that integrate τ⁻⁴ χ against a function w(τ).

    Parameters
    ----------
    grid
        The nodes.
    nu, c
        The complex index, away from 0, 1/2 and 1, and the sound speed, shape (model,).
    source
        J e^τ as coefficients of powers of τ, from τ⁰, shape (model, power).
    spin
        Its parity enters the condition at small τ.

    Returns
    -------
    ndarray
        Shape (model, node + tail). The first part multiplies w at the nodes, and the second the
        coefficients of `TAIL_POWERS` of τ/τ₀ in w, where τ₀ is the lowest node.
    """
    tau = grid.tau
    series = _particular_series(nu, c, source)
    bessel, index = _bessel_series(nu, spin)

    def small_time(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the particular and homogeneous parts of χ/τ^(3/2), shape (model, time)."""
        particular = np.sqrt(times) * _horner(series, times)
        scaled = times / c[:, None]
        powers = np.exp(index[..., None] * np.log(scaled))
        return particular, (powers * _horner(bessel, scaled**2)).sum(axis=0).real

    last = np.searchsorted(tau, np.minimum(c, 4.0)) - 1  # the series serves up to this node
    particular, homogeneous = small_time(tau[last, None] * np.exp([0, grid.step / _STRIDE]))
    u, start = _numerov(grid, nu, c, source, last, particular, homogeneous)
    alpha = ((start - particular) * homogeneous).sum(axis=1) / (homogeneous**2).sum(axis=1)

    low = np.arange(last.max() + 1)
    particular, homogeneous = small_time(tau[np.minimum(low, last[:, None])])
    u[:, low] = np.where(low <= last[:, None], particular + alpha[:, None] * homogeneous, u[:, low])

    # Each power of τ sums geometrically over the nodes below the grid. Where the integral diverges
    # the same formula is its analytic continuation, which is the physical value.
    def below(coefficients: np.ndarray, powers: np.ndarray) -> np.ndarray:
        exponent = powers[..., None] + TAIL_POWERS - 3
        return (coefficients[..., None] / (np.exp(grid.step * exponent) - 1)).sum(axis=-2)

    m = np.arange(_TAIL_TERMS)
    tail = below(series[:, m] * tau[0] ** (m - 1.0), m + 2.0)
    powers = index[..., None] + 2 * m[:3]
    lowest = bessel[..., :3] * (tau[0] / c[:, None]) ** powers * tau[0] ** -1.5
    tail += alpha[:, None] * below(lowest, powers + 1.5).sum(axis=0).real
    return grid.step * np.hstack([u * tau**-1.5, tail])


def _horner(coefficients: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Evaluate one polynomial (..., model, power) for each row of `at`, (model, time)."""
    by_power = np.moveaxis(coefficients, -1, 0)[..., None]
    return np.polynomial.polynomial.polyval(at, by_power, tensor=False)


def _particular_series(nu: np.ndarray, c: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return aₘ of the solution τ² Σ aₘ τᵐ, shape (model, m)."""
    lag = np.arange(_SERIES_TERMS) + 2 - np.arange(source.shape[1])[:, None]
    series = source @ ((-1.0) ** lag * special.rgamma(lag + 1))
    nu_squared = (nu**2).real
    for m in range(_SERIES_TERMS):
        if m >= 2:
            series[:, m] += series[:, m - 2] / c**2
        series[:, m] /= (m + 0.5) ** 2 - nu_squared
    return series


def _bessel_series(nu: np.ndarray, spin: int) -> tuple[np.ndarray, np.ndarray]:
    """Expand [1 ± (−1)ˢ/sin πν] I_±ν(z) as z^±ν Σ bₖ z²ᵏ, up to a factor common to both signs.

    Returns bₖ, shape (sign, model, k), and ±ν, shape (sign, model).
    """
    index = np.stack([nu, -nu])
    k = np.arange(1, _BESSEL_TERMS)
    first = (1 + (-1) ** spin / np.sin(np.pi * index)) * special.rgamma(1 + index) / 2**index
    first /= abs(first).max(axis=0)
    ratios = 1 / (4 * k * (k + index[..., None]))
    return np.cumprod(np.concatenate([first[..., None], ratios], axis=-1), axis=-1), index


def _numerov(
    grid: TimeGrid,
    nu: np.ndarray,
    c: np.ndarray,
    source: np.ndarray,
    last: np.ndarray,
    particular: np.ndarray,
    homogeneous: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve θ²u = (ν² + τ²/c²) u + J/τ^(3/2) upwards from node `last`.

    Returns u at the nodes, (model, node), and at the first two fine points, (model, 2).
    """
    h = grid.step / _STRIDE
    bottom = grid.tau[0]
    ends = np.ceil(np.log(np.maximum(80, c * (30 + 2 * abs(nu))) / bottom) / h).astype(int)
    fine = bottom * np.exp(h * np.arange(ends.max() + 2))
    basis = fine[:, None] ** (np.arange(source.shape[1]) - 1.5) * np.exp(-fine)[:, None]
    basis[abs(basis) < 1e-100] = 0  # subnormal numbers are slow
    forcing = np.zeros_like(basis)
    forcing[1:-1] = h**2 / 12 * (basis[:-2] + 10 * basis[1:-1] + basis[2:])
    gradient, constant = h**2 / 12 * fine**2, 1 - h**2 / 12 * (nu**2).real

    u, start = np.zeros((len(nu), grid.size)), np.empty((len(nu), 2))
    for n, (node, (p0, p1), (h0, h1)) in enumerate(zip(last, particular, homogeneous, strict=True)):
        span = slice(node * _STRIDE, ends[n])
        side = constant[n] - gradient[span] / c[n] ** 2
        centre, upper, right = 10 * side - 12, side[1:].copy(), forcing[span] @ source[n]
        # The first row says that u − particular is a multiple of the homogeneous solution.
        centre[0], upper[0], right[0] = h1, -h0, h1 * p0 - h0 * p1
        solution = lapack.dgtsv(side[:-1], centre, upper, right)[3]
        u[n, node:] = solution[::_STRIDE][: grid.size - node]
        start[n] = solution[:2]
    return u, start
