"""sin(C ln K + φ), with K = k1 + k2 + k3, as a sum of damped waves in K, each of which separates.

K^(iC) is an integral of exp(−tK) over ln t. On the real axis its terms would cancel to one part in
exp(πC/2). With t = τ(δ + i) they cancel only to exp(Cδ), and each wave lives where τK is near C.
The weights are fitted, which takes fewer waves than the trapezoid rule.
"""

import functools

import numpy as np

from dshape._errors import DshapeError
from dshape.models.algebra import Sum, added, expanded, scaled

_LEAST_K = 3e-4  # 1/Mpc: below the perimeter of any triangle that the quadrupole sees
_CANCELLATION = 3.0  # Cδ
_SHARED = 5  # every C up to a multiple of this has the same waves, and so the same legs


@functools.cache
def _waves(top: float, k_max: float, error: float) -> tuple[list[Sum], np.ndarray, np.ndarray]:
    """Return waves that fit any C up to `top`, a grid of K, and the map from values to weights."""
    damping = _CANCELLATION / top
    low, high = 0.5 / (3 * k_max), 2.5 * top / _LEAST_K
    perimeter = np.geomspace(_LEAST_K, 3 * k_max, 4000)
    targets = np.exp(1j * np.outer(np.log(perimeter), np.linspace(0, top, 6)))
    for density in (top + 4) / (2 * np.pi) * 1.1 ** np.arange(16):
        rates = np.geomspace(low, high, int(density * np.log(high / low)) + 1)
        values = np.exp(np.outer(perimeter, rates) * (1j - damping))
        design = np.hstack([values.real, values.imag])
        left, singular, right = np.linalg.svd(design, full_matrices=False)
        ridge = len(perimeter) * (error / 100) ** 2  # keeps the weights, and so round-off, small
        inverse = right.T * (singular / (singular**2 + ridge)) @ left.T
        if abs(design @ (inverse @ targets) - targets).max() <= error:
            total = "(k1 + k2 + k3)"
            waves = [
                expanded(f"exp(-{damping * rate!r} * {total}) * {wave}({rate!r} * {total})")
                for wave in ("cos", "sin")
                for rate in rates.tolist()
            ]
            return waves, perimeter, inverse
    raise DshapeError(f"No sum of waves is within {error:g} of a resonance; raise the tolerance.")


def resonance(frequency: float, phase: float, k_max: float, error: float) -> list[Sum]:
    """Return terms whose sum is within `error` of sin(C ln K + φ), for every k up to `k_max`."""
    top = _SHARED * max(1.0, float(np.ceil(frequency / _SHARED)))
    waves, perimeter, inverse = _waves(top, k_max, error)
    weights = inverse @ np.sin(frequency * np.log(perimeter) + phase)
    pairs = zip(np.reshape(range(len(waves)), (2, -1)).T, weights.reshape(2, -1).T, strict=True)
    return [added(scaled(waves[n], w) for n, w in zip(*pair, strict=True)) for pair in pairs]
