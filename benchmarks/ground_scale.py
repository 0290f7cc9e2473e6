"""A survey like the Simons Observatory's, together with Planck: python ground_scale.py OUT.

This writes the inputs, plans the run, does it with `dshape run` while watching its resources, and
prints the checks. Given OUT again, it resumes.
"""

import argparse
import dataclasses
import json
from functools import partial
from pathlib import Path

import healpy
import numpy as np
from paper_setup import hardware
from pixell import enmap
from planck_scale_checks import STANDARD, mean_and_error, standard
from watch import once, planned_and_run

import dshape
from dshape.estimator.tensor import tensor_job
from dshape.files.maps.write import write_map
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.graph.skies import Totals
from dshape.pipeline.simulate import _Simulator
from dshape.sky.alm import resize

INSTRUMENTS, NSIDE, PIXEL_ARCMIN, HOLES = ("ground", "planck"), 1024, 2.0, 1000
# White noise in µK arcmin, and the knee and the slope of the atmosphere.
NOISE = {"T": (10.0, 2000, 3.5), "E": (14.0, 700, 1.4)}
SIGNAL, PAIRS = {"local": 10.0, "equilateral": 150.0}, 6
CONFIG = """\
[instruments.ground.data]
{ground}mask = "ground_mask.fits"
lensed = true

[instruments.ground.experiment]
fields = "TE"
lmin = {{ T = 300, E = 100 }}
lmax = 3000
beam_fwhm_arcmin = 1.4
pixel_window = false
noise_hits = "hits.fits"
filter = {{ lx = 90, ly = 50 }}

[instruments.ground.experiment.noise_spectrum]
T = {{ file = "noise_T.txt", form = "Cl", unit = "uK2" }}
E = {{ file = "noise_E.txt", form = "Cl", unit = "uK2" }}

[instruments.planck.data]
{planck}mask = "planck_mask.fits"
lensed = true

[instruments.planck.experiment]
fields = "TE"
lmax = {{ T = 2048, E = 1500 }}
nside = 1024
beam_fwhm_arcmin = 5.0
pixel_window = false
noise_uk_arcmin = {{ T = 40.0, E = 70.0 }}

[binning]
k_min = 2e-4
k_max = 0.29
per_octave = 2
k3_min = 1e-2
x_min = 1e-3

[estimator]
direct = ["local", "equilateral", "orthogonal", "isw-lensing"]

[monte_carlo]
lensed = true
n_linear = 0
n_covariance = 32
seed = 2027

[cluster]
workers = {workers}
memory = "8GB"
"""


def galactic_height(longitude, latitude):
    """Return the sine of the galactic latitude of equatorial directions, in degrees."""
    pole = healpy.Rotator(coord="GC")([0, 0, 1.0])
    return np.tensordot(pole, healpy.dir2vec(longitude, latitude, lonlat=True), 1)


def write_footprint(folder):
    """Write the masks, a depth that varies fourfold and has a step, and the noise spectra."""
    box = np.radians([[-60, 105], [20, -105]])
    shape, wcs = enmap.fullsky_geometry(np.radians(PIXEL_ARCMIN / 60))
    shape, wcs = enmap.subgeo(shape, wcs, box=box)
    latitude, longitude = np.degrees(enmap.posmap(shape, wcs))
    hits = (1.5 + 0.5 * np.sin(np.radians(4 * latitude))) * np.where(longitude < -30, 2, 1)
    mask = abs(galactic_height(longitude.ravel(), latitude.ravel())).reshape(shape) > 0.2
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[-3:4, -3:4]
    for row, column in rng.integers(0, np.array(shape) - 7, (HOLES, 2)):
        mask[row : row + 7, column : column + 7] &= rows**2 + columns**2 > 9
    for name, values in ("hits", hits), ("ground_mask", mask):
        enmap.write_map(str(folder / f"{name}.fits"), enmap.ndmap(np.float32(values), wcs))
    height = galactic_height(*healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True))
    options = {"coord": "C", "dtype": np.uint8, "overwrite": True}
    healpy.write_map(folder / "planck_mask.fits", abs(height) > 0.25, **options)
    l = np.arange(2, 5001)
    for field, (white, knee, slope) in NOISE.items():
        # The atmosphere levels off where the filter and lmin leave nothing of it.
        spectrum = np.radians(white / 60) ** 2 * (1 + (knee / l.clip(100)) ** slope)
        np.savetxt(folder / f"noise_{field}.txt", np.c_[l, spectrum], ["%d", "%.6e"])


def write_sky(folder):
    """Write a lensed sky with the signal, as each instrument sees it."""
    skies = dshape.simulate(folder / "survey.toml", fnl=SIGNAL)
    ground, planck = (
        skies[name].compute(scheduler="synchronous").values[0] for name in INSTRUMENTS
    )
    write_map(folder / "planck.fits", planck, "TE", frame="equatorial")
    wcs = enmap.read_map_geometry(str(folder / "hits.fits"))[1]
    header = {"BUNIT": "uK", "POLCCONV": "COSMO"}
    enmap.write_map(str(folder / "ground.fits"), enmap.ndmap(ground, wcs), extra=header)
    return SIGNAL


def joint_fits(result):
    """Return the standard f_NL and their errors, fitted together: directly, and from the bins."""
    shape = dshape.Measurement.load(result)
    fits = shape.fit_direct(*STANDARD, joint=True), shape.fit(*STANDARD, joint=True)
    return np.array([[fit.fnl, fit.sigma] for fit in fits]).tolist()


def fit_to_bins(result, numerators):
    """Return the standard f_NL that the bins' `numerators` give, fitted together."""
    estimate = np.linalg.solve(result.response, numerators)
    shape = dataclasses.replace(dshape.Measurement.load(result), estimate=estimate)
    return shape.fit(*STANDARD, joint=True).fnl


def pair_fits(run, number):
    """Return the joint fits (direct, from the bins) to half the difference of opposite skies."""
    result, group = run.result.load(), run._group
    templates, observation = group.templates, group.observation
    places = {name: templates.span(name).start for name in STANDARD}
    injected = sorted(SIGNAL, key=places.get)
    signal = templates.part(np.array([places[name] for name in injected]))
    drawer = dataclasses.replace(observation.drawer, unlensed=None)
    inject = _Simulator(drawer, (signal, np.array([SIGNAL[name] for name in injected])))._inject
    gaussian, plus = (
        observation.weighting(*drawer.views("pair", number, range(len(INSTRUMENTS)), alter))
        for alter in (None, inject)
    )
    tensors = group.job(tensor_job, 2, True, False)([plus, 2 * gaussian - plus])[0]
    numerators = group.contraction(tensors[0] - tensors[1]) / 2
    term = linear_term_of(group, run._last.request)
    soft = resize(plus - gaussian, term.lmax)[None]
    numerators += term.batch_terms(run._store, Totals(pairs=term.pair_mean), soft)[0]
    fisher = result.direct_fisher.sel(template=STANDARD, template2=STANDARD)
    direct = np.linalg.solve(fisher, numerators[[*places.values()]])
    return [direct.tolist(), fit_to_bins(result, numerators[: templates.n_bins]).tolist()]


def report(out):
    run = dshape.Run(out / "run")
    pairs = [once(out / f"pair_{n}.json", partial(pair_fits, run, n)) for n in range(PAIRS)]
    result = run.result.load()
    scatter = result["simulations"].std("sim", ddof=1)
    expected = result.cross_fisher.sel(template=[*SIGNAL]).values @ [*SIGNAL.values()]
    ratio = (scatter / result["fisher_error"]).dropna("bin").values
    noise = result["fisher_error_uncertainty"].dropna("bin").values
    lensing = result["direct_simulations"].sel(template="isw-lensing").values
    return {
        "weighting": result.weighting,
        "draws": json.loads(result.configuration)["monte_carlo"]["n_fisher"],
        "informative bins": len(ratio),
        "scatter over Fisher error (16%, median, 84%)": [*np.percentile(ratio, [16, 50, 84])],
        "the same, by bin": dict(
            zip(
                map(str, np.c_[result.x, result.y].round(4)),
                (scatter / result["fisher_error"]).values,
                strict=True,
            )
        ),
        "Monte Carlo noise of the Fisher errors (median, largest)": [np.median(noise), noise.max()],
        "ISW-lensing, and its error": mean_and_error(lensing),
        ", ".join(STANDARD): standard(result, dshape.Measurement.load(result)),
        "injected": SIGNAL,
        "the data, fitted together (direct, from the bins)": joint_fits(result),
        "the mean of the pairs, and its error": np.array(mean_and_error(pairs)).tolist(),
        "predicted with no sky, from the bins": fit_to_bins(result, expected).tolist(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    (out := options.out).mkdir(parents=True, exist_ok=True)
    for name in "survey", "run":
        maps = {n: f'map = "{n}.fits"\n' * (name == "run") for n in INSTRUMENTS}
        (out / f"{name}.toml").write_text(CONFIG.format(**maps, workers=options.workers))
    once(out / "footprint.json", lambda: write_footprint(out))
    once(out / "injected.json", lambda: write_sky(out))
    costs = planned_and_run(out / "run.toml", out)
    costs["hardware"] = once(out / "hardware.json", hardware)
    print(json.dumps(costs | report(out), indent=1, default=float))


if __name__ == "__main__":
    main()
