import pytest

from dshape.files.formats.conventions import squared_unit_name, unit_name

UNITS = {
    "K": ["K", "K_CMB", "Kcmb", "K (CMB)", "kelvin", "K-CMB", "[K]", r"K$_{\rm CMB}$"],
    "mK": ["mK", "mK_CMB", "mK, thermodynamic", "milliKelvin"],
    "uK": ["uK", "µK", "μK", "muK", "uK_CMB", "microK", "micro-Kelvin", r"$\mu$K", "UK"],
    None: [
        "K_RJ",
        "mK, antenna",
        "MJy/sr",
        "uK arcmin",
        "K^2",
        "K^-1",
        "1/K",
        "1e-6 K",
        "K km/s",
        "",
    ],
}
SQUARED_UNITS = {
    "K2": ["K2", "K^2", "K**2", "(K_CMB)^2", "Kcmb^2", "K^2_CMB"],
    "uK2": ["uK2", "µK²", "muK^2"],
    None: ["K", "uK^-2", "1/uK^2", "uK^2 arcmin^2", "K_RJ^2"],
}


@pytest.mark.parametrize(
    ("parse", "units"), [(unit_name, UNITS), (squared_unit_name, SQUARED_UNITS)]
)
def test_spellings_of_units(parse, units):
    expected = {spelling: name for name, spellings in units.items() for spelling in spellings}
    assert {spelling: parse(spelling) for spelling in expected} == expected
