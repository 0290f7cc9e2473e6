"""Numbered series of files, such as ``cmb_{n:04d}.fits``."""

import glob
import re
from pathlib import Path

from dshape._filesystem import matching

PLACEHOLDER = re.compile(r"\{n?(?::(?:0(\d{1,2}))?d?)?\}")


def numbered(pattern: Path, number: int) -> Path:
    """Return the file of a series that has this number."""
    return Path(PLACEHOLDER.sub(lambda match: str(number).zfill(int(match[1] or 0)), str(pattern)))


def numbers_on_disk(pattern: Path) -> set[int]:
    """Return the numbers for which a series has a file."""
    pieces = PLACEHOLDER.split(str(pattern))[::2]
    expression = re.compile(r"(\d+)".join(map(re.escape, pieces)))
    found = map(str, matching("*".join(map(glob.escape, pieces))))
    candidates = {int(match[1]) for name in found if (match := expression.fullmatch(name))}
    return {number for number in candidates if numbered(pattern, number).is_file()}
