"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter

from dshape._errors import InputError

PLAIN_NUMBER = FuncFormatter(lambda value, _: f"{value:g}")


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, which a notebook shows by itself."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def snr_colours(snr: np.ndarray) -> dict:
    """Return a diverging colour scale that reaches 3σ at least, so that noise looks like noise."""
    limit = np.nanmax(abs(snr), initial=3)
    return {"cmap": "RdBu_r", "norm": Normalize(-limit, limit)}


def error_colours(error: np.ndarray, decades: float) -> tuple[dict, str]:
    """Return a logarithmic colour scale of at most `decades`, and the ends that it clips."""
    low, high = np.nanmin(error), np.nanmax(error)
    top = max(min(high, low * 10**decades), low * 1.1)
    return {"cmap": "viridis", "norm": LogNorm(low, top)}, "max" if high > top else "neither"


def literal(text: str) -> str:
    """Return a user's text so that matplotlib reads no mathematics in it, and hides none of it."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))


def require_data(kind: str) -> None:
    """Refuse to draw the estimates of a forecast, which are all zero."""
    if kind == "forecast":
        raise InputError("A forecast has no signal-to-noise; draw its errors.")
