"""Selecting bins by their shape, and shells in k by their number, in xarray.

xarray selects by one coordinate of a dimension at a time. An index over x and y together would
change what older programs get from ``to_dataframe`` and ``drop_vars``, so `sel` itself is extended.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from dshape._errors import warn_user

_SAME = 2e-3  # so that three figures name a bin


class _ByShape:
    __slots__ = ()

    def sel(
        self: Any,
        indexers: Mapping[Any, Any] | None = None,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **labels: Any,
    ) -> Any:
        """Select as xarray does, but by any of x, y and k3 together, which need not be exact."""
        rest = {**(indexers or {}), **labels}
        names = [n for n in ("x", "y", "k3") if n in rest and _is_plain(self, n, rest[n])]
        if not names or tolerance is not None or method not in (None, "nearest") or "bin" in rest:
            return super().sel(rest, method, tolerance, drop)  # type: ignore[misc]
        wanted = {name: rest.pop(name) for name in names}
        places = _places({name: self.coords[name].values for name in names}, wanted, bool(method))
        found = self.isel(bin=places, drop=drop)
        return found.sel(rest, method, tolerance, drop) if rest else found


class DataArray(_ByShape, xr.DataArray):
    """xarray's own, but for `sel`."""

    __slots__ = ()

    @classmethod
    def of(cls, array: xr.DataArray) -> "DataArray":
        """Take the place of `array`."""
        array.__class__ = cls
        return array  # type: ignore[return-value]


class Dataset(_ByShape, xr.Dataset):
    """xarray's own, but for `sel`."""

    __slots__ = ()

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Dataset":
        """Take the place of `dataset`."""
        dataset.__class__ = cls
        return dataset  # type: ignore[return-value]

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return DataArray.of(found) if type(found) is xr.DataArray else found


def _is_plain(array: Any, name: str, wanted: Any) -> bool:
    """Tell whether it labels the bins with no index of the user's, and is given plain numbers."""
    is_ours = name in array.coords and array.coords[name].dims == ("bin",)
    return is_ours and name not in array.xindexes and not getattr(wanted, "dims", ())


def _places(labels: Mapping[str, np.ndarray], wanted: Mapping[str, Any], nearest: bool) -> Any:
    """Return the bins that have every label, or the one bin, if single values leave only that."""
    left = np.arange(len(next(iter(labels.values()))))
    single = {k: float(v) for k, v in wanted.items() if not (isinstance(v, slice) or np.ndim(v))}
    for name in (name for name in wanted if name not in single):
        left = left[_among(name, labels[name][left], wanted[name], nearest)]
    if single:
        with np.errstate(all="ignore"):
            gap = np.linalg.norm([np.log(labels[k][left] / v) for k, v in single.items()], axis=0)
        if not gap.min(initial=np.inf) < (np.inf if nearest else _SAME):
            raise KeyError(f'No bin has {single}; give method="nearest" for the nearest.')
        left = left[gap <= gap.min() + 1e-9]
    return left[0] if len(single) == len(wanted) and len(left) == 1 else left


def _among(name: str, values: np.ndarray, wanted: Any, nearest: bool) -> np.ndarray:
    if not isinstance(wanted, slice):
        each = (_places({name: values}, {name: one}, nearest) for one in np.ravel(wanted))
        return np.hstack([np.zeros(0, int), *each])
    low, high = sorted([wanted.start or 0, np.inf if wanted.stop is None else wanted.stop])
    return np.flatnonzero((values >= low * (1 - _SAME)) & (values <= high * (1 + _SAME)))


class ShellIndex(PandasIndex):
    """The old name of the shells in k, which is also that of the result's bins."""

    def sel(self, labels: dict[Hashable, Any], method: Any = None, tolerance: Any = None) -> Any:
        """Select as usual, with a warning."""
        warn_user(
            "In fields(), bin counts shells in k, and not the bins of the result; select by shell."
        )
        return super().sel(labels, method, tolerance)
