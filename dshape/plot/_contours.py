"""Confidence regions of jointly fitted amplitudes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dshape._errors import InputError
from dshape.inference.fit import Fit
from dshape.plot._style import template_label

_LEVELS = (0.9545, 0.6827)


def contours(fit: Fit, *, label: str | None = None, ax: np.ndarray | None = None) -> np.ndarray:
    """Draw the 68% and 95% regions of each pair of amplitudes, and each one's distribution.

    Parameters
    ----------
    fit
        A joint fit.
    label
        Its entry in the legend.
    ax
        A square array of axes, one row for each template. Pass back the array that this function
        returns to draw a second fit of the same templates over the first.
    """
    n = len(fit.names)
    if n > 1 and not fit.joint:
        raise InputError("Contours need a joint fit; fit with joint=True.")
    if ax is None:
        from matplotlib import pyplot

        ax = corner_axes(pyplot.figure(layout="constrained"), n)
    labels = [rf"$f_{{\rm NL}}$, {template_label(name)}" for name in fit.names]
    if np.shape(ax) != (n, n) or any(
        a.get_xlabel() not in ("", text) for a, text in zip(ax[-1], labels, strict=True)
    ):
        raise InputError(f"Give {n} × {n} axes, empty or with the same templates in this order.")

    colour = f"C{3 * len(ax[0, 0].lines) % 10}"
    z = np.linspace(-3.5, 3.5, 141)
    for i, j in np.ndindex(n, n):
        panel: Axes = ax.item(i, j)
        if j > i:
            panel.set_axis_off()
            continue
        if i == j:
            amplitudes = fit.fnl[i] + fit.sigma[i] * z
            panel.plot(amplitudes, np.exp(-(z**2) / 2), color=colour, label=label)
            panel.set(ylim=(0, 1.08), yticks=[])
        else:
            _ellipses(panel, fit, [j, i], colour)
            panel.set_ylabel(labels[i] if j == 0 else "")
            panel.tick_params(labelleft=j == 0)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.set_xlabel(labels[j] if i == n - 1 else "")
        panel.tick_params(labelbottom=i == n - 1)
    if label:
        ax[0, -1].legend(*ax[0, 0].get_legend_handles_labels(), frameon=False)
    return ax


def corner_axes(figure: Figure, n: int) -> np.ndarray:
    """Fill `figure` with the n × n axes of `contours`."""
    figure.set_size_inches(2 * n + 1.5, 2 * n + 1.5)
    axes = figure.subplots(n, n, sharex="col", squeeze=False)
    for i, j in zip(*np.tril_indices(n, -1), strict=True):
        if j:
            axes[i, j].sharey(axes[i, 0])
    return axes


def _ellipses(ax: Axes, fit: Fit, pair: list[int], colour: str) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    root = np.linalg.cholesky(fit.covariance[np.ix_(pair, pair)])
    unit = root @ [np.cos(angle), np.sin(angle)]
    for level in _LEVELS:
        outline = fit.fnl[pair, None] + np.sqrt(-2 * np.log1p(-level)) * unit
        ax.fill(*outline, facecolor=(colour, 0.22), edgecolor=colour, lw=0.9)
    ax.plot(0, 0, "+", color="k")
