"""Telling the user, and `dshape status`, how a run is going."""

import contextlib
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from tqdm import tqdm

from dshape._errors import DshapeError
from dshape.pipeline.graph.units import Unit
from dshape.pipeline.store.directory import TIMINGS, Store

LOG_INTERVAL = 10.0  # seconds between bars, since a log keeps every one
_SAVE_SECONDS = 5.0
_SETTLED = 0.1  # of the work; before it, compiling the kernels spoils any estimate of the time left


def say(text: str, shown: bool) -> None:
    """Print a line of progress."""
    if shown:
        print(text, file=sys.stderr, flush=True)


def _interval() -> float:
    return 0.5 if sys.stderr.isatty() else LOG_INTERVAL


def counted(items: Iterable[Any], total: int, name: str, shown: bool) -> Iterable[Any]:
    """Move a bar by one for each of `items`."""
    form = "{n}/{total} tasks, {desc:<14} {percentage:3.0f}%|{bar:24}| {elapsed} gone"
    return tqdm(items, name, total, bar_format=form, mininterval=_interval(), disable=not shown)


def _ticks(unit: Unit) -> int:
    """Return a unit's share of the bar, as a whole number so that the shares add up exactly."""
    return round(1e6 * unit.cost.work)


def read_timings(store: Store) -> dict[str, Any]:
    """Return the timings, or nothing if they are damaged: they serve only an estimate."""
    with contextlib.suppress(DshapeError):
        return store.read_json(TIMINGS, "stages", "slots") or {}
    return {}


@contextlib.contextmanager
def tracked(
    store: Store, units: Sequence[Unit], slots: int, shown: bool
) -> Iterator[Callable[[Unit, float], None]]:
    """Give what to call with each finished unit and its seconds: it moves the bar and keeps count.

    The store's timings hold, for each stage, the units done, their work and their seconds.
    """
    stages = defaultdict(lambda: [0, 0.0, 0.0], read_timings(store).get("stages", {}))
    saved, count, start, total = -_SAVE_SECONDS, 0, time.monotonic(), sum(map(_ticks, units))

    def save() -> None:
        nonlocal saved
        with contextlib.suppress(DshapeError):
            store.write_json(TIMINGS, {"stages": stages, "slots": slots})
        saved = time.monotonic()

    def on_done(unit: Unit, seconds: float) -> None:
        nonlocal count
        count += 1
        for index, amount in enumerate((1, unit.cost.work, seconds)):
            stages[unit.stage][index] += amount
        bar.set_description_str(f"{count}/{len(units)} tasks, {unit.stage:<14}", refresh=False)
        done, elapsed = bar.n + _ticks(unit), time.monotonic() - start
        if done > _SETTLED * total:
            left = tqdm.format_interval(elapsed * (total / done - 1))
            bar.set_postfix_str(f"about {left} left", refresh=False)
        bar.update(_ticks(unit))
        if time.monotonic() - saved > _SAVE_SECONDS or count == len(units):
            save()

    with tqdm(
        total=total,
        desc=f"0/{len(units)} tasks",
        bar_format="{desc} {percentage:3.0f}%|{bar:24}| {elapsed} gone{postfix}",
        mininterval=_interval(),
        disable=not shown,
    ) as bar:
        yield on_done
