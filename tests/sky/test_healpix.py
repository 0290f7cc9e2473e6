import numpy as np
import pytest
from sky.analytic_sky import healpy_maps, relative_error

from dshape._pixels import Healpix
from dshape.sky.alm import alm_size, multiplicity, multipoles
from dshape.sky.healpix import adjoint_synthesis, analysis, synthesis


def white_alm(fields, lmax):
    alm = np.random.default_rng(0).normal(size=(len(fields), 2 * alm_size(lmax))).view(complex)
    alm[:, : lmax + 1].imag = 0
    return alm * (multipoles(lmax) >= 2)


@pytest.mark.parametrize("fields", ["T", "E", "TE", "EB", "TEB"])
def test_synthesis_matches_healpy_and_has_its_adjoint(fields):
    alm = white_alm(fields, 20)
    maps = synthesis(alm, fields, Healpix(8))
    np.testing.assert_allclose(maps, healpy_maps(alm, fields, 8), atol=1e-11)
    other = np.random.default_rng(1).normal(size=maps.shape)
    product = np.vdot(alm * multiplicity(20), adjoint_synthesis(other, fields, 20, Healpix(8))).real
    assert product == pytest.approx(np.vdot(maps, other), rel=1e-11)


def test_refined_analysis_recovers_e_beside_a_far_larger_b():
    alm = white_alm("TEB", 32) * [[1], [1], [100]]
    found = analysis(healpy_maps(alm, "TEB", 16), "TE", 32, Healpix(16), iterations=8)
    assert relative_error(found, alm[:2]) < 1e-6
