"""Lensed skies against values at explicitly deflected points, and against the ISW template."""

import ducc0
import healpy
import numpy as np
import pytest
from estimator.engine import cubic_of
from estimator.polyspec import whole_fisher
from scipy.special import sph_harm_y

from dshape import Cosmology, Experiment
from dshape.experiment import ideal_weight
from dshape.sky import lensing
from dshape.sky.alm import apply_matrix, multiplicity, multipoles, resize
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import lensed_spectra, unlensed_covariance


def values_at(alm, vectors):
    l, m = healpy.Alm.getlm(healpy.Alm.getlmax(len(alm)))
    theta, phi = healpy.vec2ang(vectors)
    return ((2 - (m == 0)) * alm * sph_harm_y(l, m, theta[:, None], phi[:, None])).real.sum(axis=1)


def test_temperature_is_that_at_the_end_of_the_gradient():
    rng, covariance = np.random.default_rng(0), np.tile(np.diag([1, 1, 2e-5]), (6, 1, 1))
    sky, points = lensing.unlensed_sky(covariance, rng), rng.normal(size=(20, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    steps = 1e-5 * np.eye(3)
    gradient = np.transpose(
        [values_at(sky[2], points + step) - values_at(sky[2], points - step) for step in steps]
    )
    angle = np.linalg.norm(gradient, axis=1, keepdims=True) / 2e-5
    moved = np.cos(angle) * points + np.sin(angle) * gradient / (2e-5 * angle)
    expected = values_at(sky[0], moved)
    assert abs(expected - values_at(sky[0], points)).max() > 0.1
    found = values_at(lensing.deflected(sky, "T", 40)[0], points)
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_lensed_skies_hold_the_isw_lensing_template_with_amplitude_one(fields):
    """Opposite potentials cancel the Gaussian noise, and leave what is first order in φ."""
    lmax, rng = 48, np.random.default_rng(1)
    noise = {"T": 0.0, "E": 0.0}
    experiment = Experiment.white(fields, lmax, beam_fwhm_arcmin=0, noise_uk_arcmin=noise)
    spectra, covariance = lensed_spectra(Cosmology(), lmax), unlensed_covariance(Cosmology(), lmax)
    recipe = Recipe(None, ["isw-lensing"], Cosmology(), 1e-2)
    templates, weight = (
        build_templates(recipe, experiment, spectra),
        ideal_weight(experiment, spectra),
    )
    cubic, norm = cubic_of(templates), whole_fisher(templates, experiment, spectra)[0, 0]
    # Only the part of φ that the fields predict adds to the mean.
    rows = ["TE".index(field) for field in fields]
    predictor = covariance[:, 2:, rows] @ np.linalg.pinv(covariance[:, rows][:, :, rows])
    amplitudes = []
    for _ in range(60):
        sky = lensing.unlensed_sky(covariance, rng)
        potential, terms = apply_matrix(predictor, sky[rows])[0], []
        for sky[2] in potential, -potential:
            lensed = lensing.deflected(sky, fields, lmax)[: len(fields)]
            terms.append(cubic(apply_matrix(weight, lensed))[0])
        amplitudes.append((terms[0] - terms[1]) / 2 / norm)
    error = np.std(amplitudes, ddof=1) / np.sqrt(len(amplitudes))
    assert error < 0.04
    assert np.mean(amplitudes) == pytest.approx(1, abs=3 * error)


def test_lensed_spectra_are_camb_s():
    lmax, rng = 1000, np.random.default_rng(2)
    sky = lensing.unlensed_sky(unlensed_covariance(Cosmology(), lmax + lensing.REACH), rng)
    t, e, b = lensing.deflected(sky, "TE", lmax)
    spectra, l, counts = lensed_spectra(Cosmology(), lmax), multipoles(lmax), multiplicity(lmax)
    high = l > 300

    def over_camb(alm, cl):
        return np.average(abs(alm[high]) ** 2 / cl[l[high]], weights=counts[high])

    assert over_camb(t, spectra.tt) == pytest.approx(1, abs=0.005)
    assert over_camb(e, spectra.ee) == pytest.approx(1, abs=0.005)
    assert over_camb(resize(sky[1], lmax), spectra.ee) < over_camb(e, spectra.ee)
    # B also comes from multipoles beyond those drawn.
    assert 0.8 < over_camb(b, spectra.bb) < 1


def test_polarisation_is_deflected_alike_however_the_sky_is_turned():
    """Which holds only if its basis is carried along the deflection."""
    rng, covariance = np.random.default_rng(3), np.tile(np.diag([1, 1, 2e-5]), (6, 1, 1))

    def turned(rows):
        lmax = healpy.Alm.getlmax(rows.shape[1])
        return np.array([ducc0.sht.rotate_alm(row, lmax, 0.3, 1.2, -0.7) for row in rows])

    sky = lensing.unlensed_sky(covariance, rng)
    lensed = lensing.deflected(sky, "E", 30)
    assert abs(lensed[1]).max() > 0.02
    np.testing.assert_allclose(lensing.deflected(turned(sky), "E", 30), turned(lensed), atol=1e-4)
