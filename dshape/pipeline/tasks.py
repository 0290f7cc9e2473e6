"""What the workers do. Each task reads entries of the store and writes the entries `outputs`."""

import time
from collections.abc import Sequence

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from dshape._cache import digest
from dshape.estimator.fisher import probes
from dshape.estimator.jobs import QJob
from dshape.estimator.numerator import inner_products, linear_term
from dshape.filters.ideal import ideal_fisher
from dshape.filters.triples import all_triples, sample_triples
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store, explained_read
from dshape.sky.gaussian import random_stream, simulate_maps

CHECKPOINT_SECONDS = 180.0
_FILE_BYTES = 2**25


def simulated_maps(
    setup: Setup, files: SimulationFiles | None, purpose: str, index: int
) -> np.ndarray:
    """Return one simulation (stokes, pixel): the user's if there are any, else a Gaussian one."""
    if files and files.count(purpose):
        return files.load(purpose, index, setup.grid)
    rng = random_stream(setup.seed, purpose, index)
    return simulate_maps(setup.experiment, setup.grid, setup.spectra, rng)


def weight_sky(
    store: Store,
    setup: Setup,
    outputs: Sequence[str],
    source: str | tuple[SimulationFiles | None, str, int],
) -> None:
    """Apply S⁻¹ to the maps in the entry `source`, or to a simulation, and note their digest."""
    maps = store.read(source)["maps"] if isinstance(source, str) else simulated_maps(setup, *source)
    origin = np.array(digest(maps))
    store.write(outputs[0], origin=origin, alm=setup.weighting(maps).astype(np.complex64))


def cubic_piece(store: Store, setup: Setup, outputs: Sequence[str], sky: str, steps: range) -> None:
    """Compute some `steps` of the cubic term of the weighted `sky`."""
    store.write(outputs[0], values=setup.cubic_job(store.read(sky)["alm"], steps))


def add_up(store: Store, setup: Setup, outputs: Sequence[str], parts: Sequence[str]) -> None:
    """Sum `parts`, in a fixed order."""
    store.write(outputs[0], values=np.sum([store.read(p)["values"] for p in parts], axis=0))


def _resumable(store: Store, name: str, job: QJob, skies: Sequence[np.ndarray]) -> np.ndarray:
    """Run `job`, saving the running sum every few minutes, and going on from one that was saved."""
    steps = [(step.index, step.band.theta[0]) for step in job.steps]
    entry, resume, saved = f"{progress_folder(name)}/{digest(steps)}.npz", None, time.monotonic()
    if store.has(entry):
        state = store.read(entry)
        resume = int(state["done"]), state["total"]

    def after_step(done: int, total: np.ndarray) -> None:
        nonlocal saved
        store.check_lease()  # frees the worker soon after its run has ended
        if time.monotonic() - saved > CHECKPOINT_SECONDS:
            store.write(entry, done=np.array(done), total=total)
            saved = time.monotonic()

    return job(skies, resume, after_step)


def progress_folder(name: str) -> str:
    """Return where the task that makes the entry `name` saves its running sum."""
    return f"{name}.progress"


class _Stored(Sequence[np.ndarray]):
    """Weighted skies that are read one at a time, so that only their packed copies are held."""

    def __init__(self, store: Store, names: Sequence[str]) -> None:
        self._store, self._names = store, names

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, index: int) -> np.ndarray:  # type: ignore[override]
        return self._store.read(self._names[index])["alm"]


def q_batch(
    store: Store, setup: Setup, outputs: Sequence[str], chunk: range, skies: Sequence[str]
) -> None:
    """Compute Σ Q[α̃, α̃] over a batch of weighted `skies`."""
    job = setup.q_job(chunk, len(skies), crossed=False)
    store.write(outputs[0], q=_resumable(store, outputs[0], job, _Stored(store, skies)))


def q_mean(
    store: Store,
    setup: Setup,
    outputs: Sequence[str],
    earlier: str | None,
    batch: str,
    sims: range,
) -> None:
    """Fold the `batch` of `sims` into the `earlier` mean of all before them, as a zarr array."""
    q = store.read(batch)["q"]
    n_files = -(-q.nbytes // _FILE_BYTES)  # zarr pads the last to the size of the others
    with store.publishing(outputs[0]) as partial:
        mean = zarr.create_array(
            partial,
            shape=q.shape,
            chunks=(-(-len(q) // n_files), *q.shape[1:]),
            dtype=np.complex64,
            compressors=Crc32cCodec(),  # only a checksum: Q does not compress
            fill_value=complex("nan+nanj"),  # or a lost chunk would read as zero
            dimension_names=("output", "field", "lm"),
        )
        for start in range(0, len(q), mean.chunks[0]):
            rows = slice(start, start + mean.chunks[0])
            before = 0 if earlier is None else read_q_mean(store, earlier, rows)
            mean[rows] = (q[rows] + sims.start * before) / sims.stop


def open_q_mean(store: Store, name: str) -> zarr.Array:
    """Open a chunk of Q̄, shape (output, field, lm)."""
    with explained_read(store.root / name):
        return zarr.open_array(store.root / name, mode="r")


def read_q_mean(store: Store, name: str, rows: slice = slice(None)) -> np.ndarray:
    """Read some outputs of a chunk of Q̄, refusing one that has lost a file."""
    mean = open_q_mean(store, name)
    with explained_read(store.root / name):
        values = np.asarray(mean[rows])
        if np.isnan(values[:, 0, 0]).any():
            raise ValueError("it holds NaN, or has lost a file")
    return values


def linear_terms(
    store: Store, setup: Setup, outputs: Sequence[str], skies: Sequence[str], means: Sequence[str]
) -> None:
    """Compute −(1/2) ã·Q̄ for each of `skies`."""
    weighted = np.empty((len(skies), *open_q_mean(store, means[0]).shape[1:]), np.complex64)
    for row, sky in zip(weighted, _Stored(store, skies), strict=True):
        row[:] = sky
    lmax = setup.templates.lmax
    terms = [linear_term(weighted, read_q_mean(store, m), lmax) for m in means]
    for name, values in zip(outputs, np.hstack(terms), strict=True):
        store.write(name, values=values)


def fisher_skies(setup: Setup, realisation: int, *, left: bool) -> list[np.ndarray]:
    """Return the two fields of a Fisher realisation: Wα on the left, and A⁻¹α on the right."""
    alpha, inverse = probes(setup.weight, random_stream(setup.seed, "fisher", realisation))
    return [setup.weighting.response(field) for field in alpha] if left else list(inverse)


def fisher_probes(store: Store, setup: Setup, outputs: Sequence[str], realisation: int) -> None:
    """Weight the random fields of one realisation."""
    for name, alm in zip(outputs, fisher_skies(setup, realisation, left=True), strict=True):
        store.write(name, alm=alm.astype(np.complex64))


def fisher_left(
    store: Store, setup: Setup, outputs: Sequence[str], chunk: range, skies: Sequence[str]
) -> None:
    """Compute Q[Wα1, Wα2]."""
    job = setup.q_job(chunk, 2, crossed=True)
    store.write(outputs[0], q=_resumable(store, outputs[0], job, _Stored(store, skies)))


def fisher_right(
    store: Store,
    setup: Setup,
    outputs: Sequence[str],
    chunk: range,
    realisation: int,
    lefts: Sequence[str],
) -> None:
    """Compute the columns `chunk` of one realisation."""
    job = setup.q_job(chunk, 2, crossed=True)
    q = _resumable(store, outputs[0], job, fisher_skies(setup, realisation, left=False))
    for row in q:
        row[:] = setup.weighting.response(row)
    lmax = setup.templates.lmax
    columns = [inner_products(store.read(left)["q"], q, lmax) for left in lefts]
    store.write(outputs[0], values=np.vstack(columns) / 6)


def fisher_matrix(store: Store, setup: Setup, outputs: Sequence[str], parts: Sequence[str]) -> None:
    """Put the columns of one realisation side by side."""
    store.write(outputs[0], values=np.hstack([store.read(part)["values"] for part in parts]))


def ideal_part(
    store: Store, setup: Setup, outputs: Sequence[str], part: int, n_parts: int, samples: int | None
) -> None:
    """Sum the full-sky Fisher matrix over one of `n_parts` samples, or over its share of all."""
    lmin = setup.experiment.lmin
    lmax = max(lmin + 1, *(block.leg_lmax.max() for block in setup.templates.blocks))
    if samples is None:
        triples = all_triples(lmin, lmax)[part::n_parts]
    else:
        seed = random_stream(setup.seed, "ideal", part).integers(2**32)
        triples = sample_triples(lmin, lmax, -(-samples // n_parts), int(seed))
    store.write(outputs[0], values=ideal_fisher(setup.whitened(), triples, len(setup.templates)))
