"""The radial rules and bases that are chosen for a tolerance."""

import dataclasses
import functools

import numpy as np
import pytest
from templates.converged import bin_errors, built_values, converged_values, distance

from dshape import Binning, Cosmology, Experiment
from dshape.estimator.fisher import Fisher
from dshape.templates import octaves
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import lensed_spectra, transfer_functions
from dshape.templates.separable import Templates
from dshape.templates.triples import choose_triples

# lmax, the bins, and the radius at which their templates have converged
CASES = {
    "low k": (32, Binning(k_min=2.5e-4, k_max=2e-3, per_octave=2), 2e5),
    # Here reionisation and the late ISW effect, far inside r_*, carry much of the signal.
    "k beyond lmax": (32, Binning(k_min=5e-4, k_max=0.064, per_octave=1, k3_min=0.01), 3e4),
    "sampled": (200, Binning(k_min=1e-3, k_max=0.016, per_octave=2, k3_min=4e-3), 5e4),
}


def experiment_of(lmax, fields="TE"):
    return Experiment.white(fields, lmax, beam_fwhm_arcmin=5, noise_uk_arcmin={"T": 40, "E": 70})


def values_of(binning, direct, experiment, triples, **options):
    spectra = lensed_spectra(Cosmology(), experiment.lmax)
    templates = build_templates(
        Recipe(binning, direct, Cosmology(), **options), experiment, spectra
    )
    return templates, built_values(templates, experiment, spectra, triples)


@functools.cache
def converged(case):
    lmax, binning, r_max = CASES[case]
    triples, spectra = choose_triples(2, lmax, 8192, seed=7), lensed_spectra(Cosmology(), lmax)
    transfer = transfer_functions(Cosmology(), lmax, binning.k_edges[-1])
    return triples, converged_values(
        binning, experiment_of(lmax), spectra, transfer, triples, r_max
    )


def built(case, **options):
    lmax, binning, _ = CASES[case]
    return values_of(binning, [], experiment_of(lmax), converged(case)[0], **options)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("tolerance", "greedy"), [(1e-2, False), (1e-2, True), (1e-4, False)])
def test_reported_distance_is_the_true_one(case, tolerance, greedy):
    templates, values = built(case, tolerance=tolerance, greedy=greedy)
    true = distance(values, converged(case)[1])
    assert true.max() < tolerance
    np.testing.assert_allclose(templates.distance, true, rtol=0.25, atol=0.2 * tolerance)


def test_reported_blur_is_the_distance_of_what_sets_a_bin_apart():
    (templates, values), exact = built("low k", tolerance=1e-2), converged("low k")[1]
    dual = np.linalg.inv(exact.T @ exact)
    true = distance(values @ dual, exact @ dual)
    np.testing.assert_allclose(templates.blur, true, rtol=0.3, atol=2e-3)
    assert (true > 1.5 * distance(values, exact)).any()


def test_a_top_octave_in_two_blocks_is_as_accurate_and_shows_as_one(monkeypatch):
    monkeypatch.setattr(octaves, "_MANY_TERMS", 1)
    monkeypatch.setattr(octaves, "_SQUEEZED_OCTAVES", 2.2)
    templates, values = built("sampled", tolerance=0.99e-2)  # not that of a cached rule
    assert distance(values, converged("sampled")[1]).max() < 1e-2
    (joined, *lower), parts = templates.octaves(), templates.blocks[:2]
    assert len(lower) == len(templates.blocks) - 2
    assert len(joined.terms.output) == sum(len(part.terms.output) for part in parts)
    widest = max(parts, key=lambda part: len(part.radii))
    shown = joined.filters()[:, np.searchsorted(joined.labels, widest.labels)]
    np.testing.assert_allclose(shown, widest.filters(), atol=1e-6 * abs(shown).max())
    whole = dataclasses.replace(templates, blocks=(joined, *lower))
    spectra, triples = lensed_spectra(Cosmology(), 200), converged("sampled")[0]
    assert distance(built_values(whole, experiment_of(200), spectra, triples), values).max() < 1e-2


def test_greedy_rules_have_fewer_radii():
    window, greedy = (
        sum(len(b.radii) for b in built("k beyond lmax", tolerance=1e-2, greedy=g)[0].blocks)
        for g in (False, True)
    )
    assert greedy < window / 2


@pytest.mark.parametrize("case", ["low k", "sampled"])
def test_default_tolerance_keeps_the_errors_of_distinct_bins(case):
    found = bin_errors(built(case, tolerance=1e-2)[1])
    np.testing.assert_allclose(found, bin_errors(converged(case)[1]), rtol=0.03)


def test_bins_far_beyond_lmax_are_left_out_and_the_rest_are_accurate():
    binning = Binning(k_min=8e-3, k_max=0.128, per_octave=1, projection="3d", edges="drop")
    experiment, triples = experiment_of(32), choose_triples(2, 32, 8192, seed=7)
    templates, values = values_of(binning, [], experiment, triples, tolerance=1e-2)
    informative = Fisher.of((values.T @ values)[None]).informative()
    assert informative[0]
    assert not informative[-1]
    assert templates.distance[informative].max() < 1e-2


def test_bins_weighted_by_a_shape_add_up_to_its_direct_template():
    """The normalisations of the two agree, as do the signs of the three direct shapes."""
    binning = Binning(k_min=5e-5, k_max=0.0256, per_octave=4)
    names, experiment = ["equilateral", "local", "orthogonal"], experiment_of(24, "T")
    _, values = values_of(
        binning, names, experiment, choose_triples(2, 24, 8192, 0), tolerance=1e-3
    )
    x, y = (ratio ** ((4 - Cosmology().ns) / 3) for ratio in (binning.x, binning.y))
    equilateral = (x + y - 1) * (1 + x - y) * (1 + y - x) / (x * y)
    shapes = np.array([equilateral, (x**3 + y**3 + 1) / (3 * x * y), 3 * equilateral - 2])
    summed, direct = values[:, :-3] @ shapes.T, values[:, -3:]
    np.testing.assert_allclose((summed * direct).sum(0) / (summed**2).sum(0), 1, atol=0.05)
    assert distance(summed, direct).max() < 0.03


def test_templates_survive_storage():
    templates, values = built("low k", tolerance=1e-2)
    copy, lmax = Templates.from_arrays(templates.to_arrays()), templates.lmax
    again = built_values(
        copy, experiment_of(lmax), lensed_spectra(Cosmology(), lmax), converged("low k")[0]
    )
    np.testing.assert_array_equal(again, values)
