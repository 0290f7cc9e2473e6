"""Ideal errors and biases against published ones: python outside.py REFERENCE.

REFERENCE holds cosmic_variance.csv (Kalaja et al.) and planck2018_cmbbest.csv (CMB-BEST).
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

import dshape
from dshape.experiment import ideal_weight
from dshape.models.registry import ISW_LENSING, STANDARD
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import lensed_spectra, unlensed_covariance
from dshape.templates.ideal import Whitened, ideal_fisher, matrix_power
from dshape.templates.triples import sample_triples

COSMOLOGY = dshape.Cosmology()
CMB_BEST = {name: name for name in [*STANDARD, "constant"]} | {
    "feature_sin": "feature:omega=10,phase=0",
    "feature_cos": "feature:omega=10,phase=pi/2",
}
PLANCK_NOISE, PLANCK_F_SKY = {"T": 40.0, "E": 70.0}, 0.78
SAMPLES = 2**17


def fisher(templates, experiment, spectra):
    """Return the full-sky matrix, labelled. `templates` may hold more fields and multipoles."""
    root = np.zeros((templates.lmax + 1, 2, 2))
    own = ["TE".index(field) for field in experiment.fields]
    weight = matrix_power(ideal_weight(experiment, spectra), 0.5)
    root[np.ix_(range(len(weight)), own, own)] = weight
    parts = [Whitened.of_block(block, root) for block in templates.blocks]
    triples = sample_triples(experiment.lmin, experiment.lmax, SAMPLES, seed=0)
    return pd.DataFrame(ideal_fisher(parts, triples, len(templates)), *[templates.direct] * 2)


def white(fields, lmax, fwhm=0.0, noise=None, **options):
    noise = {field: (noise or {}).get(field, 0.0) for field in fields}
    return dshape.Experiment.white(
        fields, lmax, beam_fwhm_arcmin=fwhm, noise_uk_arcmin=noise, **options
    )


def cosmic_variance(reference):
    """Print our errors over Kalaja's, whose spectra are unlensed."""
    table = pd.read_csv(reference / "cosmic_variance.csv", comment="#", index_col=[0, 1])
    for lmax in (512, 2048, 3000):
        covariance = unlensed_covariance(COSMOLOGY, lmax)
        unlensed = {"tt": covariance[:, 0, 0], "te": covariance[:, 0, 1], "ee": covariance[:, 1, 1]}
        spectra = dataclasses.replace(lensed_spectra(COSMOLOGY, lmax), **unlensed)
        recipe = Recipe(None, STANDARD, COSMOLOGY, 1e-2)
        templates = build_templates(recipe, white("TE", lmax), spectra)
        for fields in ("T", "E", "TE"):
            matrix = fisher(templates, white(fields, lmax), spectra)
            ratios = [matrix[n][n] ** -0.5 / table.loc[fields, lmax][n] for n in STANDARD]
            print(fields, lmax, *(f"{ratio:.3f}" for ratio in ratios), flush=True)


def planck(reference):
    """Print errors and ISW-lensing biases, for the preset and for Planck's own multipoles."""
    print(pd.read_csv(reference / "planck2018_cmbbest.csv", comment="#", index_col=0).T)
    spectra, preset = lensed_spectra(COSMOLOGY, 2500), white("TE", 2500, 5.0, PLANCK_NOISE)
    recipe = Recipe(None, [*CMB_BEST.values(), ISW_LENSING], COSMOLOGY, 1e-4)
    templates, l = build_templates(recipe, preset, spectra), np.arange(2501)

    def cut(t_max, e_min, e_max):
        hidden = [l > t_max, (l < e_min) | (l > e_max)]
        return dataclasses.replace(preset, noise=np.where(hidden, 1e20, preset.noise[:, :2501]))

    cases = {
        "the preset": cut(2048, 2, 2048),
        "T to 2500, E from 4 to 2000": cut(2500, 4, 2000),
        "T to 2500, E from 40 to 2000": cut(2500, 40, 2000),
        "T alone, to 2500": cut(2500, 2, 0),
    }
    for name, experiment in cases.items():
        matrix, labels = fisher(templates, experiment, spectra), [*CMB_BEST.values()]
        norm = np.diag(matrix.loc[labels, labels])
        rows = {"error": (PLANCK_F_SKY * norm) ** -0.5, "bias": matrix[ISW_LENSING][labels] / norm}
        print(name, pd.DataFrame(rows).set_axis([*CMB_BEST]).T.round(2), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference", type=Path)
    parser.add_argument("--only", choices=["planck", "cosmic_variance"])
    options = parser.parse_args()
    pd.set_option("display.width", 200, "display.max_columns", None)
    for part in (planck, cosmic_variance):
        if options.only in (None, part.__name__):
            part(options.reference)
