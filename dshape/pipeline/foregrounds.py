"""Removing point sources and the CIB from a run's estimates, or warning that they are there."""

import warnings

import ducc0
import numpy as np
import xarray as xr

from dshape._errors import DshapeWarning, InputError
from dshape.estimator.fisher import Fisher
from dshape.models.registry import POINT_SOURCES
from dshape.pipeline import arrays, entries
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store
from dshape.templates.foregrounds import FOREGROUNDS, UNIT
from dshape.templates.separable import Templates

_SIGNIFICANT = 3.0
_SUSPECT = 4.0  # for the skewness, which every run looks at and whose error is rougher
_SKEWED_SKIES = 12
_FEWEST = 8  # simulations whose scatter is believed


def without_foregrounds(
    analysis: Analysis, templates: Templates, fisher: Fisher, *numerators: np.ndarray
) -> tuple[Fisher, list[np.ndarray]]:
    """Return `fisher` and any `numerators` (sky, output) as they are with the foregrounds removed.

    Every other output loses its regression on those whose amplitudes are free, and so no longer
    responds to them. Known amplitudes are subtracted from the data, which are row 0. A foreground
    is never removed from its own numerator, so that its amplitude is still reported.
    """
    place = {name: templates.n_bins + n for n, name in enumerate(templates.direct)}
    response, n = fisher.response, len(templates)
    cleaned = [values.copy() for values in numerators]
    if analysis.marginalised:
        free = np.array([place[name] for name in analysis.marginalised])
        others = np.setdiff1d(np.arange(n), free)
        inverse, left, right = np.linalg.inv(response[np.ix_(free, free)]), np.eye(n), np.eye(n)
        left[np.ix_(others, free)] = -response[np.ix_(others, free)] @ inverse
        # ISW-lensing, the last output, keeps its column, which is its bias on the foregrounds too.
        right[np.ix_(free, others[:-1])] = -inverse @ response[np.ix_(free, others[:-1])]
        fisher = Fisher(left @ response @ right, left @ fisher.deviations @ right)
        cleaned = [values @ left.T for values in cleaned]
    for name, amplitude in analysis.subtracted.items() if analysis.request.data else ():
        bias = amplitude * fisher.response[:, place[name]] * (np.arange(n) != place[name])
        for values in cleaned:
            values[0] -= bias
    return fisher, cleaned


def refuse_late_removal(analysis: Analysis, templates: Templates) -> None:
    """Refuse to remove a foreground that is not among the `templates` with which a run began."""
    if late := {*analysis.marginalised, *analysis.subtracted} - set(templates.direct):
        raise InputError(
            f"This run began without {min(late)} in estimator.direct, so the response of its bins "
            "to that template is unknown. It can be measured here; to marginalise or subtract it, "
            "choose another directory."
        )


def warn_of_foregrounds(result: xr.Dataset, store: Store, setup: Setup, analysis: Analysis) -> None:
    """Warn of a significant foreground that is still in the estimates."""
    if analysis.inputs.null or "T" not in setup.experiment.fields:
        return
    measured = [name for name in analysis.reported if name in FOREGROUNDS]
    for name in [name for name in measured if name not in analysis.marginalised]:
        one = result.sel(template=name)
        amplitude, known = float(one.direct_estimate), analysis.subtracted.get(name, 0)
        error = _larger_error(float(one.direct_error), one.direct_simulations.values)
        if abs(amplitude - known) > _SIGNIFICANT * error:
            warnings.warn(
                f"The data hold {name} with an amplitude of {amplitude:.3g} ± {error:.2g}"
                f"{f', not the {known:g} that is subtracted' if known else ''}, which biases the "
                f'shape; mask them, or set estimator.marginalise = ["{name}"].',
                DshapeWarning,
                stacklevel=2,
            )
    draws_are_cut = setup.cut_foregrounds and analysis.request.n_fisher
    if draws_are_cut and set(measured) & set(setup.templates.direct):
        warnings.warn(
            "This directory was begun by a dshape that left out the foregrounds' power beyond "
            "lmax, so under a mask their amplitudes are some percent high; a new one corrects it.",
            DshapeWarning,
            stacklevel=2,
        )
    if not measured:
        _warn_of_skewness(store, setup, analysis)


def _larger_error(fisher_error: float, simulations: np.ndarray) -> float:
    scatter = simulations.std(ddof=1) if len(simulations) >= _FEWEST else 0
    return max(fisher_error, float(scatter))


def _warn_of_skewness(store: Store, setup: Setup, analysis: Analysis) -> None:
    """Look for point sources in a run that has no template for them, by the cubic term alone."""
    stored = [entries.weighted(sky) for sky in analysis.request.skies[: 1 + _SKEWED_SKIES]]
    if not all(arrays.is_stored(store, entry) for entry in stored):
        return
    lmax = setup.experiment.lmax
    n_theta, n_phi = 3 * lmax // 2 + 1, ducc0.fft.good_size(3 * lmax + 1, True)
    areas = ducc0.sht.get_gridweights("GL", n_theta)  # of whole rings
    power = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi) * setup.weight[:, 0, 0]
    correlation = np.polynomial.legendre.legval(np.cos(ducc0.misc.GL_thetas(n_theta)), power)
    fisher = analysis.inputs.experiment.f_sky * 4 * np.pi / 6 * UNIT**2 * areas @ correlation**3

    def amplitude(entry: arrays.Entry) -> float:
        (field,) = ducc0.sht.synthesis_2d(
            alm=arrays.read(store, entry)[:1],
            spin=0,
            lmax=lmax,
            geometry="GL",
            ntheta=n_theta,
            nphi=n_phi,
        )
        return float(UNIT / 6 * areas @ np.mean(field**3, axis=1, dtype=float) / fisher)

    data, error = amplitude(stored[0]), fisher**-0.5
    if data > _SUSPECT * error:  # only then are the simulations worth their transforms
        error = _larger_error(error, np.array([amplitude(entry) for entry in stored[1:]]))
    if data > _SUSPECT * error:
        warnings.warn(
            f"The temperature is skewed as point sources would skew it, by {data / error:.1f}σ, "
            f'and they would bias the shape; mask them, or add "{POINT_SOURCES}" to '
            "estimator.direct and estimator.marginalise.",
            DshapeWarning,
            stacklevel=3,
        )
