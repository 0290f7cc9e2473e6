"""The shape against scale, from a 3D projection."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dshape._errors import InputError
from dshape.inference.measurement import Measurement

PAPER_SHAPES = {
    "equilateral": (1.0, 1.0),
    "flattened": (0.5, 0.5),
    "squeezed": (1 / 8, 1.0),
    "highly squeezed": (1 / 64, 1.0),
}
_SAME_SHAPE = 5e-3


def scale_dependence(
    measurement: Measurement, shapes: Sequence[tuple[float, float]] | None = None
) -> xr.Dataset:
    """Arrange a 3D projection as S(kx, ky, k) against k, for some shapes of triangle.

    Parameters
    ----------
    measurement
        Made with ``binning.projection = "3d"``.
    shapes
        The (x, y) of each shape. By default, those that were measured out of (1, 1), (1/2, 1/2),
        (1/8, 1) and (1/64, 1).

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``error`` and ``snr`` over (shape, k), with k in 1/Mpc, and ``correlation``
        over (shape, k, shape2, k2). Where the measurement allows, also ``fisher_error``,
        ``simulation_mean``, ``simulation_error`` and ``cubic_error`` (with no linear term).
        Bins that were not measured are NaN. Errors are marginalised over all other bins.
    """
    if measurement.k3 is None:
        raise InputError(
            f'{measurement.name} sums over scales; measure it with binning.projection = "3d".'
        )
    if shapes is None:
        shapes = measured_paper_shapes(measurement) or list(PAPER_SHAPES.values())
    if np.ndim(shapes) != 2 or np.shape(shapes)[1] != 2:
        raise InputError(f"shapes = {shapes!r}; give a list of pairs, such as [(0.5, 1)].")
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
    variables = {
        name: (("shape", "k"), np.append(values, np.nan)[index])
        for name, values in bin_statistics(measurement).items()
    }
    labels = pd.Index([_label(x, y) for x, y in shapes])
    x_all, y_all = np.transpose(shapes)
    return xr.Dataset(
        {
            **variables,
            "correlation": (("shape", "k", "shape2", "k2"), correlation[index][..., index]),
        },
        {
            "shape": ("shape", labels),
            "shape2": ("shape2", labels),
            "k": ("k", k, {"units": "1/Mpc"}),
            "k2": ("k2", k, {"units": "1/Mpc"}),
            "x": ("shape", x_all),
            "y": ("shape", y_all),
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
