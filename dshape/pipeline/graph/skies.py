"""From maps to weighted skies, and from batches of those to cubic terms and the soft Q."""

from collections.abc import Sequence

import numpy as np

from dshape._cache import digest
from dshape.pipeline import arrays, entries
from dshape.pipeline.arrays import Entry, Skies
from dshape.pipeline.entries import label, scratch
from dshape.pipeline.graph.units import Unit, Units, run_job
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store

_PIECES, _PIECE_WORK = 8, (4.0, 180.0)  # of a batch, within these nominal seconds each


def batches(setup: Setup, count: int) -> list[range]:
    """Cut `count` simulations into the batches that are transformed together."""
    return [range(n, min(n + setup.batch, count)) for n in range(0, count, setup.batch)]


def piece_work(work: float) -> float:
    """Return the nominal seconds of each task of a job with `work` in all."""
    return float(np.clip(work / _PIECES, *_PIECE_WORK))


def add_weighted(units: Units, skies: Sequence[str]) -> list[Entry]:
    """Add the weighting of `skies`, and return its entries."""
    for sky in skies:
        purpose, number = sky.split("-")
        outputs, work = [entries.weighted(sky), entries.origin(sky)], units.weighting_work
        if purpose == "data":
            maps = entries.maps(number)
            units.add(Unit("weight", _weight, outputs, (maps,), consumes=[maps], work=work))
        else:
            source = purpose, int(number)
            units.add(Unit("weight", _weight, outputs, work=2 * work, simulation=source))
    return list(map(entries.weighted, skies))


def add_skies(units: Units) -> None:
    """Add the cubic term of every sky, and for a soft linear term the Q of every batch."""
    request = units.request
    soft = request.linear_term == "soft" and request.has_linear_term
    if request.data:
        _add_batch(units, request.skies[:1], True, None)
    for purpose, count in ("linear", soft * request.n_linear), ("covariance", request.n_covariance):
        for batch in batches(units.setup, count):
            skies, total = [f"{purpose}-{n}" for n in batch], entries.q_sum(purpose, batch)
            _add_batch(units, skies, purpose == "covariance", total if soft else None)


def _add_batch(units: Units, skies: list[str], cubic: bool, total: Entry | None) -> None:
    # Q first: were it last, an interrupted batch would look like one that needs no cubic terms.
    outputs = [*filter(None, [total]), *map(entries.cubic, skies if cubic else [])]
    weighted = add_weighted(units, skies) if cubic or not units.has(*outputs) else []
    if units.has(*outputs):
        return
    kind, pieces = (len(skies), cubic, total is not None), []
    for number, (span, job) in enumerate(units.setup.sky_jobs(*kind)):
        for steps in job.pieces(piece_work(job.work)):
            stem = f"{skies[0]}-of-{'-'.join(map(str, kind))}/{number}-{label(steps)}"
            parts = [scratch(f"{stem}-cubic"), *([scratch(f"{stem}-q")] if total else [])]
            stage, work = "cubic" if cubic else "q-batch", sum(job.steps[n].work for n in steps)
            arguments = weighted, kind, number, steps
            units.add(Unit(stage, _piece, parts, arguments, weighted, work=work))
            pieces.append((span, parts))
    used = [part for _, parts in pieces for part in parts]
    units.add(Unit("gather", _gather, outputs, (pieces,), used, used))


def _weight(store: Store, setup: Setup, outputs: Sequence[Entry], maps: Entry | np.ndarray) -> None:
    """Apply S⁻¹ to `maps`, and note their digest."""
    maps = arrays.read(store, maps) if isinstance(maps, Entry) else maps[0]
    if not arrays.is_stored(store, outputs[0]):
        arrays.write(store, outputs[0], setup.weighting(maps).astype(np.complex64))
    arrays.write(store, outputs[1], np.frombuffer(bytes.fromhex(digest(maps)), np.uint8))


def _piece(
    store: Store,
    setup: Setup,
    outputs: Sequence[Entry],
    skies: Sequence[Entry],
    kind: tuple[int, bool, bool],
    number: int,
    steps: range,
) -> None:
    """Run some `steps` of a batch's job. Its filtered fields never leave this task."""
    job = setup.sky_jobs(*kind)[number][1]
    results = run_job(store, outputs[0], job, Skies(store, skies), steps)
    for entry, values in zip(outputs, results, strict=False):
        if not arrays.is_stored(store, entry):
            arrays.write(store, entry, values)


def _gather(
    store: Store,
    setup: Setup,
    outputs: Sequence[Entry],
    pieces: Sequence[tuple[range, Sequence[Entry]]],
) -> None:
    """Sum the `pieces` of a batch, each of some outputs, in a fixed order."""

    def total(which: int, axis: int) -> np.ndarray:
        sums: dict[range, np.ndarray] = {}
        for span, parts in pieces:
            values = arrays.read(store, parts[which])
            sums[span] = np.add(sums[span], values, out=values) if span in sums else values
        dtype = np.complex64 if which else np.float64
        return np.concatenate([*sums.values()], axis=axis, dtype=dtype)

    q = [total(1, 0)] if len(pieces[0][1]) > 1 else []
    for entry, values in zip(outputs, [*q, *total(0, 1)], strict=False):
        if not arrays.is_stored(store, entry):
            arrays.write(store, entry, values)
