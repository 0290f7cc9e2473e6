"""From stored numerators and Fisher realisations to the dataset that a run leaves."""

import importlib.metadata
import json
import warnings

import numpy as np
import xarray as xr

from dshape import __version__
from dshape._errors import DshapeError, DshapeWarning
from dshape._filesystem import patient
from dshape._format import FORMAT_VERSION
from dshape.binning import Binning
from dshape.estimator.fisher import Fisher
from dshape.inference.covariance import hybrid_covariance, inverse_fisher
from dshape.pipeline import arrays
from dshape.pipeline.foregrounds import without_foregrounds
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.origin import sealed
from dshape.pipeline.outputs import lensing_bias, stored_fisher, stored_numerators
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store
from dshape.pipeline.windows import stored_windows

_LIBRARIES = ("camb", "dask", "distributed", "ducc0", "healpy", "numba", "numpy", "xarray", "zarr")
_MOST_BLUR = 0.25  # of the part of a template that sets it apart: half of it, in norm
_Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
_BINS, _MATRIX, _SIMS = ("bin",), ("bin", "bin2"), ("sim", "bin")


def assemble(store: Store, setup: Setup, analysis: Analysis) -> xr.Dataset:
    """Return the result of a finished `analysis`, but for its direct templates."""
    templates, request, recipe = setup.templates, analysis.request, analysis.recipe
    binning = recipe.binning
    assert binning is not None  # `read_analysis` has seen to it
    stored = stored_fisher(store, setup, analysis), *stored_numerators(store, setup, request)
    fisher, (numerators, cubic) = without_foregrounds(analysis, templates, *stored)
    bias = lensing_bias(fisher, analysis)

    variables = _bins(fisher, binning, numerators, cubic, bias)
    variables["distance"] = (_BINS, templates.distance[: len(binning)])
    _warn_of_distance(variables, binning, recipe.tolerance)
    _warn_of_blurring(variables, binning, templates.blur[: len(binning)])
    coordinates: dict[str, object] = {
        name: (_BINS, values) for name, values in binning._coordinates.items()
    }
    windows = stored_windows(store, setup, recipe, variables["informative"][1])
    variables["window_function"] = (("bin", "cell"), windows.response)
    coordinates["cell_k"] = (("cell", "side"), windows.cells.k[windows.cells.splines])
    coordinates["cell_angular"] = (("cell",), windows.cells.angular)
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    attributes = {
        "kind": "measurement" if request.data else "forecast",
        "format_version": FORMAT_VERSION,
        "n_s": recipe.cosmology.ns,
        "per_octave": int(binning.per_octave),
        "cells_per_octave": windows.cells.per_octave,
        "projection": binning._kind,
        "isw_lensing_subtracted": int(analysis.lensed[0]),
        "configuration": json.dumps(analysis.record),
        "versions": json.dumps({"dshape": __version__, **versions}),
    }
    return xr.Dataset(variables, coordinates, attributes)


def _bins(
    whole: Fisher, binning: Binning, numerators: np.ndarray, cubic: np.ndarray, bias: np.ndarray
) -> _Variables:
    n = len(binning)
    fisher = whole.part(np.arange(n))
    informative = fisher.informative()
    kept = np.flatnonzero(informative)
    if not len(kept):
        raise DshapeError(
            "No bin holds information; choose binning.k_min and binning.k_max near "
            "experiment.lmin / 14000 and experiment.lmax / 14000, in 1/Mpc."
        )
    if len(kept) < n:
        warnings.warn(
            f"{n - len(kept)} of {n} bins hold no information of their own and are left out, "
            f"with NaN for their estimates: {_name_bins(binning, ~informative)}.",
            DshapeWarning,
            stacklevel=2,
        )
    used = fisher.part(kept)

    def spread(values: np.ndarray) -> np.ndarray:
        """Put the last axis back on all bins."""
        out = np.full((*values.shape[:-1], n), np.nan)
        out[..., kept] = values
        return out

    def solve(values: np.ndarray) -> np.ndarray:
        return spread(used.solve(values[:, kept].T).T)

    estimates = solve(numerators - bias)
    covariance = optimal = inverse_fisher(used.symmetric)
    if len(estimates) > 1:
        covariance = hybrid_covariance(used.symmetric, estimates[1:, kept])
    window = solve(fisher.response.T).T
    window[np.ix_(kept, kept)] = np.eye(len(kept))  # which it is, but for round-off
    return {
        "estimate": (_BINS, estimates[0]),
        "error": (_BINS, spread(np.sqrt(np.diag(covariance)))),
        "numerator": (_BINS, numerators[0, :n]),
        "informative": (_BINS, informative),
        "fisher_error": (_BINS, spread(np.sqrt(np.diag(optimal)))),
        "fisher_error_uncertainty": (_BINS, spread(used.error_uncertainty())),
        "isw_bias": (_BINS, solve(whole.response[:, -1:].T)[0]),
        "fisher": (_MATRIX, fisher.symmetric),
        "fisher_standard_error": (_MATRIX, fisher.standard_error),
        "response": (_MATRIX, fisher.response),
        "covariance": (_MATRIX, spread(spread(covariance).T)),
        "window": (_MATRIX, window),
        "simulations": (_SIMS, estimates[1:]),
        "simulations_cubic": (_SIMS, solve(cubic - bias)[1:]),
    }


def _name_bins(binning: Binning, which: np.ndarray) -> str:
    labels = binning._coordinates
    labels = {name: labels[name] for name in (("k1", "k2", "k3") if "k1" in labels else "xy")}
    indices = np.flatnonzero(which)
    named = [
        f"bin {index} ({', '.join(f'{name} = {v[index]:.3g}' for name, v in labels.items())})"
        for index in indices[:12]
    ]
    return ", ".join(named) + (f" and {len(indices) - 12} more" if len(indices) > 12 else "")


def _warn_of_distance(variables: _Variables, binning: Binning, tolerance: float) -> None:
    distance = variables["distance"][1]
    if (missed := variables["informative"][1] & (distance > tolerance)).any():
        warnings.warn(
            f"estimator.tolerance = {tolerance:g} was not reached; the distance is up to "
            f"{distance[missed].max():.2g} in {_name_bins(binning, missed)}.",
            DshapeWarning,
            stacklevel=2,
        )


def _warn_of_blurring(variables: _Variables, binning: Binning, blur: np.ndarray) -> None:
    """Name the bins whose templates err by more than what sets them apart from all the others."""
    own_share = 1 / (np.diag(variables["fisher"][1]) * variables["fisher_error"][1] ** 2)
    # Without the blur itself, the worst case: that all the error lies in the bin's own share.
    blurred = np.where(np.isnan(blur), variables["distance"][1] > own_share, blur > _MOST_BLUR)
    if (blurred := blurred & variables["informative"][1]).any():
        warnings.warn(
            f"{blurred.sum()} of {len(binning)} bins differ from the others by little more than "
            "the error of their templates, so their estimates and errors are unreliable one by "
            "one, though fits of smooth shapes are not; lower estimator.tolerance if you need "
            f"them: {_name_bins(binning, blurred)}.",
            DshapeWarning,
            stacklevel=2,
        )


@patient
def write_result(store: Store, result: xr.Dataset) -> None:
    """Replace the run's ``result.zarr``."""
    # Format 2 has standard strings and consolidated metadata, so it opens with no warning.
    options = {"zarr_format": 2, "consolidated": True, "encoding": sealed(result)}
    with store.publishing(store.result) as partial:
        arrays.write_dataset(partial, result, **options)
