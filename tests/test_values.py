"""Cosmologies, experiments and the disk cache."""

import json
import pickle

import healpy
import numpy as np
import pytest
from estimator.brute_force import smooth_spectra

from dshape import Binning, Cosmology, Experiment, InputError
from dshape._cache import cached, digest
from dshape._pixels import Car, Healpix, pixels_from_json
from dshape.experiment import Footprint, ideal_weight, inverse_variance_filter

GOOD = {"fields": "TE", "lmax": 8, "beam": np.ones((2, 9)), "noise": np.ones((2, 9))}


def test_primordial_power_has_its_amplitude_and_tilt():
    k = np.array([0.02, 0.2])
    power = Cosmology(As=3e-9, ns=0.9, pivot_scalar=0.02).primordial_power(k)
    np.testing.assert_allclose(k**3 * power / (2 * np.pi**2), [3e-9, 3e-9 * 10**-0.1])


@pytest.mark.parametrize(
    ("key", "value"), [("H0", 0.67), ("As", 3.04), ("omk", 0.01), ("ns", np.nan)]
)
def test_bad_cosmologies_are_refused(key, value):
    with pytest.raises(InputError, match=f"cosmology.{key}"):
        Cosmology(**{key: value})


def test_white_experiment_against_healpy():
    experiment = Experiment.white("E", 300, beam_fwhm_arcmin=20, noise_uk_arcmin={"E": 60})
    np.testing.assert_allclose(experiment.beam[0], healpy.gauss_beam(np.radians(1 / 3), 300))
    np.testing.assert_allclose(experiment.noise, np.radians(1) ** 2)


def test_weight_is_the_inverse_covariance_of_the_deconvolved_sky():
    rng, spectra = np.random.default_rng(0), smooth_spectra(8)
    beam, noise = rng.uniform(0.2, 1, (2, 2, 9))
    experiment = Experiment(fields="TE", lmin=3, lmax=8, beam=beam, noise=noise)
    weight, weighting = (
        ideal_weight(experiment, spectra),
        inverse_variance_filter(experiment, spectra),
    )
    assert not weight[:3].any()
    for l in range(3, 9):
        signal = [[spectra.tt[l], spectra.te[l]], [spectra.te[l], spectra.ee[l]]]
        expected = np.linalg.inv(signal + np.diag(noise[:, l] / beam[:, l] ** 2))
        np.testing.assert_allclose(weight[l], expected)
        np.testing.assert_allclose(weighting[l] @ np.diag(beam[:, l]), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fields": "TB"}, "experiment.fields"),
        ({"lmin": 1}, "2 <= lmin"),
        ({"lmax": 9}, "The beam has shape"),
        ({"f_sky": 78}, "experiment.f_sky"),
        ({"noise": np.ones(9)}, "The noise has shape"),
        ({"noise": -np.ones((2, 9))}, "negative"),
        ({"beam": np.full((2, 9), np.nan)}, "NaN"),
    ],
)
def test_bad_experiments_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Experiment(**GOOD | change)


def test_a_multipole_with_neither_signal_nor_noise_is_refused():
    blind = Experiment(
        **GOOD | {"beam": np.tile(np.arange(9) < 7, (2, 1)), "noise": np.zeros((2, 9))}
    )
    with pytest.raises(InputError, match="l = 7"):
        ideal_weight(blind, smooth_spectra(8))


def test_digests_tell_inputs_apart():
    ramp, k = np.arange(4.0), {"k_min": 1e-3, "k_max": 1e-2}
    values = [ramp, ramp[::-1], ramp.reshape(2, 2), [[1], 2], [[1, 2]], "1", 1, None, Cosmology()]
    values += [Cosmology(ns=0.966), Binning(**k, per_octave=1), Binning(**k, per_octave=2)]
    assert len(set(map(digest, values))) == len(values)
    assert digest({"a": ramp[::-1], "b": 1}) == digest({"b": 1, "a": ramp[::-1].copy()})


def test_cache_computes_once_and_survives_damage(tmp_path, monkeypatch):
    calls = []

    def fetch():
        return cached("test", 1, lambda: calls.append(1) or {"x": np.arange(3)})["x"].tolist()

    monkeypatch.setenv("DSHAPE_CACHE", str(tmp_path))
    assert (fetch(), fetch(), len(calls)) == ([0, 1, 2], [0, 1, 2], 1)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert (fetch(), fetch(), len(calls)) == ([0, 1, 2], [0, 1, 2], 2)
    monkeypatch.setenv("DSHAPE_CACHE", str(entry / "not a folder"))
    assert (fetch(), len(calls)) == ([0, 1, 2], 3)


@pytest.mark.parametrize(
    ("text", "stokes", "spins"), [("T", "I", (0,)), ("E", "QU", (2,)), ("TE", "IQU", (0, 2))]
)
def test_fields_know_their_maps_and_are_still_text(text, stokes, spins):
    experiment = Experiment.white(text, 8, beam_fwhm_arcmin=0, noise_uk_arcmin={"T": 1, "E": 1})
    fields = pickle.loads(pickle.dumps(experiment)).fields
    assert (fields.stokes, fields.spins) == (tuple(stokes), spins)
    assert (fields.has_temperature, fields.polarised) == ("T" in text, "E" in text)
    assert [stokes[rows] for rows in fields.rows] == [{"T": "I", "E": "QU"}[f] for f in text]
    for form in (str, repr, hash, json.dumps, digest):
        assert form(fields) == form(text)
    assert fields == text


def test_grids_keep_their_stored_form():
    stored = {
        "rows": 3,
        "columns": 5,
        "latitude": -10.0,
        "longitude": 40.0,
        "row_step": 2.0,
        "column_step": -4.0,
        "frame": "equatorial",
    }
    car = pixels_from_json(stored)
    assert (car, car.size) == (Car(**stored), 15)
    assert json.dumps(car.to_json()) == json.dumps(stored)
    assert json.dumps(Footprint(np.int64(8)).pixels.to_json()) == "8"
    assert pixels_from_json(8) == Footprint(8).pixels == Healpix(8)
    assert (Healpix(8).size, Footprint(8).nside, Footprint(car).nside) == (768, 8, 2)
