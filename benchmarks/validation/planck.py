"""Measure real Planck temperature maps: shape against direct f_NL, and the shape against scale."""

from pathlib import Path

import numpy as np

import dshape
from validation.common import TEMPLATES, command_line, row

# With the full linear term, bins and direct templates share the noise of its few simulations.
ESTIMATOR = {"direct": TEMPLATES, "linear_term": "full"}
BINNING = {"k_min": 1e-4, "k_max": 0.1024, "per_octave": 4, "k3_min": 1.6e-3}
SCALES = {"k_min": 5e-5, "k_max": 0.0256, "per_octave": 2, "k3_min": 7e-4}
# The file, its unit, and the FWHM of its beam in arcmin.
MAPS = {
    "SMICA 2015": ("pr2_smica_T_n128.fits", "K", 5.0),
    "SMICA 2018": ("pr3_smica_T_n128_60arcmin.fits", "uK", 60.0),
    "SEVEM 2018": ("pr3_sevem_T_n128_60arcmin.fits", "uK", 60.0),
}


def planck_survey(sky, name, lmax):
    """Return [data] and [experiment] for one of `MAPS` in the folder `sky`."""
    file, unit, fwhm = MAPS[name]
    return {
        "data": {
            "map": str(sky / file),
            "unit": unit,
            "mask": str(sky / "common_mask_T_n128.fits"),
        },
        "experiment": {
            "fields": "T",
            "lmax": lmax,
            "beam_fwhm_arcmin": fwhm,
            "noise_uk_arcmin": {"T": 35.0},
        },
    }


def amplitudes(result):
    """Return the fits to the shape and from the direct estimators, with Fisher errors."""
    shape = dshape.Measurement.load(result).with_covariance("fisher").with_windows(None)
    return shape.fit(*TEMPLATES), shape.fit_direct(*TEMPLATES)


def compare(options, names, lmax, n_fisher):
    """Measure maps with one beam in one folder, so that they share Fisher and linear terms."""
    results, out = [], options.out / "planck" / f"{names[0][-4:]}-{lmax}"
    for name in names:
        config = planck_survey(options.sky, name, lmax) | {
            "binning": BINNING,
            "estimator": ESTIMATOR,
            "monte_carlo": {"n_linear": 25, "n_covariance": 0, "n_fisher": n_fisher},
            "cluster": {"workers": options.workers},
        }
        results.append(dshape.run(config, out, progress=False))
        shape, direct = amplitudes(results[-1])
        print(f"{name}, lmax {lmax}: χ² = {shape.chi2:.1f} in {shape.dof} bins;", *TEMPLATES)
        row("shape", shape.fnl, shape.sigma, digits=0)
        row("direct", direct.fnl, direct.sigma, digits=0)
        row("difference in σ", (shape.fnl - direct.fnl) / direct.sigma, digits=2)
    if len(results) == 2:
        print(" minus ".join(names), "in σ")
        for label, one, other in zip(("shape", "direct"), *map(amplitudes, results), strict=True):
            row(label, (one.fnl - other.fnl) / one.sigma, digits=2)
        bins = abs(results[0]["estimate"] - results[1]["estimate"]) / results[0]["error"]
        row("bins: rms, greatest", [np.sqrt((bins**2).mean().item()), bins.max().item()], digits=2)


def scales(options):
    out = options.out / "planck" / "scales"
    config = planck_survey(options.sky, "SMICA 2015", 250) | {
        "binning": SCALES | {"projection": "3d", "shapes": "paper"},
        "monte_carlo": {"n_linear": 100, "n_covariance": 100, "n_fisher": 6},
        "cluster": {"workers": options.workers},
    }
    shape = dshape.Measurement.load(dshape.run(config, out, progress=False))
    found = dshape.scale_dependence(shape)
    print(shape, dshape.look_elsewhere(shape), f"Figure: {out / 'shape.png'}", sep="\n")
    print(*found["shape"].values, sep=", ")
    row("largest |S/N|", abs(found["snr"]).max("k").values, digits=1)
    row("least error", found["error"].min("k").values, digits=0)
    row("its k", found["error"].idxmin("k").values, digits=4)
    for name in ("simulation_error", "cubic_error"):
        row(f"{name} over Fisher", (found[name] / found["fisher_error"]).mean("k").values, digits=2)


def main():
    parser = command_line(__doc__)
    parser.add_argument("sky", type=Path, help="the folder of the maps and the mask")
    parser.add_argument("--only", choices=["2015", "2018", "scales"])
    options = parser.parse_args()
    if options.only in (None, "2015"):
        compare(options, ["SMICA 2015"], 250, n_fisher=2)
    if options.only in (None, "2018"):
        compare(options, ["SMICA 2018", "SEVEM 2018"], 128, n_fisher=3)
    if options.only in (None, "scales"):
        scales(options)


if __name__ == "__main__":
    main()
