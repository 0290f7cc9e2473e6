"""Whether two maps can be halves of one mission, so that their difference is noise alone."""

import math

import healpy
import numpy as np

from dshape._pixels import Car, Pixels, band_limit, sky_mean
from dshape.files.curves.spectra import LANDMARKS
from dshape.sky.healpix import stokes_rows
from dshape.sky.power import masked_alm
from dshape.sky.regrid import average_onto, nside_of

_NSIDE = 32  # the sky shows most at low l, where it is cheap to look
_UNEQUAL = 4.0  # a factor in power that no difference in depth explains
_SIGMAS = 5.0


def unlike_halves(
    halves: tuple[np.ndarray, np.ndarray],
    mask: np.ndarray,
    fields: str,
    beam: np.ndarray,
    pixels: Pixels,
) -> str | None:
    """Return what shows that two maps do not hold the same sky, if anything does.

    Maps of noise alone pass, since their difference is noise too.
    """
    small = pixels if isinstance(pixels, Car) else min(pixels, _NSIDE)
    first, last, expected = LANDMARKS["tt"]
    l = np.arange(first, min(last, 2 * band_limit(small) // 3, beam.shape[1] - 1) + 1)
    if not l.size:
        return None
    weights = (2 * l + 1) * l * (l + 1) / (2 * np.pi * np.sum(2 * l + 1))  # for the mean D_l
    band = f"at l = {l[0]} to {l[-1]}"
    for field, rows, kept, transfer in zip(fields, stokes_rows(fields), mask, beam, strict=True):
        coarse, parts = kept, [half[rows] for half in halves]
        if not isinstance(small, Car):
            coarse = average_onto(kept, small)
            parts = [_coarse(part, kept, coarse) for part in parts]
        a, b = (masked_alm(part, coarse[None], field, l[-1], small)[field] for part in parts)
        aa, bb, ab = (weights @ healpy.alm2cl(*pair)[l] for pair in ((a, a), (b, b), (a, b)))
        modes = np.sum(2 * l + 1) * sky_mean(coarse**2, small) ** 2 / sky_mean(coarse**4, small)
        margin = _SIGMAS * math.sqrt(2 / modes)
        if max(aa, bb) > _UNEQUAL * math.exp(margin) * min(aa, bb):
            return f"their {2 * field} is {aa:.3g} and {bb:.3g} µK² as D_l {band}"
        if field == "T" and aa * bb:
            sky, total = expected * np.mean(transfer[l] ** 2), math.sqrt(aa * bb)
            if 0.4 < sky / total < 2.5 and ab < min(sky / 2, min(sky, total) - margin * total):
                return f"each has the CMB's power {band}, but their correlation is {ab / total:.2f}"
    return None


def _coarse(maps: np.ndarray, kept: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Average the kept part of maps onto the pixels of `coarse`, the mean of `kept`."""
    sums = np.array([average_onto(row * kept, nside_of(coarse)) for row in maps])
    return np.divide(sums, coarse, out=np.zeros_like(sums), where=coarse > 0)
