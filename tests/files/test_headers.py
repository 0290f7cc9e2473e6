"""A unit, a form or a name is understood whole, or it is asked about. None is read in part."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dshape import InputError
from dshape.files.curves.beams import beam_column
from dshape.files.curves.noise import noise_spectrum
from dshape.files.curves.read import read_curves
from dshape.files.formats.conventions import squared_unit_name, unit_name

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
pick = st.sampled_from

L = np.arange(2.0, 12)
NOISE, BEAM = 0.3 + 1 / L, np.exp(-L * (L + 1) / 500)

# Each spelling, with the size of its unit in µK², or with the factor that it puts on N_l.
PREFIXES = {"": 1e12, "m": 1e6, "milli": 1e6, "n": 1e-6, "nano": 1e-6} | dict.fromkeys(
    ["u", "µ", "μ", "mu", "mu_", "mu ", "micro", "micro-", r"\mu ", r"\mu~", r"\mu\,", r"\mu \rm "],
    1,
)
KELVINS = ["K^2", "K**2", "K²", "K2", "K^{2}", "K_CMB^2", r"K_{\rm CMB}^2", "Kelvin squared"]
FORMS = dict.fromkeys(
    ["N_l", "Nl", "N_ell", r"$N_\ell$", "N(l)", "C_l", "N_ℓ^TT"], 1
) | dict.fromkeys(
    [
        "D_l",
        "l(l+1)N_l/2pi",
        "ell*(ell+1)*C_ell/(2*pi)",
        "[l(l+1)/2π] N_l",
        "D_l = l (l + 1) C_l / (2 pi)",
        r"\frac{\ell(\ell+1)}{2\pi} N_\ell",
    ],
    L * (L + 1) / (2 * np.pi),
)
LAYOUTS = [
    "{form} in {unit}\nl TT",
    "Planck 2018 SMICA noise at 143 GHz, {form} [{unit}]\nell, TT",
    "For f_NL, by A. Person on 3 May\nnoise spectrum: {form}\nunits = {unit}\nl TT",
    "{form}, not beam-deconvolved\nbeam FWHM = 7 arcmin\nl TT[{unit}]",
    "l TT ({form}, {unit})",
]
# Each of these changes what the numbers mean.
OTHER_FORMS = [
    *(
        "l^2 {}/2pi",
        "l*{}",
        "l/{}",
        "{0} {0}",
        "(2l+1) {}",
        "{}/2pi",
        "{}/b_l^2",
        "{} b_l^2",
        "{} / W_l",
        "1/{}",
    ),
    *("sqrt({})", "log10 {}", "{}^2", "{}^-1", "2 {}", "-{}", "twice {}", "Half {}", "RMS {}"),
    *("inverse {}", "error on {}", "whitened {}", "{} x 1e6", "beam-deconvolved {}", "{} f_sky"),
]
OTHER_UNITS = [
    *("1e-3 {}", "10^6 {}", "1000 {}", "thousands of {}", "1/{}", "{}/sr", "{} sr", "{} SR"),
    *("{} arcmin^2", "{}-arcmin2", "{} per pixel", "{} s", "{}.5", "{}0", "{} (RJ)", "RJ {}"),
    *("p{}", "pico {}", "k{}", "?{}", "\ufffd{}", "({})^2", "{} x 1e-6", "{}/Hz", "antenna {}"),
]
OTHER_LINES = [
    *("multiplied by 1e12", "Divided by the beam", "deconvolved", "beam taken out", "square root"),
    *("rescaled to one detector", "in Rayleigh-Jeans units", "units: Jy^2/sr", "x 10^-6"),
    *(
        "- 1e-6 1e-6",
        "all values are in thousands",
        "tabulated: 1/N",
        "no beam",
        "7 arcmin beam removed",
        "(uK arcmin)^2",
    ),
]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("headers") / "t.txt"

    def table(header, *columns, **keys):
        np.savetxt(path, np.transpose(columns), header=header, encoding="utf-8")
        return read_curves(path, "key", **keys)

    return table


def noise(curves):
    return noise_spectrum(curves, "T", 2, 11, np.ones(12), alone=True)[2:]


headers = {
    "layout": pick(LAYOUTS),
    "form": pick(list(FORMS)),
    "prefix": pick(list(PREFIXES)),
    "kelvin": pick(KELVINS),
}


@seeded
@given(**headers)
def test_a_plain_statement_is_read(table, layout, form, prefix, kelvin):
    header = layout.format(form=form, unit=prefix + kelvin)
    found = noise(table(header, L, NOISE * FORMS[form] / PREFIXES[prefix]))
    np.testing.assert_allclose(found, NOISE)


@pytest.mark.parametrize("kind", ["form", "unit", "line"])
@seeded
@given(**headers, data=st.data())
def test_a_statement_with_more_to_it_is_asked_about(
    table, kind, layout, form, prefix, kelvin, data
):
    unit = prefix + kelvin
    if kind == "form":
        form = data.draw(pick(OTHER_FORMS)).format(form)
    elif kind == "unit":
        unit = data.draw(pick(OTHER_UNITS)).format(unit)
    else:
        layout = data.draw(pick(OTHER_LINES)) + "\n" + layout
    with pytest.raises(InputError, match=r"key\.(form|unit|deconvolved|columns)"):
        noise(table(layout.format(form=form, unit=unit), L, NOISE))


@seeded
@given(**headers, word=st.text("qwxyzj+/^*0123456789", min_size=1, max_size=4), data=st.data())
def test_no_unknown_word_beside_a_statement_is_passed_over(
    table, layout, form, prefix, kelvin, word, data
):
    parts = {"form": form, "unit": prefix + kelvin}
    part = data.draw(pick(list(parts)))
    parts[part] = data.draw(pick(["q{0}{1}", "q{0} {1}", "{1}{0}q", "{1} {0}q"])).format(
        word, parts[part]
    )
    with pytest.raises(InputError, match=r"key\."):
        noise(table(layout.format(**parts), L, NOISE))


@seeded
@given(prefix=pick(list(PREFIXES)), kelvin=pick(KELVINS), other=pick(OTHER_UNITS))
def test_the_unit_of_a_map_is_understood_whole(prefix, kelvin, other):
    name = {1e12: "K", 1e6: "mK", 1: "uK", 1e-6: "nK"}[PREFIXES[prefix]]
    assert (unit_name(prefix + "K"), squared_unit_name(prefix + kelvin)) == (name, name + "2")
    assert unit_name(other.format(prefix + "K")) is None
    assert squared_unit_name(other.format(prefix + kelvin)) is None


MULTIPOLES = ["l", "L", "ell", "ℓ", r"$\ell$", "multipole", "lb", "l_eff", "ell_center"]
BEAMS = ["beam", "B_l", "b(l)", r"$B_\ell$", "T", "INT_BEAM", "beam_143GHz", "transfer_function"]
OTHER_COLUMNS = [
    *("{}^2", "{}**2", "{}²", "{}_squared", "{}_sq", "{} squared", "{} [dB]", "{} (squared)"),
    *("log({})", "ln_{}", "1/{}", "1-{}", "-{}", "{}_err", "sigma_{}", "{}*100", "{} [%]"),
    *("sqrt({})", "{} times itself", "{}/pixwin"),
]


@seeded
@given(axis=pick(MULTIPOLES), name=pick(BEAMS), other=pick(OTHER_COLUMNS), flip=st.booleans())
def test_a_beam_is_found_by_its_whole_name(table, axis, name, other, flip):
    order = slice(None, None, -1 if flip else 1)
    curves = table("  ".join([axis, name][order]), *[L + 0.5, BEAM][order])
    np.testing.assert_array_equal(curves.l, L + 0.5)
    np.testing.assert_array_equal(curves.columns[beam_column(curves, "T")], BEAM)
    with pytest.raises(InputError, match=r"key\.column"):
        beam_column(table(f"{axis} {other.format(name)}", L, BEAM**2), "T")


@seeded
@given(name=pick(["TT", "N_l", "Nl_TT", "noise"]), other=pick(OTHER_COLUMNS[:-2]))
def test_a_noise_column_is_found_by_its_whole_name(table, name, other):
    np.testing.assert_allclose(noise(table(f"N_l in uK^2\nl {name}", L, NOISE)), NOISE)
    with pytest.raises(InputError, match=r"key\."):
        noise(table(f"N_l in uK^2\nl {other.format(name)}", L, NOISE))


@seeded
@given(
    name=pick(["bin", "theta", "l^2", "l(l+1)", "log_l", "l_min", "k", "x", "mode"]),
    l=pick([L, L * 5 - 0.5, L[::-1], L**2]),
    first_l=pick([None, 0, 2]),
)
def test_a_column_that_could_be_l_is_neither_taken_for_it_nor_passed_over(table, name, l, first_l):
    with pytest.raises(InputError, match=r"could be l.*key\.columns"):
        table(f"{name} beam", l, BEAM, first_l=first_l)
    np.testing.assert_array_equal(table(f"{name} beam", l, BEAM, names=["l", "T"]).l, np.sort(l))


@pytest.mark.parametrize(
    "title",
    [
        "",
        "Gaussian beam",
        "HFI 143GHz",
        "Beam of the 2018 release",
        "The main beam, FWHM=7",
        "Column 1: l\nColumn 2: B_l",
    ],
)
def test_a_title_is_not_taken_for_names(table, title):
    curves = table(title, L, BEAM)
    np.testing.assert_array_equal([curves.l, curves.columns[beam_column(curves, "E")]], [L, BEAM])


def test_a_row_number_is_not_taken_for_l(table):
    with pytest.raises(InputError, match=r"col1 or col2 .* could be l"):
        table("", L - 2, 10 * L, BEAM)
    np.testing.assert_array_equal(table("index beam", L - 2, BEAM, first_l=2).l, L)
