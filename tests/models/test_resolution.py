"""What the bins cannot follow, in scale or in angle, and tables that hold a bispectrum."""

import dataclasses

import numpy as np
import pytest
from inference.synthetic import like_planck
from numpy.testing import assert_allclose

import dshape
from dshape import DshapeWarning, InputError, Template

CENTRES = like_planck()
WINDOWS = CENTRES.with_windows("planck-pr4")
both = pytest.mark.parametrize("m", [CENTRES, WINDOWS], ids=["centres", "windows"])
lossy = pytest.mark.filterwarnings("ignore:The bins keep")
coarse = pytest.mark.filterwarnings("ignore:.*too coarse")  # at the corner x = y = 1/2


def quadrupole(k1, k2, k3):
    cosine = (k3**2 - k1**2 - k2**2) / (2 * k1 * k2)
    return (1.5 * cosine**2 - 0.5) * k3**2 / (k1 * k2)


def quadrupolar_bispectrum(k1, k2, k3, P):
    return 18 / 5 * quadrupole(k1, k2, k3) * k1 * k2 / k3**2 * P(k1) * P(k2)


def grid(n_x=45, n_angle=9):
    sides = np.append(np.geomspace(1e-4, 0.2, n_x), np.linspace(0.225, 1, 32))
    x, angle = np.meshgrid(sides, np.linspace(0, 1, n_angle))
    return x.ravel(), (1 - angle * np.minimum(x, 1 - x)).ravel()


def quadrupolar_table():
    x, y = grid(60, 13)
    each = (quadrupole(*np.roll([x, y, x**0], n, axis=0)) for n in range(3))
    return np.c_[x, y, sum(each) / 3]


ANGULAR = {
    "name": lambda: "vector:L=2",
    "bispectrum": lambda: Template(quadrupolar_bispectrum, symmetrise=True),
    "shape": lambda: Template(quadrupole, symmetrise=True),
    "table": quadrupolar_table,
    "sum": lambda: {Template(quadrupole, symmetrise=True): 1, "local": 0},
}


def distance(m, template, expected):
    found, wanted = (m._likelihood.whiten(m.evaluate(model)) for model in (template, expected))
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("form", ANGULAR)
@coarse
def test_an_angular_model_without_windows_is_named_with_its_share(form, average):
    with pytest.warns(DshapeWarning, match=r"angle of squeezed.*wrong by.*keep about [123]\d%"):
        fit = CENTRES.fit(ANGULAR[form](), "local", average=average)
    assert fit.unresolved.tolist() == [True, False]
    assert "unresolved" in fit.to_latex()
    assert fit.to_dataframe()["unresolved"].tolist() == [True, False]


@lossy
@pytest.mark.parametrize("form", ["bispectrum", "shape", "table", "sum"])
@coarse
def test_the_tilt_keeps_the_angle_in_every_form(form):
    assert distance(WINDOWS, ANGULAR[form](), "vector:L=2") < 0.01


@lossy
def test_the_tilt_changes_its_way_with_no_step():
    def mixture(k1, k2, k3, share):
        return k3**2 / (k1 * k2) + share * quadrupole(k1, k2, k3)

    shares = np.linspace(0, 1, 101)
    found = dshape.scan(WINDOWS, mixture, {"share": shares}, symmetrise=True)
    white = WINDOWS._likelihood.whiten(found["template"].values)
    assert np.linalg.norm(np.diff(white, 2, axis=0), axis=1).max() < 2e-3 * np.linalg.norm(white[0])


def test_the_share_of_a_quadrupole_restores_its_published_error():
    """Shiraishi et al., arXiv:1302.3056: c₀ and c₂ have errors of 4.4 and 13."""
    with pytest.warns(DshapeWarning, match="keep about 3.% of the information on template vector"):
        fit = WINDOWS.fit("vector:L=2", "local")
    best = fit.sigma * fit.information**0.5
    assert best[0] / best[1] == pytest.approx(13 / 4.4, rel=0.1)


def test_the_share_of_a_feature_restores_cmb_bests_errors():
    """Its Fisher errors for 1, sin(10 Mpc K) and cos(10 Mpc K), from Planck 2018."""
    with pytest.warns(DshapeWarning, match="keep about [5-9]% .* use a direct template"):
        fit = WINDOWS.fit(
            "constant", "feature:omega=10,phase=0", lambda k1, k2, k3: np.cos(10 * (k1 + k2 + k3))
        )
    best = fit.sigma * fit.information**0.5
    assert_allclose(best / best[0], np.array([29.627, 38.157, 48.375]) / 29.627, rtol=0.05)
    assert "about 6% of its information" in repr(fit)


@both
def test_smooth_shapes_keep_all_their_information(m):
    fit = m.fit("local", "equilateral", "orthogonal", "dbi", "ghost", "quasi-single-field:nu=1")
    assert (fit.information > 0.99).all()
    assert not fit.unresolved.any()
    assert "information" not in fit.to_dataframe()


def test_scans_profiles_and_limits_say_so_too():
    with pytest.warns(DshapeWarning, match="1 of 3 models lose over half .* at L = 2"):
        found = dshape.scan(WINDOWS, "vector", {"L": [0, 1, 2]})
    assert (found["information"] < 0.5).values.tolist() == [False, False, True]
    assert "% of the information" in repr(dshape.limits(found.sel(L=2)))
    with pytest.warns(DshapeWarning, match="marked as unresolved|lose over half"):
        found = dshape.scan(CENTRES, {"vector:L=2": lambda g: g}, {"g": np.linspace(-60, 60, 121)})
    with pytest.warns(DshapeWarning, match="120 of the scan's 121 models are unresolved"):
        assert "unresolved" in dshape.limits(found).to_csv()
    with pytest.warns(DshapeWarning, match="models are unresolved"):
        dshape.profile(found, "g")


@both
def test_every_named_model_comes_back_or_warns(m):
    """The truth is what the windows give. At the centres local f_NL itself comes back as 1.18."""
    with pytest.warns(DshapeWarning, match="See the table's notes"):
        fitted = dshape.catalogue(m).fit
    for name, unresolved in zip(fitted.names, fitted.unresolved, strict=True):
        truth = WINDOWS._bin_fitter(False).predict(Template(name), warn=False).values
        sky = dataclasses.replace(m, estimate=truth)
        predicted = m._bin_fitter(False).predict(Template(name), warn=False)
        found = sky._bin_fitter(False).fit([Template(name)], [predicted], False)
        assert unresolved or abs(found.fnl[0] - 1) < (1e-9 if m is WINDOWS else 0.2), name


BISPECTRA = {
    "pidot3": lambda x, y: 27 / (x * y * (1 + x + y) ** 3),
    "local": lambda x, y: (x**3 + y**3 + 1) / (x * y) ** 3,
    "equilateral": lambda x, y: (x + y - 1) * (1 + x - y) * (1 + y - x) / (x * y) ** 3,
    "constant": lambda x, y: (x * y) ** -2,
}


@pytest.mark.filterwarnings("ignore:.*(varies within|finer than|too coarse|The bins keep)")
@both
@pytest.mark.parametrize("name", BISPECTRA)
def test_a_table_of_a_bispectrum_is_noticed_in_each_layout(m, name):
    x, y = grid(60)
    for table in np.c_[x, y, BISPECTRA[name](x, y)], BISPECTRA[name](m.x, m.y):
        with pytest.warns(DshapeWarning, match=r"behaves as a bispectrum B\(x, y, 1\)"):
            m.fit(table)


@both
@pytest.mark.parametrize("name", BISPECTRA)
def test_a_table_of_a_bispectrum_is_taken_when_it_says_so(m, name):
    x, y = grid(60)
    values = BISPECTRA[name](x, y)
    assert distance(m, Template(np.c_[x, y, 7 * values], bispectrum=True), name) < 5e-3
    assert distance(m, np.c_[x, y, values * (x * y) ** 2 / BISPECTRA[name](1, 1)], name) < 5e-3
    m.fit(m.evaluate(name))


@coarse
def test_a_steep_table_is_noticed_as_a_steep_function_is():
    x, y = grid(120)
    with pytest.warns(DshapeWarning, match="behaves as a bispectrum"):
        CENTRES.fit(np.c_[x, y, x**-1.5])


def test_windows_of_another_binning_are_refused(tmp_path):
    example = dshape.Measurement.load("simulated-planck")
    example.with_windows(None).to_npz(tmp_path / "export.npz")
    for m in example, dshape.Measurement.load(tmp_path / "export.npz"):
        with pytest.raises(InputError, match=r"edges = 'merge'.*edges = 'drop'"):
            m.with_windows("planck-pr4")
        assert_allclose(m.with_windows(example).fit("local").fnl, example.fit("local").fnl)


def test_the_published_shape_is_known_by_its_content(shared):
    planck = dshape.Measurement.load(shared / "planck_pr4" / "binned_shape.npz")
    with pytest.raises(InputError, match=r"edges = 'drop'.*edges = 'merge'"):
        planck.with_windows("simulated-planck")
