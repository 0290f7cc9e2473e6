"""Bispectrum shapes from single, double and triple exchange of a scalar, at any mixing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dshape._errors import InputError
from dshape.models.bins import sorted_sides
from dshape.models.collider.contact import Contour, contact_integrals
from dshape.models.collider.legs import Mixing
from dshape.models.collider.masses import MIXED, check_mixed, mass_index, real_numbers


def mixed_shape(
    vertex: str,
    rho: ArrayLike,
    mu: ArrayLike,
    c_s: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    normalise: bool = True,
) -> np.ndarray:
    """Return the shape S(x, y)/S(1, 1) of one vertex, at any mixing ρ π̇σ, untilted.

    Parameters
    ----------
    vertex
        ``"pidot3"``, ``"pidot_dpi2"``; the single exchanges ``"sigma_pidot2"``, ``"sigma_dpi2"``;
        the double ones ``"pidot_sigma2"``, ``"pidot_sigmadot2"``, ``"sigmadot_dpi_dsigma"``; or
        the triple one ``"sigma3"``.
    rho
        The mixing in units of H, from 10⁻⁶ to 20.
    mu
        √((m² + ρ²)/H² − 9/4), up to 50. Imaginary for a light field, up to 1.49j. Where
        ρ² > μ² + 9/4, m² is negative and the modes pass through an instability.
    c_s
        The Goldstone's sound speed over the massive field's, from 0.01 to 10.
    x, y
        k1/k3 and k2/k3.
    normalise
        If false, return S itself for L ⊃ −λ × vertex, such that f_NL = (10/9) S(1, 1) λ/Δ_ζ with
        λ in units of H. It stays finite where S(1, 1) crosses zero.

    Returns
    -------
    ndarray
        The broadcast shape of `rho`, `mu` and `c_s`, followed by that of `x` and `y`.

    Examples
    --------
    >>> print(mixed_shape("sigma_pidot2", 0.01, 2.0, 1.0, 0.5, 0.5).round(6))
    0.837667
    """
    rho, nu, c_s = real_numbers(rho, "rho"), mass_index(mu), real_numbers(c_s, "c_s")
    x, y = real_numbers(x, "x"), real_numbers(y, "y")
    try:
        rho, nu, c_s = np.broadcast_arrays(rho, nu, c_s)
        x, y = np.broadcast_arrays(x, y)
    except ValueError as error:
        raise InputError(
            f"rho, mu and c_s must broadcast together, and x against y ({error})."
        ) from None
    shapes, _ = mixed_shapes(
        [vertex], rho.ravel(), nu.ravel(), c_s.ravel(), np.append(x, 1), np.append(y, 1)
    )
    values = shapes[0, :, :-1] / shapes[0, :, -1:] if normalise else shapes[0, :, :-1]
    return values.reshape(rho.shape + x.shape)[()]


def mixed_shapes(
    vertices: Sequence[str],
    rho: np.ndarray,
    nu: np.ndarray,
    c_s: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unnormalised S, (vertex, model, triangle), and the gain in power R, (model,).

    `rho`, `nu` and `c_s` have shape (model,), and `x` and `y` shape (triangle,).
    """
    check_mixed(vertices, rho, nu, c_s)
    models = list(map(Mixing, rho.tolist(), (2.25 - nu**2).real.tolist(), c_s.tolist()))
    shapes, gain = contact_integrals(models, sorted_sides(x, y), Contour())
    return shapes[[MIXED.index(vertex) for vertex in vertices]], gain
