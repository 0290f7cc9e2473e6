"""The cubic term and Q as lists of steps of bounded memory, which can be split, timed or resumed.

Every size here follows from the problem alone, so results do not depend on the cluster.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dshape.estimator.grid import Band, bands
from dshape.estimator.kernels.lanes import aligned
from dshape.estimator.kernels.legendre import RINGS
from dshape.estimator.numerator import cubic_term
from dshape.estimator.packing import layout
from dshape.estimator.q import QPlan
from dshape.estimator.transforms import row_length
from dshape.filters.separable import Block, Templates
from dshape.sky.alm import alm_size

_ALM_BYTES = 850e6  # the Q of one chunk of outputs, and again the skies of one batch
_MOST_SKIES = 25
_MOST_TERMS = 256  # of one block in one chunk, or the pair sums fall out of the cache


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


def _steps(index: int, block: Block, plan: QPlan | None) -> list[Step]:
    """Return the steps of one block, for the cubic term or, with a `plan`, for Q."""
    lmax, rank, legs = np.array([(f.lmax, f.rank, len(f.expansion)) for f in block.families]).T
    skies, held = (plan.n_skies, plan.n_maps) if plan else (1, rank.sum())
    maps, per_radius = skies * rank, skies * legs @ (rank + 2)
    if plan:
        routes = plan.routes
        maps = maps + rank * [len(targets) for targets in plan.targets]
        per_radius += routes.runs[:, 3] @ rank[routes.runs[:, 0]]
        per_radius += 2 * (skies + 1) * len(routes.pairs) + 4 * len(routes.pair)
    else:
        per_radius += 2 * len(block.terms.output)
    size, steps = block.dtype.itemsize, []
    for band in bands(block, RINGS):
        modes = (band.mmax + 1) * (lmax + 1 - band.mmax / 2)
        legendre = 2.5 * RINGS * modes @ (maps + 12)
        products = legendre + band.n_pixels * (len(block.radii) * per_radius + 130 * maps.sum())
        n_bytes = int(held * row_length(band) * size)
        steps.append(Step(index, band, float(products * size / 4 / 4e10) + 3e-4, n_bytes))
    return steps


class CubicJob:
    """The cubic term of one sky."""

    def __init__(self, templates: Templates) -> None:
        self._templates = templates
        blocks = enumerate(templates.blocks)
        self.steps = [step for index, block in blocks for step in _steps(index, block, None)]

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
            total += cubic_term(block, own, order, order.pack([alm], block.dtype), len(total))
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
        self._n_outputs, self._dtype = n_outputs, blocks[0].dtype
        self._order = layout(lmax, blocks[0].families[0].basis.shape[1])
        self._plans = [QPlan(block, self._order, n_skies, crossed) for block in blocks]
        plans = enumerate(self._plans)
        self.steps = [step for n, plan in plans for step in _steps(n, plan.block, plan)]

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
        return self._order.pack(skies, self._dtype)

    def start(self) -> np.ndarray:
        """Return the running sum before any step."""
        return self._order.zeros(self._n_outputs, self._dtype)

    def workspace(self) -> np.ndarray:
        """Return room for the maps of any step."""
        size = max(step.n_bytes for step in self.steps) // self._dtype.itemsize
        return aligned(size, self._dtype)

    def advance(
        self, step: int, packed: np.ndarray, workspace: np.ndarray, total: np.ndarray
    ) -> None:
        """Add one step to the running sum."""
        self._plans[self.steps[step].index].add(self.steps[step].band, packed, workspace, total)

    def finish(self, total: np.ndarray) -> np.ndarray:
        """Turn the running sum into Q of shape (output, field, lm), in the same memory."""
        return self._order.unpack(total)

    def __call__(
        self,
        skies: Sequence[np.ndarray],
        resume: tuple[int, np.ndarray] | None = None,
        after_step: Callable[[int, np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """Return Q (output, field, lm).

        `after_step` sees the number of steps done and the running sum, which `resume` takes back.
        """
        packed, workspace = self.pack(skies), self.workspace()
        done, total = resume or (0, self.start())
        for step in range(done, len(self.steps)):
            self.advance(step, packed, workspace, total)
            if after_step:
                after_step(step + 1, total)
        return self.finish(total)
