"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.ticker import FuncFormatter, LogLocator

from dshape._errors import InputError

PLAIN_NUMBER = FuncFormatter(
    lambda value, _: f"{value:g}" if value < 1e4 else f"{value:.0e}".replace("+0", "")
)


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


def label_logarithmic(colorbar: Colorbar) -> None:
    """Put plain numbers on a logarithmic colour bar, whether it spans many decades or few."""
    low, high = colorbar.mappable.get_clim()
    steps = (1,) if high > 1e3 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
    colorbar.locator, colorbar.formatter = LogLocator(subs=tuple(steps), numticks=99), PLAIN_NUMBER
    colorbar.minorticks_off()


def literal(text: str) -> str:
    """Return a user's text so that matplotlib reads no mathematics in it, and hides none of it."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))


def require_data(kind: str) -> None:
    """Refuse to draw the estimates of a forecast, which are all zero."""
    if kind == "forecast":
        raise InputError("A forecast has no signal-to-noise; draw its errors.")
