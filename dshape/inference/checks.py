"""What must hold for the arrays of a measurement."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dshape._errors import InputError
from dshape.inference.npz import is_symmetric
from dshape.inference.sources import DIMENSIONS

_ROUND_OFF = 1e-4
_FINEST = 64  # bins per octave


def checked_arrays(given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return read-only copies of the arrays given, with ``informative`` and ``window`` added."""
    name, n = given["name"], np.size(given["x"])
    arrays = {"informative": np.ones(n, dtype=bool), "window": np.eye(n)}
    for key, dimensions in DIMENSIONS.items():
        if given[key] is None:
            continue
        array = np.asarray(given[key])
        sizes = tuple(n if d != "sim" else len(np.atleast_1d(array)) for d in dimensions)
        if array.shape != sizes or array.dtype.kind not in "fiub":
            raise InputError(
                f"{key} of {name} holds {array.dtype} of shape {array.shape}; give real numbers "
                f"over {dimensions}, with {n} bins as x has."
            )
        if array.size:
            arrays[key] = array.astype(bool if key == "informative" else float)

    kept = arrays["informative"]
    if not kept.any():
        raise InputError(f"{name} has no informative bin; use wider bins or more multipoles.")
    covariance = arrays["covariance"][np.ix_(kept, kept)]
    parts = {"estimate": arrays["estimate"][kept], "window": arrays["window"][kept]}
    for key, part in (parts | {"covariance": covariance}).items():
        if not np.isfinite(part).all():
            raise InputError(f"{key} of {name} is not finite; is the file whole, and its run done?")
    if not ((np.diag(covariance) > 0).all() and is_symmetric(covariance)):
        raise InputError(f"covariance of {name} must be symmetric, with positive variances.")
    x, y = arrays["x"], arrays["y"]
    if not ((x > 0) & (x <= y + _ROUND_OFF) & (y <= 1 + _ROUND_OFF) & (x + y > 0.99)).all() and (
        given["projection"] != "matrix"
    ):
        raise InputError(f"x and y of {name} must obey 0 < x <= y <= 1 <= x + y; are they swapped?")

    arrays["estimate"][~kept] = np.nan
    arrays["covariance"][~kept] = arrays["covariance"][:, ~kept] = np.nan
    for array in arrays.values():
        array.flags.writeable = False  # the factorised covariance is kept
    return arrays


def infer_per_octave(x: np.ndarray, y: np.ndarray) -> int | None:
    """Return the bins per octave that put every x and y on a centre, with no gap, or None."""
    octaves = np.log2(np.concatenate([x, y]))
    for per_octave in range(1, _FINEST + 1):
        steps = octaves * per_octave
        if np.allclose(steps, steps.round(), rtol=0, atol=1e-2):
            distinct = np.unique(steps.round())
            return per_octave if len(distinct) > 3 and (np.diff(distinct) == 1).all() else None
    return None
