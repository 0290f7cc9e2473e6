"""Running units on a dask cluster, a bounded number at a time."""

import heapq
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial

from distributed import Client, Future, as_completed
from threadpoolctl import ThreadpoolController

from dshape.pipeline.setup import Handle
from dshape.pipeline.store import Store
from dshape.pipeline.units import Unit

MOST_IN_FLIGHT = 20_000
_RECOUNT_SECONDS = 5.0


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _perform(
    handle: Handle,
    lease: str,
    task: Callable[..., None],
    outputs: Sequence[str],
    arguments: tuple[object, ...],
) -> float:
    """Do one unit on a worker, and return the seconds that it took."""
    start = time.perf_counter()
    store, setup = Store(handle.directory, lease), handle.open()[1]
    store.check_lease()
    # A worker may have died between storing a unit and reporting it.
    if not all(map(store.has, outputs)):
        with _thread_pools().limit(limits=1, user_api="blas"):  # a task slot is one core
            task(store, setup, outputs, *arguments)
    return time.perf_counter() - start


def execute(
    client: Client,
    handle: Handle,
    units: Sequence[Unit],
    slots: int,
    on_done: Callable[[Unit, float], None],
) -> None:
    """Do `units`, earliest first among those whose needs are met.

    Units hand their results on through the store, so the scheduler holds no data and never more
    than about two tasks a slot. Keeping to the order also bounds the scratch entries on disk.
    """
    store = Store(handle.directory)
    maker = {name: index for index, unit in enumerate(units) for name in unit.outputs}
    awaited = [{maker[name] for name in unit.needs if name in maker} for unit in units]
    waiters = defaultdict(list)
    for index, makers in enumerate(awaited):
        for other in makers:
            waiters[other].append(index)
    ready = [index for index, makers in enumerate(awaited) if not makers]
    running: dict[Future, int] = {}
    finished = as_completed(loop=client.loop)

    window, counted = 0, -math.inf

    def submit_more(lease: str) -> None:
        nonlocal window, counted
        if time.monotonic() - counted > _RECOUNT_SECONDS:
            # The user's own cluster may have grown since `slots` was asked of it.
            present = sum(client.nthreads().values())
            window, counted = min(2 * max(slots, present) + 2, MOST_IN_FLIGHT), time.monotonic()
        while ready and len(running) < window:
            unit = units[index := heapq.heappop(ready)]
            call = partial(_perform, handle, lease, unit.task, unit.outputs, unit.arguments)
            future = client.submit(call, key=(unit.stage, lease[:8], index), priority=-index)
            running[future] = index
            finished.add(future)

    try:
        with store.leased() as lease:
            submit_more(lease)
            for future in finished:
                seconds = future.result()
                unit = units[index := running.pop(future)]
                future.release()
                for waiter in waiters.pop(index, []):
                    awaited[waiter].discard(index)
                    if not awaited[waiter]:
                        heapq.heappush(ready, waiter)
                submit_more(lease)
                for name in unit.consumes:
                    store.remove(name)
                on_done(unit, seconds)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
