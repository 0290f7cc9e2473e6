"""The zarr arrays of a store. A task's result is one chunk of an array, or a whole one."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.codecs import Crc32cCodec

from dshape._errors import DshapeError
from dshape._filesystem import listing, patient
from dshape.pipeline.store import old_formats
from dshape.pipeline.store.directory import Store, explained_read
from dshape.pipeline.store.entries import Entry

if TYPE_CHECKING:
    import xarray as xr

FILE_BYTES = 2**25
_METADATA = "zarr.json"
_KEEP_ALL: Any = {"write_empty_chunks": True}


def _opened(folder: Path) -> tuple[zarr.Array, dict[str, Buffer]]:
    """Return an array with none of its chunks, and the files in memory on which it works.

    zarr only encodes and decodes here. Left to read, it would fill in a chunk that it did not find.
    """
    files: dict[str, Buffer] = {_METADATA: _content(folder / _METADATA)}
    found = zarr.open_array(files, mode="r+", zarr_format=3)
    return zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, _KEEP_ALL)), files


def _content(path: Path) -> Buffer:
    return cpu.Buffer.from_bytes(path.read_bytes())


def _options(dtype: np.dtype, dims: Sequence[str]) -> dict:
    return {
        "dtype": dtype,
        "compressors": Crc32cCodec(),  # only a checksum: these values do not compress
        # A lost chunk must not read as zero.
        "fill_value": {"f": np.nan, "c": complex(np.nan, np.nan)}.get(dtype.kind, 0),
        "dimension_names": tuple(dims) or None,
        "config": _KEEP_ALL,
    }


def declare(store: Store, entries: Sequence[Entry]) -> None:
    """Make room for the chunks among `entries`."""
    for array in dict.fromkeys(entry.array for entry in entries if entry.index is not None):
        own = [entry for entry in entries if entry.array == array]
        held = [int(name.split(".")[1]) for name in store.names(array) if name.startswith("c.")]
        shape = own[0].shape
        metadata: dict[str, Buffer] = {}
        zarr.create_array(
            metadata,
            shape=(1 + max(held + [entry.index or 0 for entry in own]), *shape),
            chunks=(1, *shape),
            chunk_key_encoding={"name": "default", "separator": "."},
            **_options(np.dtype(own[0].dtype), own[0].dims),
        )
        store.write_bytes(f"{array}/{_METADATA}", metadata[_METADATA].to_bytes())


def is_stored(store: Store, entry: Entry) -> bool:
    """Return whether `entry` is there, and so whole."""
    return store.has(entry.name) or bool(old_formats.former_file(store, entry))


def file_rows(values: np.ndarray) -> int:
    """Return the rows in each file of a whole array: even, since zarr pads the last file."""
    return math.ceil(len(values) / math.ceil(values.nbytes / FILE_BYTES))


@patient
def write(store: Store, entry: Entry, values: np.ndarray) -> None:
    """Store `entry`. A chunk's array must have been declared."""
    if entry.index is not None:
        with explained_read(folder := store.root / entry.array):
            array, files = _opened(folder)
        array[entry.index] = values
        store.write_bytes(entry.name, files[Path(entry.name).name].as_numpy_array().data)
        return
    chunks, files = (file_rows(values), *values.shape[1:]), {}
    options = _options(values.dtype, entry.dims)
    array = zarr.create_array(files, shape=values.shape, chunks=chunks, **options)
    with store.publishing(entry.array) as partial:
        for start in range(0, len(values), chunks[0]):  # one at a time, which bounds the copies
            array[start : start + chunks[0]] = values[start : start + chunks[0]]
            while files:
                key, content = files.popitem()
                _put(partial / key, content)


def write_dataset(folder: Path, dataset: "xr.Dataset", **options: Any) -> None:
    """Write a zarr group into a new `folder`. xarray never sees the path, which it may misread."""
    files: dict[str, Buffer] = {}
    with zarr.config.set({"array.write_empty_chunks": True}):  # an absent one has no checksum
        dataset.to_zarr(files, mode="w", **options)
    for key, content in files.items():
        _put(folder / key, content)


@patient
def _put(path: Path, content: Buffer) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.as_numpy_array().data)


@patient
def read(store: Store, entry: Entry, rows: slice = slice(None)) -> np.ndarray:
    """Read `entry`, or some `rows` of a whole array, refusing one that is damaged."""
    if not store.has(entry.name) and (former := old_formats.former_file(store, entry)):
        return old_formats.former_values(store, former, entry)
    folder = store.root / entry.array
    with explained_read(store.root / entry.name):
        array, files = _opened(folder)
        step, others = array.chunks[0], [0] * (array.ndim - 1)

        def decoded(first: int, last: int) -> np.ndarray:
            key = array.metadata.encode_chunk_key((first // step, *others))
            if entry.index is None and Path(key).name not in listing((folder / key).parent):
                raise ValueError("it has lost a file")
            files[key] = _content(folder / key)
            size = math.prod(array.chunks) * array.dtype.itemsize
            if len(files[key]) < size or array.shape[1:] != array.chunks[1:]:
                raise ValueError("it is shorter than its description says")
            part = np.asarray(array[first:last])
            del files[key]
            return part

        if entry.index is not None:
            return decoded(entry.index, entry.index + 1)[0]
        wanted = range(array.shape[0])[rows]
        starts = range(wanted.start - wanted.start % step, wanted.stop, step)
        values = np.empty((0, *array.shape[1:]), array.dtype)
        for start in reversed(starts):  # no memory is taken until the last file has been seen
            first, last = max(start, wanted.start), min(start + step, wanted.stop)
            part = decoded(first, last)
            if len(starts) == 1:
                return part
            if not len(values):
                values = np.empty((len(wanted), *part.shape[1:]), part.dtype)
            values[first - wanted.start : last - wanted.start] = part
        return values


def gathered(store: Store, entries: Sequence[Entry]) -> np.ndarray:
    """Read chunks of one shape, which must be finite, into one array."""
    values = np.array([read(store, entry) for entry in entries])
    if not np.isfinite(values).all():
        raise DshapeError(
            f"{store.root / entries[np.argwhere(~np.isfinite(values))[0, 0]].name} holds NaN or "
            "infinite values; check the inputs' units, or whether stored files were lost."
        )
    return values


class Skies(Sequence[np.ndarray]):
    """Entries that are read one at a time, so that only their packed copies are held."""

    def __init__(self, store: Store, entries: Sequence[Entry]) -> None:
        self._store, self._entries = store, entries

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> np.ndarray:  # type: ignore[override]
        return read(self._store, self._entries[index])
