"""The fit of any model with parameters, at every point of their grid."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dshape._errors import InputError
from dshape.inference.grids import Nuisance, allocate, check_size, fill, fitted, labelled
from dshape.inference.measurement import Measurement
from dshape.inference.profile import DEFINED, FIXED, NORMALISED, PREDICTED
from dshape.models.collider.coupling import Lagrangian
from dshape.models.family import Family
from dshape.models.formula import ScaleDependentError
from dshape.models.labels import SIGNED_MU, label_attributes
from dshape.models.registry import check_names, default_grid
from dshape.models.resolution import Prediction
from dshape.models.rules import Rule
from dshape.models.sums import name_of
from dshape.models.template import Template, TemplateLike, fixed_amplitude

_OPTIONS = ("name", "tilt", "normalise", "bispectrum", "symmetrise")
_RESULTS = ("fnl", "sigma", "snr", "fnl_scatter", "fisher_sigma", "unresolved", "information")
_RESERVED = (*_RESULTS, "joint_fnl", "joint_sigma", "template", "bin", "x", "y", *_OPTIONS)
_MAX_TASKS = 256


def scan(
    measurement: Measurement,
    model: str | Callable[..., Any] | dict[Any, Any],
    parameters: Mapping[str, ArrayLike] | None = None,
    *,
    tilt: bool = True,
    normalise: bool = False,
    bispectrum: bool = False,
    symmetrise: bool | None = None,
    average: bool = False,
    scheduler: Any = None,
    marginalise: "TemplateLike | Sequence[TemplateLike]" = (),
    fnl: float | None = None,
    name: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Fit a model with parameters, at every point of their grid.

    If the model depends on scale anywhere, every point is fitted from the run's triplets. The scan
    then has the attribute ``triplets``, and ``mode_template`` beside ``template``.

    Parameters
    ----------
    measurement
        A measurement or a forecast.
    model
        A formula with parameters, a name, or a sum of templates, as `Template` takes them.
    parameters
        The values of each parameter, by name. A single value adds no dimension. ``"eft"``,
        ``"dbi"`` and ``"quasi-single-field"`` have a grid for any that is left out.
    tilt, normalise, bispectrum, symmetrise
        As in `Template`.
    average
        Without window functions, average the model over each bin.
    scheduler
        For a slow model: a dask ``Client``, ``"processes"`` or ``"threads"``.
    marginalise
        Templates whose amplitudes are left free in every fit, such as
        ``["equilateral", "orthogonal"]``.
    fnl
        The amplitude at which `profile` and `limits` hold the model: 1 for a formula that predicts
        its own. That is the default for a sum, for ``"eft"`` and for ``"dbi"``. For any other model
        the amplitude is free by default.
    name, labels
        The model's name in tables and figures, and a label for any parameter. Each is plain text
        or `Latex`.

    Returns
    -------
    xarray.Dataset
        ``fnl``, ``sigma`` and ``snr`` of a free amplitude over the parameters, and ``template``
        over ``bin`` too. They are NaN where the model is zero in every bin. ``unresolved`` and
        ``information`` are as in `Fit`. A vertex of `mixed_shape` adds the coupling and the bounds,
        as in `scan_mixed`. Simulations add ``fnl_scatter``, as `Fit.scatter`; and where they set
        the errors, ``fisher_sigma`` is the Fisher matrix's, and a held amplitude is judged by
        ``joint_fnl`` and ``joint_sigma``, from the joint fit of the shapes that span the scan.
    """
    parameters, labels = {**default_grid(model), **(parameters or {})}, labels or {}
    amplitude = None if fnl is None else fixed_amplitude(fnl)
    check_names(model, parameters)
    _check_parameters(parameters, labels, len(measurement))
    axes = {key: np.asarray(values) for key, values in parameters.items() if np.ndim(values)}
    check_size(grid := tuple(map(len, axes.values())), len(measurement))
    nuisance = Nuisance.evaluate(measurement._bin_fitter(average), marginalise)
    options: dict[str, Any] = {key: value for key, value in parameters.items() if key not in axes}
    options |= {"tilt": tilt, "normalise": normalise}
    options |= {"bispectrum": bispectrum, "symmetrise": symmetrise}

    listed = {key: values.tolist() for key, values in axes.items()}
    start = options | {key: values[0] for key, values in listed.items()}
    first = Template(model, **start)
    for key in listed if first._named and first._terms else ():  # its ranges are checked by name
        for end in min(listed[key]), max(listed[key]):
            Template(model, **start | {key: end})

    def scanned_with(nuisance: Nuisance) -> xr.Dataset:
        fitter, theory = nuisance.fitter, None
        check_size(grid, len(fitter))
        family = Family(fitter.rule, first, axes)
        if family.summing:
            found = family.summing(family.weights(listed))
        else:
            found = allocate(grid, len(fitter))
            rows = point_by_point(model, options, listed, fitter.rule, scheduler)
            for n, (each, _) in enumerate(rows):
                fill(found, n, each)
            theory = Lagrangian.stack([each for _, each in rows], found.doubt.shape)
        return fitted(labelled(fitter, axes, found, theory), nuisance, family.basis)

    scanned = None
    # If any one point depends on scale, all are fitted alike.
    with contextlib.suppress(*[ScaleDependentError] * bool(measurement._modes)):
        scanned = scanned_with(nuisance)
    if scanned is None:
        scanned = scanned_with(Nuisance.evaluate(measurement._triplet_fitter, marginalise))
    if amplitude is not None or first._has_amplitude:
        scanned.attrs[FIXED] = 1.0 if amplitude is None else amplitude
    if first._normalise:
        scanned.attrs[NORMALISED] = 1
    elif first._has_amplitude or amplitude == 1:
        scanned.attrs[PREDICTED] = 1
    return _with_labels(scanned, first, name or _name_of(model, options), labels)


def _check_parameters(
    parameters: Mapping[str, Any], labels: Mapping[str, str], n_bins: int
) -> None:
    for name, values in parameters.items():
        if isinstance(values, range):  # before it is listed
            check_size((len(values),), n_bins)
        if name in _RESERVED or np.ndim(values) > 1:
            raise InputError(
                f"Cannot scan {name!r}; give a list of values, under a name that is none of "
                f"{', '.join(_RESERVED)}."
            )
        if np.asarray(values).dtype.kind in "fc" and np.isnan(values).any():
            raise InputError(f"The values of {name} hold NaN; leave that point out.")
    for name in labels:
        if not np.ndim(parameters.get(name, 0)):
            raise InputError(f"labels has {name!r}, which is not scanned; check the spelling.")


def point_by_point(
    model: Any, options: dict[str, Any], axes: dict[str, list[Any]], rule: Rule, scheduler: Any
) -> list[tuple[Prediction, Lagrangian | None]]:
    """Return the prediction and the theory of `model` at each point, the last axis fastest."""

    def evaluate(batch: list[tuple], rule: Rule) -> list[tuple[Prediction, Lagrangian | None]]:
        models = (Template(model, **options, **dict(zip(axes, p, strict=True))) for p in batch)
        return [(rule.predict(each), each._lagrangian) for each in models]

    points = list(itertools.product(*axes.values()))
    if scheduler is None:
        return evaluate(points, rule)
    import dask

    size = -(-len(points) // _MAX_TASKS)
    task = dask.delayed(evaluate, name="templates", pure=False)
    shared = dask.delayed([rule], traverse=False)[0]  # one copy of the windows for all tasks
    tasks = [task(points[n : n + size], shared) for n in range(0, len(points), size)]
    return list(itertools.chain(*dask.compute(*tasks, scheduler=scheduler)))


def _name_of(model: Any, options: Mapping[str, Any]) -> str:
    """Return the model's name, with the parameters that are held at one value."""
    name = " + ".join(map(name_of, model)) if isinstance(model, dict) else name_of(model)
    held = ",".join(f"{key}={value}" for key, value in options.items() if key not in _OPTIONS)
    return f"{name}{',' if ':' in name else ':'}{held}" if held else name


def _with_labels(
    scanned: xr.Dataset, first: Template, name: str, labels: Mapping[str, str]
) -> xr.Dataset:
    if first._named:
        scanned.attrs["family"] = first._named.family
        if "mu" in scanned.coords and scanned["mu"].dtype.kind in "fi":
            scanned["mu"].attrs["comment"] = SIGNED_MU
    for template in first, *(part for _, part in first._terms):
        for key, ends in template._named.model.parameters.items() if template._named else ():
            if key in scanned.dims and isinstance(ends, tuple):
                scanned[key].attrs[DEFINED] = [*map(float, ends)]
    for key, label in labels.items():
        scanned[key].attrs |= label_attributes(label)
    return scanned.assign_attrs(label_attributes(name))
