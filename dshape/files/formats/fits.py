"""FITS files read a block at a time, so that a large or compressed one never sits in memory."""

import contextlib
import dataclasses
import functools
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from dshape.files.formats import FileError
from dshape.files.formats.text import open_bytes

FITS_MAGIC = b"SIMPLE"

_RECORD = 2880
_HEADER = re.compile(rb"((?:.{80})*?)END {5}", re.DOTALL)
_MAX_HEADER_BYTES = 2**21
_BLOCK_BYTES = 2**25
_TABLES = {"BINTABLE": fits.BinTableHDU, "TABLE": fits.TableHDU}


@dataclasses.dataclass(frozen=True, eq=False)
class Extension:
    """One header of a FITS file, and where its data lie."""

    path: Path
    number: int
    header: fits.Header
    primary: fits.Header
    offset: int

    def keyword(self, *names: str) -> Any:
        """Return the first of `names` that this header or the primary one states, or None."""
        for header, name in itertools.product((self.header, self.primary), names):
            with _parsing(self.path):
                value = header.get(name)
            if isinstance(value, str):
                value = None if value.strip().lower() in ("", "unknown", "none", "n/a") else value
            if value is not None:
                return value.strip() if isinstance(value, str) else value
        return None

    @property
    def is_table(self) -> bool:
        """Whether the data are a table, and not an image."""
        return self.header.get("XTENSION") in _TABLES

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of the data, slowest first: (row, byte) for a table."""
        return tuple(self.header[f"NAXIS{n}"] for n in range(self.header["NAXIS"], 0, -1))

    @property
    def size(self) -> int:
        """Bytes of data, without padding."""
        values = math.prod(self.shape) + self.header.get("PCOUNT", 0) if self.shape else 0
        return values * abs(self.header["BITPIX"]) // 8

    @functools.cached_property
    def columns(self) -> dict[int, tuple[str, int]]:
        """The name and the number of values of each column of real numbers, by position."""
        found = {}
        with _parsing(self.path):
            for n in range(self.header["TFIELDS"]):
                form = fits.Column(format=self.header[f"TFORM{n + 1}"], ascii=self._is_text).format
                if form.format in "LXBIJKEDF":
                    name = self.keyword(f"TTYPE{n + 1}") or f"col{n + 1}"
                    found[n] = str(name), self.shape[0] * getattr(form, "repeat", 1)
        return found

    @property
    def _is_text(self) -> bool:
        return self.header["XTENSION"] == "TABLE"

    def blocks(self, positions: Sequence[int]) -> Iterator[list[np.ndarray]]:
        """Yield successive pieces of some columns of a table, scaled, with NaN for null values."""
        rows, width = self.shape
        with _parsing(self.path):
            header = self.header.copy()
            header["PCOUNT"] = 0
            for n in range(header["TFIELDS"]):  # astropy needs names, and distinct ones
                header[f"TTYPE{n + 1}"] = f"c{n}"
        step = max(_BLOCK_BYTES // max(width, 1), 1)
        counts = [min(step, rows - start) for start in range(0, rows, step)]
        for n, raw in enumerate(self._read([count * width for count in counts])):
            header["NAXIS2"] = counts[n]
            with _parsing(self.path):
                table = _TABLES[header["XTENSION"]].fromstring(_unit(header, raw)).data
                if not self._is_text and table.dtype.itemsize != width:
                    raise ValueError("NAXIS1 is not the width of its columns")
                pieces = [self._nulls_as_nan(table.field(n).ravel(), n) for n in positions]
            yield pieces

    def read_columns(self, positions: Sequence[int]) -> list[np.ndarray]:
        """Return whole columns of a table."""
        return [np.concatenate(pieces) for pieces in zip(*self.blocks(positions), strict=True)]

    def read_image(self) -> np.ndarray:
        """Return the data of an image, scaled, with NaN for blank values."""
        (raw,) = self._read([self.size])
        kind = fits.ImageHDU if self.number else fits.PrimaryHDU
        with _parsing(self.path):
            return np.asarray(kind.fromstring(_unit(self.header, raw)).data)

    def _nulls_as_nan(self, values: np.ndarray, position: int) -> np.ndarray:
        null = self.header.get(f"TNULL{position + 1}")
        if not isinstance(null, int) or self._is_text:
            return values
        step = self.header.get(f"TSCAL{position + 1}") or 1
        scaled_null = float(null * step + (self.header.get(f"TZERO{position + 1}") or 0))
        return np.where(abs(values - scaled_null) < abs(step) / 2, np.nan, values)

    def _read(self, sizes: Sequence[int]) -> Iterator[bytes]:
        with open_bytes(self.path) as stream:
            stream.seek(self.offset)
            for size in sizes:
                if len(raw := stream.read(size)) < size:
                    raise _truncated(self.path)
                yield raw
            stream.seek(0, io.SEEK_END)  # a compressed file's checksum is at its end


def extensions(path: Path) -> tuple[Extension, ...]:
    """Return the headers of a FITS file, having checked that all its data are there."""
    status = path.stat()
    return _extensions(path, status.st_size, status.st_mtime_ns)


@functools.lru_cache(maxsize=32)
def _extensions(path: Path, *identity: int) -> tuple[Extension, ...]:
    found: list[Extension] = []
    with open_bytes(path) as stream:
        while (record := stream.read(_RECORD)).startswith(b"XTENSION" if found else FITS_MAGIC):
            cards = record
            while not (end := _HEADER.match(cards)):
                if not (record := stream.read(_RECORD)) or len(cards) > _MAX_HEADER_BYTES:
                    raise _truncated(path)
                cards += record
            with _parsing(path):
                header = fits.Header.fromstring(end[1])
                primary = found[0].header if found else header
                extension = Extension(path, len(found), header, primary, stream.tell())
                size, shape, _ = extension.size, extension.shape, header.get("EXTNAME")
                if not all(isinstance(n, int) and n >= 0 for n in (size, *shape)):
                    raise ValueError("its sizes are no whole numbers")
                if extension.is_table and len(shape) != 2:
                    raise ValueError("a table needs NAXIS = 2")
            if header.get("ZTABLE") or header.get("ZIMAGE"):
                raise FileError(f"{path} is tile-compressed; unpack it with funpack first.")
            if size:
                stream.seek(extension.offset + size - 1)
                if not stream.read(1):
                    raise _truncated(path)
                stream.read(-size % _RECORD)
            found.append(extension)
    return tuple(found)


def _unit(header: fits.Header, raw: bytes) -> bytes:
    """Join a header and its data into what astropy reads as one extension."""
    return b"".join([header.tostring().encode("ascii", "replace"), raw, bytes(-len(raw) % _RECORD)])


def _truncated(path: Path) -> FileError:
    return FileError(f"{path} is truncated: it ends before its header says; copy it again.")


@contextlib.contextmanager
def _parsing(path: Path) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # about the style of cards
        try:
            yield
        except FileError:
            raise
        except (fits.VerifyError, KeyError, TypeError, ValueError) as error:
            raise FileError(
                f"{path} has a damaged FITS header ({error}); write it again."
            ) from None
