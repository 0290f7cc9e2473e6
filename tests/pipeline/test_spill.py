"""The response to foregrounds, whose multipoles outside the analysed ones a mask mixes in."""

import healpy
import numpy as np
import tiny_run as tiny
from scipy.special import sph_harm_y
from tiny_run import client_fixture  # noqa: F401

from dshape.templates.foregrounds import UNIT

LMIN, LMAX = 8, 12
PATCHY = np.random.default_rng(0).random(12 * 2**2) > 0.5


def run(out, client, n_fisher):
    mask = healpy.ud_grade(1.0 * PATCHY, tiny.NSIDE)
    sky = healpy.read_map(tiny.config()["data"]["map"])
    data = {"map": sky, "mask": mask, "unit": "uK", "ordering": "ring", "check": False}
    return tiny.run(
        out,
        client,
        data=data,
        experiment={"fields": "T", "lmin": LMIN, "lmax": LMAX},
        binning={"k_min": 8e-4, "k_max": 8e-4, "k3_min": 0.0},
        estimator={"direct": ["point-sources"]},
        monte_carlo={"n_linear": 0, "n_covariance": 0, "n_fisher": n_fisher},
    )


def mean_numerator(group, first, last):
    """Average the cubic term of one source, from l = `first` to `last`, over all its places."""
    reach, total = group.observation.experiment.beam.shape[1] - 1, 0.0
    l, m = healpy.Alm.getlm(reach)
    # The term is a polynomial of degree 3 × reach in the place, which this grid integrates exactly.
    heights, weights = np.polynomial.legendre.leggauss(3 * reach // 2 + 1)
    longitudes = 2 * np.pi * np.arange(3 * reach + 1) / (3 * reach + 1)
    for height, weight in zip(heights, weights, strict=True):
        on_meridian = sph_harm_y(l, m, np.arccos(height), 0) * (l >= first) * (l <= last)
        for longitude in longitudes:
            weighted = group.observation.weighting.response(
                (on_meridian * np.exp(-1j * m * longitude))[None]
            )
            field = healpy.alm2map(weighted[0], 16)
            total += weight * 2 * np.pi / len(longitudes) * 4 * np.pi * np.mean(field**3)
    return total * UNIT**2 / 6


def test_the_response_is_that_to_whole_sources(tmp_path, client):
    found, group = run(tmp_path, client, 40), tiny.group(tmp_path)
    whole, cut = mean_numerator(group, 2, np.inf), mean_numerator(group, LMIN, LMAX)
    response, error = found.direct_fisher.item(), found.direct_fisher_standard_error.item()
    assert abs(response - whole) < 3 * error
    assert abs(response - cut) > 5 * error
