"""Sums over triples, and the algebra of Fisher matrices."""

import itertools

import numpy as np
import pytest
from estimator.brute_force import mode_factor, wigner_3j

from dshape.estimator.fisher import Fisher
from dshape.templates.ideal import Whitened, template_values
from dshape.templates.separable import Terms
from dshape.templates.triples import all_triples, count_triples, sample_triples


@pytest.mark.parametrize(("lmin", "lmax"), [(2, 3), (2, 12), (5, 14)])
def test_all_triples(lmin, lmax):
    expected = {
        l: (mode_factor(*l) * wigner_3j(*l, 0, 0, 0)) ** 2 * len(set(itertools.permutations(l))) / 6
        for l in itertools.combinations_with_replacement(range(lmin, lmax + 1), 3)
        if sum(l) % 2 == 0 and l[0] + l[1] >= l[2]
    }
    triples = all_triples(lmin, lmax)
    assert count_triples(lmin, lmax) == len(triples) == len(expected)
    assert dict(zip(map(tuple, triples.l), triples.weight, strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize("lmin", [2, 9])
def test_sampled_sums_are_unbiased(lmin):
    def sums(triples):
        l1, l2, l3 = triples.l.T
        parts = [l1 > 0, l1 == lmin, l1 == l2, l2 == l3, l1 + l2 == l3, l3 == 60, l3 < 15]
        return np.array(parts) @ triples.weight

    samples = np.array([sums(sample_triples(lmin, 60, 8192, seed)) for seed in range(32)])
    ratios = samples / sums(all_triples(lmin, 60))
    error = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    assert error.max() < 0.02
    assert (abs(ratios.mean(axis=0) - 1) < 4 * error).all()


@pytest.mark.parametrize(("n_fields", "n_radii"), [(1, 1), (2, 7), (2, 16)])
def test_runs_of_terms_with_gaps_repeats_and_band_limits(n_fields, n_radii):
    rng, triples = np.random.default_rng(0), all_triples(2, 11)
    filters, limits = (
        rng.normal(size=(10, 9, n_fields, n_radii)),
        np.array([3, 5, 4, 7, 9, 9, 8, 9, 9]),
    )
    legs = np.array(
        [[n, n + 1, n + 2] for n in (6, 0, 1, 2, 2, 4, 5)] + [[n] * 3 for n in range(9)]
    )
    terms = Terms(
        legs, 1 * (legs[:, 0] > 4), rng.normal(size=len(legs)) * (legs[:, 0] < 5 + 2 * n_fields)
    )
    white = np.tile(np.eye(n_fields), (len(filters), 1, 1))
    found = template_values([Whitened.of(filters, limits, terms, white)], triples, 2)
    cut = np.pad(filters, [(0, 2), (0, 0), (0, 0), (0, 0)])
    cut[np.arange(12)[:, None] > limits] = 0
    expected = np.zeros((len(triples), n_fields, n_fields, n_fields, 2))
    for row, output, coefficient in zip(legs, terms.output, terms.coefficient, strict=True):
        for order in itertools.permutations(row):
            three = cut[triples.l.T, np.array(order)[:, None]]
            expected[..., output] += coefficient * np.einsum(
                "t,txr,tyr,tzr->txyz", triples.weight**0.5, *three
            )
    np.testing.assert_allclose(found, expected.reshape(-1, 2), atol=1e-10)


def test_empty_and_repeated_outputs_are_not_informative():
    a, b, c = np.random.default_rng(1).normal(size=(3, 50))
    vectors = np.array([a, 0 * a, 1e-5 * b, 0.5 * a, 1e-9 * c, 1e-6 * (a + b)])
    assert np.flatnonzero(Fisher.of((vectors @ vectors.T)[None]).informative()).tolist() == [0, 2]
    assert not Fisher.of(np.zeros((1, 2, 2))).informative().any()


def test_information_within_the_monte_carlo_error_does_not_count():
    mean = np.array([[1, 0.999], [0.999, 1]])
    for noise, kept in [(1e-4, 2), (1e-2, 1)]:
        off_diagonal = noise * (1 - np.eye(2))
        assert (
            Fisher.of(np.array([mean + off_diagonal, mean - off_diagonal])).informative().sum()
            == kept
        )


def test_a_response_that_is_not_symmetric_is_solved_as_it_is():
    rng, scale = np.random.default_rng(2), np.geomspace(1e-7, 1, 5)
    response = (np.eye(5) + 0.1 * rng.normal(size=(5, 5))) * np.outer(scale, scale)
    signal = rng.normal(size=(5, 2)) / scale[:, None]
    np.testing.assert_allclose(Fisher.of(response[None]).solve(response @ signal), signal)


def test_uncertainty_of_the_errors_is_their_scatter():
    rng = np.random.default_rng(3)
    vectors = rng.normal(size=(400, 8, 100, 3)) @ [[1, 0.9, 0], [0, 0.3, 2], [0, 0, 50]]
    trials = [Fisher.of(v.swapaxes(1, 2) @ v) for v in vectors]
    errors = np.sqrt([np.diag(np.linalg.inv(fisher.symmetric)) for fisher in trials])
    claimed = np.sqrt(np.mean([fisher.error_uncertainty() ** 2 for fisher in trials], axis=0))
    np.testing.assert_allclose(claimed, errors.std(axis=0) / errors.mean(axis=0), rtol=0.12)
