"""The fields of a measurement, from a store, a dataset, an .npz file or a name."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dshape._errors import DshapeWarning, InputError
from dshape._format import check_format_version
from dshape.inference import _published
from dshape.inference._npz import has_chi2, read_npz, recognise

if TYPE_CHECKING:
    import xarray as xr

# The dimensions of each array of a measurement, as in result.zarr.
DIMENSIONS = {
    "x": ("bin",),
    "y": ("bin",),
    "k3": ("bin",),
    "estimate": ("bin",),
    "informative": ("bin",),
    "covariance": ("bin", "bin2"),
    "fisher": ("bin", "bin2"),
    "window": ("bin", "bin2"),
    "simulations": ("sim", "bin"),
    "simulations_cubic": ("sim", "bin"),
}
ATTRIBUTES = ("kind", "projection", "n_s", "per_octave", "covariance_kind")
ISW = "isw-lensing"


def read_fields(
    source: "str | os.PathLike[str] | xr.Dataset", keys: Mapping[str, str] | None
) -> dict[str, Any]:
    """Return the arguments of `Measurement` that `source` holds."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "data_vars"):
            raise InputError(
                f"Cannot load a measurement from a {type(source).__name__}; give a path, "
                f'"{_published.NAME}" or an xarray Dataset.'
            )
        return _from_dataset(source, "the dataset")
    if source == _published.NAME:
        return _from_published(keys)
    path = Path(source).expanduser()
    if path.is_file():
        return _from_npz(path, keys)
    if not path.exists():
        raise InputError(
            f'{path} does not exist; give a result.zarr, an .npz file or "{_published.NAME}".'
        )
    if (path / "result.zarr").is_dir():
        path = path / "result.zarr"
    with open_store(path) as dataset:
        return _from_dataset(dataset, str(path))


def open_store(path: Path) -> "xr.Dataset":
    """Open a zarr store without dask."""
    import xarray as xr

    if not any((path / name).is_file() for name in (".zgroup", "zarr.json")):
        raise InputError(
            f"{path} is not a zarr store and holds no result.zarr; if its run has not finished, "
            "run it again to resume."
        )
    try:
        dataset = xr.open_zarr(path, chunks=None, consolidated=False)
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}); copy or write it again.") from None
    check_format_version(dataset.attrs.get("format_version"), path)
    return dataset


def _from_dataset(dataset: "xr.Dataset", where: str) -> dict[str, Any]:
    check_format_version(dataset.attrs.get("format_version"), where)
    fields: dict[str, Any] = {}
    for name, dimensions in DIMENSIONS.items():
        if name in dataset.variables:
            if set(dataset[name].dims) != set(dimensions):
                raise InputError(f"{name} in {where} must have the dimensions {dimensions}.")
            try:
                fields[name] = dataset[name].transpose(*dimensions).to_numpy()
            except (RuntimeError, ValueError) as error:
                raise InputError(
                    f"{name} in {where} is damaged ({error}); copy it again."
                ) from None
    if "x" not in fields and {"k1", "k2", "k3"} <= set(dataset.variables):
        fields["x"], fields["y"] = (dataset[k].to_numpy() / fields["k3"] for k in ("k1", "k2"))
    fields |= {name: dataset.attrs[name] for name in ATTRIBUTES if name in dataset.attrs}
    return _complete(fields | {"_direct": _direct(dataset)}, where)


def _from_npz(path: Path, keys: Mapping[str, str] | None) -> dict[str, Any]:
    arrays = read_npz(path)
    scalars = {key: array.item() for key, array in arrays.items() if array.ndim == 0}
    if "format_version" in scalars:
        check_format_version(scalars["format_version"], path)
    else:
        arrays = recognise(arrays, path, keys)
    fields: dict[str, Any] = {key: arrays[key] for key in DIMENSIONS if key in arrays}
    if "shape" in arrays:
        fields["estimate"] = arrays["shape"]
    fields |= {name: scalars[name] for name in ATTRIBUTES if name in scalars}
    return _complete(fields, str(path))


def _from_published(keys: Mapping[str, str] | None) -> dict[str, Any]:
    path = _published.fetch()
    arrays = recognise(read_npz(path), path, keys, _published.CHI2)
    if not keys and not has_chi2(arrays, _published.CHI2):
        warnings.warn(
            f"{path} does not give the published χ² of {_published.CHI2}, so it is not the "
            "measurement of the paper. Delete it to download it again.",
            DshapeWarning,
            stacklevel=4,
        )
    arrays["estimate"] = arrays.pop("shape")
    return _complete(arrays, _published.NAME)


def _complete(fields: dict[str, Any], where: str) -> dict[str, Any]:
    missing = [name for name in ("x", "y", "estimate", "covariance") if name not in fields]
    if missing:
        raise InputError(
            f"{where} has no {', '.join(missing)}; give the result.zarr of a finished run or "
            "forecast."
        )
    return fields | {"name": where}


def _direct(dataset: "xr.Dataset") -> "xr.Dataset | None":
    """Return the direct estimators' numerators, less any ISW-lensing bias, and Fisher matrix."""
    if not {"direct_numerator", "direct_fisher", "template"} <= set(dataset.variables):
        return None
    direct = dataset[["direct_numerator", "direct_fisher"]].compute()
    names = [str(name) for name in direct["template"].to_numpy()]
    direct = direct.assign_coords(template=names, template2=names)
    if "isw_bias" in dataset and ISW in names:
        bias = direct["direct_fisher"].sel(template2=ISW, drop=True)
        numerator = direct["direct_numerator"]
        direct["direct_numerator"] = numerator - bias.where(direct["template"] != ISW, 0)
    return direct
