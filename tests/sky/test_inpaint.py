import healpy
import numpy as np
import pytest

from dshape.sky.inpaint import Inpainter

NSIDE = 32
X, Y, Z = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def filled(values, hidden, iterations):
    maps = np.where(hidden, 0, np.atleast_2d(values))
    Inpainter(hidden, iterations).fill(maps)
    return maps


def whole_sky_diffusion(values, hidden, iterations):
    around = healpy.get_all_neighbours(NSIDE, np.arange(len(values)))
    values = np.where(hidden, 0, values)
    for _ in range(iterations):
        values = np.where(hidden, values[around].mean(axis=0, where=around >= 0), values)
    return values


@pytest.mark.parametrize("iterations", [0, 1, 2, 7])
def test_scattered_holes_match_diffusion_over_the_whole_sky(iterations):
    rng = np.random.default_rng(0)
    values, hidden = rng.normal(size=(2, len(Z))), rng.random(len(Z)) < 0.7
    expected = [whole_sky_diffusion(row, hidden, iterations) for row in values]
    np.testing.assert_allclose(filled(values, hidden, iterations), expected, atol=1e-7)


def test_the_depths_of_a_wide_cut_are_left_out_at_little_cost():
    hidden = Z > -0.3
    found, expected = filled(1 + 0 * Z, hidden, 50)[0], whole_sky_diffusion(1 + 0 * Z, hidden, 50)
    assert (found == 0).sum() > (expected == 0).sum()
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_small_hole_in_a_gradient_is_restored():
    hidden = np.cos(0.12) < X
    np.testing.assert_allclose(filled(3 + Y + Z, hidden, 200)[0], 3 + Y + Z, atol=1e-3)


def test_a_map_with_no_hole_is_unchanged():
    np.testing.assert_array_equal(filled(Z, Z > 2, 10)[0], Z)
