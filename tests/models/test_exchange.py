import itertools
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma

from dshape import InputError, exchange_shape
from dshape.models import standard as _standard

REFERENCE = Path(__file__).parents[1] / "reference" / "collider"
X, Y = np.array([[1, 0.5, 0.7, 0.25, 0.1, 0.01], [1, 0.5, 0.85, 0.75, 0.95, 1]])
VERTICES = ["pidot2_sigma", "gradpi2_sigma", "spin1", "spin2"]


@pytest.mark.parametrize("vertex", VERTICES)
def test_matches_nested_in_in_integrals(vertex):
    table = pd.read_csv(REFERENCE / "reference.csv").query("vertex == @vertex")
    assert len(table) >= 96
    for (real, imaginary, c_s), rows in table.groupby(["mu_real", "mu_imag", "c_s"]):
        model = (vertex, real + 1j * imaginary, c_s)
        assert_allclose(exchange_shape(*model, rows.x, rows.y), rows["shape"], rtol=1e-6)
        assert_allclose(rows.s_equilateral, exchange_shape(*model, 1, 1, normalise=False), 1e-6)


def test_matches_other_codes():
    table = pd.read_csv(REFERENCE / "outside_checks.csv").query("source != 'Pinol'")
    for row in table.itertuples():
        mu = row.mu_real + 1j * row.mu_imag
        ours = exchange_shape(row.vertex, mu, row.c_s, row.x, row.y, normalise=False)
        if row.source == "CosmoFlow":  # at finite mixing
            assert ours == pytest.approx(row.theirs, rel=1e-3)
        else:
            assert ours / (4 * np.pi) == pytest.approx(row.theirs, rel=3e-7)


@pytest.mark.parametrize("c", [0.013, 0.3, 2.0, 90.0])
def test_conformal_mass_has_a_closed_form(c):
    def g(p):
        return mpmath.log((1 + 1 / c) / (1 + p)) / (p**2 - 1 / c**2)

    exact = [
        -sum(
            a * b / k**2 * float(mpmath.diff(g, (a + b) / k))
            for a, b, k in itertools.permutations((x, y, 1))
        )
        / (4 * c**6)
        for x, y in zip(X, Y, strict=True)
    ]
    assert_allclose(exchange_shape("pidot2_sigma", 0.5j, c, X, Y, normalise=False), exact, 1e-7)


@pytest.mark.parametrize(
    ("vertex", "power", "amplitude", "limit"),
    [
        ("pidot2_sigma", 6, 1 / 9, _standard.pidot3),
        ("gradpi2_sigma", 8, -17 / 36, _standard.pidot_gradpi2),
        ("spin1", 8, -17 / 36, _standard.pidot_gradpi2),
        ("spin2", 10, -13 / 324, None),
    ],
)
def test_a_heavy_field_leaves_a_self_interaction(vertex, power, amplitude, limit):
    c, mass = 1.2, 40.0**2 + 9 / 4
    norm = {"spin1": mass - 2, "spin2": mass * (mass - 2)}.get(vertex, 1)
    corner = exchange_shape(vertex, 40, c, 1, 1, normalise=False)
    assert c**power * mass * corner / norm == pytest.approx(amplitude, rel=3e-3)
    if limit:
        assert_allclose(exchange_shape(vertex, 40, c, X, Y), limit(X, Y), atol=4e-4)


@pytest.mark.parametrize("vertex", VERTICES[:2])
@pytest.mark.parametrize(("nu", "c", "x", "rtol"), [(1.2, 2, 1e-3, 1e-4), (1j, 1.5, 1e-6, 1e-2)])
def test_squeezed_limit_of_scalars(vertex, nu, c, x, rtol):
    legendre = complex(mpmath.legenp(nu - 0.5, 0, c, type=3))
    alpha = -np.sqrt(c / 8) * np.pi**1.5 * legendre / np.cos(np.pi * nu)
    n = np.array([nu, -nu])
    terms = (1 + 1 / np.sin(np.pi * n)) * gamma(2.5 + n) / gamma(1 + n) * (x / (4 * c)) ** n
    if vertex == "gradpi2_sigma":
        terms = terms * -(4.5 + n) / ((0.5 + n) * c**2)
    limit = (alpha * np.sqrt(x) / (2**3.5 * c**6) * terms.sum()).real
    ours = exchange_shape(
        vertex, -1j * nu if np.iscomplex(nu) else 1j * nu, c, x, 1, normalise=False
    )
    assert ours == pytest.approx(limit, rel=rtol)


def test_squeezed_limit_shows_the_spin():
    x, cosine = 1e-5, np.array([0, 0.3, 0.8, 0.999])
    shape = exchange_shape("spin2", 0.3j, 5, x, np.sqrt(1 - 2 * x * cosine + x**2))
    assert_allclose(shape / shape[0], 1 - 3 * cosine**2, atol=3e-3)
    soft, softer = exchange_shape("spin1", 2, 1, [1e-4, 1e-5], 1)
    assert soft / softer == pytest.approx(10, rel=1e-2)


@pytest.mark.parametrize(("vertex", "pole"), [(VERTICES[0], 1), (VERTICES[1], 0.5), ("spin1", 0)])
def test_is_smooth_through_removable_singularities(vertex, pole):
    nu = pole + np.array([-20, -11, -5, -1.2, -0.9, -1e-4, 0, 0.4, 0.9995, 1.1, 6, 12, 20]) * 1e-3
    shape = exchange_shape(vertex, 1j * abs(nu), 0.7, 0.3, 0.9, normalise=False)
    assert_allclose(shape, np.polynomial.Polynomial.fit(nu, shape, 6)(nu), rtol=1e-7)


@pytest.mark.parametrize("vertex", ["spin1", "spin2"])
def test_conventions_differ_by_a_contact_term(vertex):
    mu, c, x, y = 3.0, 0.8, 0.4, 0.9
    mass, g = mu**2 + 9 / 4, 2 / (3 * c**2)

    def integrand(t):
        total = 0
        for a, b, k in itertools.permutations((x, y, 1)):
            r1, r2 = a / k, b / k
            cosine = (r1**2 - r2**2 - 1) / (2 * r2)
            if vertex == "spin1":
                term = -r1 * cosine * (1 + t) / c**8
            else:  # (θ − 1)(θ − 2) j = τ⁴ (τ − 3) e^(−τ)
                contact = t**4 * (t - 3) + (g * t**2 / 2 - mass) * t**2 * (1 + t)
                term = r1 * r2 * (cosine**2 - 1 / 3) * contact / c**10
            total += term * (1 + r2 * t) * mpmath.exp(-(1 + r1 + r2) * t) / 4
        return total

    other, default = (
        exchange_shape(vertex, mu, c, x, y, normalise=False, **option)
        for option in ({"convention": "scalar-propagator"}, {})
    )
    assert other - default == pytest.approx(float(mpmath.quad(integrand, [0, 5, 60])), rel=1e-9)


def test_models_and_triangles_broadcast_apart():
    mu, c_s = np.array([0.3j, 1, 6])[:, None], np.geomspace(0.01, 100, 200)
    shapes = exchange_shape("spin2", mu, c_s, X, Y)
    assert shapes.shape == (3, 200, 6)
    assert_allclose(shapes[2, 170], exchange_shape("spin2", 6, c_s[170], Y / X, 1 / X), 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("spin1", 0.6j, 1, 1, 1), "Higuchi"),
        (("spin2", 0.51j, 1, 1, 1), "Higuchi"),
        (("spin2", 0.5j, 50, 1, 1), "round-off"),
        (("pidot2_sigma", 1.5j, 1, 1, 1), "massless"),
        (("spin3", 1, 1, 1, 1), "Unknown vertex"),
        (("spin1", 1 + 1j, 1, 1, 1), "imaginary one"),
        (("spin1", -0.3, 1, 1, 1), "imaginary one"),
        (("spin1", np.nan, 1, 1, 1), "imaginary one"),
        (("spin1", 80, 1, 1, 1), "limit of 50"),
        (("spin1", 1, 0, 1, 1), "c_s = 0"),
        (("spin1", 1, 1, 0.01, 0.95), "give a triangle"),
        (("spin1", 1, 1, 0, 1), "give a triangle"),
        (("spin1", [1, 2], [1, 2, 3], 1, 1), "broadcasting"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        exchange_shape(*arguments)
