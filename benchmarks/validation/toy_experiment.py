"""The paper's set-up on the toy footprint, with holes and uneven noise, for the engine alone."""

from types import SimpleNamespace

import numpy as np
from paper_setup import paper_sections

import dshape
from dshape.estimator.draws import left_job, plain_left_job, probes, responses, right_job
from dshape.estimator.jobs import chunk_edges
from dshape.estimator.numerator import inner_products
from dshape.estimator.soft_modes import GROUPS, SoftModes
from dshape.experiment import Instrument, ideal_weight
from dshape.sky.gaussian import random_stream
from dshape.sky.seen import Seen
from dshape.sky.toy import toy_footprint
from dshape.sky.weighting import make_weighting
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import lensed_spectra
from dshape.templates.shortcuts import EXACT_LMAX

STANDARD = ["equilateral", "local", "orthogonal"]


def toy_experiment(lmax, per_octave):
    sections, cosmology = paper_sections(lmax), dshape.Cosmology()
    keys = {k: sections["experiment"][k] for k in ("beam_fwhm_arcmin", "noise_uk_arcmin")}
    experiment, spectra = (
        dshape.Experiment.white("TE", lmax, **keys),
        lensed_spectra(cosmology, lmax),
    )
    # Scaling k_min too would leave bins whose soft leg lies wholly below the quadrupole.
    binning = dshape.Binning(**sections["binning"] | {"per_octave": per_octave, "k_min": 2e-4})
    footprint = toy_footprint(lmax // 2, "TE", keys["noise_uk_arcmin"])
    recipe = Recipe(binning, [*STANDARD, "isw-lensing"], cosmology, 1e-2)
    return SimpleNamespace(
        binning=binning,
        experiment=experiment,
        footprint=footprint,
        seen=Seen([footprint], 30 / lmax) if lmax > EXACT_LMAX else None,
        spectra=spectra,
        templates=build_templates(recipe, experiment, spectra, basis=True),
        weight=ideal_weight(experiment, spectra),
        weighting=make_weighting([Instrument(experiment, footprint)], spectra),
    )


def kept(path, function, *arguments):
    """Return the array in `path`, computing it first if need be."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(partial := path.with_suffix(".partial.npy"), function(*arguments))
        partial.replace(path)
    return np.load(path)


def fisher_draw(toy, number):
    """Return a draw, the plain draw of the same probes, and then the first one's deviations."""
    templates, weighting, mask = toy.templates, toy.weighting, toy.footprint.mask
    alpha, inverse = probes(toy.weight, random_stream(0, "fisher", number))
    weighted, edges = np.array([weighting.response(a) for a in alpha]), chunk_edges(templates)
    left, plain, right = [], [], []
    for chunk in map(range, edges, edges[1:]):
        setting = templates, chunk, toy.seen
        left += [*left_job(*setting)(weighted)[1].astype(np.complex64)]
        plain += [*plain_left_job(*setting)(weighted)[1].astype(np.complex64)]
        right += [
            weighting.response(q).astype(np.complex64) for q in right_job(*setting)(inverse)[1]
        ]
    draw, *splits = responses(np.array(left), np.array(right))
    model = SoftModes(templates, toy.weight, mask)
    streams = [random_stream(0, f"soft {number}", group) for group in range(GROUPS)]
    moments = [
        model.moments(weighted, inverse),
        *(model.mean_moments(weighting, s) for s in streams),
    ]
    draw, deviations = model.corrected(draw, np.array(splits), model.responses(np.array(moments)))
    return np.array([draw, inner_products(np.array(plain), np.array(right)) / 6, *deviations])
