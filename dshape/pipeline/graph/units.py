"""Units of work, and the list of those that a store lacks."""

import dataclasses
import time
from collections.abc import Callable, Sequence

import numpy as np

from dshape._cache import digest
from dshape.estimator.jobs import Job, Sums
from dshape.estimator.kernels.lanes import LANES
from dshape.pipeline import arrays
from dshape.pipeline.arrays import Entry
from dshape.pipeline.inputs.analysis import Request
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store

SMALL_WORK = 0.01
CHECKPOINT_SECONDS = 600.0  # longer than any task but those of a full Q̄ at high lmax


@dataclasses.dataclass(frozen=True, eq=False)
class Unit:
    """One task, called with the store, the setup, its `outputs` and its `arguments`.

    Parameters
    ----------
    stage
        Its name on the dashboard and in reports.
    needs, consumes
        The entries that it reads, and those among them that nothing needs once it is done.
    work
        Nominal seconds.
    simulation
        The purpose and number of the simulation whose maps are its last argument, if any.
    """

    stage: str
    task: Callable[..., None]
    outputs: Sequence[Entry]
    arguments: tuple[object, ...] = ()
    needs: Sequence[Entry] = ()
    consumes: Sequence[Entry] = ()
    work: float = SMALL_WORK
    simulation: tuple[str, int] | None = None


class Units(list[Unit]):
    """Units that are not done, each after those that it needs. With no `store`, none is done."""

    def __init__(self, setup: Setup, request: Request, store: Store | None) -> None:
        self.setup, self.request, self.store = setup, request, store
        self._listed: set[Entry] = set()
        experiment, nside = setup.experiment, setup.footprint.nside if setup.footprint else 0
        self.weighting_work = SMALL_WORK + 7e-10 * nside * experiment.lmax**2 * len(
            experiment.fields
        )

    def has(self, *entries: Entry) -> bool:
        """Return whether `entries` are all stored, or made by units already listed."""
        store = self.store
        return all(e in self._listed or (store and arrays.is_stored(store, e)) for e in entries)

    def add(self, unit: Unit) -> None:
        """List `unit`, unless its outputs stand in for it."""
        if not self.has(*unit.outputs):
            self.append(unit)
            self._listed.update(unit.outputs)


def run_job(
    store: Store, entry: Entry, job: Job, skies: Sequence[np.ndarray], steps: range | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Run `job` for `entry`, saving the running sums now and then, and going on from saved ones."""
    steps, sums, saved = steps or range(len(job.steps)), None, time.monotonic()
    cut = digest(LANES, [(step.index, step.band.theta[0]) for step in job.steps])
    name = f"{entry.array}.progress/{cut}.npz"  # packed for one kind of CPU, so of no use as zarr
    if store.has(name):
        state = store.read(name)
        steps, sums = range(int(state["done"]), steps.stop), Sums(state["cubic"], state["q"])

    def after_step(step: int, sums: Sums) -> None:
        nonlocal saved
        store.check_lease()  # frees the worker soon after its run has ended
        if time.monotonic() - saved > CHECKPOINT_SECONDS:
            store.write(name, done=np.array(step + 1), **vars(sums))
            saved = time.monotonic()

    return job(skies, steps, sums, after_step)
