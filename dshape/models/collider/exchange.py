"""Exact bispectrum shapes from the exchange of one massive particle.

With the massive field carrying k₃, S is a sum over the orderings of the momenta of
∫ dτ τ⁻⁴ e^(−pτ) v Ψ / 4cⁿ. The cubic vertex e^(−pτ) v knows only the triangle, and the sourced
field Ψ only the mass and sound speed. So all shapes are one product of two matrices.
"""

import itertools

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dshape._errors import InputError
from dshape.models.bins import sorted_sides
from dshape.models.collider.masses import CONVENTIONS, check_models, mass_index, spin_of
from dshape.models.collider.mode import TAIL_POWERS, TimeGrid, mode_weights

_C_S_POWERS = {"pidot2_sigma": 6, "gradpi2_sigma": 8, "spin1": 8, "spin2": 10}
_POWERS = np.arange(8)  # polynomials in τ are arrays of coefficients over these
_SMALLEST_NU = 1e-5
_REMOVABLE = (0.5, 1.0)  # values of ν at which separate terms diverge
_STENCIL = 1e-3 * np.array([-3, -2, -1, 1, 2, 3])
_BLOCK = 512  # models or triangles at a time, to stay in cache


def exchange_shape(
    vertex: str,
    mu: ArrayLike,
    c_s: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    convention: str = CONVENTIONS[0],
    normalise: bool = True,
) -> np.ndarray:
    """Return the shape S(x, y)/S(1, 1) from the exchange of one massive particle, untilted.

    Parameters
    ----------
    vertex
        ``"pidot2_sigma"``, ``"gradpi2_sigma"``, ``"spin1"`` or ``"spin2"``.
    mu
        √(m²/H² − 9/4), or √(m²/H² − (s − 1/2)²) for spin s. Imaginary for a light field.
    c_s
        The Goldstone's sound speed over the massive field's, from 0.01 to 100.
    x, y
        k1/k3 and k2/k3.
    convention
        The propagator of a spinning field. ``"equation-of-motion"`` solves the sourced Proca or
        Fierz–Pauli equation. ``"scalar-propagator"`` differentiates a time-ordered scalar one.
    normalise
        If false, return N² (k1 k2 k3)² B_π for H = 1 and unit couplings, which stays finite where
        S(1, 1) crosses zero.

    Returns
    -------
    ndarray
        The broadcast shape of `mu` and `c_s`, followed by that of `x` and `y`.

    Examples
    --------
    >>> print(exchange_shape("pidot2_sigma", 2.0, 1.0, 0.5, 0.5).round(6))
    0.837667
    """
    try:
        mu, c_s = np.broadcast_arrays(mu, np.asarray(c_s, dtype=float))
        x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Give numbers, with mu broadcasting against c_s and x against y ({error})."
        ) from None
    models, triangles = exchange_factors(
        vertex, mu.ravel(), c_s.ravel(), np.append(x, 1), np.append(y, 1), convention
    )
    shapes = models @ triangles
    values = shapes[:, :-1] / shapes[:, -1:] if normalise else shapes[:, :-1]
    return values.reshape(mu.shape + x.shape)[()]


def exchange_factors(
    vertex: str, mu: np.ndarray, c_s: np.ndarray, x: np.ndarray, y: np.ndarray, convention: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return matrices (model, term) and (term, triangle) whose product is the unnormalised S.

    `mu` and `c_s` have shape (model,), and `x` and `y` shape (triangle,).
    """
    if convention not in CONVENTIONS:
        raise InputError(f"convention = {convention!r}; choose from {', '.join(CONVENTIONS)}.")
    if not len(mu):
        raise InputError("There is no model to compute; give at least one mu and one c_s.")
    nu = mass_index(mu)
    check_models(vertex, nu, c_s)
    sides = sorted_sides(x, y)
    grid = TimeGrid.covering(sides.min(), nu.imag.max())
    models = [
        _regular_model_terms(vertex, grid, nu[n : n + _BLOCK], c_s[n : n + _BLOCK], convention)
        for n in range(0, len(nu), _BLOCK)
    ]
    triangles = [
        sum(
            _triangle_terms(vertex, grid, k1 / k3, k2 / k3)
            for k1, k2, k3 in itertools.permutations(sides[:, n : n + _BLOCK])
        )
        for n in range(0, len(x), _BLOCK)
    ]
    return np.vstack(models), np.vstack(triangles).T


def _times_tau(polynomial: np.ndarray, power: int = 1) -> np.ndarray:
    return np.roll(polynomial, power, axis=-1)  # _POWERS leaves room, so only zeros wrap round


def _theta(polynomial: np.ndarray, decay: np.ndarray | float = 1.0) -> np.ndarray:
    """Apply τ d/dτ to polynomial × e^(−decay τ), and return the new polynomial."""
    return _POWERS * polynomial - decay * _times_tau(polynomial)


def _regular_model_terms(
    vertex: str, grid: TimeGrid, nu: np.ndarray, c: np.ndarray, convention: str
) -> np.ndarray:
    """Return `_model_terms`, interpolated in ν across its removable singularities."""
    nu = np.where(abs(nu) < _SMALLEST_NU, 1j * _SMALLEST_NU, nu)
    pole = np.where(nu.real < np.mean(_REMOVABLE), *_REMOVABLE)
    near = abs(nu - pole) < 0.999 * abs(_STENCIL).min()
    terms = _model_terms(vertex, grid, np.where(near, pole + _STENCIL[0], nu), c, convention)
    if near.any():
        offset = (nu - pole).real[near, None]
        terms[near] = 0
        for node in _STENCIL:
            others = _STENCIL[node != _STENCIL]
            lagrange = ((offset - others) / (node - others)).prod(axis=1, keepdims=True)
            shifted = pole[near] + node + 0j
            terms[near] += lagrange * _model_terms(vertex, grid, shifted, c[near], convention)
    return terms


def _model_terms(
    vertex: str, grid: TimeGrid, nu: np.ndarray, c: np.ndarray, convention: str
) -> np.ndarray:
    """Return the side of the integral that depends on mass and sound speed, (model, term).

    Its columns are the weights of χ, once for each vertex function of `_triangle_terms`, and
    then the polynomial of the contact term.
    """
    spin = spin_of(vertex)
    mass, g = (2.25 - nu**2).real[:, None], 2 / (3 * c[:, None] ** 2)
    one = np.ones_like(mass)
    j = one * ((spin == _POWERS) | (spin + 1 == _POWERS))
    on_shell = convention == CONVENTIONS[0]
    if spin == 0:
        source, contact, factors = one * (_POWERS == 2), 0 * j, [one]
    elif spin == 1:
        source, contact, factors = one * (_POWERS == 3), on_shell * j, [one]
    else:
        source = 2 * _theta(j) - mass * j + g * _times_tau(j, 2)
        contact, factors = 4 * j, [-mass, one, g]
        if not on_shell:
            contact += _theta(_theta(j)) - 3 * _theta(j) + (2 - mass) * j + g / 2 * _times_tau(j, 2)
    weights = mode_weights(grid, nu, c, source, spin)
    terms = np.hstack([*(factor * weights for factor in factors), contact])
    return terms / (4 * c[:, None] ** _C_S_POWERS[vertex])


def _vertex_polynomial(vertex: str, r1: np.ndarray, r2: np.ndarray) -> np.ndarray:
    """Return the cubic vertex v for r = k/k₃, shape (triangle, power)."""
    cos12 = (1 - r1**2 - r2**2) / (2 * r1 * r2)
    cos23 = ((r1 - r2) * (r1 + r2) - 1) / (2 * r2)
    v = np.zeros((len(r1), len(_POWERS)))
    if vertex == "pidot2_sigma":
        v[:, 4] = r1 * r2
    elif vertex == "gradpi2_sigma":
        v[:, 2], v[:, 3], v[:, 4] = cos12, cos12 * (r1 + r2), cos12 * r1 * r2
    elif vertex == "spin1":
        v[:, 3], v[:, 4] = r1 * cos23, r1 * cos23 * r2
    else:
        v[:, 4] = r1 * r2 * (cos23**2 - 1 / 3)
        v[:, 5] = v[:, 4] * r2
    return v


def _triangle_terms(vertex: str, grid: TimeGrid, r1: np.ndarray, r2: np.ndarray) -> np.ndarray:
    """Return the side of the integral that depends on one ordered triangle, (triangle, term)."""
    v, p, tau = _vertex_polynomial(vertex, r1, r2), (r1 + r2)[:, None], grid.tau
    # Integration by parts moves each θ from χ onto the vertex, as 3 − θ.
    functions = {
        0: [v],
        1: [v - _theta(v, p)],
        2: [v, 2 * _theta(v, p), _times_tau(v, 2)],
    }[spin_of(vertex)]
    decay = np.exp(-np.minimum(p * tau, 200))  # subnormal numbers are slow
    lag = np.arange(TAIL_POWERS[-1] + 1)
    taylor = (-p * tau[0]) ** lag * special.rgamma(lag + 1)
    columns = []
    for w in functions:
        tail = np.zeros_like(taylor)
        for n in _POWERS:
            tail[:, n:] += w[:, n, None] * tau[0] ** n * taylor[:, : len(lag) - n]
        columns += [decay * (w @ tau ** _POWERS[:, None]), tail[:, TAIL_POWERS]]
    # Contact terms integrate to Gamma functions. Powers that would diverge never occur.
    order = np.maximum(_POWERS[:, None] + _POWERS - 3, 1)
    inverse = (1 + p) ** -np.arange(order.max() + 1.0)
    contact = np.einsum("tn,nm,tnm->tm", v, special.gamma(order), inverse[:, order])
    return np.hstack([*columns, contact])
