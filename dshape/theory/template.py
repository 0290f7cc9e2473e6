"""One model of the shape, whatever form the user has it in."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dshape._errors import InputError
from dshape._repr import Described
from dshape.theory.bins import Triangles
from dshape.theory.coupling import Lagrangian
from dshape.theory.formula import Formula
from dshape.theory.masses import CONVENTIONS, MIXED, SPINS, mass_index
from dshape.theory.standard import SHAPES
from dshape.theory.tabulated import Interpolated, arrange_columns, read_template

NAMES = tuple(dict.fromkeys([*SHAPES, *SPINS, *MIXED]))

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
        - a file, DataFrame or array with the columns x, y and S, which is interpolated;
        - a file or array with one value for each bin, which is used exactly as it is.
    name
        The label in tables and figures.
    tilt
        Evaluate at x and y to the power (4 − n_s)/3, as a scale-invariant shape needs. Turn it off
        for a shape that is already divided by the tilted [P(k1) P(k2) P(k3)]^(2/3).
    normalise
        Divide by S(1, 1). Otherwise f_NL multiplies `source` as it is.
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
        **parameters: Any,
    ) -> None:
        self._tilt, self._normalise = tilt, normalise
        self._mixed: tuple[str, dict[str, Any]] | None = None
        if isinstance(source, str) and source.partition(":")[0].strip() in NAMES:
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
        if callable(source):
            self._shape = Formula(source, parameters, self.name)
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
        from dshape.theory.mixed import mixed_shapes

        (vertex, model), one = self._mixed, np.ones(1)
        rho, nu, c_s = one * model["rho"], one * mass_index(model["mu"]), one * model["c_s"]
        corner, gain = mixed_shapes([vertex], rho, nu, c_s, one, one)
        return Lagrangian.of(corner.ravel(), gain, rho, nu)

    def _binned(self, n_bins: int, triangles: Callable[[], Triangles]) -> np.ndarray:
        """Return the value in each bin. `triangles` is called only if a formula needs them."""
        if isinstance(self._shape, np.ndarray):
            if len(self._shape) != n_bins:
                raise InputError(
                    f"Template {self.name} has {len(self._shape)} values; give one for each of "
                    f"the {n_bins} bins, or the three columns x, y and S."
                )
            return _real(self._shape, self.name, lambda n: f"bin {n}")
        rule = triangles()
        x, y = rule.ratios(tilt=self._tilt)
        values = self._shape(x, y, None if rule.k3 is None else rule.k3.ravel())
        values = _real(values, self.name, lambda n: f"(x, y) = ({x[n]:.4g}, {y[n]:.4g})")
        if self._normalise:
            corner = self._shape(np.ones(1), np.ones(1), None)
            corner = _real(corner, self.name, lambda _: "x = y = 1")
            if abs(corner[0]) <= 1e-10 * np.median(abs(values)):
                raise InputError(f"Template {self.name} is zero at x = y = 1; do not normalise it.")
            values = values / corner
        return rule.to_bins(values)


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
    from dshape.theory.exchange import exchange_shape  # SciPy is slow to import

    return exchange_shape(vertex, mu, c_s, x, y, convention=convention)


def _mixed(
    vertex: str, x: np.ndarray, y: np.ndarray, *, rho: float, mu: complex, c_s: float
) -> np.ndarray:
    from dshape.theory.mixed import mixed_shape  # numba is slow to import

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
    try:
        numbers = np.asarray(values, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"Template {name} must return numbers.") from None
    bad = ~np.isfinite(numbers) | (abs(numbers.imag) > 1e-8 * abs(numbers.real) + 1e-300)
    if bad.any():
        n = int(bad.argmax())
        raise InputError(
            f"Template {name} is {values[n]} at {place(n)}; it must be real and finite."
        )
    return numbers.real
