"""The estimates of separable templates that a run makes without the bins."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from dshape._errors import InputError
from dshape.inference.covariance import check_simulations
from dshape.inference.fit import Fit, identity_of
from dshape.inference.scatter import Scatter
from dshape.models.registry import NOT_PRIMORDIAL

SCATTERED = ("simulations", "sample", "hybrid")  # the covariances that give them their scatter
_ONE, _TWO = ("template",), ("template", "template2")
VARIABLES = {
    "template": _ONE,
    "template2": _TWO[1:],
    "direct_numerator": _ONE,
    "direct_estimate": _ONE,
    "direct_fisher": _TWO,
    "direct_response": _TWO,
    "direct_simulations": ("sim", "template"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class DirectEstimates:
    """A run's direct templates."""

    names: tuple[str, ...]
    numerator: np.ndarray  # (template,), less whatever the run subtracted
    fisher: np.ndarray  # (template, template): the symmetric part of `response`
    response: np.ndarray  # (template, template), whose rows are numerators
    simulations: np.ndarray  # (sim, template): their estimates of each template alone

    @classmethod
    def read(cls, stored: Mapping[str, Any], where: object) -> Self | str | None:
        """Take them from a result or an export, or else any reason that it has none."""
        if not {"template", "direct_numerator", "direct_fisher"} <= stored.keys():
            return stored.get("direct_lost")
        names, columns = (
            [*map(str, np.ravel(stored.get(key, stored["template"])))] for key in _TWO
        )
        if names != columns and set(names) <= set(columns):  # xarray selects along one at a time
            order = [columns.index(name) for name in names]
            cut = [key for key, dimensions in VARIABLES.items() if "template2" in dimensions]
            stored = {**stored, **{key: stored[key][..., order] for key in cut if key in stored}}
        elif names != columns:
            return (
                f"template and template2 in {where} name other templates; select the same of each"
            )
        n, fisher = len(names), stored["direct_fisher"]
        for key, dimensions in VARIABLES.items():
            if key in stored and not is_over(stored[key], dimensions, n):
                return f"{key} in {where} is not over its {n} templates; copy it whole"
        numerator = stored["direct_numerator"]
        if "direct_estimate" in stored:  # unlike a result's numerator, it has the run's subtraction
            numerator = stored["direct_estimate"] * np.diag(fisher)
        response = stored.get("direct_response", fisher)  # older results lack it
        simulations = stored.get("direct_simulations", np.empty((0, n)))
        return cls(tuple(names), numerator, fisher, response, simulations)

    def to_arrays(self) -> dict[str, Any]:
        """Return what `read` takes."""
        arrays = {f"direct_{key}": value for key, value in vars(self).items() if key != "names"}
        return arrays | {"template": self.names}

    def find(self, names: Sequence[str]) -> list[int]:
        """Return the places of templates, however they are spelt, or of all the primordial ones."""
        names = names or [name for name in self.names if name not in NOT_PRIMORDIAL]
        places = {name: n for n, name in enumerate(self.names)}
        if others := set(names) - places.keys():
            known = {identity_of(name): n for name, n in places.items()}
            places |= {name: known[key] for name in others if (key := identity_of(name)) in known}
        if (missing := [name for name in names if name not in places]) or not names:
            raise InputError(
                f"There is no direct estimate of {', '.join(missing) or 'a primordial template'}; "
                "list it in estimator.direct."
            )
        return [places[name] for name in names]

    def fit(
        self, index: list[int], names: Sequence[str], *, joint: bool, kind: str, has_sky: bool
    ) -> Fit:
        """Fit the templates at `index`, with the errors of this `kind` of covariance."""
        pairs = np.ix_(index, index)
        fit = Fit._solve(names, self.numerator[index], self.fisher[pairs], joint=joint)
        norm = np.diag(self.fisher)[index]
        # Row 0 is the data, and the rest are simulations.
        skies = np.vstack([self.numerator[index] / norm, self.simulations[:, index]])
        if joint:
            root = np.sqrt(norm)
            scaled = self.response[pairs] / np.outer(root, root)
            skies = np.linalg.solve(scaled, (skies * root).T).T / root
        fit = dataclasses.replace(
            fit, fnl=skies[0], simulations=skies[1:] if len(skies) > 1 else None
        )
        if kind in SCATTERED:
            check_simulations(skies[1:], 2, "The scatter of a direct estimate")
        if kind in ("sample", "hybrid"):
            covariance = np.atleast_2d(np.cov(skies[1:].T))
            if len(skies) - 1 <= len(index):  # it is singular, so only its variances are kept
                ratio = np.sqrt(np.diag(covariance)) / fit.sigma
                covariance = fit.covariance * np.outer(ratio, ratio)
            fit = dataclasses.replace(fit, covariance=covariance)
        scatter = Scatter.of(skies[1:], has_sky=has_sky)
        return fit._with_scatter(scatter, sets_errors=kind == "simulations")


def is_over(array: np.ndarray, dimensions: tuple[str, ...], size: int) -> bool:
    """Tell whether `array` has these dimensions, each of this size unless it counts simulations."""
    count = len(np.atleast_1d(array))
    return np.shape(array) == tuple(count if name == "sim" else size for name in dimensions)
