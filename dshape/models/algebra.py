"""Formulas in k1, k2 and k3, expanded into sums of products of one function of each.

A formula is read by walking its syntax tree. It is never run.
"""

import ast
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

# An atom is "k", "q", or a function's name with its argument, which is a sum of legs.
Atom = str | tuple[str, "tuple[tuple[Leg, float], ...]"]
Leg = tuple[tuple[Atom, float], ...]  # a product of powers of atoms, in one momentum
Sum = dict[tuple[Leg, ...], float]  # the coefficient of each product of three legs

_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sin": np.sin,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_ONE: tuple[Leg, ...] = ((), (), ())
_MOST_TERMS = 2048
_MOST_CHARACTERS = 2000


def expanded(text: str) -> Sum:
    """Expand a formula, or raise a ValueError that says which part is at fault."""
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"a formula may have {_MOST_CHARACTERS} characters")
    try:
        with np.errstate(all="raise", under="ignore"):
            return _expand(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError("write the formula as in Python") from None
    except ArithmeticError:
        raise ValueError("a number in the formula is not finite and real") from None


def _expand(node: ast.expr) -> Sum:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _constant(value)
        case ast.Name("pi"):
            return _constant(math.pi)
        case ast.Name(name) if re.fullmatch("[kq][123]", name):
            return _alone(int(name[1]) - 1, name[0])
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return scaled(_expand(operand), -1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            factor = -1 if isinstance(sign, ast.Sub) else 1
            return added([_expand(left), scaled(_expand(right), factor)])
        case ast.BinOp(left, ast.Mult(), right):
            return product(_expand(left), _expand(right))
        case ast.BinOp(left, ast.Div(), right):
            return product(_expand(left), _power(_expand(right), -1, node))
        case ast.BinOp(left, ast.Pow(), right):
            base, exponent = _expand(left), _expand(right)
            if _momenta(exponent):
                return _applied("exp", product(exponent, _applied("log", base, node)), node)
            return _power(base, exponent.get(_ONE, 0.0), node)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _applied(name, _expand(argument), node)
    raise ValueError(
        f"{ast.unparse(node)} is not understood; use k1, k2, k3, q1, q2, q3, pi, numbers, "
        f"+ - * / ** and {', '.join(_FUNCTIONS)}"
    )


def evaluated(text: str, k: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Average a formula that `expanded` takes over the orders of `k` and `q`, (3, triangle).

    It is not expanded, since its products can cancel to many digits in squeezed triangles.
    """
    tree = ast.parse(text.strip(), mode="eval").body
    total = sum(
        n * _value(tree, [k[i] for i in order], [q[i] for i in order])
        for order, n in _orders(tree).items()
    )
    return np.broadcast_to(total / 6, k[0].shape)


def _value(node: ast.expr, k: Sequence[np.ndarray], q: Sequence[np.ndarray]) -> np.ndarray | float:
    match node:
        case ast.Name(name) if name != "pi":
            return (k if name[0] == "k" else q)[int(name[1]) - 1]
        case ast.UnaryOp(sign, operand):
            return _value(operand, k, q) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            return _OPERATORS[type(operator)](_value(left, k, q), _value(right, k, q))
        case ast.Call(ast.Name(name), [argument]):
            return _FUNCTIONS[name](np.asarray(_value(argument, k, q)))
    return _expand(node).get(_ONE, 0.0)


def _orders(tree: ast.expr) -> dict[tuple[int, ...], int]:
    """Return the orders of the momenta that give different formulas, and how many give each."""

    def spelling(node: ast.AST, order: tuple[int, ...]) -> object:
        """Return the same for formulas that differ only in the order of sums and products."""
        match node:
            case ast.Name(name) if name[0] in "kq":
                return name[0], order[int(name[1]) - 1]
            case ast.BinOp(op=ast.Add() | ast.Mult() as operator):
                parts = (spelling(part, order) for part in _operands(node, type(operator)))
                return type(operator), frozenset(Counter(parts).items())
            case ast.Name() | ast.Constant():
                return ast.dump(node)
        return type(node), *(spelling(child, order) for child in ast.iter_child_nodes(node))

    alike = defaultdict(list)
    for order in itertools.permutations(range(3)):
        alike[spelling(tree, order)].append(order)
    return {orders[0]: len(orders) for orders in alike.values()}


def _operands(node: ast.AST, operator: type) -> list[ast.AST]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        return _operands(node.left, operator) + _operands(node.right, operator)
    return [node]


def tilted(k: np.ndarray, n_s: float, pivot: float) -> np.ndarray:
    """Return q ∝ P(k)^(−1/3), which is `k` at the `pivot`."""
    return pivot * (k / pivot) ** ((4 - n_s) / 3)


def _constant(value: float) -> Sum:
    return _gathered([(_ONE, float(value))])


def _alone(momentum: int, atom: Atom, exponent: float = 1.0) -> Sum:
    return {tuple(((atom, exponent),) if n == momentum else () for n in range(3)): 1.0}


def _momenta(terms: Sum) -> set[int]:
    return {n for legs in terms for n in range(3) if legs[n]}


def _gathered(terms: Iterable[tuple[tuple[Leg, ...], float]]) -> Sum:
    """Add up equal products, and drop those that cancel."""
    parts = defaultdict(list)
    for legs, value in terms:
        if not math.isfinite(value):
            raise OverflowError
        parts[legs].append(value)
    sums = {legs: math.fsum(values) for legs, values in parts.items()}
    return {k: v for k, v in sums.items() if abs(v) > 1e-14 * max(map(abs, parts[k]))}


def added(parts: Iterable[Sum]) -> Sum:
    """Return the sum of `parts`."""
    return _gathered(term for part in parts for term in part.items())


def scaled(terms: Sum, factor: float) -> Sum:
    """Return `terms` times a number."""
    return _gathered((legs, factor * value) for legs, value in terms.items())


def symmetrised(terms: Sum) -> Sum:
    """Merge products that differ only in the order of their legs."""
    return _gathered((tuple(sorted(legs, key=repr)), value) for legs, value in terms.items())


def product(first: Sum, second: Sum) -> Sum:
    """Return the product of two sums."""

    def joined(one: Leg, other: Leg) -> Leg:
        powers = dict(one)
        for atom, exponent in other:
            powers[atom] = powers.get(atom, 0) + exponent
        return tuple(sorted((item for item in powers.items() if item[1]), key=repr))

    if len(first) * len(second) > _MOST_TERMS:
        raise ValueError(f"the formula expands into over {_MOST_TERMS} products; shorten it")
    return _gathered(
        (tuple(map(joined, left, right)), a * b)
        for left, a in first.items()
        for right, b in second.items()
    )


def _wrapped(name: str, terms: Sum, exponent: float = 1.0) -> Sum:
    """Return a function of `terms`, which hold one momentum, as one atom."""
    (momentum,) = _momenta(terms)
    argument = sorted(((legs[momentum], value) for legs, value in terms.items()), key=repr)
    return _alone(momentum, (name, tuple(argument)), exponent)


def _factors(terms: Sum) -> tuple[float, list[Sum]]:
    """Split one product into its coefficient and its legs."""
    ((legs, value),) = terms.items()
    own = [tuple(leg if n == m else () for m in range(3)) for n, leg in enumerate(legs) if leg]
    return value, [{one: 1.0} for one in own]


def _inseparable(node: ast.expr) -> ValueError:
    return ValueError(
        f"{ast.unparse(node)} is not a sum of products of one function of each k, as written; "
        "take any reciprocal, root or logarithm of a product one factor at a time"
    )


def _power(base: Sum, exponent: float, node: ast.expr) -> Sum:
    if not _momenta(base):
        return _constant(np.float64(base.get(_ONE, 0.0)) ** exponent)
    if exponent in (0, 1):
        return base if exponent else _constant(1)
    if len(base) > 1 and len(_momenta(base)) == 1:
        return _wrapped("sum", base, float(exponent))  # expanding it would only lose digits
    if len(base) > 1:
        if exponent < 0 or exponent % 1:
            raise _inseparable(node)
        half = _power(base, exponent // 2, node)
        return product(product(half, half), _power(base, exponent % 2, node))
    value, factors = _factors(base)
    total = _constant(np.float64(value) ** exponent)
    for factor in factors:
        (legs,) = factor
        # The root of a square is not the thing itself, unless that is positive.
        if exponent % 1 and any(atom not in ("k", "q") for leg in legs for atom, _ in leg):
            total = product(total, _wrapped("sum", factor, exponent))
        else:
            raised = tuple(tuple((atom, n * exponent) for atom, n in leg) for leg in legs)
            total = product(total, {raised: 1.0})
    return total


def _applied(name: str, argument: Sum, node: ast.expr) -> Sum:
    if name == "sqrt":
        return _power(argument, 0.5, node)
    if not (momenta := _momenta(argument)):
        return _constant(_FUNCTIONS[name](np.array(argument.get(_ONE, 0.0))).item())
    if len(momenta) == 1:
        return _wrapped(name, argument)
    if name == "log" and len(argument) == 1:
        value, factors = _factors(argument)
        return added([_constant(np.log(value)), *(_wrapped(name, one) for one in factors)])
    if name in ("log", "tanh") or any(len(_momenta({legs: 1})) > 1 for legs in argument):
        raise _inseparable(node)
    offset = argument.get(_ONE, 0.0)
    parts = [{legs: v for legs, v in argument.items() if legs[n]} for n in sorted(momenta)]
    if name == "exp":
        total = _constant(1)
        for part in parts:  # the offset goes inside, where it may keep a Gaussian from overflowing
            total = product(total, _wrapped(name, added([part, _constant(offset / len(parts))])))
        return total
    # A phase of π/2 leaves a cosine of 6e-17, which is no reason for four more products.
    cos, sin = (_constant(round(f(offset), 15)) for f in (math.cos, math.sin))
    for part in parts:
        c, s = _wrapped("cos", part), _wrapped("sin", part)
        cos, sin = (
            added([product(cos, c), scaled(product(sin, s), -1)]),
            added([product(sin, c), product(cos, s)]),
        )
    return cos if name == "cos" else sin


def leg_values(leg: Leg, k: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Evaluate a leg at `k`, whose tilted form is `q`."""
    total = np.ones_like(k)
    for atom, exponent in leg:
        if isinstance(atom, str):
            values = k if atom == "k" else q
        else:
            values = np.sum([value * leg_values(one, k, q) for one, value in atom[1]], axis=0)
            values = values if atom[0] == "sum" else _FUNCTIONS[atom[0]](values)
        total = total * values**exponent
    return total


def without_powers(leg: Leg) -> Leg:
    """Return the part of a leg that is not a power of its momentum."""
    return tuple(item for item in leg if not isinstance(item[0], str))
