"""From maps to weighted skies, and from batches of those to cubic terms and the soft Q."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshape._cache import digest
from dshape.estimator.jobs import Job, alm_bytes, cubic_job, loose_runs
from dshape.estimator.numerator import soft_job
from dshape.estimator.tensor import tensor_job
from dshape.pipeline.description import Group, Observation, Purpose, Sky
from dshape.pipeline.graph.memory import (
    reading_bytes,
    simulation_bytes,
    weighting_bytes,
    writing_bytes,
)
from dshape.pipeline.graph.simulations import by_instrument
from dshape.pipeline.graph.timing import Timer
from dshape.pipeline.graph.units import SMALL_WORK, Bench, Cost, Outputs, Units
from dshape.pipeline.store import entries
from dshape.pipeline.store.chunks import Skies
from dshape.pipeline.store.entries import Entry, label, scratch

Pieces = list[tuple[range, list[Entry]]]
_PIECES, _PIECE_WORK = 8, (4.0, 180.0)  # of a batch, within these nominal seconds each
_WORK_FOR_BYTE = 1.5e-7  # at least, so that each piece spends little of its time on the store
_LOCAL_TRANSFORMS = 4  # a local W over a diagonal one, each with its synthesis


class Kind(NamedTuple):
    """What the passes over a batch give: of the band tensor if `banded`, else of loose outputs."""

    n_skies: int
    cubic: bool
    soft: bool
    banded: bool


class Totals(NamedTuple):
    """Where the soft Q of a batch goes, if anywhere: that of the loose outputs, and the pairs."""

    q: Entry | None = None
    pairs: Entry | None = None


def weighting_cost(observation: Observation, count: float) -> Cost:
    """Return that of applying W to `count` skies, one after another."""
    each = SMALL_WORK
    for one in observation.instruments:
        each += 7e-10 * one.grid.nside * one.experiment.lmax**2 * len(one.experiment.fields)
    each *= _LOCAL_TRANSFORMS if observation.weighting_settings.method == "local" else 1
    return Cost(count * each, weighting_bytes(observation)[1], calls=[(count, Timer.response)])


def job_cost(group: Group, job: Job, steps: range | None = None) -> Cost:
    """Return that of some `steps` of `job`, or of all, and of storing its Q."""
    steps = steps or range(len(job.steps))
    reading = 4 * alm_bytes(job.lmax, group.templates.n_fields)  # a sky thrice, and the one before
    memory = max(job.n_bytes + reading, job.result_bytes, writing_bytes(job.q_bytes, job.q_rows))
    moved = _moved_bytes(group, job)
    return Cost(sum(job.steps[n].work for n in steps), memory, job, steps, [(moved, Timer.byte)])


def _moved_bytes(group: Group, job: Job) -> int:
    """Return what a task of `job` reads and writes."""
    return job.q_bytes + job.n_skies * alm_bytes(job.lmax, group.templates.n_fields)


def task_steps(group: Group, job: Job) -> list[range]:
    """Return the steps of each task of `job`."""
    least = max(_PIECE_WORK[0], _WORK_FOR_BYTE * _moved_bytes(group, job))
    return job.pieces(min(max(job.work / _PIECES, least), _PIECE_WORK[1]))


def sky_jobs(group: Group, kind: Kind) -> list[tuple[range, Job]]:
    """Return the jobs of one `kind`, with the outputs or the entries that each gives."""
    if kind.banded:
        job = group.job(tensor_job, kind.n_skies, kind.cubic, kind.soft)
        return [(range(job.n_outputs), job)]
    make, more = (soft_job, [kind.cubic]) if kind.soft else (cubic_job, [])
    return [(run, group.job(make, run, kind.n_skies, *more)) for run in loose_runs(group.templates)]


def contraction_cost(group: Group, n_skies: int) -> Cost:
    """Return that of reading the tensors of `n_skies`, if there are any, and contracting them."""
    if not len(group.templates.held):
        return Cost()
    return Cost(memory=group.contraction.n_bytes, calls=[(n_skies, Timer.contraction)])


def add_weighted(units: Units, group: Group, skies: Sequence[Sky]) -> list[Entry]:
    """Add the weighting of `skies`, which every group shares, and return its entries."""
    observation = group.observation
    once = weighting_cost(observation, 1)
    drawn = Cost(2 * once.work, simulation_bytes(observation), calls=[(1, Timer.simulation)])
    for sky in skies:
        outputs = [entries.weighted(observation, sky), entries.origin(sky)]
        if sky.purpose is Purpose.DATA:
            maps = entries.maps(observation, sky)
            units.add("weight", group, _weight, outputs, (*maps,), consumes=maps, cost=once)
        else:
            units.add("weight", group, _weight, outputs, cost=drawn, simulation=sky)
    return [entries.weighted(observation, sky) for sky in skies]


def add_batch(units: Units, group: Group, skies: Sequence[Sky], totals: Totals) -> None:
    """Add the cubic terms of the `skies` that are estimated, and the `totals` of their soft Q."""
    estimated = [sky for sky in skies if sky.purpose is not Purpose.LINEAR]
    tensors = [entries.tensor(group, "cubic", s) for s in estimated if len(group.templates.held)]
    terms = [entries.term(group, "cubic", sky) for sky in estimated]
    if estimated:
        add_weighted(units, group, skies)
    for banded, total, each in (True, totals.pairs, tensors), (False, totals.q, terms):
        # Q first: were it last, an interrupted batch would look like one that needs no cubic terms.
        if units.has(*(outputs := [*filter(None, [total]), *each])):
            continue
        kind = Kind(len(skies), bool(each), bool(total), banded)
        pieces, held = _add_pieces(units, group, skies, kind), [] if banded else tensors
        used = [part for _, parts in pieces for part in parts]
        cost = contraction_cost(group, len(held))
        # A total lies beside the next piece, and the sums of each sky are in double precision.
        memory = 2 * (total.n_bytes if total else 0) + 6 * sum(entry.n_bytes for entry in each)
        calls = [*cost.calls, (len(pieces) * (total.n_bytes if total else 0), Timer.byte)]
        cost = Cost(memory=cost.memory + reading_bytes(memory), calls=calls)
        task, more = (_gather_tensors, ()) if banded else (_gather_terms, (held,))
        units.add("gather", group, task, outputs, (pieces, kind, *more), used + held, used, cost)


def _add_pieces(units: Units, group: Group, skies: Sequence[Sky], kind: Kind) -> Pieces:
    """Add the passes over a batch, and return the outputs and the parts of each piece."""
    stage, pieces = "cubic" if kind.cubic else "q-batch", []
    names = ["cubic"] * kind.cubic + ["q"] * kind.soft
    for number, (span, job) in enumerate(sky_jobs(group, kind)):
        weighted = add_weighted(units, group, skies)
        for steps in task_steps(group, job):
            stem = f"{skies[0]}-of-{'-'.join(map(str, kind))}/{number}-{label(steps)}"
            parts = [scratch(group, f"{stem}-{name}") for name in names]
            arguments, cost = (weighted, kind, number, steps), job_cost(group, job, steps)
            units.add(stage, group, _piece, parts, arguments, weighted, cost=cost)
            pieces.append((span, parts))
    return pieces


def _weight(bench: Bench, *given: Entry | np.ndarray) -> Outputs:
    """Apply S⁻¹ to each instrument's maps, stored or simulated, and note their digest."""
    stored = [bench.read(one) for one in given if isinstance(one, Entry)]
    maps = stored or by_instrument(bench.group.observation, np.asarray(given[0]))
    weighted = bench.group.observation.weighting(*maps).astype(np.complex64)
    return weighted, np.frombuffer(bytes.fromhex(digest(*maps)), np.uint8)


def _piece(bench: Bench, skies: list[Entry], kind: Kind, number: int, steps: range) -> Outputs:
    """Run some `steps` of a batch's job. Its filtered fields never leave this task."""
    cubic, q = bench.run(sky_jobs(bench.group, kind)[number][1], Skies(bench.store, skies), steps)
    return [cubic] * kind.cubic + [q] * kind.soft


def _summed(bench: Bench, pieces: Pieces, which: int) -> dict[range, np.ndarray]:
    """Sum one part of the `pieces` of a batch in a fixed order, for each run of outputs."""
    sums: dict[range, np.ndarray] = {}
    for span, parts in pieces:
        values = bench.read(parts[which])
        sums[span] = np.add(sums[span], values, out=values) if span in sums else values
    return sums


def _gather_tensors(bench: Bench, pieces: Pieces, kind: Kind) -> Outputs:
    """Join the pair sums of a batch, and then its tensors."""
    pairs = _summed(bench, pieces, -1).values() if kind.soft else ()
    whole = _summed(bench, pieces, 0).values() if kind.cubic else ()
    return [*pairs, *(tensor for tensors in whole for tensor in tensors)]


def contracted(bench: Bench, tensors: Sequence[Entry], n_skies: int) -> np.ndarray:
    """Return what any `tensors` give to the terms (sky, output) of `n_skies`, and else zeros."""
    terms = np.zeros((n_skies, len(bench.group.templates)))
    for row, tensor in zip(terms, tensors, strict=False):
        row[:] = bench.group.contraction(bench.read(tensor))
    return terms


def _gather_terms(bench: Bench, pieces: Pieces, kind: Kind, tensors: Sequence[Entry]) -> Outputs:
    """Join the soft Q of the loose outputs, and then their cubic terms with those of `tensors`."""
    terms = contracted(bench, tensors, kind.n_skies * kind.cubic)
    for span, values in _summed(bench, pieces, 0).items() if kind.cubic else ():
        terms[:, span] = values
    if not kind.soft:
        return [*terms]
    return [np.concatenate([*_summed(bench, pieces, -1).values()], dtype=np.complex64), *terms]
