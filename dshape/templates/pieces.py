"""The exact form of separable shapes, which are measured as Komatsu, Spergel & Wandelt do."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import erfc

from dshape._errors import InputError
from dshape.cosmology import Cosmology
from dshape.models.algebra import Leg, Sum, leg_values, tilted, without_powers
from dshape.models.registry import MOST_OMEGA, shape_of
from dshape.templates.camb import Transfer
from dshape.templates.dense import Dense
from dshape.templates.radial import radial_filters
from dshape.templates.separable import Terms

_TAPER = 0.009  # 1/Mpc: cutting k smoothly keeps the filters from ringing in r
_CORE = 200.0  # Mpc about r_* within which the radial step is even, for a smooth shape
_STEP = 1.5  # in r, times the highest k: three legs would alias at 2π/3
_LEGS = 16  # of a piece, unless one product ties more together
_FADED = 1e-6  # of its largest value, beyond which a leg has ended
# Steep legs cancel only if the radial rule is exact. It is not for the tail of high k that low
# multipoles have, which the sum hardly needs, so their k end near this plus a multiple of l/r_*.
_STEEP_K, _STEEP_RATIO = 0.005, 10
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
    steep
        Whether its terms cancel more strongly than those of the equilateral shape.
    refined
        Whether to halve the radial step and relax every cut, to see if they matter.
    """

    legs: Sequence[Leg]
    terms: Terms
    k_end: float
    reach: float
    steep: bool
    refined: bool = False

    def _radial_rule(self, transfer: Transfer, k_max: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the radii and weights of a trapezoid rule in u.

        Its step resolves every k within `reach` of last scattering, where alone the high k
        contribute. Then it grows as cosh u, out to three horizons for the lowest multipoles.
        """
        core, r_star = _CORE * k_max / self.k_end, transfer.r_star
        step, even = _STEP / (1 + self.refined) / k_max / _CORE, self.reach / core
        late = np.exp(-even - min(1, even))
        end = (3 + self.refined) * transfer.horizon + 4 * self.reach + core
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
        if self.steep:
            cut = _STEEP_K + _STEEP_RATIO * np.arange(transfer.values.shape[1]) / transfer.r_star
            kept = np.exp(-((transfer.k[:, None] / (cut * 1.5**self.refined)) ** 4).clip(0, 50))
            transfer = dataclasses.replace(transfer, values=transfer.values * kept[..., None])

        def weight(k: np.ndarray) -> np.ndarray:
            taper = erfc((k - k_max + 3 * _TAPER) / (_TAPER * np.sqrt(2))) / 2
            power = cosmology.primordial_power(k) ** (2 / 3)
            return taper * power * _values(self.legs, k, cosmology)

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
    q = tilted(k, cosmology.ns, cosmology.pivot_scalar)
    with np.errstate(all="ignore"):  # `_extent` refuses what is not finite
        return np.array([leg_values(leg, k, q) for leg in legs])


def _extent(legs: Sequence[Leg], cosmology: Cosmology, k_max: float) -> tuple[float, float]:
    """Return the `k_end` and the `reach` of some legs, or raise a ValueError if they have none."""
    k = np.geomspace(_LOWEST_K, k_max, 8192)
    if not np.isfinite(_values(legs, k, cosmology)).all():
        raise ValueError(f"it is not finite and real for every k from {_LOWEST_K} to {k_max:.3g}")
    fades = all(map(without_powers, legs))  # a power of k never does, and all legs end together
    if not (legs := [*{without_powers(leg) for leg in legs} - {()}]):
        return k_max, 0.0
    size = abs(_values(legs, k, cosmology))
    peaks = size.max(axis=1, keepdims=True).clip(1e-300)
    envelope = (size / peaks).max(axis=0)
    k_end = min(k_max, 1.01 * k[envelope >= _FADED * envelope.max()][-1]) if fades else k_max
    # The spectrum of each leg in Gaussian windows of k, less the width of the window's own.
    centres = k_end * 0.8 ** np.arange(np.log(min(0.02, 1e-3 / k_end)) / np.log(0.8) + 1)
    offsets = np.linspace(-6, 6, 2048)
    windows = _values(legs, np.outer(centres, 1 + offsets / 7), cosmology)
    windows = np.nan_to_num(windows, posinf=0, neginf=0) / peaks[..., None]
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
    numbers: dict[tuple[Leg, bool], int] = {}
    rows = []
    for label, output in outputs.items():
        products = shape_of(label).terms(k_max, error)
        steep = _is_steep(products)
        for legs, value in products.items():
            own = sorted(numbers.setdefault((leg, steep), len(numbers)) for leg in legs)
            rows.append((own, output, 18 / 5 * value / 6))
    terms, keys = Terms(*map(np.array, zip(*rows, strict=True))), [*numbers]
    ends = terms.legs[:, :2].ravel(), terms.legs[:, 1:].ravel()
    ties = coo_array((np.ones(len(ends[0])), ends), shape=(len(keys), len(keys)))
    component = connected_components(ties, directed=False)[1]
    pieces: list[Piece] = []
    for number in range(component.max() + 1):
        members = np.flatnonzero(component == number)
        some, tied = terms[np.isin(terms.legs[:, 0], members)], [keys[n][0] for n in members]
        try:
            extent = _extent(tied, cosmology, k_max)
        except ValueError as fault:
            label = next(label for label, index in outputs.items() if index == some.output[0])
            raise InputError(f'Cannot use the direct template "{label}": {fault}.') from None
        some = Terms(np.searchsorted(members, some.legs), some.output, some.coefficient)
        piece = Piece(tied, some, *extent, keys[members[0]][1])
        together = pieces and _go_together(pieces[-1], piece, k_max)
        pieces.append(_joined(pieces.pop(), piece) if together else piece)
    return pieces


def _is_steep(products: Sum) -> bool:
    legs = {leg for term in products for leg in term}
    powers = [sum(n for atom, n in leg if isinstance(atom, str)) for leg in legs]
    cancels = min(products.values()) < 0 < max(products.values())
    return cancels and (min(powers) < -1 or max(powers) > 2)


def _go_together(first: Piece, second: Piece, k_max: float) -> bool:
    """Return whether two pieces cost less as one block than as two."""

    def radii(piece: Piece) -> float:
        return piece.k_end * piece.reach + _CORE * k_max

    both = _joined(first, second)
    alike = first.steep == second.steep and bool(first.reach) == bool(second.reach)
    cheap = radii(both) <= 2.5 * min(radii(first), radii(second))
    return alike and cheap and len(both.legs) <= _LEGS


def _joined(first: Piece, second: Piece) -> Piece:
    one, other = first.terms, second.terms
    terms = Terms(
        np.vstack([one.legs, other.legs + len(first.legs)]),
        np.r_[one.output, other.output],
        np.r_[one.coefficient, other.coefficient],
    )
    extent = max(first.k_end, second.k_end), max(first.reach, second.reach)
    return Piece([*first.legs, *second.legs], terms, *extent, first.steep)
