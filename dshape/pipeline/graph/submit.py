"""A run as one dask graph, and the tasks that make its templates before it.

Dask orders, places and retries the tasks. Their large results pass through the store, so that a
worker holds only the task at hand, and an edge of the graph carries only the news that they exist.
"""

import time
import uuid
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Client, Future, as_completed
from threadpoolctl import ThreadpoolController

from dshape._errors import DshapeError
from dshape._filesystem import patient
from dshape.pipeline import arrays, entries
from dshape.pipeline.arrays import Entry
from dshape.pipeline.graph.fisher import add_fisher
from dshape.pipeline.graph.known_answers import check_map_kernels, check_template_kernels
from dshape.pipeline.graph.linear import add_linear_terms
from dshape.pipeline.graph.progress import counted
from dshape.pipeline.graph.simulations import simulations
from dshape.pipeline.graph.skies import add_skies
from dshape.pipeline.graph.units import Unit, Units
from dshape.pipeline.inputs.analysis import Request
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.setup import CODE, Handle, Setup, check_code
from dshape.pipeline.store import Store

RETRIES = 2  # for a fault of one node; those of the file system are outwaited where they occur


def missing_units(setup: Setup, request: Request, store: Store | None) -> Units:
    """List what `store` lacks. Draws come first, so their scratch is gone before the skies grow."""
    units = Units(setup, request, store and store.surveyed())
    for add in (add_fisher, add_skies, add_linear_terms):
        add(units)
    return units


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _do(store: Store, setup: Setup, unit: Unit, maps: Sequence[object]) -> None:
    with _thread_pools().limit(limits=1, user_api="blas"):  # a task slot is one core
        unit.task(store, setup, unit.outputs, *unit.arguments, *maps)


def _perform(
    handle: Handle, lease: str, unit: Unit, heirs: Sequence[Sequence[Entry]], *before: object
) -> float:
    """Do one unit on a worker, and return the seconds that it took."""
    store, setup = Store(handle.directory, lease), handle.open()[1]
    store.check_lease()
    check_template_kernels()
    if setup.footprint:
        check_map_kernels()

    def is_done() -> bool:
        return any(all(arrays.is_stored(store, e) for e in made) for made in (unit.outputs, *heirs))

    start = time.perf_counter()
    # Dask runs a task again if its worker dies, even once it is stored or used up.
    if not is_done():
        try:
            _do(store, setup, unit, before[:1] if unit.simulation else ())
        except DshapeError:
            if not is_done():  # by a worker that was only cut off, and has used up the inputs
                raise
    for entry in unit.consumes:
        store.remove(entry.array)
    store.remove(f"{unit.outputs[0].array}.progress")
    return time.perf_counter() - start


def _simulate(draw_or_read: Callable[[], Any]) -> Any:
    return patient(draw_or_read)()


def dask_graph(
    units: Units, handle: Handle, lease: str, files: SimulationFiles | None
) -> tuple[HighLevelGraph, dict[Any, Unit]]:
    """Return the graph of `units`, in which earlier ones go first, and the unit of each key."""
    keys = {(unit.stage, lease[:8], index): unit for index, unit in enumerate(units)}
    maker = {entry: key for key, unit in keys.items() for entry in unit.outputs}
    counts = {"linear": units.request.n_linear, "covariance": units.request.n_covariance}
    maps = {p: simulations(handle, units.setup, files, p, n) for p, n in counts.items() if n}
    heirs: dict[Any, dict[Any, Sequence[Entry]]] = {key: {} for key in keys}
    tasks: dict[Any, tuple[Any, ...]] = {}
    priority: dict[Any, int] = {}
    for key, unit in reversed(keys.items()):
        for used in {maker[entry] for entry in unit.consumes if entry in maker}:
            heirs[used] |= {key: unit.outputs} | heirs[key]
        before: list[Any] = sorted({maker[entry] for entry in unit.needs if entry in maker})
        if unit.simulation:
            array = maps[unit.simulation[0]]
            before = [chunk := (array.name, unit.simulation[1], 0, 0)]
            tasks[chunk], priority[chunk] = (partial(_simulate, *array.dask[chunk]),), -key[2]
        tasks[key] = (partial(_perform, handle, lease, unit, [*heirs[key].values()]), *before)
        priority[key] = 1 if unit.simulation else -key[2]  # maps must not wait in memory
    layer = MaterializedLayer(tasks, annotations={"priority": priority.get, "retries": RETRIES})
    return HighLevelGraph({lease: layer}, {lease: set()}), keys


def compute(
    client: Client,
    units: Units,
    store: Store,
    files: SimulationFiles | None,
    on_done: Callable[[Unit, float], None],
) -> None:
    """Do `units`, and call `on_done` with each and its seconds."""
    arrays.declare(store, [e for unit in units for e in unit.outputs], entries.sizes(units.setup))
    with store.leased() as lease:
        graph, keys = dask_graph(
            units, Handle(str(store.directory), units.setup.token), lease, files
        )
        futures = client.get(graph, [*keys], sync=False)
        try:
            for future in as_completed(futures, loop=client.loop):
                on_done(keys[future.key], future.result())
                future.release()
        finally:
            for future in futures:  # the scheduler then forgets what has not begun
                future.release()


def _checked_call(code: str, function: Callable[..., Any], *arguments: Any) -> Any:
    check_code(code)
    check_template_kernels()
    with _thread_pools().limit(limits=1, user_api="blas"):
        return function(*arguments)


class OnCluster:
    """Runs the tasks that make templates. `client` is called once there are any."""

    def __init__(self, client: Callable[[], Client], progress: bool) -> None:
        self._client, self._progress, self._token = client, progress, uuid.uuid4().hex[:8]
        self._count = 0
        self._waiting: list[Future] = []

    def task(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Future:
        """Submit a call, whose arguments may hold earlier ones."""
        self._count += 1
        call, key = partial(_checked_call, CODE, function), (stage, self._token, self._count)
        self._waiting.append(self._client().submit(call, *arguments, key=key, retries=RETRIES))
        return self._waiting[-1]

    def value(self, task: Future) -> Any:
        """Show the progress of all that was submitted, and return the result of `task`."""
        waiting, self._waiting = self._waiting, []
        finished = as_completed(waiting, loop=self._client().loop)
        for future in counted(finished, len(waiting), "templates", self._progress):
            if future.status != "finished":
                future.result()  # raises its error
        return task.result()
