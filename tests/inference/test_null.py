"""The statistics of a null test, on made-up measurements."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import dshape
from dshape import DshapeWarning, InputError, Measurement
from dshape.inference.origin import Origin

BINS = dshape.Binning(k_min=1e-3, k_max=0.05, per_octave=2)
SIZE = len(BINS)
OWN = Origin(False, 1.0, {}, {"numbers": [0, 1, 2]})


def measurement(skies, origin=OWN, order=slice(None)):
    x, y, skies = BINS.x[order], BINS.y[order], skies[:, order]
    identity, origins = np.eye(SIZE), (origin,) if origin else ()
    return Measurement(
        x=x, y=y, estimate=skies[0], covariance=identity, simulations=skies[1:], _origins=origins
    )


def pair(rng, count=39):
    """Two views of the same skies. What differs has heavy tails, and a covariance of its own."""
    sky = 30 * rng.normal(size=(1 + count, SIZE))
    difference = rng.standard_t(5, sky.shape).cumsum(axis=1) + 4
    return sky + difference, sky


def test_p_values_are_uniform_and_chi2_is_near_the_number_of_bins():
    rng = np.random.default_rng(0)
    tests = [dshape.null_test(*map(measurement, pair(rng))) for _ in range(600)]
    ranks = np.rint([40 * test.p_value for test in tests]).astype(int) - 1
    assert stats.chisquare(np.bincount(ranks // 4, minlength=10)).pvalue > 0.01
    assert np.mean([test.chi2 for test in tests]) == pytest.approx(SIZE, rel=0.15)


def test_a_shift_far_below_the_errors_of_either_is_caught_in_any_order_of_bins():
    first, second = pair(np.random.default_rng(1))
    first[0, 0] += 25
    test = dshape.null_test(measurement(first), measurement(second, order=slice(None, None, -1)))
    assert (test.p_value, test.dof, np.argmax(test.difference / test.error)) == (1 / 40, SIZE, 0)
    assert "p ≤ 0.025" in repr(test)
    bins, totals = dshape.plot.null_test(test).axes[:2]
    assert np.array_equal(bins.collections[0].get_offsets()[:, 1], test.difference / test.error)
    assert totals.lines[0].get_xdata()[0] == test.chi2


def test_what_cannot_be_tested_is_refused():
    first, second = pair(np.random.default_rng(2))
    null = dataclasses.replace(OWN, null=True)
    others = dataclasses.replace(OWN, simulations={"numbers": [1, 2, 3]})
    for parts, message in (
        ([measurement(first)], "not known to be a half-difference"),
        ([measurement(first[:15]), measurement(second)], "has 14"),
        ([measurement(first), measurement(first)], "do not differ"),
        ([measurement(first), measurement(second, null)], "only one is a half-difference"),
        ([measurement(first), measurement(second, others)], "the same numbers"),
    ):
        with pytest.raises(InputError, match=message):
            dshape.null_test(*parts)
    with pytest.warns(DshapeWarning, match="Cannot tell"):
        dshape.null_test(measurement(first), measurement(second, None))
    with pytest.raises(InputError, match="is a null test"):
        measurement(first).combine(measurement(second, null))
