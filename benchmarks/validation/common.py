"""What the validation scripts share: a masked sky with uneven noise, and their command line."""

import argparse
from pathlib import Path

import healpy
import numpy as np

import dshape
from dshape.files.maps.write import write_map
from dshape.sky.toy import toy_footprint

TEMPLATES = ["local", "equilateral", "orthogonal"]


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("out", type=Path, help="the folder of the runs; given again, they resume")
    parser.add_argument("--workers", type=int, default=1)
    return parser


def toy_survey(folder, lmax, beam_fwhm_arcmin, noise_uk_arcmin):
    """Write T+E masks, noise variances and a Gaussian sky; return [data] and [experiment]."""
    folder.mkdir(parents=True, exist_ok=True)
    footprint = toy_footprint(lmax // 2, "TE", noise_uk_arcmin)

    def written(name, maps, unit):
        paths = {field: str(folder / f"{name}_{field}.fits") for field in "TE"}
        for path, values in zip(paths.values(), maps, strict=True):
            healpy.write_map(path, values, dtype=np.float32, column_units=unit, overwrite=True)
        return paths

    experiment = {
        "fields": "TE",
        "lmax": lmax,
        "nside": footprint.nside,
        "beam_fwhm_arcmin": beam_fwhm_arcmin,
        "pixel_window": False,
        "noise_variance": written("variance", footprint.noise_variance, "uK^2"),
    }
    sky = dshape.simulate({"experiment": experiment}).compute(scheduler="synchronous")
    write_map(folder / "sky.fits", sky.values[0], "TE")
    data = {"map": str(folder / "sky.fits"), "mask": written("mask", footprint.mask, "")}
    return {"data": data | {"lensed": False}, "experiment": experiment}


def row(label, values, errors=None, digits=3):
    """Print one line of a Markdown table."""
    cells = [f"{value:.{digits}f}" for value in values]
    if errors is not None:
        cells = [f"{cell} ± {error:.{digits}f}" for cell, error in zip(cells, errors, strict=True)]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)
