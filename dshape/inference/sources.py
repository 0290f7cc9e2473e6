"""The fields of a measurement, from a store, a dataset, an .npz file or a name."""

import contextlib
import json
import math
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dshape._cache import cache_directory, digest
from dshape._checksums import CONSOLIDATED, whole_archive
from dshape._errors import InputError, warn_user
from dshape._filesystem import listing, walk
from dshape._format import (
    FORMAT_VERSION,
    LAZY,
    check_format_version,
    fault_of_result,
    reading_group,
    refuse_gaps,
    warn_if_outdated,
)
from dshape.inference import coverage
from dshape.inference.direct import DirectEstimates
from dshape.inference.holdings import DIMENSIONS, HOLDINGS, exported, read_holdings
from dshape.inference.labelled import NUMBERS, aligned, labelled
from dshape.inference.modes import Deferred
from dshape.inference.npz import has_chi2, read_npz, recognise
from dshape.inference.windows import PLANCK, packed_windows
from dshape.models.registry import ISW_LENSING

if TYPE_CHECKING:
    import xarray as xr

EXAMPLE = Path(__file__).parents[1] / "examples" / "simulated-planck.zarr"
EXAMPLE_WINDOWS = EXAMPLE.with_name("simulated-planck-windows.npz")
PUBLISHED = "planck-pr4"  # the measurement of Philcox, arXiv:2603.17004
N_S, CHI2 = 0.9660499, 175.9  # its tilt, and its χ² of zero signal
_BINNING = {"k_min": 2e-4, "k_max": 0.2048, "per_octave": 8, "k3_min": 0.01, "edges": "drop"}
_N_BINS, _COVERAGE = 171, (("T", 2, 2048), ("E", 2, 2048))
_URL = (
    "https://raw.githubusercontent.com/oliverphilcox/Binned-Bispectrum-Shape/main/"
    "binned_shape_data.npz"
)
_NETCDF = (b"CDF", b"\x89HDF")  # how such files begin
_LISTS = "lists"  # the attribute of a measurement's dataset that holds its lists of words, as JSON
_FOREIGN = ("kind", "projection", "n_s", "per_octave", "covariance_kind")  # taken from any .npz
_STORED = DIMENSIONS | {"k1": ("bin",), "k2": ("bin",)}
_STORED |= NUMBERS
_STORED |= {key: held.variables[key] for held in HOLDINGS.values() for key in held.variables}


def read_fields(
    source: "str | os.PathLike[str] | xr.Dataset", keys: Mapping[str, str] | None
) -> dict[str, Any]:
    """Return the arguments of `Measurement` that `source` holds."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "data_vars"):
            raise InputError(
                f"Cannot load a measurement from a {type(source).__name__}; give a path, "
                f'"{PUBLISHED}" or an xarray Dataset.'
            )
        return _from_dataset(source, "the dataset")
    if source == PUBLISHED:
        return _from_published(keys)
    path = Path(source).expanduser()
    if source == EXAMPLE.stem and not path.exists():
        name = f"{source} (a simulated sky, with a signal put in)"
        return _from_store(EXAMPLE) | {"name": name, "_windows": packed_windows(EXAMPLE_WINDOWS)[0]}
    if path.is_file():
        with path.open("rb") as stream:
            is_netcdf = stream.read(4).startswith(_NETCDF)
        return _from_netcdf(path) if is_netcdf else _from_npz(path, keys)
    if not path.exists():
        raise InputError(
            f'{path} does not exist; give a result.zarr, a netCDF or .npz file, or "{PUBLISHED}".'
        )
    if (path / "result.zarr").is_dir():
        warn_if_outdated(path)
        path = path / "result.zarr"
    return _from_store(path)


def to_dataset(measurement: Any) -> "xr.Dataset":
    """Return what `read_fields` takes back, under the names of a result."""
    import xarray as xr

    stored = exported(measurement) | {"format_version": FORMAT_VERSION}
    stored["estimate"] = stored.pop("shape")
    if "template" in stored:
        stored["template"] = stored["template2"] = np.array(stored["template"], object)
    if isinstance(direct := measurement._direct, DirectEstimates):
        norm = np.diag(direct.fisher)
        stored["direct_estimate"] = direct.numerator / np.where(norm > 0, norm, np.nan)
        stored["direct_numerator"] = direct.numerator
    variables = {key: (_STORED[key], np.array(stored.pop(key))) for key in _STORED if key in stored}
    lists = {key: stored.pop(key) for key in [*stored] if isinstance(stored[key], list)}
    attributes = {key: np.asarray(value).item() for key, value in stored.items()}
    labels = variables.keys() & {"x", "y", "k3"}
    found = xr.Dataset(variables, attrs=attributes | {_LISTS: json.dumps(lists)})
    return labelled(found.set_coords(labels))


def _from_dataset(dataset: "xr.Dataset", where: str) -> dict[str, Any]:
    check_format_version(dataset.attrs.get("format_version"), where)
    found = {key: (dataset[key].dims, dataset[key].values) for key in _STORED if key in dataset}
    return _from_variables(found, dataset.attrs, where)


def _from_netcdf(path: Path) -> dict[str, Any]:
    import xarray as xr

    try:
        with path.open("rb") as stream:
            dataset = xr.load_dataset(stream)
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is no whole netCDF file ({error}); write it again.") from error
    return _from_dataset(dataset, str(path))


def published_windows() -> dict[str, Any]:
    """Return the arguments of a blank `Measurement` with the windows of the published one."""
    windows, x, y = packed_windows(PLANCK)
    fields = {"x": x, "y": y, "estimate": 0 * x, "covariance": np.eye(len(x)), "name": PUBLISHED}
    fields |= {"_windows": windows, "_marginalised": frozenset(), "_coverages": (_COVERAGE,)}
    return fields | {"_triangles": _triangles(_BINNING)}


def _triangles(binning: Mapping[str, Any]) -> str:
    """Say what x and y leave open about a [binning], in words that equal binnings share."""
    first, step = binning["k_min"], math.log(2) / binning["per_octave"]
    last = round(math.log(binning["k_max"] / first) / step)
    lowest = (
        math.floor(math.log(max(binning.get("k3_min", 0), first / 2) / first) / step + 1e-7) + 1
    )
    k3, k_max = (first * math.exp(step * n) for n in (max(lowest, 0), last))
    return (
        f"edges = {binning.get('edges', 'merge')!r}, k from {first:.3g} to {k_max:.3g}/Mpc and k3 "
        f"from {k3:.3g}/Mpc"
    )


def _from_store(path: Path) -> dict[str, Any]:
    """Read with zarr alone: importing xarray, and dask through it, would triple a fit's time."""
    import zarr

    if not listing(path) & {".zgroup", "zarr.json", CONSOLIDATED}:
        raise InputError(
            f"{path} is not a zarr store and holds no result.zarr; if its run has not finished, "
            "run it again to resume."
        )
    variables: dict[str, Any] = {}
    with reading_group(path, lambda name: name in _STORED or name not in LAZY):
        group = zarr.open_group(path, mode="r")
        check_format_version(group.attrs.get("format_version"), path)
        for name in _STORED:
            array: Any = group.get(name)
            if array is not None:
                dimensions = getattr(array.metadata, "dimension_names", None)
                values = _packed(path / name, array) if name in LAZY else array[...]
                variables[name] = (dimensions or array.attrs["_ARRAY_DIMENSIONS"], values)
            elif name in listing(path):
                raise ValueError(f"{name} has lost its description")
    if "cells_per_octave" in group.attrs and "window_function" not in variables:
        warn_user(f"{path} has lost its window_function, so models are taken at the bins' centres.")
    return _from_variables(variables, group.attrs, str(path))


def _packed(folder: Path, array: Any) -> Deferred:
    """Return a large `array` unpacked on first use. It is read now, since a run may replace it."""
    files = (path for path, is_folder in walk(folder) if not is_folder)
    content = {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
    return Deferred(array.shape, partial(_unpacked, content, array.metadata.zarr_format, folder))


def _unpacked(content: dict[str, bytes], zarr_format: Any, where: Path) -> np.ndarray:
    import zarr
    from zarr.buffer import cpu

    files = {key: cpu.Buffer.from_bytes(values) for key, values in content.items()}
    try:
        return np.asarray(zarr.open_array(files, mode="r", zarr_format=zarr_format)[...])
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{where} is damaged ({error}); copy it again, or run again.") from error


def _from_variables(
    variables: Mapping[str, tuple[Any, Any]], attributes: Mapping[str, Any], where: str
) -> dict[str, Any]:
    arrays, read = dict[str, Any](), {}
    for name, (dimensions, values) in aligned(variables, attributes, where).items():
        if name in ("k1", "k2", "k3") and "bin" not in dimensions:
            continue  # those of the triplets
        if set(dimensions) != set(_STORED[name]):
            raise InputError(f"{name} in {where} must have the dimensions {_STORED[name]}.")
        if isinstance(values, Deferred) and tuple(dimensions) == _STORED[name]:
            arrays[name] = values
            continue
        read[name] = (
            dimensions,
            (values := values.values if isinstance(values, Deferred) else values),
        )
        arrays[name] = values.transpose([list(dimensions).index(d) for d in _STORED[name]])
    refuse_gaps(read, where)
    if "x" not in arrays and {"k1", "k2", "k3"} <= set(arrays):
        arrays["x"], arrays["y"] = arrays["k1"] / arrays["k3"], arrays["k2"] / arrays["k3"]
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in attributes.items()}
    try:
        plain |= json.loads(plain.pop(_LISTS, "{}"))
    except (TypeError, ValueError):
        raise InputError(f"The attribute {_LISTS} of {where} is damaged; write it again.") from None
    return read_holdings({**_settings(plain), **plain, **arrays}, where)


def _settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the holdings that a result has only in its configuration, if it has that."""
    found: dict[str, Any] = {}
    unreadable = contextlib.suppress(TypeError, ValueError, KeyError, AttributeError)
    with unreadable:
        configuration = json.loads(attributes["configuration"])
        estimator = configuration.get("estimator", {})
        instruments = configuration.get("instruments") or {"": configuration}
        found["pivot"] = configuration.get("cosmology", {}).get("pivot_scalar")
        found["marginalised"] = estimator.get("marginalise") or []
        amplitudes = {ISW_LENSING: attributes.get("isw_lensing_subtracted", 1)}
        amplitudes |= estimator.get("subtract") or {}
        null = any((one.get("data") or {}).get("null") for one in instruments.values())
        has_sky = attributes.get("kind") != "forecast" and not null
        found["subtracted"] = [name for name, value in amplitudes.items() if value and has_sky]
        with unreadable:
            experiments = {name: one["experiment"] for name, one in instruments.items()}
            covered = coverage.coverage_of([*experiments.values()])
            found[coverage.ATTRIBUTE] = coverage.to_json(covered)
            found["experiment"] = "; ".join(map(_describe, experiments, experiments.values()))
        with unreadable:
            found["triangles"] = _triangles(configuration["binning"])
        found["fault"] = fault_of_result(attributes["format_version"], configuration)
    return found


def _describe(name: str, keys: Mapping[str, Any]) -> str:
    """Return a few words on an instrument's experiment, for a figure's title."""
    lmax = dict.fromkeys(str(last) for *_, last in coverage.coverage_of([keys]))
    words = [name or keys.get("preset"), f"{'+'.join(keys['fields'])} to ℓ = {'/'.join(lmax)}"]
    if beam := keys.get("beam_fwhm_arcmin"):
        widths = dict.fromkeys(beam.values()) if isinstance(beam, dict) else [beam]
        words.append(f"{'/'.join(f'{width:g}' for width in widths)}′ beam")
    if noise := keys.get("noise_uk_arcmin"):
        levels = "/".join(f"{noise[field]:g}" for field in keys["fields"])
        words.append(f"{levels} µK arcmin")
    if keys.get("f_sky"):
        words.append(f"{keys['f_sky']:.0%} of the sky")
    return ", ".join(filter(None, words))


def _from_npz(path: Path, keys: Mapping[str, str] | None) -> dict[str, Any]:
    arrays = read_npz(path)
    scalars = {key: array.item() for key, array in arrays.items() if array.ndim == 0}
    if "format_version" in scalars:
        check_format_version(scalars["format_version"], path)
    else:
        arrays = recognise(arrays, path, keys)
        scalars = {key: scalars[key] for key in _FOREIGN if key in scalars}
        if np.size(arrays["shape"]) == _N_BINS and has_chi2(arrays, CHI2):
            scalars["triangles"] = _triangles(_BINNING)
    if "shape" in arrays:
        arrays["estimate"] = arrays["shape"]
    return read_holdings(arrays | scalars, str(path))


def _from_published(keys: Mapping[str, str] | None) -> dict[str, Any]:
    path = fetch()
    arrays = recognise(read_npz(path), path, keys, CHI2)
    if not keys and not has_chi2(arrays, CHI2):
        warn_user(
            f"{path} does not give the published χ² of {CHI2}, so it is not the measurement of "
            "the paper. Delete it to download it again."
        )
    known = {"estimate": arrays["shape"], "triangles": _triangles(_BINNING)}
    return read_holdings(arrays | known, PUBLISHED)


def _is_whole(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError), path.open("rb") as stream:
        return bool(whole_archive(stream).namelist())
    return False


def fetch() -> Path:
    """Return the published file, which is downloaded once. ``DSHAPE_PLANCK_URL`` names a mirror."""
    url = os.environ.get("DSHAPE_PLANCK_URL") or _URL
    path = cache_directory() / f"{PUBLISHED}-{digest(url)}.npz"
    if _is_whole(path):
        return path

    import pooch

    advice = "save the file by other means, and give its path"
    path.unlink(missing_ok=True)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")  # it would advise the user to record a hash
    try:
        pooch.retrieve(url, None, path.name, path.parent)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot download {PUBLISHED} from {url} ({error}); {advice}.") from None
    finally:
        logger.setLevel(level)
    if not _is_whole(path):
        path.unlink()
        raise InputError(f"{url} did not send an .npz file; {advice}.")
    return path
