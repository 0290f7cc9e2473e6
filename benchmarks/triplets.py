"""What the triplets cost in the finished run of planck_scale.py: python triplets.py OUT PART.

"cost" deletes them from the store and makes them again, "fits" times their use, and "exact" checks
their response. Run nothing else meanwhile.
"""

import argparse
import json
import resource
import shutil
import time
import warnings
from pathlib import Path

import numpy as np
from watch import folder_size

import dshape

EXACT = ["running-local:n=0.5", "feature:omega=60,phase=0", "resonance:C=10,phase=0"]


def cpu_seconds():
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def timed(action, clock=time.perf_counter):
    start = clock()
    value = action()
    return clock() - start, value


def added_cost(out):
    """Return the core-seconds that the triplets add, and what the result takes."""
    run, without = out / "run", out / "without.toml"
    text = (out / "run.toml").read_text()
    without.write_text(text.replace("[estimator]", "[estimator]\ntriplets = false"))
    for group in (run / "store" / "groups").iterdir():
        shutil.rmtree(group / "triplets", ignore_errors=True)
        (group / "ideal" / "triplets.npz").unlink(missing_ok=True)
    dshape.run(without, run)  # which loads the libraries and the kernels
    bare = timed(lambda: dshape.run(without, run), cpu_seconds)[0]
    whole, result = timed(lambda: dshape.run(out / "run.toml", run), cpu_seconds)
    summed = result.triplet_numerator.groupby("triplet_bin").sum().values
    return {
        "added core-seconds": whole - bare,
        "over those of the run": (whole - bare)
        / json.loads((out / "measured.json").read_text())["cpu"],
        "driver's peak, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "result on disk, MB": folder_size(run / "result.zarr") / 1e6,
        "result in memory, MB": result.nbytes / 1e6,
        "modes": result.sizes["mode"],
        "sums less the bins, in σ": abs((summed - result.numerator) / np.diag(result.fisher) ** 0.5)
        .max()
        .item(),
    }


def fits(run):
    """Return the seconds of fits and of a search, and their scatter over the Fisher errors."""
    loading, shape = timed(lambda: dshape.Measurement.load(run))
    first = timed(lambda: shape.fit(EXACT[1]))[0]
    later = [timed(lambda name=name: shape.fit(name))[0] for name in EXACT * 7]
    omega = np.linspace(0.1, 100, 1000)
    search, found = timed(lambda: dshape.scan_frequencies(shape, "feature", frequencies=omega))
    fisher = dshape.scan_frequencies(
        shape.with_covariance("fisher"), "feature", frequencies=omega[::20]
    )
    names = [f"running-local:n={n}" for n in (-1, -0.5, 0, 0.5, 1)]
    running = shape.with_covariance("fisher").fit(*names)
    return {
        "loading": loading,
        "first fit": first,
        "later fits (median, slowest)": [np.median(later), max(later)],
        "1000 frequencies, both phases, with the global p-value": search,
        "unresolved among them": int(found.unresolved.sum()),
        "features' scatter over the Fisher error (16%, median, 84%)": [
            *np.percentile(fisher.fnl_scatter / fisher.sigma, [16, 50, 84])
        ],
        "the same for running local, n = -1 to 1": [*running.scatter / running.sigma],
    }


def exact(run):
    """Return each model's true response over the modelled one, its error, and its core-seconds."""
    found = {}
    for name in EXACT:
        seconds, fit = timed(lambda name=name: dshape.Run(run).fit(name), cpu_seconds)
        found[name] = [*fit.normalisation, *fit.normalisation_error, seconds]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("part", choices=["cost", "fits", "exact"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", dshape.DshapeWarning)
    run = options.out / "run"
    parts = {
        "cost": lambda: added_cost(options.out),
        "fits": lambda: fits(run),
        "exact": lambda: exact(run),
    }
    print(json.dumps(parts[options.part](), indent=1, default=float, ensure_ascii=False))


if __name__ == "__main__":
    main()
