"""The radial filters f_l(r) = (2/π) ∫ k² dk g(k) T_l(k) j_l(kr).

The paper's factor (−1)^l is left out: it cancels, because l1 + l2 + l3 is even.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import roots_legendre

from dshape._jit import kernel
from dshape.templates.camb import Transfer

_RADII_AT_ONCE = 16
_PANEL_PHASE = 600.0  # radians of the fastest oscillation in one Gauss-Legendre panel


@kernel
def _turning_margin(x: float) -> int:
    """Return the l beyond which j_l(x) is below 1e-10 of its peak."""
    return int(x + 9.0 * x ** (1 / 3) + 14.0)


@kernel
def spherical_bessel(x: np.ndarray, table: np.ndarray) -> None:
    """Fill `table` (l, x) with j_l(x), for positive `x` in rising order."""
    n_l, n = table.shape
    inverse = 1.0 / x
    j0 = np.sin(x) * inverse
    j1 = (j0 - np.cos(x)) * inverse
    if x[0] > n_l:  # the upward recurrence is stable for l < x
        for i in range(n):
            table[0, i], table[1, i] = j0[i], j1[i]
        for l in range(1, n_l - 1):
            for i in range(n):
                table[l + 1, i] = (2 * l + 1) * inverse[i] * table[l, i] - table[l - 1, i]
        return
    # Miller's downward recurrence, each x starting at its own l so that none overflows.
    upper, current = np.zeros(n), np.zeros(n)
    waiting = n - 1
    start = _turning_margin(x[waiting])
    for l in range(max(start, n_l - 1), -1, -1):
        while waiting >= 0 and start == l:
            current[waiting] = 1e-100
            waiting -= 1
            start = _turning_margin(x[max(waiting, 0)])
        if l < n_l:
            for i in range(n):
                table[l, i] = current[i]
        for i in range(n):
            lower = (2 * l + 1) * inverse[i] * current[i] - upper[i]
            upper[i] = current[i]
            current[i] = lower
    for i in range(n):
        current[i] = j0[i] / table[0, i] if abs(j0[i]) > abs(j1[i]) else j1[i] / table[1, i]
    for l in range(n_l):
        for i in range(n):
            table[l, i] *= current[i]


@kernel
def _integrate(
    k: np.ndarray, weights: np.ndarray, transfer: np.ndarray, radii: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ_k weights[g, k] transfer[k, l, X] j_l(kr) to `out` (l, g, X, r)."""
    (n_l, n_g, n_fields, n), last = out.shape, len(k) - 1
    table, factors = np.zeros((4, n_l, n)), np.zeros((n_g, 4))
    # Four nodes at once, since `out` does not stay in the cache when there are many g.
    for first in range(0, len(k), 4):
        a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        factors.fill(0)
        for node in range(first, min(first + 4, len(k))):
            spherical_bessel(k[node] * radii, table[node - first])
            factors[:, node - first] = weights[:, node]
        for l in range(n_l):
            for g in range(n_g):
                for field in range(n_fields):
                    p = factors[g, 0] * transfer[a, l, field]
                    q = factors[g, 1] * transfer[b, l, field]
                    r = factors[g, 2] * transfer[c, l, field]
                    s = factors[g, 3] * transfer[d, l, field]
                    for i in range(n):
                        early = p * table[0, l, i] + q * table[1, l, i]
                        out[l, g, field, i] += early + r * table[2, l, i] + s * table[3, l, i]


def radial_filters(
    transfer: Transfer,
    fields: str,
    k_range: tuple[float, float],
    weight: Callable[[np.ndarray], np.ndarray],
    radii: np.ndarray,
    reach: float = 0.0,
) -> np.ndarray:
    """Return the filters (l, g, field, r), up to the l at which they vanish or `transfer` ends.

    The integral runs from edge to edge of `k_range` (1/Mpc), for positive and rising `radii` (Mpc).
    `weight` gives the functions g(k), shape (g, k), whose highest frequency in k is `reach` (Mpc).
    """
    frequency = transfer.horizon + radii[-1] + reach
    edges = [k_range[0]]
    while edges[-1] < k_range[1]:  # panels of an octave at most, since g may be a steep power
        edges.append(min(2 * edges[-1], edges[-1] + _PANEL_PHASE / frequency, k_range[1]))
    n_l = min(transfer.values.shape[1], _turning_margin(k_range[1] * transfer.horizon))
    shape = (n_l, len(weight(np.array(edges))), len(fields))
    runs = np.split(radii, range(_RADII_AT_ONCE, len(radii), _RADII_AT_ONCE))
    sums = [np.zeros((*shape, len(run))) for run in runs]
    for low, high in itertools.pairwise(edges):
        nodes, node_weights = roots_legendre(int(0.29 * frequency * (high - low)) + 10)
        k = low + (high - low) * (nodes + 1) / 2
        weights = (high - low) / np.pi * node_weights * k**2 * weight(k)
        values = transfer(k, fields)
        for run, total in zip(runs, sums, strict=True):
            _integrate(k, weights, values, run, total)
    return np.concatenate(sums, axis=-1)
