"""A model of NFS under some folders, for every library in this process.

It fails, and it remembers each name that it did not find until the folder above is listed.
"""

import contextlib
import errno
import functools
import os
import re
import sys
import threading
from pathlib import Path
from unittest import mock

from dshape import _filesystem

_EVENTS = ("open", "os.listdir", "os.scandir", "os.rename", "os.mkdir", "os.remove")
_stat, _fsync = os.stat, os.fsync
_mounted = []


def first_of_each_kind():
    """Return a rule that fails each operation once on each kind of file."""
    seen, errors = set(), (errno.ESTALE, errno.EIO, errno.ETIMEDOUT)

    def rule(operation, name):
        depth = 1 if operation == "fsync" and not name.startswith("store") else 2
        parts = name.split("/")[:depth]  # a failed flush costs the whole entry, such as a result
        kind = operation, *(re.sub(r"[\da-f]{24,}|[\d.-]+", "", part) for part in parts)
        if kind not in seen:
            seen.add(kind)
            return errors[len(seen) % len(errors)]
        return None

    return rule


class Mount:
    """`rule` gives the errno of an operation on a relative name, or None to let it pass."""

    def __init__(self, roots, rule):
        self.roots, self.rule = [f"{root}/" for root in roots], rule
        self.absent, self.failures = set(), []
        self._turn = threading.Lock()

    def meet(self, operation, path):
        path = "" if isinstance(path, int | None) else os.fsdecode(path)
        root = next((root for root in self.roots if f"{path}/".startswith(root)), None)
        if root is None:
            return
        with self._turn:
            if number := self.rule(operation, name := path[len(root) :]):
                self.failures.append((operation, name))
                raise OSError(number, os.strerror(number), path)
            makes = operation in ("create", "mkdir", "rename to")
            if makes:
                self.absent -= {known for known in self.absent if known.startswith(path)}
            parts = Path(name).parts
            for depth in range(1, len(parts) + (not makes)):
                if (step := root + "/".join(parts[:depth])) in self.absent or not _exists(step):
                    self.absent.add(step)
                    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
            if operation in ("listdir", "scandir"):
                self.absent -= {known for known in self.absent if Path(known).parent == Path(path)}


def _exists(path):
    with contextlib.suppress(FileNotFoundError):
        return _stat(path)
    return False


def _audit(event, arguments):
    if _mounted and event in _EVENTS:
        creates = event == "open" and arguments[2] & os.O_CREAT
        _mounted[0].meet("create" if creates else event.removeprefix("os."), arguments[0])
        if event == "os.rename":
            _mounted[0].meet("rename to", arguments[1])


@functools.cache
def _listen():
    sys.addaudithook(_audit)  # for good: Python cannot remove one


@contextlib.contextmanager
def nfs(*roots, rule=lambda operation, name: None):
    """Give the `Mount` of `roots`. dshape tries as often as it always does, but hardly pauses."""
    mount = Mount(roots, rule)

    def stat(path, **options):
        mount.meet("stat", path)
        return _stat(path, **options)

    def fsync(descriptor):
        with contextlib.suppress(FileNotFoundError):
            mount.meet("fsync", Path(f"/proc/self/fd/{descriptor}").readlink())
        _fsync(descriptor)

    _listen()
    with (
        mock.patch.multiple(os, stat=stat, fsync=fsync),
        mock.patch.object(_filesystem, "PAUSES", [0.002] * len(_filesystem.PAUSES)),
    ):
        _mounted.append(mount)
        try:
            yield mount
        finally:
            _mounted.clear()


@contextlib.contextmanager
def elsewhere():
    """Work as another machine would, unseen by the mount."""
    mount = _mounted[0]
    with mock.patch.object(mount, "roots", []):
        yield
