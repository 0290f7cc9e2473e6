"""How far dshape is from the numbers in tests/reference/polyspec."""

import dataclasses
import json
from pathlib import Path

import numpy as np
from estimator.engine import cubic_of

from dshape import Binning, Cosmology, Experiment
from dshape.cosmology import Spectra
from dshape.experiment import ideal_weight, inverse_variance_filter
from dshape.sky.alm import apply_matrix
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import Transfer
from dshape.templates.ideal import both_sides, ideal_fisher
from dshape.templates.triples import all_triples

FOLDER = Path(__file__).parents[1] / "reference" / "polyspec"
RESULTS = json.loads((FOLDER / "results.json").read_text())
with np.load(FOLDER / "case_a.npz") as archive:
    CASE = dict(archive)
KEY = {"T": "T", "TE": "T+E"}
# In σ of a numerator, except for the relative one of the errors.
TOLERANCE = {"saved": 2e-3, "camb": 2e-2, "local": 5e-3, "isw-lensing": 5e-4, "error": 2e-3}


def experiment_of(fields, lmax=64):
    noise = {"T": 10.0, "E": 10 * np.sqrt(2)}
    return Experiment.white(fields, lmax, beam_fwhm_arcmin=30, noise_uk_arcmin=noise)


def saved_spectra():
    """To l = 512, but with C_l^Tφ only to l = 64."""
    with np.load(FOLDER / "spectra.npz") as saved:
        tt, te, ee = (saved[f"cl_{name}"] for name in ("TT", "TE", "EE"))
    return Spectra(tt, te, ee, 0 * tt, CASE["cl_Tphi"], 0 * CASE["cl_Tphi"])


def saved_transfer():
    distances = RESULTS["cosmology"]["r_star_Mpc"], RESULTS["cosmology"]["tau0_Mpc"]
    with np.load(FOLDER / "transfer_lowk.npz") as saved:
        return Transfer(saved["k"], saved["transfer"][:, :65].T.copy(), *distances)


def whole_fisher(templates, experiment, spectra):
    """The ideal Fisher matrix, summed over every triple."""
    parts, signals = both_sides(templates, ideal_weight(experiment, spectra))
    triples = all_triples(experiment.lmin, experiment.lmax)
    return ideal_fisher(parts, triples, len(templates), signals)


def measure(fields, binning, direct, transfer=None):
    """Return the cubic numerators of the saved sky as a run finds them, and their response."""
    experiment, spectra = experiment_of(fields), saved_spectra()
    recipe = Recipe(binning, direct, Cosmology(), 1e-7)
    templates = build_templates(recipe, experiment, spectra, transfer, basis=True)
    sky = np.array([CASE[f"alm_{field}"] for field in fields])
    weighted = apply_matrix(inverse_variance_filter(experiment, spectra), sky)
    assert len(templates.loose) == ("isw-lensing" in direct)
    return cubic_of(templates)(weighted), whole_fisher(templates, experiment, spectra)


def binned_offsets(fields, source):
    """Return the offsets of the numerators in σ, and the relative ones of σ, for each triplet."""
    rows = RESULTS["binned"][KEY[fields]]
    if (fields, source) == ("TE", "camb"):
        rows = [row for row in rows if row["bins"] != [8, 8, 8]]
    every = Binning(k_min=5e-4, k_max=8e-3, per_octave=2, edges="drop")
    chosen = [(every.triplets == row["bins"]).all(axis=1) for row in rows]
    binning = dataclasses.replace(every, projection=np.array(chosen))
    found, fisher = measure(fields, binning, [], saved_transfer() if source == "saved" else None)
    expected, sigma = np.array([(row["numerator"], row["own_sigma_analytic"]) for row in rows]).T
    return (found - expected) / sigma, np.sqrt(np.diag(fisher)) / sigma - 1


def local_offset(fields):
    expected = RESULTS["local"][KEY[fields]]
    found = measure(fields, None, ["local"])[0][0]
    return (found - expected["numerator"]) / expected["sigma_numerator"]


def isw_lensing_offset():
    expected = RESULTS["isw_lensing"]["T"]
    found = measure("T", None, ["isw-lensing"])[0][0]
    return (found - expected["numerator"]) / np.sqrt(expected["own_fisher_3j_sum"])


def error_offset(fields, lmax):
    """Return the relative offset of the ideal σ(f_NL local)."""
    (row,) = [r for r in RESULTS["ideal_fisher"] if (r["fields"], r["lmax"]) == (KEY[fields], lmax)]
    experiment, spectra = experiment_of(fields, lmax), saved_spectra()
    templates = build_templates(Recipe(None, ["local"], Cosmology(), 1e-7), experiment, spectra)
    return whole_fisher(templates, experiment, spectra)[0, 0] ** -0.5 / row["sigma"] - 1
