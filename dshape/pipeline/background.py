"""A run in a process of its own: starting it, and following it through its directory.

A thread would share the caller's warning filters and Dask settings, and would end with its kernel.
The process is `dshape.cli.background`.
"""

import contextlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
import threading
import time
from typing import Any

from distributed import Client
from distributed.protocol.pickle import dumps

from dshape._errors import DshapeError, InputError, warn_user
from dshape._repr import Described
from dshape.pipeline.store.directory import BACKGROUND, Store

LOG, OUTCOME, STOP = (f"{BACKGROUND}/{name}" for name in ("log.txt", "outcome.json", "stop"))
POLL = 0.25  # seconds
_REFRESH = 1.0  # seconds
_HEAD, _TAIL = 2**16, 2**12  # bytes


def launch(config: object, store: Store, client: Client | None) -> None:
    """Start the run, and return once it has read its inputs and holds `store`."""
    scheduler = None
    if client:
        if (address := str(client.scheduler and client.scheduler.address)).startswith("inproc"):
            raise InputError(
                "A background run cannot reach a cluster that has only threads; make the Client "
                "with processes=True, or use dshape.run."
            )
        scheduler = address, client.security
    # A pipe keeps the credentials off the disk. Arrays on a cluster are unpickled only once there
    # is a client.
    order = dumps((str(store.directory), scheduler, dumps(config)))
    with tempfile.TemporaryFile() as complaints:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dshape.cli.background"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=complaints,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # so that it outlives an interrupt or a restart of the kernel
        )
        try:
            assert process.stdin
            assert process.stdout
            with contextlib.suppress(BrokenPipeError), process.stdin:
                process.stdin.write(order)
            with process.stdout:
                answer = process.stdout.read()
        except BaseException:
            process.terminate()
            raise
        finally:
            threading.Thread(target=process.wait, daemon=True).start()
        if not answer:
            complaints.seek(0)
            text = complaints.read()[-_TAIL:].decode(errors="replace").strip()
            raise DshapeError(f"The run's process ended before it began. {text}".strip())
    _tell(pickle.loads(answer))


def _tell(outcome: dict[str, Any]) -> None:
    """Give the warnings of the process as our own, and raise any error."""
    for message in outcome["warnings"]:
        warn_user(message)
    if outcome["error"]:
        raise (InputError if outcome["is_input"] else DshapeError)(outcome["error"])


def _until_free(store: Store, timeout: float | None) -> None:
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while store.in_use():
        if time.monotonic() >= deadline:
            raise TimeoutError(f"The run in {store.directory} is still at work.")
        time.sleep(POLL)


def wait(store: Store, timeout: float | None) -> None:
    """Return once no run works in `store`, and tell how one in the background has ended."""
    _until_free(store, timeout)
    if outcome := store.read_json(OUTCOME, "warnings", "error", "is_input"):
        _tell(outcome)
    elif store.has(LOG):
        raise DshapeError(
            f"The run in {store.directory} was killed, perhaps for lack of memory; start it again "
            f"to resume. Its last words are in {store.root / LOG}."
        )


def cancel(store: Store, timeout: float | None) -> None:
    """Stop any run that works in `store` in the background, and return once it has."""
    if not store.in_use():
        return
    if not store.has(LOG):
        raise InputError(
            f"The run in {store.directory} was not begun by dshape.start; interrupt it where it "
            "runs."
        )
    (store.root / STOP).touch()
    _until_free(store, timeout)


def news(store: Store) -> dict[str, str]:
    """Return what a run in the background has last said, or how it failed."""
    if not store.has(LOG):
        return {}
    if not store.in_use():
        error = (store.read_json(OUTCOME, "error") or {"error": "The run was killed."})["error"]
        return {"ended with": error} if error else {}
    text = ""
    # The next run deletes it. All but the progress is said near its start.
    with contextlib.suppress(FileNotFoundError), (store.root / LOG).open("rb") as log:
        head = log.read(_HEAD)
        log.seek(max(len(head), log.seek(0, os.SEEK_END) - _TAIL))
        text = (head + log.read()).decode(errors="replace")
    lines = [line.strip() for line in text[-_TAIL:].splitlines() if line.strip()]
    links = re.findall(r"Dashboard: (\S+)", text)
    found = {"dashboard": links[-1]} if links else {}
    found["progress"] = lines[-1] if lines else "starting"
    heard = re.findall(r"dshape: warning: (.*)", text)
    return found | {f"warning {n}": words for n, words in enumerate(heard, 1)}


class _Progress(Described):
    """What a notebook shows of a run at work. It reads no templates, and so costs nothing."""

    _title = "Run"

    def __init__(self, store: Store) -> None:
        self._rows = {"directory": store.directory, "state": "running", **news(store)}

    def _facts(self) -> dict[str, object]:
        return self._rows


def show_live(store: Store, at_end: object) -> None:
    """Display the progress in a notebook, and keep it up to date until `at_end` replaces it."""
    from IPython.display import display

    handle = display(_Progress(store), display_id=True)

    def follow() -> None:
        shown = ""
        with contextlib.suppress(DshapeError, OSError):  # the directory may be deleted
            while store.in_use():
                if shown != (shown := repr(now := _Progress(store))):
                    handle.update(now)
                time.sleep(_REFRESH)
            handle.update(at_end)

    threading.Thread(target=follow, daemon=True).start()
