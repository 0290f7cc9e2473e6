"""Cheap spectra and experiments for the tests of weightings and simulations."""

import healpy
import numpy as np

from dshape.cosmology import Spectra
from dshape.experiment import Experiment, gaussian_beam, white_noise

NOISE = {"T": 600.0, "E": 30.0}  # µK arcmin


def power_law_spectra(lmax=400):
    """A Sachs-Wolfe plateau, a nearly white E, and a correlation that changes sign."""
    l = np.arange(lmax + 1)
    tt = (l >= 2) * 6000 / (l * (l + 1) + 1.0)
    ee = (l >= 2) * 0.02 / np.sqrt(l + 1.0)
    zero = np.zeros(lmax + 1)
    return Spectra(tt, 0.6 * np.cos(l / 5) * np.sqrt(tt * ee), ee, zero, zero, zero)


SPECTRA = power_law_spectra()


def experiment_of(fields, lmax, *, top=None, lmin=2, noise=NOISE, fwhm=None):
    """An experiment whose beam reaches l = top, and is wider in E than in T."""
    top, fwhm = top or lmax, fwhm or 5000 / lmax
    return Experiment(
        fields=fields,
        lmax=lmax,
        lmin=lmin,
        beam=[gaussian_beam(fwhm * {"T": 1, "E": 1.2}[field], top) for field in fields],
        noise=[white_noise(noise[field], top) for field in fields],
    )


def healpy_maps(alm, fields, nside):
    """The maps of alm by healpy, shape (stokes, pixel)."""
    teb = np.zeros((3, alm.shape[1]), dtype=complex)
    teb[["TEB".index(field) for field in fields]] = alm
    rows = [0] * ("T" in fields) + [1, 2] * ("E" in fields)
    return healpy.alm2map(teb, nside)[rows]


def relative_error(found, expected):
    """The largest error of any field, over that field's rms."""
    return (abs(found - expected).max(axis=1) / np.sqrt((abs(expected) ** 2).mean(axis=1))).max()
