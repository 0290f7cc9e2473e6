"""The version of the files that dshape writes, and opening its datasets."""

import contextlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dshape._checksums import CONSOLIDATED, check_group
from dshape._errors import DshapeError, InputError, warn_user

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 7
#: The variables of a result that can be large, and so are unpacked only when needed.
LAZY = ("triplet_response", "mode_window", "mode_remainder")
EAGER_BYTES = 2**22
#: The dimensions and the values of each variable, by name.
Variables = Mapping[str, tuple[Any, np.ndarray]]
# A user may have added others, and cross_fisher is NaN for a template that was added to a run.
_FINITE = (
    r"[xy]|k[123]|covariance|window(_function)?|(direct_|mode_|triplet_)?(estimate|numerator|response|distance"
    r"|isw_bias|simulations(_cubic)?|(fisher_)?error|fisher(_standard_error)?)"
)
_AGAIN = "copy it again, or repeat the command that made it. A run repeats no finished work"


@contextlib.contextmanager
def reading_group(path: Path, is_read: Callable[[str], bool] = bool) -> Iterator[None]:
    """Check the zarr group at `path`, and name it in any failure to decode it."""
    try:
        check_group(path, is_read)
        yield
    except (DshapeError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged ({error}); {_AGAIN}.") from error


def read_dataset(path: Path) -> "xr.Dataset":
    """Read a zarr group, whose large matrices of triplets stay on the disk as dask arrays.

    Given the path itself, xarray would take "a::b" for two URLs.
    """
    import xarray as xr
    from zarr.storage import LocalStore

    with reading_group(path):
        store, consolidated = LocalStore(path, read_only=True), (path / CONSOLIDATED).is_file()
        found = xr.open_zarr(store, chunks=None, consolidated=consolidated)
        check_format_version(found.attrs.get("format_version"), path)
        lazy = [name for name in LAZY if name in found and found[name].nbytes > EAGER_BYTES]
        for name, variable in [*found.variables.items()]:
            if name in lazy:
                found[name] = variable.chunk(variable.encoding["preferred_chunks"])
            else:
                variable.load()
    if "estimate" in found:
        read = {str(k): (v.dims, v.values) for k, v in found.variables.items() if k not in lazy}
        refuse_gaps(read, path)
    return found


def warn_if_outdated(directory: Path) -> None:
    """Warn if a later run has begun in the `directory` of a result, and has not finished."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        if not json.loads((directory / "store" / "request.json").read_bytes())["finished"]:
            warn_user(
                f"The latest run in {directory} has not finished, so this is the result of an "
                "earlier one."
            )


def refuse_gaps(variables: Variables, where: object) -> None:
    """Refuse a result with NaN where none belongs, which is how zarr reads a lost chunk."""
    kept = variables["informative"][1].astype(bool) if "informative" in variables else None
    for name, (dimensions, values) in variables.items():
        if values.dtype.kind != "f" or not re.fullmatch(_FINITE, name):
            continue
        for axis, dimension in enumerate(dimensions):
            if dimension in ("bin", "bin2") and kept is not None:
                values = values.compress(kept[: values.shape[axis]], axis)
        if not np.isfinite(values).all():
            raise InputError(
                f"{where} is damaged, or was changed: {name} is not finite, as when a chunk is "
                f"lost. If it is damaged, {_AGAIN}."
            )


def fault_of_result(version: int, configuration: dict[str, Any]) -> str | None:
    """Return what is known to be wrong in a result of this format and configuration."""
    estimator, data = configuration["estimator"], configuration.get("data", {})
    if version < 3 and data.get("null") and estimator.get("subtract"):
        return "its null test has a foreground subtracted, which the maps do not hold"
    if version < 3 and estimator.get("marginalise"):
        return "its windows ignore estimator.marginalise, which biases fits"
    return None


def check_format_version(found: object, where: object) -> None:
    """Refuse a file that a later dshape wrote. `found` is its ``format_version``, or None."""
    if found is None:
        return
    if not isinstance(found, Integral):
        raise InputError(f"{where} has format_version = {found!r}; dshape writes a whole number.")
    if int(found) > FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {found}, and this dshape reads up to version "
            f"{FORMAT_VERSION}; upgrade dshape."
        )
