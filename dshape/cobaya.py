"""A likelihood for Cobaya, which ``pip install dshape[cobaya]`` installs."""

import contextlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.tools import get_external_function

from dshape._errors import InputError, warn_user
from dshape.inference.fitter import Fitter
from dshape.inference.measurement import Measurement
from dshape.models.family import Family
from dshape.models.formula import ScaleDependentError
from dshape.models.registry import MODELS, family_of
from dshape.models.template import Template, fixed_amplitude, warn_of_lost_amplitude

__all__ = ["ShapeLikelihood"]


class ShapeLikelihood(Likelihood):
    """The Gaussian likelihood of a sum of templates. A model that dshape refuses stops the chain.

    If a template depends on scale, all are fitted from the run's triplets.

    Attributes
    ----------
    measurement
        What `Measurement.load` takes.
    templates
        For each amplitude's name, a template's name or file, or a mapping. That has ``template``,
        or a ``function`` as Cobaya writes them, or a ``sum`` from templates to their coefficients;
        ``sampled``, the parameters of the model that vary, as a list or as {the model's name:
        Cobaya's}; and any other argument of `Template`. With ``fnl``, a number, the amplitude is
        held there and is no parameter. That is 1 by default for a sum, ``eft``, and ``dbi`` with a
        ``c_s``, whose amplitudes ``fnl: null`` frees.
    covariance, windows, select
        The arguments of `with_covariance`, `with_windows` (``none`` for None) and `select`.
    triplets
        True uses the triplets from the start, for a model that depends on scale in part of its
        prior. False never uses them.
    """

    type = "CMB"
    stop_at_error: bool = True  # or Cobaya would take every refusal for a likelihood of zero
    measurement: Any = "planck-pr4"
    templates: Any = None
    covariance: Any = None
    windows: Any = None
    select: Any = None
    triplets: bool | None = None

    def initialize(self) -> None:
        """Load the measurement, and evaluate the templates that have no sampled parameter."""
        if not (isinstance(self.templates, Mapping) and self.templates):
            raise InputError("Give the likelihood its templates, as in templates: {fnl: local}.")
        data = Measurement.load(self.measurement)
        if self.covariance:
            data = data.with_covariance(self.covariance)
        if self.windows is not None:
            data = data.with_windows(None if self.windows in ("none", False) else self.windows)
        data = data.without_triplets() if self.triplets is False else data
        self._data = data.select(**self.select) if self.select else data
        self._has_begun, data = False, self._data
        try:
            self._parts = self._parts_for(
                data._triplet_fitter if self.triplets else data._bin_fitter(False)
            )
        except ScaleDependentError as error:
            self._use_triplets(error)

    def _parts_for(self, fitter: Fitter) -> list["_Part"]:
        return [_Part(name, entry, fitter) for name, entry in self.templates.items()]

    def _use_triplets(self, error: ScaleDependentError) -> None:
        """Fit all the templates from the triplets from now on, if there are any."""
        if not self._data._modes:
            raise error
        if self._has_begun:
            warn_user(
                "The chain has reached a model that depends on scale, so its likelihood changes "
                "from that of the bins to that of the triplets; give the likelihood triplets: true."
            )
        self.log.info("A template depends on scale, so the triplets are used.")
        self._parts = self._parts_for(self._data._triplet_fitter)

    def get_requirements(self) -> dict[str, None]:
        """Ask for the free amplitudes and the sampled parameters."""
        amplitudes = [part.name for part in self._parts if part.fnl is None]
        return dict.fromkeys(
            amplitudes + [n for part in self._parts for n in part.sampled.values()]
        )

    def logp(self, **_: Any) -> float:
        """Return −χ²/2."""
        try:
            model = self._model()
        except ScaleDependentError as error:
            self._use_triplets(error)
            model = self._model()
        self._has_begun = True
        # The amplitudes of the templates that never change get the errors of their joint fit.
        spanned = np.vstack([part.basis for part in self._parts])
        return float(self._data.log_likelihood(model, templates=spanned))

    def _model(self) -> np.ndarray:
        value, terms = self.provider.get_param, []
        for part in self._parts:
            values = part.values({own: value(name) for own, name in part.sampled.items()})
            terms.append((value(part.name) if part.fnl is None else part.fnl) * values)
        return np.sum(terms, axis=0)


class _Part:
    """One entry of ``templates``. `fnl` is its amplitude, or None if that is a parameter."""

    def __init__(self, name: str, entry: Any, fitter: Fitter) -> None:
        self.name, self._fitter = name, fitter
        options = dict(entry) if isinstance(entry, Mapping) else {"template": entry}
        self._source = _source(name, options)
        sampled = options.pop("sampled", ())
        if not isinstance(sampled, Mapping):
            sampled = {own: own for own in ([sampled] if isinstance(sampled, str) else sampled)}
        self.sampled: dict[str, str] = dict(sampled)
        self.fnl: float | None = None
        if "fnl" in options and not _takes(self._source, "fnl"):
            self.fnl = None if (held := options.pop("fnl")) is None else fixed_amplitude(held)
        elif _has_amplitude(self._source, [*options, *sampled]) and not options.get("normalise"):
            self.fnl = 1.0
        if twice := sorted(options.keys() & sampled.keys()):
            raise InputError(f"templates.{name} both samples and sets {twice[0]}; choose one.")
        self._options, self._warned = options, set[tuple[bool, bool]]()
        self._family: Family | None = None
        self.basis = np.empty((0, len(fitter)))  # (template, bin): those that never change
        if not sampled:
            self.basis = fitter.predict(Template(self._source, **options)).values[None]

    def values(self, point: dict[str, Any]) -> np.ndarray:
        """Return what the model adds to the bins at unit amplitude."""
        if not self.sampled:
            return self.basis[0]
        template, rule = Template(self._source, **self._options, **point), self._fitter.rule
        if self._family is None:
            self._family = Family(rule, template, self.sampled)
            self.basis = self._family.basis
            if self.fnl == 1 and template._normalise:
                warn_of_lost_amplitude(f"templates.{self.name}")
        found = self._family.predict(template)
        failure = bool(found.unresolved), bool(found.wasteful)
        if any(failure) and failure not in self._warned:  # each kind once in a chain
            self._warned.add(failure)
            message = (
                f"The prior reaches a model that the bins fail. {rule.caution(template, found)}"
            )
            warn_user(message)
        return found.values


def _source(name: str, options: dict[str, Any]) -> Any:
    """Take what `Template` is to be given out of the `options`."""
    keys = [*options.keys() & {"template", "function"}]
    if len(keys := keys + ["sum"] * isinstance(options.get("sum"), Mapping)) != 1:
        raise InputError(f"templates.{name} needs either a template or a function, or a sum.")
    given = options.pop(keys[0])
    if keys == ["sum"]:
        return {template: _coefficient(value) for template, value in given.items()}
    return get_external_function(given) if keys == ["function"] else given


def _coefficient(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    with contextlib.suppress(ValueError):
        return float(value)  # YAML leaves 1e3 as text
    if not value.lstrip().startswith(("lambda", "import_module")):
        raise InputError(
            f'Write the coefficient {value!r} as a function, such as "lambda g: 5 * g".'
        )
    return get_external_function(value)


def _takes(source: Any, name: str) -> bool:
    return callable(source) and name in inspect.signature(source).parameters


def _has_amplitude(source: Any, given: list[str]) -> bool:
    if not (isinstance(source, str) and (model := MODELS.get(family_of(source)))):
        return isinstance(source, dict)
    is_bare = model.bare and not (
        source.partition(":")[2].strip() or {*given} & {*model.parameters}
    )
    return bool(model.terms) and not is_bare
