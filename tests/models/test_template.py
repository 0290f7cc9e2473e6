import itertools
import math

import numpy as np
import pandas as pd
import pytest
from inference.synthetic import N_S, PAPER, SCALES, result
from numpy.testing import assert_allclose

from dshape import DshapeWarning, InputError, Measurement, Template, exchange_shape

A = (4 - N_S) / 3


@pytest.fixture(scope="module")
def m():
    return Measurement.load(result(PAPER))


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("local", (1 / 3, 0, 0)),
        ("equilateral", (-1, -2, 1)),
        ("orthogonal", (-3, -8, 3)),
        ("flattened", (1, 3, -1)),
    ],
)
def test_standard_shapes_are_planck_bispectra_over_the_tilted_power(m, name, weights):
    p1, p2, p3 = (0.07 * np.array([m.x, m.y, m.y**0])) ** (N_S - 4)
    terms = (
        p1 * p2 + p2 * p3 + p3 * p1,
        (p1 * p2 * p3) ** (2 / 3),
        sum(a ** (1 / 3) * b ** (2 / 3) * c for a, b, c in itertools.permutations((p1, p2, p3))),
    )
    expected = np.dot(weights, terms) / terms[1]
    assert_allclose(m.evaluate(name), expected, rtol=1e-8, atol=1e-10)


def test_gradient_interaction_matches_its_polynomial_form(m):
    e1, e2, e3 = m.x + m.y + 1, m.x * m.y + m.x + m.y, m.x * m.y
    top = 12 * e3**2 - 4 * e1 * e2 * e3 - 4 * (e1 * e2) ** 2 + 11 * e3 * e1**3
    expected = (top - 3 * e2 * e1**4 + e1**6) / (e3 * e1**3) * -9 / 17
    assert_allclose(m.evaluate(Template("pidot_gradpi2", tilt=False)), expected, rtol=1e-6)


def test_named_shapes_take_parameters(m):
    x, y = m.x**A, m.y**A
    assert_allclose(m.evaluate("collider: mu=3, phase=-1"), x**0.5 * np.cos(3 * np.log(x) - 1))
    assert_allclose(m.evaluate("collider:mu=0.3i"), x**0.2)
    assert_allclose(m.evaluate("spin1:mu=0.2j,c_s=3"), exchange_shape("spin1", 0.2j, 3, x, y))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.sqrt(x) * y,
        lambda x, y, power=0.5: x**power * y,
        Template(lambda k1, k2, k3: np.sqrt(k1 / k3) * k2 / k3, symmetrise=False),
        lambda x, y: math.sqrt(x) * y if x < 2 else 0,
        # This one reduces over the triangles.
        Template(lambda a, b, c: np.sqrt(np.min([a, b, c]) / c) * b / c, symmetrise=False),
        np.vectorize(lambda x, y: math.sqrt(x) * y),
    ],
)
def test_functions_however_written_are_tilted_once(m, function):
    assert_allclose(m.evaluate(function), (np.sqrt(m.x) * m.y) ** A)


def test_options(m):
    def shape(x, y, slope):
        return 4 * x**slope

    assert_allclose(m.evaluate(Template(shape, slope=2, tilt=False)), 4 * m.x**2)
    assert_allclose(m.evaluate(Template(shape, slope=2, normalise=True)), m.x ** (2 * A))
    assert_allclose(m.evaluate(lambda x, y: 1), 1)


def test_scale_dependent_shapes_see_the_true_k3():
    m = Measurement.load(result(SCALES))
    assert_allclose(m.evaluate(Template(lambda k1, k2, k3: k1, symmetrise=False)), m.k3 * m.x**A)


def test_bin_average_matches_monte_carlo(m):
    averaged = m.evaluate(Template("equilateral", tilt=False), average=True)
    rng = np.random.default_rng(0)
    for x, y in [(1, 1), (0.5, 0.5), (0.25, 2**-0.375), (2**-5, 1)]:
        centre = np.array([x, y, 1])
        k = np.sort(rng.uniform(centre / 2 ** (1 / 16), centre * 2 ** (1 / 16), (400_000, 3)))
        k1, k2, k3 = k[k[:, 0] + k[:, 1] > k[:, 2]].T
        samples = (k1 + k2 - k3) * (k2 + k3 - k1) * (k3 + k1 - k2) / (k1 * k2 * k3)
        n = np.hypot(m.x - x, m.y - y).argmin()
        assert averaged[n] == pytest.approx(samples.mean(), rel=5e-3)


def table(n_x, n_angle, shape):
    x, cosine = np.meshgrid(np.geomspace(2**-10, 1, n_x), np.linspace(0, 1, n_angle))
    y = 1 - cosine * np.minimum(x, 1 - x)
    return pd.DataFrame({"S": shape(x, y).ravel(), "y": y.ravel(), "x": x.ravel()})


@pytest.mark.parametrize("n_x", [81, 301])
def test_a_table_fits_like_its_formula(m, n_x, tmp_path):
    path = tmp_path / "local.csv"
    table(n_x, 7, lambda x, y: (x**3 + y**3 + 1) / (3 * x * y)).to_csv(path, index=False)
    assert_allclose(m.evaluate(path), m.evaluate("local"), rtol=1e-2)
    fit = m.fit(str(path), "local")
    assert_allclose(fit.sigma[0], fit.sigma[1], rtol=1e-3)


def test_one_value_for_each_bin_is_used_as_it_is(m, tmp_path):
    np.savetxt(tmp_path / "values.txt", m.x)
    assert_allclose(m.evaluate(tmp_path / "values.txt"), m.x)
    assert m.fit(list(m.x)).fnl == m.fit(m.x).fnl


def test_a_coarse_table_warns(m):
    with pytest.warns(DshapeWarning, match="too coarse"):
        m.evaluate(table(30, 7, lambda x, y: np.cos(9 * np.log(x))))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "lokal", "neither a file nor a name"),
        (lambda: "collider", "mu"),
        (lambda: "local:mu=1", "no parameters"),
        (lambda: "spin2:mu=3;c_s=5", "not a number"),
        (lambda: "spin2:mu=0.7j,c_s=5", "Higuchi"),
        (lambda: lambda x, y, mu: x**mu, r"needs \(x, y, mu\)"),
        (lambda: lambda k1, k2, k3: 1 / (k1 * k2 * k3) ** 2, "rescaled"),
        (lambda: lambda x, y: np.log(x - 0.01), "real and finite"),
        (lambda: lambda x, y: x**1j, "real and finite"),
        (lambda: lambda x, y: None, "real and finite"),
        (lambda: lambda x, y: 0 * x, "is zero"),
        (lambda: Template("flattened", normalise=True), "zero at x = y = 1"),
        (lambda: np.ones(170), "each of the 171 bins"),
        (lambda: np.ones((171, 2)), "2 columns"),
        (lambda: table(40, 5, np.add).query("x > 0.01"), "no row near"),
        (lambda: table(40, 5, np.add).to_numpy(), "two values|no row near"),
    ],
)
def test_refusals(m, make, message):
    with pytest.raises(InputError, match=message):
        m.fit(make())
