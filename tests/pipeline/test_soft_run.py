"""A run whose soft linear term leaves out some pairs and sums pixels, against the full term.

Neither happens below lmax 260. The full Q of the same weighted skies does neither at any lmax.
"""

import types

import healpy
import numpy as np
import pytest
import tiny_run as tiny

import dshape

LMAX, NSIDE, CUT = 264, 128, 66
SKIES = 2  # for the linear term, and as many for the covariance, whose passes have another stride
SECTIONS = {
    "experiment": {
        "fields": "T",
        "lmax": LMAX,
        "nside": NSIDE,
        "beam_fwhm_arcmin": 30.0,
        "pixel_window": False,
        "noise_uk_arcmin": {"T": 40.0},
    },
    # The softest leg of the first shape ends below the cut. Those of the others reach past it.
    "binning": {
        "k_min": 5e-4,
        "k_max": 0.016,
        "per_octave": 1,
        "k3_min": 0.012,
        "projection": "3d",
        "shapes": [(1 / 16, 1), (1 / 4, 1), (1, 1)],
    },
    "monte_carlo": {"n_linear": SKIES, "n_covariance": SKIES, "n_fisher": 1},
}


def values(array):
    """Return the temperature of a lazy array, (..., lm)."""
    return array.sel(field="T").compute(scheduler="synchronous").values.astype(complex)


def dot(left, right):
    """Return Σ left* right over all l and m."""
    return (left.conj() * right).real @ np.where(healpy.Alm.getlm(LMAX)[1], 2, 1)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    out = tmp_path_factory.mktemp("soft")
    height = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    data = {"map": dshape.simulate(SECTIONS), "mask": (height > -0.2) & (abs(height - 0.5) > 0.1)}
    results, means = {}, {}
    with tiny.cluster() as client, tiny.without_figure():
        for term in ("soft", "full"):
            config = SECTIONS | {"data": data, "estimator": {"linear_term": term}}
            results[term] = dshape.run(config, out, client=client, progress=False)
            means[term] = values(dshape.Run(out).q_mean())
    run, skies = dshape.Run(out), ["data", *range(SKIES)]
    weighted, q = (np.array([values(of(sky)) for sky in skies]) for of in (run.weighted, run.q))
    return types.SimpleNamespace(
        result=results["soft"],
        weighted=weighted,
        cubic=dot(weighted[:, None], q) / 6,
        soft=means["soft"],
        full=(means["full"] + q[1:].mean(axis=0)) / 2,  # the soft term takes the covariance's too
    )


def error_up_to(lmax, found):
    """Return the rms error of each bin's linear term from l ≤ `lmax`, over the term's own rms."""
    l = healpy.Alm.getlm(LMAX)[0]
    power, error = healpy.alm2cl(found.weighted[0])[l] * (l <= lmax), found.soft - found.full
    return np.sqrt(dot(error, power * error) / dot(found.full, power * found.full))


def test_the_soft_mean_ends_at_a_quarter_of_lmax(found):
    """Were that 64 or less, the other tests would not reach the path that they are for."""
    assert healpy.Alm.getlm(LMAX)[0][found.soft.any(axis=0)].max() == CUT


def test_the_soft_mean_is_the_full_one_where_the_mean_field_lies(found):
    # This far below the cut every pair is kept, and a sum of pixels loses under 1% of the power.
    assert (error_up_to(CUT // 3, found) < np.sqrt(0.01)).all()


def test_summing_pixels_aliases_no_more_than_white_noise_would(found):
    # With 2.5 sums in the cut's wavelength, order m keeps s = sinc(0.4 m/cut) of its amplitude, and
    # aliases restore its power. That is an error of 2(1 − s) in power, or 0.09 over all the modes.
    assert (error_up_to(CUT, found) < np.sqrt(0.09)).all()


def test_the_numerators_are_the_exact_cubic_terms_less_the_soft_linear_one(found):
    result = found.result
    tolerance = 1e-4 * np.sqrt(np.diag(result.fisher))  # of an error, for single precision
    expected = found.cubic[0] - dot(found.weighted[0], found.soft) / 2
    assert (abs(result.numerator.values - expected) < tolerance).all()
    # These share their pass, and so their grid, with the soft Q.
    cubic = result.simulations_cubic.values @ result.response.values.T
    assert (abs(cubic - found.cubic[1:]) < tolerance).all()
