"""A synthetic footprint that resembles a satellite's, for the demo, tests and benchmarks."""

from collections.abc import Mapping

import healpy
import numpy as np

from dshape._pixels import Healpix
from dshape.experiment import Footprint, white_noise
from dshape.sky.gaussian import random_stream

# For each field: the fractions of the sky in the galactic cut and in holes.
_HIDDEN = {"T": (0.22, 0.03), "E": (0.25, 0.015)}
_ECLIPTIC_POLE = healpy.ang2vec(96.4, 29.8, lonlat=True)


def toy_footprint(nside: int, fields: str, noise_uk_arcmin: Mapping[str, float]) -> Footprint:
    """Make binary masks that keep about 75% of the sky, and uneven noise.

    Each field has its own ragged galactic cut and point-source holes. Its `noise_uk_arcmin` is the
    white level that has the same variance averaged over the whole sky. The variance is ten times
    lower at the ecliptic poles than on the ecliptic.
    """
    pixels = Healpix(nside)
    x, y, z = (v.astype(np.float32) for v in healpy.pix2vec(nside, np.arange(12 * nside**2)))
    longitude = np.arctan2(y, x)
    mask = [_mask(nside, z, longitude, field) for field in fields]

    # Great circles through the poles revisit a pixel in proportion to 1 / cos(latitude).
    height = sum(float(p) * v for p, v in zip(_ECLIPTIC_POLE, (x, y, z), strict=True))
    pattern = np.sqrt(1 - 0.99 * height**2)
    pattern /= pattern.mean(dtype=float) * pixels.area
    variance = [float(white_noise(noise_uk_arcmin[field], 0)[0]) * pattern for field in fields]
    return Footprint(pixels, np.array(mask, dtype=np.float32), np.array(variance))


def _mask(nside: int, z: np.ndarray, longitude: np.ndarray, field: str) -> np.ndarray:
    """Return which pixels of `field` are kept, shape (pixel,)."""
    rng = random_stream(0, f"toy mask {field}", 0)
    cut, holes = _HIDDEN[field]
    knots = np.linspace(-np.pi, np.pi, 721)
    order = np.arange(2, 13)[:, None]
    kept = np.zeros(len(z), dtype=bool)
    for side in (1, -1):
        ripples = np.cos(order * knots + rng.uniform(0, 2 * np.pi, order.shape)) / order
        edge = cut * (1 + 0.4 * np.cos(knots) + 0.2 * ripples.sum(axis=0))  # with a central bulge
        kept |= side * z > np.interp(longitude, knots, edge)

    # Sources are as wide as the beam, which a map samples with a few pixels.
    radius = 2 * np.sqrt(Healpix(nside).area)
    count = round(4 * holes / radius**2)
    for centre, size in zip(rng.normal(size=(count, 3)), rng.uniform(0.5, 1.5, count), strict=True):
        kept[healpy.query_disc(nside, centre / np.linalg.norm(centre), size * radius)] = False
    return kept
