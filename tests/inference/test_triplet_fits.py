"""Fits, scans and tests that use a run's triplets, on a sky with a feature in it."""

import dataclasses
import itertools
import json
import warnings

import numpy as np
import pytest
import tiny_run as tiny
from numpy.testing import assert_allclose
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeWarning, InputError, Measurement, Template
from dshape.cli import main
from dshape.models.algebra import evaluated

OMEGA, FNL = 900.0, 5000.0
FEATURE, RUNNING = f"feature:omega={OMEGA},phase=0", "running-local:n=0.5,pivot=0.001"
SKY = {"fields": "TE", "lmax": 32, "nside": 16, "beam_fwhm_arcmin": 150.0, "pixel_window": False}
CONFIG = {
    "experiment": SKY | {"noise_uk_arcmin": {"T": 600.0, "E": 3.0}},
    "binning": {"k_min": 1e-4, "k_max": 6.4e-3, "per_octave": 2, "k3_min": 3e-4},
}


def made(folder, client, *, seed, fnl, noise_seed=None):
    counts = {"seed": seed, "noise_seed": noise_seed, "n_linear": 0, "n_covariance": 32}
    config = CONFIG | {"monte_carlo": {k: v for k, v in counts.items() if v is not None}}
    sky = dshape.simulate(config, fnl=fnl).compute(scheduler="synchronous")[0]
    with tiny.without_figure():
        return dshape.run(config | {"data": {"map": sky}}, folder, client=client, progress=False)


@pytest.fixture(scope="module")
def runs(tmp_path_factory, client):
    """A sky with the feature; the same with other noise and no feature; and another with it."""
    cases = {
        "signal": {"seed": 1, "noise_seed": 1, "fnl": {FEATURE: FNL}},
        "clean": {"seed": 1, "noise_seed": 2, "fnl": None},
        "other": {"seed": 2, "fnl": {FEATURE: FNL}},
    }
    root = tmp_path_factory.mktemp("triplets")
    with warnings.catch_warnings(action="ignore", category=DshapeWarning):
        for name, keys in cases.items():
            made(root / name, client, **keys)
    return root


@pytest.fixture(scope="module")
def shape(runs):
    return Measurement.load(runs / "signal")


def test_a_feature_is_fitted_from_the_triplets_and_the_fit_says_so(shape):
    fit = shape.fit("local", FEATURE)
    assert fit.triplets.tolist() == [False, True]
    assert fit.snr[1] > 4
    assert abs(fit.fnl[1] - FNL) < 3 * fit.sigma[1]
    assert_allclose(fit.sigma, fit.scatter)
    assert str(fit).count("from the triplets") == 1
    assert "from the triplets" in str(dshape.limits(fit))
    with pytest.warns(DshapeWarning, match=r"bins keep .* without_triplets\(\) left them out"):
        assert shape.without_triplets().fit(FEATURE).sigma > 1.5 * fit.sigma[1]


@pytest.mark.parametrize("covariance", ["simulations", "fisher"])
def test_a_scale_invariant_fit_is_that_of_the_bins_even_beside_another(shape, covariance):
    shape, names = shape.with_covariance(covariance), ["local", "dbi", shape.evaluate("ghost")]
    alone, beside = shape.without_triplets().fit(*names), shape.fit(*names, FEATURE)
    assert_allclose(shape.fit(*names).fnl, alone.fnl, rtol=1e-14)
    assert_allclose([beside.fnl[:3], beside.sigma[:3]], [alone.fnl, alone.sigma], rtol=1e-7)
    assert_allclose(beside.cosines[:3, :3], alone.cosines, atol=1e-7)
    assert beside.chi2 == alone.chi2


def test_a_joint_fit_separates_a_sum_into_its_parts(shape):
    both = Template({"local": 1.0, RUNNING: 2.0})
    plain, mixed = shape.fit("local", RUNNING, joint=True), shape.fit("local", both, joint=True)
    assert plain.triplets.all()
    assert_allclose([mixed.fnl.sum(), 2 * mixed.fnl[1]], plain.fnl, rtol=1e-3)


def test_a_model_too_fine_for_the_bins_draws_the_warning(shape):
    with pytest.warns(DshapeWarning, match="has structure finer than the window functions"):
        fit = shape.fit(
            Template(lambda k1, k2, k3: np.sin(2e4 * (k1 + k2 + k3)), name="fast", tilt=False)
        )
    assert fit.unresolved[0]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda m: m.select(x_min=0.1), r"select\(\) cut some bins"),
        (lambda m: m.with_covariance("hybrid"), "hybrid covariance"),
        (
            lambda m: dataclasses.replace(m, fisher=m.fisher / 4).with_covariance("fisher"),
            "matrix was",
        ),
        (lambda m: dataclasses.replace(m, estimate=2 * m.estimate), "were changed"),
        (lambda m: dataclasses.replace(m, simulations=m.simulations[:25]), "were changed"),
    ],
)
def test_a_changed_copy_falls_back_on_its_bins_and_says_why(shape, change, reason):
    with pytest.warns(DshapeWarning, match=f"are not used, since .*{reason}"):
        assert not change(shape).fit(FEATURE).triplets[0]


def test_a_dataset_with_fewer_simulations_keeps_its_triplets(runs, shape):
    fewer = Measurement.load(dshape.Run(runs / "signal").result.isel(sim=slice(25))).fit(FEATURE)
    assert fewer.triplets[0]
    assert fewer.fnl == shape.fit(FEATURE).fnl
    assert fewer.sigma != shape.fit(FEATURE).sigma


def test_a_scan_fits_every_point_as_a_fit_does(shape):
    scanned = dshape.scan(shape, "running-local:pivot=0.001", {"n": [0.0, 0.5]}, marginalise="dbi")
    joint = shape.fit(RUNNING, "dbi", joint=True)
    assert scanned.triplets
    assert_allclose([scanned.fnl[1], scanned.sigma[1]], [joint.fnl[0], joint.sigma[0]], rtol=1e-5)
    assert_allclose(scanned.template[0], shape.evaluate("local"), rtol=1e-4)
    plain = dshape.scan(shape, "quasi-single-field", {"nu": [1.0]})
    assert "triplets" not in plain.attrs


def test_a_nuisance_that_depends_on_scale_takes_a_collider_scan_to_the_triplets(shape):
    scanned = dshape.scan_exchange(shape, vertices="spin2", mu=3, c_s=5, marginalise=FEATURE)
    joint = shape.fit(Template("spin2:mu=3,c_s=5"), FEATURE, joint=True)
    assert_allclose(scanned.snr.item(), joint.snr[0], rtol=1e-4)


def test_a_sum_with_a_term_that_depends_on_scale_is_scanned_as_each_point_is_fitted(shape):
    theory = {"local": lambda g: g, FEATURE: 1.0}
    scanned = dshape.scan(shape, theory, {"g": [-0.2, 0.3]})
    each = shape.fit(*(Template(theory, g=g) for g in (-0.2, 0.3)))
    assert_allclose([scanned.fnl, scanned.information], [each.fnl, each.information], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.* models .*(unresolved|lose over half)")
def test_the_frequency_is_found_and_its_significance_is_global(runs, shape):
    omega = np.linspace(300, 1500, 25)
    found = dshape.scan_frequencies(shape, "feature", frequencies=omega, draws=2000)
    assert abs(found.snr.idxmax() - OMEGA) <= 100
    assert found.triplets
    assert found.p_value < 0.01
    here, phases = found.sel(omega=OMEGA), [FEATURE, f"feature:omega={OMEGA},phase=pi/2"]
    joint = shape.fit(*phases, joint=True).fnl
    assert_allclose([here.fnl, here.phase], [np.hypot(*joint), np.arctan2(*joint[::-1])], rtol=1e-4)
    clean = Measurement.load(runs / "clean").with_covariance("fisher")
    scanned = dshape.scan(clean, "feature:phase=0", {"omega": omega})
    searched = dshape.look_elsewhere(clean, scanned)
    assert searched.local == pytest.approx(abs(scanned.snr).max())
    white = clean._triplet_fitter.likelihood.whiten(np.c_[scanned.template, scanned.mode_template])
    noise = np.random.default_rng(5).normal(size=(white.shape[1], 20_000))
    largest = abs(white / np.linalg.norm(white, axis=1)[:, None] @ noise).max(axis=0)
    assert searched.p_value == pytest.approx((largest > searched.local).mean(), abs=0.02)
    for other in (clean.without_triplets(), Measurement.load(runs / "other")):
        with pytest.raises(InputError, match="no templates on the triplets"):
            dshape.look_elsewhere(other, scanned)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give a family and frequencies"),
        ({"frequencies": [10]}, "Give family"),
        ({"family": "feature", "frequencies": []}, "empty"),
        ({"family": "resonance", "frequencies": [1, 50]}, "give C from"),
    ],
)
def test_a_scan_of_frequencies_names_what_it_lacks(shape, keys, message):
    with pytest.raises(InputError, match=message):
        dshape.scan_frequencies(shape, **keys)


def test_the_likelihood_and_cobaya_are_those_of_the_fit(runs, shape):
    fit, model = shape.fit(FEATURE), shape.evaluate(FEATURE, triplets=True)
    heights = shape.log_likelihood(
        np.outer([0, *fit.fnl, *fit.fnl + fit.sigma], model), templates=model
    )
    assert_allclose(
        heights - [-shape.chi2 / 2, heights[0], heights[1]],
        [0, fit.snr[0] ** 2 / 2, -0.5],
        atol=1e-6,
    )
    cobaya = pytest.importorskip("cobaya")
    entry = {"template": "running-local:pivot=0.001", "sampled": ["n"]}
    options = {"measurement": str(runs / "signal"), "templates": {"a": entry, "b": "dbi"}}
    info = {
        "likelihood": {"dshape.cobaya.ShapeLikelihood": options},
        "params": {name: {"prior": {"min": -1e4, "max": 1e4}} for name in "abn"},
    }
    loglike, fixed = cobaya.get_model(info).loglike, shape.evaluate("dbi", triplets=True)
    point, flat = {"a": 300, "b": -50, "n": 0.5}, {"a": 1, "b": 1, "n": 0}
    model = 300 * shape.evaluate(RUNNING, triplets=True) - 50 * fixed
    expected = pytest.approx(shape.log_likelihood(model, templates=fixed))
    assert loglike(point, return_derived=False) == expected
    late = cobaya.get_model(info).loglike
    late(flat)
    with pytest.warns(DshapeWarning, match="triplets: true"):
        assert late(point, return_derived=False) == expected
    options["triplets"] = True
    assert cobaya.get_model(info).loglike(flat)[0] == pytest.approx(loglike(flat)[0])


def test_two_skies_combine_as_independent_estimates(runs, shape, tmp_path):
    parts = [shape, Measurement.load(runs / "other")]
    fits = [part.with_covariance("fisher").fit(FEATURE) for part in parts]
    weights = np.array([fit.sigma[0] ** -2 for fit in fits])
    shares = weights / weights.sum()
    both = parts[0].combine(parts[1])
    fit = both.fit(FEATURE, "local")
    assert fit.triplets[0]
    assert fit.fnl[0] == pytest.approx(shares @ [one.fnl[0] for one in fits])
    assert fit.sigma[0] == pytest.approx(np.linalg.norm(shares * [one.scatter[0] for one in fits]))
    assert_allclose([fit.fnl[1:], fit.sigma[1:]], [both.fit("local").fnl, both.fit("local").sigma])
    both.to_npz(tmp_path / "both.npz")
    again = Measurement.load(tmp_path / "both.npz").fit(FEATURE, "local")
    assert_allclose([again.fnl, again.sigma], [fit.fnl, fit.sigma])
    with pytest.warns(DshapeWarning, match="has none to combine"):
        assert not shape.combine(parts[1].without_triplets()).fit(FEATURE).triplets[0]


def test_a_null_test_sees_a_feature_that_only_one_map_holds(runs, shape, capsys):
    clean = Measurement.load(runs / "clean")
    test = dshape.null_test(shape, clean, templates=["local", FEATURE])
    assert test.fit.triplets.tolist() == [False, True]
    difference = shape.fit(FEATURE).fnl - clean.fit(FEATURE).fnl
    assert test.fit.fnl[1] == pytest.approx(difference[0], abs=test.fit.sigma[1])
    assert test.fit.sigma[1] < clean.fit(FEATURE).sigma  # since the sky cancels
    assert test.fit.snr[1] > 5
    assert "from the triplets" in str(test)
    with pytest.warns(DshapeWarning, match="bins keep") as caught:
        assert not dshape.null_test(shape, clean.without_triplets(), templates=FEATURE).fit.triplets
    assert any("has none to compare" in str(warning.message) for warning in caught)
    main(["null", str(runs / "signal"), str(runs / "clean"), "--template", FEATURE, "--json"])
    assert json.loads(capsys.readouterr().out)["fits"][FEATURE]["fnl"] == pytest.approx(
        test.fit.fnl[1]
    )


def holding(shape, model):
    """Return a measurement whose estimates are the mean ones for `model`."""
    modes, shape = (
        shape.evaluate(model, triplets=True)[len(shape) :],
        shape.with_covariance("fisher"),
    )
    response, bins = shape._triplets.response[:, shape.informative], np.zeros(len(shape))
    bins[shape.informative] = (
        np.linalg.lstsq(response / (norm := np.linalg.norm(response, axis=0)), modes)[0] / norm
    )
    return dataclasses.replace(
        shape, estimate=bins, _triplets=dataclasses.replace(shape._triplets, estimate=modes)
    )


@pytest.mark.filterwarnings("ignore:An S/N is over 3")
def test_the_shape_against_scale_is_that_of_the_sky(shape, tmp_path):
    rising = Template(lambda k1, k2, k3: 100 * np.maximum(np.maximum(k1, k2), k3) / 1e-3)
    flat = dshape.scale_dependence(holding(shape, Template({"constant": 100.0})), per_octave=1)
    assert flat["shape"].values.tolist() == [
        "equilateral",
        "flattened",
        "squeezed",
        "highly squeezed",
    ]
    assert flat.estimate.count() > 8
    assert abs(flat.estimate / 100 - 1).max() < 0.05
    found = dshape.scale_dependence(holding(shape, rising), templates="constant", per_octave=2)
    inner = found.sel(shape="constant", k=slice(4e-4, 2e-3))
    assert_allclose(inner.estimate, 100 * inner.k / 1e-3, rtol=0.1)
    noisy = dshape.scale_dependence(shape, [(1, 1)], templates="local")
    assert_allclose(noisy.error, noisy.simulation_error)
    assert 0.7 < (noisy.error / noisy.fisher_error).median() < 1.4
    alone = dshape.scale_dependence(shape, [(1, 1)], marginalise=False)
    assert (alone.fisher_error < noisy.fisher_error[:1]).sum() == noisy.fisher_error[:1].count()
    assert len(dshape.plot.scales(noisy).axes) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"per_octave": 4}, "give 1 or 2"),
        ({"shapes": [(0.1, 0.5)]}, "is no shape"),
        ({"shapes": np.empty((0, 2))}, "give a list of pairs"),
        ({"shapes": [(1e-4, 1)]}, "has no bin at"),
        ({"templates": ["local", "local"]}, "one name"),
        ({"templates": "local", "marginalise": ["equilateral"]}, "give True or False"),
    ],
)
def test_what_has_no_scale_dependence_is_refused(shape, keys, message):
    with pytest.raises(InputError, match=message):
        dshape.scale_dependence(shape, **keys)


def test_scales_that_cannot_be_trusted_are_warned_of(runs, shape):
    with pytest.warns(DshapeWarning, match="as fine as those of"):
        dshape.scale_dependence(runs / "clean", per_octave=2)
    with pytest.warns(DshapeWarning, match="long tails"):
        dshape.scale_dependence(holding(shape, Template({"local": 1e6})), templates="local")


def test_the_figures_of_the_bins_give_the_fit_of_the_bins(shape):
    with warnings.catch_warnings(action="ignore", category=DshapeWarning):
        labels = [
            draw(one, [FEATURE]).get_legend_handles_labels()[1]
            for draw in (dshape.plot.bands, dshape.plot.squeezed_limit)
            for one in (shape, shape.without_triplets())
        ]
    assert labels[::2] == labels[1::2]


def test_the_command_draws_the_scales(runs, tmp_path):
    main(["plot", str(runs / "signal"), "--figure", "scales", "--out", str(tmp_path)])
    assert (tmp_path / "scales.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "text",
    ["k1 + k2 + k3", "k1 - k2 + k3", "k1 * q2 / k3 * k2", "(k1 + k2) * (k1 + k2) * k3 + 2 * q1"],
)
def test_a_formula_is_averaged_over_every_order_that_differs(text):
    k, q = np.random.default_rng(2).uniform(1, 2, (2, 3, 5))
    names = [f"{letter}{n}" for letter in "kq" for n in (1, 2, 3)]
    each = [
        eval(text, dict(zip(names, [*k[[*order]], *q[[*order]]], strict=True)))
        for order in itertools.permutations(range(3))
    ]
    assert_allclose(evaluated(text, k, q), np.mean(each, axis=0))
