"""The leg of a vertex when π and σ mix at any strength, on real and on rotated conformal time.

With t = −kη, θ = t d/dt and M = m² + ρ², the state (π, p, σ, θσ) obeys

    θπ = ρσ − p,    θp = 3p + c²t²π,    (θ² − 3θ + M + t²)σ = ρp.

The leg K = F + iC is the correlator of that state with the final π. Its imaginary part is the
commutator, the one solution that vanishes as t³, and K has positive frequency. Those two facts fix
it with no expansion in t^(3/2 ± ν), so no mass is a special case.

Where m² < 0, F can exceed C by 10⁶⁰. Each is therefore integrated in the direction in which it
grows, and they are never added.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dshape._jit import kernel

ORDER = 20  # of the Taylor series of a step
_REACH = 1.5  # radians or e-folds that the fastest mode may cover in a step


class Mixing(NamedTuple):
    """The mixing ρ/H, M = (m² + ρ²)/H² and the sound speed."""

    rho: float
    mass: float
    c: float


class Legs(NamedTuple):
    """K as Taylor series in |t|/radius − 1 for (π, π̇, σ, σ̇), shape (radius, power, 4).

    `real` covers the first of the `radii`, and `rotated` all of them. `late` is K_π at t = 0.
    """

    radii: np.ndarray
    real: np.ndarray
    rotated: np.ndarray
    late: float


def spaced(low: float, high: float, per_e_fold: float, per_unit: float) -> np.ndarray:
    """Return times from `low` to `high` or past it, one apart in per_e_fold ln t + per_unit t."""
    scale = per_e_fold / per_unit
    first, last = (np.log(t / scale) + t / scale for t in (low, high))
    return scale * special.wrightomega(np.arange(first, last + 1 / per_e_fold, 1 / per_e_fold))


def solve_legs(model: Mixing, low: float, high: float, far: float, angle: float) -> Legs:
    """Return K from |t| = `low`, to `high` on the real axis and to `far` on t = |t| e^(−i angle).

    Both modes must have decayed by `far`, and c × `low` must be below 10⁻⁵.
    """
    rho, mass, c = model
    density = per_e_fold, per_unit = 4 + (np.sqrt(mass) + rho / 2) / _REACH, max(c, 1) / _REACH
    radii = spaced(low, max(high, (40 + 2 * np.sqrt(mass) + 2 * rho) / max(c, 1)), *density)
    # Further out the faster mode has died, and its steps need only be stable.
    sparse = per_e_fold, max(per_unit / 4, min(c, 1) / _REACH)
    radii = np.append(radii, spaced(radii[-1], far, *sparse)[1:])
    # K is carried from the real axis to the ray where it stops being the fastest growing mode.
    turn = max(0.3, 0.5 * np.sqrt(max(rho**2 - mass, 0))) / max(c, 1)
    inner, outer = np.searchsorted(radii, [min(turn, high), high])
    real, ray = radii[: outer + 1] + 0j, radii * np.exp(-1j * angle)

    # Going inwards, any two states turn into the two modes of positive frequency.
    guess = np.array([[1, 1j * c * ray[-1], 0, 0], [0, 0, 1, -1j * ray[-1]]])
    bases, factors = _follow_plane(model, ray[inner:][::-1].copy(), guess)

    def to_real_axis(n: int) -> tuple[np.ndarray, np.ndarray]:
        steps = int(angle * (per_e_fold + per_unit * radii[n])) + 1
        arc = ray[n] * np.exp(1j * angle / steps * np.arange(steps + 1))
        return _follow_plane(model, arc, bases[len(radii) - 1 - n])

    vanishing = radii[0] ** 3 * np.array([(rho**2 - mass) / 3, mass, rho, 3 * rho]) / mass
    commutator = _follow(model, real, vanishing + 0j).real
    modes = to_real_axis(outer)[0][-1]
    a = np.linalg.solve(np.concatenate([modes.imag, modes.real]).T, commutator[-1])
    early = ((a[:2] + 1j * a[2:]) @ modes).real
    on_real = _follow(model, real[::-1].copy(), early + 0j)[::-1].real + 1j * commutator
    # The Wronskian of F and C is conserved, and at t = 0 it is F_π.
    late = early @ (commutator[-1, [1, 0, 3, 2]] * [1, -1, -1, 1]) / radii[outer] ** 3

    arc_bases, arc_factors = to_real_axis(inner)
    turned = _retrace(arc_bases, arc_factors, on_real[inner])[0]
    inside = _follow(model, ray[: inner + 1][::-1].copy(), turned)
    on_ray = np.concatenate([inside[:0:-1], _retrace(bases, factors, turned)[::-1]])
    return Legs(radii, _tabulate(model, real, on_real), _tabulate(model, ray, on_ray), late)


@kernel
def _expand(model: Mixing, t: complex, state: np.ndarray, series: np.ndarray) -> None:
    """Fill `series`, shape (power, 4), with the state at t (1 + u) in powers of u."""
    rho, mass, c = model
    t2 = t * t
    pi, p, sigma, slope = state[0], state[1], state[2], state[3]
    pi1 = pi2 = sigma1 = sigma2 = 0j  # the two powers before
    for n in range(ORDER):
        series[n, 0], series[n, 1], series[n, 2], series[n, 3] = pi, p, sigma, slope
        pull, push = t2 * (pi + pi1 + pi1 + pi2), t2 * (sigma + sigma1 + sigma1 + sigma2)
        pi1, pi2, sigma1, sigma2 = pi, pi1, sigma, sigma1
        f = 1 / (n + 1)
        pi, p, sigma, slope = (
            _times(f, _times(rho, sigma) - p - _times(n, pi)),
            _times(f, _times(3 - n, p) + _times(c * c, pull)),
            _times(f, slope - _times(n, sigma)),
            _times(f, _times(3 - n, slope) - _times(mass, sigma) + _times(rho, p) - push),
        )


@kernel
def _times(factor: float, z: complex) -> complex:
    return complex(factor * z.real, factor * z.imag)  # numba would make the factor complex


@kernel
def _step(model: Mixing, start: complex, end: complex, state: np.ndarray, work: np.ndarray) -> None:
    """Move `state` from one time to the next, in place."""
    _expand(model, start, state, work)
    u = (end - start) / start
    a = b = c = d = 0j
    for n in range(ORDER - 1, -1, -1):
        a, b, c, d = a * u + work[n, 0], b * u + work[n, 1], c * u + work[n, 2], d * u + work[n, 3]
    state[0], state[1], state[2], state[3] = a, b, c, d


@kernel
def _follow(model: Mixing, path: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return one solution along a path of complex times, shape (time, 4)."""
    states, work = np.empty((len(path), 4), np.complex128), np.empty((ORDER, 4), np.complex128)
    for n in range(len(path)):
        for i in range(4):
            states[n, i] = states[n - 1, i] if n else start[i]
        if n:
            _step(model, path[n - 1], path[n], states[n], work)
    return states


@kernel
def _follow_plane(
    model: Mixing, path: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Follow two solutions, and keep them orthonormal so that the faster does not hide the slower.

    Returns the bases, shape (time, 2, 4), and the triangular factors taken out, (time, 2, 2).
    """
    bases = np.empty((len(path), 2, 4), np.complex128)
    factors = np.empty((len(path), 2, 2), np.complex128)
    work = np.empty((ORDER, 4), np.complex128)
    for n in range(len(path)):
        for j in range(2):
            state = bases[n, j]
            for i in range(4):
                state[i] = bases[n - 1, j, i] if n else start[j, i]
            if n:
                _step(model, path[n - 1], path[n], state, work)
            if j:
                factors[n, 0, 1] = _overlap(bases[n, 0], state)
                for i in range(4):
                    state[i] -= factors[n, 0, 1] * bases[n, 0, i]
            factors[n, j, j] = norm = np.sqrt(_overlap(state, state).real)
            for i in range(4):
                state[i] = _times(1 / norm, state[i])
    return bases, factors


@kernel
def _overlap(first: np.ndarray, second: np.ndarray) -> complex:
    total = 0j
    for i in range(4):
        total += first[i].conjugate() * second[i]
    return total


@kernel
def _retrace(bases: np.ndarray, factors: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the solution in the plane of `_follow_plane` that ends in `end`, shape (time, 4)."""
    states = np.empty((len(bases), 4), np.complex128)
    a, b = _overlap(bases[-1, 0], end), _overlap(bases[-1, 1], end)
    for n in range(len(bases) - 1, -1, -1):
        for i in range(4):
            states[n, i] = a * bases[n, 0, i] + b * bases[n, 1, i]
        b = _times(1 / factors[n, 1, 1].real, b)
        a = _times(1 / factors[n, 0, 0].real, a - factors[n, 0, 1] * b)
    return states


@kernel
def _tabulate(model: Mixing, path: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the series of (π, π̇, σ, σ̇) about each time, shape (time, power, 4)."""
    table = np.empty((len(path), ORDER, 4), np.complex128)
    for n in range(len(path)):
        _expand(model, path[n], states[n], table[n])
        for power in range(ORDER):
            table[n, power, 1] -= _times(model.rho, table[n, power, 2])
            table[n, power, 3] = -table[n, power, 3]
    return table
