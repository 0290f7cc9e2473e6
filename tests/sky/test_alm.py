import healpy
import numpy as np
import pytest

from dshape.sky.alm import alm_lmax, alm_size, apply_matrix, multiplicity, multipoles, resize

ALM = np.random.default_rng(0).normal(size=(2, 2 * 55)).view(complex)  # lmax 9


@pytest.mark.parametrize("lmax", [0, 1, 17])
def test_layout_is_healpys(lmax):
    l, m = healpy.Alm.getlm(lmax)
    assert alm_size(lmax) == len(l)
    assert alm_lmax(l) == lmax
    np.testing.assert_array_equal(multipoles(lmax), l)
    np.testing.assert_array_equal(multiplicity(lmax), np.where(m == 0, 1, 2))


@pytest.mark.parametrize("lmax", [4, 9, 13])
def test_resize_matches_healpy_and_copies(lmax):
    resized = resize(ALM, lmax)
    np.testing.assert_array_equal(resized, healpy.resize_alm(list(ALM), 9, 9, lmax, lmax))
    assert not np.shares_memory(resized, ALM)


def test_apply_matrix_sums_over_the_last_index():
    matrix = np.random.default_rng(1).normal(size=(12, 2, 2))
    expected = [sum(healpy.almxfl(ALM[j], matrix[:, i, j]) for j in (0, 1)) for i in (0, 1)]
    np.testing.assert_allclose(apply_matrix(matrix, ALM), expected, rtol=1e-13)
