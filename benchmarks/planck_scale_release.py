"""The finished run of planck_scale.py against an earlier release, on the same skies.

    python planck_scale_release.py OUT CHECKOUT

CHECKOUT holds the source of the release, which repeats the analysis in OUT/released. Both then
measure pairs of skies with opposite f_NL, whose cosmic variance cancels in the ratio of the two.
"""

import argparse
import json
import os
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from planck_scale_checks import STANDARD
from scipy.linalg import block_diag
from watch import command, once

import dshape
from dshape.files.maps.write import write_map
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.sky.alm import apply_matrix, multiplicity, resize
from dshape.templates.ideal import matrix_power

SIGNALS = {"local": 10.0, "equilateral": 100.0, "orthogonal": 50.0}
LEAST_X = 0.002


def result_of(config, directory, checkout=None):
    """Run `config` with the code in `checkout`, or with this."""
    if checkout:  # which needs more memory
        text, config = config.read_text(), config.with_name("released.toml")
        config.write_text(text.replace('memory = "3GB"', 'memory = "4GB"'))
    environment = os.environ | ({"PYTHONPATH": str(checkout)} if checkout else {})
    subprocess.run(command(config, directory), check=True, env=environment, cwd=checkout)
    return xr.open_zarr(directory / "result.zarr").load()


def responses(out, name, checkout):
    """Return the response of this code to one template, and that of the release."""
    skies = [dshape.simulate(out / "survey.toml", fnl=fnl) for fnl in (None, {name: SIGNALS[name]})]
    gaussian, plus = (sky.compute(scheduler="synchronous").values[0] for sky in skies)
    config, found = out / "pair.toml", []
    config.write_text((out / "run.toml").read_text().replace("sky.fits", "pair.fits"))
    for maps in plus, 2 * gaussian - plus:
        write_map(out / "pair.fits", maps, "TE")
        results = result_of(config, out / "run"), result_of(config, out / "released", checkout)
        found.append([result.direct_estimate.sel(template=name).item() for result in results])
    return (np.subtract(*found) / (2 * SIGNALS[name])).tolist()


class Measured:
    """A finished run, with its estimates (..., output) of the bins and the standard templates."""

    def __init__(self, directory, result):
        self.run, self.store = dshape.Run(directory), Store(directory)
        self.result = result = result.sel(template=STANDARD, template2=STANDARD)
        self.term = linear_term_of(self.run._group, self.run._last.request)
        self.batches = [*self.term._sums().items()]
        self.errors = np.r_[result.fisher_error, np.diag(result.direct_fisher) ** -0.5]
        self.simulations = np.hstack([result.simulations, result.direct_simulations])

    def linear(self, skies, batch):
        """Return the linear terms that one batch alone gives to the estimates of `skies`."""
        (sums, count), result = self.batches[batch], self.result
        terms = self.term.batch_terms(self.store, sums, skies) / count
        places = [self.term.group.templates.span(name).start for name in STANDARD]
        bins = np.linalg.solve(result.response.values, terms[:, : result.sizes["bin"]].T).T
        return np.hstack([bins, terms[:, places] / np.diag(result.direct_fisher)])

    def halves(self):
        """Return the simulations' estimates (2, sky, output), with either other batch's term."""
        parts = []
        for own, numbers in enumerate(np.split(np.arange(len(self.simulations)), 3)):
            skies = np.array([resize(self.run.weighted(n).values, self.term.lmax) for n in numbers])
            parts.append([self.linear(skies, (own + step) % 3) for step in (1, 2)])
        terms = np.concatenate(parts, axis=1)
        return self.simulations + terms - terms.mean(axis=0)

    def noise(self):
        """Return the variance that the Q̄ of two batches adds, from the scatter of all three."""
        group, result, n = self.term.group, self.result, self.result.sizes["bin"]
        templates, sums = group.templates, group.pair_sums
        places = [*range(n), *(templates.span(name).start for name in STANDARD)]
        inverse = np.linalg.inv(block_diag(result.response, *np.diag(result.direct_fisher)))
        weights = sums and np.array([sums.on_pairs(group.contraction.template(m)) for m in places])
        root, means = matrix_power(group.observation.weight[: self.term.lmax + 1], 0.5), []
        for totals, count in self.batches:
            if sums:
                q = sums.q(weights, partial(chunks.read, self.store, totals.pairs))
            else:
                q = chunks.read(self.store, totals.q)[places]
            rows = np.tensordot(inverse / count / 2, q, 1)
            means.append([apply_matrix(root, row, np.complex64) for row in rows])
        return np.var(means, axis=0, ddof=1).sum(axis=1) @ multiplicity(self.term.lmax) / 2


def compared(new, old):
    """Return each figure at its least, median, mean and largest bin, and for each template."""
    unit, difference = old.errors**2, new.halves() - old.halves()
    products = np.prod(difference - difference.mean(axis=1, keepdims=True), axis=0) / unit
    fisher, noise = new.errors**2 / unit - 1, (new.noise() - old.noise()) / unit
    # Unlike the two above, this sees a mean field that is cut away, but it has a sample's noise.
    lost, error = products.mean(axis=0), products.std(axis=0, ddof=1) / np.sqrt(len(products))
    figures = {
        "added to the Fisher variance": fisher,
        "added by the noise of the linear term": noise,
        "added by both": fisher + noise,
        "added to the variance of the sample": new.simulations.var(0) / old.simulations.var(0) - 1,
        "variance of the difference": difference.mean(axis=0).var(axis=0) / unit,
        "the same, without the noise of either linear term": lost,
        "its standard error": error,
        "the same, plus what the noise of the linear term adds": lost + noise,
        "standard errors by which that exceeds 2%": (lost + noise - 0.02) / error,
    }
    result = new.result
    kept = np.flatnonzero(result.informative & old.result.informative & (result.x > LEAST_X))
    return {"bins": len(kept), "distances": result.direct_distance.values.tolist()} | {
        name: {
            "bins": [summary(values[kept]) for summary in (np.min, np.median, np.mean, np.max)],
            "x and y of the largest": [result[n].values[kept][values[kept].argmax()] for n in "xy"],
            **dict(zip(STANDARD, values[-len(STANDARD) :], strict=True)),
        }
        for name, values in figures.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("checkout", type=Path)
    options = parser.parse_args()
    out, checkout = options.out.absolute(), options.checkout.absolute()

    def measured(name, *code):
        return Measured(out / name, result_of(out / "run.toml", out / name, *code))

    report = once(
        out / "compared.json", lambda: compared(measured("run"), measured("released", checkout))
    )
    for name in SIGNALS:
        ours, theirs = once(out / f"{name}.json", lambda n=name: responses(out, n, checkout))
        report[f"{name}: response, the release's, and their ratio"] = ours, theirs, ours / theirs
    print(json.dumps(report, indent=1, default=float))


if __name__ == "__main__":
    main()
