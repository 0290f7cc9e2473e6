"""The main job, and its forecast."""

import os
import tempfile

import xarray as xr
from distributed import Client

from dshape._errors import InputError
from dshape.binning import Binning
from dshape.inference._measurement import Measurement
from dshape.pipeline._cluster import open_client, worker_memory, worker_slots
from dshape.pipeline._execute import execute
from dshape.pipeline._inputs import Inputs, check_against_model
from dshape.pipeline._memory import least_memory, peak_memory, refuse_oversized
from dshape.pipeline._progress import say, tracked
from dshape.pipeline._request import (
    ConfigLike,
    clear_foreign_scratch,
    read_request,
    record_finished,
    record_request,
)
from dshape.pipeline._result import assemble, write_result
from dshape.pipeline._setup import (
    Handle,
    Setup,
    changed_inputs,
    discard_setup,
    is_stored,
    load_setup,
    make_setup,
    save_setup,
    theory_spectra,
    update_limit,
)
from dshape.pipeline._store import SCRATCH, Store, published
from dshape.pipeline._units import Campaign, Request, maps_entry, weighted_entry
from dshape.sky._weighting import make_weighting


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
        The directory for ``result.zarr``, ``shape.png`` and the stored work. Every worker must see
        it.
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
    return _carry_out(*read_request(config, forecast=False), Store(out), client, progress)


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
    asked = read_request(config, forecast=True)
    if out is not None:
        return _carry_out(*asked, Store(out), client, progress)
    with tempfile.TemporaryDirectory() as directory:
        return _carry_out(*asked, Store(directory), client, progress, figure=False)


def _carry_out(
    inputs: Inputs,
    binning: Binning,
    request: Request,
    store: Store,
    client: Client | None,
    progress: bool,
    *,
    figure: bool = True,
) -> xr.Dataset:
    cluster = inputs.config.cluster
    memory, slots = worker_memory(cluster, client), worker_slots(cluster, client)
    refuse_oversized(least_memory(inputs, request), memory)
    if not is_stored(store) and store.result.exists():
        raise InputError(
            f"{store.result} comes from a run whose store is gone, so it could not be made again; "
            "move it, or choose another directory."
        )
    with store.locked():
        store.clear_leftovers()
        setup = _prepare(store, inputs, progress)
        clear_foreign_scratch(store)
        if units := Campaign(setup, request, store, inputs.simulations).units():
            refuse_oversized(peak_memory(inputs, request, setup), memory)
        record_request(store, inputs, request)  # after all refusals, which change nothing
        if units:
            data = request.data
            if data and inputs.maps is not None and not store.has(weighted_entry(request.skies[0])):
                store.write(maps_entry(data), maps=inputs.maps)
            with open_client(cluster, client) as running:
                if link := running.dashboard_link:
                    say(f"Dashboard: {link}", progress)
                with tracked(store, units, slots, progress) as on_done:
                    execute(
                        running, Handle(str(store.directory), setup.token), units, slots, on_done
                    )
        result = assemble(store, setup, request, inputs, binning)
        write_result(store, result)
        store.remove(SCRATCH)
        store.clear_leftovers()  # of workers that died meanwhile
        if figure:
            _draw(store, result)
        record_finished(store)
    return result


def _prepare(store: Store, inputs: Inputs, progress: bool) -> Setup:
    """Return the stored setup if the inputs are still its own, or make and store one."""
    if replacing := is_stored(store):
        if not (changes := changed_inputs(store, inputs)):
            update_limit(store, inputs)
            setup = load_setup(store)
            check_against_model(inputs, setup.spectra)
            return setup
        if store.holds_work():
            raise InputError(
                f"The work stored in {store.directory} would be stale, because of a change in "
                f"{'; '.join(changes)}. Undo the change, or choose another directory."
            )
    say("Making transfer functions, filters and radial rules (cached for next time)", progress)
    spectra = theory_spectra(inputs)
    check_against_model(inputs, spectra)
    if inputs.footprint:  # what the weighting cannot do is refused before the templates are made
        options = inputs.config.weighting.model_dump()
        make_weighting(inputs.experiment, inputs.footprint, spectra, **options)
    setup = make_setup(inputs, spectra)
    if replacing:
        discard_setup(store)
    save_setup(store, setup, inputs)
    return setup


def _draw(store: Store, result: xr.Dataset) -> None:
    from dshape.plot import summary

    with published(store.directory / "shape.png") as partial:
        summary(Measurement.load(result)).savefig(partial, format="png", dpi=150)
