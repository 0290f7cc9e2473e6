"""What a cheap variant adds to a study: python study.py OUT.

It runs the paper's bins at lmax 256 with 100 simulations, and then adds one variant at a time.
"""

import argparse
import json
import warnings
from pathlib import Path

from paper_setup import paper_config
from triplets import cpu_seconds, timed

import dshape
from dshape.files.maps.write import write_map


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    out = parser.parse_args().out
    out.mkdir(parents=True)
    warnings.simplefilter("ignore", dshape.DshapeWarning)
    config = paper_config(256, out, n_linear=0, n_covariance=100)
    config["estimator"] = {"direct": ["point-sources"]}
    sky = dshape.simulate({"experiment": config["experiment"] | {"nside": 128}}, 2).compute()
    write_map(out / "other.fits", sky.values[1], "TE")
    dshape.plan(config)  # which leaves the templates in the cache

    def seconds(variants):
        return timed(lambda: dshape.study(config, variants, out / "study"), cpu_seconds)[0]

    found = {"the run": seconds({}), "the same again": seconds({})}
    for name, changes in {
        "another map": {"data.map": str(out / "other.fits")},
        "no ISW-lensing subtracted": {"estimator.subtract_isw_lensing": False},
        "point sources marginalised": {"estimator.marginalise": ["point-sources"]},
    }.items():
        added = seconds({name: changes}) - found["the same again"]
        found[name] = {"core-seconds": added, "over the run": added / found["the run"]}
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
