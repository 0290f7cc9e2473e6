"""Curves of estimates and errors: against x, in bands or along y = 1, and against scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dshape._errors import InputError
from dshape.inference.bands import Bands
from dshape.inference.fit import Fit
from dshape.inference.measurement import Measurement
from dshape.inference.scale import bin_statistics
from dshape.models.bins import Triangles
from dshape.models.formula import PIVOT, ScaleDependentError
from dshape.models.registry import STANDARD
from dshape.models.template import Template, TemplateLike, as_template
from dshape.plot._plane import require_plane
from dshape.plot._style import (
    axes_or_new,
    label_logarithmic,
    label_ratio,
    literal,
    panel_below,
    require_data,
    template_label,
)

_MODELS = ("local", "equilateral", "collider:mu=4.8")  # the last has a mass of 5 H
_X_LABEL = r"$x = k_1/k_3$, at $y = 1$"
_K_LABEL = r"$k = k_3$ [1/Mpc]"


def squeezed_limit(
    measurement: Measurement,
    models: Sequence[TemplateLike] = _MODELS,
    *,
    x_min: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw x S(x, 1), whose noise is nearly flat, with models at their fitted amplitudes.

    A fit is far more precise than any one bin, so a panel below enlarges the models, with their
    ±1σ bands.

    Parameters
    ----------
    measurement
        A measurement, or a forecast, of which only the band of errors is drawn.
    models
        Templates, each fitted alone to all the bins. A forecast shows them at f_NL = 1σ.
    x_min
        Leave out the bins below this. By default, start where x σ is within five times its least.
    ax
        Where to draw.
    """
    bins = _edge(measurement, x_min or 0)
    if x_min is None:  # the softest bins are so noisy that they would flatten all the rest
        noise = (measurement.x * measurement.error)[bins]
        bins = bins[np.argmax(noise <= 5 * noise.min()) :]
    ax = axes_or_new(ax, (7.5, 5.2))
    x, statistics = measurement.x[bins], bin_statistics(measurement)
    error = x * measurement.error[bins]
    band = x * statistics.get("fisher_error", measurement.error)[bins]
    label = r"$\pm1\sigma$" + ", Fisher" * ("fisher_error" in statistics)
    ax.fill_between(x, -band, band, color="0.87", lw=0, label=label)
    ax.axhline(0, color="0.5", lw=0.5)
    if measurement.kind != "forecast":
        estimate = x * measurement.estimate[bins]
        ax.errorbar(x, estimate, error, fmt="o", color="k", ms=3, lw=0.8, label="measured")

    ax.set(xscale="log", ylabel=r"$x\,S(x, 1)$")
    listed = _templates(models)
    lowest = panel_below(ax, 0.33) if len(listed) else ax
    fitter = measurement._bin_fitter(False, any_scale=True)  # the figure shows the bins
    for n, template in enumerate(listed):
        fit = fitter.fit([template], [fitter.predict(template)], False)
        at, curve, note = _curve(measurement, template, bins)
        amplitude = fit.sigma[0] if fit.forecast else fit.fnl[0]
        label = rf"{template_label(template.name)}{note}: $f_{{\rm NL}} = {_amplitude(fit)}$"
        ax.plot(at, amplitude * curve, color=f"C{n}", label=label)
        lowest.plot(at, amplitude * curve, color=f"C{n}")
        band = [(fit.fnl[0] + sign * fit.sigma[0]) * curve for sign in (-1, 1)]
        lowest.fill_between(at, *band, color=f"C{n}", alpha=0.2, lw=0)
    if lowest is not ax:
        lowest.axhline(0, color="0.5", lw=0.5)
        lowest.set_ylabel("models, enlarged")
    lowest.set_xlabel(_X_LABEL)
    label_ratio(ax, x[0])
    ax.legend(ncols=2, fontsize="small", frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def bands(
    measurement: Measurement, models: Sequence[TemplateLike] = STANDARD, *, ax: Axes | None = None
) -> Axes:
    """Draw x S in a few bands of x, with models at their fitted amplitudes.

    This is the figure in which to look for a signal. Each band averages over y and over scale, and
    the bands are decorrelated, so that their errors can be judged by eye. The models are averaged
    in the same way, and the one that fits best is drawn boldly if its S/N is over 3.

    Parameters
    ----------
    measurement
        A measurement with the 2D or the 3D projection.
    models
        Templates, each fitted alone to all the bins.
    ax
        Where to draw.
    """
    require_data(measurement.kind)
    found = Bands.of(measurement)
    templates = _templates(models)
    fitter = measurement._bin_fitter(False, any_scale=True)  # the figure shows the bins
    predictions = [*map(fitter.predict, templates)]
    fits = [fitter.fit([t], [p], False) for t, p in zip(templates, predictions, strict=True)]
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.5", lw=0.7)
    largest = max([3.0, *(abs(fit.snr[0]) for fit in fits)])
    for n, (prediction, fit) in enumerate(zip(predictions, fits, strict=True)):
        style: dict = {"lw": 2.5} if abs(fit.snr[0]) == largest else {"lw": 1.2, "ls": "--"}
        curve = fit.fnl[0] * found.expected(prediction.values)
        label = rf"{template_label(fit.names[0])}: $f_{{\rm NL}} = {_amplitude(fit)}$"
        ax.plot(found.x, curve, marker=".", color=f"C{n}", label=label, **style)
    ax.errorbar(found.x, found.estimate, found.error, fmt="o", color="k", ms=5, label="measured")
    ax.set(xscale="log", xlabel=r"$x = k_1/k_3$", ylabel=r"$x\,S$, averaged in bands")
    label_ratio(ax, found.x[0])
    # Make room for the legend, above all but the last few bands.
    (low, high), under = ax.get_ylim(), (found.estimate + found.error)[: 1 + 3 * len(found.x) // 4]
    ax.set_ylim(low, max(high, low + (under.max() - low) / max(0.4, 0.88 - 0.08 * len(fits))))
    ax.legend(frameon=False, loc="upper left")
    return ax


def _templates(models: Any) -> list[Template]:
    """Take a list of templates, or one name, function or `Template`."""
    is_one = isinstance(models, str | Template) or callable(models)
    return [as_template(model) for model in ([models] if is_one else models)]


def _amplitude(fit: Fit) -> str:
    """Return the first f_NL of a fit and its error, as mathematics."""
    return fit._cells(fit.fnl, fit.sigma)[0].latex.strip("$")


def _curve(
    measurement: Measurement, template: Template, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return x, x S(x, 1) across `bins`, and words for the legend."""
    x = measurement.x[bins]
    if template._is_binned:
        return x, x * measurement.evaluate(template)[bins], ""
    x = np.geomspace(x[0], x[-1], 400)

    def curve(k3: np.ndarray | None) -> np.ndarray:
        return x * template._values(Triangles.at_centres(x, x**0, k3, measurement._spectrum))

    try:
        return x, curve(None), ""
    except ScaleDependentError:
        return x, curve(PIVOT * x**0), f" at $k_3$ = {PIVOT}/Mpc"


def error_comparison(measurement: Measurement, *, ax: Axes | None = None) -> Axes:
    """Draw the Fisher errors at y = 1, and the simulations' with and without the linear term.

    A panel below has their ratios, in a band of the scatter that so many simulations leave.
    """
    bins = _edge(measurement, 0)
    lowest = ax = axes_or_new(ax, (6.4, 5.0))
    x = measurement.x[bins]
    statistics = {name: values[bins] for name, values in bin_statistics(measurement).items()}
    _draw_errors(ax, x, statistics, ("k", "C3", "C0"))
    if {"fisher_error", "simulation_error"} <= set(statistics):
        assert measurement.simulations is not None
        lowest, scatter = panel_below(ax, 0.3), (2 * len(measurement.simulations) - 2) ** -0.5
        lowest.axhspan(1 - scatter, 1 + scatter, color="0.87", lw=0)
        ratios = {name: v / statistics["fisher_error"] for name, v in statistics.items()}
        _draw_errors(lowest, x, ratios, ("k", "C3", "C0"))
        lowest.set_ylabel("over Fisher")
        label_logarithmic(lowest.yaxis, *lowest.get_ylim())
    ax.set_ylabel(r"$\sigma(S)$")
    lowest.set_xlabel(_X_LABEL)
    label_ratio(ax, x[0])
    ax.legend(frameon=False)
    return ax


def scale_signal_to_noise(scales: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the S/N against k from `dshape.scale_dependence`, and the simulations' mean as lines."""
    require_data(scales.attrs["kind"])
    ax = axes_or_new(ax)
    ax.axhspan(-1, 1, color="0.92", lw=0)
    ax.axhline(0, color="0.5", lw=0.5)
    count = scales.sizes["shape"]
    for n in range(count):
        shape = scales.isel(shape=n)
        k = shape["k"] * 1.04 ** (n - (count - 1) / 2)  # side by side, not on top of each other
        style = {"fmt": "o", "color": f"C{n}", "ms": 3.5, "lw": 0.6}
        ax.errorbar(k, shape["snr"], 1, label=_name(shape), **style)  # type: ignore[arg-type]
        if "simulation_mean" in shape:
            ax.plot(k, shape["simulation_mean"] / shape["error"], color=f"C{n}", lw=0.8)
    limit = np.nanmax(abs(scales["snr"].to_numpy()), initial=2) + 1
    if "simulation_mean" in scales:
        ax.plot([], [], color="0.3", lw=0.8, label="mean of the simulations")
    symbol = _symbol(scales)
    ax.set(xscale="log", ylabel=rf"${symbol}\,/\,\sigma({symbol})$")
    ax.set(xlabel=_K_LABEL, ylim=(-1.1 * limit, 1.4 * limit))
    label_logarithmic(ax.xaxis, *ax.get_xlim())
    ax.legend(ncols=2, fontsize="small", frameon=False, loc="upper center")
    return ax


def scale_errors(scales: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the errors against k from `dshape.scale_dependence`: Fisher, simulated and cubic."""
    ax = axes_or_new(ax)
    handles, kinds = [], []
    for n in range(scales.sizes["shape"]):
        shape, before = scales.isel(shape=n), len(ax.lines)
        statistics = {str(name): values.to_numpy() for name, values in shape.items()}
        _draw_errors(ax, shape["k"].to_numpy(), statistics, 3 * [f"C{n}"])
        handles.append(Line2D([], [], color=f"C{n}", lw=4, label=_name(shape)))
        kinds = list(ax.lines[before:])
    for line in kinds:
        key = Line2D([], [])
        key.update_from(line)
        key.set_color("0.3")
        handles.append(key)
    ax.set(xlabel=_K_LABEL, ylabel=rf"$\sigma({_symbol(scales)})$")
    label_logarithmic(ax.xaxis, *ax.get_xlim())
    ax.legend(handles=handles, fontsize="small", frameon=False)
    return ax


def _name(shape: xr.Dataset) -> str:
    return literal(str(shape["shape"].item()))


def _symbol(scales: xr.Dataset) -> str:
    return r"f_{\rm NL}" if scales["x"].isnull().all() else "S"


def _draw_errors(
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
