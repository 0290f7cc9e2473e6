"""The p-values of null tests over skies that healpy draws; a contaminant; SMICA against SEVEM."""

import dataclasses
import warnings
from pathlib import Path

import healpy
import numpy as np
from distributed import Client
from scipy import ndimage, stats

import dshape
from dshape.sky.toy import toy_footprint
from dshape.templates.camb import lensed_spectra
from validation.common import command_line, row

NSIDE, LMAX, FWHM = 32, 64, 120
BARE = {"unit": "uK", "ordering": "ring"}
BEAM = healpy.gauss_beam(np.radians(FWHM / 60), 3 * NSIDE - 1)
FOOTPRINT = toy_footprint(NSIDE, "TE", {"T": 600, "E": 10})  # that of one split


def fresh_splits(count, rng):
    """Return two splits of each of `count` skies, shape (2, sky, stokes, pixel)."""
    cl, (l, m) = lensed_spectra(dshape.Cosmology(), len(BEAM) - 1), healpy.Alm.getlm(len(BEAM) - 1)
    slope, skies = cl.te / np.maximum(cl.tt, 1e-30), []
    for _ in range(count):
        real, imaginary = rng.normal(size=(2, 2, len(l)))
        a, b = np.where(m, (real + 1j * imaginary) / np.sqrt(2), real)
        t = a * np.sqrt(cl.tt[l])
        e = slope[l] * t + b * np.sqrt((cl.ee - slope * cl.te)[l])
        skies.append(healpy.alm2map(np.array([t, e, 0 * e]) * BEAM[l], NSIDE))
    noise = rng.normal(size=(2, *np.shape(skies))) * np.sqrt(FOOTPRINT.noise_variance[[0, 1, 1]])
    return (skies + noise).astype(np.float32)


def configuration(sky, count, fields="TE", noise_seed=1, null=False, cut=0):
    latitude = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
    masks = dict(zip("TE", FOOTPRINT.mask * (abs(latitude) >= cut), strict=True))
    variances = FOOTPRINT.noise_variance / (2 if null else 1)
    experiment = {"fields": fields, "lmax": LMAX, "beam_fwhm_arcmin": FWHM, "pixel_window": False}
    experiment["noise_variance"] = {
        f: {"array": v, "unit": "uK2"} for f, v in zip("TE", variances, strict=True)
    }
    return {
        "data": {"map": sky, "mask": masks, "null": null, "lensed": False, **BARE},
        "experiment": experiment,
        "binning": {"k_min": 2e-4, "k_max": 6.4e-3, "per_octave": 1, "k3_min": 1e-3},
        "monte_carlo": {
            "n_linear": 0,
            "n_covariance": count,
            "n_fisher": 2,
            "noise_seed": noise_seed,
        },
        "estimator": {"linear_term": "soft"},
    }


def simulated(folder, count):
    rng = np.random.default_rng(0)
    first, second = fresh_splits(count, rng)
    analyses = {
        "null": ((first - second) / 2, {"null": True}),
        "first": (first, {}),
        "second": (second, {"noise_seed": 2}),
        "cut": (first, {"cut": 30}),
        "T": (first, {"fields": "T"}),
        "E": (first, {"fields": "E"}),
    }
    runs, fresh = {}, {}
    for name, (skies, options) in analyses.items():
        config = configuration(skies[0], count, **options)
        runs[name] = dshape.Measurement.load(dshape.run(config, folder / name, progress=False))
        # Given as simulations, all the fresh skies pass through the estimator in one run.
        config["simulations"] = {"files": skies, **BARE}
        fresh[name] = dshape.run(
            config, folder / f"{name}-fresh", progress=False
        ).simulations.values
    print("share of p ≤ 0.05, share of p ≤ 0.5, mean χ² per bin, p of Kolmogorov-Smirnov")
    for names in (["null"], ["first", "second"], ["first", "cut"], ["T", "E"]):
        tests = [
            dshape.null_test(*(dataclasses.replace(runs[n], estimate=fresh[n][i]) for n in names))
            for i in range(count)
        ]
        p, chi2 = np.transpose([(test.p_value, test.chi2) for test in tests])
        same = stats.ks_2samp(chi2, tests[0].simulated_chi2).pvalue
        row(
            " − ".join(names),
            [np.mean(p <= 0.05), np.mean(p <= 0.5), chi2.mean() / tests[0].dof, same],
        )

    spots = np.bincount(rng.integers(first.shape[-1], size=20), minlength=first.shape[-1])
    spots = healpy.smoothing(1.0 * spots, beam_window=BEAM)
    for peak in (0, 50, 100, 200):
        dirty = first[0] + np.outer([peak, 0, 0], spots / np.sort(spots)[-10])
        results = []
        for name, sky, options in (
            ("null", (dirty - second[0]) / 2, {"null": True}),
            ("first", dirty, {}),
        ):
            config = configuration(sky, count, **options)
            config["data"]["check"] = False
            results.append(dshape.run(config, folder / name, progress=False))
        tests = dshape.null_test(results[0]), dshape.null_test(results[1], runs["second"])
        row(
            f"20 spots of {peak} µK: χ² and p, null and first − second",
            [v for t in tests for v in (t.chi2, t.p_value)],
        )


def planck(folder, sky):
    paths = [sky / f"pr3_{name}_T_n128_60arcmin.fits" for name in ("smica", "sevem")]
    mask = healpy.read_map(sky / "common_mask_T_n128.fits")
    difference = np.subtract(*map(healpy.read_map, paths))
    difference = healpy.remove_dipole(np.where(mask, difference, healpy.UNSEEN))
    power = healpy.anafast(mask * difference, lmax=200) / mask.mean()
    noise = ndimage.uniform_filter1d(power[2:], 9) / 2
    experiment = {"fields": "T", "lmax": 128, "beam_fwhm_arcmin": 60}
    experiment["noise_spectrum"] = {"array": noise, "first_l": 2, "form": "Cl", "unit": "uK2"}
    results = []
    for seed, path in enumerate(paths):
        config = {
            "data": {"map": path, "unit": "uK", "mask": sky / "common_mask_T_n128.fits"},
            "experiment": experiment,
            "binning": {"k_min": 2e-4, "k_max": 0.0128, "per_octave": 2, "k3_min": 1.5e-3},
            "monte_carlo": {"n_covariance": 200, "n_fisher": 2, "noise_seed": seed},
        }
        results.append(
            dshape.Measurement.load(dshape.run(config, folder / path.stem, progress=False))
        )
        print(results[-1].fit("local", "equilateral", "orthogonal"))
    print(test := dshape.null_test(*results))
    row(
        "median error of the difference over that of SMICA",
        [np.median(test.error / results[0].error[results[0].informative])],
    )
    dshape.plot.null_test(dataclasses.replace(test, name="SMICA − SEVEM")).savefig(
        folder / "smica-sevem.png"
    )


def main():
    parser = command_line(__doc__)
    parser.add_argument("--skies", type=int, default=200, help="0 for none")
    parser.add_argument("--sky", type=Path, help="the folder of the Planck maps")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph")
    with Client(n_workers=options.workers, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        if options.skies:
            simulated(options.out / "null", options.skies)
        if options.sky:
            planck(options.out / "null", options.sky)


if __name__ == "__main__":
    main()
