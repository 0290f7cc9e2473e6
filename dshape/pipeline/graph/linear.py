"""Q̄, soft or full, and each sky's linear term."""

import itertools
from collections.abc import Sequence

import numpy as np

from dshape.estimator.numerator import linear_term, soft_lmax
from dshape.pipeline import arrays, entries
from dshape.pipeline.arrays import Entry, Skies
from dshape.pipeline.entries import label, scratch
from dshape.pipeline.graph.skies import add_weighted, batches
from dshape.pipeline.graph.units import Unit, Units, run_job
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store
from dshape.sky.alm import resize

_ROWS = 8  # outputs that are folded into a mean at once


def add_linear_terms(units: Units) -> None:
    """Add Q̄ and the linear terms. No simulation meets a Q̄ that holds its own batch."""
    setup, request = units.setup, units.request
    if not request.has_linear_term:
        return
    soft, means = request.linear_term == "soft", [*entries.q_means(setup, request).values()]
    counts = {"linear": request.n_linear, "covariance": request.n_covariance}
    if soft:
        sums = [entries.q_sum(p, batch) for p, n in counts.items() for batch in batches(setup, n)]
        shares = [(entry, 1 / sum(counts.values())) for entry in sums]
        units.add(Unit("q-mean", _combine, means, (shares, len(setup.templates)), sums))
    else:
        _add_full_means(units)
    groups: list[tuple[list[str], tuple[Entry, int] | None]] = [(request.skies[:1], None)]
    for batch in batches(setup, request.n_covariance):
        own = (entries.q_sum("covariance", batch), sum(counts.values())) if soft else None
        groups.append(([f"covariance-{n}" for n in batch], own))
    for skies, own in groups:
        outputs = [entries.linear(sky, request) for sky in skies]
        weighted = list(map(entries.weighted, skies))
        needs = [*weighted, *means, *(own[:1] if own else [])]
        units.add(Unit("linear", _linear_terms, outputs, (weighted, means, soft, own), needs))


def _add_full_means(units: Units) -> None:
    """Fold each batch into the mean of those before it, so that only one mean is ever stored."""
    setup, count = units.setup, units.request.n_linear

    def folded(chunk: range) -> int:
        names = units.store.names(f"q_mean/{label(chunk)}") if units.store else []
        counts = [int(name.removesuffix(".zarr")) for name in names if name.endswith(".zarr")]
        return max((n for n in counts if n <= count), default=0)

    done = {chunk: folded(chunk) for chunk in setup.chunks}
    for batch, chunk in itertools.product(batches(setup, count), setup.chunks):
        if not (sims := range(max(batch.start, done[chunk]), batch.stop)):
            continue
        skies = add_weighted(units, [f"linear-{n}" for n in sims])
        total, work = (
            scratch(f"q-{label(chunk)}-sims-{label(sims)}"),
            setup.q_job(chunk, len(sims), False).work,
        )
        units.add(Unit("q-batch", _q_batch, [total], (chunk, skies), skies, work=work))
        shares = [(total, 1 / sims.stop)]
        if sims.start:
            shares.append((entries.full_q_mean(chunk, sims.start), sims.start / sims.stop))
        used, mean = [entry for entry, _ in shares], entries.full_q_mean(chunk, sims.stop)
        units.add(Unit("q-mean", _combine, [mean], (shares, len(chunk)), used, used))


def _q_batch(
    store: Store, setup: Setup, outputs: Sequence[Entry], chunk: range, skies: Sequence[Entry]
) -> None:
    """Compute Σ Q[α̃, α̃] over a batch of weighted `skies`, with every leg open."""
    job = setup.q_job(chunk, len(skies), False)
    arrays.write(store, outputs[0], run_job(store, outputs[0], job, Skies(store, skies))[1])


def _combine(
    store: Store,
    setup: Setup,
    outputs: Sequence[Entry],
    shares: Sequence[tuple[Entry, float]],
    n_rows: int,
) -> None:
    """Sum arrays (output, field, lm) with their weights, in double precision."""
    mean = np.empty((n_rows, *arrays.read(store, shares[0][0], slice(1)).shape[1:]), np.complex64)
    step = max(_ROWS, 2**27 // mean[0].nbytes)
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        mean[rows] = sum(np.float64(share) * arrays.read(store, e, rows) for e, share in shares)
    arrays.write(store, outputs[0], mean)


def _linear_terms(
    store: Store,
    setup: Setup,
    outputs: Sequence[Entry],
    skies: Sequence[Entry],
    means: Sequence[Entry],
    soft: bool,
    own: tuple[Entry, int] | None,
) -> None:
    """Compute −(1/2) ã·Q̄. `own` is these skies' part of Q̄, and the number of all in it."""
    lmax = soft_lmax(setup.templates.lmax) if soft else setup.templates.lmax
    weighted = np.stack([resize(sky, lmax) for sky in Skies(store, skies)])
    terms = np.hstack([linear_term(weighted, arrays.read(store, mean)) for mean in means])
    if own:
        total, count = own
        terms = count * terms - linear_term(weighted, arrays.read(store, total))
        terms /= count - len(skies)
    for entry, values in zip(outputs, terms, strict=True):
        if not arrays.is_stored(store, entry):
            arrays.write(store, entry, values)
