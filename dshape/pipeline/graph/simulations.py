"""A run's simulations as a dask array. The run weights these very chunks."""

from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.setup import Handle, Setup
from dshape.sky.drawn import Drawer
from dshape.sky.healpix import map_shape


def simulated_maps(
    setup: Setup, files: SimulationFiles | None, purpose: str, index: int
) -> np.ndarray:
    """Return one simulation (stokes, pixel): the user's if there are any, else a drawn one."""
    if files and files.count(purpose):
        return files.load(purpose, index, setup.grid)
    drawer = Drawer.of(setup.keys, setup.experiment, setup.grid, setup.spectra, setup.unlensed)
    return drawer(purpose, index)


def _chunk(handle: Handle, files: SimulationFiles | None, purpose: str, index: int) -> np.ndarray:
    return simulated_maps(handle.open()[1], files, purpose, index)[None]


def simulations(
    handle: Handle, setup: Setup, files: SimulationFiles | None, purpose: str, count: int
) -> da.Array:
    """Return `count` simulations, (sim, stokes, pixel), in µK, one to a chunk."""
    shape = map_shape(setup.experiment.fields, setup.grid.pixels)
    if not count:
        return da.zeros((0, *shape), dtype=np.float32)
    name = f"simulate-{tokenize(handle, files and files.token, purpose)}"
    graph = {
        (name, n, 0, 0): (partial(_chunk, handle, files and files.only(purpose, n), purpose, n),)
        for n in range(count)
    }
    meta: np.ndarray = np.empty((0, 0, 0), np.float32)
    return da.Array(graph, name, ((1,) * count, shape[:1], shape[1:]), meta=meta)
