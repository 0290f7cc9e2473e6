"""Whole runs from arrays: on CAR grids, as null tests, and with point sources."""

import functools
import json
import warnings

import dask
import healpy
import numpy as np
import pytest
import scipy.stats
import tiny_run as tiny
import xarray as xr
from numpy.testing import assert_allclose
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeWarning, InputError, Measurement
from dshape.cli import main
from dshape.pipeline.graph.fisher import fisher_method
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.request import recorded
from dshape.templates.foregrounds import UNIT

BARE = {"unit": "uK", "ordering": "ring"}
ALONE = {"n_linear": 0, "n_covariance": 0, "n_fisher": 1}
MANY = {"n_linear": 0, "n_covariance": 21}  # one more than a null test needs
IDEAL = {"fisher": "ideal", "direct": [], "linear_term": "full"}


def skies(count, first=0, **changes):
    return dshape.simulate(tiny.sky_config(**changes), count, first=first)


@functools.cache
def split(number):
    return skies(1, 50, monte_carlo={"noise_seed": number}).compute()


def sources(count, flux, lmax=tiny.LMAX, fwhm=300, seed=0):
    """Return the alm of sources of `flux` µK sr at the centres of random pixels, with the beam."""
    counts = np.bincount(
        np.random.default_rng(seed).integers(12 * 32**2, size=count), minlength=12 * 32**2
    )
    alm = healpy.map2alm(counts * flux / healpy.nside2pixarea(32), lmax, iter=0)
    return healpy.almxfl(alm, healpy.gauss_beam(np.radians(fwhm / 60), lmax))


def with_sources(sky, count, flux):
    added = np.zeros(sky.shape)
    added[..., 0, :] = healpy.alm2map(sources(count, flux), tiny.NSIDE)
    return sky.copy(data=sky.values + added)


def test_arrays_give_the_result_of_their_files_and_resume_only_unchanged(tmp_path, client):
    mask = healpy.read_map(tiny.folder() / "mask.fits")
    data = {"map": skies(1, 9), "mask": mask, "lensed": True}
    files = tiny.run(tmp_path / "files", client, simulations=tiny.own_simulations())
    found = tiny.run(tmp_path / "arrays", client, data=data, simulations={"files": skies(9)})
    tiny.assert_same(found, files, 0)
    same = {"files": skies(9).values, **BARE}
    with tiny.watching() as done:
        again = tiny.run(
            tmp_path / "arrays", client, data=data | {"lensed": None}, simulations=same
        )
    assert not done
    assert (found.isw_lensing_subtracted, again.isw_lensing_subtracted) == (1, 0)
    held = {"files": client.persist(skies(9))}
    tiny.assert_same(tiny.run(tmp_path / "held", client, data=data, simulations=held), files, 0)
    same["files"][4, 0, 0] += 1
    with pytest.raises(InputError, match=r"stale.*simulations\.files\[4\]"):
        tiny.run(tmp_path / "arrays", client, data=data, simulations=same)
    mask[0] = 0
    with pytest.raises(InputError, match=r"stale.*the mask"):
        tiny.run(tmp_path / "arrays", client, data=data, simulations={"files": skies(9)})


def test_a_sky_gives_one_result_on_healpix_and_car_and_is_known_in_any_frame(tmp_path, client):
    enmap, curvedsky = (pytest.importorskip(f"pixell.{name}") for name in ("enmap", "curvedsky"))
    alm = healpy.map2alm(split(0).values[0], tiny.LMAX)
    shape, wcs = enmap.fullsky_geometry(res=np.radians(5))
    image = curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs), spin=[0, 2])
    turned = healpy.Rotator(coord="CG").rotate_alm(alm)
    forms = {
        "car": {"map": image, "unit": "uK"},
        "healpix": {"map": healpy.alm2map(alm, 16), **BARE},
        "galactic": {"map": healpy.alm2map(turned, 16), **BARE},
    }
    changes = {"estimator": tiny.FULL, "monte_carlo": ALONE}
    car, healpix, galactic = (
        Measurement.load(tiny.run(tmp_path / name, client, data=data | {"mask": None}, **changes))
        for name, data in forms.items()
    )
    assert abs(car.snr - healpix.snr).max() < 0.03
    assert_allclose(car.error, healpix.error, 1e-3)
    with pytest.raises(InputError, match="share a sky"):
        car.combine(galactic)


def test_skies_simulated_on_a_patch_run_and_resume_from_their_files(tmp_path, client):
    enmap = pytest.importorskip("pixell.enmap")
    depth = enmap.ones(*enmap.fullsky_geometry(res=np.radians(5)))[4:26, 5:55]
    depth *= np.linspace(0.2, 1, 50)
    enmap.write_map(path := str(tmp_path / "depth.fits"), depth, extra={"BUNIT": "uK^-2"})
    noise = {"T": path, "E": {"file": path, "scale": 500.0}}
    experiment = {"nside": None, "noise_uk_arcmin": None, "noise_inverse_variance": noise}
    config = tiny.sky_config(experiment=experiment)
    sky = dshape.simulate(config)
    assert sky.shape == (1, 3, 22, 50)
    first = tiny.run(
        tmp_path / "run", client, experiment=experiment, data={"map": sky, "mask": None}
    )
    with client.as_current(), dask.config.set(scheduler="dask.distributed"):
        toml = tiny.write_toml(tmp_path / "sky.toml", config)
        assert main(["simulate", toml, "--out", str(tmp_path), "--quiet"]) == 0
    data = {"map": tmp_path / "sim_0000.fits", "mask": None, "lensed": False}
    with tiny.watching() as done:
        tiny.assert_same(
            tiny.run(tmp_path / "run", client, experiment=experiment, data=data), first, 0
        )
    assert not done
    assert dshape.Run(tmp_path / "run").simulations().shape == (3, 3, 22, 50)
    with pytest.raises(InputError, match="WCS is stale"):
        tiny.run(tmp_path / "cut", client, data={"map": sky.isel(y=slice(3, None))})


@pytest.fixture(scope="module")
def analyse(tmp_path_factory, client):
    root = tmp_path_factory.mktemp("null")

    def run(name, noise_seed=None, fields="TE", **data):
        changes = {"monte_carlo": MANY | {"noise_seed": noise_seed}, "estimator": IDEAL}
        data = {"map": None, "mask": None} | data
        tiny.run(root / name, client, data=data, experiment={"fields": fields}, **changes)
        return root / name

    return run


def simulated_maps(out):
    return dshape.Run(out).simulations().compute(scheduler="synchronous")


def assert_noise(maps, times):
    """Check that `maps` (sim, stokes, pixel) hold `times` the stated noise power, and no sky."""
    levels = tiny.sky_config()["experiment"]["noise_uk_arcmin"]
    area = healpy.nside2pixarea(tiny.NSIDE, degrees=True) * 60**2
    stated = np.array([levels[field] for field in "TEE"]) ** 2 / area
    error = np.sqrt(2 / maps[:, 0].size)  # 1.1%, which is 3.3% in χ²
    assert_allclose(np.mean(maps**2, axis=(0, 2)), times * stated, 4 * error)


def assert_judged_as_the_first_simulation(*outs):
    """Check the χ² of runs whose data are their simulation 0, against the other simulations."""
    results = [dshape.Run(out).result for out in outs]
    skies = sum(sign * r.simulations.values for sign, r in zip((1, -1), results, strict=False))
    root = np.linalg.cholesky(sum(np.linalg.inv(r.fisher) for r in results))
    modes = np.linalg.solve(root, skies.T).T
    student = scipy.stats.ttest_ind(modes[:1], modes[1:])
    expected = (student.statistic**2 / scipy.stats.t(student.df).var()).sum()
    test = dshape.null_test(*(r.isel(sim=slice(1, None)) for r in results))
    assert test.dof == len(root)
    assert test.chi2 == pytest.approx(expected, rel=1e-3)  # the maps have single precision
    assert dshape.null_test(*outs).simulated_chi2[0] == pytest.approx(expected, rel=1e-6)


def test_a_half_difference_is_judged_against_noise(analyse, tmp_path, capsys):
    """One χ² of five bins says little, so show that the data are as one of the simulations."""
    # Each split has twice the stated noise power, so their half-difference has the stated one.
    first, second = (split(n).copy(data=split(n).values * np.sqrt(2)) for n in (1, 2))
    out = analyse("null", half_missions=[first, second], null=True)
    clean, result, noise = dshape.null_test(out), Measurement.load(out), simulated_maps(out).values
    assert_noise(noise, 1)
    halves = [first.copy(data=first.values + sign * noise[:1]) for sign in (1, -1)]
    assert_judged_as_the_first_simulation(analyse("null", half_missions=halves, null=True))
    assert (result.error < 0.1 * result.with_covariance("fisher").error).all()
    dirty = with_sources(first, 10, 2.0)
    analyse("null", half_missions=[dirty, second], null=True, check=False)
    assert main(["null", str(out), "--json", "--figure", str(tmp_path / "null.pdf")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["p_value"] == 1 / 22
    assert printed["chi2"] > 20 * clean.dof
    assert (tmp_path / "null.pdf").read_bytes().startswith(b"%PDF")


def test_two_splits_are_compared_and_never_combined(analyse):
    outs = [analyse(f"split{n}", n, map=split(n)) for n in (1, 2)]
    first, second = map(Measurement.load, outs)
    assert (dshape.null_test(first, second).error < first.error).all()
    maps = [simulated_maps(out) for out in outs]
    assert_noise(maps[0].values - maps[1].values, 2)
    for n, own in enumerate(maps, 1):
        analyse(f"split{n}", n, map=own[:1], lensed=False)
    assert_judged_as_the_first_simulation(*outs)
    with pytest.raises(InputError, match=r"share a sky.*null_test"):
        first.combine(second)
    other = Measurement.load(analyse("split1", 1, map=skies(1, 51)))
    with pytest.raises(InputError, match="share a sky"):
        other.combine(first).combine(second)
    temperature = analyse("T", None, "T", map=split(1))
    with pytest.raises(InputError, match=r"set monte_carlo\.noise_seed in both"):
        dshape.null_test(temperature, first)


def test_a_result_that_was_opened_before_a_rerun_never_gives_the_new_numbers(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    held, unchanged, lazy = (
        dshape.Run(out).result,
        *(xr.open_zarr(out / "result.zarr") for _ in "ab"),
    )
    tiny.run(out, client)
    tiny.assert_same(unchanged)
    new = tiny.run(out, client, data={"map": split(0)})
    tiny.assert_same(held)
    with pytest.raises(RuntimeError, match="checksum"):
        lazy.estimate.load()
    tiny.assert_same(tiny.stored_result(out), new)


@pytest.fixture(scope="module")
def contaminated(tmp_path_factory, client):
    """Give a function that analyses one sky, with or without sources."""
    root = tmp_path_factory.mktemp("sources")

    def run(flux, direct=("local", "point-sources", "cib"), **estimator):
        data = {"map": with_sources(split(0), 10, flux), "mask": None, "check": False}
        estimator = IDEAL | {"direct": direct} | estimator
        run.out = root / str(len(direct))
        return tiny.run(run.out, client, data=data, estimator=estimator, monte_carlo=ALONE)

    return run


def test_sources_are_warned_of_with_or_without_their_template(contaminated):
    for direct in (["local"], ["local", "point-sources", "cib"]):
        contaminated(0.0, direct)  # any warning is an error
    with pytest.warns(DshapeWarning, match="skewed as point sources") as screened:
        contaminated(12.0, ["local"])
    with pytest.warns(DshapeWarning, match="The data hold (point-sources|cib)"):
        one = contaminated(12.0).sel(template="point-sources")
    # The screen is another code for the same cubic term and its Fisher error.
    assert f"by {float(one.direct_estimate / one.direct_error):.1f}σ" in str(screened[0].message)


@pytest.mark.parametrize(
    "removal", [{"marginalise": "point-sources"}, {"subtract": {"point-sources": 1e9}}]
)
def test_a_foreground_that_is_added_later_is_removed_as_in_a_fresh_run(tmp_path, client, removal):
    out, listed = tiny.copy_of_reference(tmp_path), {"direct": ["local", "point-sources"]}
    late, fresh = (tiny.run(d, client, estimator=listed | removal) for d in (out, tmp_path / "b"))
    tiny.assert_same(late, fresh, 1e-4)
    first = tiny.stored_result(tiny.reference())
    assert tiny.difference(late.estimate, first.estimate.values) > 0.01
    # Once it is no longer removed, the bins have their first Fisher matrix again.
    np.testing.assert_array_equal(tiny.run(out, client, estimator=listed).response, first.response)


def test_a_forecast_has_subtracted_nothing_so_it_fits_jointly(client):
    listed = {"direct": ["local", "cib"]}
    plain, told = (
        dshape.forecast(tiny.config(estimator=listed | more), client=client, progress=False)
        for more in ({}, {"subtract": {"cib": 1e9}})
    )
    fits = [Measurement.load(r).fit_direct("local", "cib", joint=True) for r in (plain, told)]
    assert_allclose(fits[1].sigma, fits[0].sigma)


def test_marginalising_is_the_joint_fit_and_subtracting_is_the_response(contaminated):
    with warnings.catch_warnings(action="ignore", category=DshapeWarning):
        plain = contaminated(12.0)
        with tiny.watching() as done:
            free = contaminated(12.0, marginalise="point-sources")
            known = contaminated(12.0, subtract={"point-sources": 3e11})
    assert not done
    own = plain.sel(template="point-sources", template2="point-sources")
    store, group = Store(contaminated.out), tiny.group(contaminated.out)
    places = [*range(plain.sizes["bin"]), *group.templates.span("point-sources")]
    response = (
        fisher_method(group, recorded(store).request).read(store).part(np.array(places)).response
    )
    inverse, cross = np.linalg.inv(response), own.cross_fisher.values
    estimate = inverse @ np.append(plain.numerator, own.direct_numerator)
    assert_allclose(free.estimate, estimate[:-1], 1e-6)
    assert_allclose(np.linalg.inv(free.response), inverse[:-1, :-1], 1e-6)
    joint = Measurement.load(plain).fit_direct("local", "point-sources", joint=True)
    alone = Measurement.load(free).fit_direct()
    assert alone.names == ("local",)
    assert_allclose([alone.fnl[0], alone.sigma[0]], [joint.fnl[0], joint.sigma[0]], 1e-6)
    assert_allclose(
        plain.estimate - known.estimate, 3e11 * np.linalg.solve(plain.response, cross), 1e-6
    )
    for result in (free, known):
        assert_allclose(result.direct_estimate.sel(template="point-sources"), own.direct_estimate)


def test_one_source_has_its_analytic_amplitude(tmp_path, client):
    # Without a sky or noise, the estimate of one source of flux S is exactly S³/4π.
    maps = np.zeros((3, 12 * 16**2))
    maps[0] = healpy.alm2map(sources(1, 0.5), 16)
    data = {"map": maps, "mask": None, "check": False, "lensed": False, **BARE}
    changes = {"estimator": IDEAL | {"direct": ["point-sources"]}, "monte_carlo": ALONE}
    with warnings.catch_warnings(action="ignore", category=DshapeWarning):
        result = tiny.run(tmp_path, client, data=data, experiment={"fields": "T"}, **changes)
    assert result.direct_estimate.item() * UNIT == pytest.approx(0.5**3 / (4 * np.pi), 1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator": {"marginalise": ["cib"]}}, "that is in estimator.direct too"),
        ({"estimator": {"subtract": {"local": 1.0}}}, "or one of point-sources, cib"),
        (
            {"estimator": {"direct": ["cib"], "marginalise": "cib", "subtract": {"cib": 1}}},
            "keep one",
        ),
        ({"estimator": {"direct": ["cib"]}, "experiment": {"fields": "E"}}, "in T alone"),
        ({"data": {"null": True}}, "20 or more"),
        ({"data": {"null": True, "map": None}}, "needs the two splits"),
    ],
)
def test_keys_that_cannot_work_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        dshape.run(tiny.config(**changes), tmp_path)
