"""The map and the curve of where an estimate comes from."""

import dask
import healpy
import numpy as np
import pytest
import tiny_run as tiny
from numpy.testing import assert_allclose
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import InputError, Measurement

pytestmark = pytest.mark.filterwarnings("ignore::dshape.DshapeWarning")
FEATURE, SOURCES = "feature:omega=1500,phase=0", "point-sources"


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    "steps",
    [
        [{}],
        [{"estimator": tiny.FULL | {"direct": ["local", SOURCES], "subtract": {SOURCES: 50.0}}}],
        [{"monte_carlo": {"n_linear": 0, "n_covariance": 32, "lensed": True}}],
        [{}, {"estimator": {"direct": ["local", "constant", SOURCES], "marginalise": [SOURCES]}}],
    ],
    ids=["soft", "full", "lensed", "added"],
)
def test_each_sums_to_the_estimate_in_the_data_and_the_simulations(tmp_path, client, steps):
    for changes in steps:
        result = tiny.run(tmp_path, client, binning={"per_octave": 2}, **changes)
    run, shape, name = dshape.Run(tmp_path), Measurement.load(result), result.template.values[0]
    one = result.sel(x=0.5, y=1)
    cases = [
        ({"bin": one}, one.estimate, one.simulations),
        *(
            ({"template": t}, f.fnl, f.simulations)
            for t in ("local", FEATURE)
            if (f := shape.fit(t))
        ),
        ({"direct": name}, result.direct_estimate[0], result.direct_simulations[:, 0]),
    ]
    for keys, data, simulations in cases:
        found = run.contributions(**keys, nside=4, simulations=2)
        expected = np.r_[np.ravel(data), np.ravel(simulations)[:2]]
        for kind in "map", "curve":
            sums = np.vstack([found[kind], found[f"{kind}_simulations"]]).sum(axis=1)
            assert_allclose(sums, expected, 0, 1e-3 * found.error.item(), err_msg=f"{keys} {kind}")


def test_a_hot_spot_is_found_where_it_was_put(tmp_path, client):
    config = tiny.sky_config(experiment={"fields": "T", "noise_uk_arcmin": 600.0})
    sky, spot = dshape.simulate(config).compute()[0], healpy.ang2vec(70, 35, lonlat=True)
    sky.values[0] += 600 * np.exp((spot @ healpy.pix2vec(tiny.NSIDE, np.arange(sky.size)) - 1) * 60)
    with tiny.without_figure():
        dshape.run(config | {"data": {"map": sky}}, tmp_path, client=client, progress=False)
    found = dshape.Run(tmp_path).contributions("equilateral", nside=8)
    peak = abs(found["map"].values).argmax()
    assert spot @ healpy.pix2vec(8, peak) > np.cos(np.radians(10))
    assert abs(found["map"][peak]) > 10 * abs(found.map_simulations).max()
    image = dshape.plot.contributions(found).axes[0].collections[0].get_array()
    row, column = np.unravel_index(abs(image).argmax(), image.shape)
    assert (row / 2 - 90, 180 - column / 2) == pytest.approx((35, 70), abs=12)


def test_the_pixels_scatter_as_independent_parts_of_the_error_would(tmp_path, client):
    tiny.run(tmp_path, client, data={"mask": None}, monte_carlo={"n_covariance": 16})
    found = dshape.Run(tmp_path).contributions("local", nside=4)
    assert (found.map_simulations**2).sum("pixel").mean() ** 0.5 < 1.5 * found.error


def test_the_curve_of_a_bin_is_that_of_its_q(tmp_path, client):
    """With one bin there is nothing to solve for."""
    changes = {"binning": {"k_min": 8e-4, "k_max": 8e-4, "k3_min": None}, "data": {"lensed": False}}
    result, run = tiny.run(tmp_path, client, **changes), dshape.Run(tmp_path)
    q = (run.q() / 6 - run.q_mean() / 2).compute()
    terms = ((run.weighted().conj() * q).real * (1 + (q.m > 0))).sum(["bin", "field"])
    expected = np.bincount(q.l, terms) / result.response.item()
    assert tiny.difference(run.contributions(bin=0, simulations=0).curve, expected) < 1e-4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "Give one of"),
        ({"template": "local", "bin": 0}, "Give one of"),
        ({"bin": 5}, "from 0 to 4"),
        ({"direct": "orthogonal"}, "no direct estimate"),
        ({"bin": 0, "simulations": 4}, "from 0 to 3"),
        ({"bin": 0, "nside": 3}, "power of two"),
    ],
)
def test_what_cannot_be_found_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        dshape.Run(tiny.reference()).contributions(**keys)


def test_a_bin_is_known_by_its_labels_and_not_by_its_place():
    run = dshape.Run(tiny.reference())
    one = Measurement.load(run).select(x_max=0.3).to_xarray().sel(x=0.125, y=1)
    assert run.contributions(bin=one, simulations=0).estimate == one.estimate
