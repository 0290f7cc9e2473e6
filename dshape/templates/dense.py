"""Templates with every leg in full, and their compression into blocks."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dshape.templates.ideal import Whitened
from dshape.templates.separable import Block, Family, Terms, flushed

_NEGLIGIBLE_TAIL = 1e-14  # of a leg's power: what lies beyond its band limit even when exact
_SOFT = 16  # a family is soft if it ends below lmax over this
_LEAST_SOFT_LOSS = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """A `Block` before compression.

    Parameters
    ----------
    filters
        Shape (l, leg, field, r): scaled, and times the cube root of `weights`.
    root_weight
        √W of the ideal experiment, shape (l, field, field). It sets what counts as small.
    family
        Shape (leg,), not falling: legs with one number will share a basis.
    """

    radii: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    scales: np.ndarray
    family: np.ndarray
    filters: np.ndarray
    terms: Terms
    root_weight: np.ndarray

    @classmethod
    def of(
        cls,
        radii: np.ndarray,
        weights: np.ndarray,
        legs: Sequence[np.ndarray],
        terms: Terms,
        root_weight: np.ndarray,
        *,
        labels: np.ndarray,
        family: np.ndarray,
        dtype: type = np.float32,
    ) -> "Dense":
        """Scale `legs`, each (l, field, r) with its own last l, and gather them."""
        n_l = max(3, *map(len, legs))
        filters: np.ndarray = np.zeros((n_l, len(legs), *legs[0].shape[1:]), dtype)
        seen = np.any(root_weight, axis=(1, 2), keepdims=True)
        scales = np.zeros(len(legs))
        for index, leg in enumerate(legs):
            leg = leg * np.cbrt(weights) * seen[: len(leg)]
            scales[index] = np.sqrt(_power(leg, root_weight).sum(axis=0).max() / (4 * np.pi))
            if scales[index]:
                filters[: len(leg), index] = leg / scales[index]
        coefficient = terms.coefficient * scales[terms.legs].prod(axis=1)
        terms = Terms(terms.legs, terms.output, coefficient)
        return cls(radii, weights, labels, scales, family, filters, terms, root_weight[:n_l])

    @cached_property
    def tails(self) -> list[np.ndarray]:
        """For each leg, its power beyond each l, counted down from the last."""
        legs = self.filters.swapaxes(0, 1)
        return [np.cumsum(_power(leg, self.root_weight).sum(axis=1)[::-1]) for leg in legs]

    @property
    def leg_lmax(self) -> np.ndarray:
        """The l beyond which each leg has no power that matters."""
        return np.array([_band_limit(beyond, _NEGLIGIBLE_TAIL) for beyond in self.tails])

    def whitened(self) -> Whitened:
        """Return the form in which templates are evaluated."""
        return Whitened.of(self.filters, self.leg_lmax, self.terms, self.root_weight)

    def reweighted(self, factors: np.ndarray) -> "Dense":
        """Multiply the radial weights by `factors` (r,), leaving out the radii where it is zero."""
        kept = np.flatnonzero(factors)
        filters = self.filters[..., kept] * np.cbrt(factors[kept]).astype(self.filters.dtype)
        weights = (self.weights * factors)[kept]
        return dataclasses.replace(self, radii=self.radii[kept], weights=weights, filters=filters)

    def part(self, which: np.ndarray | None) -> "Dense":
        """Keep some terms, or with None all, and only the legs that they use."""
        if which is None:
            return self
        terms = self.terms[which]
        used, legs = np.unique(terms.legs, return_inverse=True)
        by_leg = {name: getattr(self, name)[used] for name in ("labels", "scales", "family")}
        terms = Terms(legs.reshape(-1, 3), terms.output, terms.coefficient)
        return dataclasses.replace(self, filters=self.filters[:, used], terms=terms, **by_leg)

    def block(self, families: tuple[Family, ...]) -> Block:
        """Return the block whose legs are given by `families`."""
        return Block(self.radii, self.weights, self.labels, self.scales, families, self.terms)


def single_radius_block(legs: Sequence[np.ndarray], terms: Terms, root_weight: np.ndarray) -> Block:
    """Return `legs`, each (l, field, 1), as their own basis, in double precision."""
    one, numbers = np.ones(1), np.arange(len(legs))
    dense = Dense.of(
        one, one, legs, terms, root_weight, labels=numbers, family=0 * numbers, dtype=np.float64
    )
    basis = np.ascontiguousarray(dense.filters[..., 0].swapaxes(1, 2))
    return dense.block((Family(np.eye(len(legs))[:, None], basis),))


def _band_limit(beyond: np.ndarray, tail: float) -> int:
    return max(2, int(np.count_nonzero(beyond > tail * beyond[-1])) - 1)


def _power(leg: np.ndarray, root_weight: np.ndarray) -> np.ndarray:
    """Return (2l + 1) fᵀ W f, shape (l, r), for a leg of shape (l, field, r)."""
    modes = 2 * np.arange(len(leg))[:, None] + 1
    return modes * ((root_weight[: len(leg)] @ leg) ** 2).sum(axis=1)


class Compressor:
    """Finds the leading combinations of each family's (leg, r) once, to cut at any level."""

    def __init__(self, dense: Dense) -> None:
        self._dense = dense
        # A radius matters as much as the hardest legs, which every term holds, are large there.
        hardest = dense.filters[:, dense.family == dense.family[-1]]
        power = sum(_power(leg, dense.root_weight).sum(axis=0) for leg in hardest.swapaxes(0, 1))
        self._importance = np.sqrt(power / (np.max(power) or 1) + 1e-3)
        limits = dense.leg_lmax
        self._parts = []
        for family in np.unique(dense.family):
            members = dense.family == family
            n_l = limits[members].max() + 1
            legs = (dense.filters[:n_l, members] * self._importance).swapaxes(1, 2)
            legs = legs.reshape(*legs.shape[:2], -1)
            modes = np.sqrt(2 * np.arange(n_l) + 1)[:, None, None]
            white = (modes * dense.root_weight[:n_l] @ legs).reshape(-1, legs.shape[2])
            if len(white) >= white.shape[1]:
                values, vectors = np.linalg.eigh(white.T @ white)
                values, vectors = values[::-1], vectors[:, ::-1]
            else:
                _, singular, rows = np.linalg.svd(white, full_matrices=False)
                values, vectors = singular**2, rows.T
            by_leg = (vectors**2).reshape(members.sum(), -1, len(values)).sum(axis=1)
            self._parts.append((members, legs, vectors, by_leg * values.clip(0)))

    def block(self, loss: float, lmax: int | None = None) -> Block:
        """Return the smallest block in which each leg loses at most `loss` of its power.

        Families that end far below `lmax` lose much less. They see so few multipoles that their
        legs are nearly alike, and only small differences tell squeezed bins apart.
        """
        dense, families = self._dense, []
        dtype = dense.filters.dtype
        for members, legs, vectors, power in self._parts:
            softness = min(1, _SOFT * len(legs) / lmax) ** 4 if lmax else 1
            own = min(loss, max(loss * softness, _LEAST_SOFT_LOSS))
            limit = max(_band_limit(dense.tails[n], own / 10) for n in np.flatnonzero(members))
            lost = np.cumsum(power[:, ::-1], axis=1)
            rank = max(1, int(np.count_nonzero((lost > own * lost[:, -1:]).any(axis=0))))
            basis = legs[: limit + 1] @ vectors[:, :rank]
            expansion = vectors[:, :rank].reshape(members.sum(), -1, rank)
            expansion = expansion / self._importance[:, None]
            families.append(Family(flushed(expansion, dtype), flushed(basis, dtype)))
        return dense.block(tuple(families))
