"""What is done of a run, and how long the rest will take."""

import dataclasses
import datetime
from collections import Counter

from dshape._repr import Described
from dshape.pipeline._progress import TIMINGS
from dshape.pipeline._request import recorded_request
from dshape.pipeline._setup import Setup
from dshape.pipeline._store import Store
from dshape.pipeline._units import Campaign


@dataclasses.dataclass(frozen=True, repr=False)
class Status(Described):
    """How far the latest run in a directory has come.

    Parameters
    ----------
    state
        ``"finished"``, ``"running"`` or ``"stopped"``.
    tasks
        For each stage, the tasks done and their total.
    seconds_left
        At the pace and with the workers of the latest run; None until a task has finished.
    """

    state: str
    tasks: dict[str, tuple[int, int]]
    seconds_left: float | None

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {"state": self.state}
        facts |= {stage: f"{done} of {total} tasks" for stage, (done, total) in self.tasks.items()}
        if self.state != "finished":
            known = self.seconds_left is not None
            left = datetime.timedelta(seconds=round(self.seconds_left or 0))
            facts["time left"] = f"about {left}" if known else "not known yet"
        return facts


def status_of(store: Store, setup: Setup) -> Status:
    """Read the state of a run from its store alone."""
    request, _ = recorded_request(store)
    left = Campaign(setup, request, store, None).units()
    total = Counter(unit.stage for unit in Campaign(setup, request, None, None).units())
    waiting = Counter(unit.stage for unit in left)
    tasks = {stage: (max(0, count - waiting[stage]), count) for stage, count in total.items()}
    seconds: float | None = None if left else 0.0
    if left and (timings := store.read_json(TIMINGS)):
        stages = timings["stages"]
        pace = {stage: spent / work for stage, (_, work, spent) in stages.items()}
        usual = sum(row[2] for row in stages.values()) / sum(row[1] for row in stages.values())
        seconds = sum(unit.work * pace.get(unit.stage, usual) for unit in left) / timings["slots"]
    # The result is the last thing written, so one older than the request is an earlier run's.
    asked = (store.root / "request.json").stat().st_mtime_ns
    written = store.result.exists() and store.result.stat().st_mtime_ns >= asked
    state = "running" if store.in_use() else "finished" if written and not left else "stopped"
    return Status(state, tasks, seconds)
