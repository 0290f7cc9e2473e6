"""A lock that ends with its holder, on any file system and from any machine.

The system's own locks will not do: Lustre and NFS are often mounted with none, or with ones that
reach no other machine. Here the holder names itself in a file, and keeps a count in it rising.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from dshape._filesystem import OutageError, listing, patient

BEAT = 2.0  # seconds between counts
SILENCE = 30.0  # seconds with no count, after which a holder on another machine is taken for dead
_DIGITS = 12
_HELD: set[str] = set()  # the tokens of this process


class BusyError(Exception):
    """The lock is held. The argument says by whom."""


def _machine() -> str:
    """Name the processes that we can see. Those of a container or another user may be hidden."""
    name = f"{os.getuid()}@{socket.gethostname()}"
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        name += f" {boot} {Path('/proc/self/ns/pid').readlink()}"
    return name


def _birth(pid: int) -> float | None:
    """Return the seconds from boot to the start of a process, or None if it has ended."""
    with contextlib.suppress(psutil.NoSuchProcess):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return process.create_time() - psutil.boot_time()
    return None


class Lock:
    """The lock whose file is `path`, in a folder that exists."""

    def __init__(self, path: Path) -> None:
        self._path, self._token = path, uuid.uuid4().hex

    @patient
    def _read(self) -> tuple[bytes, float] | None:
        """Return the file's content and its age by our clock, or None if there is none."""
        if self._path.name in listing(self._path.parent):
            with contextlib.suppress(FileNotFoundError), self._path.open("rb") as stream:
                return stream.read(2**16), time.time() - os.fstat(stream.fileno()).st_mtime
        return None

    @staticmethod
    def _holder(content: bytes) -> dict[str, Any]:
        with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
            found = json.loads(content[_DIGITS:])
            return {key: found[key] for key in ("token", "host", "pid", "birth", "machine", "path")}
        return {}

    def _lives(self, holder: dict[str, Any]) -> bool | None:
        """Return whether `holder` still holds this lock, or None if only its count can tell."""
        if holder.get("machine") != _machine():
            return None
        if holder["pid"] == os.getpid():
            alive = holder["token"] in _HELD
        else:
            birth = _birth(holder["pid"])
            alive = birth is not None and abs(birth - holder["birth"]) < 2
        # Under another path, the file may have come with a copy of its folder.
        return None if alive and holder["path"] != str(self._path) else alive

    def is_held(self) -> bool:
        """Tell at once, and with no right to write. Between machines, it trusts their clocks."""
        content, age = self._read() or (b"", 0)
        holder = self._holder(content)
        lives = self._lives(holder)
        return bool(holder and age < SILENCE) if lives is None else lives

    def is_known(self) -> bool:
        """Tell whether the file, if there is one, is a lock: empty, or naming its holder."""
        content = (self._read() or (b"",))[0]
        return not content or bool(self._holder(content))

    def is_ours(self) -> bool:
        """Return False once another has taken us for dead."""
        return self._token.encode() in (self._read() or (b"",))[0]

    def _outwait(self, stop: threading.Event) -> None:
        """Return once the file is gone, and remove it if its holder is dead."""
        if (seen := self._read()) is None:
            return
        (content, age), holder = seen, self._holder(seen[0])
        lives = self._lives(holder)
        if lives is None:
            # Clocks may differ, so even a file that looks old is watched for a few counts.
            wait = min(max(SILENCE - age, 3 * BEAT), SILENCE) if holder else float(age < SILENCE)
            deadline = time.monotonic() + wait
            while time.monotonic() < deadline and not lives:
                lives = stop.wait(BEAT / 4)
                if (seen := self._read()) is None:
                    return
                lives |= seen[0] != content
        if lives:
            holder = self._holder(seen[0])
            raise BusyError(f"process {holder.get('pid', '?')} on {holder.get('host', '?')}")
        if (self._read() or (None,))[0] == content:
            patient(self._path.unlink)(missing_ok=True)

    @patient
    def _create(self) -> bool:
        holder = {"token": self._token, "host": socket.gethostname(), "pid": os.getpid()}
        holder |= {"birth": _birth(os.getpid()), "machine": _machine(), "path": str(self._path)}
        with contextlib.suppress(FileExistsError), self._path.open("xb") as stream:
            stream.write(b"0" * _DIGITS + json.dumps(holder).encode())
        return self.is_ours()  # NFS may report a failure for what it has done

    def _count(self, stop: threading.Event) -> None:
        count = 0
        while not stop.wait(BEAT):
            count += 1
            with contextlib.suppress(OSError), self._path.open("r+b") as stream:
                if self._token.encode() in stream.read(2**16):
                    stream.seek(0)
                    stream.write(b"%0*d" % (_DIGITS, count))

    @contextlib.contextmanager
    def held(self, give_up: threading.Event | None = None) -> Iterator[None]:
        """Take the lock, or raise `BusyError`. Setting `give_up` ends the wait for a silent holder.

        A holder that only stalled may lose the lock, so it must ask `is_ours` before it writes.
        """
        stop = threading.Event()
        counter = threading.Thread(target=self._count, args=[stop], daemon=True)
        _HELD.add(self._token)
        try:
            while not self._create():
                self._outwait(give_up or stop)
                time.sleep(0.01)
            counter.start()
            try:
                yield
            finally:
                stop.set()
                counter.join()
                with contextlib.suppress(OSError, OutageError):
                    if self.is_ours():
                        patient(self._path.unlink)(missing_ok=True)
        finally:
            _HELD.discard(self._token)
