"""Telling one state of the code from another, which the version alone does not between releases."""

from functools import cache
from pathlib import Path

from dshape._cache import digest


@cache
def source_digest(*packages: str) -> str:
    """Return a digest of the source of some subpackages, as it was when first asked for."""
    files = [file for name in packages for file in (Path(__file__).parent / name).glob("*.py")]
    return digest([file.read_text(encoding="utf-8") for file in sorted(files)])
