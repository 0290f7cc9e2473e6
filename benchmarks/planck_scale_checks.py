"""What the finished run of planck_scale.py says about dshape."""

import dataclasses

import numpy as np
from watch import fisher_seconds

import dshape

CAMPAIGN = 401  # skies
STANDARD = ["local", "equilateral", "orthogonal"]
MU = np.r_[1j * np.arange(0.05, 1.45, 0.05), np.arange(0, 6.01, 0.05)]


def mean_and_error(values):
    return np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(len(values))


def against_baseline(costs, n_skies):
    """Return the core-seconds of a sky, the Fisher matrix and the campaign, and their ratios."""
    measured, paper = costs["measured"], costs["baseline"]
    fisher = fisher_seconds(measured["tasks"])
    sky = (measured["cpu"] - measured["driver cpu"] - fisher) / n_skies
    # The driver's time is mostly that of the windows, which are summed once.
    campaign = fisher + CAMPAIGN * sky + measured["driver cpu"]
    whole = n_skies * paper["numerator"] + (500 + 50 * (n_skies - 1)) * paper["linear_simulation"]
    pairs = {
        "the whole analysis": (whole + 20 * paper["fisher_realisation"], measured["cpu"]),
        "Fisher matrix": (20 * paper["fisher_realisation"], fisher),
        "sky": (paper["numerator"], sky),
        "sky, with its share of the driver": (
            paper["numerator"],
            (measured["cpu"] - fisher) / n_skies,
        ),
        "campaign": (paper["campaign"], campaign),
        "campaign, if the baseline shared its linear term": (paper["shared_campaign"], campaign),
    }
    return {name: [theirs, ours, theirs / ours] for name, (theirs, ours) in pairs.items()}


def signal(shape, injected):
    """Return the best mass and amplitude, and Δχ² of the injected ones."""
    scan = dshape.scan_exchange(shape, vertices=injected["vertex"], mu=MU, c_s=injected["c_s"])
    scan = scan.squeeze()
    best, true = (
        scan.sel(mu=abs(scan["snr"]).idxmax()),
        scan.sel(mu=injected["mu"], method="nearest"),
    )
    near = scan["mu"].values[(best["snr"] ** 2 - scan["snr"] ** 2 <= 1).values]
    lost = (
        best["snr"] ** 2 - true["snr"] ** 2 + ((true["fnl"] - injected["fnl"]) / true["sigma"]) ** 2
    )
    return {
        "injected": injected,
        "best": {name: best[name].item() for name in ("mu", "fnl", "sigma", "snr")},
        "mu within one sigma": [near.min(), near.max()],
        "at the injected mass": {name: true[name].item() for name in ("fnl", "sigma")},
        "chi2 of the injected values, less the best": lost.item(),
    }


def standard(result, shape):
    fisher = shape.with_covariance("fisher")
    skies = [dataclasses.replace(fisher, estimate=sky) for sky in fisher.simulations]
    binned = np.array([sky.fit(*STANDARD).fnl for sky in skies])
    direct = result["direct_simulations"].sel(template=STANDARD).values
    sigma = result["direct_fisher_error"].sel(template=STANDARD).values
    rows = {
        "direct error": sigma,
        "direct distance": result["direct_distance"].sel(template=STANDARD).values,
        "binned error": fisher.fit(*STANDARD).sigma,
        "direct scatter over error": direct.std(axis=0, ddof=1) / sigma,
        "direct ISW-lensing bias": result["direct_isw_bias"].sel(template=STANDARD).values,
        "direct mean, and its error": mean_and_error(direct),
        "binned mean, and its error": mean_and_error(binned),
        "correlation": np.diag(np.corrcoef(binned.T, direct.T), len(STANDARD)),
        "rms difference over direct error": np.sqrt(((binned - direct) ** 2).mean(axis=0)) / sigma,
    }
    return {name: np.asarray(values).tolist() for name, values in rows.items()}


def report(out, injected, costs):
    result = dshape.run(out / "run.toml", out / "run")  # other scripts give it other maps
    shape = dshape.Measurement.load(result)
    ratio = (shape.with_covariance("hybrid").error / result["fisher_error"]).dropna("bin").values
    plain = (result["simulations"].std("sim", ddof=1) / result["fisher_error"]).dropna("bin").values
    noise = result["fisher_error_uncertainty"].dropna("bin").values
    return {
        **costs,
        "baseline, dshape, ratio": against_baseline(costs, 1 + result.sizes["sim"]),
        "distance (median, largest)": [*np.nanpercentile(result["distance"], [50, 100])],
        "informative bins": len(ratio),
        "simulated over Fisher error (16%, median, 84%)": [*np.percentile(ratio, [16, 50, 84])],
        "the same from their plain scatter": [*np.percentile(plain, [16, 50, 84])],
        "Monte Carlo noise of the Fisher errors (median, largest)": [np.median(noise), noise.max()],
        # The signal is constant in each bin and zero beyond them, as a fit with no windows assumes.
        "signal": signal(shape.with_windows(None), injected),
        "ISW-lensing, and its error": mean_and_error(
            result["direct_simulations"].sel(template="isw-lensing").values
        ),
        ", ".join(STANDARD): standard(result, shape),
    }
