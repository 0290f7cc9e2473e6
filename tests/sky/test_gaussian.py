import dataclasses
import os
import subprocess
import sys

import healpy
import numpy as np
import pytest
from sky.analytic_sky import NOISE, SPECTRA, experiment_of, healpy_maps, relative_error

from dshape import InputError
from dshape.experiment import Footprint
from dshape.sky.alm import alm_size
from dshape.sky.gaussian import gaussian_sky, observe, random_stream, simulate_maps
from dshape.sky.toy import toy_footprint


def stream(index=0):
    return random_stream(0, "test", index)


def noise_of(experiment, footprint):
    return observe(np.zeros((2, alm_size(2)), dtype=complex), experiment, footprint, stream())


def test_a_stream_is_the_same_in_another_process():
    code = "from dshape.sky.gaussian import *; print(random_stream(1, 'sky', 2).random())"
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert float(printed) == random_stream(1, "sky", 2).random()


def test_streams_differ_in_each_argument():
    keys = [(s, p, i) for s in (0, 1, 2**32) for p in ("", "a", "b") for i in (0, 1, 2**32)]
    assert len({random_stream(*key).random() for key in keys}) == len(keys)


def test_skies_scatter_about_the_spectra_by_cosmic_variance():
    alm = gaussian_sky(SPECTRA, "TE", 400, stream())
    tt, ee, te = SPECTRA.tt[2:], SPECTRA.ee[2:], SPECTRA.te[2:]
    sigma = np.sqrt(np.array([2 * tt**2, 2 * ee**2, tt * ee + te**2]) / (2 * np.arange(2, 401) + 1))
    z = (healpy.alm2cl(alm)[:, 2:] - [tt, ee, te]) / sigma
    np.testing.assert_allclose(z.mean(axis=1), 0, atol=4 / np.sqrt(399))
    np.testing.assert_allclose(z.std(axis=1), 1, atol=4 / np.sqrt(798))
    assert not alm[:, :401].imag.any()
    assert np.mean(alm[0, 2:401].real ** 2 / tt) == pytest.approx(1, abs=4 * np.sqrt(2 / 399))


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
@pytest.mark.parametrize("lmax", [10, 23])
def test_noiseless_maps_match_healpy(fields, lmax):
    experiment = experiment_of(fields, 16, top=23)
    alm = gaussian_sky(SPECTRA, fields, lmax, stream())
    smoothed = np.array([healpy.almxfl(a, b) for a, b in zip(alm, experiment.beam, strict=True)])
    maps = observe(alm, experiment, toy_footprint(8, fields, NOISE), None)
    assert maps.dtype == np.float32
    assert relative_error(maps, healpy_maps(smoothed, fields, 8)) < 3e-6


def test_noise_follows_the_variance_map():
    footprint = toy_footprint(64, "TE", {"T": 5.0, "E": 70.0})
    unit = noise_of(experiment_of("TE", 16), footprint) / footprint.noise_variance[[0, 1, 1]] ** 0.5
    np.testing.assert_allclose(np.cov(unit), np.eye(3), atol=4 * np.sqrt(2 / unit.shape[1]))


@pytest.mark.parametrize("slope", [0, -1])
def test_noise_follows_the_spectrum_in_t_e_and_b(slope):
    white = experiment_of("TE", 64, top=100)
    experiment = dataclasses.replace(white, noise=white.noise * np.arange(1.0, 102) ** slope)
    found = healpy.anafast(noise_of(experiment, Footprint(64)), lmax=100, iter=0)[:3]
    ratio = found / experiment.noise[[0, 1, 1]]
    for l in (np.arange(2, 50), np.arange(50, 101)):
        mean = np.average(ratio[:, l], weights=2 * l + 1, axis=1)
        np.testing.assert_allclose(mean, 1, atol=4 * np.sqrt(2 / (2 * l + 1).sum()))


def test_simulations_reach_the_end_of_the_beam_and_draw_the_sky_first():
    experiment = experiment_of("TE", 10, top=20, noise={"T": 1e-3, "E": 1e-5})
    sky = observe(gaussian_sky(SPECTRA, "TE", 20, stream()), experiment, Footprint(8), None)
    assert (
        0 < relative_error(simulate_maps(experiment, Footprint(8), SPECTRA, stream()), sky) < 1e-5
    )


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="no covariance at l = 2"):
        gaussian_sky(dataclasses.replace(SPECTRA, te=SPECTRA.tt), "TE", 10, stream())
