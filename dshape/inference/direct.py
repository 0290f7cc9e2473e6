"""The estimates of separable templates that a run makes without the bins."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from dshape._errors import InputError
from dshape.inference.fit import Fit
from dshape.models.registry import ISW_LENSING, NOT_PRIMORDIAL


@dataclasses.dataclass(frozen=True, eq=False)
class DirectEstimates:
    """Numerators, shape (template,), less any ISW-lensing bias, and their Fisher matrix.

    That is the symmetric part of `response`, whose rows are numerators. Older results lack it.
    """

    names: tuple[str, ...] = ()
    numerator: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    fisher: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 0)))
    response: np.ndarray | None = None

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Take them from the variables of a result, which may have none."""
        if not {"template", "direct_numerator", "direct_fisher"} <= set(arrays):
            return cls()
        names = tuple(map(str, arrays["template"]))
        numerator, fisher = arrays["direct_numerator"], arrays["direct_fisher"]
        if "direct_estimate" in arrays:  # unlike the numerator, it has the run's subtraction
            numerator = arrays["direct_estimate"] * np.diag(fisher)
        return cls(names, numerator, fisher, arrays.get("direct_response"))

    def fit(self, names: Sequence[str], *, joint: bool) -> Fit:
        """Fit the named templates, or else all the primordial ones."""
        names = names or [name for name in self.names if name not in NOT_PRIMORDIAL]
        if not names or not set(names) <= set(self.names):
            raise InputError(
                f"There is no direct estimate of {', '.join(names) or 'any template'}; list the "
                "templates in estimator.direct."
            )
        if joint and ISW_LENSING in names and len(names) > 1:
            raise InputError(
                f"The amplitude of {ISW_LENSING} is held fixed for the others; fit it alone."
            )
        index = [self.names.index(name) for name in names]
        pairs, numerator = np.ix_(index, index), self.numerator[index]
        fit = Fit._solve(names, numerator, self.fisher[pairs], joint=joint)
        if not joint or self.response is None:
            return fit
        scale = np.diag(self.response[pairs]) ** -0.5
        scaled = np.linalg.solve(self.response[pairs] * np.outer(scale, scale), scale * numerator)
        return dataclasses.replace(fit, fnl=scale * scaled)
