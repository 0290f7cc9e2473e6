"""One name means one shape, whoever reads it."""

import itertools
import math

import numpy as np
import pytest
from inference.synthetic import N_S, SCALES, like_planck, result
from numpy.testing import assert_allclose

import dshape
from dshape import InputError, Measurement, Template
from dshape.models.algebra import leg_values
from dshape.models.registry import MODELS, Model, is_separable, labels_of, shape_of

M = Measurement.load(result(SCALES))
K = M.k3 * np.array([M.x, M.y, M.y**0])
Q = 0.05 * (K / 0.05) ** ((4 - N_S) / 3)
SEPARABLE = [
    *("local", "equilateral", "orthogonal", "flattened", "constant", "orthogonal-lss"),
    "running-local:n=0.2,pivot=0.01",
    "feature:omega=30,phase=pi/2",
    "feature-equilateral:omega=30,phase=-1",
    "resonance:C=3,phase=0",
    "resonance-equilateral:C=3,phase=2",
    "separable:-sqrt(k1/k2) * cos(2*log(q1/k2) + pi/3) * 2**(-k3) + tanh(q3)",
]
pytestmark = pytest.mark.filterwarnings("ignore:.* varies within a bin")


def test_every_separable_model_is_tried():
    expected = {name for name, model in MODELS.items() if model.separable} | {"separable"}
    assert {shape_of(label).family for label in SEPARABLE} == expected


@pytest.mark.parametrize("tilt", [True, False])
@pytest.mark.parametrize("label", SEPARABLE)
def test_a_fit_sees_the_sum_of_the_direct_templates_terms(label, tilt):
    q = Q if tilt else K
    expected = sum(
        value
        / 6
        * math.prod(leg_values(leg, K[n], q[n]) for leg, n in zip(legs, order, strict=True))
        for legs, value in shape_of(label).terms(0.35, 1e-3).items()
        for order in itertools.permutations(range(3))
    )
    error = 1e-3 if "resonance" in label else 1e-8
    assert_allclose(M.evaluate(Template(label, tilt=tilt)), expected, rtol=1e-9, atol=error)


def test_oscillations_are_in_the_true_k():
    assert_allclose(M.evaluate("feature:omega=30,phase=pi/2"), np.cos(30 * K.sum(axis=0)))
    assert_allclose(M.evaluate("resonance:C=3,phase=0"), np.sin(3 * np.log(K.sum(axis=0))))


def test_only_what_depends_on_scale_needs_windows():
    bare = like_planck()
    assert_allclose(bare.evaluate("constant"), 1)
    assert_allclose(bare.evaluate("running-local:n=0"), bare.evaluate("local"))
    assert bare.evaluate("orthogonal-lss").max() == pytest.approx(1)
    for label in ("running-local:n=0.01", "feature:omega=0.1,phase=pi/2", "separable:q1"):
        with pytest.raises(InputError, match="window functions"):
            bare.fit(label)


def test_spellings_agree():
    feature = shape_of("feature:omega=30,phase=pi/2")
    assert shape_of(" feature : phase = 0.5 * pi , omega = (3e1) ") == feature
    assert shape_of("feature", omega=np.int64(30), phase="pi/2") == feature
    assert shape_of("collider:mu=3, phase=pi/2") == shape_of("collider", mu=3, phase=np.pi / 2)
    assert Template("collider: mu=0.3i, phase=pi/2").name == "collider:mu=0.3j,phase=pi/2"
    assert labels_of([" local ", "isw-lensing "]) == ("local", "isw-lensing")


def test_a_scan_takes_the_same_names():
    found = dshape.scan(M, "feature:phase=pi/2", {"omega": [10, 30]})
    assert_allclose(found["template"].sel(omega=30), np.cos(30 * K.sum(axis=0)))


def test_what_a_name_cannot_do_is_said():
    assert all(map(is_separable, ["flattened", "cib", "separable:k1"]))
    assert not any(map(is_separable, ["pidot3", "spin2:mu=1,c_s=1", "pidot3:rho=1,mu=1,c_s=1"]))
    with pytest.raises(ValueError, match="no separable form"):
        labels_of(["spin2:mu=1,c_s=1"])
    with pytest.raises(InputError, match="not primordial"):
        M.fit("point-sources")
    for read in (is_separable, M.fit):
        with pytest.raises(InputError, match='did you mean "constant"'):
            read("konstant")
        with pytest.raises(InputError, match="omega from"):
            read("feature:omega=3j,phase=0")


def test_a_new_model_is_one_entry(monkeypatch):
    model = Model(separable="(q1 / q2)**{a!r}", parameters={"a": (0, 1)})
    monkeypatch.setitem(MODELS, "power", model)
    assert labels_of(["power:a=1/2"]) == ("power:a=1/2",)
    expected = np.mean([np.sqrt(a / b) for a, b in itertools.permutations(Q, 2)], axis=0)
    assert_allclose(M.evaluate("power:a=1/2"), expected)


def test_a_value_error_is_nan_whatever_it_says_and_is_quoted():
    def shape(x, y):
        if x == 1:
            raise ValueError("in other words")
        return x * math.log(x) / (x - 1)

    m = Measurement(x=[1], y=[1], estimate=[0], covariance=[[1]])
    assert_allclose(m.evaluate(shape), 1, rtol=1e-4)
    with pytest.raises(InputError, match=r"real and finite.*ValueError") as caught:
        like_planck().with_windows("planck-pr4").fit(lambda x, y: math.log(x - 5e-4))
    assert isinstance(caught.value.__cause__, ValueError)
    assert "Window functions need a model down to" in caught.value.__notes__[0]
