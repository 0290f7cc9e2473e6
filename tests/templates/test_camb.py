"""CAMB's lensed spectra in the damping tail, and its failures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dshape import Cosmology, InputError
from dshape.templates.camb import _resolving, lensed_spectra, transfer_functions

# TT and EE in µK², from a converged CAMB: python -m validation.lensed_spectra
CONVERGED = {
    4000: (1.53271e-06, 4.31671e-08),
    5000: (2.61556e-07, 4.93501e-09),
    6000: (9.90066e-08, 1.37583e-09),
}


def test_the_lensed_spectra_hold_to_the_limit_of_l():
    spectra = lensed_spectra(Cosmology(), 6000)
    for l, expected in CONVERGED.items():
        assert_allclose([spectra.tt[l], spectra.ee[l]], expected, rtol=0.02)


@pytest.mark.parametrize("reach", [256, 1280, 2048, 3072, 6144])
def test_the_grid_in_k_resolves_twice_the_last_multipole(reach):
    import camb

    horizon = camb.get_background(camb.set_params(**vars(Cosmology()))).tau0
    parameters = _resolving(Cosmology(), reach, horizon)
    k = horizon * camb.get_transfer_functions(parameters).get_cmb_transfer_data().q
    needed = np.searchsorted(k, 0.99 * max(3000, 2 * reach)) + 4
    assert np.diff(k[:needed]).max() < 2 * np.pi / 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"num_massive_neutrinos": 0}, r"cosmology\.mnu = 0\.06 needs massive neutrinos"),
        ({"tau": 0.5, "ombh2": 0.005}, r"ombh2 = 0\.005 with cosmology\.tau = 0\.5 \(.*converge"),
        ({"num_massive_neutrinos": 1.5}, r"CAMB cannot compute cosmology\.num_massive_neutrinos"),
    ],
)
def test_what_camb_cannot_compute_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        lensed_spectra(Cosmology(**keys), 30)
    with pytest.raises(InputError, match=message):
        transfer_functions(Cosmology(**keys), 30, 0.01)
