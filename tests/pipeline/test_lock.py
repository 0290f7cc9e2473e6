"""One run at a time, with no help from the system's locks."""

import contextlib
import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import threading
from unittest import mock

import pytest

from dshape import DshapeError, InputError, _lock
from dshape.pipeline.store.directory import Store

HOLD = """
import sys
from pathlib import Path
from dshape import _lock
_lock.BEAT = 0.02
with _lock.Lock(Path(sys.argv[1])).held():
    print(flush=True)
    input()
"""


@pytest.fixture(autouse=True)
def _no_system_locks(monkeypatch):
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, mock.Mock(side_effect=OSError(errno.ENOLCK, "no locks")))
    monkeypatch.setattr(_lock, "BEAT", 0.3)
    monkeypatch.setattr(_lock, "SILENCE", 2.0)


@contextlib.contextmanager
def holder(store):
    store.root.mkdir(exist_ok=True)
    command = [sys.executable, "-c", HOLD, store.root / "lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


def on_another_machine():
    return mock.patch.object(_lock, "_machine", return_value="another")


@pytest.mark.parametrize("place", [contextlib.nullcontext, on_another_machine])
def test_a_living_holder_keeps_others_out_and_a_killed_one_does_not(tmp_path, place):
    store = Store(tmp_path)
    with place():
        with holder(store) as process:
            assert store.in_use()
            with pytest.raises(InputError, match=f"process {process.pid} on "), store.locked():
                pass
        assert store.has("lock")
        with store.locked():
            assert store.in_use()
        assert not store.in_use()


def test_a_clock_that_is_hours_ahead_does_not_oust_the_living(tmp_path):
    store = Store(tmp_path)
    with (
        holder(store),
        on_another_machine(),
        mock.patch.object(_lock.time, "time", return_value=_lock.time.time() + 10**4),
        pytest.raises(InputError, match="Another run"),
        store.locked(),
    ):
        pass


def test_a_suspended_holder_on_this_machine_keeps_its_lock(tmp_path):
    with holder(store := Store(tmp_path)) as process:
        process.send_signal(signal.SIGSTOP)
        os.utime(store.root / "lock", (0, 0))
        with pytest.raises(InputError, match="Another run"), store.locked():
            pass


def test_a_driver_that_was_taken_for_dead_changes_nothing_more(tmp_path, monkeypatch):
    monkeypatch.setattr(_lock.Lock, "_count", lambda *_: None)
    stalled, heir = Store(tmp_path), Store(tmp_path)
    with contextlib.ExitStack() as first:
        first.enter_context(stalled.locked())
        with on_another_machine(), heir.locked():
            heir.write("scratch/sums.npz")
            for act in (
                lambda: stalled.write_json("request.json", {}),
                lambda: stalled.remove("scratch"),
                stalled.clear_leftovers,
            ):
                with pytest.raises(DshapeError, match="no longer holds the lock"):
                    act()
            first.close()
            assert heir.names(".") == [".dshape", "lock", "scratch"]


def test_the_lock_in_a_copy_or_of_an_earlier_release_is_no_obstacle(tmp_path):
    (store := Store(tmp_path / "run")).root.mkdir(parents=True)
    (store.root / "lock").touch()
    assert not store.in_use()
    with store.locked():
        copy = Store(shutil.copytree(store.directory, tmp_path / "copy"))
        with copy.locked():
            copy.write("spectra.npz")
        store.write("spectra.npz")


def test_of_many_that_start_together_one_gets_the_lock(tmp_path):
    start, end, outcomes = threading.Barrier(8), threading.Barrier(8), []

    def contend():
        start.wait()
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(Store(tmp_path).locked())
                outcomes.append("held")
            except InputError:
                outcomes.append("refused")
            end.wait(60)

    threads = [threading.Thread(target=contend) for _ in range(8)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert sorted(outcomes) == ["held"] + ["refused"] * 7
