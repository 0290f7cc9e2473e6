"""The band basis that is chosen for a tolerance, and the shortcuts of the other blocks."""

import dataclasses
import functools

import numpy as np
import pytest
from estimator.engine import cubic_of
from templates.converged import bin_errors, built_values, distance
from templates.test_templates import CASES, converged, experiment_of

from dshape import Binning, Cosmology, Experiment
from dshape.estimator.draws import probes
from dshape.experiment import ideal_weight
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import lensed_spectra
from dshape.templates.ideal import matrix_power
from dshape.templates.separable import Templates
from dshape.templates.shortcuts import aliased_variance, with_shortcuts

STANDARD = ["equilateral", "local", "orthogonal"]


@functools.cache
def banded(case, tolerance=1e-2, direct=()):
    lmax, binning, _ = CASES[case]
    setting = experiment_of(lmax), lensed_spectra(Cosmology(), lmax)
    recipe = Recipe(binning, direct, Cosmology(), tolerance)
    return build_templates(recipe, *setting, basis=True), setting


def values_of(templates, case, setting):
    return built_values(templates, *setting, converged(case)[0])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_the_reported_distance_of_the_numerators_is_the_true_one(case, tolerance):
    templates, setting = banded(case, tolerance)
    true = distance(values_of(templates.projected, case, setting), converged(case)[1])
    assert true.max() < tolerance
    np.testing.assert_allclose(templates.distance, true, rtol=0.25, atol=0.2 * tolerance)


@pytest.mark.parametrize("case", ["low k", "sampled"])
def test_the_projection_adds_little_to_the_variance_of_any_bin(case):
    templates, setting = banded(case)
    left, right = (values_of(t, case, setting) for t in (templates.projected, templates))
    weights = np.linalg.solve(left.T @ right, left.T)
    added = (weights**2).sum(axis=1) / bin_errors(right) ** 2 - 1
    assert 1e-4 < added.max() < 0.015
    assert len(templates.basis) < len(banded(case, 1e-4)[0].basis)


def test_the_maps_of_the_functions_are_uncorrelated_with_unit_variance():
    templates, setting = banded("sampled")
    basis, weight = templates.basis, ideal_weight(*setting)
    modes = (2 * np.arange(len(weight)) + 1) / (4 * np.pi)
    assert len(basis.counts) > 3
    for band, count in enumerate(basis.counts):
        own = basis.functions(band)
        found = np.einsum("l,lxa,lxy,lyb->ab", modes[: len(own)], own, weight[: len(own)], own)
        np.testing.assert_allclose(found, np.eye(count), atol=1e-9)
        np.testing.assert_allclose(basis.projected(own), own, atol=1e-9 * abs(own).max())


def test_smooth_templates_are_held_and_others_only_if_they_are_near():
    fast = "feature:omega=900,phase=0"
    templates, setting = banded("sampled", direct=(*STANDARD, fast, "isw-lensing"))
    assert [templates.outputs[n].label for n in templates.loose] == [fast, "isw-lensing"]
    left, right = (values_of(t, "sampled", setting) for t in (templates.projected, templates))
    direct = slice(templates.n_bins, None)
    assert 1e-6 < distance(left, right)[direct].max() < templates.distance[direct].max() < 1e-3
    recipe = Recipe(None, ["constant", fast], Cosmology(), 1e-2)
    later = build_templates(recipe, *setting, basis=templates.basis)
    assert [later.direct[n] for n in later.held] == ["constant"]


def test_a_basis_survives_storage():
    templates, setting = banded("low k", direct=("local", "isw-lensing"))
    copy = Templates.from_arrays(templates.to_arrays())
    sky = probes(ideal_weight(*setting), np.random.default_rng(0))[1][0]
    np.testing.assert_array_equal(cubic_of(copy)(sky), cubic_of(templates)(sky))
    assert all(block.is_local for block in copy.blocks)


def test_bins_that_lie_wholly_below_lmin_get_no_basis():
    experiment = dataclasses.replace(experiment_of(128, "T"), lmin=100)
    recipe = Recipe(Binning(k_min=2e-4, k_max=4e-4, per_octave=1), [], Cosmology(), 1e-2)
    spectra = lensed_spectra(Cosmology(), 128)
    assert build_templates(recipe, experiment, spectra, basis=True).basis is None


@pytest.fixture(scope="module")
def deep():
    """Templates at an lmax that has shortcuts, and W."""
    experiment = Experiment.white("T", 520, beam_fwhm_arcmin=0, noise_uk_arcmin={"T": 1})
    spectra = lensed_spectra(Cosmology(), 520)
    recipe = Recipe(None, ["equilateral", "point-sources", "isw-lensing"], Cosmology(), 1e-2)
    return build_templates(recipe, experiment, spectra), ideal_weight(experiment, spectra)


def test_the_variance_that_a_coarse_grid_adds_is_foreseen(deep):
    (templates, weight), degree, count = deep, 1100, 60
    templates = templates.part(templates.span("point-sources"))
    (block,) = templates.blocks
    coarse = dataclasses.replace(templates, blocks=(dataclasses.replace(block, degree=degree),))
    rng, exact, aliased = np.random.default_rng(0), cubic_of(templates), cubic_of(coarse)
    skies = (sky for _ in range(count // 2) for sky in probes(weight, rng)[1])
    errors = np.ravel([aliased(sky) - exact(sky) for sky in skies])
    foreseen = aliased_variance(block, matrix_power(weight, 0.5), np.array([degree]), 1).item()
    # The rings are a little longer than their degree asks, which only helps.
    assert 0.4 < np.mean(errors**2) / foreseen < 1 + 3 * np.sqrt(2 / count)


def test_a_tighter_tolerance_takes_finer_grids_and_lensing_needs_the_whole_sphere(deep):
    loose, tight = (with_shortcuts(*deep, tolerance).blocks for tolerance in (1e-1, 1e-4))
    assert [block.is_local for block in loose] == [True, True, False]
    for one, other in zip(loose, tight, strict=True):
        assert 2 * 520 <= one.degree < (other.degree or 3 * 520)
