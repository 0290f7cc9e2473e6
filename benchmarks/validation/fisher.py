"""Is one draw of the Fisher matrix unbiased and quiet, and its error true?

python -m validation.fisher OUT. Each draw is made beside the plain draw of the same probes, which
has a symmetric left Q and no control of its soft modes. Finished draws are kept in OUT.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from dshape.estimator.fisher import Fisher
from validation.toy_experiment import STANDARD, fisher_draw, kept, toy_experiment

PLAIN_DRAWS = 20  # the paper's number, whose noise is the yardstick
X_EDGES = [0, 0.005, 0.02, 0.06, 0.15, 0.35, 1.01]


def directions(fisher, n_bins):
    """Return v such that vᵀ δF v is the relative change in an error, up to its sign.

    Rows are the bins, then the standard f_NL fitted to them, then the direct ones.
    """
    inverse, n = np.linalg.inv(fisher[:n_bins, :n_bins]), len(STANDARD)
    rows = np.zeros((n_bins + 2 * n, len(fisher)))
    rows[:-n, :n_bins] = np.vstack([inverse, fisher[n_bins : n_bins + n, :n_bins] @ inverse])
    rows[-n:, n_bins : n_bins + n] = np.eye(n)
    return rows / np.sqrt(2 * np.einsum("ij,jk,ik->i", rows, fisher, rows))[:, None]


def compare(draws, x):
    informative = Fisher.of(draws[:, 0, : len(x), : len(x)]).informative()
    used, x = np.flatnonzero(np.r_[informative, [True] * len(STANDARD)]), x[informative]
    draws = draws[..., used[:, None], used]
    mean = draws[:, 0].mean(axis=0)
    rows = directions((mean + mean.T) / 2, len(x))
    changes = np.einsum("ij,dnjk,ik->ndi", rows, draws, rows, optimize=True)
    new, plain, deviations = changes[0], changes[1], changes[2:]
    noise, yardstick = new.std(axis=0, ddof=1), plain.std(axis=0, ddof=1) / np.sqrt(PLAIN_DRAWS)
    offset = (new - plain).mean(axis=0)
    pull = offset / (new - plain).std(axis=0, ddof=1) * np.sqrt(len(draws))
    reported = np.sqrt((deviations**2).sum(axis=0).mean(axis=0))

    def summary(which):
        def rms(values):
            return float(np.sqrt(np.mean(values[which] ** 2)))

        return {
            "count": len(noise[which]),
            "noise": rms(noise),
            "largest noise": float(noise[which].max()),
            "noise of 20 plain draws": rms(yardstick),
            "largest of those": float(yardstick[which].max()),
            "ratio (median, largest)": np.percentile(
                (noise / yardstick)[which], [50, 100]
            ).tolist(),
            "reported over true (least, median, largest)": np.percentile(
                (reported / noise)[which], [0, 50, 100]
            ).tolist(),
            "mean offset": float(offset[which].mean()),
            "pull (rms, largest)": [rms(pull), float(abs(pull[which]).max())],
        }

    group = np.digitize(x, X_EDGES)
    report = {
        f"x from {X_EDGES[n - 1]} to {X_EDGES[n]}": summary(np.flatnonzero(group == n))
        for n in np.unique(group)
    }
    names = [f"{kind} {name}" for kind in ("fitted", "direct") for name in STANDARD]
    report |= {name: summary([len(x) + n]) for n, name in enumerate(names)}
    return report | {"all bins": summary(np.arange(len(x)))}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--lmax", type=int, default=512)
    parser.add_argument("--per-octave", type=int, default=4)
    parser.add_argument("--draws", type=int, default=16)
    options = parser.parse_args()
    toy = toy_experiment(options.lmax, options.per_octave)
    numbers = range(options.draws)
    draws = [kept(options.out / f"draw_{n}.npy", fisher_draw, toy, n) for n in numbers]
    print(json.dumps(compare(np.array(draws), toy.binning.x), indent=1))


if __name__ == "__main__":
    main()
