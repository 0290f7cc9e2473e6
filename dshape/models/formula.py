"""Calling a shape or a bispectrum on true triangles, and catching a user's usual mistakes."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from dshape._errors import InputError, warn_user
from dshape.cosmology import Cosmology
from dshape.models.algebra import tilted
from dshape.models.bins import Triangles
from dshape.models.decomposition import GOLDEN
from dshape.models.edges import ShapeFunction, continued, has_pole_at_fold, with_limits
from dshape.models.registry import Shape
from dshape.models.tilt import keeping_angles

PIVOT = 0.05  # 1/Mpc: the k3 that a function is given where bins sum over scales
STEEP = 1.35  # the power of 1/x beyond which a shape is more likely a bispectrum
_SCALES = (2e-4, 0.4)  # 1/Mpc: the k3 over which a function must then stay the same
_SCALES_TRIED = 1024
_PROBE = np.array([[0.31, 0.83], [0.57, 0.64], [0.073, 0.97]]).T  # x and y of scalene triangles


class ScaleDependentError(InputError):
    """A shape that depends on scale was asked for its value at no scale."""


class NotFiniteError(InputError):
    """A shape has no real and finite value at some triangle."""


def named_values(shape: Shape, name: str, triangles: Triangles, tilt: bool) -> np.ndarray:
    """Return a named model on the flattened `triangles`. It holds a little past the fold."""

    def at(x: np.ndarray, y: np.ndarray, k3: np.ndarray) -> np.ndarray:
        k = k3 * np.array([x, y, np.ones_like(x)])
        return shape.values(k, tilted(k, *triangles.spectrum) if tilt else k)

    with np.errstate(all="ignore"):  # values that are not finite are refused later
        if shape.model.function:
            return shape.model.function(*triangles.ratios(tilt=tilt), **dict(shape.parameters))
        if triangles.k3 is not None:
            return shape.values(
                triangles.sides, triangles.tilted_sides if tilt else triangles.sides
            )
        return at(*triangles.ratios(tilt=False), _longest_sides(at, triangles, name))


class Formula:
    """A function of two or three momenta, with its other parameters fixed by name.

    `label` is its name without the parameters, so that a scan repeats no warning. `bispectrum` and
    `symmetrise` are as in `Template`.
    """

    def __init__(
        self,
        function: Callable,
        parameters: Mapping[str, object],
        name: str,
        label: str,
        bispectrum: bool,
        symmetrise: bool | None,
    ) -> None:
        self.name, self._label = name, label
        self._function = partial(function, **parameters)
        self._n_momenta, self.takes_power = _read_arguments(function, parameters, name)
        self.bispectrum = bispectrum or self.takes_power
        self._symmetrise, self._examined = symmetrise, False
        self.failure: Exception | None = None  # the last that stood for NaN

    def __call__(self, triangles: Triangles, tilt: bool) -> np.ndarray:
        """Return S on the flattened `triangles`."""
        shape, is_tilted = self._shape(triangles.spectrum.n_s)
        x, y = triangles.ratios(tilt=False)
        if not self._examined:
            self._examine(shape, reaches_fold=bool((1 - y > x / 2).any()))
            self._examined = True
        k3 = (
            _longest_sides(shape, triangles, self.name) if self._n_momenta == 3 else np.ones_like(x)
        )
        self.failure = None
        tilt = tilt and not is_tilted
        moved, turned = triangles.ratios(tilt=tilt), triangles.at_fixed_angle(tilt=tilt)

        def at_fixed_angle(some: np.ndarray | slice) -> np.ndarray:
            return with_limits(shape, turned[0][some], turned[1][some], k3[some])

        values, has_moved = continued(shape, *moved, k3), not np.array_equal(moved[0], x)
        if values is not None:
            return keeping_angles(values, triangles, at_fixed_angle) if has_moved else values
        if has_moved:
            _warn(
                f"Template {self._label} is not smooth at the fold, x + y = 1, or varies too fast "
                "to be continued past it, where the tilt would take it. Only x is tilted, at a "
                "fixed angle (1 − y)/x; give tilt=False to have no tilt."
            )
        return at_fixed_angle(slice(None))

    def _shape(self, n_s: float) -> tuple[ShapeFunction, bool]:
        """Return S, and whether it is already divided by the tilted power spectrum."""
        function, power = self._function, 0.0
        spectrum = Cosmology(ns=n_s).primordial_power
        if self.takes_power:
            function = partial(function, P=spectrum)

        def ordered(k1: np.ndarray, k2: np.ndarray, k3: np.ndarray) -> np.ndarray:
            if self._n_momenta == 3:
                values = self._on_arrays(function, k1, k2, k3)
            else:
                values = self._on_arrays(function, k1 / k3, k2 / k3)
                k1, k2, k3 = k1 / k3, k2 / k3, np.ones_like(k3)  # B(x, y) is B at k3 = 1
            if self.takes_power:
                return values / (18 / 5 * (spectrum(k1) * spectrum(k2) * spectrum(k3)) ** (2 / 3))
            return values * (k1 * k2 * k3) ** power if power else values

        def shape(x: np.ndarray, y: np.ndarray, k3: np.ndarray) -> np.ndarray:
            k3 = k3 if self._n_momenta == 3 else np.ones_like(x)
            with np.errstate(all="ignore"):  # values that are not finite are refused later
                if not self._symmetrise:
                    return ordered(k3 * x, k3 * y, k3)
                orders = itertools.permutations((k3 * x, k3 * y, k3))
                return np.mean([ordered(*sides) for sides in orders], axis=0)

        if self.takes_power or not self.bispectrum:
            return shape, self.takes_power
        degree = _degree(shape) if self._n_momenta == 3 else np.nan
        # A bispectrum built from a tilted P(k) is known by its scaling, and is not tilted again.
        is_tilted = abs(degree + 6) > 1e-4 and abs(degree - 2 * (n_s - 4)) < 0.03
        power = -degree / 3 if is_tilted else 2
        return shape, is_tilted

    def _on_arrays(self, function: Callable, *momenta: np.ndarray) -> np.ndarray:
        """Call once on arrays if that gives what calls on numbers give, or else one by one."""
        try:
            values = np.asarray(function(*(k.copy() for k in momenta)))
        except InputError:
            raise
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape == momenta[0].shape:
            values = _numbers(values, self.name)
            # np.max([k1, k2, k3]) and its kin reduce over all triangles without complaint.
            probes = np.array([momenta[0].argmin(), len(values) // 2, momenta[0].argmax()])
            singles = [np.ravel(function(*(k[[n]] for k in momenta)))[0] for n in probes]
            if _agree(values[probes], _numbers(singles, self.name)):
                return values

        def at(*sides: float) -> object:
            try:
                return function(*sides)
            except InputError:
                raise
            except (ZeroDivisionError, ValueError) as error:  # where NumPy would give NaN
                self.failure = error
                return np.nan

        values = _numbers(list(map(at, *momenta)), self.name)
        if values.size != len(momenta[0]):
            raise InputError(f"Template {self.name} must return one number for each triangle.")
        return values.ravel()

    def _examine(self, shape: ShapeFunction, *, reaches_fold: bool) -> None:
        """Look for a bispectrum given as a shape, a single ordering, and a pole."""
        pole, degree, one_ordering, steep = False, np.nan, False, False
        # The function need not be defined at these triangles, or in this order of the sides.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            pole = reaches_fold and has_pole_at_fold(shape, PIVOT)
            if self._n_momenta == 2:
                steep = not self.bispectrum and _looks_like_a_bispectrum(shape)
            else:
                degree = _degree(shape)
                one_ordering = self._symmetrise is None and not _is_symmetric(shape)
                one_ordering &= self.failure is None
        if pole:
            raise InputError(
                f"Template {self.name} has a pole at the fold, x + y = 1, so its bispectrum is "
                "infinite; give the peak a width."
            )
        if abs(degree + 6) < 0.5 and not self.bispectrum:
            raise InputError(
                f"Template {self.name} falls as k^{degree:.3g} when all k are rescaled, as a "
                "bispectrum does; give it as Template(..., bispectrum=True)."
            )
        if steep:
            warn_of_bispectrum(self._label)
        if one_ordering:
            _warn(
                f"Template {self._label} is not symmetric in k1, k2 and k3. If it is one ordering "
                "of a shape, give Template(..., symmetrise=True); if it is written for "
                "k1 <= k2 <= k3, as it is now taken, give symmetrise=False."
            )


def _longest_sides(shape: ShapeFunction, triangles: Triangles, name: str) -> np.ndarray:
    """Return k3, flat. Where bins sum over scales any will do, if `shape` does not depend on it."""
    if triangles.k3 is not None:
        return triangles.k3.ravel()
    x, y = triangles.ratios(tilt=False)
    y, count, pivot = np.maximum(y, 1 - x), max(len(x), _SCALES_TRIED), np.full_like(x, PIVOT)
    # The scales are spread so that neither a period nor a cut is missed.
    k3 = _SCALES[0] * (_SCALES[1] / _SCALES[0]) ** (np.arange(count) * GOLDEN % 1)
    values = np.resize(shape(x, y, pivot), count)
    rescaled = shape(np.resize(x, count), np.resize(y, count), k3)
    compared = np.isfinite(values) & np.isfinite(rescaled)
    if compared.any() and not _agree(values[compared], rescaled[compared]):
        raise ScaleDependentError(
            f"Template {name} changes when all k are rescaled, but these bins sum over scales, "
            "with weights that only window functions tell; give the measurement some, as "
            'with_windows() does, or fit one with binning.projection = "3d".'
        )
    return pivot


def _warn(message: str) -> None:
    warn_user(message)


def _degree(shape: ShapeFunction) -> float:
    """Return the power of k by which `shape` scales, or NaN if it is no single power."""
    values = np.array(
        [shape(_PROBE[0], _PROBE[1], np.full(3, PIVOT * np.exp(n))) for n in (-2, -1, 0)]
    )
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log(abs(values)), axis=0)
        return float(slopes.mean()) if np.ptp(slopes) < 1e-3 else np.nan


def _is_symmetric(shape: ShapeFunction) -> bool:
    sides = np.vstack([_PROBE, np.ones(3)]) * PIVOT
    first, *others = (shape(a / c, b / c, c) for a, b, c in itertools.permutations(sides))
    return all(_agree(first, values) for values in others)


def _looks_like_a_bispectrum(shape: ShapeFunction) -> bool:
    """Tell whether it is symmetric in k2 and k3 only as B is, or far steeper than 1/x."""
    if has_symmetry_of_bispectrum(shape, _PROBE[0], 0.1):
        return True
    x = np.geomspace(1e-3, 1e-2, 12)
    squeezed, wider = (abs(shape(at, x**0, x**0)).max() for at in (x, 30 * x))
    return bool(squeezed > 30**STEEP * wider > 0)


def has_symmetry_of_bispectrum(shape: ShapeFunction, x: np.ndarray, tolerance: float) -> bool:
    """Tell whether it needs to scale as k⁻⁶ to be even in k2 − k3, at all these x."""
    one, step = np.ones_like(x), 1e-5
    slope = np.log(abs(shape(x * np.exp(-step / 2), one * np.exp(-step), one) / shape(x, one, one)))
    return bool((abs(slope / step - 3) < tolerance).all())


def warn_of_bispectrum(
    label: str, remedy: str = "give it as Template(..., bispectrum=True)"
) -> None:
    """Say that what was given as a shape seems to be a bispectrum."""
    _warn(
        f"Template {label} behaves as a bispectrum B(x, y, 1), and not as a shape (x y)² B; if it "
        f"is one, {remedy}."
    )


def _numbers(values: object, name: str) -> np.ndarray:
    """Return a new array of floats, or of complex numbers if there may be any."""
    try:
        return np.array(values, dtype=float if np.asarray(values).dtype.kind in "fiub" else complex)
    except (TypeError, ValueError):
        raise InputError(f"Template {name} must return numbers.") from None


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    scale = np.median(abs(np.nan_to_num(first)))
    return np.allclose(first, second, rtol=1e-4, atol=1e-4 * scale, equal_nan=True)


def _read_arguments(
    function: Callable, parameters: Mapping[str, object], name: str
) -> tuple[int, bool]:
    """Return how many momenta are left once `parameters` are given, and whether P(k) is too."""
    wrapped = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        signature = inspect.signature(wrapped)
    except (TypeError, ValueError):
        raise InputError(
            f"The arguments of template {name} cannot be read; wrap it as lambda x, y: ..."
        ) from None
    needed = [
        argument
        for argument in signature.parameters.values()
        if argument.default is argument.empty and argument.name not in parameters
    ]
    takes_power = len(needed) > 3 and any(argument.name == "P" for argument in needed)
    free = [
        argument.name
        for argument in needed
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        and not (takes_power and argument.name == "P")
    ]
    # S(x, y, mu) with mu forgotten must not pass for S(k1, k2, k3).
    if len(free) not in (2, 3) or (len(free) == 3 and free[:2] == ["x", "y"] and free[2] != "z"):
        raise InputError(
            f"Template {name} needs ({', '.join(free)}); write it as S(x, y) or S(k1, k2, k3), "
            "and give any other parameter by name."
        )
    try:
        signature.bind(*free, **parameters, **dict.fromkeys(["P"] * takes_power))
    except TypeError as error:
        raise InputError(f"Template {name}: {error}; its arguments are {signature}.") from None
    return len(free), takes_power
