"""A block's pass over the sphere, which gives each sky's cubic term, Q summed over them, or both.

Q_N[x, y] is a template with two legs contracted with x and y, in all six permutations.
"""

import dataclasses
from functools import cached_property

import numpy as np

from dshape.estimator.grid import Zone, term_limits, zones
from dshape.estimator.kernels.legendre import RINGS
from dshape.estimator.kernels.pairs import Routes, routes_of
from dshape.estimator.kernels.products import PIXELS, Expansion, expansion_of
from dshape.estimator.kernels.sweep import sweep
from dshape.estimator.kernels.triples import LEGS, PAIRS, Groups, grouped
from dshape.estimator.packing import Layout, Rows
from dshape.estimator.transforms import (
    Transforms,
    from_pixels,
    nominal_seconds,
    row_length,
    to_pixels,
)
from dshape.sky.seen import Seen
from dshape.templates.separable import Block

_RADII = 8  # at once: all that belongs to a tile then stays in the second-level cache
_PIXEL_BYTES = 16e6  # rings become pixels together while they fit in this


@dataclasses.dataclass(frozen=True, eq=False)
class Pass:
    """What to make of one block's terms.

    Parameters
    ----------
    closed, opened
        The block with the filters of the legs that meet the skies, and with those of the open leg.
    shares
        Shape (term, 3): the weight with which each leg is opened. All ones give Q, and zeros none.
    crossed
        Whether two skies meet each other, rather than each itself.
    cubic
        Whether each sky's (1/6) x·Q[x, x] is wanted.
    seen, coarsest
        As `grid.zones` takes them. Only a block that `is_local` leaves out the hidden sky.
    """

    closed: Block
    opened: Block
    shares: np.ndarray
    n_skies: int
    crossed: bool = False
    cubic: bool = False
    seen: Seen | None = None
    coarsest: int = 0

    @cached_property
    def routes(self) -> Routes:
        """How pair products reach the outputs."""
        return routes_of(self.opened, self.shares * (1 if self.crossed else 2))

    @cached_property
    def groups(self) -> Groups:
        """How the triple products are summed."""
        return grouped(self.closed.terms.legs[: None if self.cubic else 0])

    @cached_property
    def _needed(self) -> Block:
        """`closed`, without the families that no product holds."""
        triples = self.closed.terms.legs[: None if self.cubic else 0]
        used = self.closed.family_of_leg[np.r_[self.routes.pairs.ravel(), triples.ravel()]]
        families = [f if n in used else f.emptied() for n, f in enumerate(self.closed.families)]
        return dataclasses.replace(self.closed, families=tuple(families))

    @cached_property
    def zones(self) -> list[Zone]:
        """The grid."""
        closed, opened = term_limits(self.closed), term_limits(self.opened)
        limits = [closed] if self.cubic else []
        for leg in range(3):
            limits.append(np.where(np.arange(3) == leg, opened, closed)[self.shares[:, leg] != 0])
        if not (self.cubic or self.routes.n_maps):
            return []
        seen = self.seen if self.closed.is_local else None
        return zones(np.vstack(limits), RINGS, seen, coarsest=self.coarsest)

    def transforms(self, skies: Layout, outputs: Rows) -> tuple[Transforms, Transforms]:
        """Return the transforms from the skies, and those to Q."""
        closed, opened = ([f.basis for f in b.families] for b in (self._needed, self.opened))
        runs = self.routes.runs
        targets = [runs[runs[:, 0] == index, 5] for index in range(len(opened))]
        forward = Transforms(closed, [np.arange(self.n_skies)] * len(closed), skies)
        return forward, Transforms(opened, targets, outputs.order)

    @cached_property
    def _expansions(self) -> tuple[Expansion, Expansion]:
        return expansion_of(self._needed, _RADII), expansion_of(self.opened, _RADII)

    @cached_property
    def _products(self) -> float:
        """The multiply-adds for one pixel, with copies counted at what they cost."""
        routes, groups = self.routes, self.groups
        ranks = np.array([family.rank for family in self.opened.families])
        each = sum(len(family.expansion) * (family.rank + 2) for family in self._needed.families)
        each += 3 * (len(routes.pairs) + len(groups.pairs)) + PAIRS * LEGS * len(groups.members)
        once = routes.runs[:, 3] @ ranks[routes.runs[:, 0]] + 4 * len(routes.pair)
        return len(self.closed.radii) * (self.n_skies * each + once)

    def _room(self, zone: Zone, forward: Transforms, back: Transforms) -> tuple[int, int, int]:
        """Return how many rings become pixels at once, and the values in their two sets of maps."""
        n_in, n_out = forward.counts.sum(), back.counts.sum()
        ring = (n_in + n_out) * zone.n_phi * self.closed.dtype.itemsize
        n_rows = int(np.clip(_PIXEL_BYTES // ring, 1, 2 * len(zone.theta)))
        length = row_length(n_rows * zone.n_phi)
        return n_rows, n_in * length, n_out * length

    @property
    def table_bytes(self) -> int:
        """The memory of its filters, as its kernels read them, which stays between calls."""
        families = (*self.closed.families, *self.opened.families)
        return sum(family.basis.nbytes + family.expansion.nbytes for family in families)

    def cost(self, zone: Zone, transforms: tuple[Transforms, Transforms]) -> tuple[float, int]:
        """Return the nominal seconds of `zone`, and the bytes that `add` needs for it."""
        forward, back = transforms
        products = zone.shares.sum() * zone.n_phi * self._products
        products += forward.work(zone) + back.work(zone)
        size = self.closed.dtype.itemsize
        values = forward.size(zone) + back.size(zone) + sum(self._room(zone, forward, back)[1:])
        return nominal_seconds(products * size / 4), int(size * values)

    def add(
        self,
        zone: Zone,
        transforms: tuple[Transforms, Transforms],
        packed: np.ndarray,
        memory: np.ndarray,
        cubic: np.ndarray,
        q: np.ndarray,
    ) -> None:
        """Add the share of `zone` to `cubic` (sky, output) and to the packed `q`."""
        (forward, back), (closed, opened), groups = transforms, self._expansions, self.groups
        n_rows, n_in, n_out = self._room(zone, forward, back)
        ends = np.cumsum([n_in, n_out, forward.size(zone), back.size(zone)])
        maps, out, *spectra, _ = np.split(memory.view(self.closed.dtype), ends)
        maps = maps.reshape(forward.counts.sum(), -1)
        out = out.reshape(back.counts.sum(), row_length(n_rows * zone.n_phi))
        before, after = forward.spectra(zone, spectra[0]), back.spectra(zone, spectra[1])
        sums = np.zeros((self.n_skies, len(groups.members) * PAIRS * LEGS))
        forward.legendre(False, zone, packed, before)
        summed, visited = zone.summed(), np.flatnonzero(zone.shares)
        for own in after:
            own[:, zone.shares == 0] = 0
        for rows in np.split(visited, range(n_rows, len(visited), n_rows)):
            to_pixels(before, rows, zone.n_phi, maps)
            kept = np.pad(summed[rows].ravel(), (0, -len(rows) * zone.n_phi % PIXELS))
            kept = kept.astype(maps.dtype)
            sweep(closed, groups, opened, self.routes, self.crossed, kept, maps, sums, out)
            from_pixels(out, rows, zone.n_phi, after)
        back.legendre(True, zone, q, after)
        if self.cubic:
            terms = self.closed.terms
            np.add.at(cubic.T, terms.output, (sums[:, groups.places] * terms.coefficient).T)
