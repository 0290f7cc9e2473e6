"""The cost of a default run's Fisher matrix at lmax 512: python draws.py OUT.

It also runs with the release of format 2 on PYTHONPATH. The machine must be otherwise idle.
"""

import argparse
import json
from pathlib import Path

import healpy
import numpy as np

import dshape
from dshape.sky.toy import toy_footprint

LMAX, NOISE = 512, {"T": 40.0, "E": 70.0}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    (out := parser.parse_args().out).mkdir(parents=True)
    experiment = {"fields": "TE", "lmax": LMAX, "nside": LMAX // 2, "beam_fwhm_arcmin": 20.0}
    config = {
        "experiment": experiment | {"pixel_window": False, "noise_uk_arcmin": NOISE},
        "binning": {"k_min": 2e-4, "k_max": 0.0512, "per_octave": 8, "k3_min": 2.5e-3},
        "estimator": {"direct": ["local", "equilateral", "orthogonal"]},
        "monte_carlo": {"n_linear": 0, "n_covariance": 0},
    }
    sky = dshape.simulate(config).compute(scheduler="synchronous").values[0]
    healpy.write_map(out / "sky.fits", sky, dtype=np.float32, column_units="uK")
    mask = toy_footprint(LMAX // 2, "T", NOISE).mask[0]
    healpy.write_map(out / "mask.fits", mask, dtype=np.float32)
    data = {"map": str(out / "sky.fits"), "mask": str(out / "mask.fits"), "lensed": False}
    result = dshape.run(config | {"data": data}, out / "run")
    stages = json.loads((out / "run" / "store" / "timings.json").read_text())["stages"]
    noise = result.fisher_error_uncertainty.dropna("bin")
    report = {
        "draws": json.loads(result.configuration)["monte_carlo"]["n_fisher"],
        "core-seconds": sum(row[2] for stage, row in stages.items() if stage != "cubic"),
        "noise of an error (median, largest)": np.percentile(noise, [50, 100]).tolist(),
    }
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()
