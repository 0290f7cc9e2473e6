"""Agreement with PolySpec. benchmarks/reference.py adds the errors at higher lmax."""

import numpy as np
import pytest
from estimator import polyspec
from estimator.polyspec import CASE, RESULTS, TOLERANCE

from dshape import Cosmology
from dshape.templates.camb import lensed_spectra

both = pytest.mark.parametrize("fields", ["T", "TE"])


def test_spectra_beam_and_noise():
    spectra, experiment = lensed_spectra(Cosmology(), 64), polyspec.experiment_of("TE")
    for name in ("TT", "EE", "Tphi"):
        np.testing.assert_allclose(getattr(spectra, name.lower()), CASE[f"cl_{name}"], rtol=2e-3)
    assert (abs(spectra.te - CASE["cl_TE"]) <= 2e-3 * np.sqrt(spectra.tt * spectra.ee)).all()
    np.testing.assert_allclose(experiment.beam, [CASE["beam"]] * 2)
    np.testing.assert_allclose(experiment.noise[:, 2:], [CASE["noise_T"][2:], CASE["noise_E"][2:]])


@both
@pytest.mark.parametrize("source", ["saved", "camb"])
def test_binned_numerators(fields, source):
    numerators, sigmas = polyspec.binned_offsets(fields, source)
    assert abs(numerators).max() < TOLERANCE[source]
    assert abs(sigmas).max() < TOLERANCE[source]


@both
def test_local_numerator(fields):
    assert abs(polyspec.local_offset(fields)) < TOLERANCE["local"]


def test_isw_lensing():
    assert abs(polyspec.isw_lensing_offset()) < TOLERANCE["isw-lensing"]
    expected = RESULTS["isw_lensing"]["T"]
    _, fisher = polyspec.measure("T", None, ["local", "isw-lensing"])
    assert fisher[1, 1] == pytest.approx(expected["own_fisher_3j_sum"], rel=1e-8)
    assert fisher[0, 1] == pytest.approx(expected["own_cross_fisher_with_local"], rel=2e-3)


@both
@pytest.mark.parametrize("lmax", [64, 128])
def test_ideal_local_error(fields, lmax):
    assert abs(polyspec.error_offset(fields, lmax)) < TOLERANCE["error"]
