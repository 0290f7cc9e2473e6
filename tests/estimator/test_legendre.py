import ducc0
import numpy as np
import pytest

from dshape.estimator.grid import Zone
from dshape.estimator.kernels.lanes import LANES, aligned
from dshape.estimator.kernels.legendre import RINGS, _harmonics, _roots
from dshape.estimator.packing import layout
from dshape.estimator.transforms import Transforms, from_pixels

LMAX = 2600  # λ_mm underflows double precision from about 1900
LIMIT = 6000  # of a configuration


@pytest.mark.parametrize(
    ("lmax", "n_phi", "dtype", "tolerance"),
    [
        (LMAX, 5400, np.float32, 2e-5),
        (LMAX, 5400, np.float64, 1e-10),
        pytest.param(LIMIT, 12288, np.float32, 2e-5, marks=pytest.mark.slow),
    ],
)
def test_transforms_at_high_l_match_ducc0(lmax, n_phi, dtype, tolerance):
    rng = np.random.default_rng(0)
    l = np.triu_indices(lmax + 1)[1]
    alm = rng.normal(size=(1, 2 * len(l))).view(complex)
    alm[:, : lmax + 1].imag = 0
    basis = rng.normal(size=(lmax + 1, 1, 1)).astype(dtype)
    theta = np.array([0.002, 0.05, 0.2, 0.3, 0.38, 0.5, 0.7, 1.0, 1.2, 1.5, 1.57])
    zone = Zone(theta, np.ones(len(theta)), n_phi)
    order, n_rings = layout(lmax, 1), 2 * len(theta)
    rings = {
        "theta": np.c_[theta, np.pi - theta].ravel(),
        "nphi": np.full(n_rings, zone.n_phi, np.uint64),
        "phi0": np.zeros(n_rings),
        "ringstart": zone.n_phi * np.arange(n_rings, dtype=np.uint64),
        "lmax": lmax,
        "spin": 0,
    }
    expected = ducc0.sht.synthesis(alm=alm * basis[l, 0, 0], **rings)
    transforms = Transforms([basis], [np.arange(1)], order)
    maps = transforms.maps(zone, order.pack([alm], dtype))
    assert abs(maps - expected).max() < tolerance * abs(expected).max()

    back, total = ducc0.sht.adjoint_synthesis(map=expected, **rings), order.zeros(1, dtype)
    spectra = transforms.spectra(zone, np.full(transforms.size(zone), np.nan, dtype))
    from_pixels(expected.astype(dtype), np.arange(n_rings), zone.n_phi, spectra)
    transforms.legendre(True, zone, total, spectra)
    back *= basis[l, 0, 0]
    assert abs(order.unpack(total)[0] - back).max() < tolerance * abs(back).max()


# In double precision, rounding cos θ alone shifts a phase by l ε / θ, or 3e-10 on the first ring.
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-7), (np.float64, 1e-9)])
@pytest.mark.parametrize("lowest", [0, 304, 2208, 4000, 5984])
def test_recurrence_to_the_limit_matches_ducc0(dtype, tolerance, lowest):
    theta, n_l = np.array([0.002, 0.05, 0.2, 0.38, 0.5, 0.75, 1.2, 1.57]), LIMIT + 1
    rows = n_l // 2 + 1
    table = aligned(2 * rows * RINGS * LANES, np.dtype(dtype)).reshape(2, rows, -1)
    first = _harmonics(lowest, LIMIT, theta, np.ones(RINGS), _roots(n_l), table)
    table[:, :first] = 0
    found = table.swapaxes(0, 1).reshape(-1, RINGS, LANES)[: n_l - lowest]
    lanes = np.arange(LANES, dtype=np.uint64)
    orders = {"mval": lowest + lanes, "mstart": n_l * lanes}
    for ring in range(RINGS):
        unit = np.ones((1, 1, LANES), complex)
        alm = np.zeros((1, n_l * LANES), complex)
        ducc0.sht.leg2alm(leg=unit, lmax=LIMIT, theta=theta[[ring]], alm=alm, **orders)
        expected = alm.real.reshape(LANES, n_l).T[lowest:]
        assert abs(found[:, ring] - expected).max() < tolerance * max(1, abs(expected).max())
