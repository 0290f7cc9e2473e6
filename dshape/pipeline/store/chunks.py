"""The zarr arrays of a store. A task's result is one chunk of an array, or a whole one."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.codecs import Crc32cCodec

from dshape._checksums import CONSOLIDATED, listing_chunks, pop_checksum, with_checksum
from dshape._errors import DamagedError, DshapeError, warn_user
from dshape._filesystem import patient, refresh
from dshape.pipeline.store import old_formats
from dshape.pipeline.store.directory import Store, explained_read
from dshape.pipeline.store.entries import Entry

if TYPE_CHECKING:
    import xarray as xr

FILE_BYTES = 2**25
_METADATA = "zarr.json"
_CHECKSUM_BYTES = 4


def _array(
    shape: Sequence[int], rows: int, dtype: Any, **options: Any
) -> tuple[zarr.Array, dict[str, Buffer]]:
    """Return a new array with `rows` to a chunk, and the files in memory on which it works.

    zarr only encodes and decodes here. Left to read, it would fill in a chunk that it did not find,
    and believe a damaged description.
    """
    files: dict[str, Buffer] = {}
    return zarr.create_array(
        files,
        shape=tuple(shape),
        chunks=(rows, *shape[1:]),
        dtype=dtype,
        compressors=Crc32cCodec(),  # only a checksum: these values do not compress
        # A lost chunk must not read as zero.
        fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(np.dtype(dtype).kind, 0),
        config={"write_empty_chunks": True},
        **options,
    ), files


def _key(number: int, ndim: int) -> str:
    return f"c/{number}" + "/0" * (ndim - 1)


def _decoded(path: Path, shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Return the values in the file of one chunk."""
    refresh(path.parent)
    content = path.read_bytes()
    if len(content) != math.prod(shape) * np.dtype(dtype).itemsize + _CHECKSUM_BYTES:
        raise ValueError("it has not the size that it should")
    array, files = _array(shape, shape[0], dtype)
    files[_key(0, len(shape))] = cpu.Buffer.from_bytes(content)
    return np.asarray(array[...])


def declare(store: Store, entries: Sequence[Entry]) -> None:
    """Describe the arrays of the chunks among `entries`, for other readers."""
    last = {e.array: e for e in sorted(entries, key=lambda e: e.index or 0) if e.index is not None}
    for array, entry in last.items():
        held = [name.split(".")[1] for name in store.names(array) if name.startswith("c.")]
        length = 1 + max([entry.index or 0, *map(int, filter(str.isdecimal, held))])
        keys, dims = {"name": "default", "separator": "."}, entry.dims or None
        shape = length, *entry.shape
        files = _array(shape, 1, entry.dtype, chunk_key_encoding=keys, dimension_names=dims)[1]
        store.write_bytes(f"{array}/{_METADATA}", files[_METADATA].to_bytes())


def is_stored(store: Store, entry: Entry) -> bool:
    """Return whether `entry` is there, and so whole."""
    return store.has(entry.name) or bool(old_formats.former_file(store, entry))


def file_rows(values: np.ndarray) -> int:
    """Return the rows in each file of a whole array: even, since zarr pads the last file."""
    return math.ceil(len(values) / math.ceil(values.nbytes / FILE_BYTES))


@patient
def write(store: Store, entry: Entry, values: np.ndarray) -> None:
    """Store `entry`."""
    if entry.index is not None:
        array, files = _array((1, *entry.shape), 1, entry.dtype)
        array[0] = values
        store.write_bytes(entry.name, files[_key(0, array.ndim)].as_numpy_array().data)
        return
    rows, layout = file_rows(values), {"shape": values.shape, "data_type": values.dtype.name}
    described = {"attributes": with_checksum(layout), "dimension_names": entry.dims or None}
    array, files = _array(values.shape, rows, values.dtype, **described)
    with store.publishing(entry.array) as partial:
        for start in range(0, len(values), rows):  # one at a time, which bounds the copies
            array[start : start + rows] = values[start : start + rows]
            while files:
                key, content = files.popitem()
                _put(partial / key, content.as_numpy_array().data)


def write_dataset(folder: Path, dataset: "xr.Dataset", **options: Any) -> None:
    """Write a zarr group into a new `folder`. xarray never sees the path, which it may misread.

    zarr's format 2 has standard strings and consolidated metadata, so it opens with no warning.
    """
    written: dict[str, Buffer] = {}
    with zarr.config.set({"array.write_empty_chunks": True}):  # an absent one has no checksum
        dataset.to_zarr(written, mode="w", zarr_format=2, consolidated=True, **options)
    files = {key: content.as_numpy_array().data for key, content in written.items()}
    for key, content in (files | {CONSOLIDATED: memoryview(listing_chunks(files))}).items():
        _put(folder / key, content)


@patient
def _put(path: Path, content: memoryview) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _layout(folder: Path, entry: Entry) -> tuple[tuple[int, ...], int, str]:
    """Return the shape of a whole array, the rows in each of its files, and its type."""
    refresh(folder)
    described = json.loads((folder / _METADATA).read_bytes())
    known: dict[str, Any] = {"shape": entry.shape, "data_type": entry.dtype}
    if pop_checksum(described["attributes"]):  # which earlier formats lack
        known = described["attributes"]
    shape = tuple(described["shape"])
    if {tuple(known["shape"]), entry.shape or shape} != {shape}:
        raise ValueError("its description has another shape")
    return shape, described["chunk_grid"]["configuration"]["chunk_shape"][0], known["data_type"]


@patient
def read(store: Store, entry: Entry, rows: slice = slice(None)) -> np.ndarray:
    """Read `entry`, or some `rows` of a whole array, refusing one that is damaged."""
    if former := old_formats.former_file(store, entry):
        return old_formats.former_values(store, former, entry)
    with explained_read(path := store.root / entry.name):
        if entry.index is not None:
            return _decoded(path, (1, *entry.shape), entry.dtype)[0]
        shape, step, dtype = _layout(path, entry)
        wanted, values = range(shape[0])[rows], np.empty((0, *shape[1:]), dtype)
        starts = range(wanted.start - wanted.start % step, wanted.stop, step)
        for start in starts:
            first, last = max(start, wanted.start), min(start + step, wanted.stop)
            file = path / _key(start // step, len(shape))
            part = _decoded(file, (step, *shape[1:]), dtype)[first - start : last - start]
            if len(starts) == 1:
                return part
            if not len(values):
                values = np.empty((len(wanted), *shape[1:]), dtype)
            values[first - wanted.start : last - wanted.start] = part
        return values


def discard_damaged(store: Store, entries: Iterable[Entry]) -> bool:
    """Read those of `entries` that are stored, delete any that are damaged, and tell if one was."""
    seen, damaged = store.surveyed(), []
    for entry in [entry for entry in dict.fromkeys(entries) if is_stored(seen, entry)]:
        try:
            read(seen, entry)
        except DamagedError:
            damaged.append(old_formats.former_file(seen, entry) or entry.name)
    if not damaged:
        return False
    # A zarr that cannot read what it has just written says nothing about these files.
    probe = Entry("probe.zarr")
    write(store, probe, np.ones((2, 2)))
    read(store, probe)
    for name in (probe.name, *damaged):
        store.remove(name)
    warn_of_damage(store, [*dict.fromkeys(damaged)])
    return True


def warn_of_damage(store: Store, names: Sequence[str]) -> None:
    """Tell of entries that are about to be made again."""
    others = f", and so are {len(names) - 1} other entries" * (len(names) > 1)
    warn_user(
        f"{store.root / names[0]} is damaged{others}. That work is done again, so the result is "
        "right, but check the disk."
    )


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
