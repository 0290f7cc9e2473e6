"""The entries of `estimator.direct`, and the separable shape that each stands for.

Formulas use k, in 1/Mpc, and q ∝ P(k)^(−1/3), which is k at the pivot and carries the tilt.
"""

import dataclasses
import difflib
import itertools
import math
import re
from collections.abc import Iterable

import numpy as np

from dshape.models.algebra import Sum, added, expanded, product, symmetrised
from dshape.models.resonance import resonance

ISW_LENSING, POINT_SOURCES, CIB = "isw-lensing", "point-sources", "cib"
STANDARD = ("local", "equilateral", "orthogonal")
NOT_PRIMORDIAL = (ISW_LENSING, POINT_SOURCES, CIB)
SEPARABLE = "separable"
FREQUENCY = {
    "feature": "omega",
    "feature-equilateral": "omega",
    "resonance": "C",
    "resonance-equilateral": "C",
}
MOST_OMEGA = 2000.0  # Mpc
MOST_TEMPLATES = 512

_EQUILATERAL = "(q1 + q2 - q3) * (q2 + q3 - q1) * (q3 + q1 - q2) / (q1 * q2 * q3)"
# Senatore, Smith & Zaldarriaga (2010), appendix B: it vanishes in the squeezed limit as x, not 1/x.
_P = "27 / (743 / (7 * (20 * pi**2 - 193)) - 21)"
_GAMMA = "(2 * (q1 * q2 + q2 * q3 + q3 * q1) - q1**2 - q2**2 - q3**2) / 3"
_FORMULAS = {
    "local": "q1**2 / (q2 * q3)",
    "equilateral": _EQUILATERAL,
    "orthogonal": f"3 * {_EQUILATERAL} - 2",
    "constant": "1",
    "orthogonal-lss": f"(1 + {_P}) * {_EQUILATERAL} - {_P} * ({_GAMMA})**3 / (q1 * q2 * q3)**2",
    "running-local": "(k1 / {pivot!r})**({n!r}) * q1**2 / (q2 * q3)",
    "feature": "sin({omega!r} * (k1 + k2 + k3) + {phase!r})",
    "feature-equilateral": "sin({omega!r} * (k1 + k2 + k3) + {phase!r}) * " + _EQUILATERAL,
    "resonance": "1",
    "resonance-equilateral": _EQUILATERAL,
}
_KEYS = {"running-local": ("n", "pivot")} | {name: (f, "phase") for name, f in FREQUENCY.items()}
_DEFAULTS = {"pivot": 0.05}
_LIMITS = {
    "omega": (0.1, MOST_OMEGA),
    "C": (0.1, 30),
    "phase": (-2 * math.pi, 2 * math.pi),
    "n": (-1, 1),
    "pivot": (1e-4, 1),
}
_BOTH_PHASES = ("0", "pi/2")
_MOST_LEGS = 32


@dataclasses.dataclass(frozen=True)
class Shape:
    """One template: its `family`, and either its `parameters` or a user's `formula`."""

    family: str
    parameters: tuple[tuple[str, float], ...] = ()
    formula: str = ""

    def terms(self, k_max: float, error: float) -> Sum:
        """Return products whose mean over the six orders of their legs is S, to within `error`."""
        values = dict(self.parameters)
        terms = expanded(self.formula or _FORMULAS[self.family].format(**values))
        if "C" in values:
            waves = resonance(values["C"], values["phase"], k_max, error)
            terms = added(product(terms, wave) for wave in waves)
        return symmetrised(terms)


def shape_of(label: str) -> Shape:
    """Read the label of one template, or raise a ValueError that says how to mend it."""
    family, colon, rest = (part.strip() for part in label.partition(":"))
    if family == SEPARABLE and rest:
        legs = {leg for term in symmetrised(expanded(rest)) for leg in term}
        if not 0 < len(legs) <= _MOST_LEGS:
            raise ValueError(
                f"averaged over the orders of k1, k2 and k3, it has {len(legs)} functions of one "
                f"k; give from 1 to {_MOST_LEGS}"
            )
        return Shape(family, formula=rest)
    if family not in (known := [*_FORMULAS, *NOT_PRIMORDIAL]):
        guess = "".join(
            f' (did you mean "{n}"?)' for n in difflib.get_close_matches(family, known, 1)
        )
        raise ValueError(f"use {', '.join(known)} or {SEPARABLE}:FORMULA{guess}")
    keys = _KEYS.get(family, ())
    if not keys:
        if label != family:
            raise ValueError(f'write "{family}", with no parameters or spaces')
        return Shape(family)
    given = _assignments(rest if colon else "")
    values = _DEFAULTS | {key: _number(text) for key, text in given.items()}
    if not given.keys() <= set(keys) <= values.keys():
        raise ValueError(f'write "{family}:{",".join(f"{key}=…" for key in keys)}"')
    for key in keys:
        if not _LIMITS[key][0] <= values[key] <= _LIMITS[key][1]:
            raise ValueError("give {} from {:.4g} to {:.4g}".format(key, *_LIMITS[key]))
    return Shape(family, tuple((key, values[key]) for key in keys))


def _assignments(text: str) -> dict[str, str]:
    pairs = [[part.strip() for part in one.split("=")] for one in text.split(",") if text]
    if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise ValueError("give each parameter once, as name=value, with commas between")
    return dict(pairs)


def _number(text: str) -> float:
    terms = expanded(text)
    if any(map(any, terms)):
        raise ValueError(f"{text} is not a number")
    return sum(terms.values(), 0.0)


def labels_of(entries: Iterable[str]) -> tuple[str, ...]:
    """Spell out grids of frequencies and missing phases, and check each template.

    Raises
    ------
    ValueError
        Naming the entry at fault and its remedy.
    """
    labels: dict[Shape, str] = {}
    for entry in entries:
        try:
            for label in _spelled_out(entry):
                if (shape := shape_of(label)) in labels:
                    raise ValueError("name each only once")
                labels[shape] = label
                if len(labels) > MOST_TEMPLATES:
                    raise ValueError(f"a run takes at most {MOST_TEMPLATES} templates")
        except ValueError as error:
            raise ValueError(f'for "{entry[:80]}", {error}') from None
    return tuple(labels.values())


def _spelled_out(entry: str) -> list[str]:
    family, _, rest = entry.partition(":")
    key = FREQUENCY.get(family)
    if not key or key not in (given := _assignments(rest)) or given.keys() - {key, "phase"}:
        return [entry]
    frequencies = [given[key]]
    if ":" in given[key]:
        grid = re.fullmatch(r"([^:]+):([^:]+):\s*([0-9]{1,4})", given[key])
        if not grid or int(grid[3]) < 2:
            raise ValueError(f"write a grid as {key}=FIRST:LAST:COUNT, with 2 to {MOST_TEMPLATES}")
        values = np.linspace(_number(grid[1]), _number(grid[2]), int(grid[3]))
        frequencies = [f"{value:.8g}" for value in values]
    elif "phase" in given:
        return [entry]
    phases = [given["phase"]] if "phase" in given else _BOTH_PHASES
    return [f"{family}:{key}={f},phase={p}" for f, p in itertools.product(frequencies, phases)]


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Sort templates so that those which share legs are neighbours, and ISW-lensing is last."""

    def place(label: str) -> tuple[object, ...]:
        shape = shape_of(label)
        kind = label == ISW_LENSING, label in NOT_PRIMORDIAL, label not in STANDARD
        return *kind, shape.family, shape.parameters, label

    return tuple(sorted(labels, key=place))
