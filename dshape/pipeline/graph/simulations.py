"""A run's simulations as a dask array. The run weights such chunks."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from dshape._filesystem import patient
from dshape.pipeline.description import Observation, Purpose, Sky
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.handle import Handle
from dshape.sky.healpix import map_shape

#: The user's simulations, by instrument.
Files = Sequence[SimulationFiles | None]


def simulated_maps(
    observation: Observation,
    which: int,
    files: SimulationFiles | None,
    sky: Sky,
    mask: np.ndarray | None = None,
    whole: bool = False,
) -> np.ndarray:
    """Return one instrument's maps (stokes, pixel): the user's if there are any, else drawn.

    Unless they are wanted `whole`, drawn ones are right only where the weighting looks.
    """
    if files and files.count(sky.purpose):
        return files.load(sky.purpose, sky.index, observation.instruments[which].grid, mask)
    return (observation.drawer if whole else observation.sparing_drawer)(
        sky.purpose, sky.index, which
    )


@patient
def _chunk(
    handle: Handle, which: int, files: SimulationFiles | None, sky: Sky, whole: bool
) -> np.ndarray:
    stored, mask = handle.open(), None
    if files and files.mask_is_stored:
        mask = chunks.read(stored.store, entries.native_mask(stored.observation, which))
    return simulated_maps(stored.observation, which, files, sky, mask, whole)[None]


def simulations(
    handle: Handle,
    observation: Observation,
    files: Files,
    purpose: Purpose,
    count: int,
    *,
    whole: bool = False,
) -> list[da.Array]:
    """Return `count` simulations by instrument, (sim, stokes, pixel), in µK, one to a chunk."""

    def of_one(which: int, own: SimulationFiles | None) -> da.Array:
        instrument = observation.instruments[which]
        shape = map_shape(instrument.experiment.fields, instrument.grid.pixels)
        if not count:
            return da.zeros((0, *shape), dtype=np.float32)
        token = tokenize(handle.directory, handle.token, which, own and own.token, purpose, whole)
        name, graph = f"simulate-{token}", {}
        for n in range(count):
            only = own and own.only(purpose, n)
            sky = Sky(purpose, 0 if only else n)
            graph[name, n, 0, 0] = (partial(_chunk, handle, which, only, sky, whole),)
        meta: np.ndarray = np.empty((0, 0, 0), np.float32)
        return da.Array(graph, name, ((1,) * count, shape[:1], shape[1:]), meta=meta)

    return [of_one(*pair) for pair in enumerate(files)]
