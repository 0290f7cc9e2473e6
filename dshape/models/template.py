"""One model of the shape, whatever form the user has it in."""

import contextlib
import math
import os
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from dshape._errors import InputError, warn_user
from dshape._repr import Described
from dshape.models.bins import Triangles
from dshape.models.collider.coupling import Lagrangian
from dshape.models.collider.masses import MIXED, mass_index
from dshape.models.columns import arrange_columns, labelled_values, read_template, warn_of_alias
from dshape.models.formula import PIVOT, Formula, NotFiniteError, named_values, warn_of_bispectrum
from dshape.models.order import check_order, labels_along
from dshape.models.registry import (
    MODELS,
    NOT_PRIMORDIAL,
    PRIMORDIAL,
    Shape,
    family_of,
    guess,
    shape_of,
)
from dshape.models.sums import Term, name_of, read_terms
from dshape.models.symbolic import as_function
from dshape.models.tabulated import Interpolated

Source: TypeAlias = "str | os.PathLike[str] | Callable[..., Any] | dict[Any, Any] | ArrayLike"
TemplateLike: TypeAlias = "Template | Source"


class Template(Described):
    """A shape whose amplitude f_NL can be fitted to a measurement.

    Fits also take `source` directly. This class adds a name, parameters and options.

    Parameters
    ----------
    source
        One of:

        - a name out of `catalogue`, or any that ``estimator.direct`` takes, or ``eft``, or a vertex
          of `exchange_shape` or `mixed_shape`. Parameters may follow it, as in
          ``"quasi-single-field:nu=1"`` or ``"spin2:mu=3,c_s=5"``;
        - a function S(x, y) or S(k1, k2, k3), called with x ≤ y ≤ 1 or k1 ≤ k2 ≤ k3 in 1/Mpc;
        - a function B(k1, k2, k3, P): the bispectrum of ζ at f_NL = 1, given its power spectrum;
        - a SymPy expression for any of these, whose other symbols are parameters;
        - a file, DataFrame or array with the columns x, y and S, or k1, k2, k3 and S, which is
          interpolated;
        - a file or array with one value for each bin, which is used exactly as it is;
        - a sum, as a dict from templates to their amplitudes. Each is a number, or a function of
          some of the parameters.
    name
        The label in tables and figures: plain text, or `Latex`.
    tilt
        Evaluate at x and y to the power (4 − n_s)/3, as a scale-invariant shape needs, but keep the
        angle of squeezed triangles if the shape depends on it. Turn it off for a shape that is
        already divided by the tilted [P(k1) P(k2) P(k3)]^(2/3).
    normalise
        Divide by S(1, 1). Otherwise f_NL multiplies `source` as it is.
    bispectrum
        Whether `source` is B rather than S. Unless it takes P, it is then normalised.
    symmetrise
        If true, take the mean over the orderings of the sides. If false, take `source` as written
        for k1 ≤ k2 ≤ k3. The default is the same, but warns if S(k1, k2, k3) is not symmetric.
    **parameters
        Passed to the named shape, the function, or the terms of the sum that take them.

    Examples
    --------
    >>> Template("collider", mu=3, phase=1.5).name
    'collider:mu=3,phase=1.5'
    """

    def __init__(
        self,
        source: Source,
        /,
        *,
        name: str | None = None,
        tilt: bool = True,
        normalise: bool = False,
        bispectrum: bool = False,
        symmetrise: bool | None = None,
        **parameters: Any,
    ) -> None:
        self._tilt, self._normalise = tilt, normalise
        self._named: Shape | None = None
        self._terms: list[tuple[Term, Template]] = []
        if hasattr(source, "free_symbols"):  # a SymPy expression, told without importing SymPy
            source = as_function(cast(Hashable, source))
        if isinstance(source, str) and family_of(source) in MODELS:
            self._named = shape_of(source, **parameters)
            label, parameters = self._named.name, {}
        elif isinstance(source, str | os.PathLike):
            label = os.fspath(source)
        elif isinstance(source, dict):
            label = " + ".join(map(name_of, source))
        else:
            label = getattr(source, "__name__", "model" if callable(source) else "table")
        settings = ",".join(f"{key}={value}" for key, value in parameters.items())
        self.name = name or label.strip("<>") + (f":{settings}" if settings else "")

        self._shape: Callable[[Triangles, bool], np.ndarray] | np.ndarray
        if (symmetrise and not callable(source)) or (
            bispectrum and (self._named or isinstance(source, dict))
        ):
            raise InputError(
                f"Template {self.name} is not a formula; leave out bispectrum and symmetrise."
            )
        if self._named and self._named.model.terms:
            source, parameters = dict(self._named.model.terms), dict(self._named.parameters)
        if isinstance(source, dict):
            self._take_terms(source, parameters)
            return
        if self._named:
            if self._named.family in NOT_PRIMORDIAL:
                raise InputError(
                    f"{label} is not primordial, so it has no shape S; list it in "
                    "estimator.direct, and use fit_direct."
                )
            self._shape = partial(named_values, self._named, self.name)
            return
        if callable(source):
            names = self.name, name or label.strip("<>")
            self._shape = Formula(source, parameters, *names, bispectrum, symmetrise)
            self._normalise |= bispectrum and not self._shape.takes_power
            return
        table = _as_table(source, self.name, bispectrum)
        self._normalise |= bispectrum
        self._labels = labels_along(source, 0) if table.ndim == 1 else {}
        if parameters or (normalise and table.ndim == 1):
            unused = next(iter(parameters), "normalise")
            raise InputError(f"Template {self.name} is a table, which takes no {unused}.")
        self._shape = table if table.ndim == 1 else Interpolated(table, self.name)
        self._is_examined = bispectrum

    def _take_terms(self, model: Mapping[Any, Any], parameters: Mapping[str, Any]) -> None:
        weights = []
        for term in read_terms(model, parameters):
            weights.append(term.weight({name: parameters[name] for name in term.of_coefficient}))
            own = {name: parameters[name] for name in term.of_source}
            is_made = isinstance(term.source, Template)
            template = term.source if is_made else Template(term.source, tilt=self._tilt, **own)
            if template._is_binned:
                raise InputError(
                    f"Template {template.name} has one value for each bin, so it cannot be part of "
                    "a sum; give it as a function, or as a table of x, y and S."
                )
            self._terms.append((term, template))
        self._point, self._weights = parameters, np.array(weights)
        self._shape = self._summed

    def _summed(self, triangles: Triangles, tilt: bool) -> np.ndarray:
        return self._weights @ [template._values(triangles) for _, template in self._terms]

    @property
    def _has_amplitude(self) -> bool:
        """Whether it predicts its amplitude, so that f_NL = 1 is the model itself."""
        return bool(self._terms) and not self._normalise

    def _facts(self) -> dict[str, object]:
        if isinstance(self._shape, np.ndarray):
            return {"name": self.name, "values": f"{len(self._shape)} bins, as given"}
        return {"name": self.name, "tilt": self._tilt, "divided by S(1, 1)": self._normalise}

    @property
    def _is_binned(self) -> bool:
        return isinstance(self._shape, np.ndarray)

    @cached_property
    def _lagrangian(self) -> Lagrangian | None:
        """The theory behind a mixed vertex, and None for any other template."""
        if not (self._named and self._named.family in MIXED and self._named.parameters):
            return None
        from dshape.models.collider.mixed import mixed_shapes

        vertex, model, one = self._named.family, dict(self._named.parameters), np.ones(1)
        rho, nu, c_s = one * model["rho"], one * mass_index(model["mu"]), one * model["c_s"]
        corner, gain = mixed_shapes([vertex], rho, nu, c_s, one, one)
        return Lagrangian.of(corner.ravel(), gain, rho, nu)

    @property
    def _is_unstable(self) -> bool:
        """Whether it holds a mixed vertex whose instability lasts too long for any bins."""
        own = self._lagrangian is not None and bool(self._lagrangian.unresolved.any())
        return own or any(template._is_unstable for _, template in self._terms)

    def _as_given(self, bins: Any) -> np.ndarray:
        """Return the values of a template that has one for each of `bins`, which has x and y."""
        assert isinstance(self._shape, np.ndarray)
        if len(self._shape) != (n_bins := len(bins.x)):
            raise InputError(
                f"Template {self.name} has {len(self._shape)} values; give one for each of "
                f"the {n_bins} bins, or the three columns x, y and S."
            )
        check_order(self._labels, bins, f"template {self.name}")
        values = self._real(self._shape, lambda n: f"bin {n}")
        if not self._is_examined and getattr(bins, "projection", None) == "2d":
            self._is_examined, is_bispectrum = True, False
            with contextlib.suppress(InputError):  # the bins may be too few to interpolate
                table = Interpolated(np.column_stack([bins.x, bins.y, values]), self.name)
                is_bispectrum = table.is_symmetric_as_a_bispectrum()
            if is_bispectrum:
                warn_of_bispectrum(self.name, "multiply it by (x y)², and divide by B(1, 1, 1)")
        return values

    def _values(self, triangles: Triangles) -> np.ndarray:
        """Return S on the flattened `triangles`, for a formula or a table of x, y and S."""
        assert not isinstance(self._shape, np.ndarray)
        values, (x, y) = self._shape(triangles, self._tilt), triangles.ratios(tilt=False)
        values = self._real(values, lambda n: f"(x, y) = ({x[n]:.4g}, {y[n]:.4g})")
        if not self._normalise:
            return values
        one = np.ones(1)
        equilateral = Triangles.at_centres(one, one, PIVOT * one, triangles.spectrum)
        if isinstance(self._shape, Interpolated):
            self._shape.check(equilateral, False)
        corner = self._real(self._shape(equilateral, False), lambda _: "x = y = 1")
        if abs(corner[0]) <= 1e-10 * np.median(abs(values)):
            raise InputError(
                f"Template {self.name} is zero at x = y = 1; do not normalise it, and give a "
                "bispectrum with its amplitude, as B(k1, k2, k3, P)."
            )
        return values / corner

    def _beyond_table(self, triangles: Triangles, centres: Triangles | None) -> np.ndarray | None:
        """See that a table covers the `centres`, and tell which `triangles` it does not cover."""
        if self._terms:
            each = (template._beyond_table(triangles, centres) for _, template in self._terms)
            found = [beyond for beyond in each if beyond is not None]
            return np.any(found, axis=0) if found else None
        if not isinstance(self._shape, Interpolated):
            return None
        if centres is not None:
            self._shape.check(centres, self._tilt)
        if not self._is_examined:
            self._is_examined = True
            if self._shape.is_symmetric_as_a_bispectrum() or self._shape.is_steep():
                warn_of_bispectrum(self.name)
        return ~self._shape.covers(*triangles.ratios(tilt=self._tilt))[0]

    def _real(self, values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
        """Return finite floats, or say where the template fails."""
        bad = ~np.isfinite(values)
        if np.iscomplexobj(values):
            bad |= abs(values.imag) > 1e-8 * abs(values.real) + 1e-300
        if bad.any():
            n = int(bad.argmax())
            cause = self._shape.failure if isinstance(self._shape, Formula) else None
            raise NotFiniteError(
                f"Template {self.name} is {values[n]} at {place(n)}; it must be real and "
                f"finite.{f' It raised {cause!r}.' if cause else ''}"
            ) from cause
        return values.real.astype(float)


def as_template(source: TemplateLike) -> Template:
    """Wrap `source` with the default options, unless it is a template already."""
    return source if isinstance(source, Template) else Template(source)


def as_templates(given: Any) -> list[Template]:
    """Wrap one template, or each in a list or a tuple."""
    return [*map(as_template, given if isinstance(given, list | tuple) else [given])]


def fixed_amplitude(fnl: Any) -> float:
    """Return the one number at which an amplitude is held."""
    if not (isinstance(fnl, Real) and not isinstance(fnl, bool) and math.isfinite(fnl)):
        raise InputError(f"fnl = {fnl!r}; give one finite number, such as 1.")
    return float(fnl)


def warn_of_lost_amplitude(subject: str) -> None:
    """Say that a model which is held at its own amplitude has been divided by it."""
    warn_user(
        f"{subject} is divided by S(1, 1), so at fnl = 1 it has lost any amplitude that it "
        "predicts. Leave out normalise, and give a bispectrum as B(k1, k2, k3, P)."
    )


def _as_table(source: Any, name: str, bispectrum: bool) -> np.ndarray:
    """Return values of shape (bin,), or rows of x, y and S."""
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).exists():
            raise InputError(
                f"Template {str(source)!r} is neither a file nor a name; choose from "
                f"{', '.join(PRIMORDIAL)}{guess(family_of(str(source)))}."
            )
        return read_template(path, bispectrum=bispectrum)
    table, names = labelled_values(source)
    if not names:
        warn_of_alias(source, f"Template {name}", bispectrum=bispectrum)
    if table.dtype.kind not in "fiub" or table.ndim not in (1, 2):
        raise InputError(
            f"Template {name} holds {table.dtype} of shape {table.shape}; give a name, a "
            "function, or real numbers of shape (bin,) or (row, 3)."
        )
    columns = table[:, None] if table.ndim == 1 else table
    return arrange_columns(columns.astype(float), names, f"Template {name}", bispectrum=bispectrum)
