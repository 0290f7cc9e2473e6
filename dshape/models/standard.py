"""The scale-invariant shapes that have names, as functions of x = k1/k3 ≤ y = k2/k3 ≤ 1."""

from typing import Any

import numpy as np

from dshape.models.collider.masses import mass_index


def local(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the local shape."""
    return (x**3 + y**3 + 1) / (3 * x * y)


def equilateral(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the equilateral shape, in a form that does not cancel in the squeezed limit."""
    return (x + (y - 1)) * (x - (y - 1)) * (1 + y - x) / (x * y)


def orthogonal(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the orthogonal shape of CMB analyses."""
    return 3 * equilateral(x, y) - 2


def flattened(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return (equilateral − orthogonal)/2, which is 0 at x = y = 1 and 1 on folded triangles."""
    return 1 - equilateral(x, y)


def pidot3(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the shape of the self-interaction π̇³."""
    return 27 * x * y / (x + y + 1) ** 3


def pidot_gradpi2(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the shape of the self-interaction π̇(∂π)²."""
    total = x + y + 1
    terms = sum(
        a**2 * (a**2 - b**2 - c**2) * (1 + (b + c) / total + 2 * b * c / total**2)
        for a, b, c in ((x, y, 1), (y, 1, x), (1, x, y))
    )
    return -9 / 17 * terms / (x * y * total)


def collider(x: np.ndarray, y: np.ndarray, *, mu: complex, phase: float) -> np.ndarray:
    """Return the squeezed form √x cos(μ ln x + phase), or x^(1/2 − Im μ) cos(phase) if light."""
    nu = mass_index(mu)
    return x ** (0.5 - nu.real) * np.cos(nu.imag * np.log(x) + phase)


def exchange(vertex: str, x: np.ndarray, y: np.ndarray, **parameters: Any) -> np.ndarray:
    """Return `exchange_shape`, which is imported late because SciPy is slow to import."""
    from dshape.models.collider.exchange import exchange_shape

    return exchange_shape(vertex, x=x, y=y, **parameters)


def mixed(vertex: str, x: np.ndarray, y: np.ndarray, **parameters: Any) -> np.ndarray:
    """Return `mixed_shape`, which is imported late because numba is slow to import."""
    from dshape.models.collider.mixed import mixed_shape

    return mixed_shape(vertex, x=x, y=y, **parameters)
