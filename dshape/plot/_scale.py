"""Figures of the shape against scale."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dshape.plot._squeezed import draw_errors
from dshape.plot._style import axes_or_new, require_data

_K_LABEL = r"$k = k_3$ [1/Mpc]"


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
        ax.errorbar(k, shape["snr"], 1, label=str(shape["shape"].item()), **style)  # type: ignore[arg-type]
        if "simulation_mean" in shape:
            ax.plot(k, shape["simulation_mean"] / shape["error"], color=f"C{n}", lw=0.8)
    limit = np.nanmax(abs(scales["snr"].to_numpy()), initial=2) + 1
    ax.set(
        xscale="log", xlabel=_K_LABEL, ylabel=r"$S\,/\,\sigma(S)$", ylim=(-1.1 * limit, 1.4 * limit)
    )
    ax.legend(ncols=2, fontsize="small", frameon=False, loc="upper center")
    return ax


def scale_errors(scales: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the errors against k from `dshape.scale_dependence`: Fisher, simulated and cubic."""
    ax = axes_or_new(ax)
    handles, kinds = [], []
    for n in range(scales.sizes["shape"]):
        shape, before = scales.isel(shape=n), len(ax.lines)
        statistics = {str(name): values.to_numpy() for name, values in shape.items()}
        draw_errors(ax, shape["k"].to_numpy(), statistics, 3 * [f"C{n}"])
        handles.append(Line2D([], [], color=f"C{n}", lw=4, label=str(shape["shape"].item())))
        kinds = list(ax.lines[before:])
    for line in kinds:
        key = Line2D([], [])
        key.update_from(line)
        key.set_color("0.3")
        handles.append(key)
    ax.set(xlabel=_K_LABEL, ylabel=r"$\sigma(S)$")
    ax.legend(handles=handles, fontsize="small", frameon=False)
    return ax
