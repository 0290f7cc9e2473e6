"""Models as theorists write them: each is fitted rightly, or the cause of its trouble is named."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy
from inference.synthetic import like_planck
from numpy.testing import assert_allclose

import dshape
from dshape import DshapeWarning, InputError, Template

CENTRES = like_planck()
WINDOWS = CENTRES.with_windows("planck-pr4")
A = (4 - CENTRES.n_s) / 3
both = pytest.mark.parametrize("m", [CENTRES, WINDOWS], ids=["centres", "windows"])


def assert_alike(m, template, expected, tolerance=1e-6):
    found, wanted = (m._likelihood.whiten(m.evaluate(model)) for model in (template, expected))
    assert np.linalg.norm(found - wanted) <= tolerance * np.linalg.norm(wanted)


@both
@pytest.mark.parametrize("average", [False, True])
def test_a_formula_meets_only_triangles_and_is_still_tilted(m, average):
    def equilateral(x, y):
        assert np.all((x <= y) & (y <= 1) & (x + y >= 1 - 1e-15))
        return (x + y - 1) * (1 + x - y) * (1 + y - x) / (x * y)

    ours, named = (m.fit(model, average=average) for model in (equilateral, "equilateral"))
    assert_allclose([ours.fnl, ours.sigma], [named.fnl, named.sigma], rtol=1e-5)


@both
def test_a_shape_that_ends_at_the_fold_is_not_tilted_past_it(m):
    def root_of_area(x, y):
        return ((x + y - 1) * (1 + x - y) * (1 + y - x) * (1 + x + y)) ** 0.25

    with pytest.warns(DshapeWarning, match="not smooth at the fold"):
        assert_alike(m, root_of_area, Template(root_of_area, tilt=False), 0.02)


@both
@pytest.mark.parametrize("tilt", [True, False])
def test_a_folded_peak_is_named_and_a_pole_refused(m, tilt):
    def peak(x, y, width):
        return x * y / (x + y - 1 + width)

    with pytest.warns(DshapeWarning) as caught:
        m.fit(Template(peak, width=0.005, tilt=tilt))
    assert any(m._bin_fitter(False).rule.advice in str(warning.message) for warning in caught)
    with pytest.raises(InputError, match="pole at the fold"):
        m.fit(Template(peak, width=0, tilt=tilt))


@both
@pytest.mark.parametrize("mu", [40, 70, 2 * np.pi * 8 / np.log(2) / A, 145, 300])
def test_fast_oscillations_do_not_alias_in_silence(m, mu):
    with pytest.warns(DshapeWarning, match="varies within a bin|finer than the window"):
        m.fit(Template("collider", mu=mu))


@both
def test_a_scan_marks_its_aliases(m):
    with pytest.warns(DshapeWarning, match="marked as unresolved"):
        found = dshape.scan(m, "collider", {"mu": np.arange(2, 101, 2)})
    assert not found["unresolved"].sel(mu=slice(0, 10)).any()
    assert found["unresolved"].sel(mu=slice(36, 100)).all()


SCALE_DEPENDENT = [
    lambda k1, k2, k3: np.sin(2 * np.pi * np.log2(k1 + k2 + k3)),
    lambda k1, k2, k3: (k1**3 + k2**3 + k3**3) / (k1 * k2 * k3) * (np.max([k1, k2, k3], 0) < 0.12),
    lambda k1, k2, k3: 1 + np.exp(-((np.log((k1 + k2 + k3) / 0.02) / 0.1) ** 2)),
]


@pytest.mark.parametrize("model", SCALE_DEPENDENT)
def test_no_dependence_on_scale_passes_without_windows(model):
    with pytest.raises(InputError, match="changes when all k are rescaled"):
        CENTRES.fit(model)


@pytest.mark.filterwarnings("ignore:.*The bins keep about")
def test_the_parts_of_a_shape_on_each_side_of_a_scale_add_up():
    def part(k1, k2, k3, side):
        return (k1**3 + k2**3 + k3**3) / (3 * k1 * k2 * k3) * (side * (k3 - 0.12) < 0)

    low, high = (WINDOWS.evaluate(Template(part, side=s, symmetrise=False)) for s in (1, -1))
    assert_alike(WINDOWS, low + high, "local", 2e-3)
    assert WINDOWS.fit(low).sigma > 1.1 * WINDOWS.fit("local").sigma


@both
@pytest.mark.parametrize(
    "ordering", [lambda k1, k2, k3: k1**2 / (k2 * k3), lambda k1, k2, k3: k3**2 / (k1 * k2)]
)
def test_one_ordering_is_symmetrised_or_asked_about(m, ordering):
    assert_alike(m, Template(ordering, symmetrise=True), "local")
    with pytest.warns(DshapeWarning, match="not symmetric.*symmetrise=True"):
        assert_alike(m, ordering, Template(ordering, symmetrise=False))


def local_b(k1, k2, k3, slope=-3):
    return 5 * ((k1 * k2) ** slope + (k2 * k3) ** slope + (k3 * k1) ** slope)


def equilateral_b(x, y):
    return (x + y - 1) * (1 + x - y) * (1 + y - x) / (x * y) ** 3


@both
def test_a_bispectrum_is_taken_in_each_of_its_forms(m):
    for template in (
        Template(local_b, bispectrum=True),
        Template(local_b, slope=m.n_s - 4, bispectrum=True),
        Template(lambda x, y: local_b(x, y, 1), bispectrum=True),
        Template(lambda x, y: x**-3 * y**-3, bispectrum=True, symmetrise=True),
        lambda k1, k2, k3, P: 6 / 5 * (P(k1) * P(k2) + P(k2) * P(k3) + P(k3) * P(k1)),
    ):
        assert_alike(m, template, "local")
    assert_alike(m, Template(equilateral_b, bispectrum=True), "equilateral", 1e-5)


@both
@pytest.mark.filterwarnings("ignore:Template equilateral_b varies")
def test_a_bispectrum_given_as_a_shape_is_noticed(m):
    with pytest.raises(InputError, match="bispectrum=True"):
        m.fit(local_b)
    for model in (lambda x, y: local_b(x, y, 1), equilateral_b, lambda x, y: x**-1.5):
        with pytest.warns(DshapeWarning, match="bispectrum=True"):
            m.fit(model)


@pytest.mark.parametrize(
    ("written", "limit"),
    [
        (lambda x, y: x * np.log(x) / (x - 1), 1),
        (lambda x, y: x * math.log(x) / (float(x) - 1), 1),
        (lambda x, y: (x**2 - y**2) / (x - y), 2),
        (lambda x, y: (1 - np.cos(1 - y)) / (1 - y) ** 2, 0.5),
        (lambda x, y: 3 + (1 - x) * np.log(1 - x), 3),
    ],
)
def test_removable_singularities_take_their_limits(written, limit):
    corner = np.argmax(CENTRES.x)
    assert CENTRES.evaluate(written)[corner] == pytest.approx(limit, rel=1e-4)


@pytest.mark.parametrize("written", [lambda x, y: 1 / (1 - x), lambda x, y: (1 - y) / (1 - x)])
def test_singularities_with_no_limit_are_refused(written):
    with pytest.raises(InputError, match=r"at \(x, y\) = \(1, 1\)"):
        CENTRES.fit(written)


@both
def test_sympy_expressions(m):
    x, mu, k1, k2, k3 = sympy.symbols("x mu k1 k2 k3")
    wave, power = sympy.sqrt(x) * sympy.cos(mu * sympy.log(x)), sympy.Function("P")
    assert_alike(m, Template(wave, mu=3), "collider:mu=3")
    assert_alike(m, 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3, "pidot3")
    ordering = sympy.Rational(18, 5) * power(k1) * power(k2)
    assert_alike(m, Template(ordering, symmetrise=True), "local")
    assert_allclose(dshape.scan(m, wave, {"mu": [3]})["fnl"], m.fit("collider:mu=3").fnl)
    with pytest.raises(InputError, match="mu"):
        m.fit(wave)
    with pytest.raises(InputError, match="in x and y, or in k1"):
        m.fit(x * k1)


@both
def test_a_table_on_a_linear_grid_fits_the_bins_that_it_covers(m):
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 101)[1:]])
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel()}).eval("S = 27 * x * y / (1 + x + y) ** 3")
    with pytest.raises(InputError, match=r"select\(x_min=") as refusal:
        m.fit(table)
    cut = m.select(x_min=float(str(refusal.value).split("x_min=")[1].split(")")[0]))
    assert 100 < len(cut) < len(m)
    assert_alike(cut, table, "pidot3", 2e-3)
