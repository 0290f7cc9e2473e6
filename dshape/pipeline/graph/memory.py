"""How much memory a worker needs, and the driver."""

import math
import resource

import numpy as np

from dshape._errors import InputError
from dshape._pixels import Car, Pixels
from dshape.cluster.local import memory_limit
from dshape.estimator.jobs import alm_bytes, batch_size
from dshape.experiment import Instrument
from dshape.models.registry import NOT_PRIMORDIAL, STANDARD
from dshape.pipeline.description import Observation, WeightingSettings
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.store.chunks import FILE_BYTES
from dshape.sky.car import STRIP_PIXELS
from dshape.sky.grids import OPERATIONS
from dshape.sky.lensing import REACH, ring_lengths
from dshape.sky.weighting.exact import dense_bytes
from dshape.sky.weighting.whiten import REACH as WHITENED_REACH
from dshape.templates.distance import gauge_bytes
from dshape.templates.octaves import octave_terms
from dshape.templates.pieces import direct_k_max

_INTERPRETER = 330e6  # a process with its libraries and the kernels of the templates
_MAP_KERNELS = 50e6  # with their cache-sized buffers
_FREED = 40e6  # holes in the heap, which a task leaves as it goes
_BUILDING = 100e6  # the same, while CAMB runs and templates are made
_LENSING_BYTES = 75  # for each pixel of the grid on which a sky is deflected
_LOCAL_BYTES = 10  # for each pixel and field: what is kept, its trim, its level and its class
_FIT_BYTES = 20  # and, if the noise is coloured, the five maps of the fits to its large scales
_HIDDEN_BYTES = 100  # for each hidden HEALPix pixel, while its neighbours are listed
_INPAINTED_BYTES = 44  # and afterwards, if it lies near an edge
_FILLING_BYTES = 19  # for each pixel of a patch and its margin, while one map is inpainted
_LEG_BYTES = 5500  # for each multipole and field: some 250 radii, in several copies
_CAMB_BYTES = 390e3  # for each multipole, while CAMB's grid in k has its least size
_TABLE_BYTES = 270  # times the last multipole squared, once that grid grows with it
_CAMB_L_PER_K, _CAMB_LEAST_K = 7300, 0.205  # Mpc, and the k beyond which it needs more multipoles
_CAMB_LEAD = 2200  # CAMB 2.1 resolves k tau0 only this far beyond its last multipole
_PIECE_LEGS = 60  # which take as much as a piece of a feature does, with its many radii


def reading_bytes(size: float) -> float:
    """Return the peak while `size` bytes are read from the store: they, and one file twice."""
    return size + 2 * min(size, FILE_BYTES)


def writing_bytes(size: float, n_rows: int) -> float:
    """Return the peak while `size` bytes are stored. A file holds whole rows."""
    return size + 2 * min(size, FILE_BYTES + size / max(1, n_rows))


def map_bytes(observation: Observation) -> int:
    """Return the size of one sky's maps."""
    seen = [one for one in observation.instruments if one.footprint]
    return sum(4 * len(one.experiment.fields.stokes) * one.grid.pixels.size for one in seen)


def weighting_bytes(observation: Observation) -> tuple[float, float]:
    """Return what S⁻¹ and the packing tables keep, and what one weighting takes meanwhile."""
    if not observation.has_pixels:
        return 0, 0
    whole, settings = observation.experiment, observation.weighting_settings
    alm, drawn = (alm_bytes(lmax, len(whole.fields)) for lmax in (whole.lmax, observation.reach))
    maps, reach = map_bytes(observation), observation.reach
    kept = 3.0 * alm + sum(_kept_bytes(one, settings) for one in observation.instruments)
    transform = max(
        _transform_bytes(one, one.grid.pixels, reach) for one in observation.instruments
    )
    # Beside the maps lie a few copies of a sky in double precision.
    drawing = maps + max(5 * drawn + transform, maps)
    weighting = maps + max(_working_bytes(one, observation) for one in observation.instruments)
    if settings.method == "exact":  # its maps and the vectors of its solver are double too
        kept += 12 * drawn + dense_bytes(whole) / 2
        weighting = max(4 * maps + 2 * transform + 20 * drawn, maps + 5 * dense_bytes(whole))
    return kept, max(drawing, weighting)


def simulation_bytes(observation: Observation) -> float:
    """Return what drawing one sky and weighting it take."""
    reach, is_lensed = (
        observation.reach,
        observation.has_pixels and observation.draw_settings.lensed,
    )
    n_points = int(ring_lengths(reach, reach + REACH)[1].sum()) if is_lensed else 0
    return max(weighting_bytes(observation)[1], _LENSING_BYTES * n_points)


def _filled(one: Instrument, settings: WeightingSettings) -> Pixels:
    """Return the grid with the margin that inpainting adds to a patch."""
    pixels, steps = one.grid.pixels, settings.inpaint_iterations * (settings.method != "exact")
    return OPERATIONS[type(pixels)].inpainted_grid(pixels, steps, one.experiment.lmax)


def _n_hidden(one: Instrument) -> int:
    """Return the most pixels of a field whose neighbours must be listed to inpaint them."""
    if one.grid.mask is None or isinstance(one.grid.pixels, Car):
        return 0
    return one.grid.pixels.size - int(min(map(np.count_nonzero, one.grid.mask)))


def _is_coloured(one: Instrument) -> bool:
    return bool(np.ptp(one.experiment.noise[:, 2:], axis=1).any())


def _kept_bytes(one: Instrument, settings: WeightingSettings) -> float:
    footprint, n_fields = one.grid, len(one.experiment.fields)
    # The weighting has a copy of the mask, and coloured simulations a smoothed one of the depth.
    copies = (2, footprint.mask), (1 + _is_coloured(one), footprint.noise_variance)
    given = sum(count * array.nbytes for count, array in copies if array is not None)
    each = {"local": _LOCAL_BYTES + _FIT_BYTES * _is_coloured(one), "exact": 8}
    own = each.get(settings.method or "", 0) * footprint.pixels.size
    margin = _filled(one, settings).size - footprint.pixels.size
    near_edge = min(hidden := _n_hidden(one), footprint.pixels.size - hidden)  # at a guess
    return given + n_fields * (own + margin) + _INPAINTED_BYTES * near_edge


def _working_bytes(one: Instrument, observation: Observation) -> float:
    """Return what inpainting and transforming the maps takes, with the masked copy of all."""
    settings, fields, size = (
        observation.weighting_settings,
        one.experiment.fields,
        one.grid.pixels.size,
    )
    filled, lmax, n_maps = _filled(one, settings), one.experiment.lmax, len(fields.stokes)
    alm = alm_bytes(observation.experiment.lmax, len(observation.experiment.fields))
    passing = 12.0 * size  # the dipole is fitted in double precision
    if settings.method == "local":  # it takes one field at a time, whitened and then shared out
        lmax, n_maps = math.ceil(WHITENED_REACH * lmax), min(n_maps, 2)
        passing = (12 * n_maps + 2 * _FIT_BYTES * _is_coloured(one)) * size
    if isinstance(filled, Car):
        passing = max(passing, (4 * n_maps + _FILLING_BYTES) * filled.size)
    # The coefficients are filtered once they are made, and the local weighting keeps two sums.
    passing += max(_transform_bytes(one, filled, lmax) + alm, 5 * alm)
    passing += map_bytes(observation) + 4 * alm * (settings.method == "local")
    return max(passing, _HIDDEN_BYTES * _n_hidden(one))


def _transform_bytes(one: Instrument, pixels: Pixels, lmax: int) -> float:
    """Return the size of each ring's Fourier modes, and of the rows that are made whole rings."""
    modes = 8 * OPERATIONS[type(pixels)].n_rings(pixels) * (lmax + 1)
    strips = 8 * min(STRIP_PIXELS, pixels.ring_size) * isinstance(pixels, Car)
    return (1 + one.experiment.fields.polarised) * (modes + strips)


def _file_bytes(analysis: Analysis) -> float:
    """Return what one of the user's simulations takes while it is read."""
    grids = [files.grid for files in analysis.files if files]
    return max((24 * len(grid.fields) * grid.native.size for grid in grids), default=0)


def _held(observation: Observation) -> float:
    """Return what a process holds between its tasks."""
    kernels = _MAP_KERNELS * observation.has_pixels
    return _INTERPRETER + kernels + _FREED + weighting_bytes(observation)[0]


def least_memory(analysis: Analysis) -> float:
    """Return bytes that a task slot needs whatever the templates turn out to be."""
    observation, experiment = analysis.observation, analysis.observation.experiment
    size = experiment.lmax, len(experiment.fields)
    skies = min(analysis.request.n_linear, batch_size(*size)) * alm_bytes(*size)
    return _held(observation) + max(simulation_bytes(observation) + _file_bytes(analysis), skies)


def building_memory(analysis: Analysis) -> float:
    """Return roughly the bytes that a task slot needs to run CAMB, or to make one block."""
    experiment, binning = analysis.observation.experiment, analysis.recipe.binning
    n_fields, n_legs, n_outputs, k_max = len(experiment.fields), 0, 0, 0.0
    if binning:
        n_legs, k_max = len(binning.k_centres), binning.k_edges[-1]
        n_outputs = max(len(np.unique(terms.output)) for terms in octave_terms(binning))
    if primordial := set(analysis.recipe.direct) - {*NOT_PRIMORDIAL}:
        n_legs = max(n_legs, _PIECE_LEGS * bool(primordial - {*STANDARD}))
        k_max = max(k_max, direct_k_max(experiment.lmax))
    reach = max(experiment.lmax, _CAMB_L_PER_K * k_max * (k_max > _CAMB_LEAST_K))
    reach = 256 * math.ceil(reach / 256)
    camb = max(reach, 2 * reach - _CAMB_LEAD) * max(_CAMB_BYTES, _TABLE_BYTES * reach)
    block = _LEG_BYTES * n_legs * experiment.lmax * n_fields + gauge_bytes(n_outputs, n_fields)
    return _INTERPRETER + _BUILDING + max(camb, block)


def peak_memory(analysis: Analysis, units: Units) -> float:
    """Return the bytes that a task slot needs for the largest of `units`."""
    if not units:
        return 0
    reading = _file_bytes(analysis)
    peak = max(unit.cost.memory + reading * bool(unit.simulation) for unit in units)
    tables = sum(job.table_bytes for job in {unit.cost.job for unit in units} if job)
    # The next simulation may be drawn already.
    waiting = map_bytes(units.observation) * any(unit.simulation for unit in units)
    return _held(units.observation) + tables + waiting + peak


def require_of_driver(memory: float, work: str, advice: str) -> None:
    """Refuse `work` that needs more bytes than this process can have."""
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]  # as by ulimit -v
    if memory > (limit := min(memory_limit(), math.inf if cap == resource.RLIM_INFINITY else cap)):
        raise InputError(
            f"This process needs at least {memory / 1e9:.2g} GB of memory to {work}, and has "
            f"{limit / 1e9:.2g} GB; start it where there is more, or {advice}."
        )


def require_maps_fit_driver(analysis: Analysis) -> None:
    """Refuse maps too large for the driver, which weights a sky to choose or time the weighting."""
    memory = _held(analysis.observation) + simulation_bytes(analysis.observation)
    require_of_driver(memory, "weight the maps", "give maps with fewer pixels")


def assembly_memory(n_outputs: int, n_deviations: int) -> float:
    """Return the least that the driver needs for a result, given the size of its `Fisher`."""
    # The deviations as read and for the informative bins, the result, and the factors behind it.
    return _INTERPRETER + 8 * n_outputs**2 * (2 * n_deviations + 16)
