import healpy
import numpy as np
import pytest
from astropy.io import fits

from dshape._pixels import Healpix
from dshape.sky.grids import pixel_window


@pytest.mark.parametrize("nside", [32, 128, 2048])
@pytest.mark.parametrize(("field", "column"), [("T", "TEMPERATURE"), ("E", "POLARIZATION")])
def test_windows_match_the_tables_of_healpix(shared, nside, field, column):
    table = fits.getdata(shared / f"sky/pixel_window_n{nside:04d}.fits")[column]
    np.testing.assert_allclose(
        pixel_window(Healpix(nside), field, 2 * nside), table[: 2 * nside + 1], rtol=2e-4
    )


@pytest.mark.parametrize("l", [3, 8])
def test_the_window_is_the_power_left_in_pixel_averages_of_the_harmonics(l):
    # By the addition theorem, the harmonics of one l have the same total power everywhere.
    power = 0
    for m in range(l + 1):
        for phase in (1, 1j)[: 1 + (m > 0)]:
            alm = np.zeros(healpy.Alm.getsize(l), dtype=complex)
            alm[healpy.Alm.getidx(l, l, m)] = phase / np.sqrt(1 + (m > 0))
            power += np.mean(healpy.ud_grade(healpy.alm2map(alm, 128), 4) ** 2)
    assert pixel_window(Healpix(4), "T", 11)[l] == pytest.approx(
        np.sqrt(4 * np.pi * power / (2 * l + 1)), rel=1e-3
    )


def test_an_nside_that_is_no_power_of_two_has_the_window_of_its_pixel_size():
    scaled = np.interp(
        (np.arange(97) + 0.5) * 32 / 48, np.arange(80) + 0.5, pixel_window(Healpix(32), "T", 79)
    )
    np.testing.assert_allclose(pixel_window(Healpix(48), "T", 96), scaled, rtol=1e-3)
