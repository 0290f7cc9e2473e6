"""What the soft linear term adds to the variance: python -m validation.linear OUT.

Two independent halves of the simulations each give the full Q̄ and the soft one. Over further
skies, the product of the halves' differences measures what truncation adds, free of their noise,
and the difference of the two soft Q̄ measures the noise. Finished parts are kept in OUT.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from dshape.estimator.contraction import Contraction
from dshape.estimator.fisher import Fisher
from dshape.estimator.jobs import chunk_edges, numerator_q_job
from dshape.estimator.numerator import linear_term
from dshape.estimator.pair_sums import PairSums
from dshape.estimator.tensor import tensor_job
from dshape.sky.gaussian import random_stream, simulate_maps
from validation.toy_experiment import STANDARD, fisher_draw, kept, toy_experiment

HALF, TEST_SKIES, GROUP = 32, 1000, 50
SHARED_BY = 384  # simulations in the Q̄ of one of 400, which leaves out its own batch


def skies(toy, purpose, numbers):
    setting = toy.experiment, toy.footprint, toy.spectra
    maps = (simulate_maps(*setting, random_stream(0, purpose, n)) for n in numbers)
    return np.array([toy.weighting(one) for one in maps], np.complex64)


def full_mean(toy, half):
    own, edges = skies(toy, f"half {half}", range(HALF)), chunk_edges(toy.templates)
    jobs = (numerator_q_job(toy.templates, chunk, HALF) for chunk in map(range, edges, edges[1:]))
    return np.concatenate([job(own)[1].astype(np.complex64) for job in jobs]) / HALF


def soft_mean(toy, half):
    own = skies(toy, f"half {half}", range(HALF))
    templates, contraction = toy.templates, Contraction(toy.templates)
    sums, values = (
        PairSums(templates.basis, templates.lmax),
        tensor_job(templates, HALF, False, True, toy.seen)(own)[1],
    )
    weights = [sums.on_pairs(contraction.template(n)) for n in range(len(templates))]
    return sums.q(np.array(weights), values.__getitem__).astype(np.complex64) / HALF


def linear_terms(toy, means):
    """Return the linear terms (mean, sky, output) of the test skies."""
    groups = (skies(toy, "test", range(n, n + GROUP)) for n in range(0, TEST_SKIES, GROUP))
    return np.hstack([[linear_term(group, mean) for mean in means] for group in groups])


def added_variance(toy, fisher, terms):
    """Return shares of the Fisher variance, for the bins, then their f_NL, then the direct ones."""
    n = len(toy.binning)
    bins = fisher.part(np.arange(n))
    used = np.flatnonzero(bins.informative())
    inverse = np.linalg.inv(bins.part(used).symmetric)
    shapes = inverse @ fisher.symmetric[used, n : n + len(STANDARD)]
    rows = np.zeros((len(used) + 2 * len(STANDARD), len(fisher.response)))
    rows[: -len(STANDARD), used] = np.vstack([inverse, shapes.T])
    rows[-len(STANDARD) :, n : n + len(STANDARD)] = np.eye(len(STANDARD))
    rows /= np.sqrt(np.einsum("ij,jk,ik->i", rows, fisher.symmetric, rows))[:, None]
    full_a, full_b, soft_a, soft_b = terms @ rows.T
    products = (full_a - soft_a) * (full_b - soft_b)
    noise = ((soft_a - soft_b) ** 2).mean(axis=0) / 2 * HALF / SHARED_BY
    return {
        "no linear term": (full_a * full_b).mean(axis=0),
        "truncation": products.mean(axis=0),
        "its standard error": products.std(axis=0) / np.sqrt(len(products)),
        "noise": noise,
        "both": products.mean(axis=0) + noise,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--lmax", type=int, default=512)
    parser.add_argument("--per-octave", type=int, default=8)
    options = parser.parse_args()
    toy, out = toy_experiment(options.lmax, options.per_octave), options.out
    means = [
        kept(out / f"{mean.__name__}_{half}.npy", mean, toy, half)
        for mean in (full_mean, soft_mean)
        for half in range(2)
    ]
    terms = kept(out / "terms.npy", linear_terms, toy, means)
    draw = kept(out / "draw_0.npy", fisher_draw, toy, 0)
    found, n = added_variance(toy, Fisher.of(draw[:1], draw[None, 2:]), terms), len(STANDARD)
    report = {
        name: {
            "bins": np.percentile(values[: -2 * n], [50, 100]).tolist(),
            "fitted": dict(zip(STANDARD, values[-2 * n : -n].tolist(), strict=True)),
            "direct": dict(zip(STANDARD, values[-n:].tolist(), strict=True)),
        }
        for name, values in found.items()
    }
    print(json.dumps({"bins (median, largest)": len(found["both"]) - 2 * n} | report, indent=1))


if __name__ == "__main__":
    main()
