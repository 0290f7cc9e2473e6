"""The literature's models as one table, with their fits to a measurement."""

from typing import Any

import numpy as np

from dshape._errors import InputError, warn_user
from dshape.inference.fit import Fit
from dshape.inference.fitter import Predicted
from dshape.inference.measurement import Measurement
from dshape.inference.tables import Cell, Table
from dshape.models.bins import Triangles
from dshape.models.formula import ScaleDependentError
from dshape.models.literature import ENTRIES
from dshape.models.registry import STANDARD
from dshape.models.resolution import KEPT
from dshape.models.template import Template

_MODELS = {
    f"{family}:{row}" if row else family: entry
    for family, entry in ENTRIES.items()
    for row in entry.rows
}
_FACTS = ("definition", "normalisation", "validity", "source")
_OWN_COLUMNS = ("template", "unresolved", "triplets")  # of a fit: those that are given otherwise
_NEEDS_WINDOWS = "depends on scale, so it needs windows"


class Catalogue(Table):
    """The literature's models, from `catalogue`.

    `to_dataframe` and `to_csv` give each one's definition, normalisation, range of validity and
    source. With a measurement they add the fit, and the cosines with the three standard shapes.
    """

    def __init__(self, _fit: Fit | None = None) -> None:
        self._fit = _fit

    @property
    def names(self) -> tuple[str, ...]:
        """The models, as `Measurement.fit` takes them."""
        return tuple(_MODELS)

    @property
    def fit(self) -> Fit | None:
        """The fit of each model that the measurement allows, alone. None with no measurement."""
        return self._fit

    def _spread(self, values: Any, blank: Any) -> list[Any]:
        """Return the `values` of the fitted models, with a `blank` for each of the others."""
        assert self._fit
        known = dict(zip(self._fit.names, values, strict=True))
        return [known.get(name, blank) for name in _MODELS]

    def _cosines(self) -> dict[str, list[float]]:
        assert self._fit
        rows = (self._fit.cosines[self._fit.names.index(name)] for name in STANDARD)
        return {name: self._spread(row, np.nan) for name, row in zip(STANDARD, rows, strict=True)}

    def _notes(self) -> list[str]:
        assert self._fit
        return self._spread(map(self._fit._note, range(len(self._fit.names))), _NEEDS_WINDOWS)

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"template": self.names}
        if fit := self._fit:
            own = {k: v for k, v in fit._columns().items() if k not in _OWN_COLUMNS}
            own["information"] = fit.information
            columns |= {key: self._spread(values.tolist(), np.nan) for key, values in own.items()}
            columns["unresolved"] = self._spread(np.asarray(fit.unresolved).tolist(), False)
            columns |= {f"cosine_{k}": np.array(v).tolist() for k, v in self._cosines().items()}
            columns["note"] = self._notes()
        return columns | {
            key: [getattr(entry, key) for entry in _MODELS.values()] for key in _FACTS
        }

    def _rows(self) -> list[list[Cell]]:
        columns = [[Cell("template", "Template"), *map(Cell.name, _MODELS)]]
        if not (fit := self._fit):
            sources = (Cell.words(entry.source) for entry in _MODELS.values())
            columns.append([Cell("source", "Source"), *sources])
            return [list(row) for row in zip(*columns, strict=True)]
        for head, *cells in [*zip(*fit._rows(), strict=True)][1 : 2 if fit.forecast else 3]:
            columns.append([head, *self._spread(cells, Cell("", ""))])
        for name, cosines in self._cosines().items():
            head = Cell(f"cos({name[:5]})", rf"$\cos_{{\rm {name[:5]}}}$")
            columns.append([head, *(Cell.math("" if np.isnan(c) else f"{c:.2f}") for c in cosines)])
        columns.append([Cell("note", "Note"), *map(Cell.words, self._notes())])
        return [list(row) for row in zip(*columns, strict=True)]

    def _alignment(self) -> str:
        return "l" + "r" * (len(self._rows()[0]) - 2) + "l"

    def _caption(self) -> str:
        return self._fit._caption() if self._fit else "the literature's models"

    def __repr__(self) -> str:
        if self._fit:
            return super().__repr__()
        lines = [f"<dshape.Catalogue> {self._caption()}; x = k1/k3 ≤ y = k2/k3 ≤ 1"]
        for family, entry in ENTRIES.items():
            lines.append("  " + "  ".join(n for n in _MODELS if n.partition(":")[0] == family))
            lines += [f"      {key:<15}{getattr(entry, key)}" for key in _FACTS]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self._fit else self.to_dataframe().to_html()


def catalogue(measurement: Measurement | None = None) -> Catalogue:
    """List the literature's models, or fit each of them alone.

    Parameters
    ----------
    measurement
        A measurement or a forecast. The models that its bins cannot follow, or on which they lose
        over half of the information, are named in one warning and marked in the table.

    Examples
    --------
    >>> catalogue().to_dataframe().loc["dbi", "source"]
    'Alishahiha, Silverstein & Tong, hep-th/0404084'
    """
    if measurement is None:
        return Catalogue()
    if not isinstance(measurement, Measurement):
        raise InputError(
            f"Cannot fit to a {type(measurement).__name__}; give what Measurement.load returns."
        )
    fitter, models = measurement._bin_fitter(False), [Template(name, name=name) for name in _MODELS]
    if not (measurement._modes or fitter.rule.takes_scales):
        models = [model for model in models if not _depends_on_scale(model, fitter.rule.triangles)]
    fit = Predicted.of(fitter, models, joint=False, warn=False).fit(False)
    failures = {
        "cannot follow {}, whose fits are not to be trusted": fit.unresolved,
        "lose over half of the information on {}": np.asarray(fit.information) < KEPT,
    }
    words = [
        text.format(", ".join(np.array(fit.names)[marked]))
        for text, marked in failures.items()
        if np.any(marked)
    ]
    if words:
        message = f"The bins of {measurement.name} {'. They '.join(words)}. See the table's notes."
        warn_user(message)
    return Catalogue(fit)


def _depends_on_scale(model: Template, triangles: Triangles) -> bool:
    try:
        model._values(triangles)
    except ScaleDependentError:
        return True
    return False
