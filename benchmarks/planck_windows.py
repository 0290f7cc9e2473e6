"""Make the window functions that dshape ships for the published Planck measurement.

Usage: python benchmarks/planck_windows.py OUT [--planck NPZ]

It forecasts the paper's set-up in OUT, and writes dshape/inference/planck_pr4_windows.npz. With
--planck, the published measurement, it prints what the windows change.
"""

import argparse
from pathlib import Path

import numpy as np
from forecast import BINNING
from validation.common import TEMPLATES, row
from windows import responses

import dshape
from dshape.inference.windows import PLANCK, packed

PRECISION = 2e-3
MODELS = ("local", "equilateral", "orthogonal", "pidot3", "collider:mu=3", "spin2:mu=3,c_s=5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--planck", type=Path)
    arguments = parser.parse_args()
    config = {"experiment": {"preset": "planck"}, "binning": BINNING | {"edges": "drop"}}
    config["estimator"] = {"direct": TEMPLATES}
    result = dshape.forecast(config, arguments.out, progress=False)
    forecast = dshape.Measurement.load(result)
    # The symmetric root leaves each bin's window where it is, and so mostly zero.
    scale = np.sqrt(np.diag(forecast.fisher))
    values, vectors = np.linalg.eigh(forecast.fisher / np.outer(scale, scale))
    root = (vectors * np.sqrt(values)) @ vectors.T * scale
    arrays = packed(forecast._windows, root, PRECISION)
    np.savez_compressed(PLANCK, x=forecast.x, y=forecast.y, **arrays)

    rounded = forecast.with_windows("planck-pr4")
    exact, found = (np.array([root @ m.evaluate(t) for t in MODELS]) for m in (forecast, rounded))
    error = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
    print(f"{PLANCK.stat().st_size / 1e6:.2f} MB; rounding moves a model by {error.max():.1e}")
    row("response at the centres", responses(result, forecast.with_windows(None)))
    row("response through the windows", responses(result, rounded))
    if arguments.planck:
        planck = dshape.Measurement.load(arguments.planck)
        print(planck.fit(MODELS), planck.with_windows("planck-pr4").fit(MODELS), sep="\n")


if __name__ == "__main__":
    main()
