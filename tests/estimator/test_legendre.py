import ducc0
import numpy as np
import pytest

from dshape.estimator.grid import Band
from dshape.estimator.packing import layout
from dshape.estimator.transforms import Transforms, from_pixels

LMAX = 2600  # λ_mm underflows double precision from about 1900


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-10)])
def test_transforms_at_high_l_match_ducc0(dtype, tolerance):
    rng = np.random.default_rng(0)
    l = np.triu_indices(LMAX + 1)[1]
    alm = rng.normal(size=(1, 2 * len(l))).view(complex)
    alm[:, : LMAX + 1].imag = 0
    basis = rng.normal(size=(LMAX + 1, 1, 1)).astype(dtype)
    theta = np.array([0.002, 0.05, 0.2, 0.3, 0.38, 0.5, 0.7, 1.0, 1.2, 1.5, 1.57])
    band = Band(theta, np.ones(len(theta)), 5400)
    order, n_rings = layout(LMAX, 1), 2 * len(theta)
    rings = {
        "theta": np.c_[theta, np.pi - theta].ravel(),
        "nphi": np.full(n_rings, band.n_phi, np.uint64),
        "phi0": np.zeros(n_rings),
        "ringstart": band.n_phi * np.arange(n_rings, dtype=np.uint64),
        "lmax": LMAX,
        "spin": 0,
    }
    expected = ducc0.sht.synthesis(alm=alm * basis[l, 0, 0], **rings)
    transforms = Transforms([basis], [np.arange(1)], order)
    maps = transforms.maps(band, order.pack([alm], dtype))
    assert abs(maps - expected).max() < tolerance * abs(expected).max()

    back, total = ducc0.sht.adjoint_synthesis(map=expected, **rings), order.zeros(1, dtype)
    spectra = transforms.spectra(band, np.full(transforms.size(band), np.nan, dtype))
    from_pixels(expected.astype(dtype), range(n_rings), band.n_phi, 1, spectra)
    transforms.legendre(True, band, total, spectra)
    back *= basis[l, 0, 0]
    assert abs(order.unpack(total)[0] - back).max() < tolerance * abs(back).max()
