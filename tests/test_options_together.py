"""What must hold for any choice of options, on seeded draws in which every two options meet.

A new option is a row of `OPTIONS`, used in `configuration`, or of `VIEWS`, used in `examined`. Only
public names are used.
"""

import dataclasses
import itertools
import random
import shutil
import types
from unittest import mock

import dask
import healpy
import numpy as np
import pytest
from distributed import Client
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pixell import enmap

import dshape

SEED = 21
OPTIONS = {
    "fields": ("T", "E", "TE"),
    "grid": ("healpix", "car"),
    "mask": ("whole", "cut"),
    "noise": ("even", "uneven", "red"),  # the last is uneven too
    "weighting": ("diagonal", "exact", "local"),
    "instruments": ("one", "two"),
    "filter": ("unfiltered", "filtered"),
    "ranges": ("alike", "by-field"),  # with a calibration for each
    "lensing": ("left", "free"),
    "linear_term": ("soft", "shared", "full"),
    "contaminant": ("kept", "marginalised", "subtracted"),
    "maps": ("sky", "null"),
    "projection": ("2d", "3d", "matrix"),
    "triplets": ("kept", "none"),
    "resume": ("interrupted", "changed-back"),
}
# These need no run, so every case is tried with all their combinations.
VIEWS = {
    "covariance": ("fisher", "simulations", "hybrid", "sample"),
    "bins": ("all", "selected"),
    "reload": ("zarr", "npz"),
}
NSIDE, LMAX, PAIRS = 8, 16, 16
CUT = 0.125  # the share of the sky, about the equator
BINS = {"k_min": 2e-4, "k_max": 1.6e-3, "per_octave": 1, "k3_min": 5e-4}
SEPARABLE, MODEL, SOURCES = ("local", "equilateral"), "spin2:mu=3,c_s=5", "point-sources"
ISW, FEATURE = "isw-lensing", "feature:omega=1000,phase=0"
SUBTRACTED = 1e9  # about the error of the sources' amplitude
pytestmark = pytest.mark.filterwarnings("ignore::dshape.DshapeWarning")


def pairs_in(choice):
    return set(itertools.combinations(choice.items(), 2))


IMPOSSIBLE = {
    *((("fields", "E"), ("contaminant", c)) for c in ("marginalised", "subtracted")),  # T alone
    *((("weighting", method), ("instruments", "two")) for method in ("diagonal", "exact")),
    (("noise", "red"), ("weighting", "exact")),
    (("weighting", "exact"), ("filter", "filtered")),
}


def is_possible(choice):
    return not pairs_in(choice) & IMPOSSIBLE


def drawn_choices(rng):
    """Draw until every possible pair of values has met, each time keeping the best of many."""

    def candidates(count):
        drawn = ({k: rng.choice(values) for k, values in OPTIONS.items()} for _ in range(count))
        return [*filter(is_possible, drawn)]

    unmet = set().union(*map(pairs_in, candidates(1000)))
    while unmet:
        choice = max(candidates(1000), key=lambda choice: len(unmet & pairs_in(choice)))
        unmet -= pairs_in(choice)
        yield choice


def on_grid(option, profile):
    """Return a function of the sine of the latitude, as a map."""
    if option.grid == "healpix":
        height = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
        return {"array": profile(height), "ordering": "ring"}
    shape, wcs = enmap.fullsky_geometry(np.deg2rad(7.5))
    return enmap.enmap(profile(np.sin(enmap.posmap(shape, wcs)[0])), wcs)


def configuration(option, folder):
    """Return all but the maps, with every key that has a default left out if it can be."""
    edge = CUT if option.mask == "cut" else -1
    noise = {field: {"T": 600.0, "E": 10.0}[field] for field in option.fields}
    config = {
        "data": {"mask": on_grid(option, lambda height: 1.0 * (abs(height) > edge))},
        "experiment": {"fields": option.fields, "lmax": LMAX, "beam_fwhm_arcmin": 300.0},
        "binning": dict(BINS),
        "estimator": {"direct": [*SEPARABLE, *[SOURCES] * ("T" in option.fields)]},
        "weighting": {"method": option.weighting},
        "monte_carlo": {"n_linear": 3, "n_covariance": 2 * PAIRS, "n_fisher": 2},
    }
    config["experiment"]["noise_uk_arcmin"] = noise
    if option.noise == "red":
        config["monte_carlo"]["n_fisher"] = 6  # its low multipoles are lost, so a draw is noisier
        l = np.arange(2 * LMAX)
        white = config["experiment"].pop("noise_uk_arcmin")
        colour = 1 + (6 / l.clip(2)) ** 3.5
        tables = {field: np.radians(level / 60) ** 2 * colour for field, level in white.items()}
        form = {"form": "Cl", "unit": "uK2", "first_l": 0}
        config["experiment"]["noise_spectrum"] = {
            k: {"array": v, **form} for k, v in tables.items()
        }
    if option.filter == "filtered":
        config["experiment"]["filter"] = (
            "map_filters:mixed" if option.grid == "healpix" else {"lx": 1}
        )
    if option.ranges == "by-field":
        config["experiment"] |= {"lmin": {"T": 2, "E": 3}, "calibration": {"T": 1.1, "E": 0.9}}
    if option.noise != "even":
        config["experiment"]["noise_hits"] = on_grid(option, lambda height: 1 + 2 * height**2)
    if (option.noise, option.mask) == ("uneven", "cut"):  # a floor makes the cut
        hits = on_grid(option, lambda z: (1 + 2 * z**2) * np.where(abs(z) > edge, 1, 0.05))
        hits = hits if option.grid == "healpix" else {"array": hits}
        config["experiment"]["noise_hits"] = hits | {"floor": 0.1}
        config["data"]["mask"] = on_grid(option, lambda height: 1 + 0 * height)
    if (option.grid, option.mask) == ("healpix", "whole"):
        config["experiment"]["nside"] = NSIDE
        del config["data"]
    if option.projection == "3d":
        config["binning"]["projection"] = "3d"
    if option.projection == "matrix":
        count = len(dshape.Binning(**BINS).triplets)
        np.save(folder / "matrix.npy", 1.0 * (np.arange(count) % 4 == np.arange(4)[:, None]))
        config["binning"]["projection"] = str(folder / "matrix.npy")
    if option.triplets == "none":
        config["estimator"]["triplets"] = False
    if option.linear_term == "shared":
        config["monte_carlo"]["n_linear"] = 0
    if option.linear_term == "full":
        config["estimator"]["linear_term"] = "full"
    free = [SOURCES] * (option.contaminant == "marginalised") + [ISW] * (option.lensing == "free")
    config["estimator"]["marginalise"] = free or None
    if option.contaminant == "subtracted":
        config["estimator"]["subtract"] = {SOURCES: SUBTRACTED}
    if option.instruments == "two":  # the second is shallow, and lacks the highest multipoles
        first = {name: config.pop(name) for name in ("data", "experiment") if name in config}
        second = {"fields": option.fields[0], "lmax": 10, "beam_fwhm_arcmin": 400.0}
        second["noise_uk_arcmin"] = 2 * noise[option.fields[0]]
        mask = on_grid(
            types.SimpleNamespace(grid="healpix"), lambda height: 1.0 * (abs(height) > edge)
        )
        mask["frame"] = "equatorial" if option.grid == "car" else None
        config["instruments"] = {"a": first, "b": {"data": {"mask": mask}, "experiment": second}}
    return config


# As docs/reference/configuration.md gives them.
DEFAULTS = {
    "data": {"null": False, "check": True},
    "experiment": {"lmin": 2, "pixel_window": True},
    "binning": {"x_min": 0, "projection": "2d", "edges": "merge"},
    "estimator": {
        "fisher": "monte-carlo",
        "tolerance": 1e-2,
        "radii": "window",
        "subtract_isw_lensing": True,
        "linear_term": "soft",
        "fisher_samples": 393216,
        "triplets": True,
    },
    "weighting": {
        "inpaint_iterations": 100,
        "cg_tolerance": 1e-5,
        "cg_max_iterations": 1000,
    },
    "monte_carlo": {"seed": 0, "lensed": False},
    "cosmology": {"H0": 67.32117, "ns": 0.9660499, "pivot_scalar": 0.05},
}


def merged(first, second):
    return {name: first.get(name, {}) | second.get(name, {}) for name in first | second}


def with_each(config, sections):
    """Add to each instrument the sections that `sections` gives for its name."""
    if "instruments" not in config:
        return merged(config, sections(""))
    each = {name: merged(own, sections(name)) for name, own in config["instruments"].items()}
    return config | {"instruments": each}


def views(**values):
    """Return each combination of `VIEWS` that has these values."""
    rows = [[values[name]] if name in values else row for name, row in VIEWS.items()]
    return [dict(zip(VIEWS, view, strict=True)) for view in itertools.product(*rows)]


def cut(shape, bins):
    wanted = np.arange(len(shape)) != np.flatnonzero(shape.informative)[0]
    return shape.select(wanted) if bins == "selected" else shape


def examined(case, covariance, bins, reload):
    """Return the measurement that a user would fit. With no `reload`, it has been in no file."""
    source = case.folder / "run" if reload == "zarr" else case.result
    shape = cut(dshape.Measurement.load(source).with_covariance(covariance), bins)
    if reload == "npz":
        shape.to_npz(case.folder / "export.npz")
        shape = dshape.Measurement.load(case.folder / "export.npz")
    return shape


def run(config, out):
    return dshape.run(config, out, progress=False)


def simulated(config, count, **keys):
    """Return skies by the name of the instrument."""
    lazy = dshape.simulate(config, count, **keys)
    lazy = lazy if isinstance(lazy, dict) else {"": lazy}
    return {name: maps.compute(scheduler="synchronous") for name, maps in lazy.items()}


def first_sky(skies):
    return np.concatenate([maps.values[0].ravel() for maps in skies.values()])


def make_case(option, folder):
    """Forecast and run. If the maps hold a sky, simulations come in pairs of opposite signals."""
    config = configuration(option, folder)
    found = {"bare": dict(config)}
    if option.maps == "null":
        one, other = (simulated(config | {"monte_carlo": {"noise_seed": n}}, 1) for n in (1, 2))
        halves = {
            k: v[0].copy(data=(v[0].values - other[k][0].values) / 2**0.5) for k, v in one.items()
        }
        data = {name: {"map": difference, "null": True} for name, difference in halves.items()}
        if option.resume == "interrupted":  # as four splits
            splits = {
                k: [v.copy(data=f * v) for f in (3, -1, 0.5, -2.5)] for k, v in halves.items()
            }
            data = {name: {"half_missions": four, "null": True} for name, four in splits.items()}
    else:
        skies = simulated(config, PAIRS + 1)
        data, found["gaussian"] = {k: {"map": v[-1]} for k, v in skies.items()}, first_sky(skies)
    config = with_each(config, lambda name: {"data": data[name]})
    forecast = dshape.forecast(config, progress=False)
    fnl = 0.3 * dshape.Measurement.load(forecast).fit(MODEL).sigma[0]
    if option.maps == "sky":
        plus = simulated(found["bare"], PAIRS, fnl={MODEL: fnl})

        def paired(name):
            # Side by side, so that both are in one batch, and neither feeds the other's Q̄.
            both = plus[name].isel(sim=np.arange(2 * PAIRS) // 2).drop_vars("sim")
            both.values[1::2] = 2 * skies[name].values[:PAIRS] - plus[name].values
            numbers = {"first": 0, "last": 2 * PAIRS - 1}
            return {"simulations": {"files": both, "covariance": numbers}}

        config, found["injected"] = with_each(config, paired), first_sky(plus)
    found |= {"forecast": forecast, "fnl": fnl, "result": run(config, folder / "run")}
    return types.SimpleNamespace(option=option, folder=folder, config=config, **found)


def touch(figure, target, **options):
    """Stand in for drawing a figure, which takes longer than the run."""
    if not hasattr(target, "write"):
        target.touch()


@pytest.fixture(scope="module")
def made():
    """The cases so far, with a client to make more on."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    loopback["worker_dashboard_address"] = None
    with (
        Client(n_workers=1, threads_per_worker=1, processes=False, **loopback),
        mock.patch.object(Figure, "savefig", touch),
    ):
        yield {}


@pytest.fixture
def case(request, made, tmp_path_factory):
    if (key := str(request.param)) not in made:
        made[key] = make_case(types.SimpleNamespace(**request.param), tmp_path_factory.mktemp("c"))
    return made[key]


CHOICES = [*drawn_choices(random.Random(SEED))]


def for_each(**values):
    """Run a test on each drawn choice that has these values."""
    chosen = [choice for choice in CHOICES if values.items() <= choice.items()]
    return pytest.mark.parametrize(
        "case", chosen, indirect=True, ids=lambda c: "-".join(c.values())
    )


def holding(shape, estimate):
    return dataclasses.replace(shape, kind="measurement", estimate=estimate)


def test_every_two_values_meet():
    met = set().union(*map(pairs_in, CHOICES))
    rows = [[(name, value) for value in values] for name, values in OPTIONS.items()]
    wanted = {pair for two in itertools.combinations(rows, 2) for pair in itertools.product(*two)}
    assert met == wanted - IMPOSSIBLE


@for_each()
def test_the_windows_give_a_unit_response(case):
    """The mean estimate comes from each template's own products with the bins."""
    forecast, shape = case.forecast, dshape.Measurement.load(case.forecast)
    kept = shape.informative
    for name in SEPARABLE:
        mean, numerator = np.zeros(len(shape)), forecast.cross_fisher.sel(template=name).values
        mean[kept] = np.linalg.solve(forecast.response.values[np.ix_(kept, kept)], numerator[kept])
        found = [cut(holding(shape, mean), bins).fit(name).fnl[0] for bins in VIEWS["bins"]]
        assert_allclose(found, 1, atol=0.02, err_msg=name)


@for_each(maps="sky")
def test_a_model_is_injected_as_a_fit_will_expect_it(case):
    binned = case.fnl * dshape.Measurement.load(case.forecast).evaluate(MODEL)
    signal = first_sky(simulated(case.bare, 1, shape=binned)) - case.gaussian
    first = case.injected - case.gaussian
    assert np.linalg.norm(first - signal) < 0.02 * np.linalg.norm(signal)


@for_each(maps="sky")
def test_a_model_in_the_maps_gives_a_unit_response(case):
    shape = examined(case, "fisher", "all", None)
    signals = (shape.simulations[::2] - shape.simulations[1::2]) / (2 * case.fnl)
    found = [holding(shape, signal).fit(MODEL).fnl[0] for signal in signals]
    fisher_noise = 2 * np.nanmedian(case.result.fisher_error_uncertainty)
    error = np.hypot(np.std(found, ddof=1) / PAIRS**0.5, fisher_noise)
    assert error < 0.15  # or a fault that adds scatter would widen its own limit
    assert np.mean(found) == pytest.approx(1, abs=4 * error)


@for_each(contaminant="subtracted")
def test_only_what_the_maps_hold_is_subtracted(case):
    estimator = {key: value for key, value in case.config["estimator"].items() if key != "subtract"}
    copy = shutil.copytree(case.folder / "run", case.folder / "left-in")
    left_in = run(case.config | {"estimator": estimator}, copy)
    response, held = left_in.direct_response.values, SUBTRACTED * (case.option.maps == "sky")
    shift = left_in.direct_estimate - case.result.direct_estimate
    assert_allclose(shift[:2], held * response[:2, -1] / np.diag(response)[:2], rtol=1e-6)


@for_each()
def test_errors_are_no_smaller_than_optimal(case):
    forecast = dshape.Measurement.load(case.forecast)
    optimal = forecast.fit_direct(*SEPARABLE).sigma
    whole, selected = (cut(forecast, bins).fit(*SEPARABLE).sigma for bins in VIEWS["bins"])
    assert (whole > 0.995 * optimal).all()
    assert (selected >= whole).all()
    # The forecast has the factor f_sky, but no mask or weighting beats the full sky.
    most = optimal**-2 / (1 - CUT * (case.option.mask == "cut"))
    fisher, noise = case.result.direct_fisher, case.result.direct_fisher_standard_error
    assert (np.diag(fisher - 4 * noise)[:2] < 1.05 * most).all()


@for_each(maps="sky")
def test_one_sky_is_not_counted_twice(case):
    refusal = "share their bins" if case.option.projection == "matrix" else "share a sky"
    for view in views():
        shape = examined(case, **view)
        with pytest.raises(dshape.InputError, match=refusal):
            shape.combine(holding(shape, 1.1 * shape.estimate))  # as other noise would make it


@for_each()
def test_direct_errors_follow_the_covariance_and_are_refused_after_a_cut(case):
    scatter = case.result.direct_simulations.std("sim", ddof=1).values
    fisher = np.diag(case.result.direct_fisher) ** -0.5
    for view in views(bins="all"):
        expected = fisher if view["covariance"] == "fisher" else scatter
        assert_allclose(examined(case, **view).fit_direct(*SEPARABLE).sigma, expected[:2], 1e-6)
    for view in views(bins="selected"):
        with pytest.raises(dshape.InputError, match="select"):
            examined(case, **view).fit_direct(*SEPARABLE)


@for_each()
def test_a_round_trip_gives_the_same_answers(case):
    def answers(shape, bins):
        fits = [shape.fit(*SEPARABLE, joint=True)]
        fits += [shape.fit_direct(*SEPARABLE, joint=True)] if bins == "all" else []
        return [shape.chi2, *np.ravel([(fit.fnl, fit.sigma) for fit in fits])]

    for view in views():
        before, after = examined(case, **view | {"reload": None}), examined(case, **view)
        assert_allclose(answers(after, view["bins"]), answers(before, view["bins"]), rtol=1e-9)


@for_each()
def test_a_theory_has_the_limits_of_its_fit_and_the_catalogue_its_amplitudes(case):
    for view in views(reload="npz"):
        shape = examined(case, **view)
        fit = shape.fit("dbi")
        grid = {"g": fit.fnl[0] + fit.sigma[0] * np.linspace(-6, 6, 121)}
        summed = dshape.scan(shape, {"dbi": lambda g: g}, grid)
        for method, source in itertools.product(("profile", "posterior"), (summed, fit)):
            found = dshape.limits(source, method=method)
            ends = (np.array([*found.low, *found.high]) - fit.fnl) / fit.sigma
            assert_allclose(ends, [-1.96, 1.96], atol=0.01)
    row = dshape.catalogue(shape).to_dataframe().loc["dbi"]
    assert_allclose([row.fnl, row.sigma], [*fit.fnl, *fit.sigma], rtol=1e-9)


@for_each()
def test_a_feature_is_fitted_from_any_triplets_and_no_worse_than_from_the_bins(case):
    is_kept = case.option.triplets == "kept" and case.option.projection != "3d"
    assert ("triplet" in case.result.dims) == is_kept
    for view in views():
        shape = examined(case, **view)
        fit, before = shape.fit("local", FEATURE), examined(case, **view | {"reload": None})
        is_used = (
            is_kept and view["bins"] == "all" and view["covariance"] in ("fisher", "simulations")
        )
        assert fit.triplets.tolist() == [False, is_used]
        assert_allclose(fit.fnl, [*shape.fit("local").fnl, *before.fit(FEATURE).fnl], rtol=1e-5)
    optimal = examined(case, "fisher", "all", None)
    assert optimal.fit(FEATURE).sigma <= 1.01 * optimal.without_triplets().fit(FEATURE).sigma


@for_each(triplets="kept", maps="sky")
def test_a_scale_invariant_signal_does_not_leak_into_a_feature(case):
    if case.option.projection == "3d":
        return
    result = case.result
    for name in ("estimate", "mode_estimate"):
        skies = result[name.replace("estimate", "simulations")].values
        result = result.assign(
            {name: result[name].copy(data=(skies[::2] - skies[1::2]).mean(axis=0) / 2)}
        )
    mean = dshape.Measurement.load(result).with_covariance("fisher")
    fit, alone = mean.fit(MODEL, FEATURE, joint=True), mean.fit(MODEL)
    assert fit.triplets.all()
    assert abs(fit.snr[1]) < 0.5 * abs(alone.snr[0])


@for_each()
def test_the_band_tensor_and_q_give_the_same_numerators(case):
    run = dshape.Run(case.folder / "run")
    tensor, modes = run.tensor(), run.weighted().conj() * (1 + (run.q().m > 0))
    found = (run.basis().templates * tensor).sum(["a", "b", "c"]).transpose("term", "bin") / 6
    terms = (run.q() / 6, -run.q_mean() / 2)[: tensor.sizes["term"]]
    expected = [(modes * q).real.sum(["field", "lm"]) for q in terms]
    assert len(expected) == 1 + (case.option.linear_term != "full")
    found, expected = dask.compute(found, expected, scheduler="synchronous")
    assert (abs(found.values - expected) < 1e-3 * np.diag(case.result.fisher) ** 0.5).all()


@for_each()
def test_a_template_that_is_added_is_the_sum_that_its_formula_says(case):
    """Whether it comes from the stored tensors or from the maps."""
    out, estimator = case.folder / "added", case.config["estimator"]
    shutil.copytree(case.folder / "run", out)
    again = "separable:(q1**2 / (q2 * q3)) * 2"
    more = run(
        case.config | {"estimator": estimator | {"direct": [*estimator["direct"], again]}}, out
    )
    twice, local = (more.sel(template=name) for name in (more.template[-1], "local"))
    assert_allclose(2 * twice.direct_fisher_error, local.direct_fisher_error, rtol=0.03)
    difference = 2 * twice.direct_simulations - local.direct_simulations
    assert difference.std() < 0.1 * local.direct_error


@for_each()
def test_resuming_with_the_defaults_written_out_gives_the_same_result(case):
    own = {name: DEFAULTS[name] for name in ("data", "experiment")}
    config = merged({name: keys for name, keys in DEFAULTS.items() if name not in own}, case.config)
    if "instruments" in config:
        config["instruments"] = {k: merged(own, v) for k, v in config["instruments"].items()}
    else:
        config = merged(own, config)
    del config["weighting"]["method"]  # a directory keeps its own
    out = shutil.copytree(case.folder / "run", case.folder / "resumed")
    if case.option.resume == "interrupted":
        shutil.rmtree(out / "result.zarr")
        finished = sorted(out.glob("store/**/*.zarr/c.*"))
        assert len(finished) > 4 * PAIRS
        for path in random.Random(SEED).sample(finished, len(finished) // 8):
            path.unlink()
    else:
        fewer = {"direct": SEPARABLE[:1], "linear_term": config["estimator"]["linear_term"]}
        run(merged(config, {"monte_carlo": {"n_fisher": 1}}) | {"estimator": fewer}, out)
    result = run(config, out)
    # Template by template, since their units differ by many orders of magnitude.
    for one, other in itertools.product(result.template.values, repeat=2):
        found, wanted = (r.sel(template=one, template2=other) for r in (result, case.result))
        for name in wanted.data_vars:
            values = wanted[name].values.astype(float)
            assert_allclose(found[name], values, 0, 1e-4 * np.nanmax(abs(values)), err_msg=name)


@for_each()
def test_a_sorted_dataset_gives_the_same_fits(case):
    for view in views(reload=None):
        shape = examined(case, **view)
        back = dshape.Measurement.load(shape.to_xarray().sortby("estimate"))
        fits = [one.fit("local", FEATURE) for one in (back, shape)]
        assert_allclose(*([fit.fnl, fit.sigma] for fit in fits), rtol=1e-5)


@for_each()
def test_the_map_and_the_curve_sum_to_the_estimate(case):
    with dask.config.set(scheduler="synchronous"):
        found = dshape.Run(case.folder / "run").contributions(FEATURE, nside=2, simulations=0)
    sums = [found["map"].sum(), found["curve"].sum()]
    assert_allclose(sums, found.estimate, 0, 1e-3 * found.error.item())
