"""The derivative Q_N[x, y]: a template with two legs contracted, in all six permutations."""

from functools import cached_property

import numpy as np

from dshape.estimator.grid import Band
from dshape.estimator.kernels.pairs import RADII, SKIES, Routes, open_legs
from dshape.estimator.kernels.products import Expansion, expansion_of
from dshape.estimator.packing import Layout
from dshape.estimator.transforms import Transforms, row_length
from dshape.filters.separable import Block


class QPlan:
    """Q[x, y] of two skies if `crossed`, or else Σ Q[x, x] over `n_skies`, for one block.

    Attributes
    ----------
    targets
        For each family, the outputs with an open leg in it.
    """

    def __init__(self, block: Block, order: Layout, n_skies: int, crossed: bool) -> None:
        self.block, self.n_skies, self._order, self._crossed = block, n_skies, order, crossed
        self.routes, self.targets = _routes(block, 1 if crossed else 2)
        self.n_maps = max(n_skies * sum(f.rank for f in block.families), self.routes.n_maps)

    @cached_property
    def _prepared(self) -> tuple[Transforms, Expansion]:
        expansion = expansion_of(self.block, RADII, min(self.n_skies, SKIES), by_leg=False)
        return Transforms(self.block, self._order), expansion

    def add(self, band: Band, packed: np.ndarray, memory: np.ndarray, out: np.ndarray) -> None:
        """Add the share of `band` to the packed Q in `out`, with the maps in `memory`."""
        transforms, expansion = self._prepared
        maps = memory[: self.n_maps * row_length(band)].reshape(self.n_maps, row_length(band))
        transforms.synthesise(band, packed, maps)
        open_legs(expansion, self.routes, self.n_skies, self._crossed, maps)
        transforms.add_adjoint(band, maps, self.targets, out)


def _routes(block: Block, factor: int) -> tuple[Routes, list[np.ndarray]]:
    terms = block.terms
    legs = np.vstack([np.roll(terms.legs, turn, axis=1) for turn in range(3)])
    opened, output = legs[:, 0], np.tile(terms.output, 3)
    slot, n_slots, n_maps = np.empty(len(legs), dtype=np.int64), 0, 0
    targets, runs = [], []
    for index, family in enumerate(block.families):
        inside = block.family_of_leg[opened] == index
        first_leg = np.searchsorted(block.family_of_leg, index)
        targets.append(np.unique(output[inside]).astype(np.int64))
        for target in targets[-1]:
            own = inside & (output == target)
            low, count = opened[own].min(), np.ptp(opened[own]) + 1
            slot[own] = n_slots + opened[own] - low
            runs.append([index, low - first_leg, n_slots, count, n_maps])
            n_slots, n_maps = n_slots + count, n_maps + family.rank
    pairs, pair = np.unique(np.sort(legs[:, 1:], axis=1)[:, ::-1], axis=0, return_inverse=True)
    # A slot in a gap between the legs of its run still has to be set, to zero.
    gaps = np.setdiff1d(np.arange(n_slots), slot)
    keys = np.r_[slot * len(pairs) + pair.ravel(), gaps * len(pairs)]
    uses, use = np.unique(keys, return_inverse=True)
    coefficient = np.bincount(use, np.r_[np.tile(terms.coefficient, 3), np.zeros(len(gaps))])
    routes = Routes(
        np.ascontiguousarray(pairs, dtype=np.int64),
        np.searchsorted(uses // len(pairs), np.arange(n_slots + 1)),
        uses % len(pairs),
        (factor * coefficient).astype(block.dtype),
        np.array(runs, dtype=np.int64),
        n_maps,
    )
    return routes, targets
