"""What a finished run warns of: bins and templates that fall short, and foregrounds left in."""

import ducc0
import numpy as np
import xarray as xr

from dshape._errors import warn_user
from dshape.binning import Binning
from dshape.models.registry import POINT_SOURCES
from dshape.pipeline.description import Groups, Observation
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.templates.build import direct_tolerance
from dshape.templates.foregrounds import FOREGROUNDS, UNIT

_MOST_BLUR = 0.25  # of the part of a template that sets it apart: half of it, in norm
_SIGNIFICANT = 3.0
_SUSPECT = 4.0  # for the skewness, which every run looks at and whose error is rougher
_SKEWED_SKIES = 12
FEWEST_BELIEVED = 8  # simulations whose scatter is believed


def warn_of_result(result: xr.Dataset, store: Store, groups: Groups, analysis: Analysis) -> None:
    """Give every warning that `result` calls for."""
    observation, recipe = groups.main.observation, analysis.recipe
    assert recipe.binning is not None  # `read_analysis` has seen to it
    _warn_of_bins(result, recipe.binning, recipe.tolerance, groups.main.templates.blur)
    if analysis.reported:
        _warn_of_templates(result, recipe.tolerance)
    has_sky = analysis.request.data and not observation.draw_settings.null
    if has_sky and observation.experiment.fields.has_temperature:
        _warn_of_foregrounds(result, store, groups, analysis)


def _warn(message: str) -> None:
    warn_user(message)


def _name_bins(binning: Binning, which: np.ndarray) -> str:
    labels = binning._coordinates
    labels = {name: labels[name] for name in (("k1", "k2", "k3") if "k1" in labels else "xy")}
    indices = np.flatnonzero(which)
    named = [
        f"bin {index} ({', '.join(f'{name} = {v[index]:.3g}' for name, v in labels.items())})"
        for index in indices[:12]
    ]
    return ", ".join(named) + (f" and {len(indices) - 12} more" if len(indices) > 12 else "")


def _warn_of_bins(result: xr.Dataset, binning: Binning, tolerance: float, blur: np.ndarray) -> None:
    kept, distance, n = result.informative.values, result.distance.values, len(binning)
    if not kept.all():
        _warn(
            f"{n - kept.sum()} of {n} bins hold no information of their own and are left out, "
            f"with NaN for their estimates: {_name_bins(binning, ~kept)}."
        )
    if (missed := kept & (distance > tolerance)).any():
        _warn(
            f"estimator.tolerance = {tolerance:g} was not reached; the distance is up to "
            f"{distance[missed].max():.2g} in {_name_bins(binning, missed)}."
        )
    own_share = 1 / (np.diag(result.fisher) * result.fisher_error.values**2)
    # Without the blur itself, the worst case: that all the error lies in the bin's own share.
    blurred = kept & np.where(np.isnan(blur[:n]), distance > own_share, blur[:n] > _MOST_BLUR)
    if blurred.any():
        _warn(
            f"{blurred.sum()} of {n} bins differ from the others by little more than the error of "
            "their templates, so their estimates and errors are unreliable one by one, though fits "
            "of smooth shapes are not; lower estimator.tolerance if you need them: "
            f"{_name_bins(binning, blurred)}."
        )


def _warn_of_templates(result: xr.Dataset, tolerance: float) -> None:
    labels, distance = result.template.values, result.direct_distance.values
    # Below 1e-5 a miss is round-off, and changes no estimate.
    limit = max(1e-5, 1.1 * direct_tolerance(tolerance))
    if (missed := np.flatnonzero(distance > limit)).size:
        worst = missed[distance[missed].argmax()]
        _warn(
            f"{len(missed)} direct templates did not reach their tolerance; the distance is "
            f'{distance[worst]:.2g} for "{labels[worst]}", whose terms may cancel too strongly.'
        )


def _warn_of_foregrounds(
    result: xr.Dataset, store: Store, groups: Groups, analysis: Analysis
) -> None:
    """Warn of a significant foreground that is still in the estimates."""
    measured = [name for name in analysis.reported if name in FOREGROUNDS]
    for name in [name for name in measured if name not in analysis.removal.marginalised]:
        one = result.sel(template=name)
        amplitude, known = float(one.direct_estimate), analysis.removal.in_data.get(name, 0)
        error = _larger_error(float(one.direct_error), one.direct_simulations.values)
        if abs(amplitude - known) > _SIGNIFICANT * error:
            _warn(
                f"The data hold {name} with an amplitude of {amplitude:.3g} ± {error:.2g}"
                f"{f', not the {known:g} that is subtracted' if known else ''}, which biases the "
                f'shape; mask them, or set estimator.marginalise = ["{name}"].'
            )
    cut = [group for group in (groups.of_bins, groups.of_direct) if not group.key.spills]
    if analysis.request.n_fisher and any({*measured} & {*g.templates.direct} for g in cut):
        _warn(
            "This directory was begun by a dshape that left out the foregrounds' power beyond "
            "lmax, so under a mask their amplitudes are some percent high; a new one corrects it."
        )
    instruments = groups.main.observation.instruments
    if measured and sum(one.experiment.fields.has_temperature for one in instruments) > 1:
        _warn(
            f"{measured[0]} has one amplitude for all the instruments. If their frequencies or "
            "source cuts differ, some of it is left in the estimates."
        )
    if not measured:
        _warn_of_skewness(store, groups.main.observation, analysis)


def _larger_error(fisher_error: float, simulations: np.ndarray) -> float:
    scatter = simulations.std(ddof=1) if len(simulations) >= FEWEST_BELIEVED else 0
    return max(fisher_error, float(scatter))


def _warn_of_skewness(store: Store, observation: Observation, analysis: Analysis) -> None:
    """Look for point sources in a run that has no template for them, by the cubic term alone."""
    skies = analysis.request.observed + analysis.request.simulated[:_SKEWED_SKIES]
    stored = [entries.weighted(observation, sky) for sky in skies]
    if not all(chunks.is_stored(store, entry) for entry in stored):
        return
    lmax = observation.experiment.lmax
    n_theta, n_phi = 3 * lmax // 2 + 1, ducc0.fft.good_size(3 * lmax + 1, True)
    areas = ducc0.sht.get_gridweights("GL", n_theta)  # of whole rings
    power = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi) * observation.weight[:, 0, 0]
    correlation = np.polynomial.legendre.legval(np.cos(ducc0.misc.GL_thetas(n_theta)), power)
    fisher = analysis.request.f_sky * 4 * np.pi / 6 * UNIT**2 * areas @ correlation**3

    def amplitude(entry: entries.Entry) -> float:
        (field,) = ducc0.sht.synthesis_2d(
            alm=chunks.read(store, entry)[:1],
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
        _warn(
            f"The temperature is skewed as point sources would skew it, by {data / error:.1f}σ, "
            f'and they would bias the shape; mask them, or add "{POINT_SOURCES}" to '
            "estimator.direct and estimator.marginalise."
        )
