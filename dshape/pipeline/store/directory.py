"""The files of a run. An entry is written aside, flushed, and renamed: its name marks it whole.

Every operation outwaits a passing failure of the file system, and none mistakes one for damage.
"""

import contextlib
import errno
import functools
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dshape._cache import Arrays, read_arrays
from dshape._checksums import pop_checksum, with_checksum
from dshape._errors import DamagedError, DshapeError, InputError
from dshape._filesystem import check_absent, listing, patient, walk
from dshape._format import FORMAT_VERSION, check_format_version
from dshape._lock import BusyError, Lock
from dshape._publish import discard, is_leftover, published, refuse_foreign, remove

SCRATCH = "scratch"  # in a group's folder: entries that a finished run no longer needs
GROUPS, MAPS, REQUEST, TIMINGS = "groups", "maps", "request.json", "timings.json"
MANIFEST, INPUTS, SPECTRA, TEMPLATES = "manifest.json", "inputs.npz", "spectra.npz", "templates.npz"
FIGURE, REPORT = "shape.png", "report.html"
BACKGROUND = "background"  # the log and the outcome of the latest run, if `dshape.start` began it
_SKIES = ("weighted", "origin")  # at the top, for all groups
SUMS = ("q_sum", "q_mean", "pair_sum", "pair_mean")  # over simulations, for the linear term
_WORK = ("cubic", "tensor", "triplets", *SUMS, "linear", "fisher", "ideal", SCRATCH)
_LEASES, _LOCK, _CLAIM = "leases", "lock", ".dshape"
_FIRST_CHECKED = 5  # the format from which every JSON file has a checksum
_MAKE_AGAIN = "run again to make it anew"
RESTORE = "restore it, or choose another directory"


class Store:
    """The folder ``store`` inside a run's directory. Entries are named by relative paths.

    With a `lease`, which is a name from `leased`, it writes only while that lasts.
    """

    def __init__(self, directory: str | os.PathLike[str], lease: str | None = None) -> None:
        self._lease = lease
        self._held: Lock | None = None
        self._listing: Callable[[Path], frozenset[str]] = listing
        self.directory = Path(directory).expanduser().absolute()
        self.root = self.directory / "store"
        self.result = self.directory / "result.zarr"

    @classmethod
    def of_run(cls, directory: str | os.PathLike[str]) -> "Store":
        """Return the store of a run that has at least begun."""
        store = cls(directory)
        if not (store.read_json(MANIFEST, "keys", "token") or store.root.is_dir()):
            raise InputError(f"{store.directory} holds no run; give the --out of `dshape run`.")
        return store

    def surveyed(self) -> "Store":
        """Return a view that lists each folder only once, for many questions in a row."""
        view = Store(self.directory)
        view._listing = functools.cache(listing)
        return view

    def has(self, name: str) -> bool:
        """Return whether an entry is there, and so whole."""
        path = self.root / name
        return path.name in self._listing(path.parent)

    def has_result(self) -> bool:
        """Return whether ``result.zarr`` is there."""
        return self.result.name in listing(self.directory)

    def names(self, folder: str) -> list[str]:
        """Return the whole entries in `folder`, without the folder."""
        return sorted(filter(_is_whole, self._listing(self.root / folder)))

    def group_folders(self) -> list[str]:
        """Return the folder of each group."""
        return [f"{GROUPS}/{name}" for name in self.names(GROUPS)]

    def holds_work_in(self, folder: str, kinds: tuple[str, ...] = _WORK) -> bool:
        """Return whether a task has finished in `folder`, beyond what the driver prepares."""
        found = (item for name in kinds for item in walk(self.root / folder / name))
        return any(not is_folder and path.name != "zarr.json" for path, is_folder in found)

    def holds_work(self) -> bool:
        """Return whether any task has finished here."""
        on_top = self.has_result() or self.holds_work_in("", (*_SKIES, *_WORK))
        return on_top or any(map(self.holds_work_in, self.group_folders()))

    def empty(self) -> None:
        """Delete what was prepared for work that never began. A kill leaves the store usable."""
        for name in (REQUEST, TIMINGS, MAPS, GROUPS, *_SKIES, *_WORK, MANIFEST, TEMPLATES):
            self.remove(name)

    @patient
    def read(self, name: str, *only: str, replaceable: bool = False) -> Arrays:
        """Read an ``.npz`` entry, or `only` some of it. Its checksums reveal any damage.

        Unless it is `replaceable`, it defines other work, and so cannot be made again.
        """
        with explained_read(self.root / name, _MAKE_AGAIN if replaceable else RESTORE):
            return read_arrays(self.root / name, *only)

    @patient
    def write(self, name: str, **arrays: np.ndarray) -> None:
        """Write an ``.npz`` entry."""
        with self.publishing(name) as partial, partial.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)

    @patient
    def write_bytes(self, name: str, content: bytes | memoryview) -> None:
        """Write an entry that is one file."""
        with self.publishing(name) as partial:
            partial.write_bytes(content)

    @contextlib.contextmanager
    def publishing(self, name: str | Path) -> Iterator[Path]:
        """Give a place to write what then becomes the entry `name`. Use it in a `patient` call."""
        self.check_lease()
        # A task may run twice at once, and a third be reading what the first has stored.
        path, keep = self.root / name, bool(self._lease)
        with explained_write(path), published(path, self.check_lease, keep_folder=keep) as partial:
            yield partial

    @contextlib.contextmanager
    def leased(self) -> Iterator[str]:
        """Give the name under which tasks may write, until this ends or another run begins.

        Dask cannot stop a task that has started, so on a shared scheduler it outlives its driver,
        and could otherwise write into a directory that has since been given to other inputs.
        """
        lease = uuid.uuid4().hex
        self.write_bytes(f"{_LEASES}/{lease}", b"")
        try:
            yield lease
        finally:
            discard(self.root / _LEASES / lease)

    def check_lease(self) -> None:
        """Stop a task whose run is over, or a driver whose lock another has taken."""
        if self._lease and not self.has(f"{_LEASES}/{self._lease}"):
            raise DshapeError(f"The run in {self.directory} that began this task has ended.")
        if self._held and not self._held.is_ours():
            raise DshapeError(
                f"This run no longer holds the lock of {self.directory}, so it stops. Another run "
                "takes over from one that has stalled, or that has lost the file system."
            )

    @patient
    def read_json(self, name: str, *keys: str) -> dict[str, Any] | None:
        """Read a ``.json`` entry that must hold `keys`, or return None if there is none."""
        if not self.has(name):
            return None
        with explained_read(path := self.root / name, RESTORE):
            content = json.loads(path.read_text(encoding="utf-8"))
            is_checked, version = pop_checksum(content), content.get("format_version")
        check_format_version(version, self.root)  # first, since a newer one may have other keys
        if not is_checked and (version or 1) >= _FIRST_CHECKED:
            keys = ("checksum",)
        if lacking := set(keys) - content.keys():
            raise DshapeError(f"{path} is damaged (it has no {min(lacking)!r}); {RESTORE}.")
        return content

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        """Write a ``.json`` entry, between the format version and a checksum."""
        content = {"format_version": None} | content | {"format_version": FORMAT_VERSION}
        text = json.dumps(with_checksum(content), indent=1)
        self.write_bytes(name, text.encode())

    def remove(self, name: str) -> None:
        """Delete an entry or a folder, if it is there."""
        if self.has(name):
            self.check_lease()
            remove(self.root / name)

    def clear_leftovers(self) -> None:
        """End the leases of earlier runs, and then delete what interrupted writes left behind."""
        self.check_lease()
        self.remove(_LEASES)
        beside = map(self.directory.joinpath, listing(self.directory))
        for path in [*(path for path, _ in walk(self.root)), *beside]:
            if is_leftover(path.name):
                remove(path)

    def _refuse_foreign(self) -> None:
        """Refuse a directory with no run, if what lies in it has a name that a run would take."""
        if self.read_json(MANIFEST, "keys", "token"):
            return
        refuse_foreign(self.root, Path.is_dir)
        found = set(self.names("."))
        if Lock(self.root / _LOCK).is_known():
            found.discard(_LOCK)
        if found and (_CLAIM not in found or self.holds_work()):
            raise InputError(
                f"{self.root} holds files but no {MANIFEST}, so what they belong to is unknown; "
                "choose another directory."
            )
        for name in (self.result.name, FIGURE, REPORT):
            refuse_foreign(self.directory / name)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Take the directory, and keep other runs out. The lock ends with its process."""
        self._refuse_foreign()
        lock = Lock(self.root / _LOCK)
        with contextlib.ExitStack() as stack:
            try:
                with explained_write(self.root):
                    patient(self.root.mkdir)(parents=True, exist_ok=True)
                    patient((self.root / _CLAIM).touch)()
                    stack.enter_context(lock.held())
            except BusyError as holder:
                raise InputError(
                    f"Another run is working in {self.directory} ({holder}); wait for it, stop it, "
                    "or choose another directory. dshape.Run opens it as it works."
                ) from None
            self._held = lock
            stack.callback(setattr, self, "_held", None)
            self.clear_leftovers()
            self.remove(BACKGROUND)
            yield

    def is_ours(self) -> bool:
        """Return whether this object holds the lock."""
        return self._held is not None

    def in_use(self) -> bool:
        """Return whether a run holds the lock. A reader who may not see it is told no."""
        with contextlib.suppress(PermissionError):
            return Lock(self.root / _LOCK).is_held()
        return False


def _is_whole(name: str) -> bool:
    # NFS keeps a deleted file under such a name for as long as it is open.
    return not (is_leftover(name) or name.startswith(".nfs"))


@contextlib.contextmanager
def explained_read(path: Path, remedy: str = _MAKE_AGAIN) -> Iterator[None]:
    """Turn a failure to read the entry `path` into a message that says what to do."""
    kind = DamagedError if remedy == _MAKE_AGAIN else DshapeError
    try:
        yield
    except (MemoryError, DshapeError):
        raise
    except FileNotFoundError as error:
        check_absent(error)
        raise kind(f"{path} is missing or incomplete; {remedy}.") from error
    except Exception as error:
        # The system's refusals, such as too many open files, say nothing about the content.
        about_path = (None, errno.EINVAL, errno.EISDIR, errno.ENOTDIR)
        if isinstance(error, OSError) and error.errno not in about_path:
            error.filename = error.filename or str(path)
            raise DshapeError(f"Cannot read {path}: {error.strerror}.") from error
        raise kind(f"{path} is damaged ({error}); {remedy}.") from error


@contextlib.contextmanager
def explained_write(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message that says what to do."""
    try:
        yield
    except OSError as error:
        if isinstance(error, FileNotFoundError):
            check_absent(error)
        error.filename = error.filename or str(path)
        raise DshapeError(
            f"Cannot write {path}: {error.strerror or error}. Finished work is kept; "
            "make room or mend the cause, and run again."
        ) from error
