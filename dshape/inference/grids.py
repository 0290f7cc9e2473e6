"""The dataset of a scan: templates over a grid of parameters, and their fits."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dshape._errors import InputError, warn_user
from dshape._format import FORMAT_VERSION
from dshape.inference.cautions import warn_of_covariance, warn_of_scatter
from dshape.inference.fitter import Fitter, Predicted
from dshape.inference.likelihood import Likelihood
from dshape.inference.look_elsewhere import MODE, MODES, check_memory, whole_values
from dshape.inference.measurement import Measurement
from dshape.models.collider.coupling import Lagrangian
from dshape.models.labels import described
from dshape.models.resolution import UNSTABLE, Prediction
from dshape.models.rules import Rule
from dshape.models.template import TemplateLike, as_templates

UNRESOLVED_NUISANCE = "marginalised_unresolved"  # an attribute of a scan
_MAX_VALUES = 5e8  # 4 GB of templates
_SAMPLED, _FAINT, _MOST_SHAPES = 2048, 1e-3, 8  # for the shapes that span a scan


@dataclasses.dataclass(frozen=True, eq=False)
class Nuisance:
    """Templates whose amplitudes are left free: their names, and their values for a `fitter`."""

    fitter: Fitter
    names: tuple[str, ...]
    values: np.ndarray
    is_unresolved: bool

    @classmethod
    def evaluate(cls, fitter: Fitter, templates: "TemplateLike | Sequence") -> Self:
        """Take one template or a list of them, and refuse those that depend on each other.

        If one depends on scale, the triplets take the place of `fitter`.
        """
        models = as_templates(templates)
        if not models:
            return cls(fitter, (), np.empty((0, len(fitter))), False)
        own = Predicted.of(fitter, models, joint=True)
        names, values = own.fitter.fit(models, own.found, True).names, [p.values for p in own.found]
        return cls(own.fitter, names, np.array(values), any(one.unresolved for one in own.found))


def fitted(scanned: xr.Dataset, nuisance: Nuisance, basis: ArrayLike = ()) -> xr.Dataset:
    """Return a scan with the fits of its templates, in place of any that it has.

    They are sums of the `basis` (term, bin), if that is given.
    """
    measurement, likelihood = nuisance.fitter.measurement, nuisance.fitter.likelihood
    templates = whole_values(scanned, "template")
    nuisance.fitter.warn_of_doubts()
    few = likelihood.within(np.vstack([basis, nuisance.values])) if np.size(basis) else likelihood
    fnl, sigma, scatter = few.amplitudes(templates, nuisance.values)
    simulated = {"fnl_scatter": scatter} if likelihood.scatter else {}
    if calibration := likelihood.calibration:
        simulated["fisher_sigma"], sigma = sigma, calibration.errors(scatter, sigma)
        # A held amplitude compares different shapes, so their errors must come from one form.
        spanned = np.asarray(basis) if np.size(basis) else _leading(likelihood, templates)
        joint = likelihood.quadratic(np.vstack([spanned, nuisance.values]))
        found = joint.amplitudes(templates, nuisance.values)
        simulated |= {"joint_fnl": found[0], "joint_sigma": found[1]}
        scanned = scanned.assign_attrs(simulations=calibration.dof + 1)
    if not warn_of_covariance(measurement):
        warn_of_scatter(measurement, scatter, sigma)
    results = {"fnl": fnl, "sigma": sigma, "snr": fnl / sigma, **simulated}
    if "fnl_per_coupling" in scanned.data_vars:
        theory = Lagrangian(*(scanned[field.name].data for field in dataclasses.fields(Lagrangian)))
        results |= theory.limits(fnl, sigma)
        results["unresolved"] = scanned["unresolved"].data
    dims = scanned["template"].dims[:-1]
    scanned = scanned.assign({name: (dims, values) for name, values in results.items()})
    if nuisance.names:
        scanned = scanned.assign(
            _split(measurement, "nuisance", ("nuisance_template",), nuisance.values)
        )
        scanned = scanned.assign_attrs(marginalised=", ".join(nuisance.names))
    return scanned.assign_attrs({UNRESOLVED_NUISANCE: 1} if nuisance.is_unresolved else {})


def sampled(templates: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` of the `templates` (..., bin), always the same, as (template, bin)."""
    flat = templates.reshape(-1, templates.shape[-1])
    return flat[np.random.default_rng(0).permutation(len(flat))[:count]]


def _leading(likelihood: Likelihood, templates: np.ndarray) -> np.ndarray:
    """Return a few sums of the `templates` (..., bin) that nearly span them all, (sum, bin)."""
    flat = sampled(templates, _SAMPLED)
    norms = np.linalg.norm(white := likelihood.whiten(flat), axis=1, keepdims=True)
    usable = norms[:, 0] > 0
    left, sizes, _ = np.linalg.svd(white[usable] / norms[usable], full_matrices=False)
    count = min((sizes > _FAINT * sizes.max(initial=0)).sum(), _MOST_SHAPES)
    return left[:, :count].T @ (flat[usable] / norms[usable])


def check_size(grid: tuple[int, ...], n_bins: int) -> None:
    """Refuse a grid that is empty, or too large for dshape or for the memory."""
    if not 0 < (size := math.prod(grid)) <= _MAX_VALUES / n_bins:
        raise InputError(
            f"The scan has {size} models; give from 1 to {_MAX_VALUES / n_bins:.0f} at a time."
        )
    check_memory(size, n_bins, 1.5)


def allocate(grid: tuple[int, ...], n_bins: int) -> Prediction:
    """Return blank predictions over a `grid`."""
    check_size(grid, n_bins)
    return Prediction(np.full((*grid, n_bins), np.nan), np.zeros(grid), np.full(grid, np.nan))


def fill(whole: Prediction, where: Any, part: Prediction) -> None:
    """Put `part` into `whole`, whose arrays are seen as (model, ...), at the models `where`."""
    for target, values in zip(whole, part, strict=True):
        target.reshape(-1, *target.shape[whole.doubt.ndim :])[where] = values


def _split(
    measurement: Measurement, name: str, dims: tuple[str, ...], values: np.ndarray
) -> dict[str, Any]:
    """Return the variables that `whole_values` joins."""
    bins, modes = np.split(values, [len(measurement)], axis=-1)
    return {name: ((*dims, "bin"), bins)} | (
        {f"mode_{name}": ((*dims, MODE), modes)} if modes.size else {}
    )


def warn_of_failures(
    rule: Rule, axes: Mapping[str, Any], found: Prediction, unstable: np.ndarray
) -> None:
    """Warn of the predictions over `axes` that the `rule` fails, or that are `unstable`."""

    def warn(marked: np.ndarray, words: str) -> None:
        first = zip(axes.items(), np.argwhere(marked)[0], strict=True)
        place = described({name: values[n] for (name, values), n in first}) or "the only point"
        text = f"{marked.sum()} of {marked.size} models" + words.replace("PLACE", place, 1)
        warn_user(text)

    for marked, cause in (found.unresolved & ~unstable, rule.advice), (unstable, UNSTABLE):
        if marked.any():
            start = " are marked as unresolved, and their fits are not to be trusted."
            warn(marked, f"{start} The first is at PLACE. Each {cause}.")
    if found.wasteful.any():
        loss = rule.loss.in_words(np.nanmin(found.information), "the worst")
        warn(found.wasteful, f" lose over half their information. The first is at PLACE. {loss}")


def labelled(
    fitter: Fitter, axes: Mapping[str, Any], found: Prediction, theory: Lagrangian | None
) -> xr.Dataset:
    """Return the predictions over `axes` as a dataset, and warn of those that the bins fail."""
    measurement, dims, shape = fitter.measurement, tuple(axes), found.doubt.shape
    unstable = theory.unresolved.reshape(shape) if theory else np.zeros(shape, bool)
    warn_of_failures(fitter.rule, axes, found, unstable)
    coordinates = {name: (name, pd.Index(values)) for name, values in axes.items()}
    parts = {"unresolved": found.unresolved | unstable, "information": found.information}
    parts |= vars(theory) if theory else {}
    variables = {name: (dims, np.reshape(part, shape)) for name, part in parts.items()}
    attributes = {"kind": measurement.kind, "source": measurement.name}
    attributes |= {"triplets": 1, MODES: fitter.modes.token} if fitter.modes else {}
    return xr.Dataset(
        _split(measurement, "template", dims, found.values) | variables,
        {**coordinates, "x": ("bin", measurement.x), "y": ("bin", measurement.y)},
        attributes | {"format_version": FORMAT_VERSION},
    )
