"""`Run`: what a user can ask of a run's directory, while it works and afterwards."""

import dataclasses
import json
import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from dshape._errors import DshapeError, InputError
from dshape._format import read_dataset, warn_if_outdated
from dshape._repr import Described
from dshape.cluster.client import users_client
from dshape.config.load import ConfigLike, load_config
from dshape.estimator.estimates import Estimator
from dshape.inference.fit import Fit
from dshape.inference.labelled import labelled
from dshape.inference.measurement import Measurement
from dshape.models.template import TemplateLike, as_template
from dshape.pipeline import background
from dshape.pipeline.contributions import Target, contributions
from dshape.pipeline.description import Group, Groups
from dshape.pipeline.inputs.analysis import Removal
from dshape.pipeline.lazy import LazyArrays, checked_nside
from dshape.pipeline.normalisation import true_response
from dshape.pipeline.provisional import provisional_result
from dshape.pipeline.result.assemble import estimator_of
from dshape.pipeline.result.triplets import Calibration
from dshape.pipeline.status import Status, status_of
from dshape.pipeline.store.directory import Store

_MOST_DRAWS = 10_000
_SAME = 1e-3  # of the information on a model
_SIMULATIONS = 16


def start(
    config: ConfigLike, out: str | os.PathLike[str], *, client: Client | None = None
) -> "Run":
    """Begin or resume a `run` in a process of its own, and return once it has read its inputs.

    The process outlives the notebook's kernel, as does a cluster that it starts. ``Run(out)`` then
    gives the same handle again.

    Parameters
    ----------
    config, out, client
        As for `run`. The workers of a client must be processes, not only threads.

    Returns
    -------
    Run
        With `Run.wait`, `Run.cancel` and `Run.provisional`. A notebook shows its progress live.
    """
    loaded = load_config(config)
    background.launch(loaded, Store(out), users_client(loaded.cluster, client))
    return Run(out)


class Run(LazyArrays, Described):
    """The directory of a `run`, finished or not. Making an array reads no map and computes nothing.

    A `sky` is ``"data"``, or the number of one of the covariance's simulations.

    Parameters
    ----------
    directory
        The `out` of the run.
    """

    def __fspath__(self) -> str:
        return str(self._store.directory)

    @property
    def result(self) -> xr.Dataset:
        """``result.zarr``, from the latest run that finished here."""
        if not self._store.has_result():
            advice = "wait for it" if self._store.in_use() else "run it again"
            raise InputError(f"No run has finished in {self._store.directory}; {advice}.")
        warn_if_outdated(self._store.directory)
        return labelled(read_dataset(self._store.result))

    def status(self) -> Status:
        """Return what is done, and the time left."""
        return status_of(self._store)

    def wait(self, timeout: float | None = None) -> xr.Dataset:
        """Return the result once the run ends, with its warnings, or raise its error.

        After `timeout` seconds it raises `TimeoutError`. The run goes on, even after an interrupt.
        """
        background.wait(self._store, timeout)
        if self.status().state != "finished":
            raise DshapeError(f"The run in {self._store.directory} has stopped; start it again.")
        return self.result

    def cancel(self, timeout: float | None = None) -> None:
        """Stop a run that `start` began, and return once it has. Its finished tasks are kept.

        A call of CAMB ends first. After `timeout` seconds it raises `TimeoutError`.
        """
        background.cancel(self._store, timeout)

    def provisional(self) -> xr.Dataset:
        """Return a result from the skies that are done, or `result` if the run has finished.

        Its attribute ``provisional`` says what it lacks. It is computed in this process, and is not
        stored. A `DshapeError` means that too little is done yet.
        """
        last, is_working = self._last, self._store.in_use()
        if last.finished and not is_working:
            return self.wait()  # which tells if a later run has failed before its first task
        if last.finished:
            raise DshapeError("There is no provisional result yet; try again later.")
        if not (last.asked and last.request.data):
            raise InputError(
                "A forecast has no provisional result, and nor has a run of an earlier release "
                "until it is resumed."
            )
        return provisional_result(self._store, self._groups, last.asked)

    def fit(self, template: TemplateLike, *, draws: int | None = None) -> Fit:
        """Fit one template from the triplets, with its normalisation computed exactly.

        `Measurement.fit` models the triplets' response. This finds the true one by Monte Carlo,
        through the run's mask, weighting and filter. It computes at once, on Dask's current
        scheduler, and each draw costs about as much as 15 simulations.

        Parameters
        ----------
        template
            A `Template`, or anything that it takes but one value for each bin.
        draws
            How many Monte Carlo draws to take. By default, as many as the Fisher matrix has.
        """
        last, model = self._last, as_template(template)
        if last.request.data is None:
            raise InputError("A forecast has no mask, so its response is exact; use its own fit.")
        shape = self._finished()
        if model._is_binned:
            raise InputError(f"Template {model.name} has no value in the triplets; give a formula.")
        count = max(1, last.request.n_fisher) if draws is None else draws
        _check_count("draws", count, 1, _MOST_DRAWS)
        if shape._modes:
            shape = dataclasses.replace(shape, _triplets=shape._modes.normalised())
        fitter = shape._triplet_fitter
        if not (found := fitter.predict(model)).values.any():
            raise InputError(f"Template {model.name} is zero in the triplets; change it.")
        fitter.warn_of_doubts()
        one = self._calibration(shape).one_fit(fitter.windowed.scales.coefficients(model))
        information = (fitter.likelihood.whiten(found.values) ** 2).sum()
        if not np.isclose(one.information, information, _SAME, 0):
            raise InputError(
                f"The result in {self._store.directory} is not its store's; run it again."
            )
        limit = last.config["weighting"]["cg_max_iterations"]
        handle = dataclasses.replace(self._handle, cg_max_iterations=limit)
        response = true_response(handle, self._groups.of_bins, one, int(count))
        return fitter.fit_exactly(model, found, *response)

    def contributions(
        self,
        template: "TemplateLike | None" = None,
        *,
        bin: "int | xr.Dataset | xr.DataArray | None" = None,
        direct: str | None = None,
        nside: int = 16,
        simulations: int | None = None,
    ) -> xr.Dataset:
        """Return where one estimate comes from: a map and a curve in l, which each sum to it.

        It computes at once, on Dask's current scheduler. Each sky costs a few simulations.

        Parameters
        ----------
        template, bin, direct
            Give one: a template to fit; the number of a bin, or ``result.sel(x=…, y=…)``; or the
            name of a direct template.
        nside
            That of the maps, which are HEALPix in RING order, in the frame of the data.
        simulations
            How many of the covariance's to treat as the data, for comparison. By default, 16.

        Returns
        -------
        xarray.Dataset
            ``map`` (pixel) and ``curve`` (l), ``map_simulations`` and ``curve_simulations`` over
            sim too, and the ``estimate`` with its ``error``, all in units of f_NL.
        """
        if (request := self._last.request).data is None:
            raise InputError("A forecast has no maps; use the directory of a run.")
        if sum(one is not None for one in (template, bin, direct)) != 1:
            raise InputError("Give one of a template, bin and direct.")
        count = min(_SIMULATIONS, request.n_covariance) if simulations is None else simulations
        _check_count("simulations", count, 0, request.n_covariance)
        nside, shape, groups = checked_nside(nside), self._finished(), self._groups
        if not (stated := self.result.attrs.get("removal")):
            raise InputError(f"{self._store.directory} is from an earlier dshape; run it again.")
        removal = Removal(**json.loads(stated))
        if direct is not None:
            target = self._of_direct(shape, direct, removal)
        elif template is None:
            target = self._of_bins(shape, *_one_bin(shape, bin), removal)
        elif (fit := shape.fit(model := as_template(template))).triplets[0]:  # type: ignore[index]
            coefficients = shape._triplet_fitter.windowed.scales.coefficients(model)
            target = self._of_triplets(shape, fit, coefficients, removal)
        else:
            likelihood, fitter = shape._likelihood, shape._bin_fitter(False)
            white = likelihood.whiten(fitter.predict(model, warn=False).values)
            target = self._of_bins(
                shape, fit, white @ likelihood.whitener / (white @ white), removal
            )
        return contributions(self._handle, groups, request, removal, target, nside, int(count))

    def _of_bins(
        self, shape: Measurement, fit: Fit, weights: np.ndarray, removal: Removal
    ) -> Target:
        """Take the `weights` of the informative bins' estimates."""
        estimator = self._estimator(self._groups.of_bins, shape)
        kept = estimator.bins[estimator.informative]
        return Target.of(
            fit, estimator.outputs, lambda *given: estimator(*given)[:, kept] @ weights, removal
        )

    def _of_direct(self, shape: Measurement, name: str, removal: Removal) -> Target:
        fit, known = shape.fit_direct(name), shape._direct_estimates()
        estimator = self._estimator(self._groups.of_direct, shape)
        (place,) = estimator.places([known.names[known.find([name])[0]]])
        return Target.of(
            fit, estimator.outputs, lambda *given: estimator(*given)[:, place], removal
        )

    def _of_triplets(
        self, shape: Measurement, fit: Fit, coefficients: np.ndarray, removal: Removal
    ) -> Target:
        calibration = self._calibration(shape)
        modes = calibration.fitting(coefficients)

        def estimate(numerators: np.ndarray, held: Mapping[str, float]) -> np.ndarray:
            return calibration.modes(numerators, held) @ modes / (modes @ modes)

        target = Target.of(fit, calibration.labels, estimate, removal)
        return dataclasses.replace(target, triplets=calibration.on_triplets(target.outputs))

    @property
    def _groups(self) -> Groups:
        return self._last.groups(self._stored.group)

    def _finished(self) -> Measurement:
        if not self._last.finished:
            raise InputError(f"The latest run in {self._store.directory} is not done; finish it.")
        return Measurement.load(self._store.directory)

    def _estimator(self, group: Group, shape: Measurement) -> Estimator:
        measured = {output for one in self._groups.measured for output in one.templates.outputs}
        free = sorted(shape._marginalised or ())
        return estimator_of(self._store, group, self._last.request, measured, free)

    def _calibration(self, shape: Measurement) -> Calibration:
        group, free = self._groups.of_bins, sorted(shape._marginalised or ())
        return Calibration(group, self._estimator(group, shape), free, self._store)

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {"directory": self._store.directory}
        news = background.news(self._store)  # first, lest a run that ends now be called running
        if (status := self.status()).tasks:
            experiment = self._stored.observation.experiment
            facts["experiment"] = f"{experiment.fields}, l = {experiment.lmin} to {experiment.lmax}"
            facts["bins"] = self._group.templates.n_bins
        return facts | {"state": status.state} | news

    def _ipython_display_(self) -> None:
        if not (self._store.in_use() and self._store.has(background.LOG)):
            raise NotImplementedError  # IPython then takes the plain representation
        background.show_live(self._store, self)


def _check_count(name: str, count: Any, least: int, most: int) -> None:
    if isinstance(count, bool) or not (isinstance(count, Integral) and least <= int(count) <= most):
        raise InputError(f"{name} = {count!r}; give a whole number from {least} to {most}.")


def _one_bin(shape: Measurement, given: Any) -> tuple[Fit, np.ndarray]:
    """Return a bin's estimate as a fit, and its weights on those of the informative bins."""
    if hasattr(given, "coords"):
        names = ["x", "y", *["k3"] * (shape.k3 is not None)]
        if any(np.size(given.coords.get(name, ())) != 1 for name in names):
            raise InputError("Select one bin of the result, by its x, y and any k3.")
        same = [np.isclose(getattr(shape, name), given[name].item(), 1e-6, 0) for name in names]
        if len(places := np.flatnonzero(np.all(same, axis=0))) != 1:
            raise InputError(f"{shape.name} has no single bin with those labels; give its number.")
        given = places[0]
    _check_count("bin", given, 0, len(shape) - 1)
    if not shape.informative[given]:
        raise InputError(f"Bin {given} holds no information, and so has no estimate.")
    name = f"S at x = {shape.x[given]:.3g}, y = {shape.y[given]:.3g}"
    variance = shape.covariance[np.ix_([given], [given])]
    fit = Fit((name,), shape.estimate[[given]], variance, np.eye(1), joint=False)
    return fit, np.eye(len(shape))[given, shape.informative]
