"""Time the forecast for the paper's bins, with edge triplets dropped and merged. Prints JSON.

Usage: python benchmarks/forecast.py [--config TOML | --preset NAME] [--edges drop merge]
                                     [--samples N] [--planck NPZ] [--warm]

Each forecast starts from an empty cache, unless --warm is given. With --planck, the published PR4
measurement, its errors are compared with the forecast's.
"""

import argparse
import json
import os
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np

import dshape

BINNING = {"k_min": 2e-4, "k_max": 0.2048, "per_octave": 8, "k3_min": 0.01, "x_min": 1e-3}
TEMPLATES = ("local", "equilateral", "orthogonal")


def spread(values: np.ndarray) -> dict[str, float]:
    levels = np.nanpercentile(values, [0, 50, 100]).round(4).tolist()
    return dict(zip(("smallest", "median", "largest"), levels, strict=True))


def figures(sections: dict, planck: Path | None) -> dict[str, object]:
    start = time.perf_counter()
    result = dshape.forecast(sections, progress=False)
    seconds = time.perf_counter() - start
    forecast = dshape.Measurement.load(result)
    sigma, plain = (m.fit(*TEMPLATES).sigma for m in (forecast, forecast.with_windows(None)))
    found = {
        "seconds": round(seconds, 1),
        "informative bins": int(result.informative.sum()),
        "relative sampling error of the bins' errors": spread(result.fisher_error_uncertainty),
        "sigma": dict(zip(TEMPLATES, np.round(sigma, 2).tolist(), strict=True)),
        "sigma at the centres": dict(zip(TEMPLATES, np.round(plain, 2).tolist(), strict=True)),
    }
    if planck:
        real = dshape.Measurement.load(planck)
        np.testing.assert_allclose([result.x, result.y], [real.x, real.y], err_msg="other bins")
        ratio = result.error.values / real.error
        found["error over Planck's, x > 0.01"] = spread(ratio[real.x > 0.01])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    experiment = parser.add_mutually_exclusive_group()
    experiment.add_argument("--config", type=Path)
    experiment.add_argument("--preset", default="planck")
    parser.add_argument("--edges", nargs="+", default=["drop", "merge"])
    parser.add_argument("--samples", type=int)
    parser.add_argument("--planck", type=Path)
    parser.add_argument("--warm", action="store_true")
    arguments = parser.parse_args()
    sections = {"experiment": {"preset": arguments.preset}, "binning": dict(BINNING)}
    if arguments.config:
        sections = tomllib.loads(arguments.config.read_text(encoding="utf-8"))
    if arguments.samples:
        sections.setdefault("estimator", {})["fisher_samples"] = arguments.samples
    found = {}
    for edges in arguments.edges:
        with tempfile.TemporaryDirectory() as cache:
            if not arguments.warm:
                os.environ["DSHAPE_CACHE"] = cache
            sections["binning"]["edges"] = edges
            found[edges] = figures(sections, arguments.planck)
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
