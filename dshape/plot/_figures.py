"""Whole figures. They use no pyplot, so they need no display and keep no global state."""

import contextlib
import copy
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dshape._errors import InputError
from dshape._publish import refuse_foreign
from dshape.inference.look_elsewhere import MODE
from dshape.inference.measurement import Measurement
from dshape.inference.null import NullTest
from dshape.inference.scale import measured_paper_shapes, scale_dependence
from dshape.models.registry import STANDARD
from dshape.models.template import TemplateLike
from dshape.plot._contours import contours, corner_axes
from dshape.plot._curves import (
    bands,
    error_comparison,
    scale_errors,
    scale_signal_to_noise,
    squeezed_limit,
)
from dshape.plot._plane import errors, signal_to_noise
from dshape.plot._scan import draw_panels
from dshape.plot._style import label_ratio, literal

if TYPE_CHECKING:
    from dshape.files.maps.mismatch import PowerRatio

_MAX_SHAPES = 6
_MAX_COLUMNS = 4
_MARK = "dshape, with Matplotlib"
_PILLOW = {"comment": _MARK, "description": _MARK, "xmp": _MARK.encode()}
_MARKS: dict[str, dict[str, Any]] = {"png": {"metadata": {"Software": _MARK}}}
_MARKS |= {kind: {"metadata": {"Creator": _MARK}} for kind in ("pdf", "svg", "ps", "eps")}
_MARKS |= {kind: {"pil_kwargs": _PILLOW} for kind in ("jpg", "jpeg", "tif", "tiff", "webp")}


class Figure(matplotlib.figure.Figure):
    """One that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


def save(figure: matplotlib.figure.Figure, path: Path, **options: Any) -> None:
    """Write a figure, with a mark that lets a later command replace it."""
    kind = options.get("format", path.suffix[1:].lower())
    figure.savefig(path, **options, **copy.deepcopy(_MARKS.get(kind, {})))


def refuse_foreign_figure(path: Path) -> None:
    """Refuse to replace a file that `save` has not marked."""
    refuse_foreign(path, lambda file: file.is_file() and _MARK.encode() in file.read_bytes())


def _figure(width: float = 7.5, height: float = 4.2) -> Figure:
    return Figure((width, height), dpi=150, layout="constrained")


def summary(measurement: Measurement) -> Figure:
    """Return the S/N and the errors of a measurement, or the errors of a forecast.

    They are drawn on the (x, y) plane for a 2D projection, against k for a 3D one, and against
    the bin's number for a projection matrix.
    """
    has_data = measurement.kind != "forecast"
    if measurement.projection == "2d":
        figure = _figure(0.6 + 5.6 * (1 + has_data), 4.2)
        axes = figure.subplots(1, 1 + has_data, squeeze=False)[0]
        errors(measurement, ax=axes[-1])
        if has_data:
            signal_to_noise(measurement, ax=axes[0])
    else:
        figure = _figure(9, 0.4 + 3.0 * (1 + has_data))
        *upper, lower = figure.subplots(1 + has_data, squeeze=False, sharex=True)[:, 0]
        if measurement.projection == "3d":
            _draw_scales(scale_dependence(measurement, _shapes_to_show(measurement)), upper, lower)
        else:
            lower.semilogy(measurement.error, "o")
            lower.set(xlabel="bin", ylabel=r"$\sigma(S)$")
            lower.locator_params("x", integer=True)
            for ax in upper:
                ax.errorbar(np.arange(len(measurement)), measurement.snr, 1, fmt="o")
                ax.set_ylabel(r"$S\,/\,\sigma(S)$")
    chi2 = rf"$\chi^2$ = {measurement.chi2:.1f} for zero signal in {measurement.dof} bins"
    forecast = f"Forecast for {literal(measurement._experiment or measurement.name)}"
    if not measurement._is_null:  # whose own χ² is another
        figure.suptitle(chi2 if has_data else forecast, fontsize="medium", wrap=True)
    return figure


def _draw_scales(scales: xr.Dataset, upper: Sequence[Axes], lower: Axes) -> None:
    scale_errors(scales, ax=lower)
    for ax in upper:
        scale_signal_to_noise(scales, ax=ax).set_xlabel("")


def scales(dataset: xr.Dataset) -> Figure:
    """Return the S/N and the errors against k from `dshape.scale_dependence`, as in the paper."""
    if "k" not in getattr(dataset, "dims", ()):
        raise InputError("Give plot.scales the result of scale_dependence.")
    has_data = dataset.attrs["kind"] != "forecast"
    figure = _figure(9, 0.4 + 3.0 * (1 + has_data))
    *upper, lower = figure.subplots(1 + has_data, squeeze=False, sharex=True)[:, 0]
    _draw_scales(dataset, upper, lower)
    return figure


def _shapes_to_show(measurement: Measurement) -> list[tuple[float, float]]:
    shapes = np.unique(np.column_stack([measurement.x, measurement.y]).round(8), axis=0)[::-1]
    if len(shapes) > _MAX_SHAPES and measured_paper_shapes(measurement):
        return measured_paper_shapes(measurement)
    return [(x, y) for x, y in shapes[:: -(-len(shapes) // _MAX_SHAPES)]]


def scan_maps(scan: xr.Dataset) -> Figure:
    """Return the S/N and σ(f_NL) of a scan, with one panel of each for each vertex.

    Mixed vertices add σ(λ). A scan over ρ, μ and c_s is drawn on (ρ, μ), with the S/N that is
    largest in size over the resolved c_s, and the errors at the c_s nearest to 1.
    """
    if "sigma" not in scan:
        raise InputError("This dataset is not a scan; give the result of scan or scan_exchange.")
    quantities = ["sigma"] if scan.attrs.get("kind") == "forecast" else ["snr", "sigma"]
    notes = [f"{literal(names)} marginalised"] if (names := scan.attrs.get("marginalised")) else []
    signal = scan
    if "coupling_sigma" in scan.data_vars:
        quantities.append("coupling_sigma")
        signal, scan, note = _at_one_speed(scan.drop_dims(["bin", MODE], errors="ignore"))
        notes += [*note, r"hatched: $m^2 < 0$", "crossed: unresolved", r"dotted: $|\lambda| > 1$"]
    elif "unresolved" in scan.data_vars and scan["unresolved"].any():
        notes.append("hatched: unresolved")
    if "convention" in scan.attrs and scan["sigma"].isnull().any() and not names:
        notes.append("grey: below the Higuchi bound")
    count = scan.sizes.get("vertex", 1)
    columns = min(count, _MAX_COLUMNS)
    rows = -(-count // columns)
    figure = _figure(
        1.8 + 2.9 * columns, 0.3 + (2.9 if rows == 1 else 2.4) * rows * len(quantities)
    )
    blocks = figure.subplots(len(quantities) * rows, columns, sharex=True, squeeze=False)
    for quantity, block in zip(quantities, blocks.reshape(len(quantities), -1), strict=True):
        for ax in block[1:]:
            ax.sharey(block[0])
        shown = signal if quantity == "snr" else scan
        panels = [shown.sel(vertex=v) for v in scan["vertex"]] if "vertex" in scan.dims else [shown]
        draw_panels(panels, quantity, list(block[:count]))
        for ax in block[count:]:
            ax.set_axis_off()
    for ax in blocks.flat:
        ax.label_outer()
    if rows > 1:  # the last row may be short
        for above, below in zip(*blocks[-2:], strict=True):
            if not below.axison:
                above.tick_params(labelbottom=True)
                above.set_xlabel(blocks[-1, 0].get_xlabel())
    for ax in blocks[1:].flat if rows == 1 else ():
        ax.set_title("")
    if notes:
        figure.suptitle("; ".join(notes), fontsize="medium", wrap=True)
    return figure


def _at_one_speed(scan: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset, list[str]]:
    """Reduce a mixed scan to two parameters, for the S/N and for the errors, and say how."""
    if min(scan.sizes.get(name, 1) for name in ("rho", "mu", "c_s")) == 1:
        return scan, scan, []
    part = scan.isel(c_s=abs(np.log(scan["c_s"].to_numpy())).argmin())
    words = [f"errors at $c_s$ = {float(part['c_s']):.3g}"]
    if scan.attrs.get("kind") == "forecast":
        return part, part, words
    # A model that the bins do not resolve must not hide those that they do.
    never = scan["unresolved"].all("c_s")
    snr = scan["snr"].where(~scan["unresolved"] | never)
    high, low = snr.max("c_s"), snr.min("c_s")
    signal = part.assign(snr=high.where(high > -low, low), unresolved=never)
    return signal, part, ["extreme resolved S/N over $c_s$", *words]


def null_test(test: NullTest) -> Figure:
    """Return the S/N in each bin of a null test, and its χ² among those of the simulations."""
    figure = _figure(8, 3.5)
    bins, totals = figure.subplots(1, 2, width_ratios=[3, 2], gridspec_kw={"wspace": 0.06})
    for sigmas in (1, 2):
        bins.axhspan(-sigmas, sigmas, color="0.5", alpha=0.12, lw=0)
    snr = test.difference / test.error
    points = bins.scatter(test.x, snr, c=test.y, s=28, lw=0.5, ec="k", vmin=0.5, vmax=1)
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
    totals.margins(x=0.08)
    totals.legend(fontsize="small")
    figure.suptitle(f"{literal(test.name)}\n{test._verdict()}", fontsize="medium", wrap=True)
    return figure


def spectra(bands: "Sequence[PowerRatio]") -> Figure:
    """Return the band powers of the masked data and of the model, and their ratio."""
    names = list(dict.fromkeys(band.spectrum for band in bands))
    figure = _figure(4.5 * len(names), 4.2)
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


def overview(measurement: Measurement, models: Sequence[TemplateLike] = STANDARD) -> Figure:
    """Return the figure in which a signal shows: the bands, and for a 2D projection the plane."""
    is_plane = measurement.projection == "2d"
    figure = _figure(9.6 if is_plane else 6.4, 3.8)
    axes = figure.subplots(1, 1 + is_plane, squeeze=False, gridspec_kw={"wspace": 0.07})[0]
    if is_plane:
        signal_to_noise(measurement, alone=True, ax=axes[0])
    bands(measurement, models, ax=axes[-1]).set_title("Fits to the bins", fontsize="medium")
    return figure


def _bands(measurement: Measurement, templates: Sequence[str]) -> Figure:
    figure = _figure(6.4, 4.2)
    bands(measurement, templates or STANDARD, ax=figure.subplots())
    return figure


def _squeezed(measurement: Measurement, templates: Sequence[str]) -> Figure:
    figure = _figure(7.5, 5.2)
    squeezed_limit(measurement, *([templates] if templates else []), ax=figure.subplots())
    return figure


def _errors(measurement: Measurement, templates: Sequence[str]) -> Figure:
    simulated = measurement.simulations is not None and len(measurement.simulations) > 1
    kinds = ["simulation", "fisher"] if simulated and measurement.fisher is not None else []
    figure = _figure(11.8, 9) if kinds else _figure()
    layout: list = [kinds, ["edge", "edge"]] if kinds else [["edge"]]
    axes = figure.subplot_mosaic(layout)
    for kind in kinds:
        errors(measurement, kind=kind, ax=axes[kind])
    error_comparison(measurement, ax=axes["edge"])
    return figure


def _contours(measurement: Measurement, templates: Sequence[str]) -> Figure:
    fit = measurement.fit(*templates or STANDARD, joint=True)
    figure = _figure()
    axes = contours(fit, label="from the shape", ax=corner_axes(figure, len(fit.names)))
    with contextlib.suppress(InputError):  # there may be no direct estimates of these
        contours(measurement.fit_direct(*fit.names, joint=True), label="direct", ax=axes)
    return figure


# The figures of `dshape plot`, each from a measurement and the names of some templates.
FIGURES: dict[str, Callable[[Measurement, Sequence[str]], Figure]] = {
    "summary": lambda measurement, _: summary(measurement),
    "bands": _bands,
    "squeezed": _squeezed,
    "errors": _errors,
    "contours": _contours,
    "scales": lambda measurement, names: scales(scale_dependence(measurement, templates=names)),
}
