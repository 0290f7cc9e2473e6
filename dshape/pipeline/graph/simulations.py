"""A run's simulations as a dask array. The run weights such chunks."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from dshape._filesystem import patient
from dshape.pipeline.description import Observation, Purpose, Sky
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.handle import Handle
from dshape.sky.healpix import map_shape

#: The user's simulations, by instrument.
Files = Sequence[SimulationFiles | None]


def simulated_maps(
    observation: Observation,
    files: Mapping[int, SimulationFiles | None],
    sky: Sky,
    store: Store | None = None,
    whole: bool = False,
) -> list[np.ndarray]:
    """Return the maps (stokes, pixel) of the instruments in `files`: the user's, or else drawn.

    Unless they are wanted `whole`, drawn ones are right only where the weighting looks.
    """

    def loaded(which: int, own: SimulationFiles) -> np.ndarray:
        entry = entries.native_mask(observation, which)
        mask = chunks.read(store, entry) if store and own.mask_is_stored else None
        return own.load(sky.purpose, sky.index, observation.instruments[which].grid, mask)

    drawer = observation.drawer if whole else observation.sparing_drawer
    # For each purpose, either every instrument has files or none has.
    given = [loaded(n, own) for n, own in files.items() if own and own.count(sky.purpose)]
    return given or drawer.views(sky.purpose, sky.index, [*files])


@patient
def _chunk(
    handle: Handle, files: Mapping[int, SimulationFiles | None], sky: Sky, whole: bool
) -> np.ndarray:
    stored = handle.open()
    views = simulated_maps(stored.observation, files, sky, stored.store, whole)
    return (views[0] if len(views) == 1 else np.concatenate(views, axis=None)).reshape(1, -1)


def simulations(
    handle: Handle,
    observation: Observation,
    files: Mapping[int, SimulationFiles | None],
    purpose: Purpose,
    count: int,
    *,
    whole: bool = False,
) -> da.Array:
    """Return `count` simulations, (sim, value), in µK, one to a chunk.

    Each holds the flattened maps of the instruments in `files`, one after another.
    """
    size = sum(math.prod(map_shapes(observation)[which]) for which in files)
    if not count:
        return da.zeros((0, size), dtype=np.float32)
    tokens = {which: own and own.token for which, own in files.items()}
    name, graph = f"simulate-{tokenize(handle.directory, handle.token, tokens, purpose, whole)}", {}
    for n in range(count):
        only = {which: own and own.only(purpose, n) for which, own in files.items()}
        sky = Sky(purpose, 0 if any(only.values()) else n)
        graph[name, n, 0] = (partial(_chunk, handle, only, sky, whole),)
    meta: np.ndarray = np.empty((0, 0), np.float32)
    return da.Array(graph, name, ((1,) * count, (size,)), meta=meta)


def map_shapes(observation: Observation) -> list[tuple[int, int]]:
    """Return the shape (stokes, pixel) of each instrument's maps."""
    return [map_shape(one.experiment.fields, one.grid.pixels) for one in observation.instruments]


def by_instrument(observation: Observation, chunk: np.ndarray) -> list[np.ndarray]:
    """Return the maps (stokes, pixel) in one `chunk` of all the instruments."""
    shapes = map_shapes(observation)
    parts = np.split(chunk[0], np.cumsum([*map(math.prod, shapes)])[:-1])
    return [*map(np.reshape, parts, shapes)]
