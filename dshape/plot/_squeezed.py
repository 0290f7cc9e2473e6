"""Figures along the edge y = 1, from the squeezed limit to the equilateral corner."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dshape._errors import InputError
from dshape.inference.measurement import Measurement
from dshape.inference.scale import bin_statistics
from dshape.plot._plane import require_plane
from dshape.plot._style import axes_or_new, literal
from dshape.theory.bins import Triangles
from dshape.theory.template import TemplateLike, as_template

_MODELS = ("local", "equilateral", "collider:mu=4.8")  # the last has a mass of 5 H
_X_LABEL = r"$x = k_1/k_3$, at $y = 1$"


def squeezed_limit(
    measurement: Measurement,
    models: Sequence[TemplateLike] = _MODELS,
    *,
    x_min: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw x S(x, 1), whose noise is nearly flat, with models at an arbitrary amplitude.

    Parameters
    ----------
    measurement
        A measurement, or a forecast, of which only the band of errors is drawn.
    models
        Templates, each scaled to peak at twice the typical error.
    x_min
        Leave out the bins below this. By default, start where x σ is within five times its least.
    ax
        Where to draw.
    """
    bins = _edge(measurement, x_min or 0)
    if x_min is None:  # the softest bins are so noisy that they would flatten all the rest
        noise = (measurement.x * measurement.error)[bins]
        bins = bins[np.argmax(noise <= 5 * noise.min()) :]
    ax = axes_or_new(ax, (7.5, 4.2))
    x, statistics = measurement.x[bins], bin_statistics(measurement)
    error = x * measurement.error[bins]
    band = x * statistics.get("fisher_error", measurement.error)[bins]
    label = r"$\pm1\sigma$" + ", Fisher" * ("fisher_error" in statistics)
    ax.fill_between(x, -band, band, color="0.87", lw=0, label=label)
    ax.axhline(0, color="0.5", lw=0.5)
    if measurement.kind != "forecast":
        estimate = x * measurement.estimate[bins]
        ax.errorbar(x, estimate, error, fmt="o", color="k", ms=3, lw=0.8, label="measured")

    fine = np.geomspace(x[0], x[-1], 400)
    rule = Triangles.at_centres(fine, np.ones_like(fine), None, measurement.n_s)
    for n, template in enumerate(map(as_template, [models] if isinstance(models, str) else models)):
        if template._is_binned:
            at, curve = x, x * measurement.evaluate(template)[bins]
        else:
            at, curve = fine, fine * template._binned(len(fine), lambda: rule)
        scale = 2 * np.median(error) / (abs(curve).max() or 1)
        ax.plot(at, scale * curve, color=f"C{n + 1}", label=literal(template.name))
    ax.set(xscale="log", xlabel=_X_LABEL, ylabel=r"$x\,S(x, 1)$")
    ax.legend(ncols=5, fontsize="small", frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def error_comparison(measurement: Measurement, *, ax: Axes | None = None) -> Axes:
    """Draw the Fisher errors at y = 1, and the simulations' with and without the linear term."""
    bins = _edge(measurement, 0)
    ax = axes_or_new(ax)
    statistics = {name: values[bins] for name, values in bin_statistics(measurement).items()}
    draw_errors(ax, measurement.x[bins], statistics, ("k", "C3", "C0"))
    ax.set(xlabel=_X_LABEL, ylabel=r"$\sigma(S)$")
    ax.legend(frameon=False)
    return ax


def draw_errors(
    ax: Axes, at: np.ndarray, statistics: dict[str, np.ndarray], colours: Sequence[str]
) -> None:
    """Draw Fisher errors as a line, simulated ones as dots and cubic-only ones as circles."""
    if "fisher_error" in statistics:
        ax.loglog(at, statistics["fisher_error"], color=colours[0], label="Fisher")
    else:
        ax.loglog(at, statistics["error"], color=colours[0], label="covariance")
    if "simulation_error" in statistics:
        ax.plot(at, statistics["simulation_error"], ".", color=colours[1], label="simulations")
    if "cubic_error" in statistics:
        label = "simulations, no linear term"
        ax.plot(at, statistics["cubic_error"], "o", color=colours[2], mfc="none", label=label)


def _edge(measurement: Measurement, x_min: float) -> np.ndarray:
    """Return the informative bins with y = 1, in order of x."""
    require_plane(measurement)
    on_edge = np.isclose(measurement.y, 1) & (measurement.x >= x_min)
    bins = np.flatnonzero(on_edge & measurement.informative)
    if not len(bins):
        raise InputError(
            f"{measurement.name} has no bin with y = 1 and x >= {x_min:g}; draw its summary."
        )
    return bins[np.argsort(measurement.x[bins])]
