"""The triangles at which a template is evaluated, to compare it with binned estimates."""

import dataclasses
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dshape._errors import InputError
from dshape.models.algebra import tilted

_NODES = 8  # Gauss–Legendre nodes along each k of a bin
_NEIGHBOURS = 4  # at which a model is tried, to see whether its centre speaks for a bin
_WEIGHTED = 0.1  # how far the CMB's weights can move the mean of cos² from a third
_WIDEST = 0.1  # the x up to which the angle is checked
_SMALLEST_X = 1e-6


class Spectrum(NamedTuple):
    """The tilt of the power spectrum that the measured shape was divided by, and its pivot."""

    n_s: float
    pivot: float  # 1/Mpc


@dataclasses.dataclass(frozen=True, eq=False)
class Triangles:
    """Triangles with x ≤ y ≤ 1, and the weights that turn values on them into bins.

    Every array has shape (bin, point).
    """

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray  # those of a bin sum to one
    k3: np.ndarray | None  # the longest side in 1/Mpc, or None where bins sum over scales
    spectrum: Spectrum
    checks: np.ndarray | None = None  # weights whose sum estimates a bin's error; None for zero
    angles: np.ndarray | None = None  # weights of the mean over the angle; zero unless squeezed

    @classmethod
    def at_centres(
        cls, x: np.ndarray, y: np.ndarray, k3: np.ndarray | None, spectrum: Spectrum
    ) -> Self:
        """Return one triangle for each bin, from labels of shape (bin,)."""
        weights = np.ones((len(x), 1))
        return cls(x[:, None], y[:, None], weights, None if k3 is None else k3[:, None], spectrum)

    def with_neighbours(self, per_octave: int) -> Self:
        """Add triangles across each centre's bin, whose straight line should meet the centre."""
        nodes, node_weights = np.polynomial.legendre.leggauss(_NEIGHBOURS)
        x, y, half = self.x, self.y, np.log(2) / per_octave / 2
        isosceles = np.isclose(x, y, rtol=1e-3)  # there both sides move, and elsewhere k1 alone
        low = np.log(np.maximum(np.where(isosceles, 0.5, 1 - y) / x, np.exp(-half)))
        high = np.minimum(half, -np.log(x))
        centre = (low + high) / (low - high)
        factors = np.exp(np.hstack([0 * x, (low + high) / 2 + (high - low) / 2 * nodes]))
        # Where a bin holds every angle, the same nodes run over cos ϑ too.
        squeezed, cosines = self._squeezed(per_octave), np.append(0, (1 + nodes) / 2)
        return dataclasses.replace(
            self,
            x=x * factors,
            y=np.where(squeezed, 1 - cosines * x * factors, y * factors**isosceles),
            weights=np.eye(1, 1 + _NEIGHBOURS).repeat(len(x), axis=0),
            k3=None if self.k3 is None else self.k3 * factors,
            checks=np.hstack([-(x**0), node_weights / 2 * (1 + 3 * nodes * centre)]),
            angles=squeezed * np.append(0, node_weights / 2),
        )

    def _squeezed(self, per_octave: int) -> np.ndarray:
        """Tell which centres, shape (bin, 1), stand for every angle between k1 and k3."""
        return (self.x < squeezed_below(per_octave)) & (1 - self.y < 1e-3 * self.x)

    def spread_over_bins(self, per_octave: int | None) -> Self:
        """Return a rule for the mean over dk1 dk2 dk3 of the triangles in each centre's bin."""
        if per_octave is None:
            raise InputError("The width of these bins is unknown; evaluate at their centres.")
        edge = 2 ** (0.5 / per_octave)
        nodes, node_weights = np.polynomial.legendre.leggauss(_NODES)

        def rule(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            half = np.maximum(high - low, 0)[..., None] / 2
            return low[..., None] + half * (1 + nodes), half * node_weights

        x, y = self.x[:, 0], self.y[:, 0]
        k1, w1 = rule(x / edge, x * edge)
        k2, w2 = rule(np.maximum(y[:, None] / edge, 1 / edge - k1), y[:, None] * edge + 0 * k1)
        k1 = k1[..., None]
        k3, w3 = rule(np.maximum(abs(k1 - k2), 1 / edge), np.minimum(k1 + k2, edge))
        weights = (w1[..., None, None] * w2[..., None] * w3).reshape(len(x), -1)
        sides = np.sort(np.broadcast_arrays(k1[..., None], k2[..., None], k3), axis=0)
        low, middle, high = sides.reshape(3, len(x), -1)
        weights /= weights.sum(axis=1, keepdims=True)
        angles, square = weights * self._squeezed(per_octave), ((high - middle) / low) ** 2
        square -= np.vecdot(weights, square)[:, None]
        return dataclasses.replace(
            self,
            x=low / high,
            y=middle / high,
            weights=weights,
            k3=None if self.k3 is None else self.k3 * high,
            checks=_WEIGHTED * angles * square / np.vecdot(weights, square**2)[:, None],
            angles=angles,
        )

    @cached_property
    def _tilted(self) -> tuple[np.ndarray, np.ndarray]:
        power = (4 - self.spectrum.n_s) / 3
        return self.x.ravel() ** power, self.y.ravel() ** power

    @cached_property
    def sides(self) -> np.ndarray:
        """Those of triangles that have a k3, 1/Mpc, shape (3, triangle)."""
        assert self.k3 is not None
        return self.k3.ravel() * np.array([*self.ratios(tilt=False), np.ones(self.x.size)])

    @cached_property
    def tilted_sides(self) -> np.ndarray:
        """The `sides` as q, which carries the tilt."""
        return tilted(self.sides, *self.spectrum)

    def ratios(self, *, tilt: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return x and y, flat. The tilt replaces k by k^((4 − n_s)/3)."""
        return self._tilted if tilt else (self.x.ravel(), self.y.ravel())

    def at_fixed_angle(self, *, tilt: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return x as `ratios` does, and the y that keeps cos ϑ = (1 − y)/x."""
        (x, y), moved = self.ratios(tilt=False), self.ratios(tilt=tilt)[0]
        return moved, 1 - np.minimum((1 - y) / x, 1) * moved


def squeezed_below(per_octave: int) -> float:
    """Return the x below which one bin holds every angle between k1 and k3."""
    return min(np.log(2) / per_octave, _WIDEST)


def sorted_sides(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the sides in increasing order, with the longest 1, shape (3, triangle)."""
    sides = np.sort([x, y, np.ones_like(x)], axis=0)
    with np.errstate(invalid="ignore"):
        sides /= sides[2]
    # The tilt takes folded triangles a little past the fold, where the integral still converges.
    closes = (sides[0] + sides[1] >= 0.9) & (sides[0] >= 0.6 * (1 - sides[1]))
    valid = closes & (sides[0] >= _SMALLEST_X)
    if not valid.all():
        raise InputError(
            f"(x, y) = ({x[~valid][0]:g}, {y[~valid][0]:g}) cannot be computed; give a triangle "
            f"with {_SMALLEST_X:g} <= x <= y <= 1 <= x + y."
        )
    return sides
