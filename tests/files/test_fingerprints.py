"""Stores hold the fingerprints of a user's simulations. These are the ones that 3a97002 gives."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from files.input_files import configure, write, write_mask

from dshape.pipeline.inputs.layout import plan_layout

WCS = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -2.0, "CDELT2": 2.0}
WCS |= {"CRPIX1": 10.0, "CRPIX2": 4.0, "BUNIT": "uK"}
ONES = np.ones(12 * 32**2)
HINTS = {"columns": ["I_STOKES"], "hdu": 1, "unit": "uK", "ordering": "ring", "frame": "galactic"}
DEPTH = {"file": "depth.fits", "unit": "1/uK2"}
DEPTHS = {
    "noise_uk_arcmin": None,
    "noise_inverse_variance": {"T": DEPTH, "E": DEPTH | {"scale": 0.5}},
}

# The keys of [data], [experiment] and [simulations], and the fingerprint.
CASES = {
    "healpix": ({}, {}, {}, "b53c285aad61584437011572"),
    "degraded": ({}, {"nside": 16}, {}, "ed066069da5ef524f216250e"),
    "hints": ({}, {"fields": "T"}, HINTS | {"convention": "iau"}, "0de0877a2a422450fe3ae907"),
    "masks": (
        {"mask": {"T": "mask.fits", "E": {"column": "I_STOKES"}}},
        {},
        {},
        "cab20ee590f18fe0552866d7",
    ),
    "array mask": (
        {"mask": {"array": ONES, "ordering": "ring"}},
        {},
        {},
        "cec4379f370090d5c5887bbb",
    ),
    "hits": ({}, {"noise_hits": "depth.fits"}, {}, "0a7cb0d8d23ae5cf0b32fc82"),
    "inverse variance": ({}, DEPTHS, {}, "79f9b84342869c2a48141b32"),
    "car": ({"map": "car_0.fits"}, {}, {"files": "car_{n}.fits"}, "4dd7e486f9cf7fe4eed54e6f"),
}


@pytest.mark.parametrize("name", CASES)
def test_stored_fingerprints_stay_valid(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("sky_0.fits", [ONES] * 3)
    write_mask("mask.fits", ONES)
    write("depth.fits", ONES, ["DEPTH"], unit=None)
    fits.writeto("car_0.fits", np.ones((3, 12, 20)), fits.Header(WCS))
    for path in Path().iterdir():
        os.utime(path, ns=(1, 10**18))
    # Relative paths keep the name of the temporary folder out of the digest.
    monkeypatch.setattr("dshape.config.types.absolute_path", lambda text, _: Path(text))
    data, experiment, simulations, expected = CASES[name]
    config = configure(
        {"map": "sky_0.fits"} | data,
        experiment,
        simulations={"files": "sky_{n}.fits"} | simulations,
        monte_carlo={"n_linear": 1, "n_covariance": 0},
    )
    assert plan_layout(config).simulations.fingerprint("linear", 0) == expected
