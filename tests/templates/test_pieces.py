"""A direct template does not depend on those that are built with it."""

from templates.converged import built_values, distance

from dshape import Cosmology, Experiment
from dshape.templates.build import Recipe, build_templates, direct_tolerance
from dshape.templates.camb import lensed_spectra
from dshape.templates.triples import all_triples

LMAX, TOLERANCE = 16, 1e-2


def equilateral_built_with(*others):
    experiment = Experiment.white("T", LMAX, beam_fwhm_arcmin=5, noise_uk_arcmin={"T": 40})
    spectra = lensed_spectra(Cosmology(), LMAX)
    recipe = Recipe(None, ["equilateral", *others], Cosmology(), TOLERANCE)
    templates = build_templates(recipe, experiment, spectra)
    values = built_values(templates, experiment, spectra, all_triples(2, LMAX))
    return values[:, templates.span("equilateral")]


def test_a_power_of_k_is_not_cut_where_another_templates_leg_fades():
    alone, together = equilateral_built_with(), equilateral_built_with("separable:q1*exp(-100*k2)")
    # Each may miss the exact form by its tolerance, and a distance is a square.
    assert distance(together, alone) < 4 * direct_tolerance(TOLERANCE)
