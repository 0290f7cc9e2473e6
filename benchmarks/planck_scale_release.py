"""The finished run of planck_scale.py against an earlier release, on the same skies.

    python planck_scale_release.py OUT CHECKOUT

CHECKOUT holds the source of the release, which repeats the analysis in OUT/released. Both then
measure pairs of skies with opposite f_NL, whose cosmic variance cancels in the ratio of the two.
"""

import argparse
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import xarray as xr
from planck_scale_checks import STANDARD
from watch import command, once

import dshape
from dshape.files.maps.write import write_map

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


def variances(new, old):
    """Compare the estimates (sky, output) of the two, and give percentiles over the outputs."""
    figures = {
        "variance over the release's": new.var(axis=0) / old.var(axis=0),
        # The scatter of the first, which is chance, is twice the root of this over the skies.
        "variance of the difference": (new - old).var(axis=0) / old.var(axis=0),
    }
    return {name: np.percentile(values, [0, 50, 100]).tolist() for name, values in figures.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("checkout", type=Path)
    options = parser.parse_args()
    out, checkout = options.out.absolute(), options.checkout.absolute()
    result_of(out / "run.toml", out / "released", checkout)
    pairs = {n: once(out / f"{n}.json", lambda n=n: responses(out, n, checkout)) for n in SIGNALS}
    new = result_of(out / "run.toml", out / "run")
    old = result_of(out / "run.toml", out / "released", checkout)
    kept = (new.informative & old.informative & (new.x > LEAST_X)).values
    new, old = (result.isel(bin=kept).sel(template=STANDARD) for result in (new, old))
    fisher = (new.fisher_error / old.fisher_error).values ** 2
    report = {
        "bins": int(kept.sum()),
        "Fisher variance over the release's": np.percentile(fisher, [0, 50, 100]).tolist(),
        **variances(new.simulations.values, old.simulations.values),
    }
    for name, (ours, theirs) in pairs.items():
        one, other = (result.sel(template=name) for result in (new, old))
        difference = (one.direct_simulations - other.direct_simulations).std()
        report[name] = {
            "distance": one.direct_distance.item(),
            "Fisher error over the release's": one.direct_fisher_error / other.direct_fisher_error,
            "scatter over the release's": one.direct_error / other.direct_error,
            "rms difference, in errors": difference / other.direct_fisher_error,
            "response to one pair, the release's, and their ratio": [ours, theirs, ours / theirs],
        }
    print(json.dumps(report, indent=1, default=float))


if __name__ == "__main__":
    main()
