"""The main job, and its forecast."""

import dataclasses
import os
import tempfile
from typing import Self

import xarray as xr
from distributed import Client

from dshape._errors import DamagedError
from dshape._filesystem import patient
from dshape.config.load import ConfigLike
from dshape.estimator.fisher import MOST_DRAWS, draws_for
from dshape.pipeline.description import Groups, Request
from dshape.pipeline.graph.fisher import driver_memory, reported_noise
from dshape.pipeline.graph.known_answers import check_map_kernels, check_template_kernels
from dshape.pipeline.graph.memory import (
    building_memory,
    least_memory,
    peak_memory,
    require_maps_fit_driver,
    require_of_driver,
)
from dshape.pipeline.graph.progress import say
from dshape.pipeline.graph.submit import Workers, missing_units, task_counts
from dshape.pipeline.graph.units import Unit, Units
from dshape.pipeline.inputs.analysis import Analysis, read_analysis
from dshape.pipeline.inputs.asked import Asked
from dshape.pipeline.inputs.lensing import warn_of_lensing
from dshape.pipeline.notices import announcing, recorded_warnings
from dshape.pipeline.result.assemble import assemble, write_result
from dshape.pipeline.result.cautions import warn_of_result
from dshape.pipeline.result.excess import warn_of_excess
from dshape.pipeline.store import request
from dshape.pipeline.store.chunks import discard_damaged
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.groups import open_groups
from dshape.pipeline.store.manifest import open_observation
from dshape.templates.separable import Templates
from dshape.templates.triplets import triplet_bytes

_SLOW_TRIPLETS = 1000


def run(
    config: ConfigLike,
    out: str | os.PathLike[str],
    *,
    client: Client | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Measure the binned shape from maps. Called again on the same directory, it resumes.

    Parameters
    ----------
    config
        A TOML file, or a mapping of its sections.
    out
        The directory for ``result.zarr``, ``shape.png``, ``report.html`` and the stored work. Every
        worker must see it.
    client
        The dask client to compute on. By default, the cluster that `config` names; failing that,
        the client that is already open; failing that, a local cluster.
    progress
        Whether to show the dashboard's address and a progress bar.

    Returns
    -------
    xarray.Dataset
        The contents of ``result.zarr``, which `Measurement.load` takes.
    """
    with recorded_warnings():
        analysis = patient(read_analysis)(config, forecast=False)
        return carry_out(analysis, Store(out), client, progress)


def forecast(
    config: ConfigLike,
    out: str | os.PathLike[str] | None = None,
    *,
    client: Client | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Forecast the errors of the binned shape from the ideal Fisher matrix, with no maps.

    The arguments and the result are those of `run`. Without `out`, nothing is kept on disk,
    and the workers must be on this machine.
    """
    with recorded_warnings():
        analysis = patient(read_analysis)(config, forecast=True)
        if out is not None:
            return carry_out(analysis, Store(out), client, progress)
    with tempfile.TemporaryDirectory() as directory:
        return carry_out(analysis, Store(directory), client, progress, report=False)


def carry_out(
    analysis: Analysis, store: Store, client: Client | None, progress: bool, *, report: bool = True
) -> xr.Dataset:
    """Take a resolved configuration to its result, doing only what the store lacks."""
    check_memory(analysis, workers := Workers(analysis.cluster, client, progress))
    with store.locked(), workers:
        prepared = Prepared.of(analysis, store, workers, progress)
        return prepared.finish(workers, progress, store, report=report)


def check_memory(analysis: Analysis, workers: Workers) -> None:
    """Refuse what is already known to need more than the workers or the driver have."""
    workers.require(least_memory(analysis))
    require_maps_fit_driver(analysis)


@dataclasses.dataclass(frozen=True, eq=False)
class Prepared:
    """An `analysis` whose defaults are settled, and whose templates are in its locked `store`."""

    analysis: Analysis
    store: Store
    groups: Groups
    sources: dict[str, str]
    _listed: list[Unit] = dataclasses.field(default_factory=list)  # all that it has submitted

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        store: Store,
        workers: Workers,
        progress: bool,
        *,
        continues: bool = True,
    ) -> Self:
        """Make the templates. If it `continues`, defaults follow the store's last request."""
        builder = workers if building_memory(analysis) <= workers.memory else None
        workers.check_filters(analysis.observation)
        with announcing(progress) as announce:
            observation = open_observation(store, analysis, announce)
            warn_of_lensing(observation, analysis)
            sources = request.checked_sources(store, observation, analysis)
            check_template_kernels()  # compiled here, since a compiler's memory is never freed
            groups = open_groups(store, observation, analysis, builder, announce)
        last = request.last_request(store, groups.main) if continues else None
        reason = groups.main.why_no_triplets
        if reason and analysis.request.triplets and groups.main.binning._kind != "3d":
            say(f"This run keeps no triplets, since {reason}", progress)
        analysis = analysis.continuing(last, groups.main)
        for group in groups.added if analysis.request.data else ():
            if not store.holds_work_in(group.key.folder):
                say(_how_measured(group.templates, analysis.request), progress)
        request.clear_foreign_scratch(store)
        return cls(analysis, store, groups, sources)

    def with_enough_draws(self) -> Analysis:
        """Return the analysis with the draws that the noise of the first calls for, once stored."""
        analysis, count = self.analysis, self.analysis.request.n_fisher
        if analysis.adapts_draws(self.groups.main) and count < MOST_DRAWS:
            noise = reported_noise(self.groups.of_bins, analysis.request, self.store)
            return analysis.with_draws(max(count, draws_for(noise)))
        return analysis

    def admit(self, wanted: Analysis, workers: Workers) -> Units:
        """Return the units that `wanted` lacks, and record it, unless memory is short."""
        groups, main = self.groups, self.groups.main
        units = missing_units(groups, wanted.request, self.store)
        workers.require(peak_memory(wanted, units))
        assembly = driver_memory(groups.of_bins, wanted.request)
        require_of_driver(assembly, "assemble the result", "use fewer bins or draws")
        if wanted.request.triplets:
            more = triplet_bytes(main.binning, main.templates.lmax)[1]
            require_of_driver(
                assembly + more, "keep the triplets", "set estimator.triplets = false"
            )
        if units and main.observation.has_pixels:
            check_map_kernels()  # compiled here, as those of the templates are
        request.record_request(self.store, wanted, groups, self.sources)
        return units

    def complete(self, workers: Workers, progress: bool) -> Analysis:
        """Do the work that is left, and return the analysis with the draws that it took."""

        def do(wanted: Analysis) -> None:
            self._listed.extend(units := self.admit(wanted, workers))
            workers.complete(units, self.store, wanted.inputs)

        do(wanted := self.with_enough_draws())
        if (final := self.with_enough_draws()).request != wanted.request:
            count = final.request.n_fisher
            say(f"The first Fisher draw is noisy, so the run takes {count}", progress)
            do(final)
        return final

    def finish(
        self, workers: Workers, progress: bool, home: Store, *, report: bool = True
    ) -> xr.Dataset:
        """Do what is left, and write the result in the directory of `home`."""
        analysis, result = self._result(workers, progress)
        observation = self.groups.main.observation
        warn_of_excess(result, observation, analysis.request)
        write_result(home, result)
        if report:
            from dshape.pipeline.result.report import write_report  # Matplotlib is slow to import

            write_report(home, result, analysis, observation.spectra)
        request.record_finished(self.store, task_counts(self.groups, analysis.request))
        return result

    def _result(self, workers: Workers, progress: bool) -> tuple[Analysis, xr.Dataset]:
        """Do the work, and return the analysis with the draws that it took, and the result.

        If any stored work is damaged, that is done again too.
        """
        analysis, store, groups, listed = self.analysis, self.store, self.groups, self._listed

        def attempt() -> tuple[Analysis, xr.Dataset]:
            final = self.complete(workers, progress)
            workers.close()
            is_slow = final.request.triplets and len(groups.main.binning.triplets) > _SLOW_TRIPLETS
            if listed and is_slow:
                say(
                    "Summing the triplets' window functions, which can take a few minutes", progress
                )
            result = assemble(store, groups, Asked.of(final))
            warn_of_result(result, store, groups, final)
            return final, result

        try:
            return attempt()
        except DamagedError:
            adapts = analysis.adapts_draws(groups.main)
            most = analysis.with_draws(MOST_DRAWS) if adapts else analysis
            every = [*missing_units(groups, most.request, None), *listed]
            if not discard_damaged(store, (e for one in every for e in (*one.outputs, *one.needs))):
                raise
        return attempt()


def _how_measured(templates: Templates, wanted: Request) -> str:
    """Say what added `templates` will be measured from."""
    held, loose = ([templates.direct[n] for n in own] for own in (templates.held, templates.loose))
    if wanted.linear_term == "full" and wanted.n_linear:  # which has no tensor
        held, loose = [], [*templates.direct]
    parts = [f"The stored band tensors serve {', '.join(held)}"] * bool(held)
    parts += [f"A pass over the stored skies is needed for {', '.join(loose)}"] * bool(loose)
    return ". ".join(parts)
