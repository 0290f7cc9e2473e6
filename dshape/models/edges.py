"""A formula at the edges of the triangle, found from its values inside."""

from collections.abc import Callable

import numpy as np

# S on flat arrays of x, y and k3.
ShapeFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ORDER = 4
_SMOOTH = 1e-2  # the largest share of a value that the last order of an extrapolation may add
_INSIDE = 1e-15


def with_limits(shape: ShapeFunction, x: np.ndarray, y: np.ndarray, k3: np.ndarray) -> np.ndarray:
    """Evaluate, and replace what is not finite by its limit, if two directions agree on one."""
    values = shape(x, y, k3)
    bad = ~np.isfinite(values)
    if not bad.any():
        return values
    x, y, k3 = x[bad], y[bad], k3[bad]
    typical = abs(shape(0.8 * x, 1 - 0.3 * np.minimum(0.8 * x, 1 - 0.8 * x), k3))

    def towards(shrink: float, depth: float, steps: np.ndarray) -> np.ndarray:
        target = shrink * x
        dx, dy = target - x, 1 - depth * np.minimum(target, 1 - target) - y
        return np.array([shape(x + step * dx, y + step * dy, k3) for step in steps])

    found = np.full(len(x), np.nan, values.dtype)
    directions = (0.8, 0.37), (0.6, 0.71)
    with np.errstate(all="ignore"):
        # 0/0 cancels badly close by, and 0 log 0 converges only there.
        for steps, coefficients, tolerance in (
            ([1e-9, 1e-12], [[1, 0], [0, 1]], 1e-3),
            (4e-3 * np.arange(1, 5), [[3, -3, 1, 0], [4, -6, 4, -1]], 1e-5),
        ):
            limits = np.vstack([coefficients @ towards(*d, np.array(steps)) for d in directions])
            spread = abs(limits - limits[-1]).max(axis=0)
            found = np.where(spread <= tolerance * (abs(limits[-1]) + typical), limits[-1], found)
    values[bad] = np.where(np.isfinite(found), found, values[bad])
    return values


def continued(
    shape: ShapeFunction, x: np.ndarray, y: np.ndarray, k3: np.ndarray
) -> np.ndarray | None:
    """Evaluate, extrapolating to the points with x + y < 1. None if the fold is not smooth."""
    past = 1 - x - y > 1e-12
    values = with_limits(shape, x, np.maximum(y, 1 - x) + _INSIDE * past, k3)
    if not past.any():
        return values
    typical = np.median(abs(np.nan_to_num(values)))
    x, distance, k3 = x[past], (1 - x - y)[past], k3[past]
    step = np.minimum(distance, x / (_ORDER + 1))
    inside = [with_limits(shape, x, 1 - x + n * step, k3) for n in range(1, _ORDER + 1)]
    differences = np.array([values[past], *inside])
    size = abs(differences).max(axis=0) + typical
    total, factor = differences[0], 1.0
    with np.errstate(all="ignore"):
        for n in range(_ORDER):  # Newton's series
            differences = np.diff(differences, axis=0)
            factor = factor * (-distance / step - n) / (n + 1)
            total = total + factor * differences[0]
        if (abs(factor * differences[0]) > _SMOOTH * size).any():
            return None
    values[past] = total
    return values


def has_pole_at_fold(shape: ShapeFunction, k3: float) -> bool:
    """Tell whether S grows so fast towards x + y = 1 that its integral diverges."""
    x = np.array([0.21, 0.43])
    far, near = (abs(shape(x, 1 - x + gap, np.full(2, k3))) for gap in (1e-7, 1e-10))
    return bool((near > 500 * far + 1e-300).all())
