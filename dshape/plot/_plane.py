"""Maps of the (x, y) plane. Both axes are logarithmic, so that every bin has the same size."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import FuncNorm
from matplotlib.ticker import NullLocator

from dshape._errors import InputError
from dshape.inference.measurement import Measurement
from dshape.inference.scale import bin_statistics
from dshape.plot._style import (
    PLAIN_NUMBER,
    axes_or_new,
    label_logarithmic,
    require_data,
    snr_colours,
)

_SIZE = (9.0, 3.2)
_ERROR_DECADES = 6
_KINDS = {"fisher": "Fisher", "simulation": "simulations"}


def signal_to_noise(measurement: Measurement, *, ax: Axes | None = None) -> Axes:
    """Draw the S/N of each bin on the (x, y) plane. Bins that were left out are grey."""
    require_data(measurement.kind)
    require_plane(measurement)
    ax = axes_or_new(ax, _SIZE)
    cells = _draw_cells(ax, measurement, measurement.snr, snr_colours(measurement.snr))
    ax.figure.colorbar(cells, ax=ax, label=r"$S\,/\,\sigma(S)$", pad=0.015)
    return ax


def errors(measurement: Measurement, *, kind: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the error of each bin on the (x, y) plane.

    Parameters
    ----------
    measurement
        A measurement or a forecast.
    kind
        ``"fisher"`` or ``"simulation"``, on one colour scale. By default, the measurement's own.
    ax
        Where to draw.
    """
    require_plane(measurement)
    values = measurement.error if kind is None else bin_statistics(measurement).get(f"{kind}_error")
    if values is None or kind not in (None, *_KINDS):
        raise InputError(
            f'{measurement.name} has no errors of kind {kind!r}; "fisher" needs a Fisher matrix '
            'and "simulation" needs simulations.'
        )
    ax = axes_or_new(ax, _SIZE)
    norm = _error_scale(measurement.error)
    cells = _draw_cells(ax, measurement, values, {"cmap": "viridis", "norm": norm})
    extend = "max" if np.nanmax(values) > norm.vmax else "neither"
    label = r"$\sigma(S)$" + (f", {_KINDS[kind]}" if kind else "")
    label_logarithmic(ax.figure.colorbar(cells, ax=ax, label=label, extend=extend, pad=0.015))
    return ax


def _error_scale(error: np.ndarray) -> FuncNorm:
    """Return a logarithmic scale stretched at the low end, where most of the bins lie."""
    low = 0.8 * np.nanmin(error)
    high = min(1.25 * np.nanmax(error), low * 10**_ERROR_DECADES)
    stretch = (
        lambda value: np.arcsinh(np.log(np.maximum(value / low, 1e-300))),
        lambda position: low * np.exp(np.sinh(position)),
    )
    return FuncNorm(stretch, low, high)


def require_plane(measurement: Measurement) -> None:
    """Refuse bins that are not points of the (x, y) plane."""
    if measurement.projection != "2d":
        raise InputError(
            f'{measurement.name} has the projection "{measurement.projection}", and this figure '
            'needs "2d"; draw its summary.'
        )


def _draw_cells(
    ax: Axes, measurement: Measurement, values: np.ndarray, colours: dict
) -> PolyCollection:
    half = 2 ** (0.5 / (measurement.per_octave or 8))
    corners = half ** np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    polygons = np.column_stack([measurement.x, measurement.y])[:, None] * corners
    cells = PolyCollection(
        list(polygons), array=np.ma.masked_invalid(values), edgecolor="0.75", lw=0.25, **colours
    )
    cells.set_cmap(cells.get_cmap().with_extremes(bad="0.6"))
    ax.add_collection(cells)

    left = min(measurement.x.min(), 0.25) / half
    x = np.append(np.geomspace(left, 0.5, 200), [1, left])
    ax.plot(x, np.append(np.maximum(x, 1 - x)[:-1], 1), color="0.2", lw=0.5, alpha=0.6)
    ax.set(xscale="log", yscale="log", xlabel=r"$x = k_1/k_3$", ylabel=r"$y = k_2/k_3$")
    ax.set(xlim=(left / 1.03, half * 1.03), ylim=(0.5 / half / 1.02, half * 1.08))
    ax.set_yticks([0.5, 0.6, 0.7, 0.8, 0.9, 1])
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(PLAIN_NUMBER)
    ax.xaxis.set_major_formatter(PLAIN_NUMBER)
    labelled = "25" if left > 0.02 else ""  # the leading digits of the minor ticks with a label
    ax.xaxis.set_minor_formatter(lambda v, _: f"{v:g}" if f"{v:e}"[0] in labelled else "")
    for text, place, ha, va in (
        ("squeezed", (left, half * 1.01), "left", "bottom"),
        ("equilateral", (half, half * 1.01), "right", "bottom"),
        ("folded ", (0.5 / half, 0.5), "right", "center"),
    ):
        ax.annotate(text, place, ha=ha, va=va, fontsize="small", color="0.3")
    return cells
