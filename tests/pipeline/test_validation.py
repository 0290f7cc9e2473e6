"""Small versions of benchmarks/validation: the whole estimator is unbiased and optimal."""

import numpy as np
import pytest
from tiny_run import client_fixture, without_figure  # noqa: F401
from validation import closure, errors, planck
from validation.common import toy_survey

import dshape
from dshape.files.maps.write import write_map

# So few multipoles cannot tell the most squeezed bins apart, which fits allow for.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.* bins (hold no information|differ from the others)"
)


@pytest.fixture(autouse=True)
def _no_figure():
    with without_figure():
        yield


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return toy_survey(tmp_path_factory.mktemp("survey"), 32, 240.0, {"T": 2000.0, "E": 10.0})


def test_injected_templates_come_back_through_the_shape(survey, tmp_path, client):
    binning = {"k_min": 1e-4, "k_max": 0.0128, "per_octave": 4, "k3_min": 3e-4}
    counts = {"n_linear": 0, "n_fisher": 3}
    result = closure.run_on_pairs(survey, tmp_path, "run", binning, 6, client, **counts)
    direct, direct_error = closure.direct_response(result)
    ratio, _ = closure.shape_over_direct(result)
    assert (abs(direct - 1) < 3 * direct_error).all()
    assert direct_error.max() < 0.15  # or the line above would say little
    # Bins twice as wide as the benchmark's are allowed four times its 2% and 3%.
    np.testing.assert_allclose(ratio, 1, atol=0.08)
    np.testing.assert_allclose(closure.expected_response(result), 1, atol=0.08)
    np.testing.assert_allclose(closure.error_ratio(result), 1, atol=0.12)


FEW, MANY = 12, 48  # simulations in Q̄, of which n add 3/n of the Fisher variance


@pytest.fixture(scope="module")
def masked(survey, tmp_path_factory, client):
    """Give the results of the same Gaussian skies, by the number of simulations in Q̄."""
    out, results = tmp_path_factory.mktemp("masked"), {}
    for count in FEW, MANY:
        config = survey | {
            "binning": {"k_min": 2e-4, "k_max": 3.2e-3, "per_octave": 2, "k3_min": 1e-3},
            "weighting": errors.WEIGHTINGS["exact"],
            "estimator": {"linear_term": "full"},
            "monte_carlo": {"n_linear": count, "n_covariance": 160, "n_fisher": 4},
        }
        with without_figure():
            results[count] = dshape.run(config, out, client=client, progress=False)
    return results


@pytest.mark.slow
def test_fisher_errors_are_the_scatter_of_masked_skies(masked):
    result = masked[MANY]
    ratio, from_skies = errors.mean_scatter(errors.in_fisher_errors(result))
    # The bins share the Fisher matrix's draws, so the noise of those may not average down.
    error = np.hypot(from_skies, result["fisher_error_uncertainty"].mean().item())
    assert error < 0.033  # so that errors which are 10% wrong lie outside
    assert ratio == pytest.approx(np.sqrt(1 + 3 / MANY), abs=3 * error)


@pytest.mark.slow
def test_the_linear_term_takes_the_excess_scatter_out_of_a_squeezed_numerator(masked):
    """The mean field is smooth in k, so the estimates of narrow bins show little of it."""
    result = masked[MANY]
    n = result["x"].values.argmin()
    row = result["response"].values[n] / np.sqrt(result["fisher"].values[n, n])
    (ratio, error), (cubic, _) = (
        errors.mean_scatter(result[name].values @ row[:, None])
        for name in ("simulations", "simulations_cubic")
    )
    assert ratio == pytest.approx(np.sqrt(1 + 3 / MANY), abs=3 * error)
    assert cubic > ratio + 3 * error


@pytest.mark.slow
def test_the_noise_of_the_linear_term_falls_with_its_simulations(masked):
    """The cubic terms, whose scatter hides that noise, cancel between the two results."""
    change = errors.in_fisher_errors(masked[FEW]) - errors.in_fisher_errors(masked[MANY])
    ratio, from_skies = errors.mean_scatter(change / np.sqrt(3 / FEW - 3 / MANY))
    # Two thirds of the variance follow the power that the few have in a leg: 9 modes each at least.
    error = np.hypot(from_skies, np.sqrt(2 / (9 * FEW)) / 3)
    assert error < 0.06
    assert ratio == pytest.approx(1, abs=3 * error)


def test_planck_maps_agree_between_estimators_and_with_each_other(shared, tmp_path, client):
    fits = []
    for name in ("SMICA 2018", "SEVEM 2018"):
        config = planck.planck_survey(shared / "sky", name, 32) | {
            "binning": {"k_min": 1e-4, "k_max": 0.0128, "per_octave": 4, "k3_min": 3e-4},
            "estimator": planck.ESTIMATOR,
            "monte_carlo": {"n_linear": 10, "n_covariance": 0, "n_fisher": 3},
        }
        fits.append(planck.amplitudes(dshape.run(config, tmp_path, client=client, progress=False)))
    (smica, direct), (sevem, _) = fits
    assert (abs(smica.fnl - direct.fnl) < 0.4 * direct.sigma).all()
    assert (abs(smica.fnl - sevem.fnl) < 0.4 * direct.sigma).all()
    assert (smica.fnl != sevem.fnl).all()  # the second map was not taken for the first


def test_a_signal_at_one_scale_is_found_at_that_scale(survey, tmp_path, client):
    keys = {"k_min": 2e-4, "k_max": 1.6e-3, "per_octave": 1, "k3_min": 5e-4, "projection": "3d"}
    keys["shapes"] = [(1, 1), (0.5, 1)]
    config = survey | {"binning": keys, "monte_carlo": {"n_linear": 0, "n_covariance": 0}}
    config["estimator"] = {"linear_term": "full"}
    binning, amplitude = dshape.Binning(**keys), 100.0
    signal = amplitude * np.isclose(binning.k_centres[binning.triplets], 1.6e-3).all(axis=1)
    found = []
    for sign in (1, -1):
        sky = dshape.simulate(config, shape=sign * signal).compute(scheduler="synchronous")
        write_map(tmp_path / f"{sign}.fits", sky.values[0], "TE")
        data = survey["data"] | {"map": str(tmp_path / f"{sign}.fits")}
        result = dshape.run(
            config | {"data": data}, tmp_path / "run", client=client, progress=False
        )
        found.append(dshape.scale_dependence(dshape.Measurement.load(result), keys["shapes"]))
    pulls = ((found[0]["snr"] - found[1]["snr"]) / 2).values
    np.testing.assert_allclose(found[0]["k"], [8e-4, 1.6e-3])
    # One pair of skies leaves the cosmic variance of a few hundred modes.
    expected = amplitude / found[0]["error"].values[0, 1]
    np.testing.assert_allclose(pulls / expected, [[0, 1], [0, 0]], atol=0.35)
