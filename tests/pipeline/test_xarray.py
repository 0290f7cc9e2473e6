"""Results, fits and lazy arrays follow xarray's habits."""

import dataclasses
import pickle

import healpy
import numpy as np
import pytest
import tiny_run as tiny
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeWarning, InputError, Measurement

NAMES = ["local", "equilateral", "feature:omega=300,phase=0"]
pytestmark = pytest.mark.filterwarnings("ignore:.*(simulations|triplets keep|Template feature)")


@pytest.fixture(scope="module")
def run():
    return dshape.Run(tiny.reference())


def assert_fits_alike(first, second, names=NAMES):
    one, other = first.fit(*names), second.fit(*names)
    assert_allclose([one.fnl, one.sigma], [other.fnl, other.sigma], 1e-6)
    assert_array_equal(one.triplets, other.triplets)


def independent(shape):
    modes = dataclasses.replace(shape._triplets, estimate=3 * shape._triplets.estimate)
    return dataclasses.replace(shape, estimate=3 * shape.estimate, _origins=(), _triplets=modes)


def test_a_bin_is_selected_by_its_shape(run):
    result = run.result
    (place,) = np.flatnonzero((result.x.values == 0.5) & (result.y.values == 1))
    for own in result, result.sortby("x"), pickle.loads(pickle.dumps(result)):
        assert_array_equal([own.x, own.y], np.array([result.x, result.y])[:, own.bin_number])
        assert own.sel(x=0.5, y=1).estimate == result.estimate.values[place]
        assert own.error.sel(x=0.5004, y=1).shape == ()
        assert own.sel(x=0.45, y=0.9, method="nearest").bin_number == place
        assert {*own.sel(y=1).x.values} == {*result.x.values[result.y.values == 1]}
        assert {*own.sel(x=slice(0.25, 0.5), y=1).x.values} == {0.25, 0.5}
        assert own.sel(x=[0.25, 1], y=1).x.values.tolist() == [0.25, 1]
    with pytest.raises(KeyError, match="nearest"):
        result.sel(x=0.45, y=1)


def test_3d_bins_are_selected_by_scale_too(client):
    config = tiny.sky_config(binning={"projection": "3d"})
    result = dshape.forecast(config, client=client, progress=False)
    assert result.sel(x=1, y=1).sizes["bin"] == 2
    assert result.error.sel(x=1, y=1, k3=8e-4).shape == ()


def test_all_else_is_as_in_xarray(run):
    result, plain = run.result, tiny.stored_result(tiny.reference())
    assert (result.estimate / result.error)[1:].sel(x=0.5, y=1).shape == ()
    xr.testing.assert_identical(xr.merge([result]), plain)
    assert result.estimate.to_dataframe().equals(plain.estimate.to_dataframe())
    assert "x" not in result.drop_vars("x").coords
    assert result.set_index(bin=["x", "y"]).sel(x=0.5, y=1).error == result.sel(x=0.5, y=1).error
    assert result.sel(y=1, template="local").direct_estimate.shape == ()
    assert repr(result).startswith("<xarray.Dataset>")


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_copy_can_be_saved(run, tmp_path, zarr_format):
    run.result.to_zarr(tmp_path / "copy.zarr", zarr_format=zarr_format)
    assert_fits_alike(Measurement.load(tmp_path / "copy.zarr"), Measurement.load(run))


def test_the_result_of_an_earlier_run_says_so(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    tiny.stop_after("weight", out, client, data={"map": str(tiny.folder() / "sky_8.fits")})
    for read in Measurement.load, lambda run: run.result:
        with pytest.warns(DshapeWarning, match="result of an earlier one"):
            read(dshape.Run(out))


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r.sortby("x"),
        lambda r: r.sortby("estimate").isel(bin2=[4, 2, 3, 0, 1]).transpose(),
        lambda r: r.sortby("k1", ascending=False).isel(sim=slice(None, None, -1)),
    ],
)
def test_a_sorted_result_fits_as_it_did(run, change):
    whole, changed = Measurement.load(run), Measurement.load(change(run.result))
    assert_fits_alike(whole, changed)
    assert changed.chi2 == pytest.approx(whole.chi2)


def test_bins_that_xarray_has_cut_are_not_taken_for_all(run):
    with pytest.raises(InputError, match=r"Measurement\.select"):
        Measurement.load(run.result.sel(y=1))
    with pytest.warns(DshapeWarning, match="takes their signal to be zero"):
        Measurement.load(run.result.isel(bin=[0, 1, 2], bin2=[0, 1, 2]))


def test_a_result_goes_through_netcdf(run, tmp_path, client):
    forecast = dshape.forecast(tiny.sky_config(), client=client, progress=False)
    for number, result in enumerate([forecast, run.result.sortby("x")]):
        result.to_netcdf(path := tmp_path / f"{number}.nc")
        xr.testing.assert_equal(xr.load_dataset(path), xr.merge([result]))
        assert_fits_alike(Measurement.load(path), Measurement.load(result))
    assert Measurement.load(path).fit_direct().fnl == Measurement.load(run).fit_direct().fnl
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="no whole netCDF file"):
        Measurement.load(path)


def test_every_variable_is_described(run):
    for result in run.result, tiny.stored_result(tiny.reference()):
        for name, variable in result.variables.items():
            assert {"long_name", "units"} <= variable.attrs.keys(), name


@pytest.mark.filterwarnings("ignore::dshape.DshapeWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda m: m,
        lambda m: m.with_covariance("hybrid"),
        lambda m: m.select(x_min=0.2),
        lambda m: m.combine(independent(m)),
        lambda m: m.combine(independent(m).with_windows(None)),
        lambda m: Measurement.load("simulated-planck"),
        lambda m: Measurement(x=m.x, y=m.y, estimate=m.estimate, covariance=m.covariance),
    ],
)
def test_any_measurement_goes_to_xarray_and_back(run, change, tmp_path):
    shape = change(Measurement.load(run))
    dataset = shape.to_xarray()
    assert all("long_name" in variable.attrs for variable in dataset.variables.values())
    assert dataset.sel(x=1, y=1).error == shape.error[(shape.x > 0.99).argmax()]
    dataset.sortby("y").to_netcdf(tmp_path / "shape.nc")
    for source in dataset, tmp_path / "shape.nc":
        assert_fits_alike(shape, back := Measurement.load(source), NAMES[: 2 + bool(shape._modes)])
        for name in "covariance_kind", "_marginalised", "_origins", "_coverages", "_triangles":
            assert getattr(back, name) == getattr(shape, name), name
        if not isinstance(shape._direct, str | None):
            assert_allclose(back.fit_direct().fnl, shape.fit_direct().fnl)


def test_planck_goes_to_xarray(shared):
    planck = Measurement.load(shared / "planck_pr4" / "binned_shape.npz").with_windows("planck-pr4")
    assert_fits_alike(planck, Measurement.load(planck.to_xarray().sortby("x")), NAMES[:2])


def test_a_fit_is_indexed_by_template_and_has_each_simulation(run):
    shape = Measurement.load(run)
    fit = shape.fit(*NAMES[:2], joint=True)
    assert (fit["equilateral"].fnl, fit[-1]["sigma"]) == (fit.fnl[1], fit.sigma[1])
    assert [one.template for one in fit] == NAMES[:2]
    assert "local" in fit
    assert "orthogonal" not in fit
    assert shape.fit(NAMES[2])["feature:phase=0,omega=300.0"].triplets
    with pytest.raises(KeyError, match="not among 'local', 'equilateral'"):
        fit["orthogonal"]
    for sky, amplitudes in zip(shape.simulations, fit.simulations, strict=True):
        keys = {"x": shape.x, "y": shape.y, "_windows": shape._windows}
        alone = Measurement(estimate=sky, covariance=np.linalg.inv(shape.fisher), **keys)
        assert_allclose(alone.fit(*NAMES[:2], joint=True).fnl, amplitudes, 1e-6)
    assert_array_equal(shape.fit_direct()["local"].simulations, run.result.direct_simulations[:, 0])


def test_a_shell_is_not_taken_for_a_bin(run, tmp_path):
    fields = run.fields()
    top = int(fields.bin.max())
    with pytest.warns(DshapeWarning, match="bin counts shells in k"):
        old = fields.sel(bin=[top - 1, top, top]).prod("bin")
    assert_array_equal(fields.sel(shell=[top - 1, top, top]).prod("bin"), old)
    with pytest.raises(ValueError, match="align"):
        fields * run.basis().templates
    place = run.result.sel(x=0.5, y=1).bin_number.item()
    assert_array_equal(run.q().sel(x=0.5, y=1), run.q()[place])


def test_fields_on_healpix_are_those_of_their_own_grid(run):
    own, maps = (run.fields(nside=n).isel(r=[3, 9]).compute() for n in (None, 128))
    for expected, values in zip(own.values.reshape(-1, own.shape[2]), np.vstack(maps), strict=True):
        found = healpy.get_interp_val(values, own.theta.values, own.phi.values)
        assert tiny.difference(found, expected) < 5e-3
    assert maps.pixel_weight.sum() == pytest.approx(4 * np.pi)
    with pytest.raises(InputError, match="power of two"):
        run.fields(nside=12)
