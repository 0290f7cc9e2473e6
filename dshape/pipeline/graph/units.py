"""Units of work, and the list of those that a store lacks."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dshape._cache import digest
from dshape._errors import DamagedError
from dshape.estimator.jobs import Job, Sums
from dshape.estimator.kernels.lanes import LANES
from dshape.pipeline.description import Group, Observation, Request, Sky
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry

Outputs = Sequence[np.ndarray]
SMALL_WORK = 0.01
CHECKPOINT_SECONDS = 600.0  # longer than any task but those of a full Q̄ at high lmax


@dataclasses.dataclass(frozen=True, eq=False)
class Cost:
    """What a unit takes. The progress bar, the plan and the check of memory read only this."""

    work: float = SMALL_WORK  # nominal seconds
    memory: float = 0  # bytes, beyond those that a worker always holds
    job: Job | None = None
    steps: range = range(0)  # those of `job` that it runs, of which a plan times a sample
    # For other work, how often it does what each method of the plan's `Timer` times.
    calls: Sequence[tuple[float, Callable[[Any], float]]] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Unit:
    """One task, which is called with a `Bench` and its `arguments`, and returns its `outputs`."""

    stage: str  # its name on the dashboard and in reports
    folder: str  # that of its group
    task: Callable[..., Outputs]
    outputs: Sequence[Entry]
    arguments: tuple[object, ...] = ()
    needs: Sequence[Entry] = ()  # the entries that it reads
    consumes: Sequence[Entry] = ()  # those among them that nothing needs once it is done
    cost: Cost = dataclasses.field(default_factory=Cost)
    simulation: Sky | None = None  # the one whose maps are its last arguments, if any

    def perform(self, store: Store, seen: Store, group: Group, *maps: object) -> None:
        """Compute the outputs, and store those that were not `seen` to be stored already."""
        bench = Bench(store, group, f"{self.outputs[0].array}.progress")
        computed = self.task(bench, *self.arguments, *maps)
        for entry, values in zip(self.outputs, computed, strict=False):
            if not chunks.is_stored(seen, entry):
                chunks.write(store, entry, values)


class Units(list[Unit]):
    """Units that are not done, each after those that it needs. With no `store`, none is done."""

    def __init__(self, observation: Observation, request: Request, store: Store | None) -> None:
        self.observation, self.request, self.store = observation, request, store
        self._listed: set[Entry] = set()

    def has(self, *entries: Entry) -> bool:
        """Return whether `entries` are all stored, or made by units already listed."""
        store = self.store
        return all(e in self._listed or (store and chunks.is_stored(store, e)) for e in entries)

    def add(self, stage: str, group: Group, *details: Any, **options: Any) -> None:
        """List the `Unit` with these fields, unless its outputs stand in for it."""
        unit = Unit(stage, group.key.folder, *details, **options)
        if not self.has(*unit.outputs):
            self.append(unit)
            self._listed.update(unit.outputs)


@dataclasses.dataclass(frozen=True)
class Bench:
    """What a task works with. Its running sums are saved in the folder `progress`."""

    store: Store
    group: Group
    progress: str

    def read(self, entry: Entry, rows: slice = slice(None)) -> np.ndarray:
        """Read an entry, or some of its rows."""
        return chunks.read(self.store, entry, rows)

    def run(
        self, job: Job, skies: Sequence[np.ndarray], steps: range | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run `job`, saving the running sums now and then, and going on from saved ones."""
        store, saved = self.store, time.monotonic()
        steps, sums = steps or range(len(job.steps)), None
        cut = digest(LANES, [(step.index, step.zone.theta[0]) for step in job.steps])
        name = f"{self.progress}/{cut}.npz"  # packed for one kind of CPU, so of no use as zarr
        if store.has(name):
            with contextlib.suppress(DamagedError):  # the task then starts afresh
                state = store.read(name, replaceable=True)
                steps = range(int(state["done"]), steps.stop)
                sums = Sums(state["cubic"], state["q"])

        def after_step(step: int, sums: Sums) -> None:
            nonlocal saved
            store.check_lease()  # frees the worker soon after its run has ended
            if time.monotonic() - saved > CHECKPOINT_SECONDS:
                store.write(name, done=np.array(step + 1), **vars(sums))
                saved = time.monotonic()

        return job(skies, steps, sums, after_step)
