"""A run's simulations as a dask array. The run weights these very chunks."""

from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.setup import Handle, Setup
from dshape.sky.gaussian import observe, random_stream, simulate_maps
from dshape.sky.healpix import map_shape
from dshape.sky.lensing import lensed_sky


def simulated_maps(
    setup: Setup, files: SimulationFiles | None, purpose: str, index: int
) -> np.ndarray:
    """Return one simulation (stokes, pixel): the user's if there are any, else a drawn one."""
    if files and files.count(purpose):
        return files.load(purpose, index, setup.grid)
    rng = random_stream(setup.seed, purpose, index)
    if setup.unlensed is not None:
        sky = lensed_sky(setup.unlensed, setup.experiment.fields, rng)
        return observe(sky, setup.experiment, setup.grid, rng)
    return simulate_maps(setup.experiment, setup.grid, setup.spectra, rng)


def _chunk(handle: Handle, files: SimulationFiles | None, purpose: str, index: int) -> np.ndarray:
    return simulated_maps(handle.open()[1], files, purpose, index)[None]


def simulations(
    handle: Handle, setup: Setup, files: SimulationFiles | None, purpose: str, count: int
) -> da.Array:
    """Return `count` simulations, (sim, stokes, pixel), in µK, one to a chunk."""
    shape = map_shape(setup.experiment.fields, setup.grid.nside)
    if not count:
        return da.zeros((0, *shape), dtype=np.float32)
    name = f"simulate-{tokenize(handle, repr(files), purpose)}"
    graph = {(name, n, 0, 0): (partial(_chunk, handle, files, purpose, n),) for n in range(count)}
    meta: np.ndarray = np.empty((0, 0, 0), np.float32)
    return da.Array(graph, name, ((1,) * count, shape[:1], shape[1:]), meta=meta)
