"""The combination of independent measurements."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dshape._errors import InputError, warn_user
from dshape.inference.covariance import inverse_fisher, simulated_covariance
from dshape.inference.coverage import in_words
from dshape.inference.holdings import HOLDINGS
from dshape.inference.modes import combined_modes
from dshape.inference.origin import sky_correlation
from dshape.inference.scatter import Scatter
from dshape.inference.windows import combined_windows

_SAME_TILT = 2e-3  # moves a template at x = 1e-3 by under 0.5%
_SIGMAS = 5.0
_SLIGHT = 0.05  # a share of the weight
_SHARED = 0.3  # a correlation of two maps; that of their bispectra is about its cube


def combined_fields(parts: Sequence[Any]) -> dict[str, Any]:
    """Return the fields of the combination, in the order of the first measurement's bins."""
    first = parts[0]
    n = len(first)
    orders = [order_like(part, first) for part in parts]
    estimates = [part.estimate[order] for part, order in zip(parts, orders, strict=True)]
    if first.kind == "measurement" and any(
        np.array_equal(*pair, equal_nan=True) for pair in itertools.combinations(estimates, 2)
    ):
        raise InputError("Two of the measurements are the same; combine only independent ones.")
    _check_independent(parts)
    _warn_of_coverage(parts)

    numerator, fisher, kept = np.zeros(n), np.zeros((n, n)), np.zeros(n, dtype=bool)
    weights = [_weights(*each) for each in zip(parts, orders, strict=True)]
    for part, order, own in zip(parts, orders, weights, strict=True):
        numerator += own @ part._likelihood.data
        fisher += own @ part._likelihood.response[:, order]
        kept |= part.informative[order]

    estimate, covariance, window = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    block = np.ix_(kept, kept)
    covariance[block] = inverse_fisher(fisher[block])
    estimate[kept] = covariance[block] @ numerator[kept]
    window[kept] = covariance[block] @ fisher[kept]
    window[block] = np.eye(kept.sum())
    solved = {"estimate": estimate, "covariance": covariance, "informative": kept, "window": window}
    shares = [covariance @ own for own in weights]
    fields: dict[str, Any] = {**solved, "_windows": combined_windows(parts, orders, shares)}
    fields["_triplets"] = combined_modes(parts, orders)
    if any(part._scatter for part in parts):
        slight = _slight(parts, orders, shares)
        scatter = Scatter.summed([part._likelihood.scatter for part in parts], shares, slight)
        fields["_combined_scatter"] = scatter
        if any(part._likelihood.sets_errors for part in parts):
            covariance[block] = simulated_covariance(fisher[block], scatter.part(kept))
            fields |= {"covariance_kind": "simulations", "fisher": fisher}
    for name, holding in HOLDINGS.items():
        if holding.combine and name not in fields:
            fields[name] = holding.combine([getattr(part, name) for part in parts])
    return {name: fields[name] for name in HOLDINGS}


def _weights(part: Any, order: np.ndarray) -> np.ndarray:
    """Return what takes the modes of `part` to the numerator, shape (bin, mode)."""
    return part._likelihood.response[:, order].T / part._likelihood.variance


def _slight(
    parts: Sequence[Any], orders: Sequence[np.ndarray], shares: Sequence[np.ndarray]
) -> list[bool]:
    """Tell which parts weigh so little that few simulations of them leave no error uncertain."""
    slight = []
    for part, order, share in zip(parts, orders, shares, strict=True):
        # Its greatest weight in any amplitude.
        most = np.linalg.eigvalsh(part._likelihood.response[:, order] @ share)[-1]
        slight.append(most < _SLIGHT or part._likelihood.scatter is None)
    return [False] * len(parts) if all(slight) else slight


def _warn_of_coverage(parts: Sequence[Any]) -> None:
    for first, second in itertools.combinations(parts, 2):
        for one, other in itertools.product(first._coverages, second._coverages):
            if set(one) != set(other):
                warn_user(
                    f"{first.name} covers {in_words(one)}, and {second.name} covers "
                    f"{in_words(other)}. Where they see the same sky, combine() drops every "
                    "triangle with a side in each, which can be most of what is known of squeezed "
                    "shapes. To keep those, make one run or forecast with an [instruments.NAME] "
                    "for each."
                )
                return


def _check_independent(parts: Sequence[Any]) -> None:
    """Object to a null test, and to maps whose harmonics are correlated."""
    for part in parts:
        if part._is_null:
            raise InputError(f"{part.name} is a null test, which holds no sky; leave it out.")
    for first, second in itertools.combinations(parts, 2):
        for pair in itertools.product(first._origins, second._origins):
            correlation, sigmas = sky_correlation(*pair)
            if sigmas < _SIGMAS:
                continue
            finding = f"{first.name} and {second.name} share a sky (correlation {correlation:.2f})"
            if abs(correlation) > _SHARED:
                raise InputError(
                    f"{finding}, so combining them would understate the errors. Analyse the sum of "
                    "the maps, or compare the two with null_test."
                )
            warn_user(f"{finding}, so the combined errors are a little too small.")


def order_like(part: Any, first: Any) -> np.ndarray:
    """Return the indices that put the bins of `part` in the order of those of `first`."""
    pair = f"{first.name} and {part.name}"
    if part.kind != first.kind:
        raise InputError(f"Of {pair} one is a forecast; combine only measurements, or forecasts.")
    if "matrix" in (part.projection, first.projection):
        raise InputError(f'Cannot tell whether {pair} share their bins; use "2d" or "3d" bins.')
    if abs(part.n_s - first.n_s) > _SAME_TILT:
        raise InputError(
            f"{pair} define S with n_s = {first.n_s:g} and {part.n_s:g}; measure both with one."
        )
    widths = {part.per_octave, first.per_octave} - {None}
    if len(part) == len(first) and part.projection == first.projection and len(widths) <= 1:
        labels, wanted = (
            np.log(np.column_stack([m.x, m.y] if m.k3 is None else [m.x, m.y, m.k3]))
            for m in (part, first)
        )
        if np.allclose(labels, wanted, 0, 1e-4):
            return np.arange(len(first))
        from scipy.spatial import KDTree  # slower to import than all the rest of a fit

        gaps, order = KDTree(labels).query(wanted)
        if gaps.max() < 1e-3 and len(set(order)) == len(order):
            return order
    raise InputError(
        f"{pair} have different bins ({len(first)} and {len(part)}); measure both with one binning."
    )
