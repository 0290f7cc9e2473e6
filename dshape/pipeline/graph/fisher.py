"""The Fisher matrix: Monte Carlo draws, or the parts of the ideal one."""

from collections.abc import Sequence

import numpy as np

from dshape.estimator.draws import probes, responses
from dshape.estimator.soft_modes import GROUPS
from dshape.pipeline import arrays, entries
from dshape.pipeline.arrays import Entry
from dshape.pipeline.entries import IDEAL_PARTS, label, scratch
from dshape.pipeline.graph.units import SMALL_WORK, Unit, Units, run_job
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store
from dshape.sky.alm import alm_size
from dshape.sky.gaussian import random_stream
from dshape.templates.ideal import ideal_fisher
from dshape.templates.triples import all_triples, sample_triples

_LEFT_BYTES = 2**28  # of the left Q that are read at once
_MODEL_PARTS = 2


def add_fisher(units: Units) -> None:
    """Add the draws or the parts that are not stored."""
    setup, request = units.setup, units.request
    products = sum(len(b.terms.output) * len(b.radii) for b in setup.templates.blocks)
    samples = entries.ideal_samples(setup, request)
    for index, whole in enumerate(entries.fisher(setup, request)):
        if not request.n_fisher:
            work = SMALL_WORK + 1e-9 * products * request.fisher_samples / IDEAL_PARTS
            units.add(Unit("ideal-fisher", _ideal_part, [whole], (index, samples), work=work))
        elif not units.has(whole):
            _add_draw(units, index, whole, products)


def _add_draw(units: Units, index: int, whole: Entry, products: int) -> None:
    setup, weighting = units.setup, units.weighting_work

    def parts(kind: str, names: Sequence[object]) -> list[Entry]:
        return [scratch(f"fisher-{index}/{kind}-{name}") for name in names]

    labels, (weighted,) = list(map(label, setup.chunks)), parts("probes", ["weighted"])
    lefts, rights, columns = (parts(kind, labels) for kind in ("left", "right", "columns"))
    units.add(Unit("weight", _probes, [weighted], (index,), work=2 * weighting))
    for chunk, left in zip(setup.chunks, lefts, strict=True):
        work = setup.left_job(chunk).work
        units.add(Unit("fisher-left", _left, [left], (chunk, weighted), [weighted], work=work))
    for chunk, right, column in zip(setup.chunks, rights, columns, strict=True):
        if not units.has(column):
            work = setup.right_job(chunk).work
            # It reads no probe. But dask holds back tasks that need nothing until all others are
            # placed, and the left Q of every draw would then lie on the disk together.
            units.add(Unit("fisher-right", _right, [right], (chunk, index), [weighted], work=work))
            needs, work = [right, *lefts], len(chunk) * weighting
            units.add(
                Unit("fisher-columns", _columns, [column], (right, lefts), needs, [right], work)
            )
    moments, models = [], []
    if not setup.plain_draws:
        moments, models = parts("moments", range(1 + GROUPS)), parts("model", range(_MODEL_PARTS))
        units.add(Unit("soft-modes", _own_moments, moments[:1], (index, weighted), [weighted]))
        for group, entry in enumerate(moments[1:]):
            work = setup.soft_modes.n_probes * weighting
            units.add(Unit("soft-modes", _mean_moments, [entry], (index, group), work=work))
        for part, entry in enumerate(models):
            work = SMALL_WORK + 1e-4 * products * setup.templates.lmax / 2048
            units.add(Unit("soft-modes", _model, [entry], (moments, part), moments, work=work))
    used = [weighted, *lefts, *columns, *moments, *models]
    units.add(Unit("gather", _draw, [whole], (columns, models), used, used))


def _drawn(setup: Setup, index: int) -> tuple[np.ndarray, np.ndarray]:
    return probes(setup.weight, random_stream(setup.seed, "fisher", index))


def _widened(setup: Setup, index: int) -> tuple[np.ndarray, np.ndarray]:
    drawn, rng = _drawn(setup, index), random_stream(setup.seed, "spill of fisher", index)
    return setup.spill.widened(*drawn, rng) if setup.spill else drawn


def _probes(store: Store, setup: Setup, outputs: Sequence[Entry], index: int) -> None:
    """Compute Wα for the two probes of a draw."""
    weighted = [setup.weighting.response(alpha) for alpha in _widened(setup, index)[0]]
    arrays.write(store, outputs[0], np.array(weighted, np.complex64))


def _left(store: Store, setup: Setup, outputs: Sequence[Entry], chunk: range, skies: Entry) -> None:
    """Compute Q[Wα1, Wα2]."""
    q = run_job(store, outputs[0], setup.left_job(chunk), [*arrays.read(store, skies)])[1]
    arrays.write(store, outputs[0], q)


def _right(store: Store, setup: Setup, outputs: Sequence[Entry], chunk: range, index: int) -> None:
    """Compute Q[A⁻¹α1, A⁻¹α2]."""
    draw = _widened if setup.spill and chunk in setup.spill.jobs else _drawn
    q = run_job(store, outputs[0], setup.right_job(chunk), [*draw(setup, index)[1]])[1]
    arrays.write(store, outputs[0], q)


def _columns(
    store: Store, setup: Setup, outputs: Sequence[Entry], right: Entry, lefts: Sequence[Entry]
) -> None:
    """Apply W to a chunk of the `right` Q, and take its products with all of the left."""
    whole = arrays.read(store, right)
    q = whole[..., : alm_size(setup.templates.lmax)]  # a foreground's Q is longer before W
    for row, weighted in zip(whole, q, strict=True):
        store.check_lease()
        weighted[:] = setup.weighting.response(row)
    step = max(1, _LEFT_BYTES // q[0].nbytes)
    rows = [
        responses(arrays.read(store, left, slice(start, start + step)), q)
        for left, chunk in zip(lefts, setup.chunks, strict=True)
        for start in range(0, len(chunk), step)
    ]
    arrays.write(store, outputs[0], np.concatenate(rows, axis=1))


def _own_moments(
    store: Store, setup: Setup, outputs: Sequence[Entry], index: int, weighted: Entry
) -> None:
    moments = setup.soft_modes.moments(arrays.read(store, weighted), _drawn(setup, index)[1])
    arrays.write(store, outputs[0], moments)


def _mean_moments(
    store: Store, setup: Setup, outputs: Sequence[Entry], index: int, group: int
) -> None:
    rng = random_stream(setup.seed, f"soft modes of fisher {index}", group)
    arrays.write(store, outputs[0], setup.soft_modes.mean_moments(setup.weighting, rng))


def _model(
    store: Store, setup: Setup, outputs: Sequence[Entry], moments: Sequence[Entry], part: int
) -> None:
    matrices = np.array([arrays.read(store, entry) for entry in moments])
    arrays.write(store, outputs[0], setup.soft_modes.responses(matrices, part, _MODEL_PARTS))


def _draw(
    store: Store,
    setup: Setup,
    outputs: Sequence[Entry],
    columns: Sequence[Entry],
    models: Sequence[Entry],
) -> None:
    """Put the columns of a draw side by side, and take its soft modes' noise out."""
    sums = np.concatenate([arrays.read(store, entry) for entry in columns], axis=2)
    draw, deviations = sums[0], sums[:0]
    if models:
        modelled = np.sum([arrays.read(store, entry) for entry in models], axis=0)
        draw, deviations = setup.soft_modes.corrected(draw, sums[1:], modelled)
    arrays.write(store, outputs[0], np.concatenate([draw[None], deviations]))


def _ideal_part(
    store: Store, setup: Setup, outputs: Sequence[Entry], part: int, samples: int | None
) -> None:
    """Sum the full-sky Fisher matrix over one sample of triples, or over its share of all."""
    lmin = setup.experiment.lmin
    lmax = max(lmin + 1, *(block.leg_lmax.max() for block in setup.templates.blocks))
    if samples is None:
        triples = all_triples(lmin, lmax)[part::IDEAL_PARTS]
    else:
        seed = random_stream(setup.seed, "ideal", part).integers(2**32)
        triples = sample_triples(lmin, lmax, -(-samples // IDEAL_PARTS), int(seed))
    arrays.write(store, outputs[0], ideal_fisher(setup.whitened(), triples, len(setup.templates)))
