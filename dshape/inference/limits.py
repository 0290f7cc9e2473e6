"""Intervals and one-sided bounds on a model's parameters, and their tables."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dshape._errors import InputError, warn_user
from dshape.inference.catalogue import Catalogue
from dshape.inference.doubts import doubts_of, is_axis
from dshape.inference.fit import Fit
from dshape.inference.grids import UNRESOLVED_NUISANCE
from dshape.inference.intervals import Criterion, Curve, Interval, spacing
from dshape.inference.profile import FIXED, PREDICTED, Surface, check_scan
from dshape.inference.tables import Cell, Table
from dshape.models.labels import RELATIVE, has_signed_mu, label_of, symbol
from dshape.models.resolution import KEPT, percentage

_FEWEST = 3  # values of a parameter
_MOST_RANGES = 3  # that a limit spells out
_LESS, _MORE = Cell.math("<"), Cell.math(">")
_TRIPLETS = "from the triplets"
_FLAGS = ("provisional", "unresolved", "tachyonic")


class _Row(NamedTuple):
    model: str
    parameter: str
    label: str
    interval: Interval
    criterion: Criterion
    method: Cell
    ranges: Cell
    note: str

    @property
    def kind(self) -> str:
        if len(self.interval.ends) > 2:
            return "split range"
        has_low, has_high = np.isfinite(self.interval.ends).tolist()
        return ("open range", "lower bound", "upper bound", "interval")[has_low + 2 * has_high]

    def statement(self, name: Cell) -> Cell:
        """Return the limit as inequalities, with the parameter written as `name`."""
        best, ends = self.interval
        if len(ends) > 2 * _MOST_RANGES:
            whole = _inequality(name, best, *self.interval.hull)
            return Cell.joined([whole, Cell.words(f"but for {len(ends) // 2 - 1} gaps")])
        pairs = zip(ends[::2], ends[1::2], strict=True)
        return Cell.joined([_inequality(name, best, *pair) for pair in pairs], " or ")


def _inequality(name: Cell, best: float, low: float, high: float) -> Cell:
    if math.isfinite(width := high - low):
        return Cell.joined([_number(low, width), _LESS, name, _LESS, _number(high, width)], " ")
    if math.isinf(low) and math.isinf(high):
        return Cell.joined([Cell.words("no limit on"), name], " ")
    sign, end = (_MORE, low) if math.isfinite(low) else (_LESS, high)
    return Cell.joined([name, sign, _number(end, abs(end - best))], " ")


class Limits(Table):
    """A table of limits, from `limits`, with one row for each. Two tables join with ``+``."""

    def __init__(self, _limits: Iterable[_Row]) -> None:
        self._limits = tuple(_limits)

    def __add__(self, other: "Limits") -> Self:
        if not isinstance(other, Limits):
            return NotImplemented
        return type(self)(self._limits + other._limits)

    def __radd__(self, other: object) -> Self:
        return self if other == 0 else NotImplemented  # which is where sum() starts

    def __len__(self) -> int:
        return len(self._limits)

    @property
    def low(self) -> np.ndarray:
        """The lower ends, shape (row,). −inf where there is none."""
        return np.array([row.interval.ends[0] for row in self._limits])

    @property
    def high(self) -> np.ndarray:
        """The upper ends, shape (row,). inf where there is none."""
        return np.array([row.interval.ends[-1] for row in self._limits])

    @property
    def best(self) -> np.ndarray:
        """The value at the peak of the likelihood or the posterior, on the grid, shape (row,)."""
        return np.array([row.interval.best for row in self._limits])

    def _columns(self) -> dict[str, Any]:
        rows = self._limits
        return {
            "model": [row.model for row in rows],
            "parameter": [row.parameter for row in rows],
            "limit": [row.statement(_parameter(row.label)).text for row in rows],
            "kind": [row.kind for row in rows],
            "low": self.low,
            "high": self.high,
            "best": self.best,
            "level": [row.criterion.level for row in rows],
            "method": [row.method.text for row in rows],
            "ranges": [row.ranges.text for row in rows],
            "note": [row.note for row in rows],
        }

    def _rows(self) -> list[list[Cell]]:
        rows = self._limits
        columns = {
            "model": [Cell.name(row.model) for row in rows],
            "limit": [row.statement(_parameter(row.label)) for row in rows],
            "level": [Cell.math(f"{100 * row.criterion.level:.6g}%") for row in rows],
            "method": [row.method for row in rows],
            "ranges": [row.ranges for row in rows],
            "note": [Cell.words(row.note) for row in rows],
        }
        shown = [
            [Cell(head, head.capitalize()), *cells]
            for head, cells in columns.items()
            if any(cell.text for cell in cells)
        ]
        return [list(row) for row in zip(*shown, strict=True)]

    def _alignment(self) -> str:
        return "l" * len(self._rows()[0])

    def _caption(self) -> str:
        kinds = Counter(row.kind for row in self._limits)
        return ", ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in kinds.items())


def limits(
    source: xr.Dataset | Fit | Catalogue,
    parameters: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    method: str = "profile",
    side: str | None = None,
    fnl: ArrayLike | None = None,
    name: str | None = None,
) -> Limits:
    """Return an interval or a one-sided bound for each parameter of a scan, or amplitude of a fit.

    It warns, and the row has a note, if a limit depends on the steps or the ranges of the grid, or
    rests on unresolved models, on models that all fit badly, or on a peak that noise can give.

    Parameters
    ----------
    source
        A scan or a selection out of one, a `Fit`, or a fitted `Catalogue`.
    parameters
        Out of the scan's, and ``"fnl"``. By default all, with ``"fnl"`` if the amplitude is free.
    level
        The confidence level, or the posterior probability.
    method
        ``"profile"``: where the least χ² over the other parameters is within a threshold of the
        best, which is 3.84 at 95%. ``"posterior"``: between equal tails, with the same prior
        weight for each point of the grid.
    side
        By default, each end is given if the data close it within the grid; a posterior with one
        end puts its whole tail there. ``"lower"`` or ``"upper"`` asks for that bound alone, whose
        threshold is 2.71 at 95%. ``"both"`` gives a posterior's two tails even against its prior.
    fnl
        As in `profile`.
    name
        What the rows of a scan are called, as plain text or `Latex`. By default, its model's name.

    Examples
    --------
    >>> from dshape import Measurement
    >>> m = Measurement(x=[1, 0.5], y=[1, 0.5], estimate=[3, 9], covariance=2 * np.eye(2))
    >>> limits(m.fit("constant")).low.round(2)
    array([4.04])
    """
    criterion = Criterion(level, method, side)
    if isinstance(source, Catalogue) and source.fit:
        source = source.fit
    if isinstance(source, Fit):
        if parameters not in (None, "fnl") or fnl is not None or name:
            raise InputError("A fit has only its amplitudes; leave out parameters, fnl and name.")
        return Limits(_of_fit(source, criterion))
    check_scan(scan := cast(xr.Dataset, source))
    if parameters is None:
        is_free = FIXED not in scan.attrs if fnl is None else np.ndim(fnl) > 0
        scanned = [str(dim) for dim in scan["fnl"].dims if is_axis(scan[dim])]
        parameters = [*scanned, *["fnl"] * (is_free or not scanned)]
    if not len(wanted := [parameters] if isinstance(parameters, str) else parameters):
        raise InputError("There is no parameter to limit; name one, or leave out parameters.")
    rows = [of_scan(scan, parameter, criterion, fnl)[0] for parameter in wanted]
    return Limits(row._replace(model=name or row.model) for row in rows)


def _of_fit(fit: Fit, criterion: Criterion) -> Iterator[_Row]:
    words = ["Gaussian", *["joint"] * fit.joint, *["one-sided"] * criterion.is_one_sided]
    for n, name in enumerate(fit.names):
        own, interval = fit._extras(n), criterion.of_gaussian(fit.fnl[n], fit.sigma[n])
        notes = ["forecast"] * fit.forecast + [flag for flag in _FLAGS if own.get(flag)]
        notes += [_TRIPLETS] * own.get("triplets", False)
        if own.get("information", 1) < KEPT:
            notes.append(f"{percentage(own['information'])} of its information")
        label = RELATIVE if own.get("in_units_of_prediction") else "fnl"
        how = criterion, Cell.words(", ".join(words)), Cell("", ""), ", ".join(notes)
        yield _Row(name, "fnl", label, interval, *how)


def sorted_scan(scan: xr.Dataset) -> xr.Dataset:
    """Return a scan in which each real parameter rises, with no value twice."""
    for name in map(str, scan["fnl"].dims):
        if is_axis(scan[name]) and not (np.diff(values := scan[name].to_numpy()) > 0).all():
            scan = scan.isel({name: np.unique(values, return_index=True)[1]})
    return scan


def of_scan(scan: xr.Dataset, name: str, criterion: Criterion, fnl: Any) -> tuple[_Row, Curve]:
    """Return the limit on one parameter, and its Δχ² or posterior."""
    surface = Surface.of(scan := sorted_scan(scan), [name], fnl)
    curve = Curve.of(surface, name, criterion.method)
    if (count := len(curve.values)) < _FEWEST:
        raise InputError(f"The scan has {count} values of {name}; a limit needs many more.")
    interval, notes = criterion.of_curve(curve), [*_notes(scan)]
    for note, message in doubts_of(scan, surface, name, criterion, interval):
        notes.append(note)
        warn_user(message)
    if name == "mu" and has_signed_mu(scan) and curve.values[0] < 0:
        notes.append("negative values are imaginary")
    method = Cell.words("posterior")
    if criterion.method == "profile":
        method = Cell.joined([Cell.words("profile"), Cell.math(f"Δχ² < {criterion.sigmas**2:.2f}")])
    ranges = Cell.joined([*_ranges(scan, surface, criterion, fnl)], "; ")
    how = criterion, method, ranges, ", ".join(notes)
    return _Row(name_of(scan), name, parameter_label(scan, name), interval, *how), curve


def _notes(scan: xr.Dataset) -> Iterator[str]:
    if scan.attrs.get("kind") == "forecast":
        yield "forecast"
    yield from (flag for flag in _FLAGS if flag in scan.data_vars and (scan[flag] == 1).any())
    if scan.attrs.get("triplets"):
        yield _TRIPLETS
    if scan.attrs.get(UNRESOLVED_NUISANCE):
        yield "a marginalised template is unresolved"
    if "information" in scan.data_vars and (least := float(scan["information"].min())) < KEPT:
        yield f"down to {percentage(least)} of the information"


def parameter_label(scan: xr.Dataset, name: str) -> str:
    """Return what tables and figures call one of a scan's parameters, or its amplitude."""
    if name in scan.coords:
        return label_of(scan[name].attrs, name)
    return RELATIVE if scan.attrs.get(PREDICTED) else name


def name_of(scan: xr.Dataset) -> str:
    """Return the name of a scan's model, with the parameters that a selection has fixed."""
    held = {str(k): c.item() for k, c in scan["fnl"].squeeze().coords.items() if not c.ndim}
    name = label_of(scan.attrs, held.pop("vertex", "model"))
    if not held:
        return name
    text = ",".join(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in held.items())
    if type(name) is str:
        return f"{name}{',' if ':' in name else ':'}{text}"
    return type(name)(f"{name} ({Cell.words(text).latex})")


def _ranges(scan: xr.Dataset, surface: Surface, criterion: Criterion, fnl: Any) -> Iterator[Cell]:
    """Say where the models exist, which for a posterior is its prior."""
    exists, box = surface.chi2.notnull(), 1
    for dim in map(str, exists.dims):
        values = exists[dim].to_numpy()[exists.any(set(exists.dims) - {dim}).to_numpy()]
        own, box = _parameter(parameter_label(scan, dim)), box * len(values)
        if dim == "fnl":
            continue
        if is_axis(scan[dim]) and len(values) == 2:  # which are no range
            pair = Cell.joined([_number(value, math.inf, pad=False) for value in values], " or ")
            yield Cell.joined([own, Cell.math("="), pair], " ")
        elif is_axis(scan[dim]):
            yield _span(own, values, f"({spacing(values)})" * (criterion.method == "posterior"))
        elif len(values) > 1:
            yield Cell.joined([Cell.words(f"{len(values)} values of"), own], " ")
    if exists.sum() < box:
        yield Cell.words("not all combinations")
    amplitude = _parameter(parameter_label(scan, "fnl"))
    if np.ndim(fnl):
        yield _span(amplitude, np.asarray(fnl), "")
    elif "fnl" not in exists.dims and (surface.held != 1 or not scan.attrs.get(PREDICTED)):
        value = Cell.words("free") if surface.held is None else Cell.math(f"= {surface.held:g}")
        yield Cell.joined([amplitude, value], " ")
    if free := scan.attrs.get("marginalised"):
        yield Cell.words(f"{free} free")


def _span(name: Cell, values: np.ndarray, prior: str) -> Cell:
    ends = Cell.joined([_number(value, math.inf, pad=False) for value in values[[0, -1]]], " to ")
    return Cell.joined([name, Cell.words("from"), ends, Cell.words(prior)], " ")


def _parameter(label: str) -> Cell:
    return Cell("f_NL" if label == "fnl" else str(label), Cell.words(symbol(label)).latex)


def _number(value: float, width: float, *, pad: bool = True) -> Cell:
    """Return three figures of `value`, or more if that is needed to show two of `width`."""
    extra = math.log10(abs(value) / width) if value and 0 < width < math.inf else 0
    figures = min(12, max(3, 2 + math.ceil(extra)))
    if 1e-4 <= abs(rounded := float(f"{value:.{figures}g}")) < 1e6 or not rounded:
        text = np.format_float_positional(rounded, figures, not pad, False, "k" if pad else "-")
        return Cell.math(text.rstrip("."))
    digits, power = f"{value:.{figures - 1}e}".split("e")
    digits = digits if pad else digits.rstrip("0").rstrip(".")
    return Cell.math(f"{digits}e{int(power)}", rf"{digits}\times 10^{{{int(power)}}}")
