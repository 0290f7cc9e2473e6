"""Time the scan of all eight mixed vertices, and check its convergence. Prints JSON.

Usage: python benchmarks/mixing.py [--check N]

The scan is the default one of `dshape.scan_mixed`, on noise in the paper's 171 bins. Its time is
the CPU time of this process, and the script fails if 20,000 models take over 60 core-seconds.
"""

import argparse
import itertools
import json
import sys
import time

import numpy as np
from theory import noise

import dshape
from dshape.models.collider.contact import Contour, contact_integrals
from dshape.models.collider.legs import Mixing

MODELS, BUDGET = 20_000, 60.0
OTHER = Contour(angle=0.7, width=0.36, delay=1.3, density=1.5, latest=1e-6, decay=24)


def convergence(count: int, measurement: dshape.Measurement) -> dict[str, object]:
    """Compare two contours, at the corners of the range, the degenerate masses and at random."""
    rng = np.random.default_rng(0)
    mu_squared = (-(1.49**2), -1, -0.25, 0, 2500)
    points = list(itertools.product((1e-6, 1, 5, 20), mu_squared, (0.01, 1, 10)))
    for _ in range(count):
        rho = rng.choice([10 ** rng.uniform(-6, 0), rng.uniform(1, 5), rng.uniform(5, 20)])
        mu = rng.choice([1j * rng.uniform(0, 1.49), rng.uniform(0, 6), rng.uniform(6, 50)])
        points.append((rho, (mu**2).real, 10 ** rng.uniform(-2, 1)))
    models = [Mixing(float(rho), 2.25 + float(mu2), float(c)) for rho, mu2, c in points]
    sides = np.array([*measurement._centres.ratios(tilt=True), np.ones(len(measurement))])
    usual, other = (contact_integrals(models, sides, contour)[0] for contour in (Contour(), OTHER))
    change = (abs(usual - other).max(axis=2) / abs(other).max(axis=2)).max(axis=0)
    return {
        "models": len(models),
        "median_change": float(f"{np.median(change):.1e}"),
        "largest_change": float(f"{change.max():.1e}"),
        "at": models[change.argmax()]._asdict(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--check", type=int, metavar="N", help="check N random models for convergence instead"
    )
    count = parser.parse_args().check
    measurement = dshape.Measurement.load(noise())
    if count is not None:
        print(json.dumps(convergence(count, measurement), indent=2))
        return
    dshape.scan_mixed(measurement, rho=1, mu=1, c_s=1)  # compiles, or loads the kernels
    start = time.process_time()
    scan = dshape.scan_mixed(measurement)
    seconds, models = time.process_time() - start, scan["sigma"].isel(vertex=0).size
    report = {
        "models": models,
        "vertices": scan.sizes["vertex"],
        "bins": len(measurement),
        "core_seconds": round(seconds, 1),
        "core_seconds_per_20000": round(seconds * MODELS / models, 1),
    }
    print(json.dumps(report, indent=2))
    if seconds * MODELS / models > BUDGET:
        sys.exit(f"{MODELS} models take over {BUDGET:g} core-seconds.")


if __name__ == "__main__":
    main()
