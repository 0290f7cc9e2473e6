"""Opening the user's files, and decoding text as editors and spreadsheets save it."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from dshape._filesystem import passing_failure
from dshape.files.formats import FileError

MAX_TEXT_BYTES = 256 * 2**20
UNDECODABLE = "\ufffd"


@contextlib.contextmanager
def _open_zip(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(stream) as archive:
        members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
        if len(members) != 1 or members[0].flag_bits & 1:
            raise FileError(
                f"{stream.name} is a locked archive, or one of several files, like a workbook or "
                "an .npz; save what is wanted as a file of its own."
            )
        with archive.open(members[0]) as content:
            yield content


_DECOMPRESSORS: dict[bytes, Any] = {
    b"PK\x03\x04": _open_zip,
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, undoing gzip, bzip2, xz or zip whatever its name. Failures are `FileError`."""
    try:
        with path.open("rb") as stream:
            start = stream.read(8)
            stream.seek(0)
            if not start:
                raise FileError(f"{path} is empty; copy or download it again.")
            opener = next((o for m, o in _DECOMPRESSORS.items() if start.startswith(m)), None)
            with opener(stream) if opener else contextlib.nullcontext(stream) as content:
                yield content
    except FileNotFoundError:
        raise FileError(f"{path} does not exist; check the path.") from None
    except IsADirectoryError:
        raise FileError(f"{path} is a folder; name a file.") from None
    except PermissionError:
        raise FileError(f"{path} may not be read; check its permissions.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if failure := passing_failure(error):
            raise FileError(f"Cannot read {path}: {failure.strerror}; try again.") from failure
        raise FileError(f"{path} is truncated or damaged ({error}); copy it again.") from None


def starts_with(path: Path, magic: bytes) -> bool:
    """Tell whether the content of a file begins with these bytes."""
    with open_bytes(path) as stream:
        return stream.read(len(magic)) == magic


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, with plain newlines.

    A legacy code page is never guessed: its non-ASCII bytes become `UNDECODABLE`, which is harmless
    in a comment, and which the caller refuses anywhere that it matters.
    """
    raw = bytearray()
    with open_bytes(path) as stream:
        # One read would reserve the whole limit, however short the file.
        while len(raw) <= MAX_TEXT_BYTES and (piece := stream.read(2**20)):
            raw += piece
    if len(raw) > MAX_TEXT_BYTES:
        raise FileError(f"{path} is past the limit of {MAX_TEXT_BYTES >> 20} MB for a text file.")
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise FileError(f"{path} is not a text file; save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytearray) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte of every ASCII character.
    start = raw[:4096]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > 0.4 * len(start):
            return encoding
    return "utf-8"
