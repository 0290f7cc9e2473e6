"""The sky near the data, and the skies that are drawn only there."""

import dataclasses

import healpy
import numpy as np
import pytest

from dshape import Cosmology, Experiment
from dshape._pixels import Car
from dshape.experiment import Footprint, Instrument, ideal_weight
from dshape.sky.alm import apply_matrix
from dshape.sky.drawn import Drawer, DrawSettings
from dshape.sky.lensing import REACH
from dshape.sky.seen import Seen
from dshape.sky.weighting import make_weighting
from dshape.templates.camb import lensed_spectra, unlensed_covariance
from dshape.templates.ideal import matrix_power

CELL = np.radians(0.5)


def disc(nside, latitude, radius):
    mask = np.zeros((1, 12 * nside**2), bool)
    mask[0, healpy.query_disc(nside, healpy.ang2vec(0, latitude, True), np.radians(radius))] = True
    return mask


@pytest.mark.parametrize("nside", [64, 512])
@pytest.mark.parametrize("latitude", [-90, 20])
def test_a_view_is_the_sky_within_its_margin(nside, latitude):
    view = Seen([Footprint(nside, disc(nside, latitude, 30))], 0.02).within(0.08)
    theta, phi = np.linspace(0.001, 3.14, 300), np.arange(500) * 2 * np.pi / 500
    points = np.reshape(np.meshgrid(theta, phi, indexing="ij"), (2, -1))
    beyond = healpy.rotator.angdist([np.radians(90 - latitude), 0], points) - np.radians(30)
    kept, slack = view.pixels(theta, 500), 2 * CELL + 1 / nside
    assert kept.ravel()[beyond < 0.1 - slack].all()
    assert not kept.ravel()[beyond > 0.1 + slack].any()
    np.testing.assert_allclose(view.shares(theta), kept.mean(axis=1), atol=0.005)


def test_every_field_and_instrument_counts_and_small_holes_are_summed():
    north, south = disc(32, 60, 10), disc(32, -60, 10)
    patch = Footprint(Car(20, 40, -10, 350, 1, 0.5, "equatorial"))
    view = Seen([Footprint(32, np.vstack([north, south])), patch]).within(0)
    kept = view.pixels(np.radians([30, 60, 90, 150]), 360)
    assert kept[:, 0].tolist() == [True, False, True, True]
    assert kept[2].sum() == pytest.approx(20, abs=2)
    assert Seen([Footprint(32, ~north)]).within(0.2) is None


def patch_drawer(fwhm, cut, lmax=520, depth=0):
    """Return what draws lensed skies on a disc, with a transfer function that begins at `cut`."""
    reach, noise, mask = 767, {"T": depth, "E": depth}, disc(256, -40, 25)
    experiment = Experiment.white("TE", reach, beam_fwhm_arcmin=fwhm, noise_uk_arcmin=noise)
    beam = experiment.beam * (np.arange(reach + 1) >= cut)
    experiment = dataclasses.replace(experiment, lmax=lmax, beam=beam)
    instrument = Instrument(experiment, Footprint(256, np.vstack([mask, mask])))
    spectra = lensed_spectra(Cosmology(), reach)
    unlensed = unlensed_covariance(Cosmology(), reach + REACH)
    return Drawer((instrument,), spectra, unlensed, DrawSettings(0, lensed=True))


def whole_and_spared(drawer):
    return [dataclasses.replace(drawer, whole=whole)("any", 0) for whole in (True, False)]


@pytest.mark.parametrize("cut", [0, 60])
def test_a_sky_that_is_lensed_only_near_a_patch_is_the_same_on_it(cut):
    """Even with a transfer function that ends sharply, and so reaches far.

    The beam is wide, since the last few multipoles that are drawn do feel the distant sky.
    """
    whole, spared = whole_and_spared(drawer := patch_drawer(60, cut))
    assert not spared[:, :1000].any()
    mask = drawer.instruments[0].grid.mask[0]
    errors = (spared - whole)[:, mask].std(axis=1) / whole[:, mask].std(axis=1)
    # The cut also carries over what lensing itself adds to the large scales of the distant sky.
    assert 0 < errors.max() < (1e-2 if cut else 3e-4)


@pytest.mark.parametrize(("cut", "lmax"), [(0, 520), (60, 520), (0, 639), (0, 640)])
def test_under_a_narrow_beam_it_gives_the_same_weighted_sky(cut, lmax):
    """To a tenth of the variance that a direct template's tolerance allows."""
    drawer = patch_drawer(5, cut, lmax, depth=10)
    whole, spared = map(
        make_weighting(drawer.instruments, drawer.spectra), whole_and_spared(drawer)
    )
    white = matrix_power(ideal_weight(drawer.instruments[0].experiment, drawer.spectra), -0.5)
    errors, values = (abs(apply_matrix(white, alm)) ** 2 for alm in (spared - whole, whole))
    assert (errors.sum(axis=1) / values.sum(axis=1)).max() < 1e-4
    assert (dataclasses.replace(drawer, whole=False)._taper is None) == (lmax > 639)
