"""Amplitudes of templates, and their tables."""

import contextlib
import dataclasses
from collections.abc import Sequence
from numbers import Integral
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from dshape._errors import InputError
from dshape.inference.likelihood import chi2_p_value, snr_p_value
from dshape.inference.scatter import Scatter
from dshape.inference.tables import Cell, Table, with_error
from dshape.models.algebra import expanded, symmetrised
from dshape.models.collider.coupling import Lagrangian, remarks
from dshape.models.registry import shape_of
from dshape.models.resolution import KEPT, percentage

_DEGENERATE = 1e-10  # an eigenvalue of the templates' correlation matrix


class Amplitude(SimpleNamespace):
    """One template of a `Fit`, whose columns are its attributes."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        words = f"f_NL = {with_error(self.fnl, self.sigma).text}", self.note
        return f"{self.template}: {', '.join(filter(None, words))}"


def identity_of(label: str) -> tuple[object, ...]:
    """Return what all the spellings of one separable template share."""
    shape = shape_of(label)
    terms = symmetrised(expanded(shape.formula)) if shape.formula and not shape.parameters else {}
    return shape.family, shape.parameters, frozenset(terms.items())


def _is(name: str, spelling: object) -> bool:
    """Tell whether `spelling` is a fit's `name`, a template of that name, or the same model."""
    if (spelling := getattr(spelling, "name", spelling)) == name:
        return True
    with contextlib.suppress(InputError):
        return isinstance(spelling, str) and identity_of(spelling) == identity_of(name)
    return False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Table):
    """The amplitudes f_NL of some templates, from `Measurement.fit`.

    Its tables give f_NL, σ, S/N and the two-sided p-value of f_NL = 0. Mixed vertices add the
    coupling and its bounds, simulations add the `scatter`, and a template that the bins fail adds
    `unresolved` and `information`. ``fit["local"]`` gives one template's row of `to_dataframe`,
    and its `simulations`.

    Attributes
    ----------
    names
        The templates.
    fnl
        Their best amplitudes, shape (template,). Zero for a forecast.
    covariance
        That of `fnl`, shape (template, template).
    correlation
        The same as `cosines`. For the correlation of `fnl`, see `amplitude_correlation`.
    joint
        Whether the templates were fitted together, or each alone.
    chi2, dof
        The χ² of zero signal in the bins, and their number. None for direct estimators.
    forecast
        Whether there are errors only.
    scatter
        The standard deviation of each amplitude when the same fit is made to each of the run's
        simulations, shape (template,). None if there are fewer than two.
    unresolved
        Whether each template varies too fast for its fit to be trusted, shape (template,). None
        for direct estimators.
    information
        An estimate of the share of each template's Fisher information that survives the bins' sum
        over scales, and over the angle of squeezed triangles, shape (template,). None likewise.
        It counts only the triangles inside the bins, unless the fit is from the triplets.
    triplets
        Whether each was fitted from the run's triplets, as it is if it depends on scale, shape
        (template,). None likewise.
    normalisation, normalisation_error
        From `Run.fit`: the exact response over the modelled one, by which `fnl` was
        divided, and its Monte Carlo error, shape (template,). Otherwise None.
    simulations
        The amplitudes of the same fit to each of the run's simulations, shape (sim, template).
        None if there are none, as in a combination.
    """

    names: tuple[str, ...]
    fnl: np.ndarray
    covariance: np.ndarray
    correlation: np.ndarray
    joint: bool
    chi2: float | None = None
    dof: int | None = None
    forecast: bool = False
    _theory: Lagrangian | None = None
    scatter: np.ndarray | None = None
    _scatter_dof: int | None = None  # of `scatter`, if the errors come from it
    _calibration: Scatter | None = None  # of the modes whose squares sum to `chi2`
    unresolved: np.ndarray | None = None
    information: np.ndarray | None = None
    _predicted: tuple[bool, ...] = ()  # whether each template has its own amplitude
    triplets: np.ndarray | None = None
    normalisation: np.ndarray | None = None
    normalisation_error: np.ndarray | None = None
    simulations: np.ndarray | None = None
    _is_provisional: bool = False
    _subject: str = "direct estimators"  # of a fit that has no χ²

    @classmethod
    def _solve(
        cls, names: Sequence[str], numerator: np.ndarray, fisher: np.ndarray, *, joint: bool
    ) -> Self:
        """Fit from tᵀC⁻¹s, shape (template,), and tᵀC⁻¹t, shape (template, template)."""
        scale = np.sqrt(np.maximum(np.diag(fisher), 0))
        for name, norm in zip(names, scale, strict=True):
            if not 0 < norm < np.inf:
                raise InputError(
                    f"Template {name} is zero or overflows in the bins, so no amplitude can be "
                    "fitted to it; change its parameters, or rescale it."
                )
        outer = np.outer(scale, scale)
        correlation = fisher / outer
        if not joint:
            return cls(tuple(names), numerator / scale**2, correlation / outer, correlation, joint)
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < _DEGENERATE:
            involved = [name for name, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 1e-3]
            raise InputError(
                f"Templates {', '.join(involved)} are linearly dependent in these bins; "
                "leave one out of the joint fit."
            )
        covariance = (vectors / values) @ vectors.T / outer
        return cls(tuple(names), covariance @ numerator, covariance, correlation, joint)

    def _weights(self, white: np.ndarray) -> np.ndarray:
        """Return what takes the modes to these amplitudes of `white` (template, mode)."""
        return self.covariance @ white if self.joint else self.sigma[:, None] ** 2 * white

    def _with_scatter(self, scatter: Scatter | None, *, sets_errors: bool) -> Self:
        """Add the `scatter` of the amplitudes."""
        if scatter is None:
            return self
        fit = dataclasses.replace(self, scatter=scatter.sigma)
        if not sets_errors:
            return fit
        covariance = scatter.covariance(self.covariance)
        return dataclasses.replace(fit, covariance=covariance, _scatter_dof=scatter.dof)

    def __getitem__(self, template: str | int) -> "Amplitude":
        """Return the numbers of one template, by its name or its place."""
        if isinstance(template, Integral):
            place = range(len(self.names))[int(template)]
        elif not (places := [n for n, name in enumerate(self.names) if _is(name, template)]):
            raise KeyError(f"{template!r} is not among {', '.join(map(repr, self.names))}.")
        else:
            place = self.names.index(template) if template in self.names else places[0]
        row = {name: np.asarray(values)[place].item() for name, values in self._columns().items()}
        own = None if self.simulations is None else self.simulations[:, place]
        return Amplitude(**{"fnl": 0.0} | row, simulations=own, note=self._note(place))

    def __contains__(self, template: object) -> bool:
        return any(_is(name, template) for name in self.names)

    @property
    def sigma(self) -> np.ndarray:
        """The error of each amplitude, marginalised over the others in a joint fit."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def snr(self) -> np.ndarray:
        """`fnl` over `sigma`."""
        return self.fnl / self.sigma

    @property
    def cosines(self) -> np.ndarray:
        """How alike the templates are, in the metric of the data, shape (template, template)."""
        return self.correlation

    @property
    def amplitude_correlation(self) -> np.ndarray:
        """The correlation matrix of `fnl`: negative for two like templates in a joint fit."""
        return self.covariance / np.outer(self.sigma, self.sigma)

    @property
    def coupling(self) -> np.ndarray:
        """The λ of L ⊃ −λ × vertex in units of H, shape (template,). NaN but for mixed vertices."""
        return self._limits().get("coupling", np.full(len(self.names), np.nan))

    @property
    def coupling_sigma(self) -> np.ndarray:
        """The error of `coupling`, shape (template,)."""
        return self._limits().get("coupling_sigma", np.full(len(self.names), np.nan))

    @property
    def p_value(self) -> float | None:
        """The chance that noise alone gives a larger `chi2`. None for a forecast."""
        if self.chi2 is None or self.dof is None or self.forecast:
            return None
        return chi2_p_value(self.chi2, self.dof, self._calibration)

    @property
    def delta_chi2(self) -> np.ndarray:
        """How far the best fit lowers χ², shape (template,): one repeated value if `joint`."""
        if not self.joint:
            return self.snr**2
        gain = self.snr @ np.linalg.solve(self.amplitude_correlation, self.snr)
        return np.full(len(self.names), gain)

    def _limits(self) -> dict[str, np.ndarray]:
        return self._theory.limits(self.fnl, self.sigma) if self._theory else {}

    def _caveats(self) -> dict[str, np.ndarray]:
        """Return the columns that only some templates need."""
        found = (
            {"in_units_of_prediction": np.array(self._predicted)} if any(self._predicted) else {}
        )
        if self._is_provisional:
            found["provisional"] = np.ones(len(self.names), bool)
        if self.triplets is not None and self.triplets.any():
            found["triplets"] = self.triplets
        if self.normalisation is not None and self.normalisation_error is not None:
            found |= {"normalisation": self.normalisation}
            found |= {"normalisation_error": self.normalisation_error}
        if self.unresolved is None or self.information is None:
            return found
        if self.unresolved.any() or (self.information < KEPT).any():
            found |= {"unresolved": self.unresolved, "information": self.information}
        return found

    def _extras(self, n: int) -> dict[str, Any]:
        """Return the limits of one template, if it is mixed, and any caveats, as plain values."""
        columns = (self._limits() if np.isfinite(self.coupling[n]) else {}) | self._caveats()
        return {key: values[n].item() for key, values in columns.items()}

    def _by_name(self) -> dict[str, dict[str, Any]]:
        """Return each template's numbers, for JSON."""
        return {
            name: {"fnl": self.fnl[n], "sigma": self.sigma[n], **self._extras(n)}
            | ({} if self.scatter is None else {"scatter": self.scatter[n]})
            for n, name in enumerate(self.names)
        }

    def _columns(self) -> dict[str, Any]:
        more = self._limits() | ({} if self.scatter is None else {"scatter": self.scatter})
        columns: dict[str, Any] = {"template": self.names}
        if self.forecast:
            more.pop("coupling", None)
            return columns | {"sigma": self.sigma} | more | self._caveats()
        p_values = np.array([snr_p_value(snr, self._scatter_dof) for snr in self.snr])
        columns |= {"fnl": self.fnl, "sigma": self.sigma, "snr": self.snr, "p_value": p_values}
        return columns | more | self._caveats()

    def _rows(self) -> list[list[Cell]]:
        columns = [[Cell("template", "Template"), *map(Cell.name, self.names)]]
        columns.append([self._heading("f_NL", r"f_{\rm NL}"), *self._cells(self.fnl, self.sigma)])
        if not self.forecast:
            columns.append([Cell.words("S/N"), *(Cell.math(f"{v:.2f}") for v in self.snr)])
        if self._theory:
            limits = [self._extras(n) for n in range(len(self.names))]
            bounds = (remarks(own) if "coupling" in own else "" for own in limits)
            marked = (Cell.math(b, b.replace("unresolved", r"\mathrm{unresolved}")) for b in bounds)
            couplings = self._cells(self.coupling, self.coupling_sigma)
            columns.append([self._heading("λ", r"\lambda"), *couplings])
            columns.append([Cell("out of bounds", "Out of bounds"), *marked])
        if any(notes := [self._note(n) for n in range(len(self.names))]):
            columns.append([Cell("note", "Note"), *map(Cell.words, notes)])
        return [list(row) for row in zip(*columns, strict=True)]

    def _heading(self, text: str, latex: str) -> Cell:
        return (
            Cell(f"σ({text})", rf"$\sigma({latex})$") if self.forecast else Cell(text, f"${latex}$")
        )

    def _cells(self, values: np.ndarray, errors: np.ndarray) -> list[Cell]:
        return [
            with_error(None if self.forecast else value, error) if error > 0 else Cell("", "")
            for value, error in zip(values, errors, strict=True)
        ]

    def _note(self, n: int) -> str:
        """Return what a reader of this template's amplitude must know."""
        own, words = self._extras(n), ["PROVISIONAL"] * self._is_provisional
        if own.get("in_units_of_prediction"):
            words.append("in units of its prediction")
        if own.get("triplets"):
            words.append("from the triplets")
        if "normalisation" in own:
            words.append(
                f"normalised exactly, to {own['normalisation_error'] / own['normalisation']:.1%}"
            )
        if own.get("unresolved") and "coupling" not in own:
            words.append("unresolved")
        if own.get("information", 1) < KEPT:
            words.append(f"{percentage(own['information'])} of its information")
        return ", ".join(words)

    def _caption(self) -> str:
        text = "fitted jointly" if self.joint else "each template alone"
        if self.forecast:
            return f"forecast, {text}"
        if self.chi2 is None:
            return f"{self._subject}, {text}"
        null = f"χ² = {self.chi2:.1f} in {self.dof} bins, p = {self.p_value:.2g}"
        return f"{text}; zero signal has {null}"
