"""The separable local, equilateral and orthogonal templates, as Komatsu, Spergel & Wandelt use."""

from collections.abc import Sequence

import numpy as np
from scipy.special import erfc

from dshape.cosmology import Cosmology
from dshape.filters.camb import Transfer
from dshape.filters.dense import Dense
from dshape.filters.radial import radial_filters
from dshape.filters.separable import Terms

# Leg n weights k by P^(n/3). Rows: P1 P2 + 2 perms, (P1 P2 P3)^(2/3), and the six mixed products.
_LEGS = np.array([[0, 3, 3], [2, 2, 2], [1, 2, 3]])
_DEGENERACY = np.array([2, 6, 1])
# B = (18/5) f_NL times these combinations of the three rows.
SHAPES = {"local": (1 / 3, 0, 0), "equilateral": (-1, -2, 1), "orthogonal": (-3, -8, 3)}

_TAPER = 0.009  # 1/Mpc: cutting k smoothly keeps the filters from ringing in r
_CORE = 200.0  # Mpc about r_* within which the radial step is even


def direct_k_max(lmax: int) -> float:
    """Return the k (1/Mpc) beyond which multipoles up to `lmax` receive nothing that matters."""
    return max(0.205, lmax / 7300)


def exact_direct(
    names: Sequence[str],
    outputs: Sequence[int],
    cosmology: Cosmology,
    transfer: Transfer,
    fields: str,
    root_weight: np.ndarray,
) -> Dense:
    """Return the templates `names` on a converged radial rule.

    The rule is the trapezoid in u, with r = r_* + A sinh u: it resolves every k at last scattering,
    where alone the high k contribute, and goes on to three horizons for the lowest multipoles.
    """
    k_max = direct_k_max(len(root_weight) - 1)
    step = 1.5 / k_max / _CORE
    ends = np.arcsinh(np.array([-transfer.r_star, 3 * transfer.horizon - transfer.r_star]) / _CORE)
    u = np.arange(ends[0] + step / 2, ends[1], step)
    radii = transfer.r_star + _CORE * np.sinh(u)

    def weight(k: np.ndarray) -> np.ndarray:
        taper = erfc((k - k_max + 3 * _TAPER) / (_TAPER * np.sqrt(2))) / 2
        return taper * cosmology.primordial_power(k) ** (np.arange(4)[:, None] / 3)

    coefficients = 18 / 5 * np.array([SHAPES[name] for name in names]) / _DEGENERACY
    template, row = np.nonzero(coefficients)
    labels, legs = np.unique(_LEGS[row], return_inverse=True)
    filters = radial_filters(
        transfer, fields, (transfer.k[0], k_max), lambda k: weight(k)[labels], radii
    )
    return Dense.of(
        radii,
        step * _CORE * np.cosh(u) * radii**2,
        list(filters.swapaxes(0, 1)),
        Terms(legs.reshape(-1, 3), np.array(outputs)[template], coefficients[template, row]),
        root_weight,
        labels=labels,
        family=np.zeros(len(labels), dtype=int),
    )
