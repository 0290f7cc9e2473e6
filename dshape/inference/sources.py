"""The fields of a measurement, from a store, a dataset, an .npz file or a name."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dshape._errors import DshapeWarning, InputError
from dshape._format import check_format_version
from dshape.inference import published
from dshape.inference.direct import DirectEstimates
from dshape.inference.npz import has_chi2, read_npz, recognise
from dshape.inference.origin import read_origins
from dshape.inference.windows import Windows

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
EXAMPLE = Path(__file__).parents[1] / "examples" / "simulated-planck.zarr"
ATTRIBUTES = ("kind", "projection", "n_s", "per_octave", "covariance_kind")
_STORED = DIMENSIONS | {
    "k1": ("bin",),
    "k2": ("bin",),
    "window_function": ("bin", "cell"),
    "template": ("template",),
    "direct_numerator": ("template",),
    "direct_estimate": ("template",),
    "direct_fisher": ("template", "template2"),
    "direct_response": ("template", "template2"),
}


def read_fields(
    source: "str | os.PathLike[str] | xr.Dataset", keys: Mapping[str, str] | None
) -> dict[str, Any]:
    """Return the arguments of `Measurement` that `source` holds."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "data_vars"):
            raise InputError(
                f"Cannot load a measurement from a {type(source).__name__}; give a path, "
                f'"{published.NAME}" or an xarray Dataset.'
            )
        return _from_dataset(source, "the dataset")
    if source == published.NAME:
        return _from_published(keys)
    path = Path(source).expanduser()
    if source == EXAMPLE.stem and not path.exists():
        return _from_store(EXAMPLE) | {"name": f"{source} (a simulated sky, with a signal put in)"}
    if path.is_file():
        return _from_npz(path, keys)
    if not path.exists():
        raise InputError(
            f'{path} does not exist; give a result.zarr, an .npz file or "{published.NAME}".'
        )
    if (path / "result.zarr").is_dir():
        path = path / "result.zarr"
    return _from_store(path)


def _from_store(path: Path) -> dict[str, Any]:
    """Read with zarr alone: importing xarray, and dask through it, would triple a fit's time."""
    import zarr

    if not any((path / name).is_file() for name in (".zgroup", "zarr.json")):
        raise InputError(
            f"{path} is not a zarr store and holds no result.zarr; if its run has not finished, "
            "run it again to resume."
        )
    variables = {}
    try:
        group = zarr.open_group(path, mode="r")
        check_format_version(group.attrs.get("format_version"), path)
        for name in _STORED:
            array: Any = group.get(name)
            if array is not None:
                dimensions = getattr(array.metadata, "dimension_names", None)
                variables[name] = (dimensions or array.attrs["_ARRAY_DIMENSIONS"], array[...])
    except InputError:
        raise
    except (ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}); copy or write it again.") from None
    return _from_variables(variables, group.attrs, str(path))


def _from_dataset(dataset: "xr.Dataset", where: str) -> dict[str, Any]:
    check_format_version(dataset.attrs.get("format_version"), where)
    variables = {
        name: (dataset[name].dims, dataset[name].to_numpy()) for name in _STORED if name in dataset
    }
    return _from_variables(variables, dataset.attrs, where)


def _from_variables(
    variables: Mapping[str, tuple[Any, np.ndarray]], attributes: Mapping[str, Any], where: str
) -> dict[str, Any]:
    arrays = {}
    for name, (dimensions, values) in variables.items():
        if set(dimensions) != set(_STORED[name]):
            raise InputError(f"{name} in {where} must have the dimensions {_STORED[name]}.")
        arrays[name] = values.transpose([list(dimensions).index(d) for d in _STORED[name]])
    if "x" not in arrays and {"k1", "k2", "k3"} <= set(arrays):
        arrays["x"], arrays["y"] = arrays["k1"] / arrays["k3"], arrays["k2"] / arrays["k3"]
    fields: dict[str, Any] = {name: arrays[name] for name in DIMENSIONS if name in arrays}
    fields |= {name: attributes[name] for name in ATTRIBUTES if name in attributes}
    fields["_origins"] = read_origins(attributes, where)
    fields["_windows"] = Windows.from_arrays(arrays, attributes, where)
    fields["_experiment"] = _describe_experiment(attributes.get("configuration"))
    return _complete(fields | {"_direct": DirectEstimates.from_arrays(arrays)}, where)


def _describe_experiment(configuration: Any) -> str:
    """Return a few words for a figure's title, or none if the configuration does not give them."""
    try:
        keys = json.loads(configuration)["experiment"]
        words = [keys.get("preset"), f"{'+'.join(keys['fields'])} to ℓ = {keys['lmax']}"]
        if beam := keys.get("beam_fwhm_arcmin"):
            widths = dict.fromkeys(beam.values()) if isinstance(beam, dict) else [beam]
            words.append(f"{'/'.join(f'{width:g}' for width in widths)}′ beam")
        if noise := keys.get("noise_uk_arcmin"):
            levels = "/".join(f"{noise[field]:g}" for field in keys["fields"])
            words.append(f"{levels} µK arcmin")
        if keys.get("f_sky"):
            words.append(f"{keys['f_sky']:.0%} of the sky")
        return ", ".join(filter(None, words))
    except (TypeError, ValueError, KeyError, AttributeError):
        return ""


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
    fields["_windows"] = Windows.from_arrays(arrays, scalars, path)
    return _complete(fields, str(path))


def _from_published(keys: Mapping[str, str] | None) -> dict[str, Any]:
    path = published.fetch()
    arrays = recognise(read_npz(path), path, keys, published.CHI2)
    if not keys and not has_chi2(arrays, published.CHI2):
        warnings.warn(
            f"{path} does not give the published χ² of {published.CHI2}, so it is not the "
            "measurement of the paper. Delete it to download it again.",
            DshapeWarning,
            stacklevel=4,
        )
    arrays["estimate"] = arrays.pop("shape")
    return _complete(arrays, published.NAME)


def _complete(fields: dict[str, Any], where: str) -> dict[str, Any]:
    missing = [name for name in ("x", "y", "estimate", "covariance") if name not in fields]
    if missing:
        raise InputError(
            f"{where} has no {', '.join(missing)}; give the result.zarr of a finished run or "
            "forecast."
        )
    return fields | {"name": where}
