"""The soft linear term and the soft modes of a Fisher draw, against explicit sums."""

import dataclasses
import itertools

import numpy as np
import pytest
from estimator.brute_force import (
    RealModes,
    fisher_sum,
    random_block,
    reduced_bispectrum,
    smooth_spectra,
    templates_of,
)
from estimator.engine import cubic_of, q_of

from dshape.estimator import draws
from dshape.estimator.numerator import inner_products, soft_job
from dshape.estimator.soft_modes import GROUPS, SoftModes
from dshape.experiment import Experiment, Footprint, Instrument, ideal_weight
from dshape.sky.alm import alm_size, multipoles
from dshape.sky.weighting import make_weighting
from dshape.templates.separable import Family, Terms


def random_skies(rng, count, lmax):
    skies = rng.normal(size=(count, 2, 2 * alm_size(lmax))).view(complex)
    skies[..., : lmax + 1].imag = 0
    return skies


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("cut", [0, 2, 3, 5])
def test_the_left_factors_give_every_triangle_a_weight_of_one(cut):
    for l in itertools.combinations_with_replacement(range(2, 14), 3):
        if l[0] + l[1] >= l[2]:
            parts = draws.left_factors(cut, np.array(l))
            total = sum(c[n - 1] * c[n - 2] * o[n] for c, o in parts for n in range(3))
            assert total == 3, l


@pytest.fixture(scope="module")
def small():
    """Templates to l = 6, and their tensor over real modes."""
    rng = np.random.default_rng(1)
    blocks = [
        random_block(rng, 2, [(2, 1, 2), (4, 3, 3), (6, 4, 3)], 3, [0, 1, 2], 20),
        random_block(rng, 2, [(2, 2, 1), (5, 2, 2)], 2, [1, 2], 6),
    ]
    templates, modes = templates_of(blocks, 6), RealModes(6)
    return templates, modes, modes.tensor(reduced_bispectrum(templates))


def test_the_left_q_is_the_template_once_symmetrised(small, monkeypatch):
    """So its product with the symmetric right Q has the same mean, for any W."""
    monkeypatch.setattr(draws, "_SOFT", 2)  # which leaves triangles with 0 to 3 soft legs
    templates, modes, tensor = small
    vectors = np.random.default_rng(2).normal(size=(3, tensor.shape[1]))
    skies, job = np.array([modes.alm(v) for v in vectors]), draws.left_job(templates, range(3))
    turns = [inner_products(job(np.delete(skies, n, 0))[1], skies[n : n + 1]) for n in range(3)]
    expected = tensor @ vectors[0] @ vectors[1] @ vectors[2]
    np.testing.assert_allclose(np.mean(turns, axis=0)[:, 0], expected, rtol=1e-4)
    assert error(turns[0][:, 0], expected) > 0.05


def test_corrected_draws_have_the_exact_mean_under_a_mask(small, monkeypatch):
    monkeypatch.setattr(draws, "_SOFT", 2)
    templates, modes, tensor = small
    noise, spectra = {"T": 9000.0, "E": 200.0}, smooth_spectra(6)
    experiment = Experiment.white("TE", 6, beam_fwhm_arcmin=900, noise_uk_arcmin=noise)
    mask = np.ones((2, 192))
    mask[0, 70:110] = mask[1, 100:125] = 0
    weighting = make_weighting([Instrument(experiment, Footprint(4, mask))], spectra)
    units = np.eye(tensor.shape[1]) * np.tile(modes.l >= 2, 2)
    matrix = np.array([modes.vector(weighting.response(modes.alm(unit))) for unit in units]).T
    weight, rng = ideal_weight(experiment, spectra), np.random.default_rng(3)
    model, left = SoftModes(templates, weight, mask), draws.left_job(templates, range(3))
    right, found = q_of(templates, range(3), crossed=True), []
    for _ in range(60):
        alpha, inverse = draws.probes(weight, rng)
        weighted = np.array([weighting.response(field) for field in alpha])
        columns = np.array([weighting.response(q) for q in right(inverse)])
        sums = draws.responses(left(weighted)[1], columns)
        moments = [model.moments(weighted, inverse)]
        moments += [model.mean_moments(weighting, rng) for _ in range(GROUPS // 4)]
        found.append(model.corrected(sums[0], sums[1:], model.responses(np.array(moments)))[0])
    expected, standard_error = fisher_sum(tensor, matrix), np.std(found, axis=0) / np.sqrt(60)
    assert (np.diag(standard_error) < 0.05 * np.diag(expected)).all()
    assert (abs(np.mean(found, axis=0) - expected) < 4 * standard_error).all()


def test_bins_whose_soft_legs_vanish_have_no_steps_and_no_q(small):
    """As those do that lie below the lmin of a telescope on the ground."""
    block = small[0].blocks[1]
    soft, hard = block.families
    terms = Terms(np.array([[0, 1, 2]]), np.zeros(1, int), np.ones(1))
    families = Family(soft.expansion, 0 * soft.basis), hard
    templates = templates_of([dataclasses.replace(block, families=families, terms=terms)], 6)
    skies = random_skies(np.random.default_rng(0), 2, 6)
    for job in draws.left_job(templates, range(1)), soft_job(templates, range(1), 2, False):
        assert job.pieces(1.0) == [range(0)]
        assert not job(skies)[1].any()


def test_the_splits_give_the_variance_of_independent_modes():
    rng, lmax = np.random.default_rng(4), 40
    trials = []
    for _ in range(300):
        left = random_skies(rng, 1, lmax) * (1 + multipoles(lmax) % 3)
        trials.append(draws.responses(left, left + random_skies(rng, 1, lmax))[:, 0, 0])
    total, splits = np.array(trials)[:, 0], np.array(trials)[:, 1:]
    assert np.sqrt((splits**2).sum(axis=1).mean()) == pytest.approx(total.std(), rel=0.12)


def test_the_soft_q_is_q_with_the_softest_leg_open(small):
    templates, modes, _ = small
    vectors = np.random.default_rng(5).normal(size=(3, 2 * len(modes.l)))
    skies = np.array([modes.alm(vector) for vector in vectors])
    cubic, q = soft_job(templates, range(3), 3, True)(skies)
    np.testing.assert_allclose(cubic, [*map(cubic_of(templates), skies)], rtol=1e-4)
    # A term meets its own sky twice for each leg that is open, out of six times in all.
    expected = 0
    for block in templates.blocks:
        legs = block.terms.legs
        opened = (legs == legs[:, :1]).sum(axis=1)
        terms = Terms(legs, block.terms.output, 2 * opened * block.terms.coefficient)
        alone = dataclasses.replace(templates, blocks=(dataclasses.replace(block, terms=terms),))
        expected += (
            modes.tensor(reduced_bispectrum(alone)) @ vectors[0] @ vectors[0] @ vectors[0] / 6
        )
    own = soft_job(templates, range(3), 1, False)(skies[:1])[1]
    np.testing.assert_allclose(inner_products(own, skies[:1])[:, 0], expected, rtol=1e-4)
    others = soft_job(templates, range(3), 2, False)(skies[1:])[1]
    assert error(own + others, q) < 1e-5
