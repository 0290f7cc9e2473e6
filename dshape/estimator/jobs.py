"""The cubic term and Q as lists of steps of bounded memory, which can be split, timed or resumed.

Every size here follows from the problem alone, so results do not depend on the cluster.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from dshape.estimator.grid import Zone, term_limits
from dshape.estimator.kernels.lanes import aligned
from dshape.estimator.packing import Layout, Rows, layout
from dshape.estimator.passes import Pass
from dshape.sky.alm import alm_size
from dshape.sky.seen import Seen
from dshape.templates.separable import Block, Templates

_ALM_BYTES = 700_000_000  # the Q of one chunk of outputs
_SKY_BYTES, _MOST_SKIES = 550e6, 16  # of one batch
_MOST_TERMS = 256  # of one block in one chunk, or the pair sums fall out of the cache
_MOST_DIRECT = 8  # in one chunk: each has a map for every basis function of its block
_CHUNK_WORK = 9e12  # multiply-adds from a chunk's slots to its maps: some five minutes in all


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One zone of one pass. `work` is in nominal seconds: only its ratios are relied on."""

    index: int
    zone: Zone
    work: float
    n_bytes: int


@dataclasses.dataclass(frozen=True, eq=False)
class Sums:
    """A job's running sums: `cubic` (sky, output), and the packed `q`."""

    cubic: np.ndarray
    q: np.ndarray


def alm_bytes(lmax: int, n_fields: int) -> int:
    """Return the size of one sky, or one output's Q, in single precision."""
    return 8 * n_fields * alm_size(lmax)


def batch_size(lmax: int, n_fields: int) -> int:
    """Return how many skies are held at once."""
    return int(np.clip(_SKY_BYTES // alm_bytes(lmax, n_fields), 1, _MOST_SKIES))


def loose_runs(templates: Templates) -> list[range]:
    """Return the runs of outputs that no basis holds, cut where their precision changes."""
    size = np.zeros(len(templates), int)
    for block in templates.blocks:
        size[block.terms.output] = block.dtype.itemsize
    size[templates.held] = 0
    edges = np.flatnonzero(np.diff(size, prepend=-1, append=-1))
    return [range(a, b) for a, b in itertools.pairwise(edges) if size[a]]


def chunk_edges(templates: Templates) -> np.ndarray:
    """Cut the outputs into the chunks whose Q are made together. Each has one precision."""
    n_bins, work = templates.n_bins, np.zeros(len(templates))
    for block in templates.blocks:
        ranks = np.array([family.rank for family in block.families])[block.family_of_leg]
        points = len(block.radii) * term_limits(block).sum(axis=1).max() ** 2 / 3
        np.add.at(work, block.terms.output, points * ranks[block.terms.legs].sum(axis=1))
    terms = max((len(block.terms.output) for block in templates.octaves()), default=0)
    fit = max(1, _ALM_BYTES // alm_bytes(templates.lmax, templates.n_fields))
    edges = np.zeros(1, int)
    if n_bins:
        room = np.maximum(work[:n_bins] / _CHUNK_WORK, max(1 / fit, terms / n_bins / _MOST_TERMS))
        filled = np.cumsum(room)
        ends = np.linspace(0, filled[-1], int(np.ceil(filled[-1] - 1e-9)) + 1)
        edges = np.unique(np.searchsorted(filled - room / 2, ends))
    for end in sorted({int(block.terms.output.max()) + 1 for block in templates.blocks}):
        if end > n_bins:
            count = -(-(end - edges[-1]) // min(fit, _MOST_DIRECT))
            edges = np.r_[edges, np.linspace(edges[-1], end, count + 1)[1:].round()].astype(int)
    return edges


class _AnyPass(Protocol):
    """One sweep over one grid, as `Pass` makes it."""

    @property
    def zones(self) -> list[Zone]: ...

    @property
    def table_bytes(self) -> int: ...

    def transforms(self, skies: Layout, opened: Any, /) -> Any: ...

    def cost(self, zone: Zone, transforms: Any, /) -> tuple[float, int]: ...

    def add(
        self,
        zone: Zone,
        transforms: Any,
        packed: np.ndarray,
        memory: np.ndarray,
        cubic: np.ndarray,
        q: np.ndarray,
        /,
    ) -> None: ...


class _Opened(Protocol):
    """What passes sum over the skies, as `Rows` holds it."""

    @property
    def n_bytes(self) -> int: ...

    @property
    def unpacking_bytes(self) -> int: ...

    def __len__(self) -> int: ...

    def zeros(self) -> np.ndarray: ...

    def unpack(self, packed: np.ndarray) -> np.ndarray: ...


class Job:
    """Passes over the same skies, in the packed `order`.

    They give `n_outputs` cubic sums for each sky, and what is `opened` summed over the skies.
    """

    def __init__(
        self,
        passes: Sequence[_AnyPass],
        n_skies: int,
        n_outputs: int,
        order: Layout,
        opened: _Opened,
    ) -> None:
        self._passes, self.n_skies, self.n_outputs = passes, n_skies, n_outputs
        self._order, self._opened, self.lmax = order, opened, order.lmax
        self._transforms = [one.transforms(order, opened) for one in passes]
        self.steps = [
            Step(index, zone, *one.cost(zone, self._transforms[index]))
            for index, one in enumerate(passes)
            for zone in one.zones
        ]
        # There is no step if every term has a leg that vanishes, as soft ones do below lmin.
        self._step_bytes = max((step.n_bytes for step in self.steps), default=0)

    @property
    def work(self) -> float:
        """The nominal seconds of all steps."""
        return sum(step.work for step in self.steps)

    @property
    def n_bytes(self) -> int:
        """The memory that a call takes, for skies in single precision."""
        skies = 8 * self.n_skies * (self._order.n_entries + self.n_outputs)
        return skies + self.q_bytes + self._step_bytes

    @property
    def q_bytes(self) -> int:
        """The size of its packed Q."""
        return self._opened.n_bytes

    @property
    def q_rows(self) -> int:
        """The length of its unpacked Q."""
        return len(self._opened)

    @property
    def result_bytes(self) -> int:
        """The memory that a call takes at its end."""
        return 8 * self.n_skies * self.n_outputs + self._opened.unpacking_bytes

    @property
    def table_bytes(self) -> int:
        """The memory of its passes, which stays between calls."""
        return sum(one.table_bytes for one in self._passes)

    def pieces(self, work: float) -> list[range]:
        """Cut the steps into runs of about `work` nominal seconds."""
        if self.work <= work:
            return [range(len(self.steps))]
        done = np.cumsum([step.work for step in self.steps])
        count = int(np.ceil(done[-1] / work))
        edges = np.unique(np.searchsorted(done, np.arange(count) * done[-1] / count)).tolist()
        return list(map(range, edges, [*edges[1:], len(done)]))

    def pack(self, skies: Sequence[np.ndarray]) -> np.ndarray:
        """Return `skies`, each (field, lm), as `advance` takes them."""
        is_double = isinstance(self._opened, Rows) and self._opened.dtype == float
        precise = is_double and skies[0].itemsize == 16
        return self._order.pack(skies, np.dtype(float if precise else np.float32))

    def start(self) -> Sums:
        """Return the sums before any step."""
        return Sums(np.zeros((self.n_skies, self.n_outputs)), self._opened.zeros())

    def workspace(self) -> np.ndarray:
        """Return room for the maps of any step, in either precision."""
        return aligned(self._step_bytes // 8 + 1, np.dtype(float))

    def advance(self, step: int, packed: np.ndarray, memory: np.ndarray, sums: Sums) -> None:
        """Add one step to the running sums."""
        index, zone = self.steps[step].index, self.steps[step].zone
        self._passes[index].add(zone, self._transforms[index], packed, memory, sums.cubic, sums.q)

    def __call__(
        self,
        skies: Sequence[np.ndarray],
        steps: Sequence[int] | None = None,
        sums: Sums | None = None,
        after_step: Callable[[int, Sums], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cubic terms (sky, output) and Q (output, field, lm) of `steps`, or of all.

        `after_step` sees each step's number and the running sums, which `sums` takes back.
        """
        packed, memory, sums = self.pack(skies), self.workspace(), sums or self.start()
        for step in range(len(self.steps)) if steps is None else steps:
            self.advance(step, packed, memory, sums)
            if after_step:
                after_step(step, sums)
        del packed, memory  # unpacking may need the room
        return sums.cubic, self._opened.unpack(sums.q)


def block_job(passes: Sequence[Pass], n_outputs: int, lmax: int, q_lmax: int) -> Job:
    """Return the job of blocks' `passes`. `lmax` and `q_lmax` limit the skies and Q."""
    n_fields = passes[0].closed.families[0].basis.shape[1]
    dtype = np.result_type(*(one.opened.dtype for one in passes))
    opened = Rows(layout(q_lmax, n_fields), n_outputs, dtype)
    return Job(passes, passes[0].n_skies, n_outputs, layout(lmax, n_fields), opened)


def every_leg(block: Block) -> np.ndarray:
    """Return the shares that open all three legs of each term."""
    return np.ones(block.terms.legs.shape)


def cubic_job(templates: Templates, outputs: range, n_skies: int, seen: Seen | None = None) -> Job:
    """Return the job of the cubic terms alone."""
    blocks = templates.restrict(outputs)
    passes = [
        Pass(b, b, 0 * every_leg(b), n_skies, cubic=True, seen=seen, coarsest=b.degree)
        for b in blocks
    ]
    return block_job(passes, len(outputs), templates.lmax, 0)


def q_job(
    templates: Templates, outputs: range, n_skies: int, crossed: bool, seen: Seen | None = None
) -> Job:
    """Return the job of Q[x, y] of two skies if `crossed`, or else of Σ Q[x, x]."""
    blocks = templates.restrict(outputs)
    passes = [Pass(b, b, every_leg(b), n_skies, crossed, seen=seen) for b in blocks]
    return block_job(passes, len(outputs), templates.lmax, templates.lmax)


def numerator_q_job(
    templates: Templates, outputs: range, n_skies: int, seen: Seen | None = None
) -> Job:
    """Return the job of Σ Q[x, x], for the templates as the numerator has them."""
    return q_job(
        templates.projected, outputs, n_skies, False, numerator_sky(templates, outputs, seen)
    )


def numerator_sky(templates: Templates, outputs: range, seen: Seen | None) -> Seen | None:
    """Return the sky for a Q that stands for numerators, and must not leave out what they sum.

    A direct template's block holds every scale, but would have the margin of the smallest. The
    band tensor gives each scale its own.
    """
    return None if (np.intersect1d(outputs, templates.held) >= templates.n_bins).any() else seen
