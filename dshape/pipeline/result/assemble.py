"""From stored numerators and Fisher matrices to the dataset that a run leaves."""

import dataclasses
import importlib.metadata
import json
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import JenkinsLookup3

from dshape import __version__
from dshape._cache import digest
from dshape._errors import DshapeError
from dshape._filesystem import patient
from dshape._format import FORMAT_VERSION
from dshape.binning import Binning
from dshape.estimator.estimates import Estimator
from dshape.inference import coverage, modes
from dshape.inference.covariance import inverse_fisher, simulated_covariance
from dshape.inference.labelled import labelled
from dshape.inference.origin import ATTRIBUTE
from dshape.inference.scatter import Scatter
from dshape.models.registry import ISW_LENSING
from dshape.pipeline.description import Group, Groups, Observation, Request, Sky
from dshape.pipeline.graph.fisher import fisher_method
from dshape.pipeline.graph.linear import linear_count, linear_term_of
from dshape.pipeline.graph.triplets import Triplets
from dshape.pipeline.inputs.analysis import Removal
from dshape.pipeline.inputs.asked import Asked
from dshape.pipeline.result.linear_noise import with_linear_noise
from dshape.pipeline.result.origin import origin_of
from dshape.pipeline.result.triplets import Calibration, mask_damping
from dshape.pipeline.result.windows import ideal_windows
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.templates.separable import Output

_LIBRARIES = ("camb", "dask", "distributed", "ducc0", "healpy", "numba", "numpy", "xarray", "zarr")
_Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
_Terms = Mapping[Output, np.ndarray]
_BINS, _MATRIX, _SIMS = ("bin",), ("bin", "bin2"), ("sim", "bin")
_TRIPLETS = ("triplet",)
_STRONG = 10.0  # the S/N of a contaminant, of which a few percent would matter
_ONE, _TWO = ("template",), ("template", "template2")


@dataclasses.dataclass(frozen=True, eq=False)
class _Estimates:
    """What one `estimator` makes of a run's skies. Each array ends in the axis of its outputs."""

    estimator: Estimator
    distance: np.ndarray
    numerator: np.ndarray
    data: np.ndarray
    simulations: np.ndarray
    simulations_cubic: np.ndarray
    isw_bias: np.ndarray
    linear_noise: np.ndarray  # as `LinearTerm.noise` gives it for the numerators
    raw: tuple[np.ndarray, ...]  # the numerators of the data, the simulations and their cubic terms


def assemble(store: Store, groups: Groups, asked: Asked) -> xr.Dataset:
    """Return the result of what was `asked`, whose work is done."""
    request, binning, listed = asked.request, groups.main.binning, store.surveyed()
    observation, marginalised = groups.main.observation, asked.removal.marginalised
    data = _numerators(listed, groups, asked, request.observed)[0]
    simulated = _numerators(listed, groups, asked, request.simulated)
    noise = _linear_noise(listed, groups, asked)
    has_sky = not (request.data and observation.draw_settings.null)
    found = {
        group: _estimated(listed, group, asked, data, *simulated, noise)
        for group in {groups.of_bins, groups.of_direct}
    }
    bins = found[groups.of_bins]
    variables = _bins(bins, has_sky)
    windows = ideal_windows(groups.of_bins, marginalised, store, bins.estimator.informative)[0]
    variables["window_function"] = (("bin", "cell"), windows.response)
    coordinates: dict[str, object] = {k: (_BINS, v) for k, v in binning._coordinates.items()}
    coordinates["cell_k"] = (("cell", "side"), windows.cells.k[windows.cells.splines])
    coordinates["cell_angular"] = (("cell",), windows.cells.angular)
    if labels := asked.reported:
        variables |= _direct(found[groups.of_direct], bins.estimator, labels, has_sky)
        coordinates |= dict.fromkeys(_TWO, np.array(labels, object))
    notes = {modes.LOST: groups.main.why_no_triplets or "its run set estimator.triplets = false"}
    if request.triplets:
        more, notes = _triplets(listed, store, groups, asked, bins)
        variables |= more
        coordinates |= _triplet_labels(binning)
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    experiment = observation.experiment
    covered = tuple((field, *experiment._range(row)) for row, field in enumerate(experiment.fields))
    lensing = asked.removal.in_data.get(ISW_LENSING, 0)
    attributes = {
        "kind": "measurement" if request.data else "forecast",
        "format_version": FORMAT_VERSION,
        "n_s": observation.cosmology.ns,
        "per_octave": int(binning.per_octave),
        "cells_per_octave": windows.cells.per_octave,
        "projection": binning._kind,
        "isw_lensing_subtracted": int(lensing) if lensing in (0, 1) else float(lensing),
        "removal": json.dumps(dataclasses.asdict(asked.removal)),
        "weighting": observation.weighting_settings.method,
        "covariance_kind": "simulations" if request.simulated else "fisher",
        "n_simulations": len(request.simulated),
        coverage.ATTRIBUTE: coverage.to_json(covered),
        "configuration": json.dumps(asked.record),
        "versions": json.dumps({"dshape": __version__, **versions}),
        **notes,
    }
    linear = linear_term_of(groups.main, request)
    if request.data:
        attributes["linear_term"] = "none" if linear.is_empty else linear.name
        attributes[ATTRIBUTE] = origin_of(listed, observation, asked).to_json()
    result = xr.Dataset(variables, coordinates, attributes)
    direct = found[groups.of_direct]
    of_direct = direct.linear_noise[:, direct.estimator.places(labels)]
    of_bins = bins.linear_noise[:, bins.estimator.bins]
    count = 0 if linear.is_empty else linear_count(request)
    return labelled(with_linear_noise(result, count, of_bins, of_direct))


def _numerators(
    store: Store, groups: Groups, asked: Asked, skies: Sequence[Sky]
) -> tuple[_Terms, _Terms]:
    """Return each output's numerators (sky,), and their cubic terms."""
    whole, cubic = dict[Output, np.ndarray](), dict[Output, np.ndarray]()
    for group in groups.measured:
        stored = linear_term_of(group, asked.request).numerators(store, skies)
        for terms, values in zip((whole, cubic), stored, strict=True):
            terms.update(zip(group.templates.outputs, values.T, strict=True))
    return whole, cubic


def _linear_noise(store: Store, groups: Groups, asked: Asked) -> _Terms:
    """Return each output's shifts (batch,), or none unless every group has the same batches."""
    found = {g: linear_term_of(g, asked.request).noise(store) for g in groups.measured}
    kept = slice(None if len({len(shifts) for shifts in found.values()}) == 1 else 0)
    return {
        output: column[kept]
        for group, shifts in found.items()
        for output, column in zip(group.templates.outputs, shifts.T, strict=True)
    }


def estimator_of(
    store: Store,
    group: Group,
    request: Request,
    measured: Container[Output],
    marginalised: Sequence[str],
) -> Estimator:
    """Return that of the outputs of `group` which the run has `measured`."""
    places = np.flatnonzero([output in measured for output in group.templates.outputs])
    fisher = fisher_method(group, request).read(store)
    fisher = fisher.part(places) if len(places) < len(group.templates) else fisher
    return Estimator([group.templates.outputs[n] for n in places], fisher, marginalised)


def _estimated(
    store: Store,
    group: Group,
    asked: Asked,
    data: _Terms,
    whole: _Terms,
    cubic: _Terms,
    noise: _Terms,
) -> _Estimates:
    """Estimate every output of `group` that the run has measured. A forecast's data are zero."""
    estimator, removal = (
        estimator_of(store, group, asked.request, data, asked.removal.marginalised),
        asked.removal,
    )
    outputs, places = estimator.outputs, [output in data for output in group.templates.outputs]
    terms = data, whole, cubic, noise
    observed, *simulated, shifts = (np.column_stack([t[o] for o in outputs]) for t in terms)
    observed = observed.sum(axis=0, keepdims=True)
    simulations, simulations_cubic = (estimator(n, removal.in_simulations) for n in simulated)
    return _Estimates(
        estimator,
        group.templates.distance[places],
        estimator.cleaned(observed, _foregrounds(removal))[0],
        estimator(observed, removal.in_data)[0],
        simulations,
        simulations_cubic,
        estimator.of_signals(estimator.places([ISW_LENSING]))[0],
        estimator(shifts, {}),
        (observed, *simulated),
    )


def _foregrounds(removal: Removal) -> dict[str, float]:
    """Return what a result's numerators lose. They keep ISW-lensing, whose bias it gives apart."""
    return {k: v for k, v in removal.in_data.items() if k != ISW_LENSING}


def _bins(found: _Estimates, has_sky: bool) -> _Variables:
    estimator, bins = found.estimator, found.estimator.bins
    fisher, kept = estimator.fisher.part(bins), np.flatnonzero(estimator.informative)
    if not len(kept):
        raise DshapeError(
            "No bin holds information; choose binning.k_min and binning.k_max near "
            "experiment.lmin / 14000 and experiment.lmax / 14000, in 1/Mpc."
        )

    def spread(values: np.ndarray) -> np.ndarray:
        """Put the last axis back on all bins."""
        out = np.full((*values.shape[:-1], len(bins)), np.nan)
        out[..., kept] = values
        return out

    used, simulations = fisher.part(kept), found.simulations[:, bins]
    covariance = optimal = inverse_fisher(used.symmetric)
    if scatter := Scatter.of(simulations[:, kept], has_sky=has_sky):
        covariance = simulated_covariance(used.symmetric, scatter)
    window = estimator.of_signals(bins)[:, bins].T
    window[np.ix_(kept, kept)] = np.eye(len(kept))  # which it is, but for round-off
    return {
        "estimate": (_BINS, found.data[bins]),
        "error": (_BINS, spread(np.sqrt(np.diag(covariance)))),
        "numerator": (_BINS, found.numerator[bins]),
        "informative": (_BINS, estimator.informative),
        "fisher_error": (_BINS, spread(np.sqrt(np.diag(optimal)))),
        "fisher_error_uncertainty": (_BINS, spread(used.error_uncertainty())),
        "isw_bias": (_BINS, found.isw_bias[bins]),
        "fisher": (_MATRIX, fisher.symmetric),
        "fisher_standard_error": (_MATRIX, fisher.standard_error),
        "response": (_MATRIX, fisher.response),
        "covariance": (_MATRIX, spread(spread(covariance).T)),
        "window": (_MATRIX, window),
        "simulations": (_SIMS, simulations),
        "simulations_cubic": (_SIMS, found.simulations_cubic[:, bins]),
        "distance": (_BINS, found.distance[bins]),
    }


def _direct(
    found: _Estimates, of_bins: Estimator, labels: Sequence[str], has_sky: bool
) -> _Variables:
    estimator, places = found.estimator, found.estimator.places(labels)
    fisher, simulations = estimator.fisher.part(places), found.simulations[:, places]
    error = fisher_error = estimator.norm[places] ** -0.5
    if scatter := Scatter.of(simulations, has_sky=has_sky):
        error = scatter.errors(scatter.sigma, fisher_error)
    columns = dict(zip(of_bins.outputs, of_bins.response[of_bins.bins].T, strict=True))
    unknown = np.full(len(of_bins.bins), np.nan)  # for a template that was added to the bins
    cross = np.column_stack([columns.get(estimator.outputs[n], unknown) for n in places])
    return {
        "direct_numerator": (_ONE, found.numerator[places]),
        "direct_estimate": (_ONE, found.data[places]),
        "direct_error": (_ONE, error),
        "direct_fisher_error": (_ONE, fisher_error),
        "direct_isw_bias": (_ONE, found.isw_bias[places]),
        "direct_fisher": (_TWO, fisher.symmetric),
        "direct_fisher_standard_error": (_TWO, fisher.standard_error),
        "direct_response": (_TWO, fisher.response),
        "direct_simulations": (("sim", "template"), simulations),
        "direct_distance": (_ONE, found.distance[places]),
        "cross_fisher": (("bin", "template"), cross),
    }


def _triplet_labels(binning: Binning) -> dict[str, object]:
    sides = zip(("k1", "k2", "k3"), binning.k_centres[binning.triplets].T, strict=True)
    labels: dict[str, object] = {name: (_TRIPLETS, k, {"units": "1/Mpc"}) for name, k in sides}
    if binning._kind == "2d":
        labels["triplet_bin"] = _TRIPLETS, binning._projection.argmax(axis=0)
    return labels


def _triplets(
    listed: Store, store: Store, groups: Groups, asked: Asked, bins: _Estimates
) -> tuple[_Variables, dict[str, Any]]:
    """Return the variables of the triplets and of their modes, and the attributes of those."""
    request, removal = asked.request, asked.removal
    stored = Triplets(groups.main, request)
    observed = stored.numerators(listed, request.observed)[0].sum(axis=0, keepdims=True)
    raw = [*zip(bins.raw, (observed, *stored.numerators(listed, request.simulated)), strict=True)]
    calibration = Calibration(groups.of_bins, bins.estimator, removal.marginalised, store)
    held = removal.in_data, removal.in_simulations, removal.in_simulations
    data, *simulated = map(calibration.modes, (calibration.outputs(*one) for one in raw), held)
    apart, (windows, remainder) = calibration.by_triplet(), calibration.windows()
    estimator, own = apart.estimator, slice(observed.shape[1])
    numerators = [apart.numerators(*one, adjust=not stored.sums_to_bins) for one in raw[:2]]
    (lensing,) = estimator.places([ISW_LENSING])
    variables: _Variables = {
        "triplet_numerator": (
            _TRIPLETS,
            estimator.cleaned(numerators[0], _foregrounds(removal))[0, own],
        ),
        "triplet_simulations": (("sim", "triplet"), estimator.cleaned(numerators[1], {})[:, own]),
        "triplet_isw_response": (_TRIPLETS, estimator.response[own, lensing].astype(float)),
        "triplet_response": (
            ("triplet", "triplet2"),
            estimator.response[own, own].astype(np.float32, copy=False),
        ),
    }
    arrays = data[0], *simulated, calibration.of_bins(), windows, remainder
    for (name, dimensions), values in zip(modes.VARIABLES.items(), arrays, strict=True):
        variables[name] = dimensions, values
    doubts = _doubts_of_triplets(groups.main.observation, asked, calibration, bins)
    if stored.lacks_linear_term and not request.simulated:
        doubts["linear term"] = (
            "They have no linear term, since the soft one ends below experiment.lmin, so the "
            "Fisher error may be too small; raise monte_carlo.n_covariance."
        )
    damping = mask_damping(groups.main.observation)
    return variables, modes.attributes(groups.main.binning, len(windows), damping, doubts)


def _doubts_of_triplets(
    observation: Observation, asked: Asked, calibration: Calibration, bins: _Estimates
) -> dict[str, str]:
    """Return what a fit from the triplets must warn of."""
    doubts = {}
    if any(one.footprint and one.footprint.filter for one in observation.instruments):
        doubts[modes.OF_RESPONSE] = (
            "Their response is modelled as if experiment.filter took the same share at every "
            "scale, which biases the amplitude; Run.fit computes it exactly."
        )
    removal = asked.removal
    amplitudes = bins.data[bins.estimator.places(removal.marginalised)]
    for label, size in (
        dict(zip(removal.marginalised, amplitudes, strict=True)) | removal.in_data
    ).items():
        if (snr := abs(size) * calibration.strength(label)) > _STRONG:
            doubts[label] = (
                f"They hold {label} at {snr:.0f}σ, and its removal from them is modelled, so some "
                "percent of that may be left in the amplitude; check with a direct template."
            )
    return doubts


@patient
def write_result(store: Store, result: xr.Dataset) -> None:
    """Replace the run's ``result.zarr``, so that no chunk of it can be read as another result's.

    A dataset that was opened lazily keeps the metadata of that moment, and reads its chunks later.
    Each chunk ends in a checksum that starts from a digest of all the values, so after another
    run it fails, where it would have given that run's numbers.
    """
    numbers = {str(k): v.values for k, v in result.variables.items() if v.dtype.kind in "biuf"}
    checksum = JenkinsLookup3(initval=int(digest(numbers)[:7], 16))
    encoding = {name: {"filters": [checksum]} for name in numbers}
    with store.publishing(store.result) as partial:
        chunks.write_dataset(partial, result, encoding=encoding)
