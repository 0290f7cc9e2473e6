"""The one list of what a measurement holds, and how each is checked, stored, cut and combined."""

import itertools
from collections.abc import Callable, Mapping
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from dshape._errors import InputError, warn_user
from dshape.inference import coverage, direct, modes
from dshape.inference.covariance import inverse_fisher
from dshape.inference.npz import is_symmetric
from dshape.inference.origin import ATTRIBUTE, read_origins
from dshape.inference.scatter import Scatter
from dshape.inference.windows import Windows
from dshape.models.order import check_alike, check_order, labels_along

_ROUND_OFF = 1e-4
_FINEST = 64  # bins per octave
_LEAK = 0.01  # of the signal in a bin that was left out, above which a model must still give it
_BIN, _MATRIX, _SIMS = ("bin",), ("bin", "bin2"), ("sim", "bin")
_CUT = "select() cut some bins, and a direct estimator sums over all triangles; fit it uncut"
_SELECTED = "select() cut some bins, whose triplets cannot be marginalised"
_MIXED = frozenset(["a mixture"])  # the contaminants of a combination whose parts differ
_COMBINED = "combine() joins the bins alone; fit each part"


class Cut(NamedTuple):
    """Booleans (bin,): those that are `wanted`, that were `informative`, and that will `stay`."""

    wanted: np.ndarray
    informative: np.ndarray
    stay: np.ndarray


class Holding(NamedTuple):
    """One field of `Measurement`. By default it is stored under its own name."""

    # From the values of the parts to that of the whole, unless `combined_fields` solves for it.
    combine: Callable[[list[Any]], Any] | None
    dimensions: tuple[str, ...] = ()  # as in ``result.zarr``; a cut takes an array along its bins
    cut: Callable[[Any, Cut], Any] | None = None  # what else a `Cut` does to it, beforehand
    read: Callable[[Mapping[str, Any], str], Any] | None = None  # from a file's content and name
    write: Callable[[Any], dict[str, Any]] | None = None  # to the content of an export
    variables: Mapping[str, tuple[str, ...]] = {}  # the dimensions of those that `read` takes


def _schur(fisher: np.ndarray, cut: Cut) -> np.ndarray:
    """Return the inverse of what is left of the covariance."""
    if not (lost := cut.informative & ~cut.wanted).any():
        return fisher
    return fisher - fisher[:, lost] @ inverse_fisher(fisher[np.ix_(lost, lost)]) @ fisher[lost]


def _dropped(_: list[Any]) -> None:
    return None


def _names(key: str) -> Holding:
    """Return the holding of a set of names."""
    return Holding(
        lambda values: None if None in values else values[0] if len({*values}) == 1 else _MIXED,
        read=lambda stored, _: (
            frozenset(map(str, np.ravel(stored[key]))) if key in stored else None
        ),
        write=lambda names: {key: sorted(names)},
    )


_first = itemgetter(0)
HOLDINGS = {
    "x": Holding(_first, _BIN),
    "y": Holding(_first, _BIN),
    "k3": Holding(_first, _BIN),
    "estimate": Holding(None, _BIN, write=lambda estimate: {"shape": estimate}),
    "informative": Holding(None, _BIN, lambda informative, cut: informative & cut.wanted),
    "covariance": Holding(None, _MATRIX),
    "window": Holding(None, _MATRIX),
    "fisher": Holding(_dropped, _MATRIX, _schur),
    "simulations": Holding(_dropped, _SIMS),
    "simulations_cubic": Holding(_dropped, _SIMS),
    "n_s": Holding(_first),
    "per_octave": Holding(_first),
    "projection": Holding(_first),
    "kind": Holding(_first),
    "covariance_kind": Holding(lambda _: "combined"),
    "name": Holding(" + ".join, read=lambda _, where: where, write=lambda _: {}),
    "_pivot": Holding(_first),
    "_experiment": Holding(_dropped),
    "_triangles": Holding(
        lambda each: None if None in each else " and, in part, ".join(sorted({*each}))
    ),
    "_marginalised": _names("marginalised"),
    "_subtracted": _names("subtracted"),
    "_fault": Holding(lambda faults: next(filter(None, faults), None)),
    "_provisional": Holding(lambda notes: next(filter(None, notes), None)),
    "_origins": Holding(
        lambda origins: tuple(itertools.chain(*origins)),
        read=read_origins,
        write=lambda origins: {ATTRIBUTE: [origin.to_json() for origin in origins]},
    ),
    "_coverages": Holding(
        lambda parts: tuple(dict.fromkeys(itertools.chain(*parts))),
        read=coverage.read_coverages,
        write=lambda held: {coverage.ATTRIBUTE: [*map(coverage.to_json, held)]},
    ),
    "_error": Holding(_dropped, cut=lambda error, cut: error[cut.stay], variables={"error": _BIN}),
    "_made": Holding(_dropped, cut=lambda *_: None, write=lambda _: {}),
    "_n_simulations": Holding(_dropped),
    "_combined_scatter": Holding(
        _dropped,
        cut=lambda scatter, cut: scatter.part(cut.stay),
        read=Scatter.read,
        write=Scatter.to_arrays,
        variables={"scatter_root": ("row", "bin"), "scatter_run": ("row",)},
    ),
    "_windows": Holding(
        None,
        cut=lambda windows, cut: windows.rows(np.flatnonzero(cut.stay)),
        read=Windows.read,
        write=Windows.to_arrays,
        variables={"window_function": ("bin", "cell"), "window_of_centres": _MATRIX},
    ),
    "_direct": Holding(
        lambda parts: _COMBINED if any(parts) else None,
        cut=lambda held, cut: held if cut.wanted.all() or isinstance(held, str) else _CUT,
        read=direct.DirectEstimates.read,
        write=lambda held: {"direct_lost": held} if isinstance(held, str) else held.to_arrays(),
        variables=direct.VARIABLES,
    ),
    "_triplets": Holding(
        None,
        cut=lambda held, cut: held if cut.wanted.all() or isinstance(held, str) else _SELECTED,
        read=modes.Modes.read,
        write=lambda held: {modes.LOST: held} if isinstance(held, str) else held.to_arrays(),
        variables=modes.VARIABLES
        | {"mode_scatter_root": ("mode_row", "mode"), "mode_scatter_run": ("mode_row",)},
    ),
}
DIMENSIONS = {name: holding.dimensions for name, holding in HOLDINGS.items() if holding.dimensions}


def read_holdings(stored: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Return the fields that the variables and attributes of a file hold."""
    if missing := [name for name in ("x", "y", "estimate", "covariance") if name not in stored]:
        raise InputError(
            f"{where} has no {', '.join(missing)}; give the result.zarr of a finished run or "
            "forecast."
        )
    fields = {
        name: holding.read(stored, where) if holding.read else stored.get(name.lstrip("_"))
        for name, holding in HOLDINGS.items()
    }
    if fault := fields["_fault"]:
        message = f"{where} is from an earlier dshape, and {fault}. Run it again, which is quick."
        warn_user(message)
    if note := fields["_provisional"]:
        warn_user(f"{where} is provisional, so quote nothing from it: {note}.")
    return {name: value for name, value in fields.items() if value is not None}


def exported(measurement: Any) -> dict[str, Any]:
    """Return what `read_holdings` takes, but with the estimate called ``shape``."""
    stored: dict[str, Any] = {}
    for name, holding in HOLDINGS.items():
        if (value := getattr(measurement, name)) is not None:
            stored |= holding.write(value) if holding.write else {name.lstrip("_"): value}
    return stored


def cut_fields(measurement: Any, wanted: np.ndarray) -> dict[str, Any]:
    """Return the fields of `measurement` in the `wanted` bins, booleans of shape (bin,)."""
    if not (kept := wanted & measurement.informative).any():
        raise InputError(f"The cut leaves no informative bin of {measurement.name}; widen it.")
    leaks = False if measurement._windows else abs(measurement.window[kept]).max(axis=0) > _LEAK
    cut, fields = Cut(wanted, measurement.informative, wanted | leaks), {}
    for name, holding in HOLDINGS.items():
        if (value := getattr(measurement, name)) is not None:
            fields[name] = holding.cut(value, cut) if holding.cut else value
            for axis, dimension in enumerate(holding.dimensions):
                if dimension != "sim":
                    fields[name] = fields[name].compress(cut.stay, axis)
    return fields


def checked_arrays(given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return read-only copies of the arrays given, with ``informative`` and ``window`` added."""
    name, n = given["name"], np.size(given["x"])
    arrays = {"informative": np.ones(n, dtype=bool), "window": np.eye(n)}
    for key, dimensions in DIMENSIONS.items():
        if given[key] is None:
            continue
        array = _in_our_units(given[key], key, name)
        if not direct.is_over(array, dimensions, n) or array.dtype.kind not in "fiub":
            raise InputError(
                f"{key} of {name} holds {array.dtype} of shape {array.shape}; give real numbers "
                f"over {dimensions}, with {n} bins as x has."
            )
        if array.size:
            arrays[key] = array.astype(bool if key == "informative" else float)

    axes = {
        key + "'s columns" * (dimension == "bin2"): labels_along(given[key], axis)
        for key, dimensions in DIMENSIONS.items()
        for axis, dimension in enumerate(dimensions)
        if dimension != "sim"
    }
    check_alike(axes, name)
    for key, labels in axes.items():
        places = {place: labels[place] for place in labels if place != "bin"}
        check_order(places, SimpleNamespace(**arrays), f"{key} in {name}")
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


def _in_our_units(given: Any, key: str, name: str) -> np.ndarray:
    """Convert an astropy quantity, and give NaN for the masked entries of an array."""
    try:
        given = given.to_value("1/Mpc" * (key == "k3")) if hasattr(given, "to_value") else given
    except ValueError as error:
        raise InputError(f"{key} of {name} has the wrong unit: {error}.") from None
    return given.astype(float).filled(np.nan) if np.ma.is_masked(given) else np.asarray(given)


def infer_per_octave(x: np.ndarray, y: np.ndarray) -> int | None:
    """Return the bins per octave that put every x and y on a centre, with no gap, or None."""
    octaves = np.log2(np.concatenate([x, y]))
    for per_octave in range(1, _FINEST + 1):
        steps = octaves * per_octave
        if np.allclose(steps, steps.round(), rtol=0, atol=1e-2):
            distinct = np.unique(steps.round())
            return per_octave if len(distinct) > 3 and (np.diff(distinct) == 1).all() else None
    return None
