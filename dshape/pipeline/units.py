"""The units of work that a run still lacks, and the names of what they store."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache

from dshape.filters.triples import count_triples
from dshape.pipeline import tasks
from dshape.pipeline.inputs.analysis import Request
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import SCRATCH, Store

IDEAL_PARTS = 8  # independent samples, whose scatter is the sampling error
_PIECE_WORK = 4.0  # nominal seconds in a piece of the cubic term
_SMALL_WORK = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Unit:
    """One task, whose `outputs` are all in the store once it is done.

    Parameters
    ----------
    stage
        Its name on the dashboard and in reports.
    needs, consumes
        The entries that it reads, and those that nothing needs once it is done.
    work
        Nominal seconds.
    """

    stage: str
    task: Callable[..., None]
    outputs: Sequence[str]
    arguments: tuple[object, ...]
    needs: Sequence[str] = ()
    consumes: Sequence[str] = ()
    work: float = _SMALL_WORK


def maps_entry(data: str) -> str:
    """Return where the driver leaves the maps for a worker to weight."""
    return f"{SCRATCH}/maps-{data}.npz"


def weighted_entry(sky: str) -> str:
    """Return the name of a sky's ã."""
    return f"weighted/{sky}.npz"


def cubic_entry(sky: str) -> str:
    """Return the name of a sky's cubic term."""
    return f"cubic/{sky}.npz"


def linear_entry(sky: str, n_linear: int) -> str:
    """Return the name of a sky's linear term."""
    return f"linear/{n_linear}/{sky}.npz"


def q_mean_entry(chunk: range, n_linear: int) -> str:
    """Return the name of a chunk of Q̄."""
    return f"q_mean/{_label(chunk)}/{n_linear}.zarr"


def ideal_samples(setup: Setup, request: Request) -> int | None:
    """Return how many triples the ideal Fisher matrix samples, or None if it sums them all."""
    whole = count_triples(setup.experiment.lmin, setup.experiment.lmax)
    return None if whole <= request.fisher_samples else request.fisher_samples


def fisher_entries(setup: Setup, request: Request) -> list[str]:
    """Return the names of the Fisher matrix's realisations or parts."""
    if request.n_fisher:
        return [f"fisher/{index}.npz" for index in range(request.n_fisher)]
    samples = ideal_samples(setup, request) or "all"
    return [f"ideal/{samples}/{part}.npz" for part in range(IDEAL_PARTS)]


def _label(span: range) -> str:
    return f"{span.start}-{span.stop}"


class Campaign:
    """Lists units, each after those that it needs.

    Parameters
    ----------
    store
        Where finished units are looked for. None lists the whole campaign.
    """

    def __init__(
        self, setup: Setup, request: Request, store: Store | None, files: SimulationFiles | None
    ) -> None:
        self._setup, self._request, self._store, self._files = setup, request, store, files
        self._listed: set[str] = set()
        self._q_work = cache(self._sum_q_work)
        experiment, nside = setup.experiment, setup.footprint.nside if setup.footprint else 0
        self._weighting_work = _SMALL_WORK + 1e-9 * nside * experiment.lmax**2 * len(
            experiment.fields
        )

    def units(self) -> list[Unit]:
        """Return the units that are not done."""
        fisher = self._monte_carlo_fisher() if self._request.n_fisher else self._ideal_fisher()
        units = []
        for unit in itertools.chain(self._cubic_terms(), self._linear_terms(), fisher):
            if not all(map(self._has, unit.outputs)):
                units.append(unit)
                self._listed.update(unit.outputs)
        return units

    def _has(self, name: str) -> bool:
        return name in self._listed or (self._store is not None and self._store.has(name))

    def _sum_q_work(self, chunk: range, n_skies: int, crossed: bool) -> float:
        return sum(step.work for step in self._setup.q_job(chunk, n_skies, crossed).steps)

    def _weight(self, sky: str) -> Unit:
        purpose, index = sky.split("-")
        outputs, work = [weighted_entry(sky)], self._weighting_work
        if purpose == "data":
            maps = maps_entry(index)
            return Unit("weight", tasks.weight_sky, outputs, (maps,), (), [maps], work)
        source = (self._files, purpose, int(index))
        return Unit("weight", tasks.weight_sky, outputs, (source,), work=work)

    def _cubic_terms(self) -> Iterator[Unit]:
        for sky in self._request.skies:
            yield self._weight(sky)
            if self._has(whole := cubic_entry(sky)):
                continue
            job, alm = self._setup.cubic_job, weighted_entry(sky)
            pieces = job.pieces(_PIECE_WORK)
            parts = [f"{SCRATCH}/cubic-{sky}-{_label(p)}-of-{len(job.steps)}.npz" for p in pieces]
            for name, piece in zip(parts if len(parts) > 1 else [whole], pieces, strict=True):
                work = sum(job.steps[step].work for step in piece)
                yield Unit("cubic", tasks.cubic_piece, [name], (alm, piece), [alm], work=work)
            yield Unit("gather", tasks.add_up, [whole], (parts,), parts, parts)

    def _folded(self, chunk: range) -> int:
        """Return the most simulations, within those asked for, in a stored mean of `chunk`."""
        names = self._store.names(f"q_mean/{_label(chunk)}") if self._store else []
        counts = [int(name.removesuffix(".zarr")) for name in names if name.endswith(".zarr")]
        return max((n for n in counts if n <= self._request.n_linear), default=0)

    def _q_means(self) -> Iterator[Unit]:
        setup, count = self._setup, self._request.n_linear
        folded = {chunk: self._folded(chunk) for chunk in setup.chunks}
        for start, chunk in itertools.product(range(0, count, setup.batch), setup.chunks):
            if not (sims := range(max(start, folded[chunk]), min(start + setup.batch, count))):
                continue
            names = [f"linear-{index}" for index in sims]
            yield from map(self._weight, names)
            skies = list(map(weighted_entry, names))
            batch = f"{SCRATCH}/q-{_label(chunk)}-sims-{_label(sims)}.npz"
            work, used = self._q_work(chunk, len(sims), False), [tasks.progress_folder(batch)]
            yield Unit("q-batch", tasks.q_batch, [batch], (chunk, skies), skies, used, work)
            earlier = q_mean_entry(chunk, sims.start) if sims.start else None
            used, mean = [batch, *filter(None, [earlier])], q_mean_entry(chunk, sims.stop)
            yield Unit("q-mean", tasks.q_mean, [mean], (earlier, batch, sims), used, used)

    def _linear_terms(self) -> Iterator[Unit]:
        if not (count := self._request.n_linear):
            return
        yield from self._q_means()
        means = [q_mean_entry(chunk, count) for chunk in self._setup.chunks]
        missing = [sky for sky in self._request.skies if not self._has(linear_entry(sky, count))]
        for start in range(0, len(missing), self._setup.batch):
            batch = missing[start : start + self._setup.batch]
            skies, outputs = (
                list(map(weighted_entry, batch)),
                [linear_entry(s, count) for s in batch],
            )
            yield Unit("linear", tasks.linear_terms, outputs, (skies, means), skies + means)

    def _monte_carlo_fisher(self) -> Iterator[Unit]:
        chunks = self._setup.chunks
        for index, whole in enumerate(fisher_entries(self._setup, self._request)):
            if self._has(whole):
                continue
            stem = f"{SCRATCH}/fisher-{index}"
            skies = [f"{stem}/probe-{n}.npz" for n in range(2)]
            lefts = [f"{stem}/left-{_label(chunk)}.npz" for chunk in chunks]
            rights = [f"{stem}/columns-{_label(chunk)}.npz" for chunk in chunks]
            yield Unit(
                "weight", tasks.fisher_probes, skies, (index,), work=2 * self._weighting_work
            )
            for chunk, name in zip(chunks, lefts, strict=True):
                work, used = self._q_work(chunk, 2, True), [tasks.progress_folder(name)]
                yield Unit(
                    "fisher-left", tasks.fisher_left, [name], (chunk, skies), skies, used, work
                )
            for chunk, name in zip(chunks, rights, strict=True):
                work = self._q_work(chunk, 2, True) + len(chunk) * self._weighting_work
                arguments, used = (chunk, index, lefts), [tasks.progress_folder(name)]
                yield Unit("fisher-right", tasks.fisher_right, [name], arguments, lefts, used, work)
            yield Unit("gather", tasks.fisher_matrix, [whole], (rights,), rights, [stem])

    def _ideal_fisher(self) -> Iterator[Unit]:
        samples = ideal_samples(self._setup, self._request)
        products = sum(len(b.terms.output) * len(b.radii) for b in self._setup.templates.blocks)
        work = _SMALL_WORK + 1e-9 * products * self._request.fisher_samples / IDEAL_PARTS
        for part, name in enumerate(fisher_entries(self._setup, self._request)):
            arguments = (part, IDEAL_PARTS, samples)
            yield Unit("ideal-fisher", tasks.ideal_part, [name], arguments, work=work)
