"""A block's pass over the sphere, which gives each sky's cubic term, Q summed over them, or both.

Q_N[x, y] is a template with two legs contracted with x and y, in all six permutations.
"""

import dataclasses
from functools import cached_property

import numpy as np

from dshape.estimator.grid import Band, bands, term_limits
from dshape.estimator.kernels.legendre import RINGS
from dshape.estimator.kernels.pairs import Routes, routes_of
from dshape.estimator.kernels.products import Expansion, expansion_of
from dshape.estimator.kernels.sweep import sweep
from dshape.estimator.kernels.triples import LEGS, PAIRS, Groups, grouped
from dshape.estimator.packing import Layout
from dshape.estimator.transforms import Transforms, from_pixels, row_length, to_pixels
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
    stride
        Pair products are summed over this many pixels of a ring before they are taken to the open
        leg. Above one, that leg must be soft, and what lies far beyond it is aliased a little.
    """

    closed: Block
    opened: Block
    shares: np.ndarray
    n_skies: int
    crossed: bool = False
    cubic: bool = False
    stride: int = 1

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
    def bands(self) -> list[Band]:
        """The grid."""
        closed, opened = term_limits(self.closed), term_limits(self.opened)
        limits = [closed] if self.cubic else []
        for leg in range(3):
            limits.append(np.where(np.arange(3) == leg, opened, closed)[self.shares[:, leg] != 0])
        if not (self.cubic or self.routes.n_maps):
            return []
        coarse = self.opened.leg_lmax.max() if self.stride > 1 else 0
        return bands(np.vstack(limits), RINGS, self.stride, coarse)

    def transforms(self, skies: Layout, outputs: Layout) -> tuple[Transforms, Transforms]:
        """Return the transforms from the skies, and those to Q."""
        closed, opened = ([f.basis for f in b.families] for b in (self._needed, self.opened))
        runs = self.routes.runs
        targets = [runs[runs[:, 0] == index, 5] for index in range(len(opened))]
        forward = Transforms(closed, [np.arange(self.n_skies)] * len(closed), skies)
        return forward, Transforms(opened, targets, outputs)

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
        return len(self.closed.radii) * (self.n_skies * each + once / self.stride)

    def _room(self, band: Band, forward: Transforms, back: Transforms) -> tuple[int, int, int]:
        """Return how many rings become pixels at once, and the values in their two sets of maps."""
        n_in, n_out = forward.counts.sum(), back.counts.sum()
        ring = (n_in + n_out / self.stride) * band.n_phi * self.closed.dtype.itemsize
        n_rows = int(np.clip(_PIXEL_BYTES // ring, 1, 2 * len(band.theta)))
        length = row_length(n_rows * band.n_phi // self.stride)
        # Rows of the finer maps must not share cache sets either.
        return n_rows, n_in * row_length(length * self.stride), n_out * length

    def cost(self, band: Band, forward: Transforms, back: Transforms) -> tuple[float, int]:
        """Return the nominal seconds of `band`, and the bytes that `add` needs for it."""
        products = band.n_pixels * self._products
        for part, stride in ((forward, 1), (back, self.stride)):
            mmax = band.mmax(part.lmax)
            modes = (mmax + 1) * (part.lmax + 1 - mmax / 2)
            products += 2.5 * RINGS * modes @ (part.counts + 12)
            products += 100 * band.n_pixels / stride * part.counts.sum()
        size = self.closed.dtype.itemsize
        values = forward.size(band) + back.size(band) + sum(self._room(band, forward, back)[1:])
        return float(products * size / 4 / 4e10) + 5e-4, int(size * values)

    def add(
        self,
        band: Band,
        transforms: tuple[Transforms, Transforms],
        packed: np.ndarray,
        memory: np.ndarray,
        cubic: np.ndarray,
        q: np.ndarray,
    ) -> None:
        """Add the share of `band` to `cubic` (sky, output) and to the packed `q`."""
        (forward, back), (closed, opened), groups = transforms, self._expansions, self.groups
        n_rows, n_in, n_out = self._room(band, forward, back)
        ends = np.cumsum([n_in, n_out, forward.size(band), back.size(band)])
        maps, out, *spectra, _ = np.split(memory.view(self.closed.dtype), ends)
        maps = maps.reshape(forward.counts.sum(), -1)
        out = out.reshape(back.counts.sum(), row_length(n_rows * band.n_phi // self.stride))
        before, after = forward.spectra(band, spectra[0]), back.spectra(band, spectra[1])
        sums = np.zeros((self.n_skies, len(groups.members) * PAIRS * LEGS))
        forward.legendre(False, band, packed, before)
        for first in range(0, 2 * len(band.theta), n_rows):
            rows = range(first, min(first + n_rows, 2 * len(band.theta)))
            to_pixels(before, rows, band.n_phi, maps)
            sizes = len(rows) * band.n_phi // self.stride, self.stride
            sweep(closed, groups, opened, self.routes, self.crossed, sizes, maps, sums, out)
            from_pixels(out, rows, band.n_phi, self.stride, after)
        back.legendre(True, band, q, after)
        if self.cubic:
            terms = self.closed.terms
            np.add.at(cubic.T, terms.output, (sums[:, groups.places] * terms.coefficient).T)
