"""A model whose parameters vary, as scans and samplers evaluate it."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from dshape.models.resolution import Prediction
from dshape.models.rules import Rule
from dshape.models.template import Template


class Family:
    """The templates like `first` that differ from it in the parameters named as `varying`.

    If those only weight a sum, its terms are evaluated once. They are then its `basis`, of shape
    (term, bin), which is otherwise empty. `summing` then predicts from their weights, if it can.
    """

    def __init__(self, rule: Rule, first: Template, varying: Collection[str]) -> None:
        self._rule, self._first = rule, first
        self.summing: Callable[[np.ndarray], Prediction] | None = None
        self.basis = np.empty((0, rule.white.shape[1]))
        parts = [template for _, template in first._terms]
        is_fixed = not any(set(term.of_source) & set(varying) for term, _ in first._terms)
        if not (first._has_amplitude and is_fixed):
            return
        self.basis = np.array([rule.predict(part).values for part in parts])
        # A term that ends at the centres, or depends on a scale that the bins sum, needs more care.
        with contextlib.suppress(Exception):
            if not first._is_unstable:
                self.summing = rule.summing_templates(parts)

    def predict(self, template: Template) -> Prediction:
        """Return the prediction of one of the family."""
        return self.summing(template._weights) if self.summing else self._rule.predict(template)

    def weights(self, axes: Mapping[str, list[Any]]) -> np.ndarray:
        """Return the weights of the `basis` over these `axes`, shape (*axes, term)."""
        weights = np.empty((*map(len, axes.values()), len(self.basis)))
        for n, (term, _) in enumerate(self._first._terms):
            # A coefficient is called only along the axes that it takes.
            own = [key for key in axes if key in term.of_coefficient]
            point = {key: self._first._point[key] for key in term.of_coefficient}
            if self._first._named:  # dshape's own coefficients take arrays
                mesh = np.ix_(*(np.array(axes[key], float) for key in own))
                found = term.coefficient(**point | dict(zip(own, mesh, strict=True)))
            else:
                points = itertools.product(*(axes[key] for key in own))
                found = [term.weight(point | dict(zip(own, p, strict=True))) for p in points]
            weights[..., n] = np.reshape(found, [len(axes[k]) if k in own else 1 for k in axes])
        return weights
