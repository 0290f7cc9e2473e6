"""The figure of a study: f_NL in each variant, or against one key."""

import itertools
from collections import defaultdict
from pathlib import PurePath

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dshape._errors import InputError
from dshape.plot._figures import _figure
from dshape.plot._style import literal, template_label

_LONGEST, _MOST_KEYS = 36, 2  # the characters of a value, and the values in a label


def study(found: xr.Dataset, key: str | None = None) -> Figure:
    """Return f_NL in the variants of a `dshape.study`, with a panel for each template.

    Thin bars are the errors, and thick bars those of the differences from the baseline. So a thick
    bar should usually reach the line, which is the baseline's f_NL.

    Parameters
    ----------
    found
        What `dshape.study` returns, or some of its variants or templates.
    key
        A key that the variants change, such as ``"experiment.lmax"``, for the horizontal axis.
        Variants that differ in nothing else are joined, and any that changes only other keys is
        left out. By default, each variant has a row.
    """
    if "difference_sigma" not in getattr(found, "data_vars", ()):
        raise InputError("Give plot.study the result of dshape.study.")
    keys = [str(name) for name in found.coords if name not in ("variant", "template")]
    if key is not None and key not in keys:
        raise InputError(f"No variant changes {key!r}; choose from {', '.join(keys) or 'none'}.")
    if "template" not in found.dims:
        found = found.expand_dims("template")
    if "variant" not in found.dims:
        raise InputError("There is one variant, and so nothing to compare; select a list of them.")
    count, rows = found.sizes["template"], found.sizes["variant"]
    figure = _figure(1.5 + 3.1 * count, 3.8 if key else 1.4 + 0.3 * rows)
    panels = figure.subplots(1, count, sharey=not key, squeeze=False)[0]
    for place, ax in enumerate(panels):
        own = found.isel(template=place)
        base = (own["fnl"] - own["difference"]).values
        if np.isfinite(base).any():
            line = ax.axhline if key else ax.axvline
            line(base[np.isfinite(base)][0], color="0.5", lw=0.8)
        if key:
            _against(ax, own, key, [other for other in keys if other != key])
        else:
            _in_rows(ax, own)
        ax.set_title(template_label(own["template"].item()), fontsize="medium")
    if key and len(panels[0].get_legend_handles_labels()[0]) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _in_rows(ax: Axes, found: xr.Dataset) -> None:
    rows, fnl = -np.arange(found.sizes["variant"]), found["fnl"].values
    ax.errorbar(fnl, rows, xerr=found["sigma"].values, fmt="o", color="C0", ms=4, lw=0.8)
    ax.errorbar(fnl, rows, xerr=found["difference_sigma"].values, fmt="none", color="C0", lw=3)
    ax.set_yticks(rows, [literal(str(name)) for name in found["variant"].values])
    ax.set(xlabel=r"$f_{\rm NL}$", ylim=(rows[-1] - 0.6, 0.6))


def _against(ax: Axes, found: xr.Dataset, key: str, others: list[str]) -> None:
    at = found[key].values
    if at.dtype.kind not in "if":
        names = [*dict.fromkeys(at)]
        at = np.array([names.index(name) for name in at])
        ax.set_xticks(range(len(names)), [*map(_short, names)])
        ax.set_xlim(-0.5, len(names) - 0.5)
    sets = defaultdict(list)
    for place in np.argsort(at, kind="stable"):
        sets[tuple(found[name].values[place] for name in others)].append(place)
    # A variant that changes only other keys says nothing about this one.
    drawn = {k: own for k, own in sets.items() if len(own) > 1 or at[own[0]] != at[0]} or sets
    differ = [len({*column}) > 1 for column in zip(*drawn, strict=True)]
    step = 0.012 * (np.ptp(at) or 1)  # side by side, not on top of each other
    for n, (values, places) in enumerate(drawn.items()):
        x, own = at[places] + step * (n - (len(drawn) - 1) / 2), found.isel(variant=places)
        label = ", ".join(map(_short, itertools.compress(values, differ)))
        if len(places) == 1 or sum(differ) > _MOST_KEYS:
            label = _short(own["variant"].values[0])
        fnl = own["fnl"].values
        ax.errorbar(x, fnl, own["sigma"].values, fmt="o-", color=f"C{n}", ms=4, lw=0.8, label=label)
        ax.errorbar(x, fnl, own["difference_sigma"].values, fmt="none", color=f"C{n}", lw=3)
    ax.set(xlabel=literal(key), ylabel=r"$f_{\rm NL}$")


def _short(value: object) -> str:
    text = PurePath(text).name if (text := str(value)).startswith("/") else text or "none"
    return literal(text if len(text) <= _LONGEST else f"…{text[1 - _LONGEST :]}")
