"""What can make a limit from a scan wrong: its grid, its ranges, a poor fit, and a search."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dshape.inference.grids import sampled
from dshape.inference.intervals import Criterion, Curve, Interval
from dshape.inference.look_elsewhere import whole_values
from dshape.inference.profile import DEFINED, Surface

_FALL = 1.0  # in χ², over as wide a range again
_WORSE_THAN_NOTHING, _WORSE_THAN_FREE = 6.0, 16.0  # in χ²
_SAMPLED = 256  # templates
_DETECTION = 25.0  # a Δχ² that no search finds in noise


def is_axis(values: xr.DataArray) -> bool:
    """Tell whether a coordinate is a real parameter that varies."""
    return values.dtype.kind in "fiu" and values.size > 1


def doubts_of(
    scan: xr.Dataset, surface: Surface, name: str, criterion: Criterion, interval: Interval
) -> Iterator[tuple[str, str]]:
    """Give a note for the table and a warning, for each doubt of the limit on `name`."""
    if is_coarse(surface, name, criterion):
        yield "coarse grid", coarse_in_words(f"The limit on {name}")
    if binding := _binding_ranges(scan, surface, name, criterion):
        yield (
            f"set by the range of {binding}",
            f"The limit on {name} is set by the end of the range of {binding}, where the fit is "
            "still improving; widen that range, unless the theory ends there.",
        )
    least, gain = float(surface.chi2.min()), float(((scan["fnl"] / scan["sigma"]) ** 2).max())
    is_held = surface.held is not None
    if least > _WORSE_THAN_NOTHING or (is_held and least + gain > _WORSE_THAN_FREE):
        rival = "no signal" if least > _WORSE_THAN_NOTHING else "a free amplitude"
        gap = least if least > _WORSE_THAN_NOTHING else least + gain
        yield (
            "poor fit",
            f"The best model of this scan fits worse than {rival}, by Δχ² = {gap:.0f}, so the "
            f"limit on {name} only ranks models that the data reject; widen the scan.",
        )
    if is_held:  # one of the parameters may act as the amplitude
        claims_signal = least < -(criterion.sigmas**2) and _has_more_shapes_than_axes(scan)
    elif name == "fnl":
        claims_signal = bool(np.searchsorted(interval.ends, 0) % 2 == 0)
    else:
        claims_signal = bool(np.isfinite(interval.ends).any())
    if scan["fnl"].size > 1 and claims_signal and -_DETECTION < least < 0:
        yield (
            "before the look-elsewhere effect",
            f"The limit on {name} rests on a peak of {math.sqrt(-least):.1f}σ in a search over "
            "shapes and amplitudes, which noise can give; see look_elsewhere before you quote it.",
        )


def _has_more_shapes_than_axes(scan: xr.Dataset) -> bool:
    """Tell a search from a linear fit, whose templates span one dimension for each parameter."""
    if "template" not in scan.data_vars:
        return True
    flat = sampled(whole_values(scan, "template"), _SAMPLED)
    flat = flat[np.linalg.norm(flat, axis=1) > 0]
    steps = np.diff(flat, axis=0)
    return bool(np.linalg.matrix_rank(steps, rtol=1e-8) > scan["fnl"].squeeze().ndim)


def coarse_in_words(subject: str) -> str:
    """Return the warning for what `is_coarse`."""
    return (
        f"{subject} depends on the steps of the grid, so it is not to be trusted; scan in finer "
        "steps, or over a narrower range. For the amplitude, give the steps as fnl."
    )


def is_coarse(surface: Surface, name: str, criterion: Criterion) -> bool:
    """Tell whether the limit on `name` moves with the steps of any parameter."""
    by_profile, others = dataclasses.replace(criterion, method="profile"), _others(surface, name)
    curve = Curve.of(surface, name, "profile")
    lowered = [_between_points(surface.chi2, other) for other in others]
    for chi2 in *lowered, _with_dips(surface.chi2, name, criterion.sigmas):
        if not by_profile.agree(curve, Curve.of(surface._replace(chi2=chi2), name, "profile")):
            return True
    curve = Curve.of(surface, name, criterion.method)
    rough = [curve.half(0), curve.half(1)]
    if criterion.method == "posterior":  # a sum may need more points than a minimum
        halves = (surface.part(dict.fromkeys(others, slice(first, None, 2))) for first in (0, 1))
        rough += [Curve.of(half, name, "posterior") for half in halves if half.chi2.count()]
    else:
        rough = [one._replace(height=one.height - one.height.min()) for one in rough]
    return not all(criterion.agree(curve, one) for one in rough)


def _others(surface: Surface, name: str) -> list[str]:
    return [str(dim) for dim in surface.chi2.dims if dim != name and is_axis(surface.chi2[dim])]


def _between_points(chi2: xr.DataArray, name: str) -> xr.DataArray:
    """Lower each minimum along `name` to that of the parabola through it and its neighbours."""
    chi2 = chi2.transpose(..., name)
    values, steps = chi2.to_numpy().copy(), np.diff(chi2[name].to_numpy())
    slopes = np.diff(values) / steps
    left, right = slopes[..., :-1], slopes[..., 1:]
    curvature = (right - left) / (steps[:-1] + steps[1:])
    slope = left + curvature * steps[:-1]
    # The first and the last parabola also serve the cells at the ends.
    left, right = left.copy(), right.copy()
    left[..., :1] -= curvature[..., :1] * steps[:1]
    right[..., -1:] += curvature[..., -1:] * steps[-1:]
    is_least = (left <= 0) & (right >= 0) & (curvature > 0)
    values[..., 1:-1][is_least] -= slope[is_least] ** 2 / (4 * curvature[is_least])
    return chi2.copy(data=values)


def _with_dips(chi2: xr.DataArray, name: str, sigmas: float) -> xr.DataArray:
    """Lower each excluded minimum along `name` as far as its slopes could take it within a step."""
    chi2 = chi2.transpose(..., name)
    distance = np.sqrt(chi2.to_numpy() - (least := float(chi2.min())))
    padded = np.pad(distance, [(0, 0)] * (chi2.ndim - 1) + [(1, 1)], "reflect")
    rises = np.array([padded[..., :-2], padded[..., 2:]]) - distance
    is_dip = (rises.min(axis=0) >= 0) & (distance > sigmas)
    lowered = np.where(is_dip, (distance - rises.max(axis=0)).clip(0), distance)
    return chi2.copy(data=least + lowered**2)


def _binding_ranges(scan: xr.Dataset, surface: Surface, name: str, criterion: Criterion) -> str:
    """Name the other parameters along which χ² is least at an end, and still falls there."""
    curve, binding = Curve.of(surface, name, "profile"), []
    allowed = curve.values[curve.height <= criterion.sigmas**2]
    decisive = surface.chi2.sel({name: [*allowed[[0, -1]], curve.values[curve.height.argmin()]]})
    for other in _others(surface, name):
        along = decisive.min(set(decisive.dims) - {name, other}).dropna(other, how="all")
        if (count := along.sizes[other]) < 3:
            continue
        chi2 = along.transpose(name, other).to_numpy()
        ends, fall = chi2[:, [0, -1]], chi2[:, [1, -2]] - chi2[:, [0, -1]]
        is_least = ends == np.nanmin(chi2, axis=1, keepdims=True)
        can_widen = ~np.isin(along[other][[0, -1]], scan[other].attrs.get(DEFINED, ()))
        if (is_least & can_widen & (fall * (count - 1) > _FALL)).any():
            binding.append(other)
    return " and ".join(binding)
