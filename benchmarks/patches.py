"""The cost of a lensed simulation on parts of the sky, at the paper's set-up: python patches.py.

One batch is run in full for each mask. Prints JSON, in 16 minutes on 2 idle cores.
"""

import argparse
import json
import tempfile

import healpy
import numpy as np
from on_dask import one_batch, prepare
from paper_setup import campaign_config, hardware

LMAX = 2048


def masks(nside):
    """Return the whole sky but for a few pixels, and three regions of a tenth of it."""
    longitude, latitude = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)

    def cap(centre):
        distance = healpy.rotator.angdist([0, centre], [longitude, latitude], lonlat=True)
        return np.cos(distance) > 0.8

    return {
        "whole sky": latitude < 89.9,  # with no mask at all, the weighting would iterate
        "latitudes -55 to -25, half way round": (abs(latitude + 40) < 15) & (longitude < 182),
        "a cap at the pole": cap(-90),
        "a cap at latitude -40": cap(-40),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--maps", help="a folder that keeps the simulated maps for the next time")
    report = {}
    with tempfile.TemporaryDirectory() as scratch:
        config = campaign_config(LMAX, parser.parse_args().maps or scratch)
        for name, mask in masks(LMAX // 2).items():
            config["data"]["mask"] = {"array": mask, "ordering": "ring"}
            report[name] = one_batch(prepare(config)) | {"f_sky": mask.mean()}
            report[name]["over the whole sky's"] = report[name]["cpu"] / report["whole sky"]["cpu"]
    print(json.dumps(report | {"hardware": hardware()}, indent=1, default=float))


if __name__ == "__main__":
    main()
