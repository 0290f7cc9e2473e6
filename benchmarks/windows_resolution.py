"""How far sharp models move when the windows' basis is made four times finer.

Usage: python benchmarks/windows_resolution.py

It prints, in the metric of the data, the error that a fit estimates and the change that is found.
"""

import dataclasses
import warnings
from unittest import mock

import numpy as np

import dshape
from dshape._cells import Cells
from dshape.experiment import ideal_weight
from dshape.inference.windows import Windows
from dshape.templates import cell_products as windows
from dshape.templates.build import Recipe, build_templates
from dshape.templates.camb import lensed_spectra

LMAX = 256
BINNING = dshape.Binning(k_min=8e-4, k_max=0.0256, per_octave=4, k3_min=5e-3, x_min=0.03)


def peak(x, y, width):
    return x * y / (x + y - 1 + width)


def feature(k1, k2, k3, omega):
    return np.sin(omega * (k1 + k2 + k3))


MODELS = [
    *(dshape.Template("collider", mu=mu) for mu in (5, 10, 15, 20, 40)),
    *(dshape.Template(peak, width=width, tilt=False) for width in (0.05, 0.005, 0.0005)),
    *(dshape.Template(feature, omega=omega, tilt=False) for omega in (100, 300, 600, 1200)),
    dshape.Template("spin2:mu=3,c_s=5"),
]


def measurement(templates, experiment, weight, per_octave):
    with mock.patch.object(windows, "RESOLUTIONS", (per_octave, per_octave)):
        sky = windows.IdealSky(dshape.Cosmology(), experiment.fields, 2, [(1.0, weight)])
        sums = windows.window_sums(templates, BINNING, sky)
    fisher = sums["fisher"]
    response = np.linalg.solve(fisher, sums["products"])
    bare = dshape.Measurement(
        x=BINNING.x, y=BINNING.y, estimate=0 * BINNING.x, covariance=np.linalg.inv(fisher)
    )
    return dataclasses.replace(bare, _windows=Windows(Cells.reaching(per_octave, 0.205), response))


def main():
    warnings.simplefilter("ignore", dshape.DshapeWarning)
    cosmology = dshape.Cosmology()
    experiment = dshape.Experiment.white("T", LMAX, beam_fwhm_arcmin=5, noise_uk_arcmin={"T": 40})
    spectra = lensed_spectra(cosmology, LMAX)
    templates = build_templates(Recipe(BINNING, (), cosmology, 1e-2), experiment, spectra)
    weight = ideal_weight(experiment, spectra)
    usual, fine = (measurement(templates, experiment, weight, steps) for steps in (4, 16))
    print("| Model | Estimated error | Change | Change of f_NL |")
    for model in MODELS:
        values, doubt, _ = usual._bin_fitter(False).rule.predict(model)
        found, exact = usual._likelihood.whiten(np.array([values, fine.evaluate(model)]))
        change = np.linalg.norm(found - exact) / np.linalg.norm(found)
        bias = found @ exact / (found @ found) - 1
        print(f"| {model.name} | {doubt:.1%} | {change:.1%} | {bias:+.1%} |", flush=True)


if __name__ == "__main__":
    main()
