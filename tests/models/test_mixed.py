import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dshape import InputError, exchange_shape, mixed_shape
from dshape.models.collider.contact import Contour, contact_integrals
from dshape.models.collider.legs import Mixing
from dshape.models.collider.masses import MIXED
from dshape.models.standard import pidot3, pidot_gradpi2

REFERENCE = Path(__file__).parents[1] / "reference/collider"
PHILCOX = pd.read_csv(REFERENCE / "mixing.csv", comment="#")
EXTREMES = pd.read_csv(REFERENCE / "mixing_extremes.csv")
FLAWED = (PHILCOX.c_s == 0.1) & (PHILCOX.rho == 0.01)
X = np.array([1, 0.5, 0.7, 0.25, 0.1, 0.02, 0.001])
Y = np.array([1, 0.5, 0.85, 0.75, 0.95, 1, 1])


@pytest.mark.parametrize("vertex", MIXED)
def test_matches_philcoxs_code(vertex):
    models = PHILCOX[~FLAWED & (PHILCOX.vertex == vertex)].groupby(["rho", "m_eff", "c_s"])
    assert len(models) == 13
    for (rho, mass, c_s), rows in models:
        model = vertex, rho, np.sqrt(mass**2 - 2.25 + 0j), c_s
        assert_allclose(mixed_shape(*model, rows.x, rows.y), rows["shape"], rtol=1e-5)
        assert_allclose(mixed_shape(*model, 1, 1, normalise=False), rows.s_equilateral, rtol=1e-5)


def test_the_model_left_out_of_that_is_wrong_in_the_file_and_checked_in_multiprecision():
    exact = EXTREMES.query("rho == 0.01 and mu_squared == 4 and c_s == 0.1")
    rows = PHILCOX[FLAWED].merge(exact, on=["vertex", "x", "y"])
    assert len(rows) == FLAWED.sum() == 64
    assert 1e-4 < abs(rows["shape"] * rows.s_equilateral / rows.s - 1).max() < 3e-3


@pytest.mark.parametrize("vertex", MIXED)
def test_matches_multiprecision_at_degenerate_masses_and_extremes(vertex):
    models = EXTREMES[EXTREMES.vertex == vertex].groupby(["rho", "mu_squared", "c_s"])
    assert len(models) == 12
    for (rho, mu_squared, c_s), rows in models:
        model = vertex, rho, np.sqrt(mu_squared + 0j), c_s
        assert_allclose(mixed_shape(*model, rows.x, rows.y, normalise=False), rows.s, rtol=1e-7)


@pytest.mark.parametrize(
    ("vertex", "weak"), [("sigma_pidot2", "pidot2_sigma"), ("sigma_dpi2", "gradpi2_sigma")]
)
def test_single_exchange_tends_to_weak_mixing(vertex, weak):
    mu, c_s = np.array([[1.4j, 1j, 0.5j, 0.3j, 0, 1, 3, 6]]).T, [0.01, 0.1, 1, 10]
    expected = exchange_shape(weak, mu, c_s, X, Y)
    scale = abs(expected).max(axis=-1, keepdims=True)
    assert_allclose(mixed_shape(vertex, 1e-6, mu, c_s, X, Y) / scale, expected / scale, atol=1e-6)


@pytest.mark.parametrize(("vertex", "shape"), [("pidot3", pidot3), ("pidot_dpi2", pidot_gradpi2)])
def test_self_interactions_tend_to_their_closed_forms(vertex, shape):
    x, y = np.append(X, 1e-6), np.append(Y, 1)
    for found in mixed_shape(vertex, 1e-6, 2, [0.01, 1, 10], x, y):
        assert_allclose(found, shape(x, y), rtol=1e-7, atol=1e-9)


def test_no_result_depends_on_the_contour():
    masses = 2.25 + np.array([-(1.49**2), -1, -0.25, 0, 36, 2500])
    grid = itertools.product((1e-6, 1.0, 5.0, 20.0), masses.tolist(), (0.01, 1.0, 10.0))
    models, sides = list(itertools.starmap(Mixing, grid)), np.array([X, Y, X**0])
    other = Contour(angle=0.7, width=0.36, delay=1.3, density=1.5, latest=1e-6, decay=24)
    (a, gain), (b, other_gain) = (contact_integrals(models, sides, c) for c in (Contour(), other))
    scale = abs(b).max(axis=-1, keepdims=True)
    assert_allclose(a / scale, b / scale, atol=1e-7, rtol=0)
    assert_allclose(gain, other_gain, rtol=1e-9)


def test_arguments_broadcast_and_sides_come_in_any_order():
    x = np.linspace(0.3, 1, 300)  # more than one block of triangles
    found = mixed_shape("sigma3", [[1], [2]], [0.3j, 1, 2], 1, x, 0.8)
    assert found.shape == (2, 3, 300)
    assert found[1, 0, -2] == pytest.approx(mixed_shape("sigma3", 2, 0.3j, 1, 0.8, x[-2]), 1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vertex": "spin2"}, "choose from pidot3"),
        ({"rho": 0}, "rho = 0;"),
        ({"rho": 20.1}, "rho = 20.1"),
        ({"rho": np.nan}, "rho = nan"),
        ({"rho": 1j}, "real numbers"),
        ({"rho": []}, "no model"),
        ({"mu": 1.5j}, "massless"),
        ({"mu": 51}, "limit of 50"),
        ({"mu": -1}, "real mu >= 0"),
        ({"c_s": 0.009}, "from 0.01 to 10"),
        ({"c_s": 11}, "from 0.01 to 10"),
        ({"x": 0.1}, "give a triangle"),
        ({"rho": [1, 2], "mu": [1, 2, 3]}, "broadcast"),
    ],
)
def test_what_is_out_of_range_is_refused(change, message):
    usual = {"vertex": "sigma3", "rho": 1, "mu": 1, "c_s": 1, "x": 0.5, "y": 0.6}
    with pytest.raises(InputError, match=message):
        mixed_shape(**usual | change)
