"""Made-up results in the layout of result.zarr, with errors like Planck's."""

import numpy as np
import pandas as pd
import xarray as xr

from dshape import Binning, Measurement
from dshape.inference.windows import PLANCK

N_S = 0.96
COARSE = Binning(k_min=1e-3, k_max=0.128, per_octave=3, k3_min=0.01)
PAPER = Binning(k_min=2e-4, k_max=0.2048, per_octave=8, k3_min=0.01, x_min=1e-3)
SCALES = Binning(
    k_min=1.6e-4,
    k_max=0.32768,
    per_octave=2,
    projection="3d",
    shapes=[(1, 1), (0.5, 0.5), (1 / 8, 1), (1 / 64, 1)],
)


def result(binning=COARSE, *, n_sims=0, seed=0, left_out=(), signal=0.0, noise=1.0):
    """Estimate `signal` plus noise by solving for the bins that are not `left_out`."""
    rng = np.random.default_rng(seed)
    labels = binning._coordinates
    n, k = len(binning), labels.get("k3", 0.1)
    sigma = 300 / labels["x"] * (0.1 / k + (k / 0.1) ** 4) * rng.uniform(0.9, 1.1, n)
    fisher = 0.4 ** abs(np.arange(n) - np.arange(n)[:, None]) / np.outer(sigma, sigma)
    numerators = rng.standard_normal((1 + 2 * n_sims, n)) @ np.linalg.cholesky(fisher).T
    numerators[0] = noise * numerators[0] + fisher @ (signal * np.ones(n))

    kept = ~np.isin(np.arange(n), left_out)
    block = np.ix_(kept, kept)
    covariance, window = np.full((n, n), np.nan), np.zeros((n, n))
    covariance[block] = np.linalg.inv(fisher[block])
    window[kept] = covariance[block] @ fisher[kept]
    estimates = np.full(numerators.shape, np.nan)
    estimates[:, kept] = numerators[:, kept] @ covariance[block]
    simulations, extra = estimates[1 : 1 + n_sims], estimates[1 + n_sims :]
    square = ("bin", "bin2")
    return xr.Dataset(
        {
            "estimate": ("bin", estimates[0]),
            "numerator": ("bin", numerators[0]),
            "informative": ("bin", kept),
            "fisher": (square, fisher),
            "covariance": (square, covariance),
            "window": (square, window),
            "simulations": (("sim", "bin"), simulations),
            "simulations_cubic": (("sim", "bin"), simulations + extra * 0.03 / labels["x"]),
        },
        {name: ("bin", values) for name, values in labels.items()},
        {"n_s": N_S, "per_octave": binning.per_octave, "format_version": 1},
    )


def with_direct(dataset, names, numerator, fisher):
    return dataset.assign(
        direct_numerator=("template", numerator),
        direct_fisher=(("template", "template2"), fisher),
    ).assign_coords(template=("template", pd.Index(names)))


def like_planck(seed=0):
    """Return noise with the covariance of the forecast behind the windows of Planck's bins."""
    with np.load(PLANCK) as arrays:
        x, y, root = arrays["x"], arrays["y"], arrays["mixing"]
    estimate = root @ np.random.default_rng(seed).standard_normal(len(x))
    return Measurement(x=x, y=y, estimate=estimate, covariance=root @ root.T)
