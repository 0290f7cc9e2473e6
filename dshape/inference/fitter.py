"""What models are fitted to: a measurement's bins, or its triplets if they depend on scale."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dshape._errors import DshapeError, InputError, warn_user
from dshape.inference.cautions import warn_of_covariance, warn_of_scatter
from dshape.inference.fit import Fit
from dshape.inference.likelihood import Likelihood
from dshape.inference.modes import Modes
from dshape.models.collider.coupling import Lagrangian
from dshape.models.formula import ScaleDependentError
from dshape.models.resolution import Prediction
from dshape.models.rules import Rule, TripletRule, WindowRule
from dshape.models.template import Template

_PRECISE = 0.03  # as the modelled response usually is


@dataclasses.dataclass(frozen=True, eq=False)
class Fitter:
    """The `rule` by which formulas reach a `measurement`, and the `likelihood` that judges models.

    A model has a value in each bin, and then in each of the triplets' `modes` if those are fitted.
    """

    measurement: Any
    likelihood: Likelihood
    _make_rule: Callable[[], Rule]
    modes: Modes | None = None

    @cached_property
    def rule(self) -> Rule:
        """Made on first use, since a model with one value for each bin needs none."""
        return self._make_rule()

    def __len__(self) -> int:
        return self.likelihood.response.shape[1]

    @property
    def windowed(self) -> WindowRule | TripletRule:
        """The rule, if it knows the response to each cell."""
        rule = self.rule
        if isinstance(rule, TripletRule) or (
            isinstance(rule, WindowRule) and rule.of_centres is None
        ):
            return rule
        raise InputError(f"{self.measurement.name} has no window functions; run it again.")

    def predict(self, model: Template, *, warn: bool = True) -> Prediction:
        """Return what `model` adds, and `warn` if it cannot be followed."""
        if model._is_binned:
            given = model._as_given(self.measurement)
            return self.through_bins(Prediction(given, np.zeros(()), np.ones(())))
        found = self.rule.predict(model)
        if warn:
            self.warn_of(model, found)
        return found

    def warn_of(self, model: Template, found: Prediction) -> None:
        """Give the warning that a prediction deserves, if any."""
        if not model._is_binned and (caution := self.rule.caution(model, found)):
            warn_user(caution)

    def through_bins(self, found: Prediction) -> Prediction:
        """Extend a prediction for the bins so that its fit is the one that the bins give."""
        if self.modes is None:
            return found
        return found._replace(values=np.r_[found.values, self.modes.response @ found.values])

    def warn_of_doubts(self) -> None:
        """Warn of what is known to bias a fit of these triplets."""
        for doubt in self.modes.doubts.values() if self.modes else ():
            warn_user(f"This fit is from the triplets of {self.measurement.name}. {doubt}")

    def simulations(self, *, cubic: bool = False) -> np.ndarray | None:
        """Return the likelihood's data for each simulation, (sim, mode), or their `cubic` terms."""
        measurement, name = self.measurement, "simulations" + "_cubic" * cubic
        if (bins := getattr(measurement, name)) is None:
            return None
        if self.modes:
            return getattr(self.modes, name)
        return bins[:, measurement.informative] @ self.likelihood.whitener.T

    def fit(
        self,
        models: Sequence[Template],
        found: Sequence[Prediction],
        joint: bool,
        triplets: Sequence[bool] | None = None,
        response: float = 1.0,
    ) -> Fit:
        """Fit what was `found` of the `models`. `triplets` tells for which those were used.

        The true `response` over the modelled one scales the Fisher matrix.
        """
        measurement, likelihood = self.measurement, self.likelihood
        white = likelihood.whiten(np.array([each.values for each in found]))
        names = [model.name for model in models]
        names = [
            type(name)(f"{name} ({names[: n + 1].count(name)})") if names.count(name) > 1 else name
            for n, name in enumerate(names)
        ]
        fit = Fit._solve(names, white @ likelihood.data, response * white @ white.T, joint=joint)
        weights, skies = fit._weights(white), self.simulations()
        scatter = likelihood.scatter and likelihood.scatter.through(weights)
        fit = dataclasses.replace(
            fit._with_scatter(scatter, sets_errors=likelihood.sets_errors),
            chi2=measurement.chi2,
            dof=measurement.dof,
            forecast=measurement._is_forecast,
            _theory=Lagrangian.stack([model._lagrangian for model in models], (len(models),)),
            _calibration=measurement._likelihood.calibration,
            unresolved=np.array([each.unresolved for each in found]),
            information=np.array([each.information for each in found]),
            _predicted=tuple(model._has_amplitude for model in models),
            simulations=None if skies is None else skies @ weights.T,
            _is_provisional=bool(measurement._provisional),
            triplets=np.array(triplets or [self.modes is not None] * len(models)),
        )
        if not warn_of_covariance(measurement):
            warn_of_scatter(measurement, fit.scatter, fit.sigma, fit.names)
        return fit

    def fit_exactly(self, model: Template, found: Prediction, response: float, error: float) -> Fit:
        """Fit one model whose true `response` is known, to within a Monte Carlo `error`."""
        if not response > 3 * error:
            raise DshapeError(
                f"The response of template {model.name} is {response:.2g} ± {error:.2g}, which is "
                "too uncertain to divide by; take more draws."
            )
        if error > _PRECISE * response:
            warn_user(
                f"The normalisation of template {model.name} is known only to "
                f"{error / response:.0%}; take more draws."
            )
        fit = self.fit([model], [found], False, response=response)
        exact = np.array([response, error])
        return dataclasses.replace(fit, normalisation=exact[:1], normalisation_error=exact[1:])


@dataclasses.dataclass(frozen=True, eq=False)
class Predicted:
    """Some `models`, what was `found` of each, and whether that is from the `triplets`."""

    fitter: Fitter
    models: Sequence[Template]
    found: Sequence[Prediction]
    triplets: Sequence[bool]

    @classmethod
    def of(
        cls, fitter: Fitter, models: Sequence[Template], *, joint: bool, warn: bool = True
    ) -> "Predicted":
        """Predict with `fitter`, or with the triplets if a model needs them.

        A scale-invariant model keeps the fit that the bins give it, unless the fit is `joint`.
        """
        of_bins = [_unless_triplets_serve(fitter, model) for model in models]
        if all(of_bins):
            used, chosen = [fitter] * len(models), fitter
        else:
            chosen = fitter.measurement._triplet_fitter
            used = [chosen if joint or not own else fitter for own in of_bins]
        found = []
        for model, one, own in zip(models, used, of_bins, strict=True):
            own = own if own and one is fitter else one.predict(model, warn=False)
            if warn:
                one.warn_of(model, own)
            found.append(own if one is chosen else chosen.through_bins(own))
        return cls(chosen, models, found, [one.modes is not None for one in used])

    def fit(self, joint: bool) -> Fit:
        """Fit the models."""
        self.fitter.warn_of_doubts()
        return self.fitter.fit(self.models, self.found, joint, self.triplets)


def _unless_triplets_serve(fitter: Fitter, model: Template) -> Prediction | None:
    try:
        return fitter.predict(model, warn=False)
    except ScaleDependentError:
        if not fitter.measurement._modes:
            raise
    return None
