"""How much memory a worker needs."""

import math

from dshape.estimator.jobs import alm_bytes, batch_size
from dshape.models.registry import NOT_PRIMORDIAL, STANDARD
from dshape.pipeline.description import Observation
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.analysis import Analysis
from dshape.sky.lensing import REACH, grid_shape

_INTERPRETER = 420e6  # a worker with its libraries and compiled kernels
_SCRATCH = 30e6  # the cache-sized buffers of the kernels
_LENSING_BYTES = 75  # for each pixel of the grid on which a sky is deflected
_LEG_BYTES = 5500  # for each multipole and field: some 250 radii, in several copies
_PIECE_LEGS = 60  # which take as much as a piece of a feature does, with its many radii


def weighting_bytes(observation: Observation) -> tuple[float, float]:
    """Return what S⁻¹ and the packing tables keep, and what one weighting takes meanwhile."""
    if observation.footprint is None:
        return 0, 0
    fields, pixels = observation.experiment.fields, 12 * observation.footprint.nside**2
    alm = alm_bytes(observation.experiment.lmax, len(fields))
    passing = 12 * alm + 16 * len(fields.stokes) * pixels
    if observation.draw_settings.lensed:
        grid = grid_shape(observation.reach, observation.reach + REACH)
        passing = max(passing, _LENSING_BYTES * math.prod(grid))
    solves = observation.weighting_settings.method == "exact"
    return 3 * alm + 14 * len(fields) * pixels, passing * (3 if solves else 1)


def _reading_bytes(analysis: Analysis) -> float:
    """Return what one of the user's simulations takes while it is read."""
    files = analysis.inputs.simulations
    return 24 * len(files.grid.fields) * files.grid.native.size if files else 0


def least_memory(analysis: Analysis) -> float:
    """Return bytes that a task slot needs whatever the templates turn out to be."""
    experiment = analysis.observation.experiment
    kept, passing = weighting_bytes(analysis.observation)
    size = experiment.lmax, len(experiment.fields)
    skies = min(analysis.request.n_linear, batch_size(*size)) * alm_bytes(*size)
    return _INTERPRETER + kept + max(passing + _reading_bytes(analysis), skies)


def building_memory(analysis: Analysis) -> float:
    """Return roughly the bytes that a task slot needs to make one block of templates."""
    experiment, binning = analysis.observation.experiment, analysis.recipe.binning
    n_legs = len(binning.k_centres) if binning else 0
    if set(analysis.recipe.direct) - {*STANDARD, *NOT_PRIMORDIAL}:
        n_legs = max(n_legs, _PIECE_LEGS)
    return _INTERPRETER + _LEG_BYTES * n_legs * experiment.lmax * len(experiment.fields)


def peak_memory(analysis: Analysis, units: Units) -> float:
    """Return the bytes that a task slot needs for the largest of `units`."""
    reading = _reading_bytes(analysis)
    peaks = [unit.cost.memory + reading * bool(unit.simulation) for unit in units]
    held = _INTERPRETER + _SCRATCH + weighting_bytes(analysis.observation)[0]
    return held + max(peaks) if peaks else 0
