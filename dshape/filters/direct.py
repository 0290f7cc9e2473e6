"""The exact form of separable shapes, which are measured as Komatsu, Spergel & Wandelt do."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import erfc

from dshape._errors import InputError
from dshape.cosmology import Cosmology
from dshape.filters.algebra import Leg, leg_values, without_powers
from dshape.filters.camb import Transfer
from dshape.filters.dense import Dense
from dshape.filters.radial import radial_filters
from dshape.filters.separable import Terms
from dshape.filters.shapes import MOST_OMEGA, shape_of

_TAPER = 0.009  # 1/Mpc: cutting k smoothly keeps the filters from ringing in r
_CORE = 200.0  # Mpc about r_* within which the radial step is even, for a smooth shape
_STEP = 1.5  # in r, times the highest k: three legs would alias at 2π/3
_LEGS = 16  # of a piece, unless one product ties more together
_FADED = 1e-6  # of its largest value, beyond which a leg has ended
_LOWEST_K = 1e-6  # 1/Mpc: below CAMB's first


def direct_k_max(lmax: int) -> float:
    """Return the k (1/Mpc) beyond which multipoles up to `lmax` receive nothing that matters."""
    return max(0.205, lmax / 7300)


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """Terms that share legs, or have similar ones, and become one block.

    Parameters
    ----------
    k_end
        In 1/Mpc: where its legs have faded, or else `direct_k_max`.
    reach
        In Mpc: how far their oscillations in k carry the filters from last scattering.
    """

    legs: Sequence[Leg]
    terms: Terms
    k_end: float
    reach: float

    def _radial_rule(self, transfer: Transfer, k_max: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the radii and weights of a trapezoid rule in u.

        Its step resolves every k within `reach` of last scattering, where alone the high k
        contribute. Then it grows as cosh u, out to three horizons for the lowest multipoles.
        """
        core, r_star = _CORE * k_max / self.k_end, transfer.r_star
        step, even = _STEP / k_max / _CORE, self.reach / core
        late = np.exp(-even - min(1, even))
        end = 3 * transfer.horizon + 4 * self.reach + core
        count = int((np.arcsinh(end / core / late) + 1) / step)
        u = (np.arange(-count, count) + 0.5) * step
        radii = r_star + core * (u + late * (np.sinh(u) - u))
        weights = step * core * (1 + late * (np.cosh(u) - 1)) * radii**2
        inside = (radii > 0) & (radii < end)
        return radii[inside], weights[inside]

    def exact(
        self, cosmology: Cosmology, transfer: Transfer, fields: str, root_weight: np.ndarray
    ) -> Dense:
        """Return these terms on a converged radial rule."""
        k_max = direct_k_max(len(root_weight) - 1)
        radii, weights = self._radial_rule(transfer, k_max)

        def weight(k: np.ndarray) -> np.ndarray:
            taper = erfc((k - k_max + 3 * _TAPER) / (_TAPER * np.sqrt(2))) / 2
            return (
                taper * cosmology.primordial_power(k) ** (2 / 3) * _values(self.legs, k, cosmology)
            )

        k_range = transfer.k[0], self.k_end
        # The few far radii need twice as many nodes in k as all the others.
        parts = np.split(radii, [np.searchsorted(radii, 1.2 * transfer.r_star + self.reach)])
        setting = transfer, fields, k_range, weight
        filters = np.concatenate(
            [radial_filters(*setting, some, self.reach) for some in parts if len(some)], axis=-1
        )
        numbers = np.arange(len(self.legs))
        legs = list(filters.swapaxes(0, 1))
        return Dense.of(
            radii, weights, legs, self.terms, root_weight, labels=numbers, family=0 * numbers
        )


def _values(legs: Sequence[Leg], k: np.ndarray, cosmology: Cosmology) -> np.ndarray:
    """Return the legs at `k`, shape (leg, *k.shape)."""
    q = cosmology.pivot_scalar * (k / cosmology.pivot_scalar) ** ((4 - cosmology.ns) / 3)
    with np.errstate(all="ignore"):  # `_extent` refuses what is not finite
        return np.array([leg_values(leg, k, q) for leg in legs])


def _extent(legs: Sequence[Leg], cosmology: Cosmology, k_max: float) -> tuple[float, float]:
    """Return the `k_end` and the `reach` of some legs, or raise a ValueError if they have none."""
    k = np.geomspace(_LOWEST_K, k_max, 8192)
    if not np.isfinite(_values(legs, k, cosmology)).all():
        raise ValueError(f"it is not finite and real for every k from {_LOWEST_K} to {k_max:.3g}")
    if not (legs := [*{without_powers(leg) for leg in legs} - {()}]):
        return k_max, 0.0
    size = abs(_values(legs, k, cosmology))
    envelope = (size / size.max(axis=1, keepdims=True).clip(1e-300)).max(axis=0)
    k_end = min(k_max, 1.01 * k[envelope >= _FADED * envelope.max()][-1])
    # The spectrum of each leg in Gaussian windows of k, less the width of the window's own.
    centres = k_end * 0.8 ** np.arange(np.log(min(0.02, 1e-3 / k_end)) / np.log(0.8) + 1)
    offsets = np.linspace(-6, 6, 2048)
    windows = _values(legs, np.outer(centres, 1 + offsets / 7), cosmology)
    windows = (
        np.nan_to_num(windows, posinf=0, neginf=0) / size.max(axis=1).clip(1e-300)[:, None, None]
    )
    power = abs(np.fft.rfft(windows * np.exp(-(offsets**2) / 2))) ** 2
    beyond = np.cumsum(power[..., ::-1], axis=-1)
    floor = 1e-6 * np.maximum(beyond[..., -1:], 1e-4 * beyond[..., -1:].max(axis=1, keepdims=True))
    frequency = np.count_nonzero(beyond > floor, axis=-1) * 2 * np.pi * 7 / 12
    reach = max(0.0, ((frequency - 32) / centres).max())
    if reach * k_end > 1.05 * MOST_OMEGA * k_max:
        raise ValueError(
            f"it varies as fast in k as a feature with omega = {reach:.0f} Mpc, or has a kink or a "
            f"pole; the limit is {MOST_OMEGA:.0f}"
        )
    return k_end, reach


def pieces_of(
    outputs: Mapping[str, int], cosmology: Cosmology, k_max: float, error: float
) -> list[Piece]:
    """Expand the labelled templates to within `error` in S, and sort their terms into pieces."""
    numbers: dict[Leg, int] = {}
    rows = [
        (sorted(numbers.setdefault(leg, len(numbers)) for leg in legs), output, 18 / 5 * value / 6)
        for label, output in outputs.items()
        for legs, value in shape_of(label).terms(k_max, error).items()
    ]
    terms, legs = Terms(*map(np.array, zip(*rows, strict=True))), [*numbers]
    ends = terms.legs[:, :2].ravel(), terms.legs[:, 1:].ravel()
    ties = coo_array((np.ones(len(ends[0])), ends), shape=(len(legs), len(legs)))
    component = connected_components(ties, directed=False)[1]
    runs: list[tuple[list[int], float, float]] = []
    for number in range(component.max() + 1):
        own = np.flatnonzero(component == number).tolist()
        try:
            k_end, reach = _extent([legs[n] for n in own], cosmology, k_max)
        except ValueError as fault:
            output = terms.output[np.isin(terms.legs[:, 0], own)][0]
            label = next(label for label, index in outputs.items() if index == output)
            raise InputError(f'Cannot use the direct template "{label}": {fault}.') from None
        if runs and _go_together(runs[-1], (own, k_end, reach), k_max):
            held, *extent = runs.pop()
            own, k_end, reach = held + own, max(extent[0], k_end), max(extent[1], reach)
        runs.append((own, k_end, reach))
    pieces = []
    for own, k_end, reach in runs:
        some, places = terms[np.isin(terms.legs[:, 0], own)], np.zeros(len(legs), int)
        places[own] = range(len(own))
        some = Terms(places[some.legs], some.output, some.coefficient)
        pieces.append(Piece([legs[n] for n in own], some, k_end, reach))
    return pieces


def _go_together(
    first: tuple[list[int], float, float], second: tuple[list[int], float, float], k_max: float
) -> bool:
    """Return whether two sets of legs, each with its extent, cost less in one block than in two."""
    (n_legs, k_end, reach) = zip(
        *((len(own), *extent) for own, *extent in (first, second)), strict=True
    )
    radii = [k * (r + _CORE * k_max / k) for k, r in zip(k_end, reach, strict=True)]
    joined = max(k_end) * (max(reach) + _CORE * k_max / max(k_end))
    return sum(n_legs) <= _LEGS and joined <= 2.5 * min(radii) and all(reach) == any(reach)
