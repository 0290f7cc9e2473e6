"""Calling a user's function S(x, y) or S(k1, k2, k3), and catching its usual mistakes."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from dshape._errors import InputError

_PIVOT = 0.05  # 1/Mpc: the k3 that a function is given where bins sum over scales


class Formula:
    """A function of two or three momenta, with its other parameters fixed by name."""

    def __init__(self, function: Callable, parameters: Mapping[str, object], name: str) -> None:
        self.name = name
        self._function = partial(function, **parameters)
        self._n_momenta = _count_momenta(function, parameters, name)

    def __call__(self, x: np.ndarray, y: np.ndarray, k3: np.ndarray | None) -> np.ndarray:
        """Evaluate on flat arrays. `k3` is None where the shape must be scale-invariant."""
        if self._n_momenta == 2:
            return self._on_arrays(x, y)
        if k3 is not None:
            return self._on_arrays(k3 * x, k3 * y, k3)
        values, rescaled = (
            self._on_arrays(k * x, k * y, np.full_like(x, k)) for k in (_PIVOT, _PIVOT / 4)
        )
        if not _agree(values, rescaled):
            raise InputError(
                f"Template {self.name} changes when all k are rescaled, but these bins sum over "
                "scales; give the dimensionless, untilted shape (k1 k2 k3)² B, or fit a "
                'measurement with binning.projection = "3d".'
            )
        return values

    def _on_arrays(self, *momenta: np.ndarray) -> np.ndarray:
        """Call once on arrays if that gives what calls on numbers give, or else one by one."""
        with np.errstate(all="ignore"):  # values that are not finite are refused later, by name
            try:
                values = np.asarray(self._function(*(k.copy() for k in momenta)))
            except (TypeError, ValueError):
                return self._one_by_one(momenta)
            if values.shape != momenta[0].shape:
                return self._one_by_one(momenta)
            # np.max([k1, k2, k3]) and its kin reduce over all triangles without complaint.
            probes = np.array([momenta[0].argmin(), len(values) // 2, momenta[0].argmax()])
            singles = [np.ravel(self._function(*(k[[n]] for k in momenta)))[0] for n in probes]
            if not _agree(values[probes], np.array(singles)):
                return self._one_by_one(momenta)
            return values

    def _one_by_one(self, momenta: tuple[np.ndarray, ...]) -> np.ndarray:
        values = np.array([self._function(*triangle) for triangle in zip(*momenta, strict=True)])
        if values.size != len(momenta[0]):
            raise InputError(f"Template {self.name} must return one number for each triangle.")
        return values.ravel()


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype.kind not in "fciub":
        return True  # refused later, by name
    scale = np.median(abs(np.nan_to_num(first * 1.0)))
    return np.allclose(first, second, rtol=1e-4, atol=1e-4 * scale, equal_nan=True)


def _count_momenta(function: Callable, parameters: Mapping[str, object], name: str) -> int:
    """Return 2 or 3: how many leading arguments are left once `parameters` are given."""
    wrapped = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        signature = inspect.signature(wrapped)
    except (TypeError, ValueError):
        raise InputError(
            f"The arguments of template {name} cannot be read; wrap it as lambda x, y: ..."
        ) from None
    free = [
        argument.name
        for argument in signature.parameters.values()
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        and argument.default is argument.empty
        and argument.name not in parameters
    ]
    # S(x, y, mu) with mu forgotten must not pass for S(k1, k2, k3).
    if len(free) not in (2, 3) or (len(free) == 3 and free[:2] == ["x", "y"] and free[2] != "z"):
        raise InputError(
            f"Template {name} needs ({', '.join(free)}); write it as S(x, y) or S(k1, k2, k3), "
            "and give any other parameter by name."
        )
    try:
        signature.bind(*free, **parameters)
    except TypeError as error:
        raise InputError(f"Template {name}: {error}; its arguments are {signature}.") from None
    return len(free)
