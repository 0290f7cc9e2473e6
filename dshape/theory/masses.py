"""The vertices, masses and sound speeds for which exchange shapes exist and are accurate."""

import numpy as np
from numpy.typing import ArrayLike

from dshape._errors import InputError

SPINS = {"pidot2_sigma": 0, "gradpi2_sigma": 0, "spin1": 1, "spin2": 2}
CONVENTIONS = ("equation-of-motion", "scalar-propagator")
PARTIALLY_MASSLESS = 0.499  # ν; beyond it the spin-2 shape is a cancellation that grows as c_s⁴
_PARTIALLY_MASSLESS_C_S = 3.0
_LIGHTEST_SCALAR = 1.49
_HEAVIEST = 50.0
_C_S_RANGE = (0.01, 100.0)
_ROUND_OFF = 1 + 1e-12


def spin_of(vertex: str) -> int:
    """Return the spin of the particle that `vertex` exchanges."""
    if vertex not in SPINS:
        raise InputError(f"Unknown vertex {vertex!r}; choose from {', '.join(SPINS)}.")
    return SPINS[vertex]


def mass_index(mu: ArrayLike) -> np.ndarray:
    """Return ν: iμ for a heavy field, and Im μ for a light one."""
    try:
        mu = np.asarray(mu, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"mu = {mu!r}; give a number, such as 2 or 0.3j.") from None
    valid = np.isfinite(mu) & (mu.real >= 0) & ((mu.real == 0) | (mu.imag == 0))
    if not valid.all():
        raise InputError(
            f"mu = {mu[~valid][0]:g}; give a real mu >= 0 for a heavy field, or an imaginary one, "
            "such as 0.3j, for a light field."
        )
    return abs(mu.imag) + 1j * mu.real


def check_models(vertex: str, nu: np.ndarray, c_s: np.ndarray) -> None:
    """Refuse unphysical masses, and models outside the range in which the method is accurate."""
    spin, lightest = spin_of(vertex), nu.real.max()
    outside = ~((c_s * _ROUND_OFF >= _C_S_RANGE[0]) & (c_s <= _C_S_RANGE[1] * _ROUND_OFF))
    if outside.any():
        raise InputError(
            f"c_s = {c_s[outside][0]:g}; choose it from {_C_S_RANGE[0]:g} to {_C_S_RANGE[1]:g}."
        )
    if nu.imag.max() > _HEAVIEST:
        raise InputError(
            f"mu = {nu.imag.max():g} is past the limit of {_HEAVIEST:g}; lower it, or fit the "
            "self-interaction that so heavy a field leaves."
        )
    if spin and lightest > 0.5 * _ROUND_OFF:
        raise InputError(
            f"mu = {lightest:g}j puts the mass of {vertex} below the Higuchi bound; "
            "keep Im(mu) <= 0.5."
        )
    if lightest > _LIGHTEST_SCALAR * _ROUND_OFF:
        raise InputError(
            f"mu = {lightest:g}j: the exchange diverges for a massless scalar, mu = 1.5j; "
            f"keep Im(mu) <= {_LIGHTEST_SCALAR}."
        )
    cancels = (nu.real > PARTIALLY_MASSLESS * _ROUND_OFF) & (c_s > _PARTIALLY_MASSLESS_C_S)
    if spin == 2 and cancels.any():
        raise InputError(
            f"At the Higuchi bound the spin2 shape is lost to round-off for c_s > "
            f"{_PARTIALLY_MASSLESS_C_S:g}; keep Im(mu) <= {PARTIALLY_MASSLESS}."
        )
