"""What a run tells its user as it goes: warnings, kept for its report, and signs of life."""

import contextlib
import contextvars
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

from dshape._errors import DshapeWarning

_HEARD: contextvars.ContextVar[list[str]] = contextvars.ContextVar("heard")
_PREPARING = "Making transfer functions, filters and radial rules (cached for next time)"
_PATIENCE = 15.0  # seconds


@contextlib.contextmanager
def recorded_warnings() -> Iterator[None]:
    """Note each `DshapeWarning`, even one that is filtered out, and then let the filters decide."""
    filters, show, heard = list(warnings.filters), warnings.showwarning, list[str]()

    def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, DshapeWarning):
            show(message, category, *place)
            return
        heard.append(str(message))
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = filters, show
            warnings.warn_explicit(message, category, *place[:2])

    token = _HEARD.set(heard)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DshapeWarning)
            warnings.showwarning = note  # type: ignore[assignment]
            yield
    finally:
        _HEARD.reset(token)


def warnings_so_far() -> list[str]:
    """Return the messages that `recorded_warnings` has noted, each once."""
    return list(dict.fromkeys(_HEARD.get([])))


@contextlib.contextmanager
def announcing(shown: bool) -> Iterator[Callable[..., None]]:
    """Give what to call before making templates, with any reason. The time is then printed.

    CAMB is one call of minutes, which no bar of finished tasks can follow.
    """
    done, clocks = threading.Event(), list[threading.Thread]()

    def tick() -> None:
        start, interval = time.monotonic(), _PATIENCE
        while not done.wait(interval):
            gone = time.monotonic() - start
            tqdm.write(f"  still at work, {tqdm.format_interval(gone)} gone", file=sys.stderr)
            interval = max(_PATIENCE, gone / 4)

    def announce(reason: str = "") -> None:
        if shown and reason:
            print(reason, file=sys.stderr, flush=True)
        if shown and not clocks:
            print(_PREPARING, file=sys.stderr, flush=True)
            clocks.append(threading.Thread(target=tick, daemon=True))
            clocks[0].start()

    try:
        yield announce
    finally:
        done.set()
        for clock in clocks:
            clock.join()
