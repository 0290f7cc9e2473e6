"""The files of a run. An entry is written aside, flushed, and renamed: its name marks it whole."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from dshape._cache import Arrays, read_arrays
from dshape._errors import DshapeError, InputError
from dshape._format import FORMAT_VERSION, check_format_version

SCRATCH = "scratch"  # entries that a finished run no longer needs
FOLDERS = ("weighted", "origin", "cubic", "q_sum", "q_mean", "linear", "fisher", "ideal", SCRATCH)
REQUEST, TIMINGS = "request.json", "timings.json"
_LEASES = "leases"
_MAKE_AGAIN = "delete it and run again"
_RESTORE = "restore it, or choose another directory"


class Store:
    """The folder ``store`` inside a run's directory. Entries are named by relative paths.

    Parameters
    ----------
    lease
        A name from `leased`. The store then writes only while that lasts.
    """

    def __init__(self, directory: str | os.PathLike[str], lease: str | None = None) -> None:
        self._lease = lease
        self.directory = Path(directory).expanduser().absolute()
        self.root = self.directory / "store"
        self.result = self.directory / "result.zarr"

    def has(self, name: str) -> bool:
        """Return whether an entry is there, and so whole."""
        return (self.root / name).exists()

    def names(self, folder: str) -> list[str]:
        """Return the whole entries in `folder`, without the folder."""
        paths = (self.root / folder).glob("*")
        return [path.name for path in paths if path.suffix != ".partial"]

    def holds_work(self) -> bool:
        """Return whether any task has finished here, as opposed to what the driver prepares."""
        paths = (path for folder in FOLDERS for path in (self.root / folder).rglob("*"))
        return self.result.exists() or any(
            path.is_file()
            and path.name != "zarr.json"
            and "/maps-" not in path.as_posix()[len(str(self.root)) :]
            for path in paths
        )

    def read(self, name: str) -> Arrays:
        """Read an ``.npz`` entry, whose checksums reveal any damage."""
        # What lies at the top defines the work in the folders, so it cannot be made again.
        with explained_read(self.root / name, _MAKE_AGAIN if "/" in name else _RESTORE):
            return read_arrays(self.root / name)

    def write(self, name: str, **arrays: np.ndarray) -> None:
        """Write an ``.npz`` entry."""
        with self.publishing(name) as partial, partial.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)

    def publishing(self, name: str) -> contextlib.AbstractContextManager[Path]:
        """Give a place to write what then becomes the entry `name`."""
        self.check_lease()
        return published(self.root / name, self.check_lease)

    @contextlib.contextmanager
    def leased(self) -> Iterator[str]:
        """Give the name under which tasks may write, until this ends or another run begins.

        Dask cannot stop a task that has started, so on a shared scheduler it outlives its driver,
        and could otherwise write into a directory that has since been given to other inputs.
        """
        lease = uuid.uuid4().hex
        with published(self.root / _LEASES / lease) as partial:
            partial.touch()
        try:
            yield lease
        finally:
            _delete(self.root / _LEASES / lease)

    def check_lease(self) -> None:
        """Stop a task whose run is over."""
        if self._lease and not self.has(f"{_LEASES}/{self._lease}"):
            raise DshapeError(f"The run in {self.directory} that began this task has ended.")

    def read_json(self, name: str, *keys: str) -> dict[str, Any] | None:
        """Read a ``.json`` entry that must hold `keys`, or return None if there is none."""
        if not self.has(name):
            return None
        with explained_read(path := self.root / name, _RESTORE):
            content = json.loads(path.read_text(encoding="utf-8"))
            version = content.get("format_version")
        check_format_version(version, self.root)  # first, since a newer one may have other keys
        if lacking := set(keys) - content.keys():
            raise DshapeError(f"{path} is damaged (it has no {min(lacking)!r}); {_RESTORE}.")
        return content

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        """Write a ``.json`` entry, with the format version."""
        with self.publishing(name) as partial:
            text = json.dumps({**content, "format_version": FORMAT_VERSION}, indent=1)
            partial.write_text(text, encoding="utf-8")

    def remove(self, name: str) -> None:
        """Delete an entry or a folder, if it is there."""
        remove(self.root / name)

    def clear_leftovers(self) -> None:
        """End the leases of earlier runs, and then delete what interrupted writes left behind."""
        self.remove(_LEASES)
        for path in [
            *self.root.glob("**/*.partial"),
            *self.directory.glob(f"*-{'?' * 32}.partial"),
        ]:
            remove(path)

    def _lock(self) -> filelock.FileLock:
        return filelock.FileLock(self.root / "lock", thread_local=False)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system lifts the lock when its process ends, however it ends."""
        with explained_write(self.root):
            self.root.mkdir(parents=True, exist_ok=True)
        try:
            held = self._lock().acquire(timeout=1)  # `in_use` holds it for a moment
        except filelock.Timeout:
            raise InputError(
                f"Another run is working in {self.directory}; wait for it, stop it, or choose "
                "another directory."
            ) from None
        with held:
            yield

    def in_use(self) -> bool:
        """Return whether a run holds the lock. A reader with no right to ask is told no."""
        if not self.has("lock"):  # asking would create it
            return False
        try:
            with self._lock().acquire(timeout=0):
                return False
        except OSError as error:
            return isinstance(error, filelock.Timeout)


@contextlib.contextmanager
def explained_read(path: Path, remedy: str = _MAKE_AGAIN) -> Iterator[None]:
    """Turn a failure to read the entry `path` into a message that says what to do."""
    try:
        yield
    except MemoryError:
        raise
    except FileNotFoundError as error:
        raise DshapeError(f"{path} is missing or incomplete; {remedy}.") from error
    except PermissionError as error:
        raise DshapeError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        raise DshapeError(f"{path} is damaged ({error}); {remedy}.") from error


@contextlib.contextmanager
def explained_write(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message that says what to do."""
    try:
        yield
    except OSError as error:
        raise DshapeError(
            f"Cannot write {path}: {error.strerror or error}. Finished work is kept; "
            "make room or mend the cause, and run again."
        ) from error


@contextlib.contextmanager
def published(path: Path, check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Give a place to write a file or folder, which then becomes `path` whole or not at all.

    `check` is called just before, and may raise to prevent it.
    """
    partial = _aside(path)
    with explained_write(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            for file in [partial, *partial.rglob("*")]:
                if file.is_file():
                    with file.open("r+b") as stream:
                        os.fsync(stream.fileno())
            check()
            if partial.is_dir():
                remove(path)
            partial.replace(path)
        finally:
            _delete(partial)


def remove(path: Path) -> None:
    """Delete a file or folder. It loses its name first, so that no remnant can pass for it."""
    with contextlib.suppress(FileNotFoundError):
        _delete(path.replace(_aside(path)))


def _aside(path: Path) -> Path:
    return path.with_name(f"{path.name[:100]}-{uuid.uuid4().hex}.partial")


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()
