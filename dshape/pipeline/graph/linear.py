"""The numerators of a group, with no linear term, the full one or the soft one."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dshape.estimator.contraction import Contraction
from dshape.estimator.jobs import alm_bytes, numerator_q_job
from dshape.estimator.numerator import linear_term, piece_length, soft_lmax
from dshape.estimator.pair_sums import READ_AT_ONCE
from dshape.pipeline.description import FEWEST_SHARED, Group, Purpose, Request, Sky
from dshape.pipeline.graph.memory import reading_bytes
from dshape.pipeline.graph.skies import (
    Kind,
    Totals,
    add_batch,
    add_weighted,
    contracted,
    contraction_cost,
    job_cost,
    sky_jobs,
    task_steps,
)
from dshape.pipeline.graph.timing import Timer
from dshape.pipeline.graph.units import Bench, Cost, Outputs, Units
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.chunks import FILE_BYTES, Skies
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry, label, place, scratch
from dshape.sky.alm import alm_size, resize
from dshape.templates.separable import Places, Templates

_Shares = list[tuple[Entry, float]]
_FEWEST_BATCHES, _MOST_BATCHES = 5, 33  # whose scatter is uncertain by 35% and by 13%


class LinearTerm:
    """The cubic terms alone. A kind of linear term says how its Q̄ is made."""

    name = "none"

    def __init__(self, group: Group, request: Request) -> None:
        self.group, self.request, self.lmax = group, request, group.templates.lmax
        self.folder = ""
        self.means: list[tuple[Places, Entry]] = []  # Q̄, with its outputs
        self.pair_mean: Entry | None = None  # which stands for that of the band basis

    @property
    def is_empty(self) -> bool:
        """Whether it is zero, as it is with no Q̄, or with one that ends below lmin."""
        return not self.folder or self.lmax < self.group.observation.experiment.lmin

    def add(self, units: Units) -> None:
        """Add both terms of every sky. No simulation meets a Q̄ that holds its own batch."""
        for skies in (batches := self.batches()):
            add_batch(units, self.group, skies, self._totals(skies))
        self._add_means(units)
        for skies in batches if self.folder else ():
            if skies[0].purpose != Purpose.LINEAR:
                self._add_terms(units, skies)

    def add_first(self, units: Units) -> None:
        """Add the fewest passes that give a provisional result: the data's, and some for Q̄."""
        for skies in self.batches()[: 1 + self._first_batches]:
            add_batch(units, self.group, skies, self._totals(skies))

    @property
    def _first_batches(self) -> int:
        return 0

    def batches(self) -> list[list[Sky]]:
        """Return the skies that are transformed together: the data, and then the simulations."""
        batches = [self.request.observed] * bool(self.request.data)
        for purpose, count in self.request.counts.items():
            batches += [[Sky(purpose, n) for n in batch] for batch in self.group.batches(count)]
        return batches

    def add_tensors(self, units: Units, skies: Sequence[Sky]) -> list[Entry]:
        """Add the band tensors of the linear terms of a batch, if it has any, and return them."""
        if not self.pair_mean:
            return []
        group, count = self.group, linear_count(self.request)
        weighted = [entries.weighted(group.observation, sky) for sky in skies]
        tensors = [entries.tensor(group, self.folder, sky) for sky in skies]
        sums = [self.pair_mean, *filter(None, [self._totals(skies).pairs])]
        arguments, needs = (weighted, self.lmax, sums, count), [*weighted, *sums]
        cost = self._tensors_cost(len(skies), len(sums))
        units.add("linear", group, _linear_tensors, tensors, arguments, needs, cost=cost)
        return tensors

    def _add_terms(self, units: Units, skies: Sequence[Sky]) -> None:
        group, own, count = self.group, self._totals(skies), linear_count(self.request)
        weighted = [entries.weighted(group.observation, sky) for sky in skies]
        tensors = self.add_tensors(units, skies)
        means = [(outputs, [mean, *filter(None, [own.q])]) for outputs, mean in self.means]
        read, weighted = [entry for _, sums in means for entry in sums], weighted * bool(means)
        cost = contraction_cost(group, len(tensors))
        calls = [(len(skies) * sum(math.prod(e.shape) for e in read), Timer.linear_product)]
        cost = Cost(
            memory=cost.memory + self._terms_bytes(len(weighted)), calls=[*cost.calls, *calls]
        )
        outputs = [entries.term(group, self.folder, sky) for sky in skies]
        options = (
            (len(skies), tensors, weighted, self.lmax, means, count),
            [*tensors, *weighted, *read],
        )
        units.add("linear", group, _linear_terms, outputs, *options, cost=cost)

    def numerators(self, store: Store, skies: Sequence[Sky]) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored numerators of `skies`, and their cubic terms, each (sky, output)."""

        def read(name: str) -> np.ndarray:
            values = chunks.gathered(store, [entries.term(self.group, name, sky) for sky in skies])
            return values.reshape(len(skies), len(self.group.templates))

        cubic = read("cubic")
        return cubic + read(self.folder) if self.folder else cubic, cubic

    def mean_q(
        self, store: Store, sky: Sky, amplitudes: np.ndarray, apart: Templates | None = None
    ) -> np.ndarray:
        """Return the Q̄ (field, lm) that `sky` meets, for the outputs summed with `amplitudes`.

        They are those of the group, or else of its bins taken `apart`.
        """
        templates = apart or self.group.templates
        (batch,) = (skies for skies in self.batches() if sky in skies)
        own, size = self._totals(batch), (len(batch), linear_count(self.request))
        q = np.zeros((templates.n_fields, alm_size(self.lmax)), complex)
        held = amplitudes * np.isin(np.arange(len(templates)), templates.held)
        if self.pair_mean and (sums := self.group.pair_sums) and held.any():
            weights = sums.on_pairs(Contraction(templates.summed(held)).template(0))[None]
            for entry, share in _without_own([self.pair_mean, *filter(None, [own.pairs])], *size):
                q += share * sums.q(weights, partial(chunks.read, store, entry))[0]
        for outputs, mean in () if apart else self.means:
            for entry, share in _without_own([mean, *filter(None, [own.q])], *size):
                for row in np.flatnonzero(factors := amplitudes[outputs]):
                    q += share * factors[row] * chunks.read(store, entry, slice(row, row + 1))[0]
        return resize(q, templates.lmax)

    def noise(self, store: Store) -> np.ndarray:
        """Return shifts (batch, output) of the data's numerators, for the noise of Q̄.

        Their squares sum to its variance. There are none if the store cannot tell.
        """
        return np.empty((0, len(self.group.templates)))

    def scratch_bytes(self, slots: int) -> float:
        """Return the most that lies on the disk only while the skies are measured."""
        if not self.request.data:
            return 0
        size = len(self.group.batches(max(1, *self.request.counts.values()))[0])
        n_batches = sum(len(self.group.batches(count)) for count in self.request.counts.values())
        most, totals = 0.0, self._totals([Sky(Purpose.COVARIANCE)])
        for banded, total in (True, totals.pairs), (False, totals.q):
            if len(self.group.templates.held) or not banded:
                for _, job in sky_jobs(self.group, Kind(size, True, bool(total), banded)):
                    count = len(task_steps(self.group, job))
                    # The pieces of a batch, and of those that other slots have begun.
                    count = min(max(1, n_batches) * count, count + 2 * slots - 1)
                    most += count * (job.q_bytes + 8 * size * job.n_outputs)
        # While pieces lie there, the means are not yet made.
        return most - sum(total.n_bytes for total in totals if total)

    def _skies_bytes(self, n_skies: int) -> float:
        """Return the memory for reading a batch's skies, which are cut to the end of Q̄."""
        n_fields, lmax = self.group.templates.n_fields, self.group.templates.lmax
        return 2 * n_skies * alm_bytes(self.lmax, n_fields) + reading_bytes(
            alm_bytes(lmax, n_fields)
        )

    def _terms_bytes(self, n_skies: int) -> float:
        """Return the memory for the linear terms of a batch: its skies, and one part of Q̄."""
        if not n_skies:
            return 0
        alm, n_outputs = (
            alm_bytes(self.lmax, self.group.templates.n_fields),
            max(len(o) for o, _ in self.means),
        )
        pieces = 16 * piece_length(alm // 8) * (3 * n_skies + 2 * n_outputs)
        multiplying = max(reading_bytes(n_outputs * alm), n_outputs * alm + pieces)
        return max(self._skies_bytes(n_skies), n_skies * alm + multiplying)

    def _tensors_cost(self, n_skies: int, n_sums: int) -> Cost:
        sums = self.group.pair_sums
        assert sums is not None
        products = 8 * sums.n_open * len(sums.cuts)
        memory = self._skies_bytes(n_skies) + reading_bytes(8 * min(READ_AT_ONCE, len(sums)))
        memory += (3 * n_skies + 12) * products + 16 * n_skies * len(self.group.contraction.entries)
        calls = [(2 * n_sums * 4 * len(sums), Timer.byte), (n_skies, Timer.linear_tensor)]
        return Cost(memory=memory, calls=calls)

    def _totals(self, skies: Sequence[Sky]) -> Totals:
        """Return where the passes of a batch's cubic terms leave their part of Q̄, if they do."""
        return Totals()

    def _add_means(self, units: Units) -> None:
        pass

    def _add_mean(
        self, units: Units, mean: Entry, shares: dict[Entry, float], *, consumes: bool
    ) -> None:
        # Beside the mean lie a file's rows as read, and then twice in double precision.
        memory = mean.n_bytes + 6 * min(mean.n_bytes, FILE_BYTES)
        cost = Cost(memory=memory, calls=[((1 + len(shares)) * mean.n_bytes, Timer.byte)])
        arguments, used = (shares, mean), [*shares]
        units.add("q-mean", self.group, _combine, [mean], arguments, used, used * consumes, cost)


class Soft(LinearTerm):
    """Q̄ has only soft legs open, and every simulation feeds it."""

    name = "soft"

    def __init__(self, group: Group, request: Request) -> None:
        super().__init__(group, request)
        fed_by = f"soft-{request.n_linear}-{request.n_covariance}"
        self.lmax, self.folder = soft_lmax(group.templates.lmax), f"linear/{fed_by}"
        self._means = mean, self.pair_mean = self._entries("mean", fed_by)
        self.means = [(group.templates.loose, mean)] if mean else []

    @property
    def _first_batches(self) -> int:
        return 1 if self.request.n_linear else len(self.group.batches(FEWEST_SHARED))

    def _entries(self, kind: str, name: str) -> Totals:
        group, loose = self.group, self.group.templates.loose
        q = entries.q(group, f"q_{kind}/{name}", loose, self.lmax) if len(loose) else None
        return Totals(q, entries.pairs(group, f"pair_{kind}/{name}"))

    def _totals(self, skies: Sequence[Sky]) -> Totals:
        first, batch = skies[0], range(skies[0].index, skies[-1].index + 1)
        if first.purpose is Purpose.DATA:
            return Totals()
        return self._entries("sum", f"{first.purpose}-{label(batch)}")

    def _sums(self) -> dict[Totals, int]:
        """Return where each batch's sums lie, and its number of skies."""
        return {
            self._totals([Sky(purpose, n) for n in batch]): len(batch)
            for purpose, count in self.request.counts.items()
            for batch in self.group.batches(count)
        }

    def batch_terms(self, store: Store, totals: Totals, skies: np.ndarray) -> np.ndarray:
        """Return the linear terms (sky, output) that one batch's `totals` give weighted `skies`."""
        group, terms = self.group, np.zeros((len(skies), len(self.group.templates)))
        if totals.pairs:
            terms[:] = [*map(group.contraction, _tensors(store, group, skies, [(totals.pairs, 1)]))]
        if totals.q:
            terms[:, group.templates.loose] = linear_term(skies, chunks.read(store, totals.q))
        return terms

    def noise(self, store: Store) -> np.ndarray:
        """Measure it from the scatter of the linear terms that single batches give the data."""
        group, sums = self.group, dict(itertools.islice(self._sums().items(), _MOST_BATCHES))
        data = entries.weighted(group.observation, *self.request.observed)
        needed = [data, *(entry for totals in sums for entry in totals if entry)]
        if len(sums) < _FEWEST_BATCHES or not all(chunks.is_stored(store, e) for e in needed):
            return super().noise(store)
        weighted = resize(chunks.read(store, data), self.lmax)[None]
        terms = np.array([self.batch_terms(store, totals, weighted)[0] for totals in sums])
        sizes = np.array([*sums.values()])[:, None]
        residuals = terms - sizes * terms.sum(axis=0) / sizes.sum()
        return residuals / np.sqrt(sizes * (len(sums) - 1) * linear_count(self.request))

    def _add_means(self, units: Units) -> None:
        share = 1 / linear_count(self.request)
        for mean, *sums in zip(self._means, *self._sums(), strict=True):
            if mean:
                self._add_mean(units, mean, dict.fromkeys(sums, share), consumes=False)


class SoftPairs(Soft):
    """The band tensors of a soft term that only the linear term's own simulations feed.

    They serve the triplets of a run with the full term, whose Q̄ is known only bin by bin.
    """

    def __init__(self, group: Group, request: Request) -> None:
        super().__init__(group, dataclasses.replace(request, n_covariance=0, linear_term="soft"))

    def _entries(self, kind: str, name: str) -> Totals:
        return Totals(pairs=super()._entries(kind, name).pairs)

    def _totals(self, skies: Sequence[Sky]) -> Totals:
        return super()._totals(skies) if skies[0].purpose is Purpose.LINEAR else Totals()

    def add(self, units: Units) -> None:
        """Add the mean of the pair sums."""
        for skies in self.batches():
            if skies[0].purpose is Purpose.LINEAR:
                add_batch(units, self.group, skies, self._totals(skies))
        self._add_means(units)


class Full(LinearTerm):
    """Q̄ has every leg open, and only the linear term's own simulations feed it."""

    name = "full"

    def __init__(self, group: Group, request: Request) -> None:
        super().__init__(group, request)
        self.folder = f"linear/{request.n_linear}"
        self.means = [(chunk, self._mean(chunk, request.n_linear)) for chunk in group.chunks]

    def _mean(self, chunk: range, count: int) -> Entry:
        return entries.q(self.group, f"q_mean/{label(chunk)}/{count}", chunk, self.lmax)

    def add_first(self, units: Units) -> None:
        """Add the data's passes, and the mean of the first batch."""
        super().add_first(units)
        self._add_means(units, 1)

    def _add_means(self, units: Units, n_batches: int | None = None) -> None:
        """Fold each batch into the mean of those before it, so that only one is ever stored."""
        group, count, done = self.group, self.request.n_linear, {}
        for chunk in group.chunks:
            names = units.store.names(place(group, f"q_mean/{label(chunk)}")) if units.store else ()
            counts = (int(stem) for name in names if (stem := name[: -len(".zarr")]).isdecimal())
            done[chunk] = max((n for n in counts if n <= count), default=0)
        for batch, chunk in itertools.product(group.batches(count)[:n_batches], group.chunks):
            if not (sims := range(max(batch.start, done[chunk]), batch.stop)):
                continue
            skies = add_weighted(units, group, [Sky(Purpose.LINEAR, n) for n in sims])
            total = scratch(group, f"q-{label(chunk)}-sims-{label(sims)}")
            cost = job_cost(group, group.job(numerator_q_job, chunk, len(sims)))
            units.add("q-batch", group, _q_batch, [total], (chunk, skies), skies, cost=cost)
            shares = {total: 1 / sims.stop}
            if sims.start:
                shares[self._mean(chunk, sims.start)] = sims.start / sims.stop
            self._add_mean(units, self._mean(chunk, sims.stop), shares, consumes=True)

    def scratch_bytes(self, slots: int) -> float:
        """Count a sum and an earlier mean for each batch that is under way."""
        parts = len(self.means) * len(self.group.batches(self.request.n_linear))
        sums = 2 * max(mean.n_bytes for _, mean in self.means) * min(2 * slots, parts)
        return super().scratch_bytes(slots) + sums


def linear_term_of(group: Group, request: Request) -> LinearTerm:
    """Return the kind that `request` asks for, unless it has no simulations to feed it."""
    kinds = {"soft": (Soft, request.can_be_soft), "full": (Full, request.n_linear > 0)}
    kind, is_fed = kinds[request.linear_term]
    return (kind if is_fed else LinearTerm)(group, request)


def linear_count(request: Request) -> int:
    """Return how many simulations feed Q̄."""
    is_soft = request.linear_term == "soft" and request.can_be_soft
    return request.n_linear + request.n_covariance * is_soft


def _q_batch(bench: Bench, chunk: range, skies: Sequence[Entry]) -> Outputs:
    """Compute Σ Q[α̃, α̃] over a batch of weighted `skies`, with every leg open."""
    job = bench.group.job(numerator_q_job, chunk, len(skies))
    return bench.run(job, Skies(bench.store, skies))[1:]


def _combine(bench: Bench, shares: dict[Entry, float], like: Entry) -> Outputs:
    """Sum arrays with their weights, in double precision."""
    mean = np.empty(like.shape, like.dtype)
    for start in range(0, len(mean), step := chunks.file_rows(mean)):
        rows = slice(start, start + step)
        mean[rows] = sum(np.float64(share) * bench.read(e, rows) for e, share in shares.items())
    return [mean]


def _without_own(sums: Sequence[Entry], n_own: int, count: int) -> _Shares:
    """Return the shares that take any batch's own sum out of a mean of `count` skies."""
    if len(sums) == 1:
        return [(sums[0], 1)]
    return [(sums[0], count / (count - n_own)), (sums[1], -1 / (count - n_own))]


def _tensors(store: Store, group: Group, skies: np.ndarray, shares: _Shares) -> np.ndarray:
    """Return the linear tensors (sky, entry) for the pair sums that these `shares` add up to."""
    sums = group.pair_sums
    assert sums is not None
    products = sum(x * sums.products(skies, partial(chunks.read, store, e)) for e, x in shares)
    return sums.linear_tensors(np.asarray(products), group.contraction.entries)


def _linear_tensors(
    bench: Bench, skies: list[Entry], lmax: int, sums: list[Entry], count: int
) -> Outputs:
    """Compute the band tensors of the linear terms, which serve whatever the basis holds."""
    weighted = np.stack([resize(bench.read(sky), lmax) for sky in skies])
    return [*_tensors(bench.store, bench.group, weighted, _without_own(sums, len(skies), count))]


def _linear_terms(
    bench: Bench,
    n_skies: int,
    tensors: list[Entry],
    skies: list[Entry],
    lmax: int,
    means: list[tuple[Places, list[Entry]]],
    count: int,
) -> Outputs:
    """Compute −(1/2) ã·Q̄ from any `tensors`, and from the `means` of other outputs."""
    terms = contracted(bench, tensors, n_skies)
    weighted = np.array([resize(bench.read(sky), lmax) for sky in skies])
    for outputs, sums in means:
        for entry, share in _without_own(sums, n_skies, count):
            terms[:, outputs] += share * linear_term(weighted, bench.read(entry))
    return [*terms]
