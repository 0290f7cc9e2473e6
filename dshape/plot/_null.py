"""The figures that check a run: a null test, and the spectra of the data against the model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from dshape.inference.null import NullTest
from dshape.plot._style import label_ratio, literal

if TYPE_CHECKING:
    from dshape.files.maps.mismatch import PowerRatio


def null_test(test: NullTest) -> Figure:
    """Return the S/N in each bin of a null test, and its χ² among those of the simulations."""
    figure = Figure((9, 3.6), dpi=150, layout="constrained")
    bins, totals = figure.subplots(1, 2, width_ratios=[3, 2])
    for sigmas in (1, 2):
        bins.axhspan(-sigmas, sigmas, color="0.5", alpha=0.12, lw=0)
    snr = test.difference / test.error
    points = bins.scatter(test.x, snr, c=test.y, s=22, vmin=0.5, vmax=1)
    figure.colorbar(points, ax=bins, label=r"$y = k_2/k_3$", pad=0.02)
    limit = 1.1 * max(3, abs(snr).max())
    bins.set(xscale="log", ylim=(-limit, limit), xlabel=r"$x = k_1/k_3$")
    bins.set_ylabel(r"$\Delta S\,/\,\sigma(\Delta S)$")
    label_ratio(bins)

    simulated = test.simulated_chi2
    far = test.chi2 > 5 * simulated.max()
    edges = (np.geomspace if far else np.linspace)(simulated.min(), simulated.max(), 16)
    totals.hist(simulated, list(edges), color="0.7", label="simulations")
    totals.axvline(test.chi2, color="C3", label="data")
    totals.set(xscale="log" if far else "linear", xlabel=r"$\chi^2$", ylabel="skies")
    totals.legend(fontsize="small")
    figure.suptitle(f"{literal(test.name)}\n{test._verdict()}", fontsize="medium", wrap=True)
    return figure


def spectra(bands: "Sequence[PowerRatio]") -> Figure:
    """Return the band powers of the masked data and of the model, and their ratio."""
    names = list(dict.fromkeys(band.spectrum for band in bands))
    figure = Figure((4.5 * len(names), 4.2), dpi=150, layout="constrained")
    axes = figure.subplots(2, len(names), sharex=True, squeeze=False, height_ratios=[2, 1])
    for name, (power, ratios) in zip(names, axes.T, strict=True):
        own = [band for band in bands if band.spectrum == name]
        l, model, ratio, sigma = np.transpose(
            [((band.first + band.last) / 2, band.model, band.ratio, band.sigma) for band in own]
        )
        model = model * l * (l + 1) / (2 * np.pi)
        power.plot(l, model, ".-", color="0.4", label="model, with beam and noise")
        power.errorbar(l, model * ratio, model * sigma, fmt="o", ms=4, label="data")
        power.set(xscale="log", yscale="log", title=name, ylabel=r"$D_\ell$ [µK²]")
        power.legend(fontsize="small")
        ratios.axhline(1, color="0.4", lw=0.8)
        ratios.errorbar(l, ratio, sigma, fmt="o", ms=4)
        ratios.set(xlabel=r"$\ell$", ylabel="data / model")
        label_ratio(ratios)
    return figure
