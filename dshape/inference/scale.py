"""The shape, or the amplitude of a template, against scale."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dshape._errors import InputError, warn_user
from dshape.inference.measurement import Measurement
from dshape.inference.slices import Slices
from dshape.models.template import TemplateLike, as_templates

PAPER_SHAPES = {
    "equilateral": (1.0, 1.0),
    "flattened": (0.5, 0.5),
    "squeezed": (1 / 8, 1.0),
    "highly squeezed": (1 / 64, 1.0),
}
_SAME_SHAPE = 5e-3
_FEW_MULTIPOLES, _STRIKING = 2e-3, 3  # 1/Mpc, which is l < 30; and in σ


def scale_dependence(
    measurement: "Measurement | str | os.PathLike[str] | xr.Dataset",
    shapes: Sequence[tuple[float, float]] | None = None,
    *,
    templates: "TemplateLike | Sequence[TemplateLike]" = (),
    per_octave: int | None = None,
    marginalise: bool = True,
) -> xr.Dataset:
    """Measure S(kx, ky, k) against k for some shapes of triangle, or the f_NL of some templates.

    Parameters
    ----------
    measurement
        Any run or forecast that has its triplets, or one with ``binning.projection = "3d"``: a
        `Measurement`, or what it loads.
    shapes
        The (x, y) of each shape. By default, and unless there are `templates`, those that were
        measured out of (1, 1), (1/2, 1/2), (1/8, 1) and (1/64, 1).
    templates
        Models that are given a free amplitude in each bin of k3, each model by itself.
    per_octave
        How many bins in k an octave has: 1, 2 or 4. It is 2 by default, as in the paper, or 1 if
        the run has under 4. The shapes of a 3D projection keep its own bins by default.
    marginalise
        Whether every other shape is left free. If not, the sky is taken to hold only `shapes`, as
        in the paper. The errors are then smaller, but any other signal leaks in.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``error`` and ``snr`` over (shape, k), with k in 1/Mpc, and ``correlation``
        over (shape, k, shape2, k2). Where the measurement allows, also ``fisher_error``,
        ``simulation_mean``, ``simulation_error`` and ``cubic_error`` (with no linear term).
        Bins that were not measured are NaN. ``x`` and ``y`` are NaN for a template.
    """
    if not isinstance(measurement, Measurement):
        measurement = Measurement.load(measurement)
    models = as_templates(templates)
    if not isinstance(marginalise, bool | np.bool_):
        raise InputError(f"marginalise = {marginalise!r}; give True or False.")
    if shapes is not None and (np.ndim(shapes) != 2 or np.shape(shapes)[1] != 2 or not len(shapes)):
        raise InputError(f"shapes = {shapes!r}; give a list of pairs, such as [(0.5, 1)].")
    if measurement.k3 is not None and not models and per_octave is None and marginalise:
        return _of_3d_bins(measurement, shapes)
    if measurement.k3 is None and not measurement._modes:
        reason = measurement._why_no_triplets or (
            'it has none; a new run keeps them, and so does binning.projection = "3d"'
        )
        raise InputError(
            f"{measurement.name} sums over scales, and its triplets cannot be used, since {reason}."
        )
    slices = Slices(measurement, per_octave)
    if shapes is None:
        shapes = [] if models else [*filter(slices.has, PAPER_SHAPES.values())] or [(1.0, 1.0)]
    centres = [*dict.fromkeys(map(slices.nearest, shapes))]
    weights = [*slices.of_shapes(centres, marginalise), *map(slices.of_template, models)]
    labels = [*(_label(*centre) for centre in centres), *(str(model.name) for model in models)]
    if len({*labels}) < len(labels):
        raise InputError("Two of the templates have one name; give each its own, with Template.")
    places = [*centres, *[(np.nan, np.nan)] * len(models)]
    return _dataset(measurement, *slices.statistics(np.array(weights)), labels, places, slices.k)


def _of_3d_bins(
    measurement: Measurement, shapes: Sequence[tuple[float, float]] | None
) -> xr.Dataset:
    assert measurement.k3 is not None
    if shapes is None:
        shapes = measured_paper_shapes(measurement) or list(PAPER_SHAPES.values())
    k, column = np.unique(measurement.k3, return_inverse=True)
    index = np.full((len(shapes), len(k)), -1)  # picks the NaN that pads each array
    for row, (x, y) in zip(index, shapes, strict=True):
        bins = _bins_of(measurement, x, y)
        if not len(bins):
            raise InputError(
                f"{measurement.name} has no bin at (x, y) = ({x:g}, {y:g}); choose shapes out of "
                "its x and y."
            )
        row[column[bins]] = bins

    error = measurement.error
    correlation = np.pad(
        measurement.covariance / np.outer(error, error), (0, 1), constant_values=np.nan
    )
    statistics = {
        name: np.append(v, np.nan)[index] for name, v in bin_statistics(measurement).items()
    }
    labels = [_label(x, y) for x, y in shapes]
    return _dataset(measurement, statistics, correlation[index][..., index], labels, shapes, k)


def _dataset(
    measurement: Measurement,
    statistics: dict[str, np.ndarray],
    correlation: np.ndarray,
    labels: Sequence[str],
    shapes: Sequence[tuple[float, float]],
    k: np.ndarray,
) -> xr.Dataset:
    x, y = np.transpose(shapes)
    if (abs(statistics["snr"][:, k < _FEW_MULTIPOLES]) > _STRIKING).any():
        warn_user(
            f"An S/N is over {_STRIKING} below k = {_FEW_MULTIPOLES:g}/Mpc. So few multipoles give "
            "estimates with long tails, and a Gaussian sky reaches it far more often than a normal "
            "distribution would; judge it by skies without a signal."
        )
    return xr.Dataset(
        {
            **{name: (("shape", "k"), values) for name, values in statistics.items()},
            "correlation": (("shape", "k", "shape2", "k2"), correlation),
        },
        {
            "shape": ("shape", pd.Index(labels)),
            "shape2": ("shape2", pd.Index(labels)),
            "k": ("k", k, {"units": "1/Mpc"}),
            "k2": ("k2", k, {"units": "1/Mpc"}),
            "x": ("shape", x),
            "y": ("shape", y),
        },
        {"kind": measurement.kind},
    )


def bin_statistics(measurement: Measurement) -> dict[str, np.ndarray]:
    """Return the estimate and each kind of error that the measurement allows, shape (bin,)."""
    values = {"estimate": measurement.estimate, "error": measurement.error, "snr": measurement.snr}
    if measurement.fisher is not None:
        values["fisher_error"] = measurement.with_covariance("fisher").error
    simulations, cubic = measurement.simulations, measurement.simulations_cubic
    if simulations is not None and len(simulations) > 1:
        values["simulation_mean"] = simulations.mean(axis=0)
        values["simulation_error"] = simulations.std(axis=0, ddof=1)
    if cubic is not None and len(cubic) > 1:
        values["cubic_error"] = cubic.std(axis=0, ddof=1)
    return values


def measured_paper_shapes(measurement: Measurement) -> list[tuple[float, float]]:
    """Return those of the paper's four shapes that the measurement has."""
    return [shape for shape in PAPER_SHAPES.values() if len(_bins_of(measurement, *shape))]


def _bins_of(measurement: Measurement, x: float, y: float) -> np.ndarray:
    labels = np.column_stack([measurement.x, measurement.y])
    return np.flatnonzero(np.isclose(labels, [x, y], rtol=_SAME_SHAPE).all(axis=1))


def _label(x: float, y: float) -> str:
    names = (n for n, shape in PAPER_SHAPES.items() if np.allclose(shape, (x, y), rtol=_SAME_SHAPE))
    return next(names, f"x = {x:.3g}, y = {y:.3g}")
