"""The paper's analysis in full, on lensed skies: python planck_scale.py OUT MASK.

MASK is Planck's common mask, at any nside. This writes the inputs, plans the run, does it with
`dshape run` while watching its resources, and prints the checks. Given OUT again, it resumes.
"""

import argparse
import json
from pathlib import Path

import healpy
import numpy as np
from baseline import baseline_in_pairs
from paper_setup import hardware
from planck_scale_checks import report
from watch import once, planned_and_run

import dshape
from dshape.files.maps.write import write_map
from dshape.sky.toy import toy_footprint

NSIDE, NOISE = 1024, {"T": 40.0, "E": 70.0}
HOLES, HOLE_ARCMIN = {"T": 2000, "E": 500}, (5, 20)
MODEL, SIGNAL_TO_NOISE = {"vertex": "gradpi2_sigma", "mu": 1.0, "c_s": 1.0}, 10
ADDED = "constant"
CONFIG = """\
[data]
{map}mask = {{ T = "mask_T.fits", E = "mask_E.fits" }}
lensed = true

[experiment]
fields = "TE"
lmax = 2048
nside = 1024
beam_fwhm_arcmin = 5.0
pixel_window = false
noise_variance = {{ T = "variance_T.fits", E = "variance_E.fits" }}

[binning]
k_min = 2e-4
k_max = 0.2048
per_octave = 8
k3_min = 1e-2
x_min = 1e-3
edges = "merge"

[estimator]
direct = ["local", "equilateral", "orthogonal", "isw-lensing"]
linear_term = "soft"

[monte_carlo]
lensed = true
n_linear = 0
n_covariance = 48
seed = 2026

[cluster]
workers = {workers}
memory = "3GB"
"""


def write_footprint(folder, common_mask):
    """Write the masks, with holes of which the first are in both, and the noise variances."""
    common = healpy.ud_grade(healpy.read_map(common_mask), NSIDE) > 0.5
    variances = toy_footprint(NSIDE, "TE", NOISE).noise_variance
    rng = np.random.default_rng(0)
    centres, radii = rng.normal(size=(HOLES["T"], 3)), rng.uniform(*HOLE_ARCMIN, HOLES["T"])
    for field, variance in zip("TE", variances, strict=True):
        mask = common.copy()
        for centre, radius in zip(centres[: HOLES[field]], radii, strict=False):
            direction = centre / np.linalg.norm(centre)
            mask[healpy.query_disc(NSIDE, direction, np.radians(radius / 60))] = False
        healpy.write_map(folder / f"mask_{field}.fits", mask, dtype=np.uint8, overwrite=True)
        path = folder / f"variance_{field}.fits"
        healpy.write_map(path, variance, dtype=np.float32, column_units="uK^2", overwrite=True)


def write_sky(folder, config):
    """Write a lensed sky with the signal, whose amplitude a forecast sets, and return that."""
    forecast = dshape.Measurement.load(dshape.forecast(config, folder / "forecast")).with_windows(
        None
    )
    name = "{vertex}:mu={mu},c_s={c_s}".format(**MODEL)
    fnl = float(f"{SIGNAL_TO_NOISE * forecast.fit(name).sigma.item():.2g}")
    shape = fnl * forecast.evaluate(name)
    sky = dshape.simulate(config, shape=shape, lensed=True).compute(scheduler="synchronous")
    write_map(folder / "sky.fits", sky.values[0], "TE")
    return MODEL | {"fnl": fnl}


def added_template(out):
    """Add a smooth template to the finished run, and return the seconds of its tasks by stage."""
    config, timings = out / "added.toml", out / "run" / "store" / "timings.json"
    config.write_text((out / "run.toml").read_text().replace('["local"', f'["{ADDED}", "local"'))
    before = json.loads(timings.read_text())["stages"]
    result = dshape.run(config, out / "run").sel(template=ADDED)
    stages = json.loads(timings.read_text())["stages"].items()
    tasks = {stage: row[2] - before.get(stage, [0] * 3)[2] for stage, row in stages}
    return {
        "tasks": {stage: seconds for stage, seconds in tasks.items() if seconds},
        "distance": result.direct_distance.item(),
        "scatter over Fisher error": (result.direct_error / result.direct_fisher_error).item(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("mask", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    (out := options.out).mkdir(parents=True, exist_ok=True)
    for name, line in ("survey", ""), ("run", 'map = "sky.fits"\n'):
        (out / f"{name}.toml").write_text(CONFIG.format(map=line, workers=options.workers))

    def inputs():
        write_footprint(out, options.mask)
        return write_sky(out, out / "survey.toml")

    injected = once(out / "injected.json", inputs)
    costs = planned_and_run(out / "run.toml", out)
    costs["baseline"] = once(out / "baseline.json", lambda: baseline_in_pairs(2048))
    costs["hardware"] = once(out / "hardware.json", hardware)
    costs[ADDED] = once(out / "added.json", lambda: added_template(out))
    print(json.dumps(report(out, injected, costs), indent=1, default=float))


if __name__ == "__main__":
    main()
