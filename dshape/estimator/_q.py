"""The derivative Q_N[x, y]: a template with two legs contracted, in all six permutations."""

import dataclasses

import numpy as np

from dshape.estimator._grid import Band
from dshape.estimator._kernels import pair_sums, project
from dshape.estimator._legendre import Layout
from dshape.estimator._separable import Block
from dshape.estimator._transforms import add_adjoint, basis_maps, expand

_CACHE_BYTES = 10 * 2**20  # for the fields and pair sums of one run of pixels


@dataclasses.dataclass(frozen=True, eq=False)
class QPlan:
    """How the pair products of a block reach its outputs.

    A *slot* is an output with one open leg. The slots of one output and family are consecutive,
    so that one matrix product takes them to the family's basis.

    Parameters
    ----------
    pairs, first_use, slot, coefficient
        As `pair_sums` takes them.
    targets, runs
        For each family: the outputs with an open leg in it, and their rows for `project`.
    """

    block: Block
    pairs: np.ndarray
    first_use: np.ndarray
    slot: np.ndarray
    coefficient: np.ndarray
    n_slots: int
    targets: tuple[np.ndarray, ...]
    runs: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, block: Block) -> "QPlan":
        """Plan the outputs of `block`."""
        terms, n_radii = block.terms, len(block.radii)
        legs = np.vstack([np.roll(terms.legs, turn, axis=1) for turn in range(3)])
        opened, output = legs[:, 0], np.tile(terms.output, 3)
        slot, n_slots = np.empty(len(legs), dtype=np.int64), 0
        targets, runs = [], []
        for index in range(len(block.families)):
            inside = block.family_of_leg[opened] == index
            first_leg = np.searchsorted(block.family_of_leg, index)
            targets.append(np.unique(output[inside]).astype(np.int64))
            rows = []
            for target in targets[-1]:
                own = inside & (output == target)
                low, count = opened[own].min(), np.ptp(opened[own]) + 1
                slot[own] = n_slots + opened[own] - low
                rows.append([n_slots, low - first_leg, count])
                n_slots += count
            runs.append(n_radii * np.array(rows, dtype=np.int64).reshape(-1, 3))
        keys = np.column_stack([np.sort(legs[:, 1:], axis=1)[:, ::-1], slot])
        uses, use = np.unique(keys, axis=0, return_inverse=True)
        coefficient = np.bincount(use.ravel(), np.tile(terms.coefficient, 3))
        pairs, first_use = np.unique(uses[:, :2], axis=0, return_index=True)
        return cls(
            block,
            pairs,
            np.append(first_use, len(uses)),
            uses[:, 2].copy(),
            coefficient,
            int(n_slots),
            tuple(targets),
            tuple(runs),
        )

    def add(
        self, band: Band, order: Layout, packed: np.ndarray, crossed: bool, out: np.ndarray
    ) -> None:
        """Add the share of `band` to the packed Q in `out` (output, 2, entry).

        That is Q[x, y] of the two skies in `packed` if `crossed`, and Σ Q[x, x] over them if not.
        """
        block, n_skies = self.block, len(packed)
        n_legs, n_radii = len(block.labels), len(block.radii)
        first = np.arange(n_skies)
        skies = np.stack([first, first[::-1] if crossed else first], axis=1)
        coefficient = (self.coefficient * (1 if crossed else 2)).astype(block.dtype)
        per_pixel = (n_skies * n_legs + self.n_slots) * n_radii * block.dtype.itemsize
        step = 48 + 32 * int(np.clip((_CACHE_BYTES / per_pixel - 48) // 32, 0, 6))
        field_memory = np.empty(n_skies * n_legs * n_radii * step, block.dtype)
        sum_memory = np.empty(self.n_slots * n_radii * step, block.dtype)
        maps = basis_maps(block, band, order, packed)
        opened = [
            np.empty((len(targets), band.n_pixels, family.rank), block.dtype)
            for family, targets in zip(block.families, self.targets, strict=True)
        ]
        expansions = [family.expansion.reshape(-1, family.rank) for family in block.families]
        for start in range(0, band.n_pixels, step):
            size = min(step, band.n_pixels - start)
            fields = field_memory[: n_skies * n_legs * n_radii * size].reshape(n_skies, n_legs, -1)
            sums = sum_memory[: self.n_slots * n_radii * size].reshape(self.n_slots, -1)
            expand(block, maps, slice(start, start + size), fields.reshape(n_skies, -1, size))
            pair_sums(fields, skies, self.pairs, self.first_use, self.slot, coefficient, sums)
            for runs, expansion, target in zip(self.runs, expansions, opened, strict=True):
                project(sums.reshape(-1, size), runs, expansion, start, target)
        for index, targets in enumerate(self.targets):
            if len(targets):
                add_adjoint(block, index, band, order, opened[index], targets, out)
