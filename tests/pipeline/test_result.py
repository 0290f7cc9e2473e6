"""The layout of a result, and that its numbers follow from the stored ones as the manual says."""

import json
import re
import warnings
from pathlib import Path

import healpy
import numpy as np
import pytest
import tiny_run as tiny
import xarray as xr
from estimator.brute_force import RealModes, fisher_sum, reduced_bispectrum
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape._errors import DshapeWarning
from dshape.estimator.jobs import numerator_q_job
from dshape.estimator.numerator import linear_term
from dshape.files.maps.write import write_map
from dshape.pipeline.result.summary import summarise

SINGLE = 1e-4
IN_A_BATCH = 1e-6  # the FFT rounds a sky differently beside others
NO_SIMULATIONS = {"n_linear": 0, "n_covariance": 0}
FIXED = {
    "estimate": ("bin",),
    "error": ("bin",),
    "numerator": ("bin",),
    "fisher": ("bin", "bin2"),
    "covariance": ("bin", "bin2"),
    "simulations": ("sim", "bin"),
}


def opened(out, result):
    """Check that plain xarray opens `result` from `out`, lazily and with no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lazy = xr.open_zarr(out / "result.zarr")
    assert {name: lazy[name].dims for name in FIXED} == FIXED
    assert lazy.fisher.chunks
    tiny.assert_same(lazy, result, 0)
    assert lazy.attrs == result.attrs
    assert (out / "shape.png").read_bytes().startswith(b"\x89PNG")
    assert "hold information" in summarise(lazy.load())
    return lazy


def whole_run(out, client, **changes):
    return opened(out, dshape.run(tiny.config(**changes), out, client=client, progress=False))


@pytest.fixture(scope="module")
def result():
    return tiny.stored_result(tiny.reference())


@pytest.fixture(scope="module")
def triplets(tmp_path_factory, client):
    """The result of the 3D projection."""
    changes = {"binning": {"projection": "3d"}, "estimator": {"direct": []}}
    return whole_run(tmp_path_factory.mktemp("3d"), client, **changes)


def test_the_layout_of_the_2d_projection(result):
    opened(tiny.reference(), result)
    binning = dshape.Binning(**tiny.config()["binning"])
    np.testing.assert_array_equal([result.x, result.y], [binning.x, binning.y])
    sizes = {"bin": 5, "bin2": 5, "sim": 3, "template": 1, "template2": 1, "side": 3}
    sizes |= {"triplet": 9, "triplet2": 9, "mode": 9, "remainder": 32}
    assert dict(result.sizes) == sizes | {"cell": result.window_function.shape[1]}
    assert result.direct_numerator.dims == ("template",)
    assert result.direct_fisher.dims == ("template", "template2")
    assert list(result.template.values) == ["local"]
    assert (result.kind, result.projection, result.format_version) == ("measurement", "2d", 7)
    assert json.loads(result.versions)["dshape"] == dshape.__version__


def test_the_manual_lists_all_that_a_result_holds(result, triplets):
    page = (Path(__file__).parents[2] / "docs/reference/result.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]*", page))))
    assert {*result.variables, *result.attrs, *triplets.variables} <= listed


def test_a_long_formula_leaves_the_summary_readable(result):
    name = ["separable:" + "*".join(["k1/k2"] * 20)]
    text = summarise(result.assign_coords(template=name, template2=name))
    assert "5 of 5 hold information" in text
    assert f"Direct {name[0]}  {result.direct_estimate.item():.4g} ± " in text


def test_the_stored_configuration_runs_as_it_is(result, tmp_path):
    out = tiny.copy_of_reference(tmp_path)
    with tiny.watching() as done, tiny.without_figure():
        tiny.assert_same(dshape.run(json.loads(result.configuration), out, progress=False))
    assert not done


def test_estimates_solve_for_the_numerators(result):
    raw = result.estimate + result.isw_bias
    np.testing.assert_allclose(result.response.values @ raw.values, result.numerator, 1e-9)
    np.testing.assert_allclose(result.fisher, (result.response.values + result.response.data.T) / 2)
    np.testing.assert_allclose(result.fisher_error**2, np.diag(np.linalg.inv(result.fisher)))
    np.testing.assert_allclose(result.error**2, np.diag(result.covariance))
    norm = result.direct_fisher.item()
    np.testing.assert_allclose(
        result.direct_estimate + result.direct_isw_bias, result.direct_numerator / norm
    )
    np.testing.assert_allclose(result.direct_fisher_error, norm**-0.5)
    scatter = result.direct_simulations.values.std(ddof=1)  # of too few to narrow an error
    np.testing.assert_allclose(result.direct_error, max(scatter, norm**-0.5))


def test_the_3d_projection_sums_to_the_2d_one(result, triplets):
    assert triplets.projection == "3d"
    assert not [name for name in triplets.variables if "direct" in name or "template" in name]
    np.testing.assert_allclose(triplets.k1 / triplets.k3, triplets.x)
    np.testing.assert_allclose(triplets.k2 / triplets.k3, triplets.y)
    same = np.isclose(result.x.values[:, None], triplets.x.values)
    summed = 1.0 * (same & np.isclose(result.y.values[:, None], triplets.y.values))
    # Each projection has its own radial rule, to a Fisher distance of 1e-2, or 0.1 σ.
    sigma = np.sqrt(np.diag(result.fisher))
    assert abs((summed @ triplets.numerator.values - result.numerator) / sigma).max() < 0.2
    fisher = summed @ triplets.fisher.values @ summed.T
    assert abs((fisher - result.fisher) / np.outer(sigma, sigma)).max() < 0.1


def test_a_matrix_projection_names_and_leaves_out_a_redundant_bin(tmp_path, client, triplets):
    matrix = np.zeros((3, triplets.sizes["bin"]))
    matrix[0, :4], matrix[1, 4:] = 1, 1
    matrix[2] = matrix[0] / 2
    np.save(path := tmp_path / "matrix.npy", matrix)
    changes = {"binning": {"projection": str(path)}, "estimator": {"direct": []}}
    with pytest.warns(DshapeWarning, match=r"1 of 3 bins hold no information.*: bin 2 \(x = "):
        result = whole_run(tmp_path, client, **changes)
    assert result.projection == "matrix"
    assert list(result.informative.values) == [True, True, False]
    for name in ("estimate", "error", "simulations", "isw_bias"):
        assert (np.isfinite(result[name]) == result.informative).all()
    inverse = np.linalg.inv(result.fisher[:2, :2])
    np.testing.assert_allclose(result.fisher_error[:2] ** 2, np.diag(inverse))
    np.testing.assert_allclose(result.window[:2], [[1, 0, 0.5], [0, 1, 0]], atol=SINGLE)
    offset = (matrix @ triplets.numerator.values - result.numerator) / np.diag(result.fisher) ** 0.5
    assert abs(offset).max() < 0.2
    assert dshape.Measurement.load(tmp_path).dof == 2

    np.save(path, 2 * matrix)
    with pytest.warns(DshapeWarning, match="1 of 3 bins"):
        doubled = tiny.run(tmp_path, client, **changes)
    np.testing.assert_allclose(2 * doubled.error, result.error, SINGLE)


def test_with_no_simulations_the_errors_are_the_fisher_matrix_s(tmp_path, client, result):
    bare = whole_run(tiny.copy_of_reference(tmp_path), client, monte_carlo=NO_SIMULATIONS)
    assert bare.simulations.shape == (0, 5)
    np.testing.assert_allclose(bare.covariance, np.linalg.inv(result.fisher))
    cubic = tiny.stored_array("cubic/data-*")[0]
    np.testing.assert_array_equal(bare.numerator, cubic[:5])
    assert dshape.Measurement.load(bare).covariance_kind == "fisher"


def test_with_no_linear_term_the_simulations_are_cubic(tmp_path, client, result):
    cubic = tiny.run(tiny.copy_of_reference(tmp_path), client, monte_carlo={"n_linear": 0})
    np.testing.assert_allclose(cubic.simulations, result.simulations_cubic)
    assert tiny.difference(result.simulations, result.simulations_cubic) > 0.01


def test_a_forecast_has_the_layout_of_a_run(tmp_path, client, result):
    def forecast(**changes):
        with tiny.without_figure():
            return dshape.forecast(tiny.sky_config(**changes), tmp_path, client=client)

    full = dshape.forecast(tiny.sky_config(), tmp_path, client=client, progress=False)
    opened(tmp_path, full)
    assert full.kind == "forecast"
    assert {k: v.dims for k, v in full.items()} == {k: v.dims for k, v in result.items()}
    assert not full.estimate.any()
    np.testing.assert_allclose(full.covariance, np.linalg.inv(full.fisher))
    np.testing.assert_allclose(forecast(experiment={"f_sky": 0.25}).error, 2 * full.error)
    sampled = forecast(estimator={"fisher_samples": 250})
    assert not full.fisher_standard_error.any()
    assert np.diag(abs(sampled.fisher - full.fisher) / sampled.fisher_standard_error).max() < 4
    with pytest.raises(dshape.InputError, match="A forecast has no maps"):
        dshape.Run(tmp_path).q()
    tiny.assert_same(dshape.forecast(tiny.sky_config(), client=client, progress=False), full)


def test_the_mask_lowers_the_response_to_that_of_an_explicit_sum(tmp_path, client):
    """The full sky's response lies many reported errors away."""
    height = healpy.pix2vec(tiny.NSIDE, np.arange(12 * tiny.NSIDE**2))[2]
    healpy.write_map(mask := tmp_path / "mask.fits", height > -0.3, dtype=np.float32)
    changes = {
        "data": {"mask": str(mask)},
        "experiment": {"lmax": 6},
        "binning": {"k_max": 4e-4, "k3_min": 0.0},
        "estimator": {"direct": []},
        "monte_carlo": NO_SIMULATIONS | {"n_fisher": 12},
    }
    found, group = tiny.run(tmp_path, client, **changes), tiny.group(tmp_path)
    modes = RealModes(6)
    tensor = modes.tensor(reduced_bispectrum(group.templates))[:-1]
    units = np.eye(tensor.shape[1]) * np.tile(modes.l >= 2, 2)
    masked = np.array(
        [modes.vector(group.observation.weighting.response(modes.alm(u))) for u in units]
    ).T
    pulls = [
        np.diag((found.fisher - fisher_sum(tensor, weight)) / found.fisher_standard_error)
        for weight in (masked, modes.operator(group.observation.weight))
    ]
    assert abs(pulls[0]).max() < 3.5
    assert pulls[1].max() < -5


def test_the_ideal_fisher_matrix_on_a_masked_sky_is_warned_of(tmp_path, client, result):
    with pytest.warns(DshapeWarning, match="the mask enters only as f_sky"):
        ideal = tiny.run(tiny.copy_of_reference(tmp_path), client, estimator={"fisher": "ideal"})
    np.testing.assert_array_equal(ideal.numerator, result.numerator)
    tiny.assert_same(tiny.run(tmp_path / "run", client))


@pytest.mark.parametrize(
    "changes", [{"data": {"lensed": False}}, {"estimator": {"subtract_isw_lensing": False}}]
)
def test_isw_lensing_is_subtracted_from_the_data_alone(tmp_path, client, result, changes):
    raw = tiny.run(tiny.copy_of_reference(tmp_path), client, **changes)
    assert (result.isw_lensing_subtracted, raw.isw_lensing_subtracted) == (1, 0)
    assert result.isw_bias.all()
    np.testing.assert_allclose(raw.estimate - result.estimate, result.isw_bias, 1e-9)
    np.testing.assert_allclose(raw.direct_estimate - result.direct_estimate, result.direct_isw_bias)
    for name in ("numerator", "direct_numerator", "simulations", "direct_simulations"):
        np.testing.assert_allclose(raw[name], result[name], 1e-12)


def test_a_run_that_draws_lensed_skies_subtracts_their_bias(tmp_path, client, result):
    counts = {"lensed": True, "n_linear": 0, "n_covariance": 2, "n_fisher": 1}
    lensed = tiny.run(tmp_path, client, monte_carlo=counts)
    raw = tiny.run(tmp_path, client, monte_carlo=counts, estimator={"subtract_isw_lensing": False})
    np.testing.assert_allclose(raw.simulations - lensed.simulations, [lensed.isw_bias] * 2, 1e-6)
    assert tiny.difference(raw.simulations, result.simulations_cubic[:2]) > 0.1


def test_the_isw_bias_is_the_estimate_of_its_cross_fisher_matrix(tmp_path, client, result):
    direct = {"direct": ["isw-lensing", "local"]}
    with tiny.watching() as done:
        both = tiny.run(tiny.copy_of_reference(tmp_path), client, estimator=direct)
    assert not done
    lensing = both.sel(template="isw-lensing", template2="isw-lensing")
    np.testing.assert_allclose(both.response.values @ both.isw_bias.values, lensing.cross_fisher)
    # Its own amplitude is measured, not subtracted.
    assert lensing.direct_estimate == lensing.direct_numerator / lensing.direct_fisher
    assert both.direct_estimate.sel(template="local") == result.direct_estimate.item()


def test_simulations_from_files_serve_both_purposes(tmp_path, client, result):
    """Files 0 to 2 give the linear term, and the data are the last of files 7 to 9."""
    own = tiny.own_simulations(linear={"first": 0, "last": 2}, covariance={"first": 7, "last": 9})
    with pytest.warns(dshape.DshapeWarning, match="data.map is also"):
        plain = tiny.run(tmp_path, client, simulations=own, estimator=tiny.FULL)
    assert tiny.difference(plain.simulations[2], plain.estimate + plain.isw_bias) < IN_A_BATCH
    lazy = dshape.Run(tmp_path).simulations().values
    kept = healpy.read_map(tiny.folder() / "mask.fits") > 0
    expected = healpy.read_map(tiny.folder() / "sky_7.fits", (0, 1, 2))
    np.testing.assert_array_equal(lazy[0][:, kept], expected[:, kept])

    with pytest.warns(dshape.DshapeWarning, match="data.map is also"):
        lensed = tiny.run(tmp_path, client, simulations=own | {"lensed": True})
    assert tiny.difference(lensed.simulations[2], lensed.estimate) < IN_A_BATCH
    assert tiny.difference(lensed.direct_simulations[2], lensed.direct_estimate) < IN_A_BATCH
    np.testing.assert_allclose(lensed.estimate, plain.estimate, 1e-12)


def test_the_linear_term_of_one_file_is_minus_three_of_its_cubic_terms(tmp_path, client, result):
    """For the sky that Q̄ is made of, −ã·Q/2 = −3 ã·Q/6, and Q̄ is even in that sky."""
    maps = np.array(healpy.read_map(tiny.config()["data"]["map"], (0, 1, 2)))
    write_map(tmp_path / "sim_5.fits", -maps, "TE")
    own = {"files": str(tmp_path / "sim_{n}.fits"), "linear": {"first": 5, "last": 5}}
    out, counts = tmp_path / "run", {"n_linear": 1}
    found = tiny.run(out, client, simulations=own | {"lensed": True}, monte_carlo=counts)
    cubic = tiny.stored_array("cubic/data-*")[0]
    assert tiny.difference(found.numerator, -2 * cubic[:5]) < SINGLE
    # The covariance has no range, so its simulations are Gaussian, and not lensed.
    np.testing.assert_allclose(found.simulations_cubic, result.simulations_cubic, 1e-9)


def test_a_soft_linear_term_that_could_not_work_is_refused(tmp_path):
    soft, own = {"linear_term": "soft"}, tiny.own_simulations(linear={"first": 0, "last": 2})
    with pytest.raises(dshape.InputError, match=r"would dilute your simulations\.linear"):
        tiny.run(tmp_path, None, estimator=soft, simulations=own)
    with pytest.raises(dshape.InputError, match="n_covariance >= 32"):
        tiny.run(tmp_path, None, estimator=soft, monte_carlo={"n_linear": 0})
    assert not list(tmp_path.iterdir())


def test_the_covariance_s_simulations_can_feed_the_linear_term_alone(tmp_path, client):
    counts = {"n_linear": 0, "n_covariance": 32}
    out, soft = tiny.copy_of_reference(tmp_path), {"linear_term": "soft"}
    result = tiny.run(out, client, estimator=soft, monte_carlo=counts)
    skies = tiny.stored_array("weighted/covariance", out)
    second = tiny.group(out).job(numerator_q_job, range(5), 16)(skies[16:])[1] / 16
    expected = linear_term(skies[:16], second)
    found = (result.simulations - result.simulations_cubic).values[:16] @ result.response.values.T
    assert tiny.difference(found, expected) < SINGLE


def test_bins_that_the_tolerance_blurs_are_named(client):
    def errors(tolerance):
        far_beyond_lmax = {"k_min": 4e-4, "k_max": 0.0256, "per_octave": 2, "k3_min": 8e-3}
        sections = tiny.sky_config(
            experiment={"fields": "T", "noise_uk_arcmin": {"T": 35.0}},
            binning=far_beyond_lmax,
            estimator={"direct": [], "tolerance": tolerance},
        )
        return dshape.forecast(sections, client=client, progress=False).error

    with pytest.warns(DshapeWarning, match=r"unreliable one by one.*estimator\.tolerance.*bin "):
        blurred = errors(1e-2)
    assert abs(blurred / errors(1e-6) - 1).max() > 0.1
