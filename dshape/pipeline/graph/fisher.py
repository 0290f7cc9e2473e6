"""The Fisher matrix: Monte Carlo draws, or the parts of the ideal one."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from dshape.estimator.draws import (
    SPLITS,
    left_job,
    plain_left_job,
    probes,
    responses,
    responses_bytes,
    right_job,
)
from dshape.estimator.fisher import ENOUGH_DRAWS, Fisher
from dshape.estimator.jobs import Job, alm_bytes
from dshape.estimator.soft_modes import GROUPS, model_bytes, moments_bytes, probes_in_group
from dshape.pipeline.description import Draws, Group, Request
from dshape.pipeline.graph.memory import assembly_memory, reading_bytes, writing_bytes
from dshape.pipeline.graph.skies import job_cost, weighting_cost
from dshape.pipeline.graph.timing import Timer
from dshape.pipeline.graph.units import SMALL_WORK, Bench, Cost, Outputs, Units
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry, label, place, scratch
from dshape.sky.alm import alm_size
from dshape.sky.gaussian import random_stream
from dshape.templates.ideal import both_sides, ideal_bytes, ideal_fisher, whitened_bytes
from dshape.templates.separable import Templates
from dshape.templates.triples import all_triples, count_triples, sample_triples

_IDEAL_PARTS = 8  # independent samples, whose scatter is the sampling error
_LEFT_BYTES = 2**28  # of the left Q that are read at once
_TRIPLE_BYTES = 250  # for each triple of multipoles, while they are listed or drawn
_PROBES = 18  # the size of a draw's two probes while they are made, in single-precision skies
_MODEL_PARTS = 2
_METADATA_BYTES = 4096  # a block of the disk


class Ideal:
    """The regions' full-sky Fisher matrices times their areas, over all triples or samples."""

    def __init__(self, group: Group, request: Request) -> None:
        self.group, self._f_sky, experiment = group, request.f_sky, group.observation.experiment
        whole = count_triples(experiment.lmin, experiment.lmax)
        self._n_triples = min(whole, request.fisher_samples)
        self._samples = None if whole <= request.fisher_samples else request.fisher_samples
        folder = f"ideal/{self._samples or 'all'}" + "-by-depth" * group.observation.follows_depth
        self.entries = _matrices(group, folder, _IDEAL_PARTS)
        self.n_deviations = _IDEAL_PARTS if self._samples else 1

    def add(self, units: Units) -> None:
        """Add the parts that are not stored."""
        templates, n_triples = self.group.templates, self._n_triples / _IDEAL_PARTS
        n_regions = len(self.group.observation.regions)
        work = SMALL_WORK + 1e-9 * _products(templates) * n_triples * n_regions
        calls = [(n_regions, Timer.whitening), (n_regions * n_triples, Timer.triple)]
        listed = _TRIPLE_BYTES * (n_triples if self._samples else self._n_triples)
        matrix = self.entries[0].n_bytes
        summing = matrix + whitened_bytes(templates) + ideal_bytes(templates, int(n_triples) + 1)
        cost = Cost(work, max(listed + summing, writing_bytes(matrix, 1)), calls=calls)
        for index, part in enumerate(self.entries):
            arguments = index, self._samples
            units.add("ideal-fisher", self.group, _ideal_part, [part], arguments, cost=cost)

    def read(self, store: Store) -> Fisher:
        """Return the stored matrix."""
        parts = chunks.gathered(store, self.entries)
        parts *= self._f_sky
        return Fisher.of(parts if self._samples else parts.sum(axis=0, keepdims=True))

    def scratch_bytes(self, slots: int) -> float:
        """Return zero, since no part sum is stored."""
        return 0


class PlainDraws:
    """The Monte Carlo Fisher matrix, whose error comes from the scatter of its draws."""

    _left_job: Callable[..., Job] = staticmethod(plain_left_job)
    _n_splits = 0
    _n_parts = 1  # the draw, and any deviations that give its error

    def __init__(self, group: Group, request: Request) -> None:
        self.group = group
        self.entries = _matrices(group, "fisher", request.n_fisher, part=self._n_parts)
        self._alm_bytes = alm_bytes(group.templates.lmax, group.templates.n_fields)
        self._matrix_bytes = 8 * len(group.templates) ** 2
        self._probe_bytes = self._alm_bytes
        if group.spill:
            self._probe_bytes += alm_bytes(group.observation.reach, group.templates.n_fields)
        self._uses_deviations = self._n_parts > 1 and request.n_fisher < ENOUGH_DRAWS
        self.n_deviations = request.n_fisher * (self._n_parts - 1 if self._uses_deviations else 1)

    def add(self, units: Units) -> None:
        """Add the draws that are not stored."""
        for index, whole in enumerate(self.entries):
            if not units.has(whole):
                self._add_draw(units, index, whole)

    def read(self, store: Store) -> Fisher:
        """Return the mean of the stored draws."""
        n_parts, n = self._n_parts if self._uses_deviations else 1, len(self.group.templates)
        parts = np.empty((len(self.entries), n_parts, n, n))
        for own, entry in zip(parts, self.entries, strict=True):
            own[:] = chunks.gathered(store, [entry])[0, :n_parts]
        return Fisher.of(parts[:, 0], parts[:, 1:] if self._uses_deviations else None)

    def scratch_bytes(self, slots: int) -> float:
        """Return the most that lies on the disk. A slot may be a task ahead, in another draw."""
        sizes = [len(chunk) * self._alm_bytes for chunk in self.group.chunks]
        draws = min(len(self.entries), 1 + -(-slots // len(sizes)))
        q = sum(sizes) + (2 * slots * max(sizes) if slots < len(sizes) else sum(sizes))
        each = [8 * len(self.group.templates) * len(chunk) for chunk in self.group.chunks]
        columns = sum(_stored_bytes(1 + self._n_splits, size) for size in each)
        return draws * (q + columns + self._correction_bytes() + 2 * self._alm_bytes)

    def _correction_bytes(self) -> float:
        """Return the size of the entries of `_add_correction`."""
        return 0

    def _parts(self, index: int, kind: str, names: Sequence[object]) -> list[Entry]:
        return [scratch(self.group, f"fisher-{index}/{kind}-{name}") for name in names]

    def _add_draw(self, units: Units, index: int, whole: Entry) -> None:
        group, labels = self.group, list(map(label, self.group.chunks))
        (weighted,) = self._parts(index, "probes", ["weighted"])
        kinds = "left", "right", "columns"
        lefts, rights, columns = (self._parts(index, kind, labels) for kind in kinds)
        cost = weighting_cost(group.observation, 2)
        drawing = _PROBES * self._probe_bytes
        cost = dataclasses.replace(cost, memory=max(drawing, cost.memory + 10 * self._probe_bytes))
        units.add("weight", group, _probes, [weighted], (index,), cost=cost)
        for chunk, left in zip(group.chunks, lefts, strict=True):
            cost = job_cost(group, group.job(self._left_job, chunk))
            arguments = self._left_job, chunk, weighted
            units.add("fisher-left", group, _left, [left], arguments, [weighted], cost=cost)
        for chunk, right, column in zip(group.chunks, rights, columns, strict=True):
            if units.has(column):
                continue
            # It reads no probe. But dask holds back tasks that need nothing until all others are
            # placed, and the left Q of every draw would then lie on the disk together.
            cost = job_cost(group, job := _right_job(group, chunk))
            # Its probes are in double precision.
            memory = max(drawing, cost.memory + 2 * self._probe_bytes)
            cost = dataclasses.replace(cost, memory=memory)
            units.add("fisher-right", group, _right, [right], (chunk, index), [weighted], cost=cost)
            reads = (right, lefts, self._n_splits), [right, *lefts], [right]
            units.add("fisher-columns", group, _columns, [column], *reads, self._columns_cost(job))
        moments, models = self._add_correction(units, index, weighted)
        used = [weighted, *lefts, *columns, *moments, *models]
        cost = Cost(memory=writing_bytes(whole.n_bytes, 1) + self._matrix_bytes)
        units.add("gather", group, _draw, [whole], (columns, models), used, used, cost)

    def _columns_cost(self, right: Job) -> Cost:
        """Return that of the columns of one `right` Q, which is held throughout."""
        group, width, n_sums = self.group, right.n_outputs, 1 + self._n_splits
        cost, n = weighting_cost(group.observation, width), len(group.templates)
        n_rows = min(max(1, _LEFT_BYTES // self._alm_bytes), max(map(len, group.chunks)))
        left, sums = n_rows * self._alm_bytes, 8 * n_sums * n * width
        products = responses_bytes(n_rows, width, self._alm_bytes // 8, self._n_splits)
        multiplying = sums + max(reading_bytes(left), left + products)
        memory = max(right.q_bytes + max(cost.memory, multiplying), reading_bytes(right.q_bytes))
        calls = [*cost.calls, (width * n, Timer.fisher_product)]
        calls.append((n * self._alm_bytes + right.q_bytes, Timer.byte))
        return Cost(cost.work, max(memory, writing_bytes(sums, n_sums)), calls=calls)

    def _add_correction(
        self, units: Units, index: int, weighted: Entry
    ) -> tuple[list[Entry], list[Entry]]:
        """Add the soft modes' moments and their model, and return the entries of both."""
        return [], []


class CorrectedDraws(PlainDraws):
    """Draws without the noise of their soft modes, each of which knows its own error."""

    _left_job = staticmethod(left_job)
    _n_splits = SPLITS
    _n_parts = 1 + GROUPS + SPLITS

    def _correction_bytes(self) -> float:
        models = _MODEL_PARTS * _stored_bytes(1 + GROUPS, self._matrix_bytes)
        return models + (1 + GROUPS) * _stored_bytes(1, moments_bytes(self.group.templates))

    def _add_correction(
        self, units: Units, index: int, weighted: Entry
    ) -> tuple[list[Entry], list[Entry]]:
        group, templates = self.group, self.group.templates
        n_probes = probes_in_group(templates)
        own, *means = moments = self._parts(index, "moments", range(1 + GROUPS))
        arguments, cost = (index, weighted), Cost(memory=(2 + _PROBES) * self._alm_bytes)
        units.add("soft-modes", group, _own_moments, [own], arguments, [weighted], cost=cost)
        cost = weighting_cost(group.observation, n_probes)
        cost = dataclasses.replace(cost, calls=[*cost.calls, (n_probes, Timer.moments)])
        for number, entry in enumerate(means):
            units.add("soft-modes", group, _mean_moments, [entry], (index, number), cost=cost)
        work = SMALL_WORK + 1e-4 * _products(templates) * templates.lmax / 2048
        result = len(moments) * self._matrix_bytes
        summing = result + whitened_bytes(templates) + model_bytes(templates)
        memory = max(summing, writing_bytes(result, len(moments)))
        cost = Cost(work, memory, calls=[(1 / _MODEL_PARTS, Timer.soft_model)])
        for part, entry in enumerate(models := self._parts(index, "model", range(_MODEL_PARTS))):
            units.add("soft-modes", group, _model, [entry], (moments, part), moments, cost=cost)
        return moments, models


def fisher_method(group: Group, request: Request) -> Ideal | PlainDraws:
    """Return the way in which `request` finds the Fisher matrix of `group`."""
    drawn = {Draws.PLAIN: PlainDraws, Draws.CORRECTED: CorrectedDraws}[group.key.draws]
    return drawn(group, request) if request.n_fisher else Ideal(group, request)


def reported_noise(group: Group, request: Request, store: Store) -> float:
    """Return the relative noise of the median bin's error, as the first corrected draw reports it.

    It is zero until that draw is stored.
    """
    method = CorrectedDraws(group, dataclasses.replace(request, n_fisher=1))
    if not chunks.is_stored(store, method.entries[0]):
        return 0
    bins = method.read(store).part(np.arange(group.templates.n_bins))
    kept = np.flatnonzero(bins.informative())
    return float(np.median(bins.part(kept).error_uncertainty())) if len(kept) else 0


def driver_memory(group: Group, request: Request) -> float:
    """Return the least bytes in which the result of `group` can be assembled."""
    return assembly_memory(len(group.templates), fisher_method(group, request).n_deviations)


def _matrices(group: Group, folder: str, count: int, **sizes: int) -> list[Entry]:
    sizes |= dict.fromkeys(("output", "output2"), len(group.templates))
    array, dims = place(group, f"{folder}/draws.zarr"), ("draw", *sizes)
    return [Entry(array, dims, (*sizes.values(),), index=index) for index in range(count)]


def _stored_bytes(n_rows: int, row_bytes: int) -> int:
    """Return the size of an array on the disk, where its last file is padded."""
    step = chunks.file_rows(np.broadcast_to(np.uint8(0), (n_rows, row_bytes)))
    return -(-n_rows // step) * step * row_bytes + _METADATA_BYTES


def _products(templates: Templates) -> int:
    return sum(len(block.terms.output) * len(block.radii) for block in templates.blocks)


def _stream(group: Group, purpose: str, index: int) -> np.random.Generator:
    return random_stream(group.observation.draw_settings.seed, purpose, index)


def _drawn(group: Group, index: int, *, widened: bool = False) -> tuple[np.ndarray, np.ndarray]:
    drawn = probes(group.observation.weight, _stream(group, "fisher", index))
    if widened and group.spill:
        return group.spill.widened(*drawn, _stream(group, "spill of fisher", index))
    return drawn


def _right_job(group: Group, chunk: range) -> Job:
    return (group.spill and group.spill.jobs.get(chunk)) or group.job(right_job, chunk)


def _probes(bench: Bench, index: int) -> Outputs:
    """Compute Wα for the two probes of a draw."""
    weighting = bench.group.observation.weighting
    alpha = _drawn(bench.group, index, widened=True)[0]
    return [np.array([*map(weighting.response, alpha)], np.complex64)]


def _left(bench: Bench, make: Callable[..., Job], chunk: range, skies: Entry) -> Outputs:
    """Compute Q[Wα1, Wα2], with the job that `make` gives."""
    return bench.run(bench.group.job(make, chunk), [*bench.read(skies)])[1:]


def _right(bench: Bench, chunk: range, index: int) -> Outputs:
    """Compute Q[A⁻¹α1, A⁻¹α2]."""
    group = bench.group
    skies = _drawn(group, index, widened=bool(group.spill and chunk in group.spill.jobs))[1]
    return bench.run(_right_job(group, chunk), [*skies])[1:]


def _columns(bench: Bench, right: Entry, lefts: Sequence[Entry], n_splits: int) -> Outputs:
    """Apply W to a chunk of the `right` Q, and take its products with all of the left."""
    group, whole = bench.group, bench.read(right)
    q = whole[..., : alm_size(group.templates.lmax)]  # a foreground's Q is longer before W
    for row, weighted in zip(whole, q, strict=True):
        bench.store.check_lease()
        weighted[:] = group.observation.weighting.response(row)
    step = max(1, _LEFT_BYTES // q[0].nbytes)
    sums = np.empty((1 + n_splits, len(group.templates), len(q)))
    for left, chunk in zip(lefts, group.chunks, strict=True):
        for start in range(0, len(chunk), step):
            rows, own = slice(start, start + step), sums[:, chunk.start : chunk.stop]
            own[:, rows] = responses(bench.read(left, rows), q, n_splits)
    return [sums]


def _own_moments(bench: Bench, index: int, weighted: Entry) -> Outputs:
    return [bench.group.soft_modes.moments(bench.read(weighted), _drawn(bench.group, index)[1])]


def _mean_moments(bench: Bench, index: int, number: int) -> Outputs:
    rng = _stream(group := bench.group, f"soft modes of fisher {index}", number)
    return [group.soft_modes.mean_moments(group.observation.weighting, rng)]


def _model(bench: Bench, moments: Sequence[Entry], part: int) -> Outputs:
    matrices = np.array([*map(bench.read, moments)])
    return [bench.group.soft_modes.responses(matrices, part, _MODEL_PARTS)]


def _draw(bench: Bench, columns: Sequence[Entry], models: Sequence[Entry]) -> Outputs:
    """Put the columns of a draw side by side, and take any soft modes' noise out."""
    sums = np.concatenate([*map(bench.read, columns)], axis=2)
    if not models:
        return [sums]
    modelled = reduce(np.add, map(bench.read, models))
    draw, deviations = bench.group.soft_modes.corrected(sums[0], sums[1:], modelled)
    del sums, modelled  # the result takes their place in the heap
    return [np.concatenate([draw[None], deviations])]


def _ideal_part(bench: Bench, part: int, samples: int | None) -> Outputs:
    """Sum the full-sky Fisher matrix over one sample of triples, or over its share of all."""
    templates, observation = bench.group.templates, bench.group.observation
    lmin = observation.experiment.lmin
    lmax = max(lmin + 1, *(block.leg_lmax.max() for block in templates.blocks))
    if samples is None:
        triples = all_triples(lmin, lmax)[part::_IDEAL_PARTS]
    else:
        seed = _stream(bench.group, "ideal", part).integers(2**32)
        triples = sample_triples(lmin, lmax, -(-samples // _IDEAL_PARTS), int(seed))
    total = np.zeros((len(templates), len(templates)))
    for share, weight in observation.regions:
        parts, signals = both_sides(templates, weight)
        total += share * ideal_fisher(parts, triples, len(templates), signals)
        del parts, signals
    return [total]
