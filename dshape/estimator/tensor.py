"""The passes over the sphere that give each sky's band tensor, and their pair sums.

Each product of bands is summed on a grid on which it is exact. Products share a few such grids,
since each grid needs its own transforms.
"""

import dataclasses
import itertools
import operator
from functools import cached_property

import numpy as np

from dshape.estimator.contraction import Entries
from dshape.estimator.grid import Zone, zones
from dshape.estimator.jobs import Job
from dshape.estimator.kernels.lanes import LANES
from dshape.estimator.kernels.legendre import RINGS
from dshape.estimator.kernels.tensor import ROWS, coarse_pair_products, triple_products
from dshape.estimator.numerator import ALWAYS_SOFT
from dshape.estimator.packing import Layout, Rows, layout
from dshape.estimator.pair_sums import PairSums
from dshape.estimator.transforms import Transforms, fourier, nominal_seconds
from dshape.sky.seen import Seen
from dshape.templates.bands import MAP_COST, Basis, closing_bands, n_products
from dshape.templates.separable import Templates

_SINGLE = np.dtype(np.float32)
_MOST_STRIDE = 8
_OVERSAMPLING = 1.25  # of the pair sums by their coarse pixels, at least
_PACE = 0.5  # of these products against the engine's, which have more to copy


@dataclasses.dataclass(frozen=True, eq=False)
class TensorPass:
    """The products that one grid takes.

    Parameters
    ----------
    triples
        Shape (n, 3): the bands a ≤ b ≤ c. Those with one (b, c) have consecutive a.
    sums, pairs
        The layout of the pair sums if they are wanted, and the places of those made here.
    """

    basis: Basis
    entries: Entries
    triples: np.ndarray
    sums: PairSums | None
    pairs: np.ndarray
    n_skies: int
    seen: Seen | None

    @cached_property
    def _factors(self) -> np.ndarray:
        """The functions (2, pair) of its pairs."""
        return self.sums.pairs[:, self.pairs] if self.sums else np.zeros((2, 0), int)

    @cached_property
    def _cuts(self) -> np.ndarray:
        return self.sums.cuts[self.pairs] if self.sums else np.zeros(0, int)

    @cached_property
    def _bands(self) -> np.ndarray:
        return np.union1d(self.triples, self.basis.band_of_function[self._factors])

    @cached_property
    def _functions(self) -> np.ndarray:
        """Those that have maps, in the order of the maps."""
        return np.flatnonzero(np.isin(self.basis.band_of_function, self._bands))

    @cached_property
    def _limits(self) -> np.ndarray:
        pairs = self.basis.tops[self.basis.band_of_function[self._factors]]
        return np.vstack([self.basis.tops[self.triples], np.vstack([pairs, self._cuts]).T])

    @cached_property
    def _stride(self) -> int:
        """How many pixels of a ring make one of the pair sums, which are then a little aliased."""
        if self._cuts.max(initial=0) <= ALWAYS_SOFT and self._limits.max() <= 4 * ALWAYS_SOFT:
            return 1
        most = self._limits.sum(axis=1).max() / (2 * _OVERSAMPLING * self._cuts.max(initial=1))
        return int(np.clip(most, 1, _MOST_STRIDE if len(self.pairs) else 1))

    @cached_property
    def zones(self) -> list[Zone]:
        """The grid."""
        coarse = {"stride": self._stride, "coarse_lmax": self._cuts.max(initial=0)}
        return zones(self._limits, RINGS, self.seen, **coarse)

    @cached_property
    def _groups(self) -> np.ndarray:
        """The table of `triple_products`."""
        starts, rows = self.basis.starts, []
        for b, c in np.unique(self.triples[:, 1:], axis=0):
            a = self.triples[(self.triples[:, 1:] == (b, c)).all(axis=1), 0]
            ends = starts[[a.min(), a.max() + 1, b, b + 1, c, c + 1]]
            low, high, *others = np.searchsorted(self._functions, ends)
            pairs = itertools.product(range(*others[:2]), range(*others[2:]))
            rows += [(low, min(high, one + 1), one, two) for one, two in pairs if one <= two]
        groups = []
        for low, alike in itertools.groupby(sorted(rows), operator.itemgetter(0)):
            own = np.array([*alike])
            for some in np.split(own, range(ROWS, len(own), ROWS)):
                n_vectors = _padded(some[:, 1].max() - low, LANES) // LANES
                groups.append([low, n_vectors, *np.resize(some[:, 2:], (ROWS, 2)).T.ravel()])
        return np.array(groups, np.int64).reshape(-1, 2 + 2 * ROWS)

    @property
    def _n_sums(self) -> int:
        return int(self._groups[:, 1].sum()) * ROWS * LANES

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where its entries lie among the sums of `triple_products`, and in a tensor."""
        counts = self._groups[:, 1]
        table = np.repeat(self._groups, counts, axis=0)[..., None]
        vector = np.arange(len(table)) - np.repeat(np.cumsum(counts) - counts, counts)
        a = table[:, :1] + LANES * vector[:, None, None] + np.arange(LANES)
        columns = np.broadcast_arrays(a, table[:, 2 : 2 + ROWS], table[:, 2 + ROWS :])
        functions = self._functions.take(np.reshape(columns, (3, -1)), mode="clip")
        mine = np.zeros((len(self.basis.counts),) * 3, bool)
        mine[*self.triples.T] = True
        wanted = mine[*self.basis.band_of_function[functions]] & (columns[0] <= columns[1]).ravel()
        entries, first = np.unique(self.entries.places(*functions[:, wanted]), return_index=True)
        return np.flatnonzero(wanted)[first].astype(np.int32), entries.astype(np.int32)

    @cached_property
    def _vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """The table of `coarse_pair_products`, and the column of each pair among its sums."""
        b, c = np.searchsorted(self._functions, self._factors)
        rows: list[tuple[int, int]] = []
        columns = np.zeros(len(b), int)
        for pair in np.lexsort((c, b)):
            if not rows or rows[-1][0] != b[pair] or rows[-1][1] + LANES <= c[pair]:
                rows.append((b[pair], c[pair]))
            columns[pair] = (len(rows) - 1) * LANES + c[pair] - rows[-1][1]
        return np.array(rows, np.int64).reshape(-1, 2), columns

    @property
    def table_bytes(self) -> int:
        """The memory that stays between calls."""
        return 8 * self._n_sums + self.basis.filters.nbytes

    def transforms(self, skies: Layout, _: object) -> tuple[Transforms, ...]:
        """Return the transforms from the skies, and then those to each tier of the pair sums."""
        bases = [self.basis.functions(band).astype(_SINGLE) for band in self._bands]
        found = [Transforms(bases, [np.arange(self.n_skies)] * len(bases), skies)]
        for tier, order in (
            zip(self.sums.tiers, self.sums.layouts, strict=True) if self.sums else ()
        ):
            own = self.pairs[np.isin(self.pairs, tier)] - tier.start
            found.append(Transforms([np.ones((order.lmax + 1, 1, 1), _SINGLE)], [own], order))
        return tuple(found)

    def _room(self, zone: Zone, transforms: tuple[Transforms, ...]) -> list[int]:
        """Return the values in a ring's maps and pair sums, the triple sums and the spectra."""
        width, n_coarse = (
            (_padded(len(self._functions), 16) // 16 + 1 | 1) * 16,
            zone.n_phi // self._stride,
        )
        sizes = [zone.n_phi * width] * 2 + [n_coarse * len(self._vectors[0]) * LANES]
        sizes += [n_coarse * len(self.pairs), self.n_skies * self._n_sums]
        return [_padded(size, 16) for size in (*sizes, *(one.size(zone) for one in transforms))]

    def cost(self, zone: Zone, transforms: tuple[Transforms, ...]) -> tuple[float, int]:
        """Return the nominal seconds of `zone`, and the bytes that `add` needs for it."""
        each = n_products(self.basis.counts, self.triples).sum() + 8 * len(self.pairs)
        work = _PACE * zone.shares.sum() * zone.n_phi * self.n_skies * each
        work += transforms[0].work(zone) + sum(t.work(zone, self._stride) for t in transforms[1:])
        return nominal_seconds(work), 4 * sum(self._room(zone, transforms))

    def add(
        self,
        zone: Zone,
        transforms: tuple[Transforms, ...],
        packed: np.ndarray,
        memory: np.ndarray,
        tensors: np.ndarray,
        q: np.ndarray,
    ) -> None:
        """Add the share of `zone` to the `tensors` (sky, entry) and to the packed pair sums `q`."""
        (forward, *backs), n_phi, n = transforms, zone.n_phi, len(self._functions)
        parts = np.split(memory.view(_SINGLE), np.cumsum(self._room(zone, transforms)))
        padded, maps = parts[0][: n * n_phi].reshape(n, n_phi), parts[1].reshape(n_phi, -1)
        size, (vectors, columns) = self._n_sums, self._vectors
        n_coarse = n_phi // self._stride
        coarse = parts[2][: n_coarse * len(vectors) * LANES].reshape(n_coarse, -1)
        chosen = parts[3][: n_coarse * len(columns)].reshape(n_coarse, -1)
        sums = parts[4][: self.n_skies * size].reshape(self.n_skies, size)
        before = forward.spectra(zone, parts[5])
        after = [
            own
            for back, part in zip(backs, parts[6:], strict=False)
            for own in back.spectra(zone, part)
        ]
        for part in padded, maps, sums, *after:
            part.fill(0)
        forward.legendre(False, zone, packed, before)
        firsts = np.r_[0, np.cumsum(forward.counts // self.n_skies)]
        for row, kept in enumerate(zone.summed()):
            if not len(pixels := np.flatnonzero(kept)):
                continue
            coarse.fill(0)
            for sky in range(self.n_skies):
                for own, first, last in zip(before, firsts, firsts[1:], strict=False):
                    rank = last - first
                    padded[first:last, : own.shape[2]] = own[sky * rank : (sky + 1) * rank, row]
                fourier(padded, False, maps[:, :n].T)
                triple_products(maps, pixels, self._groups, sums[sky])
                coarse_pair_products(maps, kept, vectors, coarse)
            if after:
                fourier(np.take(coarse, columns, 1, chosen, "clip").T, True)
                for own, end in zip(after, np.cumsum([*map(len, after)]), strict=True):
                    own[:, row] = chosen[: own.shape[2], end - len(own) : end].T
        own, entries = self._places
        for tensor, values in zip(tensors, sums, strict=True):
            tensor[entries] += values[own]
        if self.sums:
            self._add_pairs(zone, backs, after, self.sums.by_tier(q))

    def _add_pairs(
        self, zone: Zone, backs: list[Transforms], spectra: list[np.ndarray], q: list[np.ndarray]
    ) -> None:
        """Undo the smoothing of the coarse pixels, and add the `spectra` to each tier of `q`."""
        used = [(back, packed) for back, packed in zip(backs, q, strict=True) if len(back.counts)]
        for (back, packed), own in zip(used, spectra, strict=True):
            phases = np.outer(np.arange(1, own.shape[2] // 2 + 1), np.arange(self._stride))
            smoothing = np.exp(2j * np.pi * phases / zone.n_phi).mean(axis=1)
            orders = own[..., 1:].view(np.complex64)
            orders /= smoothing.astype(np.complex64)
            back.legendre(True, zone, packed, [own])


def _padded(count: int, unit: int) -> int:
    return int(-(-count // unit) * unit)


def _degrees(basis: Basis, triples: np.ndarray, needed: np.ndarray) -> list[int]:
    """Return the degrees of the cheapest grids that give all `triples` what is `needed`."""
    order, n = np.argsort(needed, kind="stable"), len(needed)
    triples, needed = triples[order], needed[order]
    products = n_products(basis.counts, triples)
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for stop in range(1, n + 1):
        options, degree = [], int(needed[stop - 1])
        for start in range(stop):
            maps = basis.counts[np.unique(triples[start:stop])].sum()
            cost = degree**2 * (products[start:stop].sum() + MAP_COST * maps)
            options.append((best[start][0] + cost, [*best[start][1], degree]))
        best.append(min(options))
    return sorted({*best[-1][1]})


def tensor_job(
    templates: Templates, n_skies: int, cubic: bool, soft: bool, seen: Seen | None = None
) -> Job:
    """Return the job of each sky's tensor if `cubic`, and of their pair sums if `soft`."""
    basis, lmax = templates.basis, templates.lmax
    assert basis is not None
    entries, triples = Entries(basis), closing_bands(basis.edges, basis.counts)
    sums = PairSums(basis, lmax) if soft else None
    # A ring must hold the hardest map, even where its products are smooth.
    needed = np.maximum(basis.tops[triples].sum(axis=1), 2 * basis.tops[triples[:, 2]])
    degrees, passes = _degrees(basis, triples, needed), []
    grid, grid_of_pair = np.searchsorted(degrees, needed), np.zeros(0, int)
    if sums:
        tops = basis.tops[basis.band_of_function[sums.pairs]]
        wanted = np.maximum(tops.sum(axis=0) + sums.cuts, 2 * tops[1])
        grid_of_pair = np.searchsorted(degrees, wanted)
    for number in range(len(degrees) + 1):
        own, pairs = triples[(grid == number) & cubic], np.flatnonzero(grid_of_pair == number)
        if len(own) or len(pairs):
            passes.append(TensorPass(basis, entries, own, sums, pairs, n_skies, seen))
    opened = sums or Rows(layout(0, 1), 0, _SINGLE)
    return Job(passes, n_skies, len(entries) * cubic, layout(lmax, templates.n_fields), opened)
