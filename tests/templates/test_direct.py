"""Each direct template against its integral over triangles, which separates nothing."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from scipy.special import roots_legendre, sph_harm_y, spherical_jn
from sympy.physics.wigner import wigner_3j
from templates.converged import built_values, distance

from dshape import Binning, Cosmology, Experiment, InputError
from dshape.config.load import load_config
from dshape.models.algebra import expanded, leg_values
from dshape.models.registry import labels_of, shape_of
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import Transfer, lensed_spectra
from dshape.templates.ideal import Whitened, template_values
from dshape.templates.pieces import pieces_of
from dshape.templates.triples import Triples, all_triples

LMAX, R_STAR, DAMPING = 4, 600.0, 0.01
TRIPLES = all_triples(2, LMAX).l
COSMOLOGY = Cosmology()


def tilted(k):
    return 0.05 * (COSMOLOGY.primordial_power(k) / COSMOLOGY.primordial_power(0.05)) ** (-1 / 3)


def symmetric(function, k):
    return sum(function(*order) for order in itertools.permutations(k)) / 6


def equilateral(k):
    return symmetric(lambda a, b, c: 6 * a / b - 3 * a**2 / (b * c) - 2, tilted(k))


def orthogonal_lss(k):
    p = 8.521  # as quoted by Senatore, Smith & Zaldarriaga, to four digits

    def rest(a, b, c):
        steep = 3 * a**4 / (b * c) ** 2 - 36 * a**3 / (b * c**2) + 90 * (a / c) ** 2
        return steep - 27 * a**2 / (b * c) + 90 * a / c - 60 - 60 * a * b / c**2

    return equilateral(k) + p / 27 * symmetric(rest, tilted(k))


def local(k, n=0.0):
    return np.mean((k / 0.05) ** n * tilted(k) ** 3, axis=0) / tilted(k).prod(axis=0)


SHAPES = {
    "local": local,
    "equilateral": equilateral,
    "orthogonal": lambda k: 3 * equilateral(k) - 2,
    "constant": lambda k: 1,
    "orthogonal-lss": orthogonal_lss,
    "running-local:n=0.3": lambda k: local(k, 0.3),
    "feature:omega=300,phase=0": lambda k: np.sin(300 * k.sum(axis=0)),
    "feature:omega=300,phase=pi/2": lambda k: np.cos(300 * k.sum(axis=0)),
    "feature:omega=1000,phase=1": lambda k: np.sin(1000 * k.sum(axis=0) + 1),
    "feature-equilateral:omega=200,phase=-2": lambda k: (
        np.sin(200 * k.sum(axis=0) - 2) * equilateral(k)
    ),
    "resonance:C=10,phase=0.5": lambda k: np.sin(10 * np.log(k.sum(axis=0)) + 0.5),
    "resonance-equilateral:C=3,phase=0": lambda k: (
        np.sin(3 * np.log(k.sum(axis=0))) * equilateral(k)
    ),
    "separable:sqrt(k1/k2) * cos(2*log(k1/k2)) * exp(-(k3/0.01)**2)": lambda k: symmetric(
        lambda a, b, c: np.sqrt(a / b) * np.cos(2 * np.log(a / b)) * np.exp(-((c / 0.01) ** 2)), k
    ),
}


def transfer_of(l, k):
    """A small universe, whose few oscillations a grid in three dimensions resolves."""
    return spherical_jn(l, k * R_STAR) * np.exp(-((k / DAMPING) ** 2))


@functools.cache
def triangles():
    """Return k, shape (3, K, shape), and for each triple the weight of S(k) in its bispectrum."""
    (t, t_weight), (u, u_weight) = (roots_legendre(n) for n in (200, 40))
    t, u = (t + 1) / 2, (u + 1) / 2
    perimeter, step = 6 * DAMPING * t**2, 6 * DAMPING * t * t_weight
    a, b = np.repeat(u, len(u)), np.outer(1 - u, u).ravel()
    sides = np.array([1 - a, 1 - b, a + b]) / 2
    volume = np.outer(step * perimeter**2 / 4, np.outer(u_weight * (1 - u), u_weight) / 4)
    k = sides[:, None] * perimeter[:, None]
    common = volume * 18 / 5 * COSMOLOGY.primordial_power(k).prod(axis=0) ** (2 / 3)
    common *= (2 / np.pi) ** 3 * np.pi / 4 * k.prod(axis=0)
    x, y, z = sides
    angles = np.arccos([(z**2 - x**2 - y**2) / (2 * x * y), (y**2 - x**2 - z**2) / (2 * x * z)])
    transfers = {l: transfer_of(l, k) for l in range(2, LMAX + 1)}
    weights = []
    for l1, l2, l3 in TRIPLES.tolist():
        # The integral of three Bessel functions over r², times 4 k1 k2 k3 / π.
        angular = sum(
            float(wigner_3j(l1, l2, l3, 0, m, -m) / wigner_3j(l1, l2, l3, 0, 0, 0))
            * sph_harm_y(l2, m, angles[0], 0)
            * sph_harm_y(l3, -m, angles[1], np.pi)
            for m in range(-l2, l2 + 1)
        ).real
        angular *= (-1) ** ((l1 + l2 + l3) // 2) * 4 * np.pi / np.sqrt((2 * l2 + 1) * (2 * l3 + 1))
        weights.append(common * angular * transfers[l1][0] * transfers[l2][1] * transfers[l3][2])
    return k, np.array(weights)


@functools.cache
def built():
    k = np.r_[np.geomspace(1e-6, 1e-4, 50)[:-1], np.linspace(1e-4, 0.21, 1500)]
    values = np.stack([transfer_of(np.arange(LMAX + 1), k[:, None])] * 2, axis=2)
    experiment = Experiment.white("T", LMAX, beam_fwhm_arcmin=5, noise_uk_arcmin={"T": 40})
    templates = build_templates(
        Recipe(None, [*SHAPES], COSMOLOGY, 1e-6),
        experiment,
        lensed_spectra(COSMOLOGY, LMAX),
        Transfer(k, values, R_STAR, 3000.0),
    )
    parts = [Whitened.of_block(block, np.ones((LMAX + 1, 1, 1))) for block in templates.blocks]
    values = template_values(parts, Triples(TRIPLES, np.ones(len(TRIPLES))), len(templates))
    return dict(zip(templates.direct, values.T, strict=True))


@pytest.mark.parametrize("label", SHAPES)
def test_a_template_is_its_integral_over_triangles(label):
    k, weights = triangles()
    expected = (weights * SHAPES[label](k)).sum(axis=(1, 2))
    power = lensed_spectra(COSMOLOGY, LMAX).tt[TRIPLES].prod(axis=1)
    metric = all_triples(2, LMAX).weight / power  # that of the tolerance
    assert metric @ (built()[label] - expected) ** 2 < 1e-6 * metric @ expected**2


def test_terms_that_cancel_strongly_converge_in_the_real_universe_or_are_refused():
    """The bins cancel nothing, so weighted by the shape they are an independent template."""
    binning = Binning(k_min=5e-5, k_max=0.0128, per_octave=4)
    experiment = Experiment.white("T", 24, beam_fwhm_arcmin=5, noise_uk_arcmin={"T": 40})
    spectra = lensed_spectra(COSMOLOGY, 24)
    templates = build_templates(
        Recipe(binning, ["orthogonal-lss"], COSMOLOGY, 1e-2), experiment, spectra
    )
    values = built_values(templates, experiment, spectra, all_triples(2, 24))
    shape = orthogonal_lss(np.array([binning.x, binning.y, 1 + 0 * binning.x]))
    assert distance(values[:, :-1] @ shape[:, None], values[:, -1:]) < 0.05
    steeper = "separable:(k2 - k3)**8 / k1**4 / (k2 * k3)**2"
    with pytest.raises(InputError, match="have not converged"):
        build_templates(Recipe(None, [steeper], COSMOLOGY, 1e-2), experiment, spectra)


def evaluated(terms, k):
    return sum(
        value * np.prod([leg_values(leg, one, one) for leg, one in zip(legs, k, strict=True)], 0)
        for legs, value in terms.items()
    )


FORMULAS = st.recursive(
    st.sampled_from(["k1", "k2", "k3", "0.7", "2", "pi"]),
    lambda parts: st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*/"), parts),
        st.builds("({})**{}".format, parts, st.sampled_from(["2", "3", "-1", "0.5", "k1"])),
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "exp", "log", "sqrt"]), parts),
        st.builds("(-{})".format, parts),
    ),
    max_leaves=6,
)


def positive_functions_of(momentum):
    """Return formulas that stay positive and finite, so that any may be a base or a divisor."""
    return st.recursive(
        st.sampled_from([momentum, momentum, "0.7", "pi"]),
        lambda parts: st.one_of(
            st.builds("({} {} {})".format, parts, st.sampled_from("+*/"), parts),
            st.builds("({})**{}".format, parts, st.sampled_from(["2", "-1", "0.5"])),
            st.builds("(2 + {}({}))".format, st.sampled_from(["sin", "cos", "tanh"]), parts),
            st.builds(str.format, st.sampled_from(["sqrt({})", "log(2 + {})"]), parts),
        ),
        max_leaves=3,
    )


# Each of these is a sum of products by an identity: of angles, exponents, logarithms or binomials.
SEPARABLE = [
    "{a} * {b} - {c}",
    "-{a} / {b} / (k1 * sqrt({c}))",
    "({a} - {b} + {c})**3",
    "({a} + {b}) * ({b} - {c}) / {a}",
    "sin({a} - {b} + 2*{c})",
    "cos({a} + {b} - {c} + 0.7)",
    "exp(1 - {a} - {b}) * {c}",
    "log(2 * k1 * sqrt({b}) / {c})",
    "sqrt(k1 * sqrt({b}) / {c})",
    "2**(-{a} - {b}) + {c}**k3",
]
MOMENTA = np.array([[0.31, 1.7, 0.9], [0.83, 0.4, 1.3], [0.57, 1.1, 2.2]])


def by_python(formula):
    return eval(formula, vars(np) | dict(zip(["k1", "k2", "k3"], MOMENTA, strict=True)))


@pytest.mark.parametrize("form", SEPARABLE)
@given(st.tuples(*map(positive_functions_of, ["k1", "k2", "k3"])))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_a_separable_formula_is_accepted_and_expands_to_its_own_values(form, legs):
    formula = form.format(**{name: f"({leg})" for name, leg in zip("abc", legs, strict=True)})
    found = evaluated(expanded(formula), MOMENTA)
    np.testing.assert_allclose(found, by_python(formula), rtol=1e-7, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    ("form", "by_factor"),
    [
        ("1 / ({} * {})", "1 / {} / {}"),
        ("sqrt({} * {})", "sqrt({}) * sqrt({})"),
        ("log({} * {})", "log({}) + log({})"),
    ],
)
def test_a_function_of_a_product_of_sums_is_refused_with_a_remedy_that_works(form, by_factor):
    formula, remedy = (text.format("(1 + k1)", "(1 + k2)") for text in (form, by_factor))
    with pytest.raises(ValueError, match=r"as written; take .* one factor at a time"):
        expanded(formula)
    np.testing.assert_allclose(evaluated(expanded(remedy), MOMENTA), by_python(formula), 1e-7)


@given(FORMULAS)
@settings(max_examples=400, derandomize=True, deadline=None)
def test_any_formula_expands_to_its_own_values_or_is_refused(formula):
    try:
        terms = expanded(formula)
    except ValueError:
        reject()  # which fails the test if it is the fate of all
    with np.errstate(all="ignore"):
        expected = by_python(formula) + 0 * MOMENTA[0]
        found = evaluated(terms, MOMENTA) + 0 * MOMENTA[0]
    usable = np.isfinite(found) & (abs(expected) < 1e8)  # the rest is refused with the cosmology
    assume(usable.any())
    np.testing.assert_allclose(found[usable], expected[usable], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("frequency", [0.1, 5, 30])
def test_the_series_of_a_resonance_is_within_its_error_at_every_scale(frequency):
    k = np.exp(np.random.default_rng(1).uniform(np.log(1e-4), np.log(0.205), (3, 300)))
    terms = shape_of(f"resonance:C={frequency},phase=2").terms(0.205, 3e-3)
    series = symmetric(lambda *order: evaluated(terms, order), k)
    assert abs(series - np.sin(frequency * np.log(k.sum(axis=0)) + 2)).max() < 3e-3


def test_a_grid_is_spelled_out_and_its_phases_share_their_legs():
    labels = labels_of(["feature:omega=10:30:3", "resonance:C=2, phase=1", "constant"])
    assert labels[:3] == (
        "feature:omega=10,phase=0",
        "feature:omega=10,phase=pi/2",
        "feature:omega=20,phase=0",
    )
    assert labels[6:] == ("resonance:C=2, phase=1", "constant")
    assert labels_of(labels) == labels  # a stored configuration is read again
    pieces = pieces_of({label: n for n, label in enumerate(labels[:6])}, COSMOLOGY, 0.205, 1e-3)
    assert sum(len(piece.legs) for piece in pieces) == 6


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("feature:omega=2001,phase=0", "omega from 0.1 to 2000"),
        ("resonance:C=31", "C from 0.1 to 30"),
        ("feature:omega=10,phase=90", "phase from"),
        ("feature:omega=10,phi=0", 'write "feature:omega=…,phase=…"'),
        ("feature:omega=10,omega=20", "each parameter once"),
        ("feature:omega=k1", "not a number"),
        ("feature:omega=1:2:1000", "at most 512"),
        ("feature:omega=1:2:10000000000", "FIRST:LAST:COUNT"),
        ("feature:omega=5:5:2", "only once"),
        ("feature", "write"),
        ("local:n=1", "no parameters"),
        ("running-local:pivot=0.05", "n=…"),
        ("separable:1/(k1+k2+k3)", "not a sum of products"),
        ("separable:sin(k1*k2)", "not a sum of products"),
        ("separable:k1-k2", "0 functions"),
        ("separable:k1^2", "not understood"),
        ("separable:x*y", "x is not understood"),
        ("separable:__import__('os').getpid()", "not understood"),
        ("separable:(k1+k2+k3)**1e9", "over 2048 products"),
        ("separable:9**9**9", "not finite"),
        ("separable:k1/0", "not finite"),
        ("separable:" + "(" * 900 + "k1", "as in Python"),
    ],
)
def test_a_bad_entry_is_refused_with_its_cause(entry, cause):
    sections = {"experiment": {"preset": "planck"}, "estimator": {"direct": [entry]}}
    with pytest.raises(InputError, match=r"estimator\.direct") as caught:
        load_config(sections)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("log(k1-0.01)", "not finite"),
        ("cos(3000*k1)", "as fast in k"),
        ("cos(1e7*k1)", "as fast in k"),
        ("1/(k1-0.1003)", "pole"),
        ("tanh((k1-0.1)/1e-4)", "as fast in k"),
    ],
)
def test_a_formula_that_the_radial_rule_cannot_follow_is_refused(formula, cause):
    with pytest.raises(InputError, match=cause):
        pieces_of({f"separable:{formula}": 0}, COSMOLOGY, 0.205, 1e-3)
