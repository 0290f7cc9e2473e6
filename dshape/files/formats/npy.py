"""NumPy's .npy format, read with no pickle and with no memory taken on a header's word alone."""

import math
import tokenize
from pathlib import Path
from typing import IO

import numpy as np

from dshape.files.formats import FileError
from dshape.files.formats.text import open_bytes

NPY_MAGIC = b"\x93NUMPY"

_MAX_BYTES = 2**37  # above the largest map, with all its columns


def read_header(stream: IO[bytes], name: object) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type of an array, having checked that its values are all there."""
    formats = np.lib.format
    try:
        old = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = read(stream)
    except (ValueError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise _damaged(name, error) from None
    if dtype.hasobject:
        return shape, dtype
    claimed = math.prod(n or 1 for n in (*shape, dtype.itemsize))
    if min(shape, default=0) < 0 or claimed > _MAX_BYTES:
        raise FileError(
            f"{name} claims an array of shape {str(shape)[:60]}, past the limit of "
            f"{_MAX_BYTES >> 30} GB; its header is damaged, so write it again."
        )
    if size := math.prod(shape) * dtype.itemsize:
        stream.seek(stream.tell() + size - 1)
        if not stream.read(1):
            raise _damaged(name, f"it ends before the {size} bytes that its header claims")
    return shape, dtype


def read_values(stream: IO[bytes], name: object) -> np.ndarray | None:
    """Return the array in a stream, or None if it holds pickled objects."""
    if read_header(stream, name)[1].hasobject:
        return None
    stream.seek(0)
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except ValueError as error:
        raise _damaged(name, error) from None
    except MemoryError:
        raise FileError(f"{name} does not fit in memory; save a smaller array.") from None


def read_array(path: Path) -> np.ndarray:
    """Read an .npy file."""
    with open_bytes(path) as stream:
        if (array := read_values(stream, path)) is None:
            raise pickled(path)
    return array


def pickled(path: Path) -> FileError:
    """Return the refusal of an array of objects."""
    return FileError(f"{path} holds pickled objects, which are never read; save plain numbers.")


def _damaged(name: object, problem: object) -> FileError:
    return FileError(f"{name} is truncated or damaged ({str(problem)[:200]}); copy it again.")
