"""The comparison of a loaded sky with the model."""

import healpy
import numpy as np
import pytest
from files.input_files import ARCMIN, SPECTRA, band_mask, load, sky, write, write_mask

from dshape import DshapeWarning, InputError
from dshape.pipeline.inputs.load import check_against_model

NOISE = {"T": 30.0, "E": 2.0}


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def observed(nside=32, seed=0, fwhm=120.0, noise=1.0):
    levels = noise * np.array([[NOISE[field]] for field in "TEE"])
    sigma = levels * ARCMIN / np.sqrt(healpy.nside2pixarea(nside))
    maps = sky(nside, seed, fwhm)
    return maps + sigma * np.random.default_rng([1, seed]).normal(size=maps.shape)


def check(maps, data=None, **experiment):
    nside = healpy.npix2nside(maps.shape[1])
    files = {"map": write("a.fits", maps), "mask": write_mask("m.fits", band_mask(nside))}
    inputs = load(files | (data or {}), {"lmax": 2 * nside, "noise_uk_arcmin": NOISE} | experiment)
    return check_against_model(inputs, SPECTRA)


MISTAKES = {
    "1000 times too large: check data.unit": lambda: observed() * 1e3,
    "1000000 times too small: check data.unit": lambda: observed() * 1e-6,
    "EE .* too small: check data.unit": lambda: observed() * [[1], [1e-3], [1e-3]],
    "scrambled: check data.ordering": lambda: healpy.reorder(observed(), r2n=True),
    "data.ordering": lambda: healpy.reorder(observed(), n2r=True),
    "smoother .* check the beam": lambda: observed(fwhm=300.0),
    "data.convention": lambda: observed() * [[1], [1], [-1]],
    "TE is -.*both seem to have the wrong sign": lambda: observed() * [[1], [-1], [-1]],
    "another sky": lambda: np.array([observed(seed=1)[0], *observed()[1:]]),
    "exactly zero": lambda: observed() * (np.arange(12288) < 10000),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_gross_mistake_is_named(message):
    with pytest.raises(InputError, match=f"a.fits does not match.*{message}.*data.check = false"):
        check(MISTAKES[message]())


def test_the_sign_of_u_is_found_with_no_temperature():
    with pytest.raises(InputError, match=r"data\.convention"):
        check(observed() * [[1], [1], [-1]], fields="E")


def test_a_wrong_ordering_is_named_in_a_degraded_map():
    with pytest.raises(InputError, match=r"data\.ordering"):
        check(healpy.reorder(observed(64), r2n=True), lmax=64, nside=32)


def test_too_wide_a_beam_is_named():
    with pytest.raises(InputError, match="Check the beam"):
        check(observed(), beam_fwhm_arcmin=240)


def test_wrong_noise_is_named():
    with pytest.raises(InputError, match="check the noise"):
        check(observed(noise=300), noise_uk_arcmin={"T": 3000, "E": 200})


def test_a_lesser_mismatch_warns_and_the_key_turns_the_check_off():
    with pytest.warns(DshapeWarning, match=r"is [12]\.\d+ times the model"):
        check(observed() * 1.4)
    assert check(observed() * 1e3, {"check": False}) is None


@pytest.mark.parametrize(("nside", "lmax"), [(8, 3), (8, 16), (16, 47), (32, 64)])
def test_a_right_sky_passes_even_with_some_local_non_gaussianity(nside, lmax):
    for seed in range(4):
        maps = observed(nside, seed)
        maps[0] += 0.1 * (seed % 2) * maps[0] ** 2 / maps[0].std()  # f_NL of a few thousand
        assert check(maps, lmax=lmax) is None


def test_the_first_simulation_is_checked_too():
    write("sim_0.fits", observed() * 1e3)
    inputs = load(
        {"map": write("a.fits", observed())},
        {"noise_uk_arcmin": NOISE},
        simulations={"files": "sim_{n}.fits"},
        monte_carlo={"n_linear": 1, "n_covariance": 0},
    )
    with pytest.raises(InputError, match=r"sim_0\.fits .*simulations\.unit.*simulations\.check"):
        check_against_model(inputs, SPECTRA)
