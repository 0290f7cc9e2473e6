"""The main job, and its forecast."""

import contextlib
import functools
import os
import tempfile

import xarray as xr
from distributed import Client

from dshape._filesystem import patient
from dshape.cluster.client import open_client, worker_memory, worker_slots
from dshape.config.load import ConfigLike
from dshape.inference.measurement import Measurement
from dshape.pipeline import arrays, entries
from dshape.pipeline.additions import Part, additions
from dshape.pipeline.direct import with_direct
from dshape.pipeline.foregrounds import refuse_late_removal, warn_of_foregrounds
from dshape.pipeline.graph.progress import say, tracked
from dshape.pipeline.graph.submit import OnCluster, compute
from dshape.pipeline.inputs.analysis import Analysis, read_analysis
from dshape.pipeline.memory import building_memory, least_memory, peak_memory, refuse_oversized
from dshape.pipeline.notices import announcing, recorded_warnings
from dshape.pipeline.origin import with_origin
from dshape.pipeline.request import (
    clear_foreign_scratch,
    record_finished,
    record_request,
    recorded_linear_term,
)
from dshape.pipeline.result import assemble, write_result
from dshape.pipeline.setup import Setup, prepare_setup
from dshape.pipeline.store import FIGURE, SCRATCH, Store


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
        return _carry_out(
            patient(read_analysis)(config, forecast=False), Store(out), client, progress
        )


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
            return _carry_out(analysis, Store(out), client, progress)
    with tempfile.TemporaryDirectory() as directory:
        return _carry_out(analysis, Store(directory), client, progress, figure=False)


def _carry_out(
    analysis: Analysis, store: Store, client: Client | None, progress: bool, *, figure: bool = True
) -> xr.Dataset:
    inputs, cluster = analysis.inputs, analysis.cluster
    memory, slots = worker_memory(cluster, client), worker_slots(cluster, client)
    refuse_oversized(least_memory(analysis), memory)
    store.refuse_foreign()
    with store.locked(), contextlib.ExitStack() as stack:

        @functools.cache
        def running() -> Client:  # only once there is work for it
            opened = stack.enter_context(open_client(cluster, client))
            if link := opened.dashboard_link:
                say(f"Dashboard: {link}", progress)
            return opened

        store.clear_leftovers()
        runner = OnCluster(running, progress) if building_memory(analysis) <= memory else None
        with announcing(progress) as announce:
            setup = prepare_setup(store, analysis, announce, runner)
        analysis = analysis.continuing(recorded_linear_term(store), setup.plain_draws)

        def complete(part: Part) -> None:
            clear_foreign_scratch(part.store)
            if units := part.missing(analysis.request):
                refuse_oversized(peak_memory(analysis, part.setup), memory)
            record_request(part.store, analysis)  # after all refusals, which change nothing
            if units:
                data = analysis.request.data and entries.maps(analysis.request.data)
                if data and inputs.maps is not None and any(data in u.consumes for u in units):
                    arrays.write(part.store, data, inputs.maps)
                computing = running()
                with tracked(part.store, units, slots, progress) as on_done:
                    compute(computing, units, part.store, inputs.simulations, on_done)

        refuse_late_removal(analysis, setup.templates)
        first = Part(store, setup)
        parts = [first, *additions(first, analysis, lambda text: say(text, progress), runner)]
        for part in parts:
            complete(part)
        stack.close()
        result = with_direct(assemble(store, setup, analysis), parts, analysis)
        if analysis.request.data:
            warn_of_foregrounds(result, store, setup, analysis)
            result = with_origin(result, store, setup, analysis)
        write_result(store, result)
        for part in parts:
            part.store.remove(SCRATCH)
            part.store.clear_leftovers()  # of workers that died meanwhile
        if figure:
            _draw(store, result, setup, analysis)
        record_finished(store)
    return result


@patient
def _draw(store: Store, result: xr.Dataset, setup: Setup, analysis: Analysis) -> None:
    from dshape.pipeline.report import write_report
    from dshape.plot import summary
    from dshape.plot._figures import save

    with store.publishing(store.directory / FIGURE) as partial:
        save(summary(Measurement.load(result)), partial, format="png", dpi=150)
    write_report(store, result, analysis, setup.spectra)
