"""Telling that a stored file is whole. Each check raises `ValueError`, with what it has found."""

import errno
import hashlib
import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

from dshape._filesystem import listing

CONSOLIDATED = ".zmetadata"
_KEY = "checksum"


def _of_bytes(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _of_json(content: Mapping[str, Any]) -> str:
    return _of_bytes(json.dumps(json.loads(json.dumps(content)), sort_keys=True).encode())


def with_checksum(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the content of a JSON file, with a checksum of it as the last key."""
    return {**content, _KEY: _of_json(content)}


def pop_checksum(content: dict[str, Any]) -> bool:
    """Check and remove what `with_checksum` added, and return whether it was there."""
    if _KEY not in content:
        return False
    if content.pop(_KEY) != _of_json(content):
        raise ValueError("it does not match its checksum")
    return True


def whole_archive(stream: IO[bytes]) -> zipfile.ZipFile:
    """Open a zip file, having read all of it. NumPy alone can stop short of a member's checksum."""
    try:
        archive = zipfile.ZipFile(stream)
        for member in archive.infolist():
            with archive.open(member) as content:
                while content.read(2**24):
                    pass
    except MemoryError:
        raise
    except Exception as error:  # a flipped bit can ask for a password, or any other feature
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(str(error) or "it ends early") from None
    # A damaged directory can hide members. The record that ends the file counts them.
    place, found = stream.seek(-12 - len(archive.comment), 2), len(archive.infolist())
    counted = int.from_bytes(stream.read(2), "little")
    if counted not in (found, 0xFFFF) or (not found and place > 10):
        raise ValueError("some of its arrays are lost")
    return archive


def listing_chunks(files: Mapping[str, memoryview]) -> bytes:
    """Return the consolidated metadata among the `files` of a zarr group, with their checksums.

    Other readers pass over these, and drop them if they add to the group.
    """
    chunks = {key: _of_bytes(files[key]) for key in files if not Path(key).name.startswith(".")}
    # First, so that no one cut takes both this and the checksum, which ends the file.
    content = {"chunks": dict(sorted(chunks.items()))} | json.loads(bytes(files[CONSOLIDATED]))
    return json.dumps(with_checksum(content), indent=1).encode()


def check_group(folder: Path, is_read: Callable[[str], bool] = bool) -> None:
    """Check a zarr group against `listing_chunks`, if it has that. zarr fills in a lost chunk.

    The content of an array is checked only if its name `is_read`.
    """
    if CONSOLIDATED not in listing(folder):
        return
    content = json.loads((folder / CONSOLIDATED).read_bytes())
    if not isinstance(content, dict):
        raise ValueError(f"{CONSOLIDATED} is no table")
    if not pop_checksum(content):
        if "chunks" in content:
            raise ValueError(f"{CONSOLIDATED} has lost its checksum")
        return
    for key, checksum in content["chunks"].items():
        path = folder / key
        if path.name not in listing(path.parent):
            raise ValueError(f"it has lost {key}")
        if is_read(key.partition("/")[0]) and _of_bytes(path.read_bytes()) != checksum:
            raise ValueError(f"{key} does not match its checksum")
