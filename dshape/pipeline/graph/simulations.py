"""A run's simulations as a dask array. The run weights these very chunks."""

from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from dshape._filesystem import patient
from dshape.pipeline.description import Observation, Purpose, Sky
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.store.handle import Handle
from dshape.sky.healpix import map_shape


def simulated_maps(observation: Observation, files: SimulationFiles | None, sky: Sky) -> np.ndarray:
    """Return one simulation (stokes, pixel): the user's if there are any, else a drawn one."""
    if files and files.count(sky.purpose):
        return files.load(sky.purpose, sky.index, observation.grid)
    return observation.drawer(sky.purpose, sky.index)


@patient
def _chunk(handle: Handle, files: SimulationFiles | None, sky: Sky) -> np.ndarray:
    return simulated_maps(handle.open().observation, files, sky)[None]


def simulations(
    handle: Handle,
    observation: Observation,
    files: SimulationFiles | None,
    purpose: Purpose,
    count: int,
) -> da.Array:
    """Return `count` simulations, (sim, stokes, pixel), in µK, one to a chunk."""
    shape = map_shape(observation.experiment.fields, observation.grid.pixels)
    if not count:
        return da.zeros((0, *shape), dtype=np.float32)
    name = "simulate-" + tokenize(handle.directory, handle.token, files and files.token, purpose)
    graph = {}
    for n in range(count):
        own = files and files.only(purpose, n)
        graph[name, n, 0, 0] = (partial(_chunk, handle, own, Sky(purpose, n)),)
    meta: np.ndarray = np.empty((0, 0, 0), np.float32)
    return da.Array(graph, name, ((1,) * count, shape[:1], shape[1:]), meta=meta)
