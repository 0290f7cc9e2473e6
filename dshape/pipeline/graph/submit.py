"""A run as one dask graph, and the tasks that make its templates before it.

Dask orders, places and retries the tasks. Their large results pass through the store, so that a
worker holds only the task at hand, and an edge of the graph carries only the news that they exist.
"""

import contextlib
import dataclasses
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Client, Future, as_completed
from threadpoolctl import ThreadpoolController

from dshape._errors import DshapeError, InputError, about
from dshape.cluster.client import open_client, worker_memory, worker_slots
from dshape.cluster.settings import release_freed_memory
from dshape.cluster.spec import ClusterConfig
from dshape.experiment import Footprint
from dshape.pipeline.description import Groups, Observation, Request
from dshape.pipeline.graph.fisher import fisher_method
from dshape.pipeline.graph.known_answers import check_map_kernels, check_template_kernels
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.graph.progress import counted, say, tracked
from dshape.pipeline.graph.simulations import Files, simulations
from dshape.pipeline.graph.triplets import Triplets
from dshape.pipeline.graph.units import Cost, Unit, Units
from dshape.pipeline.inputs.load import Inputs
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.pipeline.store.handle import Handle, check_code
from dshape.pipeline.store.request import CODE
from dshape.sky.filters import Function

RETRIES = 2  # for a fault of one node; those of the file system are outwaited where they occur


class Work(NamedTuple):
    """The units that one store lacks, and the user's simulations for them."""

    units: Units
    store: Store
    files: Files


def missing_units(groups: Groups, request: Request, store: Store | None) -> Units:
    """List what `store` lacks."""
    units = Units(groups.main.observation, request, store and store.surveyed())
    add_missing(units, groups, request)
    return units


def add_missing(units: Units, groups: Groups, request: Request) -> None:
    """Add what `request` needs beyond `units`.

    A few skies come first, for a provisional result. The draws come next, so that their scratch is
    gone before the skies grow.
    """
    terms, start = [linear_term_of(group, request) for group in groups.measured], len(units)
    for term in terms:
        term.add_first(units)
    first = [unit.outputs[0] for unit in units[start:] if unit.stage == "weight"]
    start = len(units)
    for group in dict.fromkeys((groups.of_bins, groups.of_direct)):
        fisher_method(group, request).add(units)
    # Dask holds back the drawing of skies while any other task is ready, whatever its priority.
    units[start:] = [
        one if one.needs else dataclasses.replace(one, needs=first) for one in units[start:]
    ]
    for term in terms:
        term.add(units)
    if request.triplets:
        Triplets(groups.main, request).add(units)


def task_counts(groups: Groups, request: Request) -> dict[str, int]:
    """Return the number of tasks in each stage, from an empty store."""
    return Counter(unit.stage for unit in missing_units(groups, request, None))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def _task_slot(releases: bool = True) -> Iterator[None]:
    """Keep to one core. A task that `releases` neither finds nor leaves holes in the heap."""
    with _thread_pools().limit(limits=1, user_api="blas"), contextlib.ExitStack() as stack:
        if releases:
            release_freed_memory()
            stack.callback(release_freed_memory)
        yield


def _perform(
    handle: Handle, lease: str, unit: Unit, heirs: Sequence[Sequence[Entry]], *before: object
) -> float:
    """Do one unit on a worker, and return the seconds that it took."""
    store, group = Store(handle.directory, lease), handle.open().group(unit.folder)
    store.check_lease()
    check_template_kernels()
    if group.observation.has_pixels:
        check_map_kernels()

    def is_done(seen: Store) -> bool:
        return any(all(chunks.is_stored(seen, e) for e in made) for made in (unit.outputs, *heirs))

    start = time.perf_counter()
    # Dask runs a task again if its worker dies, even once it is stored or used up.
    if not is_done(seen := store.surveyed()):
        try:
            with _task_slot(releases=not unit.simulation):  # the next sky fills the same holes
                unit.perform(store, seen, group, *before * bool(unit.simulation))
        except DshapeError:
            # It may be, by a worker that was only cut off, and has used up the inputs.
            if not is_done(store.surveyed()):
                raise
    for entry in unit.consumes:
        store.remove(entry.array)
    store.remove(f"{unit.outputs[0].array}.progress")
    return time.perf_counter() - start


def dask_graph(
    units: Units, handle: Handle, lease: str, files: Files, start: int = 0
) -> tuple[HighLevelGraph, dict[Any, Unit]]:
    """Return the graph of `units`, in which earlier ones go first, and the unit of each key."""
    keys = {(unit.stage, lease[:8], index): unit for index, unit in enumerate(units, start)}
    maker = {entry: key for key, unit in keys.items() for entry in unit.outputs}
    counts = {purpose: n for purpose, n in units.request.counts.items() if n}
    every = dict(enumerate(files))
    maps = {p: simulations(handle, units.observation, every, p, n) for p, n in counts.items()}
    heirs: dict[Any, dict[Any, Sequence[Entry]]] = {key: {} for key in keys}
    tasks: dict[Any, tuple[Any, ...]] = {}
    priority: dict[Any, int] = {}
    for key, unit in reversed(keys.items()):
        for used in {maker[entry] for entry in unit.consumes if entry in maker}:
            heirs[used] |= {key: unit.outputs} | heirs[key]
        before: list[Any] = sorted({maker[entry] for entry in unit.needs if entry in maker})
        if unit.simulation:
            array = maps[unit.simulation.purpose]
            before = [chunk := (array.name, unit.simulation.index, 0)]
            tasks[chunk], priority[chunk] = array.dask[chunk], -key[2]
        sent = dataclasses.replace(unit, cost=Cost())  # whose job holds the templates
        tasks[key] = (partial(_perform, handle, lease, sent, [*heirs[key].values()]), *before)
        priority[key] = 1 if unit.simulation else -key[2]  # maps must not wait in memory
    layer = MaterializedLayer(tasks, annotations={"priority": priority.get, "retries": RETRIES})
    return HighLevelGraph({lease: layer}, {lease: set()}), keys


def staged(units: Units, store: Store, request: Request, inputs: Sequence[Inputs]) -> Work:
    """Leave in `store` the maps and masks that workers need for the `units` of `request`."""
    for data in request.observed:
        for entry, one in zip(entries.maps(units.observation, data), inputs, strict=True):
            if one.maps is not None and any(entry in unit.consumes for unit in units):
                chunks.write(store, entry, one.maps)
    files = [one.simulations for one in inputs]
    for which, own in enumerate(files):
        if own and own.needs_native_mask and any(unit.simulation for unit in units):
            entry = entries.native_mask(units.observation, which)
            chunks.write(store, entry, own.grid.native_mask())
            files[which] = own.with_stored_mask()
    return Work(units, store, files)


@contextlib.contextmanager
def _submitted(client: Client, works: Sequence[Work]) -> Iterator[Iterator[tuple[Unit, Future]]]:
    """Submit `works` as one graph, and give each unit with its future as it ends."""
    with contextlib.ExitStack() as leases:
        graphs, keys = [], dict[Any, Unit]()
        for units, store, files in works:
            chunks.declare(store, [entry for unit in units for entry in unit.outputs])
            handle, lease = (
                Handle.of(store, units.observation),
                leases.enter_context(store.leased()),
            )
            graph, own = dask_graph(units, handle, lease, files, len(keys))
            graphs.append(graph)
            keys |= own
        futures = client.get(HighLevelGraph.merge(*graphs), [*keys], sync=False)
        try:
            yield ((keys[one.key], one) for one in as_completed(futures, loop=client.loop))
        finally:
            for future in futures:  # the scheduler then forgets what has not begun
                future.release()


def compute(
    client: Client,
    units: Units,
    store: Store,
    files: Files,
    on_done: Callable[[Unit, float], None],
) -> None:
    """Do `units`, and call `on_done` with each and its seconds."""
    with _submitted(client, [Work(units, store, files)]) as ending:
        for unit, future in ending:
            on_done(unit, future.result())
            future.release()


def _checked_call(code: str, function: Callable[..., Any], *arguments: Any) -> Any:
    check_code(code)
    check_template_kernels()
    with _task_slot():
        return function(*arguments)


class Workers(contextlib.ExitStack):
    """The cluster of a run, which is started only once there is work, and closed with this."""

    def __init__(self, config: ClusterConfig, client: Client | None, progress: bool) -> None:
        super().__init__()
        self.memory, self.slots = worker_memory(config, client), worker_slots(config, client)
        self._opening, self._progress = partial(open_client, config, client), progress
        self._token, self._count = uuid.uuid4().hex[:8], 0
        self._waiting: list[Future] = []

    @cached_property
    def _client(self) -> Client:
        client = self.enter_context(self._opening())
        self.callback(delattr, self, "_client")  # so that later work starts another
        if link := client.dashboard_link:
            say(f"Dashboard: {link}", self._progress)
        return client

    def require(self, memory: float) -> None:
        """Refuse a run whose tasks need more bytes than they have."""
        if memory > self.memory:
            raise InputError(
                f"This run needs at least {memory / 1e9:.2g} GB for each task, and a worker has "
                f"{self.memory / 1e9:.2g} GB for each; raise cluster.memory, use fewer workers or "
                "threads, lower experiment.lmax, or use fewer bins or pixels."
            )

    def check_filters(self, observation: Observation) -> None:
        """Refuse a user's function that a worker cannot import, or that differs there."""
        for one in observation.instruments:
            if one.footprint and isinstance(function := one.footprint.filter, Function):
                check = partial(
                    function.check_worker, one.experiment.fields, Footprint(one.grid.pixels)
                )
                with about(one.name):
                    self._client.submit(_checked_call, CODE, check, pure=False).result()

    def complete(self, units: Units, store: Store, inputs: Sequence[Inputs]) -> None:
        """Do `units`, with a progress bar."""
        if not units:
            return
        work, client = staged(units, store, units.request, inputs), self._client
        with tracked(store, units, self.slots, self._progress) as on_done:
            compute(client, *work, on_done)

    def attempt(self, works: Sequence[Work | None]) -> None:
        """Do as much of several stores' work as can be done. What fails is left undone."""
        if not (left := [work for work in works if work and work.units]):
            return
        every, client = [unit for work in left for unit in work.units], self._client
        with (
            tracked(left[0].store, every, self.slots, self._progress) as on_done,
            _submitted(client, left) as ending,
        ):
            for unit, future in ending:
                if future.status == "finished":
                    on_done(unit, future.result())
                    future.release()

    def task(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Future:
        """Submit a call that makes templates, whose arguments may hold earlier ones."""
        self._count += 1
        call, key = partial(_checked_call, CODE, function), (stage, self._token, self._count)
        self._waiting.append(self._client.submit(call, *arguments, key=key, retries=RETRIES))
        return self._waiting[-1]

    def value(self, task: Future) -> Any:
        """Show the progress of all that was submitted, and return the result of `task`."""
        waiting, self._waiting = self._waiting, []
        finished = as_completed(waiting, loop=self._client.loop)
        for future in counted(finished, len(waiting), "templates", self._progress):
            if future.status != "finished":
                future.result()  # raises its error
        return task.result()
