"""The band tensor and its pair sums, against explicit sums and against the engine's Q."""

import dataclasses
import itertools

import ducc0
import numpy as np
import pytest
from estimator.brute_force import RealModes, random_block, reduced_bispectrum, templates_of
from estimator.engine import cubic_of, q_of

from dshape.estimator.contraction import Contraction, Entries
from dshape.estimator.numerator import linear_term
from dshape.estimator.pair_sums import PairSums, pair_cuts
from dshape.estimator.tensor import tensor_job
from dshape.sky.alm import alm_size, multipoles, resize
from dshape.templates.bands import Basis


def random_basis(rng, edges, counts, n_fields=2):
    filters, duals = rng.normal(size=(2, edges[-1], n_fields, max(counts))) / edges[-1] ** 0.5
    return Basis(np.array(edges), np.array(counts), filters, duals)


def banded(rng, edges, counts, n_fields=2, lmax=None):
    """Return random templates that a random basis holds."""
    lmax, families = lmax or edges[-1] - 1, [(edges[1], 2, 2), (edges[-1] - 1, 4, 3)]
    blocks = [random_block(rng, n_fields, families, 3, outputs, 9) for outputs in ([0, 1], [1, 2])]
    basis = random_basis(rng, edges, counts, n_fields)
    return dataclasses.replace(templates_of(blocks, lmax), basis=basis, held=np.arange(3))


def random_skies(rng, count, lmax, n_fields=2):
    skies = rng.normal(size=(count, n_fields, 2 * alm_size(lmax))).view(complex)
    skies[..., : lmax + 1].imag = 0
    return skies


def maps_of(basis, sky):
    """Return the maps (function, pixel) on a grid that is exact, and each pixel's solid angle."""
    lmax = basis.tops[-1]
    shape = {"ntheta": 3 * lmax // 2 + 1, "nphi": 3 * lmax + 1}
    maps = []
    for band, top in enumerate(basis.tops):
        for alm in np.einsum(
            "ixa,xi->ai", basis.functions(band)[multipoles(top)], resize(sky, top)
        ):
            maps += [
                ducc0.sht.synthesis_2d(alm=alm[None], spin=0, lmax=top, geometry="GL", **shape)
            ]
    areas = ducc0.misc.GL_weights(*shape.values()).repeat(shape["nphi"])
    return np.reshape(maps, (len(maps), -1)), areas


def error(found, expected):
    return abs(found - expected).max() / abs(expected).max()


@pytest.mark.parametrize("n_fields", [1, 2])
def test_a_contracted_tensor_is_the_gaunt_sum_of_the_projected_templates(n_fields):
    rng, modes = np.random.default_rng(0), RealModes(6)
    templates = banded(rng, [2, 3, 5, 7], [1, 3, 2], n_fields)
    vector = rng.normal(size=n_fields * len(modes.l))
    expected = modes.tensor(reduced_bispectrum(templates.projected)) @ vector @ vector @ vector / 6
    assert error(cubic_of(templates)(modes.alm(vector)), expected) < 1e-4


@pytest.mark.parametrize(
    ("edges", "counts"),
    [
        ([2, 5, 11, 23, 47, 70], [3, 17, 1, 33, 9]),  # which take several grids, and every tile
        ([2, 9, 20, 41], [5, 0, 7]),
        ([30, 41, 66], [4, 6]),
        ([2, 12], [1]),
    ],
)
def test_the_entries_are_every_triple_product_that_is_not_zero(edges, counts):
    rng = np.random.default_rng(1)
    templates, skies = banded(rng, edges, counts), random_skies(rng, 2, edges[-1] - 1)
    entries, job = Entries(templates.basis), tensor_job(templates, 2, True, False)
    tensors = sum(job(skies, steps)[0] for steps in job.pieces(job.work / 3))
    for tensor, sky in zip(tensors, skies, strict=True):
        maps, areas = maps_of(templates.basis, sky)
        expected = np.array([(maps * one * areas) @ maps.T for one in maps])
        assert error(entries.whole(tensor), expected) < 1e-4
    assert (entries.places(*entries.functions) == np.arange(len(entries))).all()


@pytest.mark.parametrize("cubic", [False, True])
def test_pair_sums_give_the_whole_linear_term_where_all_is_soft(cubic):
    rng = np.random.default_rng(2)
    templates = banded(rng, [2, 6, 14, 41], [4, 18, 5], lmax=48)
    others, skies = random_skies(rng, 3, 48), random_skies(rng, 2, 48)
    read = tensor_job(templates, 3, cubic, True)(others)[1].__getitem__
    sums, contraction = PairSums(templates.basis, 48), Contraction(templates)
    q = q_of(templates.projected, range(3), crossed=False)(others)
    tensors = sums.linear_tensors(sums.products(skies, read), contraction.entries)
    assert error(np.array([*map(contraction, tensors)]), linear_term(skies, q)) < 1e-4
    weights = np.array([sums.on_pairs(contraction.template(n)) for n in range(3)])
    assert error(sums.q(weights, read), q) < 1e-4


def test_each_pair_is_kept_to_its_own_cut_and_coarse_pixels_resolve_it():
    """A sky with no small scales has pair products that the coarse pixels do not alias."""
    rng, lmax = np.random.default_rng(3), 1100
    templates = banded(rng, [2, 40, lmax + 1], [9, 9], n_fields=1)
    sums, sky = PairSums(templates.basis, lmax), random_skies(rng, 1, 140, 1)[0]
    assert [sums.cuts[tier.start] for tier in sums.tiers] == [275, 256, 128, 64]
    job = tensor_job(templates, 1, False, True)
    assert {one._stride for one in job._passes} == {2, 3}
    stored = job([resize(sky, lmax)])[1]
    found = sums.products(resize(sky, lmax)[None], stored.__getitem__)[0]
    low = dataclasses.replace(
        templates.basis, edges=np.array([2, 40, 141]), counts=np.array([9, 9])
    )
    maps, areas = maps_of(low, sky)
    for tier in sums.tiers:
        opened = maps_of(low, sky * (multipoles(140) <= sums.cuts[tier.start]))[0] * areas
        expected = opened @ maps[sums.pairs[:, tier]].prod(axis=0).T
        assert error(found[:, tier], expected) < 0.03


def test_a_pair_ends_near_a_third_of_its_harder_map():
    basis = random_basis(np.random.default_rng(6), [2, 190, 380, 750, 2049], [1] * 4)
    assert np.diag(pair_cuts(basis, 2048)).tolist() == [64, 128, 256, 512]
    assert pair_cuts(basis, 2048)[0].tolist() == [64, 128, 256, -1]


def test_a_template_in_full_is_symmetric_and_contracts_alike():
    rng = np.random.default_rng(4)
    contraction = Contraction(banded(rng, [2, 5, 11, 40], [2, 3, 4]))
    tensor = rng.normal(size=len(contraction.entries))
    for output, expected in enumerate(contraction(tensor)):
        template = contraction.template(output)
        assert all(
            (template == template.transpose(o)).all() for o in itertools.permutations(range(3))
        )
        assert (template * contraction.entries.whole(tensor)).sum() / 6 == pytest.approx(expected)


def test_a_basis_that_begins_above_the_soft_multipoles_has_no_pair_sums():
    assert not PairSums(random_basis(np.random.default_rng(5), [100, 150, 201], [3, 3]), 200)
