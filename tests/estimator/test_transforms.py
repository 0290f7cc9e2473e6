"""The engine at a size with many zones, skies and ranks, against plain ducc0 transforms."""

import itertools
from types import SimpleNamespace

import ducc0
import numpy as np
import pytest
from estimator.brute_force import full_legs, random_block, templates_of
from estimator.engine import q_of

from dshape.estimator.jobs import cubic_job
from dshape.estimator.numerator import inner_products

LMAX = 201
N_SKIES = 7
OUTPUTS = range(5)
L = np.concatenate([np.arange(m, LMAX + 1) for m in range(LMAX + 1)])
GRID = {"spin": 0, "lmax": LMAX, "geometry": "GL"}
N_THETA, N_PHI = 3 * LMAX // 2 + 2, 625
AREA = ducc0.misc.GL_weights(N_THETA, N_PHI)[:, None]


def fields_of(legs, sky):
    """Return F, shape (leg, r, theta, phi)."""
    maps = [
        ducc0.sht.synthesis_2d(
            alm=(leg[:, L] * sky).sum(axis=0)[None], ntheta=N_THETA, nphi=N_PHI, **GRID
        )
        for leg in legs.reshape(-1, *legs.shape[2:])
    ]
    return np.reshape(maps, (*legs.shape[:2], N_THETA, N_PHI))


def plain_q(templates, pairs):
    """Return Σ Q[x, y] over the `pairs` of skies."""
    q = np.zeros((len(templates), templates.n_fields, len(L)), complex)
    for block in templates.blocks:
        legs, terms, products = full_legs(block, LMAX), block.terms, {}
        for x, y in pairs:
            one = fields_of(legs, x)
            other = one if x is y else fields_of(legs, y)
            for row, n, factor in zip(terms.legs, terms.output, terms.coefficient, strict=True):
                for a, b, c in itertools.permutations(row):
                    products[n, a] = products.get((n, a), 0) + factor * one[b] * other[c]
        for (n, a), product in products.items():
            for leg, shell in zip(legs[a], product * AREA, strict=True):
                q[n] += leg[:, L] * ducc0.sht.adjoint_synthesis_2d(map=shell[None], **GRID)
    return q


@pytest.fixture(scope="module", params=[1, 2], ids=["T", "TE"])
def case(request):
    n_fields, rng = request.param, np.random.default_rng(4)
    families = [(9, 1, 2), (40, 5, 1), (111, 17, 2), (LMAX, 37, 2)]
    blocks = [
        random_block(rng, n_fields, families, 2, [0, 1, 2, 3], 12),
        random_block(rng, n_fields, [(30, 8, 1), (150, 32, 1)], 1, [2, 4], 4),
    ]
    skies = rng.normal(size=(N_SKIES, n_fields, 2 * len(L))).view(complex)
    skies[..., : LMAX + 1].imag = 0
    templates = templates_of(blocks, LMAX)
    first = plain_q(templates, [(sky, sky) for sky in skies[:1]])
    return SimpleNamespace(
        templates=templates,
        skies=skies,
        first=first,
        summed=first + plain_q(templates, [(sky, sky) for sky in skies[1:]]),
        crossed=plain_q(templates, [skies[:2]]),
    )


def assert_close(found, expected, tolerance=1e-5):
    for one, other in zip(found, expected, strict=True):
        assert abs(one - other).max() < tolerance * abs(other).max()


def test_cubic_term_whole_and_in_pieces(case):
    sky, job = case.skies[0], cubic_job(case.templates, range(len(case.templates)), 1)
    terms = (2 - (np.arange(len(L)) <= LMAX)) * (sky.conj() * case.first).real / 6
    expected, scale = terms.sum(axis=(1, 2)), np.sqrt((terms**2).sum(axis=(1, 2)))
    assert (abs(job([sky])[0] - expected) < 2e-5 * scale).all()
    steps = range(len(job.steps))
    assert len(steps) > 8
    assert (
        abs(job([sky], steps[:1])[0] + job([sky], steps[1:])[0] - expected) < 2e-5 * scale
    ).all()
    np.testing.assert_allclose(inner_products(sky[None], case.first)[0] / 6, expected)


def test_q_of_two_skies(case):
    assert_close(q_of(case.templates, OUTPUTS, crossed=True)(case.skies[:2]), case.crossed)


def test_q_of_one_sky_for_some_outputs(case):
    job = q_of(case.templates, range(1, 3), crossed=False)
    assert_close(job(case.skies[:1]), case.first[1:3])


def test_q_summed_over_many_skies(case):
    # The monopole of Σ F² grows with the skies, and leaves its float32 round-off at m = 0.
    q = q_of(case.templates, OUTPUTS, crossed=False)(case.skies)
    assert_close(q, case.summed, 1e-4)
    assert_close(q[..., LMAX + 1 :], case.summed[..., LMAX + 1 :])
