"""Fits of whole families of templates, over grids of their parameters."""

import dataclasses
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
from dshape.inference.nuisance import Nuisance, whiten_without
from dshape.theory.coupling import Lagrangian
from dshape.theory.exchange import exchange_factors
from dshape.theory.masses import (
    CONVENTIONS,
    MIXED,
    PARTIALLY_MASSLESS,
    SPINS,
    check_mixed,
    mass_index,
    real_numbers,
    spin_of,
)
from dshape.theory.template import Template, TemplateLike

_RESERVED = ("fnl", "sigma", "snr", "template", "bin", "x", "y", "name", "tilt", "normalise")
_MAX_TASKS = 256
_MAX_VALUES = 5e8  # 4 GB of templates
_POINTS_AT_ONCE = 8192
_TRIANGLES_AT_ONCE = 2**18  # summed over mixed models
_SIGNED_MU = "negative values stand for light fields: -0.3 is mu = 0.3j"


def scan_exchange(
    measurement: Measurement,
    *,
    vertices: str | Sequence[str] = tuple(SPINS),
    mu: ArrayLike | None = None,
    c_s: ArrayLike | None = None,
    convention: str = CONVENTIONS[0],
    average: bool = False,
    marginalise: "TemplateLike | Sequence[TemplateLike]" = (),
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
    marginalise
        Templates whose amplitudes are left free in every fit, such as
        ``["equilateral", "orthogonal"]``.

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
        signed = _signed(mu)
    speeds = np.geomspace(0.01, 100, 51) if c_s is None else np.unique(real_numbers(c_s, "c_s"))
    masses = np.where(signed < 0, -1j * signed, signed)
    rule = measurement._triangles(average)
    x, y = rule.ratios(tilt=True)
    nuisance = Nuisance.evaluate(measurement, marginalise, average=average)

    templates = _allocate((len(vertices), len(masses), len(speeds)), len(measurement))
    for vertex, values in zip(vertices, templates, strict=True):
        allowed = (signed >= -0.5) | (mu is not None or spin_of(vertex) == 0)
        grid = [axis.ravel() for axis in np.meshgrid(masses[allowed], speeds, indexing="ij")]
        models, triangles = exchange_factors(
            vertex, grid[0], grid[1], np.append(x, 1), np.append(y, 1), convention
        )
        shapes = models @ rule.to_bins(triangles[:, :-1]) / (models @ triangles[:, -1:])
        values[allowed] = shapes.reshape(-1, *values.shape[1:])

    scanned = _labelled(measurement, templates, {"vertex": vertices, "mu": signed, "c_s": speeds})
    scanned["mu"].attrs["comment"] = _SIGNED_MU
    return fitted(measurement, scanned, nuisance).assign_attrs(convention=convention)


def scan_mixed(
    measurement: Measurement,
    *,
    vertices: str | Sequence[str] = MIXED,
    rho: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    c_s: ArrayLike | None = None,
    average: bool = False,
    marginalise: "TemplateLike | Sequence[TemplateLike]" = (),
) -> xr.Dataset:
    """Fit the vertices of `mixed_shape`, for each mixing, mass and sound speed.

    Parameters
    ----------
    measurement
        A measurement or a forecast.
    vertices
        As in `mixed_shape`. All eight cost no more than one.
    rho
        In units of H. By default 40 logarithmic steps from 0.1 to 20.
    mu
        Real for heavy fields and imaginary for light ones. By default from 1.4j to 6 in steps of
        0.1.
    c_s
        By default 7 logarithmic steps from 0.01 to 10.
    average
        Average the shapes over each bin, which takes several hundred times as long.
    marginalise
        Templates whose amplitudes are left free in every fit, such as
        ``["equilateral", "orthogonal"]``.

    Returns
    -------
    xarray.Dataset
        What `scan_exchange` returns, over (vertex, rho, mu, c_s). Also ``coupling`` and
        ``coupling_sigma``, for λ in units of H; ``fnl_per_coupling``; ``mass_squared``, m²/H²;
        ``tachyonic``, where it is negative; ``strongly_coupled``, where |λ| > 1 is allowed at 2σ;
        ``power_gain``, the factor by which mixing raises the power spectrum; and ``unresolved``,
        where that is over 10⁶ and the shape varies too much within a bin to trust the fit.
    """
    from dshape.theory.mixed import mixed_shapes  # numba is slow to import

    vertices = list(dict.fromkeys([vertices] if isinstance(vertices, str) else vertices))
    mixings = np.geomspace(0.1, 20, 40) if rho is None else np.unique(real_numbers(rho, "rho"))
    signed = np.arange(-14, 61) / 10 if mu is None else _signed(mu)
    speeds = np.geomspace(0.01, 10, 7) if c_s is None else np.unique(real_numbers(c_s, "c_s"))
    indices = np.where(signed < 0, -signed, 1j * signed)
    check_mixed(vertices, mixings, indices, speeds)
    axes: dict[str, Any] = {"vertex": vertices, "rho": mixings, "mu": signed, "c_s": speeds}
    templates = _allocate(tuple(map(len, axes.values())), len(measurement))
    rule = measurement._triangles(average)
    x, y = (np.append(ratio, 1) for ratio in rule.ratios(tilt=True))
    nuisance = Nuisance.evaluate(measurement, marginalise, average=average)

    grid = [axis.ravel() for axis in np.meshgrid(mixings, indices, speeds, indexing="ij")]
    flat = templates.reshape(len(vertices), -1, len(measurement))
    corner, gain = np.empty(flat.shape[:2]), np.empty(flat.shape[1])
    size = max(1, _TRIANGLES_AT_ONCE // len(x))
    for start in range(0, len(gain), size):
        at = slice(start, start + size)
        shapes, gain[at] = mixed_shapes(vertices, grid[0][at], grid[1][at], grid[2][at], x, y)
        corner[:, at] = shapes[..., -1]
        flat[:, at] = rule.to_bins(shapes[..., :-1]) / shapes[..., -1:]

    scanned = _labelled(measurement, templates, axes, Lagrangian.of(corner, gain, *grid[:2]))
    scanned["mu"].attrs["comment"] = _SIGNED_MU
    return fitted(measurement, scanned, nuisance)


def scan(
    measurement: Measurement,
    model: str | Callable[..., Any],
    parameters: Mapping[str, ArrayLike],
    *,
    tilt: bool = True,
    normalise: bool = False,
    average: bool = False,
    scheduler: Any = None,
    marginalise: "TemplateLike | Sequence[TemplateLike]" = (),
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
    marginalise
        Templates whose amplitudes are left free in every fit, such as
        ``["equilateral", "orthogonal"]``.

    Returns
    -------
    xarray.Dataset
        ``fnl``, ``sigma`` and ``snr`` over the parameters, and ``template`` over ``bin`` too.
        They are NaN where the model is zero in every bin. A vertex of `mixed_shape` adds the
        coupling and the bounds, as in `scan_mixed`.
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
    nuisance = Nuisance.evaluate(measurement, marginalise, average=average)

    def evaluate(batch: list[tuple]) -> list[tuple[np.ndarray, Lagrangian | None]]:
        options: dict[str, Any] = {"tilt": tilt, "normalise": normalise, **fixed}
        models = (Template(model, **options, **dict(zip(axes, p, strict=True))) for p in batch)
        return [(each._binned(n_bins, lambda: rule), each._lagrangian()) for each in models]

    if scheduler is None:
        rows = evaluate(points)
    else:
        import dask

        size = -(-len(points) // _MAX_TASKS)
        task = dask.delayed(evaluate, name="templates", pure=False)
        tasks = [task(points[n : n + size]) for n in range(0, len(points), size)]
        rows = list(itertools.chain(*dask.compute(*tasks, scheduler=scheduler)))
    templates[...] = np.reshape([values for values, _ in rows], templates.shape)
    theory = Lagrangian.stack([theory for _, theory in rows], templates.shape[:-1])
    return fitted(measurement, _labelled(measurement, templates, axes, theory), nuisance)


def fitted(measurement: Measurement, scanned: xr.Dataset, nuisance: Nuisance) -> xr.Dataset:
    """Return a scan with the fits of its templates, in place of any that it has."""
    measurement._warn_of_noisy_covariance()
    fnl, sigma = amplitudes(measurement, scanned["template"].to_numpy(), nuisance.values)
    results = {"fnl": fnl, "sigma": sigma, "snr": fnl / sigma}
    if "fnl_per_coupling" in scanned.data_vars:
        theory = Lagrangian(*(scanned[field.name].data for field in dataclasses.fields(Lagrangian)))
        results |= theory.limits(fnl, sigma)
    dims = scanned["template"].dims[:-1]
    scanned = scanned.assign({name: (dims, values) for name, values in results.items()})
    if nuisance.names:
        scanned["nuisance"] = (("nuisance_template", "bin"), nuisance.values)
        scanned = scanned.assign_attrs(marginalised=", ".join(nuisance.names))
    return scanned


def amplitudes(
    measurement: Measurement, templates: np.ndarray, nuisance: ArrayLike = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Return f_NL and σ of each template (..., bin), with the rows of `nuisance` left free.

    Both are NaN for a template that vanishes, or that those rows make up.
    """
    flat = templates.reshape(-1, len(measurement))
    numerator, fisher = np.empty((2, len(flat)))
    for start in range(0, len(flat), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        white = whiten_without(measurement, flat[part], np.asarray(nuisance))
        numerator[part], fisher[part] = white @ measurement._white_estimate, np.vecdot(white, white)
    fisher[fisher == 0] = np.nan
    shape = templates.shape[:-1]
    return (numerator / fisher).reshape(shape), (fisher**-0.5).reshape(shape)


def has_signed_mu(scanned: xr.Dataset) -> bool:
    """Tell whether the negative `mu` of a scan stand for imaginary ones."""
    labelled = "mu" in scanned.coords and scanned["mu"].attrs.get("comment") == _SIGNED_MU
    return labelled or "convention" in scanned.attrs


def _signed(mu: ArrayLike) -> np.ndarray:
    nu = mass_index(mu)
    return np.unique(nu.imag - nu.real)


def _allocate(grid: tuple[int, ...], n_bins: int) -> np.ndarray:
    size = np.prod(grid, dtype=float)
    if not 0 < size <= _MAX_VALUES / n_bins:
        raise InputError(
            f"The scan has {size:.0f} models; give from 1 to {_MAX_VALUES / n_bins:.0f} at a time."
        )
    return np.full((*grid, n_bins), np.nan)


def _labelled(
    measurement: Measurement,
    templates: np.ndarray,
    axes: Mapping[str, Any],
    theory: Lagrangian | None = None,
) -> xr.Dataset:
    dims = tuple(axes)
    coordinates = {name: (name, pd.Index(values)) for name, values in axes.items()}
    parts = vars(theory) if theory else {}
    variables = {name: (dims, part.reshape(templates.shape[:-1])) for name, part in parts.items()}
    return xr.Dataset(
        {"template": ((*dims, "bin"), templates), **variables},
        {**coordinates, "x": ("bin", measurement.x), "y": ("bin", measurement.y)},
        {"kind": measurement.kind, "source": measurement.name, "format_version": FORMAT_VERSION},
    )
