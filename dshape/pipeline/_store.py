"""The files of a run. An entry is written aside, flushed, and renamed: its name marks it whole."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from dshape._cache import Arrays, read_arrays, write_arrays
from dshape._errors import DshapeError, InputError
from dshape._format import FORMAT_VERSION, check_format_version

SCRATCH = "scratch"  # entries that a finished run no longer needs


class Store:
    """The folder ``store`` inside a run's directory. Entries are named by relative paths."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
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

    def read(self, name: str) -> Arrays:
        """Read an ``.npz`` entry, whose checksums reveal any damage."""
        try:
            return read_arrays(self.root / name)
        except FileNotFoundError:
            raise
        except Exception as error:
            if isinstance(error, MemoryError):
                raise
            raise DshapeError(
                f"{self.root / name} is damaged ({error}); delete it and run again."
            ) from error

    def write(self, name: str, **arrays: np.ndarray) -> None:
        """Write an ``.npz`` entry."""
        with explained_write(self.root / name):
            write_arrays(self.root / name, arrays)

    def read_json(self, name: str) -> dict[str, Any] | None:
        """Read a ``.json`` entry, or return None if there is none."""
        try:
            content = json.loads((self.root / name).read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise DshapeError(f"{self.root / name} is damaged ({error}); restore it.") from error
        check_format_version(content.get("format_version"), self.root)
        return content

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        """Write a ``.json`` entry, with the format version."""
        with published(self.root / name) as partial:
            text = json.dumps({**content, "format_version": FORMAT_VERSION}, indent=1)
            partial.write_text(text, encoding="utf-8")

    def remove(self, name: str) -> None:
        """Delete an entry or a folder, if it is there."""
        remove(self.root / name)

    def remove_partial_files(self) -> None:
        """Delete what interrupted writes left behind."""
        for path in [
            *self.root.glob("**/*.partial"),
            *self.directory.glob(f"*-{'?' * 32}.partial"),
        ]:
            _delete(path)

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
        try:
            with self._lock().acquire(timeout=0):
                return False
        except OSError as error:
            return isinstance(error, filelock.Timeout)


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
def published(path: Path) -> Iterator[Path]:
    """Give a place to write a file or folder, which then becomes `path` whole or not at all."""
    partial = _aside(path)
    with explained_write(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            for file in [partial, *partial.rglob("*")]:
                if file.is_file():
                    with file.open("r+b") as stream:
                        os.fsync(stream.fileno())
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
    return path.with_name(f"{path.name}-{uuid.uuid4().hex}.partial")


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()
