"""The xarray indexes by which bins, and shells in k, are selected by their labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.core.indexing import IndexSelResult
from xarray.indexes import PandasIndex

from dshape._errors import InputError, warn_user

_SAME = 2e-3  # so that three figures name a bin


class BinIndex(xr.Index):
    """Selects by any of x, y and k3, which need be neither exact, sorted nor distinct.

    Unlike a pandas MultiIndex, it lets its dataset be written to zarr and netCDF.
    """

    def __init__(self, dimension: Hashable, labels: Mapping[Hashable, np.ndarray]) -> None:
        self._dimension, self._labels = dimension, dict(labels)

    @classmethod
    def from_variables(cls, variables: Mapping[Any, xr.Variable], *, options: Any) -> Self:
        """Take coordinates along one dimension."""
        (dimension,) = {own for variable in variables.values() for own in variable.dims}
        return cls(dimension, {name: variable.values for name, variable in variables.items()})

    @classmethod
    def concat(cls, indexes: Sequence[Self], dim: Hashable, positions: Any = None) -> Self:
        """Put the bins one after another, or at these `positions`."""
        order = slice(None) if positions is None else np.argsort(np.concatenate(positions))
        names = indexes[0]._labels
        return cls(dim, {k: np.hstack([one._labels[k] for one in indexes])[order] for k in names})

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> Any:
        """Return its coordinates. Any `variables` give only their attributes."""
        return {
            name: xr.Variable(
                [self._dimension], own, getattr((variables or {}).get(name), "attrs", {})
            )
            for name, own in self._labels.items()
        }

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        """Return the bins that have every label. One value for each coordinate gives one bin."""
        if method not in (None, "nearest") or tolerance is not None:
            raise InputError(
                'Bins are selected with no method or with "nearest", and no tolerance.'
            )
        left = np.arange(len(next(iter(self._labels.values()))))
        single = {
            k: float(v) for k, v in labels.items() if not isinstance(v, slice) and not np.ndim(v)
        }
        for name in labels.keys() - single.keys():
            left = left[_among(name, self._labels[name][left], labels[name], method)]
        if single and len(left):
            with np.errstate(all="ignore"):
                gaps = [np.log(self._labels[name][left] / one) for name, one in single.items()]
            gap = np.linalg.norm(gaps, axis=0)
            if not gap.min() < (np.inf if method else _SAME):
                raise KeyError(f'No bin has {single}; give method="nearest" for the nearest.')
            left = left[gap <= gap.min() + 1e-9]
        is_one = single.keys() == self._labels.keys() and len(left) == 1
        return IndexSelResult({self._dimension: left[0] if is_one else left})

    def isel(self, indexers: Mapping[Any, Any]) -> Self | None:
        """Follow a reordering. A part has no index, so that two parts still meet by position."""
        chosen = indexers[self._dimension]
        if getattr(chosen, "dims", (self._dimension,)) != (self._dimension,):
            return None
        every = np.arange(len(next(iter(self._labels.values()))))
        order = every[chosen if isinstance(chosen, slice) else np.asarray(chosen)]
        if not np.array_equal(np.sort(np.atleast_1d(order)), every) or not order.ndim:
            return None
        return type(self)(self._dimension, {k: v[order] for k, v in self._labels.items()})

    def equals(self, other: xr.Index, *, exclude: Any = None) -> bool:
        """Tell whether the bins are the same, in the same order."""
        return isinstance(other, BinIndex) and all(
            own.shape == other._labels[name].shape
            and np.allclose(own, other._labels[name], 1e-9, 0)
            for name, own in self._labels.items()
        )

    def join(self, other: Self, how: Any = "inner") -> Self:
        """Refuse to mix other bins, or another order."""
        raise InputError(
            "These arrays have other bins, or the same in another order; sort them alike, or take "
            "their .values."
        )

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Self:
        """Follow new names."""
        labels = {name_dict.get(name, name): own for name, own in self._labels.items()}
        return type(self)(dims_dict.get(self._dimension, self._dimension), labels)


class ShellIndex(PandasIndex):
    """The old name of the shells in k, which is also that of the result's bins."""

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        """Select as usual, with a warning."""
        warn_user(
            "In fields(), bin counts shells in k, and not the bins of the result; select by shell."
        )
        return super().sel(labels, method, tolerance)


def _among(name: Hashable, values: np.ndarray, wanted: Any, method: str | None) -> np.ndarray:
    if isinstance(wanted, slice):
        ends = 0 if wanted.start is None else wanted.start, wanted.stop or np.inf
        return np.flatnonzero(
            (values >= min(ends) * (1 - _SAME)) & (values <= max(ends) * (1 + _SAME))
        )
    index = BinIndex("bin", {name: values})
    found = (index.sel({name: one}, method).dim_indexers["bin"] for one in np.ravel(wanted))
    return np.hstack([np.zeros(0, int), *found])
