"""Scans of the exchange of massive particles, whose shapes are computed many at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dshape.inference.grids import Nuisance, allocate, fill, fitted, labelled
from dshape.inference.measurement import Measurement
from dshape.models.collider.coupling import Lagrangian
from dshape.models.collider.exchange import exchange_factors
from dshape.models.collider.masses import (
    CONVENTIONS,
    MIXED,
    PARTIALLY_MASSLESS,
    SPINS,
    check_mixed,
    from_label,
    mass_index,
    real_numbers,
    spin_of,
)
from dshape.models.labels import SIGNED_MU
from dshape.models.resolution import Prediction
from dshape.models.template import TemplateLike

_POINTS_AT_ONCE = 8192
_TRIANGLES_AT_ONCE = 2**18  # summed over mixed models
_SLOW = 1.0  # radians across a bin, below which an oscillation needs no check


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
        Real for heavy fields, and imaginary or negative for light ones. By default from 1.4j to 6
        in steps of 0.05, with NaN below the Higuchi bound of the spinning fields.
    c_s
        By default 51 logarithmic steps from 0.01 to 100.
    average
        Without window functions, average the shapes over each bin.
    marginalise
        Templates whose amplitudes are left free in every fit, such as
        ``["equilateral", "orthogonal"]``.

    Returns
    -------
    xarray.Dataset
        ``fnl``, ``sigma`` and ``snr`` over (vertex, mu, c_s), for S(1, 1) = 1, and those shapes as
        ``template``, over ``bin`` too. The coordinate ``mu`` is real and sorted: −0.3 means 0.3j.
        ``unresolved`` marks the shapes that vary too fast for their fits to be trusted, and
        ``information`` is as in `Fit`.
    """
    vertices = list(dict.fromkeys([vertices] if isinstance(vertices, str) else vertices))
    if mu is None:
        signed = np.arange(-28, 121) / 20
        signed[signed == -0.5] = -PARTIALLY_MASSLESS
    else:
        signed = _signed(mu)
    speeds = np.geomspace(0.01, 100, 51) if c_s is None else np.unique(real_numbers(c_s, "c_s"))
    masses = np.where(signed < 0, -1j * signed, signed)
    nuisance = Nuisance.evaluate(measurement._bin_fitter(average), marginalise)
    fitter, rule = nuisance.fitter, nuisance.fitter.rule
    x, y = rule.triangles.ratios(tilt=True)

    found = allocate((len(vertices), len(masses), len(speeds)), len(fitter))
    for vertex, numbers in zip(vertices, _numbered(found), strict=True):
        allowed = (signed >= -0.5) | (mu is not None or spin_of(vertex) == 0)
        grid = [axis.ravel() for axis in np.meshgrid(masses[allowed], speeds, indexing="ij")]
        models, triangles = exchange_factors(
            vertex, grid[0], grid[1], np.append(x, 1), np.append(y, 1), convention
        )
        predict, models = rule.summing(triangles[:, :-1]), models / (models @ triangles[:, -1:])
        for start in range(0, len(models), _POINTS_AT_ONCE):
            at = slice(start, start + _POINTS_AT_ONCE)
            fill(found, numbers[allowed].ravel()[at], predict(models[at]))

    axes: dict[str, Any] = {"vertex": vertices, "mu": signed, "c_s": speeds}
    scanned = labelled(fitter, axes, found, None)
    scanned["mu"].attrs["comment"] = SIGNED_MU
    return fitted(scanned, nuisance).assign_attrs(convention=convention)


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
        Real for heavy fields, and imaginary or negative for light ones. By default from 1.4j to 6
        in steps of 0.1.
    c_s
        By default 7 logarithmic steps from 0.01 to 10.
    average
        Without window functions, average the shapes over each bin, which takes several hundred
        times as long.
    marginalise
        Templates whose amplitudes are left free in every fit, such as
        ``["equilateral", "orthogonal"]``.

    Returns
    -------
    xarray.Dataset
        What `scan_exchange` returns, over (vertex, rho, mu, c_s). Also ``coupling`` and
        ``coupling_sigma``, for λ in units of H; ``fnl_per_coupling``; ``mass_squared``, m²/H²;
        ``tachyonic``, where it is negative; ``strongly_coupled``, where λ² > 1 is allowed at 2σ;
        ``power_gain``, the factor by which mixing raises the power spectrum; and ``unresolved``,
        where that is over 10⁶, or the shape is found to vary too fast to trust the fit.
    """
    from dshape.models.collider.mixed import mixed_shapes  # numba is slow to import

    vertices = list(dict.fromkeys([vertices] if isinstance(vertices, str) else vertices))
    mixings = np.geomspace(0.1, 20, 40) if rho is None else np.unique(real_numbers(rho, "rho"))
    signed = np.arange(-14, 61) / 10 if mu is None else _signed(mu)
    speeds = np.geomspace(0.01, 10, 7) if c_s is None else np.unique(real_numbers(c_s, "c_s"))
    indices = np.where(signed < 0, -signed, 1j * signed)
    check_mixed(vertices, mixings, indices, speeds)
    axes: dict[str, Any] = {"vertex": vertices, "rho": mixings, "mu": signed, "c_s": speeds}
    fast = signed.max() * np.log(2) > _SLOW * (measurement.per_octave or np.inf)
    nuisance = Nuisance.evaluate(measurement._bin_fitter(average, checked=fast), marginalise)
    fitter, rule = nuisance.fitter, nuisance.fitter.rule
    found = allocate(tuple(map(len, axes.values())), len(fitter))
    x, y = (np.append(ratio, 1) for ratio in rule.triangles.ratios(tilt=True))

    grid = [axis.ravel() for axis in np.meshgrid(mixings, indices, speeds, indexing="ij")]
    numbers = _numbered(found).reshape(len(vertices), -1)
    corner, gain = np.empty(numbers.shape), np.empty(numbers.shape[1])
    size = max(1, _TRIANGLES_AT_ONCE // len(x))
    for start in range(0, len(gain), size):
        at = slice(start, start + size)
        shapes, gain[at] = mixed_shapes(vertices, grid[0][at], grid[1][at], grid[2][at], x, y)
        corner[:, at] = shapes[..., -1]
        fill(found, numbers[:, at], rule.assess(shapes[..., :-1] / shapes[..., -1:]))

    theory = Lagrangian.of(corner, gain, *grid[:2])
    scanned = labelled(fitter, axes, found, theory)
    scanned["mu"].attrs["comment"] = SIGNED_MU
    return fitted(scanned, nuisance)


def _numbered(found: Prediction) -> np.ndarray:
    return np.arange(found.doubt.size).reshape(found.doubt.shape)


def _signed(mu: ArrayLike) -> np.ndarray:
    nu = mass_index(from_label(mu))
    return np.unique(nu.imag - nu.real)
