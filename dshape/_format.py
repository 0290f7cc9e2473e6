"""The version of the files that dshape writes, and opening its datasets."""

from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from dshape._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3


def read_dataset(path: Path) -> "xr.Dataset":
    """Read a zarr group whole. Given the path itself, xarray would take "a::b" for two URLs."""
    import xarray as xr
    from zarr.storage import LocalStore

    consolidated = (path / ".zmetadata").is_file()
    found = xr.open_zarr(LocalStore(path, read_only=True), chunks=None, consolidated=consolidated)
    check_format_version(found.attrs.get("format_version"), path)
    return found.load()


def check_format_version(found: object, where: object) -> None:
    """Refuse a file that a later dshape wrote.

    Parameters
    ----------
    found
        The file's ``format_version``, or None if it has none.
    where
        The file's name, for the message.
    """
    if found is None:
        return
    if not isinstance(found, Integral):
        raise InputError(f"{where} has format_version = {found!r}; dshape writes a whole number.")
    if int(found) > FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {found}, and this dshape reads up to version "
            f"{FORMAT_VERSION}; upgrade dshape."
        )
