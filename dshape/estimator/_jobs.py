"""The cubic term and Q as lists of steps of bounded memory, which can be split, timed or resumed.

Every size here follows from the problem alone, so results do not depend on the cluster.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dshape.estimator._grid import Band, bands, largest_degree
from dshape.estimator._legendre import layout
from dshape.estimator._numerator import cubic_term
from dshape.estimator._q import QPlan
from dshape.estimator._separable import Block, Templates
from dshape.sky._alm import alm_size

BAND_BYTES = 1000e6  # the basis maps of one band of rings
_ALM_BYTES = 850e6  # the Q of one chunk of outputs, and again the skies of one batch
_MOST_SKIES = 25
_MOST_TERMS = 256  # of one block in one chunk, or the pair sums fall out of the cache
_RINGS = 48  # over all skies: the width at which the Legendre products reach full speed


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One band of one block. `work` is in nominal seconds: only its ratios are relied on."""

    index: int
    band: Band
    work: float
    n_bytes: int


def alm_bytes(lmax: int, n_fields: int) -> int:
    """Return the size of one sky, or one output's Q, in single precision."""
    return 8 * n_fields * alm_size(lmax)


def batch_size(lmax: int, n_fields: int) -> int:
    """Return how many skies are held at once."""
    return int(np.clip(_ALM_BYTES // alm_bytes(lmax, n_fields), 1, _MOST_SKIES))


def chunk_edges(templates: Templates) -> np.ndarray:
    """Cut the outputs into the chunks whose Q are made together. Each has one precision."""
    n_bins = templates.n_bins
    terms = max(np.count_nonzero(block.terms.output < n_bins) for block in templates.blocks)
    fit = max(1, _ALM_BYTES // alm_bytes(templates.lmax, templates.n_fields))
    count = min(n_bins, int(np.ceil(max(n_bins / fit, terms / _MOST_TERMS))))
    direct = [block.terms.output.max() + 1 for block in templates.blocks]
    edges = np.linspace(0, n_bins, count + 1).round().astype(int)
    return np.union1d(edges, [edge for edge in direct if edge > n_bins]).astype(int)


def _steps(index: int, block: Block, skies: int, plan: QPlan | None) -> list[Step]:
    """Return the steps of one block, for the cubic term or, with a `plan`, for Q."""
    lmax, rank, legs = np.array([(f.lmax, f.rank, len(f.expansion)) for f in block.families]).T
    maps, rows, products = skies * rank, skies * legs, len(block.terms.output) / 2
    if plan:
        maps = maps + rank * [len(targets) for targets in plan.targets]
        rows = rows + [runs[:, 2].sum() / len(block.radii) for runs in plan.runs]
        products = max(2, skies) * len(plan.pairs) + 2 * len(plan.slot) + 2 * plan.n_slots
    size, n_fields = block.dtype.itemsize, block.families[0].basis.shape[1]
    ring_bytes = 2 * max(largest_degree(block), 2 * lmax.max()) * maps.sum() * size
    rings = int(np.clip(BAND_BYTES // ring_bytes, 1, max(4, _RINGS // skies)))
    steps = []
    for band in bands(block, rings):
        modes = (band.mmax + 1) * (lmax + 1 - band.mmax / 2)
        legendre = 4 * n_fields * len(band.theta) * modes @ (maps * (1 + 30 / rank))
        per_radius = 2 * rows @ (rank + 10) + 6 * products
        flops = legendre + band.n_pixels * (len(block.radii) * per_radius + 400 * maps.sum())
        n_bytes = int(band.n_pixels * maps.sum() * size)
        steps.append(Step(index, band, float(flops * size / 4 / 1.3e11) + 1e-3, n_bytes))
    return steps


class CubicJob:
    """The cubic term of one sky."""

    def __init__(self, templates: Templates) -> None:
        self._templates = templates
        blocks = enumerate(templates.blocks)
        self.steps = [step for index, block in blocks for step in _steps(index, block, 1, None)]

    def pieces(self, work: float) -> list[range]:
        """Cut the steps into runs of about `work` nominal seconds."""
        done = np.cumsum([step.work for step in self.steps])
        count = int(np.ceil(done[-1] / work))
        edges = np.unique(np.searchsorted(done, np.arange(count) * done[-1] / count)).tolist()
        return list(map(range, edges, [*edges[1:], len(done)]))

    def __call__(self, alm: np.ndarray, steps: Sequence[int] | None = None) -> np.ndarray:
        """Return what `steps` (all by default) add for ã of shape (field, lm), (output,)."""
        templates = self._templates
        chosen = self.steps if steps is None else [self.steps[n] for n in steps]
        order = layout(templates.lmax, templates.n_fields)
        total = np.zeros(len(templates))
        for index in sorted({step.index for step in chosen}):
            block = templates.blocks[index]
            own = [step.band for step in chosen if step.index == index]
            total += cubic_term(block, own, order, order.pack([alm], block.dtype), len(total))[0]
        return total


class QJob:
    """Q[x, y] of two skies if `crossed`, or else Σ Q[x, x] over `n_skies`.

    Parameters
    ----------
    blocks
        Blocks whose outputs run from zero to `n_outputs`, in one precision.
    """

    def __init__(
        self, blocks: Sequence[Block], n_outputs: int, lmax: int, n_skies: int, crossed: bool
    ) -> None:
        self._plans = [QPlan.of(block) for block in blocks]
        self._n_outputs, self._lmax, self._crossed = n_outputs, lmax, crossed
        self._dtype, self._n_fields = blocks[0].dtype, blocks[0].families[0].basis.shape[1]
        plans = enumerate(self._plans)
        self.steps = [step for n, plan in plans for step in _steps(n, plan.block, n_skies, plan)]

    @property
    def precision(self) -> int:
        """One in single precision, two in double."""
        return self._dtype.itemsize // 4

    @classmethod
    def of(cls, templates: Templates, outputs: range, n_skies: int, crossed: bool) -> "QJob":
        """Return the job of a chunk of `outputs`."""
        return cls(templates.restrict(outputs), len(outputs), templates.lmax, n_skies, crossed)

    def pack(self, skies: Sequence[np.ndarray]) -> np.ndarray:
        """Return `skies`, each (field, lm), as `advance` takes them."""
        return layout(self._lmax, self._n_fields).pack(skies, self._dtype)

    def start(self) -> np.ndarray:
        """Return the running sum before any step."""
        return np.zeros((self._n_outputs, 2, self._n_fields * alm_size(self._lmax)), self._dtype)

    def advance(self, packed: np.ndarray, step: int, total: np.ndarray) -> None:
        """Add one step to the running sum."""
        index, band = self.steps[step].index, self.steps[step].band
        order = layout(self._lmax, self._n_fields)
        self._plans[index].add(band, order, packed, self._crossed, total)

    def finish(self, total: np.ndarray) -> np.ndarray:
        """Turn the running sum into Q of shape (output, field, lm), in the same memory."""
        return layout(self._lmax, self._n_fields).unpack(total)

    def __call__(
        self,
        skies: Sequence[np.ndarray],
        resume: tuple[int, np.ndarray] | None = None,
        after_step: Callable[[int, np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """Return Q (output, field, lm).

        `after_step` sees the number of steps done and the running sum, which `resume` takes back.
        """
        packed = self.pack(skies)
        done, total = resume or (0, self.start())
        for step in range(done, len(self.steps)):
            self.advance(packed, step, total)
            if after_step:
                after_step(step + 1, total)
        return self.finish(total)
