"""One model of the shape, whatever form the user has it in."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dshape._errors import DshapeWarning, InputError
from dshape._repr import Described
from dshape.models.bins import Triangles
from dshape.models.collider.coupling import Lagrangian
from dshape.models.collider.masses import CONVENTIONS, MIXED, SPINS, mass_index
from dshape.models.formula import PIVOT, Formula
from dshape.models.rules import Rule
from dshape.models.standard import SHAPES
from dshape.models.symbolic import as_function, is_symbolic
from dshape.models.tabulated import Interpolated, arrange_columns, read_template

NAMES = tuple(dict.fromkeys([*SHAPES, *SPINS, *MIXED]))
_UNCOVERED = 0.02  # the largest share of a prediction that may come from beyond a table

TemplateLike: TypeAlias = "Template | str | os.PathLike[str] | Callable[..., Any] | ArrayLike"


class Template(Described):
    """A shape whose amplitude f_NL can be fitted to a measurement.

    Fits also take `source` directly. This class adds a name, parameters and options.

    Parameters
    ----------
    source
        One of:

        - a name: ``local``, ``equilateral``, ``orthogonal``, ``flattened``, ``pidot3``,
          ``pidot_gradpi2``, ``collider``, or a vertex of `exchange_shape` or `mixed_shape`.
          Parameters may follow it, as in ``"spin2:mu=3,c_s=5"`` or ``"sigma3:rho=2,mu=1,c_s=1"``;
        - a function S(x, y) or S(k1, k2, k3), called with x ≤ y ≤ 1 or k1 ≤ k2 ≤ k3 in 1/Mpc;
        - a function B(k1, k2, k3, P): the bispectrum of ζ at f_NL = 1, given its power spectrum;
        - a SymPy expression for any of these, whose other symbols are parameters;
        - a file, DataFrame or array with the columns x, y and S, which is interpolated;
        - a file or array with one value for each bin, which is used exactly as it is.
    name
        The label in tables and figures.
    tilt
        Evaluate at x and y to the power (4 − n_s)/3, as a scale-invariant shape needs. Turn it off
        for a shape that is already divided by the tilted [P(k1) P(k2) P(k3)]^(2/3).
    normalise
        Divide by S(1, 1). Otherwise f_NL multiplies `source` as it is.
    bispectrum
        Whether `source` is B rather than S. Unless it takes P, it is then normalised.
    symmetrise
        If true, take the mean over the orderings of the sides. If false, take `source` as written
        for k1 ≤ k2 ≤ k3. The default is the same, but warns if S(k1, k2, k3) is not symmetric.
    **parameters
        Passed to the named shape or the function.

    Examples
    --------
    >>> Template("collider", mu=3, phase=1.5).name
    'collider:mu=3,phase=1.5'
    """

    def __init__(
        self,
        source: "str | os.PathLike[str] | Callable[..., Any] | ArrayLike",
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
        self._mixed: tuple[str, dict[str, Any]] | None = None
        source = as_function(source) if is_symbolic(source) else source
        named = isinstance(source, str) and source.partition(":")[0].strip() in NAMES
        if named and isinstance(source, str):
            label, _, text = (part.strip() for part in source.partition(":"))
            parameters = _parse_parameters(text, source) | parameters
            # With no parameters, pidot3 is the self-interaction of an unmixed π.
            if label in MIXED and (parameters or label not in SHAPES):
                source, self._mixed = partial(_mixed, label), (label, parameters)
            else:
                source = SHAPES.get(label) or partial(_exchange, label)
        elif isinstance(source, str | os.PathLike):
            label, source = os.fspath(source), _read(Path(source))
        else:
            label = getattr(source, "__name__", "model" if callable(source) else "table")
        settings = ",".join(f"{key}={value}" for key, value in parameters.items())
        self.name = name or label.strip("<>") + (f":{settings}" if settings else "")

        self._shape: Formula | Interpolated | np.ndarray
        if (bispectrum or symmetrise) and (named or not callable(source)):
            raise InputError(
                f"Template {self.name} is not a formula; leave out bispectrum and symmetrise."
            )
        if callable(source):
            self._shape = Formula(
                source,
                parameters,
                self.name,
                name or label.strip("<>"),
                bispectrum=bispectrum,
                symmetrise=symmetrise,
                analytic=named,
            )
            self._normalise |= bispectrum and not self._shape.takes_power
            return
        table = _as_table(source, self.name)
        if parameters or (normalise and table.ndim == 1):
            unused = next(iter(parameters), "normalise")
            raise InputError(f"Template {self.name} is a table, which takes no {unused}.")
        self._shape = table if table.ndim == 1 else Interpolated(table, self.name)

    def _facts(self) -> dict[str, object]:
        if isinstance(self._shape, np.ndarray):
            return {"name": self.name, "values": f"{len(self._shape)} bins, as given"}
        return {"name": self.name, "tilt": self._tilt, "divided by S(1, 1)": self._normalise}

    @property
    def _is_binned(self) -> bool:
        return isinstance(self._shape, np.ndarray)

    def _lagrangian(self) -> Lagrangian | None:
        """Return the theory behind a mixed vertex, and None for any other template."""
        if self._mixed is None:
            return None
        from dshape.models.collider.mixed import mixed_shapes

        (vertex, model), one = self._mixed, np.ones(1)
        rho, nu, c_s = one * model["rho"], one * mass_index(model["mu"]), one * model["c_s"]
        corner, gain = mixed_shapes([vertex], rho, nu, c_s, one, one)
        return Lagrangian.of(corner.ravel(), gain, rho, nu)

    def _as_given(self, n_bins: int) -> np.ndarray:
        """Return the values of a template that has one for each bin."""
        assert isinstance(self._shape, np.ndarray)
        if len(self._shape) != n_bins:
            raise InputError(
                f"Template {self.name} has {len(self._shape)} values; give one for each of "
                f"the {n_bins} bins, or the three columns x, y and S."
            )
        return _real(self._shape, self.name, lambda n: f"bin {n}")

    def _values(self, triangles: Triangles) -> np.ndarray:
        """Return S on the flattened `triangles`, for a formula or a table of x, y and S."""
        assert not isinstance(self._shape, np.ndarray)
        values, (x, y) = self._shape(triangles, self._tilt), triangles.ratios(tilt=False)
        values = _real(values, self.name, lambda n: f"(x, y) = ({x[n]:.4g}, {y[n]:.4g})")
        if not self._normalise:
            return values
        one = np.ones(1)
        equilateral = Triangles.at_centres(one, one, PIVOT * one, triangles.n_s)
        if isinstance(self._shape, Interpolated):
            self._shape.check(equilateral, False)
        corner = _real(self._shape(equilateral, False), self.name, lambda _: "x = y = 1")
        if abs(corner[0]) <= 1e-10 * np.median(abs(values)):
            raise InputError(
                f"Template {self.name} is zero at x = y = 1; do not normalise it, and give a "
                "bispectrum with its amplitude, as B(k1, k2, k3, P)."
            )
        return values / corner

    def _check_table(self, rule: Rule, values: np.ndarray) -> None:
        """See that a table covers the bins, and nearly all that they respond to."""
        if not isinstance(self._shape, Interpolated):
            return
        if rule.centres is not None:
            self._shape.check(rule.centres, self._tilt)
        covered = self._shape.covers(*rule.triangles.ratios(tilt=self._tilt))[0]
        share = rule.doubt(rule.to_bins(values), rule.white @ rule.to_bins(values * ~covered))
        if share > _UNCOVERED:
            warnings.warn(
                f"{share:.0%} of the signal of template {self.name} comes from triangles beyond "
                f"its table, at x <= {rule.triangles.x.ravel()[~covered].max():.2g}, which are "
                "given the nearest row's value; extend the table, or cut more bins.",
                DshapeWarning,
                stacklevel=2,
            )


def as_template(source: TemplateLike) -> Template:
    """Wrap `source` with the default options, unless it is a template already."""
    return source if isinstance(source, Template) else Template(source)


def _exchange(
    vertex: str,
    x: np.ndarray,
    y: np.ndarray,
    *,
    mu: complex,
    c_s: float,
    convention: str = CONVENTIONS[0],
) -> np.ndarray:
    from dshape.models.collider.exchange import exchange_shape  # SciPy is slow to import

    return exchange_shape(vertex, mu, c_s, x, y, convention=convention)


def _mixed(
    vertex: str, x: np.ndarray, y: np.ndarray, *, rho: float, mu: complex, c_s: float
) -> np.ndarray:
    from dshape.models.collider.mixed import mixed_shape  # numba is slow to import

    if any(map(np.ndim, (rho, mu, c_s))):
        raise InputError(f"Template {vertex} takes one rho, mu and c_s; scan it over several.")
    return mixed_shape(vertex, rho, mu, c_s, x, y)


def parse_number(text: str) -> float | complex:
    """Read a real number, or an imaginary one written with j or i."""
    try:
        return int(text) if text.strip().isdecimal() else float(text)
    except ValueError:
        try:
            return complex(text.strip().replace("i", "j"))
        except ValueError:
            raise InputError(f"{text!r} is not a number; write it like 2.5 or 0.3j.") from None


def _parse_parameters(text: str, source: str) -> dict[str, object]:
    parameters: dict[str, object] = {}
    for item in filter(None, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in parameters:
            raise InputError(
                f"Cannot read template {source!r}; give each parameter once, as in "
                "spin2:mu=3,c_s=0.5."
            )
        parameters[key] = value if key == "convention" else parse_number(value)
    return parameters


def _read(path: Path) -> np.ndarray:
    if not path.expanduser().exists():
        raise InputError(
            f"Template {str(path)!r} is neither a file nor a name; choose from {', '.join(NAMES)}."
        )
    return read_template(path.expanduser())


def _as_table(source: Any, name: str) -> np.ndarray:
    """Return values of shape (bin,), or rows of x, y and S."""
    table = np.array(source)
    if table.dtype.kind not in "fiub" or table.ndim not in (1, 2):
        raise InputError(
            f"Template {name} holds {table.dtype} of shape {table.shape}; give a name, a "
            "function, or real numbers of shape (bin,) or (row, 3)."
        )
    if table.ndim == 1:
        return table.astype(float)
    columns = tuple(map(str, getattr(source, "columns", ())))
    return arrange_columns(table.astype(float), columns, f"Template {name}")


def _real(values: np.ndarray, name: str, place: Callable[[int], str]) -> np.ndarray:
    """Return finite floats, or say where the template fails."""
    bad = ~np.isfinite(values) | (abs(values.imag) > 1e-8 * abs(values.real) + 1e-300)
    if bad.any():
        n = int(bad.argmax())
        raise InputError(
            f"Template {name} is {values[n]} at {place(n)}; it must be real and finite."
        )
    return values.real.astype(float)
