"""The triplets of a run: their numerators and response, and the exact normalisation of a fit."""

import pickle
import shutil

import numpy as np
import pytest
import tiny_run as tiny
import xarray as xr
from numpy.testing import assert_allclose
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeWarning, InputError, Measurement, Template
from dshape.estimator.estimates import Estimator
from dshape.estimator.fisher import Fisher
from dshape.pipeline import description
from dshape.pipeline.result.assemble import estimator_of
from dshape.pipeline.result.triplets import Calibration
from dshape.sky.overlap import largest_radius
from dshape.templates import cell_products, triplets
from dshape.templates.ideal import ideal_fisher, whitened
from dshape.templates.triples import all_triples

pytestmark = pytest.mark.filterwarnings("ignore::dshape.DshapeWarning")
FINE = {"per_octave": 2}
FEATURE, RUNNING = "feature:omega=1500,phase=0", "running-local:n=0.5,pivot=0.001"
SOURCES = "point-sources"


def forecast(client, out=None, **changes):
    return dshape.forecast(tiny.sky_config(**changes), out, client=client, progress=False)


def amplitudes(result, name):
    """Return the fit of each simulation from the triplets."""
    fitter = Measurement.load(result)._triplet_fitter
    white = fitter.likelihood.whiten(fitter.predict(Template(name)).values)
    return fitter.simulations() @ white / (white @ white)


def with_pairs(count, fnl, **changes):
    """Return changes whose simulations are pairs of skies with opposite signals."""
    config = tiny.sky_config(**changes)
    plus, gaussian = (dshape.simulate(config, count, fnl=x).compute() for x in (fnl, None))
    both = plus.isel(sim=np.arange(2 * count) // 2).drop_vars("sim")
    both.values[1::2] = 2 * gaussian.values - plus.values
    own = {"files": both, "covariance": {"first": 0, "last": 2 * count - 1}}
    counts = {"n_linear": 0, "n_covariance": 2 * count, "n_fisher": 10}
    return changes | {"simulations": own, "monte_carlo": counts}


def odd(values):
    return (values[::2] - values[1::2]) / 2


@pytest.mark.parametrize("edges", ["merge", "drop"])
@pytest.mark.parametrize("linear_term", ["soft", "full"])
def test_the_triplets_sum_to_the_bins(tmp_path, client, edges, linear_term):
    estimator = {"linear_term": linear_term, "direct": [SOURCES], "marginalise": [SOURCES]}
    result = tiny.run(tmp_path, client, binning=FINE | {"edges": edges}, estimator=estimator)
    summed = result.drop_dims("triplet2").groupby("triplet_bin").sum("triplet")
    sigma = np.diag(result.fisher) ** 0.5
    assert_allclose(summed.triplet_numerator / sigma, result.numerator / sigma, atol=1e-4)
    numerators = result.simulations.values @ result.response.values.T
    found = summed.triplet_simulations.transpose("sim", ...)
    assert_allclose(found / sigma, numerators / sigma, atol=1e-4)
    bias = result.response.values @ result.isw_bias.values
    assert_allclose(summed.triplet_isw_response / sigma, bias / sigma, atol=1e-4)
    members = 1.0 * (result.triplet_bin.values == np.arange(len(sigma))[:, None])
    response = members @ result.triplet_response.values @ members.T
    assert_allclose((response - result.response) / np.outer(sigma, sigma), 0, atol=1e-4)
    x = (result.k1 / result.k3).groupby("triplet_bin").mean()
    assert_allclose(x, result.x)


def test_they_are_the_bins_of_a_3d_projection(tmp_path, client):
    """That run has its own templates, and a Monte Carlo response for every triplet."""
    changes = {"estimator": {"tolerance": 1e-4}, "monte_carlo": {"n_fisher": 10}}
    flat = tiny.run(tmp_path, client, **changes)
    deep = tiny.run(tmp_path, client, **changes, binning={"projection": "3d"})
    assert "triplet" not in deep.dims
    for side in ("k1", "k2", "k3"):
        assert_allclose(flat[side], deep[side])
    sigma = np.diag(deep.fisher) ** 0.5
    assert_allclose(flat.triplet_numerator / sigma, deep.numerator / sigma, atol=0.05)
    gap = (flat.triplet_response.values - deep.response.values) / np.outer(sigma, sigma)
    assert abs(gap).max() < 0.15


def test_a_matrix_that_weights_and_repeats_triplets_keeps_each_once(tmp_path, client):
    plain = tiny.run(tmp_path, client, estimator={"tolerance": 1e-4})
    matrix = np.random.default_rng(1).uniform(-1, 2, (3, plain.sizes["triplet"]))
    mixed = tiny.run(
        tmp_path, client, estimator={"tolerance": 1e-4}, binning={"projection": matrix}
    )
    sigma = np.diag(plain.triplet_response) ** 0.5
    assert_allclose(mixed.triplet_numerator / sigma, plain.triplet_numerator / sigma, atol=0.1)
    assert_allclose(matrix @ mixed.triplet_numerator.values, mixed.numerator, rtol=1e-6)
    errors = [
        dshape.scale_dependence(Measurement.load(r), templates="local", shapes=[(1, 1)])
        for r in (plain, mixed)
    ]
    assert_allclose(*(one.fisher_error for one in errors), rtol=0.2)


def test_the_full_linear_term_reaches_the_triplets(tmp_path, client):
    """At this resolution the soft term holds every multipole, so the two are one."""
    counts = {"monte_carlo": {"n_covariance": 0}}
    soft = tiny.run(tmp_path / "soft", client, **counts)
    full = tiny.run(tmp_path / "full", client, **counts, estimator=tiny.FULL)
    assert_allclose(full.mode_estimate, soft.mode_estimate, atol=1e-3)
    none = tiny.run(tmp_path / "full", client, monte_carlo={"n_covariance": 0, "n_linear": 0})
    assert abs(none.mode_estimate - soft.mode_estimate).max() > 0.1


def test_turning_them_off_changes_nothing_else_and_on_again_needs_no_sky(tmp_path, client):
    without = tiny.run(tmp_path, client, estimator={"triplets": False})
    assert not {"triplet", "mode"} & {*without.dims}
    with pytest.raises(InputError, match=r"estimator\.triplets = false"):
        Measurement.load(without).evaluate(FEATURE, triplets=True)
    with tiny.watching() as done:
        whole = tiny.run(tmp_path, client)
    assert {unit.stage for unit in done} == {"triplets"}
    tiny.assert_same(whole[[*without.data_vars]], without)
    tiny.assert_same(whole)


def test_past_the_limit_a_run_says_that_it_keeps_none(client, monkeypatch, capsys):
    count = len(dshape.Binning(**tiny.config()["binning"]).triplets)
    monkeypatch.setattr(description, "MOST_TRIPLETS", count)
    assert forecast(client).sizes["triplet"] == count
    monkeypatch.setattr(description, "MOST_TRIPLETS", count - 1)
    result = dshape.forecast(tiny.sky_config(), client=client)
    assert "triplet" not in result.dims
    assert f"keeps no triplets, since its binning has {count}" in "".join(capsys.readouterr())


def test_a_forecast_has_the_errors_of_direct_estimators_and_knows_what_it_loses(client):
    names = [FEATURE, "feature:omega=1500,phase=pi/2", RUNNING]
    experiment = {"lmax": 40, "beam_fwhm_arcmin": 120.0, "nside": None}
    binning = {"k_min": 1e-4, "k_max": 6.4e-3, "per_octave": 4, "k3_min": 0}
    changes = {"experiment": experiment, "estimator": {"direct": names}}
    shape = Measurement.load(forecast(client, **changes, binning=binning))
    direct = shape.fit_direct(*names).sigma
    assert_allclose(shape.fit(*names).sigma, 1.05 * direct, rtol=0.05)
    assert shape.without_triplets().fit(FEATURE).sigma > 2 * direct[0]
    coarse = Measurement.load(
        forecast(client, **changes, binning=binning | {"k_max": 8e-4, "per_octave": 1})
    )
    with pytest.warns(DshapeWarning, match="The triplets keep about"):
        fit = coarse.fit(*names)
    assert fit.information.min() < 0.5
    lost = 1 / fit.information - 1  # which 32 random sums give to 25%
    assert_allclose(lost, (fit.sigma / direct) ** 2 - 1, rtol=0.6)


def test_regions_are_summed_as_each_would_be_alone(tmp_path, client):
    forecast(client, tmp_path)
    group = tiny.group(tmp_path)
    weight, templates = group.observation.weight, group.bins_with([])
    other = weight * np.geomspace(1, 0.1, len(weight))[:, None, None] * [[1, 0.2], [0.2, 0.3]]
    regions, setting = [(0.3, weight), (0.9, other)], (dshape.Cosmology(), "TE", 2)
    both, *each = (
        cell_products.window_sums(templates, group.binning, cell_products.IdealSky(*setting, own))
        for own in (regions, *([(1.0, w)] for _, w in regions))
    )
    for name in ("fisher", "products"):
        assert tiny.difference(both[name], 0.3 * each[0][name] + 0.9 * each[1][name]) < 1e-4
    sums = triplets.triplet_sums(
        templates, group.binning, cell_products.IdealSky(*setting, regions)
    )
    apart, triples = triplets.triplet_templates(templates, group.binning), all_triples(2, tiny.LMAX)
    whole = sum(x * ideal_fisher(whitened(apart, w), triples, len(apart)) for x, w in regions)
    assert tiny.difference(sums["triplets"], whole) < 1e-4
    assert_allclose(
        sums["weights"] @ whole @ sums["weights"].T, np.eye(len(sums["weights"])), atol=1e-3
    )


def test_an_injected_feature_comes_back_and_the_exact_response_agrees(tmp_path, client):
    changes = with_pairs(12, {FEATURE: 500}, binning=FINE)
    changes["monte_carlo"]["n_fisher"] = 60  # which leave 2.5% of noise in the direct estimator
    result = tiny.run(tmp_path, client, **changes, estimator={"direct": [FEATURE], **tiny.FULL})
    ours, direct = odd(amplitudes(result, FEATURE)), odd(result.direct_simulations.values[:, 0])
    assert ours.mean() / direct.mean() == pytest.approx(1, abs=0.08)
    modelled, exact = (
        Measurement.load(result).fit(FEATURE),
        dshape.Run(tmp_path).fit(FEATURE, draws=40),
    )
    assert 0 < exact.normalisation_error < 0.03
    assert exact.normalisation == pytest.approx(1, abs=0.1)
    assert_allclose(exact.fnl, modelled.fnl / exact.normalisation)
    assert "normalised exactly" in str(exact)


def test_the_exact_normalisation_mends_a_response_that_is_wrong(tmp_path, client):
    """With the ideal matrix, half of the sky is taken for all of it."""
    hidden = {
        "array": 1.0 * (np.arange(12 * tiny.NSIDE**2) < 6 * tiny.NSIDE**2),
        "ordering": "ring",
    }
    changes = with_pairs(30, {FEATURE: 500}, binning=FINE) | {"data": {"mask": hidden}}
    estimator = {"fisher": "ideal", "direct": [], **tiny.FULL}
    result = tiny.run(tmp_path, client, **changes, estimator=estimator, experiment={"f_sky": 1.0})
    found = odd(amplitudes(result, FEATURE)) / 500
    exact = dshape.Run(tmp_path).fit(FEATURE, draws=30)
    error = np.hypot(found.std() / len(found) ** 0.5, exact.normalisation_error[0])
    assert error < 0.05
    assert exact.normalisation == pytest.approx(found.mean(), abs=3 * error)
    assert exact.normalisation < 0.7
    assert f"exactly, to {(exact.normalisation_error / exact.normalisation)[0]:.1%}" in str(exact)
    # With no simulations its error is a Fisher error, which must be their scatter too.
    counts = {"monte_carlo": {"n_linear": 32, "n_covariance": 0}}
    own = {"binning": FINE, "data": {"mask": hidden}, "experiment": {"f_sky": 1.0}}
    tiny.run(tmp_path / "bare", client, **own, **counts, estimator=estimator)
    sigma = dshape.Run(tmp_path / "bare").fit(FEATURE, draws=30).sigma
    counts["monte_carlo"]["n_covariance"] = 96
    skies = amplitudes(
        tiny.run(tmp_path / "bare", client, **own, **counts, estimator=estimator), FEATURE
    )
    assert sigma == pytest.approx(skies.std() / exact.normalisation, rel=0.25)


def test_a_model_that_the_mask_damps_is_warned_of_unless_the_response_is_exact(
    tmp_path, client, recwarn
):
    sky = {"fields": "T", "lmax": 32, "nside": 16, "beam_fwhm_arcmin": 240, "noise_uk_arcmin": 30}
    config = {
        "experiment": sky,
        "binning": {"k_min": 1.875e-4, "k_max": 6e-3, "per_octave": 2},
        "monte_carlo": {"n_linear": 2, "n_covariance": 0, "n_fisher": 10},
    }
    cap = {"array": np.arange(12 * 16**2) < 3 * 16**2, "ordering": "ring"}
    config["data"] = {"map": dshape.simulate(config).compute()[0], "mask": cap}
    with tiny.without_figure():
        shape = Measurement.load(dshape.run(config, tmp_path, client=client, progress=False))
    fast = "feature:omega=2000,phase=0"
    with pytest.warns(DshapeWarning, match="so that the mask damps it"):
        assert shape.fit(fast, "feature:omega=100,phase=pi/2").unresolved.tolist() == [True, False]
    recwarn.clear()
    exact = dshape.Run(tmp_path).fit(fast, draws=40)
    assert exact.normalisation + 2 * exact.normalisation_error < 0.95
    assert not exact.unresolved
    assert not [one for one in recwarn if "mask damps" in str(one.message)]


def test_an_edge_cuts_the_triangles_that_geometry_says():
    """A line meets a convex figure in proportion to its perimeter."""
    half = 1.0 * (np.arange(12 * 256**2) < 6 * 256**2)[None]
    edge_over_area, perimeter = 1.0, 3 * 3**0.5
    expected = 0.1 / (edge_over_area * perimeter / (2 * np.pi))
    assert largest_radius(half, 0.1) == pytest.approx(expected, rel=0.08)
    assert largest_radius(half**0, 0.1) == np.inf


def test_3d_bins_know_that_they_keep_the_scale(client):
    names = [FEATURE, "feature:omega=2000,phase=pi/2"]
    result = forecast(client, binning=FINE | {"projection": "3d"}, estimator={"direct": names})
    shape = Measurement.load(result)
    fit, direct = shape.fit(*names), shape.fit_direct(*names)
    assert_allclose(fit.information, (direct.sigma / fit.sigma) ** 2, atol=0.15)


def test_a_filter_is_warned_of_unless_the_response_is_exact(tmp_path, client, recwarn):
    shape = Measurement.load(
        tiny.run(
            tmp_path, client, experiment={"filter": "map_filters:halved"}, data={"check": False}
        )
    )
    with pytest.warns(DshapeWarning, match=r"Run\.fit computes it exactly"):
        shape.fit(FEATURE)
    recwarn.clear()
    shape.fit("local")
    assert dshape.Run(tmp_path).fit(FEATURE, draws=20).normalisation == pytest.approx(1, abs=0.25)
    assert not [one for one in recwarn if "experiment.filter" in str(one.message)]


def test_a_contaminant_is_removed_as_from_the_bins(tmp_path, client):
    size, own = 2e9, {"direct": [SOURCES], **tiny.FULL}
    changes = with_pairs(16, {SOURCES: size}, binning=FINE)
    left_in = tiny.run(tmp_path, client, **changes, estimator=own)
    free = tiny.run(tmp_path, client, **changes, estimator=own | {"marginalise": [SOURCES]})
    known = tiny.run(tmp_path, client, **changes, estimator=own | {"subtract": {SOURCES: size}})
    model = "feature:omega=500,phase=0"
    bias, rest = (odd(amplitudes(result, model)) for result in (left_in, free))
    assert abs(bias.mean()) > 6 * bias.std() / len(bias) ** 0.5
    assert abs(rest.mean()) < 0.2 * abs(bias.mean())
    before, after = (Measurement.load(result).fit(model).fnl for result in (left_in, known))
    assert before - after == pytest.approx(bias.mean(), rel=0.3)
    huge = tiny.run(
        tmp_path, client, **changes, estimator=own | {"subtract": {SOURCES: 1e5 * size}}
    )
    with pytest.warns(DshapeWarning, match=f"They hold {SOURCES} at"):
        Measurement.load(huge).fit(model)


def test_the_lensing_that_is_subtracted_is_that_of_the_triplets(tmp_path, client):
    off, on = (
        tiny.run(tmp_path, client, estimator={"subtract_isw_lensing": x}) for x in (False, True)
    )
    shifts = [Measurement.load(r).fit(RUNNING).fnl for r in (off, on)]
    deep = [
        Measurement.load(
            tiny.run(
                tmp_path,
                client,
                estimator={"subtract_isw_lensing": x},
                binning={"projection": "3d"},
            )
        )
        for x in (False, True)
    ]
    expected = [shape.fit(RUNNING).fnl for shape in deep]
    assert np.subtract(*shifts) == pytest.approx(np.subtract(*expected), rel=0.25)


@pytest.mark.parametrize(
    ("template", "draws", "message"),
    [
        ("local", 0, "draws = 0"),
        ("local", 1.5, "draws = 1.5"),
        (np.ones(5), None, "give a formula"),
    ],
)
def test_what_has_no_exact_fit_is_refused(template, draws, message):
    with pytest.raises(InputError, match=message):
        dshape.Run(tiny.reference()).fit(template, draws=draws)


def test_large_matrices_open_lazily_but_a_measurement_stands_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("dshape._format.EAGER_BYTES", 0)
    out = tiny.copy_of_reference(tmp_path)
    expected = Measurement.load(tiny.stored_result(out)).fit(FEATURE).fnl
    result = dshape.Run(out).result
    assert result.triplet_response.chunks
    assert result.mode_window.chunks
    assert not result.triplet_numerator.chunks
    sources = result, out, xr.open_zarr(out / "result.zarr"), result.isel(triplet=0, triplet2=0)
    loaded = [Measurement.load(source) for source in sources]
    assert not Measurement.load(result.isel(mode=slice(-1))).fit(FEATURE).triplets[0]
    next((out / "result.zarr/mode_window").glob("0*")).unlink()
    with pytest.raises(InputError, match="it has lost mode_window"):
        Measurement.load(out)
    shutil.rmtree(out)
    for shape in loaded:
        assert_allclose(pickle.loads(pickle.dumps(shape)).fit(FEATURE).fnl, expected)


def test_the_exact_fit_does_not_depend_on_how_the_modes_were_turned(tmp_path, client):
    """The order of the contaminants changes the round-off that picks them."""
    found = []
    for free in (["isw-lensing", SOURCES], [SOURCES, "isw-lensing"]):
        tiny.run(tmp_path, client, binning=FINE)  # so that the sources join a finished run
        tiny.run(
            tmp_path, client, binning=FINE, estimator={"direct": [SOURCES], "marginalise": free}
        )
        found.append(dshape.Run(tmp_path).fit(FEATURE, draws=12))
    assert_allclose(*([fit.fnl, fit.normalisation] for fit in found), rtol=1e-3)
    assert found[0].normalisation == pytest.approx(1, abs=0.2)


def test_a_full_term_beyond_the_soft_one_is_shared_out_and_warned_of(tmp_path, client):
    experiment = {"fields": "T", "lmin": 65, "lmax": 80, "nside": 64, "beam_fwhm_arcmin": 60.0}
    config = tiny.sky_config(
        experiment=experiment | {"noise_uk_arcmin": 100.0},
        binning={"k_min": 4e-3, "k_max": 8e-3, "k3_min": 0},
        estimator={"direct": [], **tiny.FULL},
        monte_carlo={"n_covariance": 0},
    )
    data = {"map": dshape.simulate(config).compute()[0]}
    with tiny.without_figure():
        result = dshape.run(config | {"data": data}, tmp_path, client=client, progress=False)
    assert_allclose(result.triplet_numerator.groupby("triplet_bin").sum(), result.numerator, 1e-6)
    with pytest.warns(DshapeWarning, match="They have no linear term"):
        Measurement.load(result).fit(FEATURE)


def test_what_a_mask_moves_between_fine_bins_is_not_taken_for_a_loss(tmp_path, client):
    """Some of each bin's response is moved to its neighbours, as a mask would move it."""
    forecast(client, tmp_path, binning={"per_octave": 6, "k_min": 2e-4})
    run = dshape.Run(tmp_path)
    group, request = run._group, run._last.request
    ideal = estimator_of(run._store, group, request, group.templates.outputs, ())
    response, n = ideal.raw.response.copy(), len(group.binning)
    places = np.log([group.binning.x, group.binning.y]).T
    near = 1.0 * (abs(places - places[:, None]).max(axis=-1) < 0.12) - np.eye(n)
    moved = near * np.minimum.outer(own := np.diag(response)[:n].copy(), own) / 16
    response[:n, :n] += moved - np.diag(moved.sum(axis=1))
    lost = 1 - np.median(np.diag(response)[:n] / own)
    assert lost > 0.2
    coupled = Estimator(ideal.outputs, Fisher.of(response[None]), ())
    gains = [Calibration(group, one, (), run._store)._gains for one in (ideal, coupled)]
    assert 0 < 1 - np.median(gains[1] / gains[0]) < lost / 3
