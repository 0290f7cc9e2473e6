"""The figure of the demo: a known signal, and what was recovered."""

import numpy as np
from matplotlib.figure import Figure

from dshape.inference.measurement import Measurement
from dshape.plot._plane import signal_to_noise
from dshape.plot._style import label_ratio, template_label


def recovery(measurement: Measurement, template: str, injected: float) -> Figure:
    """Return the S/N of each bin alone, beside the f_NL that each bin at y = 1 gives."""
    figure = Figure((11.8, 4.2), dpi=150, layout="constrained")
    plane, edge = figure.subplots(1, 2, width_ratios=[6, 5])
    signal_to_noise(measurement, alone=True, ax=plane)

    likelihood, kept = measurement._likelihood, measurement.informative
    white = likelihood.whitener
    response = likelihood.whiten(measurement.evaluate(template)) @ white
    fnl = likelihood.data @ white / response
    error = np.linalg.norm(white, axis=0) / abs(response)
    x, shown = measurement.x[kept], np.isclose(measurement.y[kept], 1)
    fit = measurement.fit(template)
    best, sigma = fit.fnl[0], fit.sigma[0]
    edge.axhline(0, color="0.3", lw=0.8, label="no signal")
    edge.axhline(injected, color="C3", ls="--", label="injected")
    edge.axhspan(best - sigma, best + sigma, color="C0", alpha=0.25, lw=0, label="fit to all bins")
    style: dict = {"fmt": "o", "color": "k", "ms": 4, "lw": 0.9, "label": "each bin alone"}
    edge.errorbar(x[shown], fnl[shown], error[shown], **style)
    edge.set(xscale="log", xlabel=r"$x = k_1/k_3$, at $y = 1$", ylabel=r"$f_{\rm NL}$")
    edge.set_ylim(sorted([-0.6 * injected, 2.2 * injected]))
    label_ratio(edge, x.min())
    edge.legend(ncols=2, fontsize="small", frameon=False, loc="lower left")
    figure.suptitle(
        rf"{template_label(template)} $f_{{\rm NL}}$ = {injected:.0f} was injected, and "
        f"{best:.0f} ± {sigma:.0f} is recovered"
    )
    return figure
