"""Spectra of masked maps, and the noise spectrum of a half-mission difference."""

import contextlib

import healpy
import numpy as np

from dshape._pixels import Healpix, Pixels
from dshape.experiment import FIELDS, Fields
from dshape.sky.dipole import Dipole
from dshape.sky.healpix import analysis

# Half-width of the running mean: at least so many multipoles, and this part of l.
_SMOOTHING = (5, 0.1)


def masked_alm(
    maps: np.ndarray, mask: np.ndarray, fields: Fields, lmax: int, pixels: Pixels
) -> dict[str, np.ndarray]:
    """Return the alm of T and of E and B under a mask, scaled to the power of the full sky.

    The monopole and dipole of the kept sky are removed from T. `maps` has shape (stokes, pixel)
    and `mask` (field, pixel).
    """
    alm: dict[str, np.ndarray] = {}
    for field, rows, weights in zip(fields, fields.rows, mask, strict=True):
        part = np.where(weights > 0, maps[rows], np.float32(0))
        spin, _, modes = FIELDS[field]
        if not spin and not isinstance(pixels, Healpix):
            Dipole(pixels, weights > 0).remove(part)
        elif not spin:
            part[0, weights == 0] = healpy.UNSEEN
            # healpy asks for the direction of a zero dipole, and cannot fit one to a few pixels.
            with np.errstate(invalid="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                part[0] = healpy.remove_dipole(part[0])
            part[0, weights == 0] = 0
        part *= weights / np.float32(np.sqrt(pixels.sky_mean(weights**2)))
        alm |= dict(zip(modes, analysis(part, modes, lmax, pixels).astype(complex), strict=True))
    return alm


def noise_from_difference(
    difference: np.ndarray, mask: np.ndarray, fields: Fields, lmax: int, pixels: Pixels
) -> np.ndarray:
    """Return the smoothed N_l of a map that holds only noise, shape (field, lmax + 1), µK²."""
    alm = masked_alm(difference, mask, fields, lmax, pixels)
    l = np.arange(lmax + 1)
    width = np.maximum(_SMOOTHING[0], _SMOOTHING[1] * l).astype(int)
    low, high = np.maximum(l - width, 2), np.minimum(l + width, lmax)
    rows = []
    for field in fields:
        total = np.cumsum((2 * l + 1) * healpy.alm2cl(alm[field]) * (l >= 2))
        rows.append((total[high] - total[low - 1]) / ((high + 1) ** 2 - low**2))
    return np.array(rows)
