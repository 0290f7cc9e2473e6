"""The zarr arrays of a store. A task's result is one chunk of an array, or a whole one."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from dshape.pipeline.store import Store, explained_read

_FILE_BYTES = 2**25


@dataclasses.dataclass(frozen=True)
class Entry:
    """The chunk `index` along the first axis of `array`, or with no index the whole of it.

    Parameters
    ----------
    former
        The ``.npz`` file in which format 1 kept the same values, and their key.
    """

    array: str
    dims: tuple[str, ...] = ()
    index: int | None = None
    dtype: str = "float64"
    former: tuple[str, str] | None = None

    @property
    def name(self) -> str:
        """The file or folder whose presence marks the entry whole."""
        if self.index is None:
            return self.array
        return f"{self.array}/c.{self.index}" + ".0" * (len(self.dims) - 1)


class _Flushed(LocalStore):
    """Writes each key as the store does any entry: whole or not at all, and under its lease."""

    def __init__(self, store: Store, array: str) -> None:
        super().__init__(store.root / array)
        self._store, self._array = store, array

    async def set(self, key: str, value: Buffer) -> None:
        with self._store.publishing(f"{self._array}/{key}") as partial:
            partial.write_bytes(value.as_numpy_array().data)


def _options(dtype: np.dtype, dims: Sequence[str]) -> dict:
    return {
        "dtype": dtype,
        "compressors": Crc32cCodec(),  # only a checksum: these values do not compress
        # A lost chunk must not read as zero.
        "fill_value": {"f": np.nan, "c": complex(np.nan, np.nan)}.get(dtype.kind, 0),
        "dimension_names": tuple(dims) or None,
        "config": {"write_empty_chunks": True},
    }


def declare(store: Store, entries: Sequence[Entry], sizes: Mapping[str, int]) -> None:
    """Make room for the chunks among `entries`, given the `sizes` of all but their first axes."""
    for array in dict.fromkeys(entry.array for entry in entries if entry.index is not None):
        own = [entry for entry in entries if entry.array == array]
        held = [int(name.split(".")[1]) for name in store.names(array) if name.startswith("c.")]
        shape = [sizes[dim] for dim in own[0].dims[1:]]
        metadata: dict[str, Buffer] = {}
        zarr.create_array(
            metadata,
            shape=(1 + max(held + [entry.index or 0 for entry in own]), *shape),
            chunks=(1, *shape),
            chunk_key_encoding={"name": "default", "separator": "."},
            **_options(np.dtype(own[0].dtype), own[0].dims),
        )
        with store.publishing(f"{array}/zarr.json") as partial:
            partial.write_bytes(metadata["zarr.json"].to_bytes())


def is_stored(store: Store, entry: Entry) -> bool:
    """Return whether `entry` is there, and so whole."""
    return store.has(entry.name) or bool(entry.former and store.has(entry.former[0]))


def write(store: Store, entry: Entry, values: np.ndarray) -> None:
    """Store `entry`. A chunk's array must have been declared."""
    if entry.index is not None:
        array = zarr.open_array(_Flushed(store, entry.array), mode="r+", zarr_format=3)
        array[entry.index] = values
        return
    n_files = -(-values.nbytes // _FILE_BYTES)  # zarr pads the last to the size of the others
    chunks = (-(-len(values) // n_files), *values.shape[1:])
    with store.publishing(entry.array) as partial:
        options = _options(values.dtype, entry.dims)
        array = zarr.create_array(partial, shape=values.shape, chunks=chunks, **options)
        for start in range(0, len(values), chunks[0]):  # one at a time, which bounds the copies
            array[start : start + chunks[0]] = values[start : start + chunks[0]]


def read(store: Store, entry: Entry, rows: slice = slice(None)) -> np.ndarray:
    """Read `entry`, or some `rows` of a whole array, refusing one that is damaged."""
    if entry.former and not store.has(entry.name) and store.has(entry.former[0]):
        return store.read(entry.former[0])[entry.former[1]]
    with explained_read(path := store.root / entry.name):
        path.stat()
        array = zarr.open_array(store.root / entry.array, mode="r", zarr_format=3)
        if entry.index is not None:
            return np.asarray(array[entry.index])
        wanted, step = range(array.shape[0])[rows], array.chunks[0]
        values = np.empty((len(wanted), *array.shape[1:]), array.dtype)
        for start in range(wanted.start - wanted.start % step, wanted.stop, step):
            if not (
                path / array.metadata.encode_chunk_key((start // step, *[0] * (array.ndim - 1)))
            ).exists():
                raise ValueError("it has lost a file")
            first, last = max(start, wanted.start), min(start + step, wanted.stop)
            values[first - wanted.start : last - wanted.start] = array[first:last]
        return values


class Skies(Sequence[np.ndarray]):
    """Entries that are read one at a time, so that only their packed copies are held."""

    def __init__(self, store: Store, entries: Sequence[Entry]) -> None:
        self._store, self._entries = store, entries

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> np.ndarray:  # type: ignore[override]
        return read(self._store, self._entries[index])
