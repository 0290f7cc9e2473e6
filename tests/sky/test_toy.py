import healpy
import numpy as np
import pytest
from sky.analytic_sky import NOISE

from dshape.sky.toy import toy_footprint


@pytest.mark.parametrize("nside", [16, 128])
def test_sky_fraction_and_noise_level(nside):
    footprint = toy_footprint(nside, "TE", NOISE)
    np.testing.assert_array_equal(np.unique(footprint.mask), [0, 1])
    np.testing.assert_allclose(footprint.mask.mean(axis=1), 0.75, atol=0.03)
    assert (footprint.mask[0] != footprint.mask[1]).mean() > 0.02
    variance, side = footprint.noise_variance, healpy.nside2resol(nside, arcmin=True)
    np.testing.assert_allclose(np.sqrt(variance.mean(axis=1)) * side, [600, 30], rtol=1e-5)
    np.testing.assert_allclose(variance.max(axis=1) / variance.min(axis=1), 10, rtol=0.1)


def test_a_mask_does_not_depend_on_the_other_field():
    mask = toy_footprint(16, "TE", NOISE).mask[1]
    np.testing.assert_array_equal(toy_footprint(16, "E", NOISE).mask[0], mask)
