"""A SymPy expression, as a function of arrays."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from dshape._errors import InputError

_MOMENTA = (("k1", "k2", "k3"), ("k_1", "k_2", "k_3"), ("x", "y"))


@lru_cache(maxsize=16)  # a scan asks once for each of its points
def as_function(expression: Any) -> Callable[..., Any]:
    """Return a function of the momenta, and by name of the other symbols and of any P(k)."""
    import sympy
    from sympy.core.function import AppliedUndef

    symbols = sorted(expression.free_symbols, key=str)
    names = [str(symbol) for symbol in symbols]
    used = [momenta for momenta in _MOMENTA if set(momenta) & set(names)]
    calls = sorted(expression.atoms(AppliedUndef), key=str)
    if len(used) > 1 or any(call.name != "P" or len(call.args) != 1 for call in calls):
        raise InputError(
            f"Cannot read the expression {expression}; write it in x and y, or in k1, k2 and k3, "
            "with no undefined function but the power spectrum P(k)."
        )
    momenta = used[0] if used else _MOMENTA[-1]
    powers = [sympy.Dummy() for _ in calls]
    plain = expression.xreplace(dict(zip(calls, powers, strict=True)))
    value = sympy.lambdify([*symbols, *powers], plain, ["scipy", "numpy"])
    wavenumbers = sympy.lambdify(symbols, [call.args[0] for call in calls], "numpy")

    def function(*sides: Any, **parameters: Any) -> Any:
        given = dict(zip(momenta, sides, strict=True)) | parameters
        arguments = [given[name] for name in names]
        return value(*arguments, *(given["P"](k) for k in wavenumbers(*arguments)))

    others = [name for name in dict.fromkeys(names) if name not in momenta] + ["P"] * bool(calls)
    try:
        signature = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in momenta]
        signature += [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in others]
    except ValueError as error:
        raise InputError(f"In the expression {expression}, {error}; rename that symbol.") from None
    function.__signature__ = inspect.Signature(signature)  # type: ignore[attr-defined]
    function.__name__ = text if len(text := str(expression)) <= 40 else "expression"
    return function
