"""Fits of whole families of templates, over grids of their parameters."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dshape._errors import InputError
from dshape._format import FORMAT_VERSION
from dshape.inference.measurement import Measurement
from dshape.theory.exchange import exchange_factors
from dshape.theory.masses import CONVENTIONS, PARTIALLY_MASSLESS, SPINS, mass_index, spin_of
from dshape.theory.template import Template

_RESERVED = ("fnl", "sigma", "snr", "template", "bin", "x", "y", "name", "tilt", "normalise")
_MAX_TASKS = 256
_MAX_VALUES = 5e8  # 4 GB of templates
_POINTS_AT_ONCE = 8192


def scan_exchange(
    measurement: Measurement,
    *,
    vertices: str | Sequence[str] = tuple(SPINS),
    mu: ArrayLike | None = None,
    c_s: ArrayLike | None = None,
    convention: str = CONVENTIONS[0],
    average: bool = False,
) -> xr.Dataset:
    """Fit the exchange of one massive particle, for each vertex, mass and sound speed.

    Parameters
    ----------
    measurement
        A measurement or a forecast.
    vertices, convention
        As in `exchange_shape`.
    mu
        Real for heavy fields and imaginary for light ones. By default from 1.4j to 6 in steps of
        0.05, with NaN below the Higuchi bound of the spinning fields.
    c_s
        By default 51 logarithmic steps from 0.01 to 100.
    average
        Average the shapes over each bin, rather than evaluate at its centre.

    Returns
    -------
    xarray.Dataset
        ``fnl``, ``sigma`` and ``snr`` over (vertex, mu, c_s), for S(1, 1) = 1, and those shapes as
        ``template``, over ``bin`` too. The coordinate ``mu`` is real and sorted: −0.3 means 0.3j.
    """
    vertices = list(dict.fromkeys([vertices] if isinstance(vertices, str) else vertices))
    if mu is None:
        signed = np.arange(-28, 121) / 20
        signed[signed == -0.5] = -PARTIALLY_MASSLESS
    else:
        nu = mass_index(mu)
        signed = np.unique(nu.imag - nu.real)
    speeds = np.geomspace(0.01, 100, 51) if c_s is None else np.unique(_real(c_s, "c_s"))
    masses = np.where(signed < 0, -1j * signed, signed)
    rule = measurement._triangles(average)
    x, y = rule.ratios(tilt=True)

    templates = _allocate((len(vertices), len(masses), len(speeds)), len(measurement))
    for vertex, values in zip(vertices, templates, strict=True):
        allowed = (signed >= -0.5) | (mu is not None or spin_of(vertex) == 0)
        grid = [axis.ravel() for axis in np.meshgrid(masses[allowed], speeds, indexing="ij")]
        models, triangles = exchange_factors(
            vertex, grid[0], grid[1], np.append(x, 1), np.append(y, 1), convention
        )
        shapes = models @ rule.to_bins(triangles[:, :-1]) / (models @ triangles[:, -1:])
        values[allowed] = shapes.reshape(-1, *values.shape[1:])

    scanned = _fitted(measurement, templates, {"vertex": vertices, "mu": signed, "c_s": speeds})
    scanned["mu"].attrs["comment"] = "negative values stand for light fields: -0.3 is mu = 0.3j"
    return scanned.assign_attrs(convention=convention)


def scan(
    measurement: Measurement,
    model: str | Callable[..., Any],
    parameters: Mapping[str, ArrayLike],
    *,
    tilt: bool = True,
    normalise: bool = False,
    average: bool = False,
    scheduler: Any = None,
) -> xr.Dataset:
    """Fit a model with parameters, at every point of their grid.

    Parameters
    ----------
    measurement
        A measurement or a forecast.
    model
        A function S(x, y, ...) or S(k1, k2, k3, ...), or the name of a template.
    parameters
        The values of each parameter, by name. A single value adds no dimension.
    tilt, normalise
        As in `Template`.
    average
        Average the model over each bin, rather than evaluate at its centre.
    scheduler
        For a slow model: a dask ``Client``, ``"processes"`` or ``"threads"``.

    Returns
    -------
    xarray.Dataset
        ``fnl``, ``sigma`` and ``snr`` over the parameters, and ``template`` over ``bin`` too.
        They are NaN where the model is zero in every bin.
    """
    for name, values in parameters.items():
        if name in _RESERVED or np.ndim(values) > 1:
            raise InputError(
                f"Cannot scan {name!r}; give a list of values, under a name that is none of "
                f"{', '.join(_RESERVED)}."
            )
    axes = {name: np.asarray(values) for name, values in parameters.items() if np.ndim(values)}
    fixed = {name: value for name, value in parameters.items() if name not in axes}
    templates = _allocate(tuple(map(len, axes.values())), len(measurement))
    points = list(itertools.product(*(values.tolist() for values in axes.values())))
    rule, n_bins = measurement._triangles(average), len(measurement)

    def evaluate(batch: list[tuple]) -> list[np.ndarray]:
        options: dict[str, Any] = {"tilt": tilt, "normalise": normalise, **fixed}
        models = (Template(model, **options, **dict(zip(axes, p, strict=True))) for p in batch)
        return [template._binned(n_bins, lambda: rule) for template in models]

    if scheduler is None:
        rows = evaluate(points)
    else:
        import dask

        size = -(-len(points) // _MAX_TASKS)
        task = dask.delayed(evaluate, name="templates", pure=False)
        tasks = [task(points[n : n + size]) for n in range(0, len(points), size)]
        rows = list(itertools.chain(*dask.compute(*tasks, scheduler=scheduler)))
    templates[...] = np.reshape(rows, templates.shape)
    return _fitted(measurement, templates, axes)


def amplitudes(measurement: Measurement, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f_NL and σ of each template (..., bin) alone. Both are NaN for a vanishing one."""
    flat = templates.reshape(-1, len(measurement))
    fisher = np.empty(len(flat))
    for start in range(0, len(flat), _POINTS_AT_ONCE):
        white = measurement._whiten(flat[start : start + _POINTS_AT_ONCE])
        fisher[start : start + _POINTS_AT_ONCE] = np.vecdot(white, white)
    fisher[fisher == 0] = np.nan
    numerator = flat @ (measurement._white_estimate @ measurement._response)
    shape = templates.shape[:-1]
    return (numerator / fisher).reshape(shape), (fisher**-0.5).reshape(shape)


def _real(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} = {values!r}; give real numbers.")
    return array.astype(float)


def _allocate(grid: tuple[int, ...], n_bins: int) -> np.ndarray:
    size = np.prod(grid, dtype=float)
    if not 0 < size <= _MAX_VALUES / n_bins:
        raise InputError(
            f"The scan has {size:.0f} models; give from 1 to {_MAX_VALUES / n_bins:.0f} at a time."
        )
    return np.full((*grid, n_bins), np.nan)


def _fitted(measurement: Measurement, templates: np.ndarray, axes: Mapping[str, Any]) -> xr.Dataset:
    measurement._warn_of_noisy_covariance()
    fnl, sigma = amplitudes(measurement, templates)
    dims = tuple(axes)
    coordinates = {name: (name, pd.Index(values)) for name, values in axes.items()}
    return xr.Dataset(
        {
            "fnl": (dims, fnl),
            "sigma": (dims, sigma),
            "snr": (dims, fnl / sigma),
            "template": ((*dims, "bin"), templates),
        },
        {**coordinates, "x": ("bin", measurement.x), "y": ("bin", measurement.y)},
        {"kind": measurement.kind, "source": measurement.name, "format_version": FORMAT_VERSION},
    )
