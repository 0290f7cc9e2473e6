"""How much memory and disk a run needs."""

import math

import numpy as np

from dshape._errors import InputError
from dshape._pixels import pixel_count
from dshape.estimator.jobs import alm_bytes, batch_size
from dshape.estimator.numerator import soft_lmax
from dshape.models.registry import NOT_PRIMORDIAL, STANDARD
from dshape.pipeline.entries import IDEAL_PARTS, sizes
from dshape.pipeline.graph.skies import batches, piece_work
from dshape.pipeline.inputs.analysis import Analysis, Request
from dshape.pipeline.setup import Setup
from dshape.sky.lensing import REACH, grid_shape
from dshape.templates.cell_products import cells_of
from dshape.templates.pieces import direct_k_max

_INTERPRETER = 420e6  # a worker with its libraries and compiled kernels
_SCRATCH = 30e6  # the cache-sized buffers of the kernels
_SUMMED = 100e6  # the templates' values at the triples that are summed at once
_LENSING_BYTES = 75  # for each pixel of the grid on which a sky is deflected
_LEG_BYTES = 5500  # for each multipole and field: some 250 radii, in several copies
_PIECE_LEGS = 60  # which take as much as a piece of a feature does, with its many radii


def _weighting_bytes(analysis: Analysis) -> tuple[float, float]:
    """Return what S⁻¹ and the packing tables keep, and what one weighting takes meanwhile."""
    if (inputs := analysis.inputs).footprint is None:
        return 0, 0
    experiment = inputs.experiment
    n_fields, pixels = len(experiment.fields), 12 * inputs.footprint.nside**2
    alm = alm_bytes(experiment.lmax, n_fields)
    kept = 3 * alm + 14 * n_fields * pixels
    passing = 12 * alm + 16 * (n_fields + ("E" in experiment.fields)) * pixels
    if analysis.keys["monte_carlo.lensed"]:
        reach = inputs.layout.reach
        passing = max(passing, _LENSING_BYTES * math.prod(grid_shape(reach, reach + REACH)))
    if inputs.simulations:
        passing += 24 * n_fields * pixel_count(inputs.simulations.grid.native)
    return kept, passing * (3 if analysis.keys["weighting.method"] == "exact" else 1)


def _soft_bytes(setup: Setup) -> int:
    return alm_bytes(soft_lmax(setup.templates.lmax), setup.templates.n_fields)


def least_memory(analysis: Analysis) -> float:
    """Return bytes that a task slot needs whatever the templates turn out to be."""
    size = analysis.inputs.experiment.lmax, len(analysis.inputs.experiment.fields)
    kept, passing = _weighting_bytes(analysis)
    skies = min(analysis.request.n_linear, batch_size(*size)) * alm_bytes(*size)
    return _INTERPRETER + kept + max(passing, skies)


def building_memory(analysis: Analysis) -> float:
    """Return roughly the bytes that a task slot needs to make one block of templates."""
    experiment, binning = analysis.inputs.experiment, analysis.recipe.binning
    n_legs = len(binning.k_centres) if binning else 0
    if set(analysis.recipe.direct) - {*STANDARD, *NOT_PRIMORDIAL}:
        n_legs = max(n_legs, _PIECE_LEGS)
    return _INTERPRETER + _LEG_BYTES * n_legs * experiment.lmax * len(experiment.fields)


def peak_memory(analysis: Analysis, setup: Setup) -> float:
    """Return the bytes that a task slot needs for its largest unit."""
    templates, request = setup.templates, analysis.request
    alm = alm_bytes(templates.lmax, templates.n_fields)
    kept, passing = _weighting_bytes(analysis)
    soft = request.linear_term == "soft" and request.has_linear_term
    n_linear, n_covariance = (min(n, setup.batch) for n in (request.n_linear, request.n_covariance))
    kinds = [
        (bool(request.data), True, False),
        (n_covariance, True, soft),
        (soft * n_linear, False, True),
    ]
    jobs = [job for n, *kind in kinds if n for _, job in setup.sky_jobs(int(n), *kind)]
    peaks = [passing, soft * 3 * len(templates) * _soft_bytes(setup)]
    for chunk in setup.chunks:
        jobs += [setup.q_job(chunk, n_linear, False)] if n_linear and not soft else []
        if request.n_fisher:
            jobs += [setup.left_job(chunk), setup.right_job(chunk)]
            peaks.append(len(chunk) * alm + passing)
    peaks += [job.n_bytes + 2 * alm for job in jobs]
    peaks.append(3 * 8 * sizes(setup)["part"] * len(templates) ** 2 * bool(request.n_fisher))
    if not (request.n_fisher and setup.plain_draws):  # templates at given multipoles
        values = [(b.leg_lmax.max() + 1) * len(b.labels) * len(b.radii) for b in templates.blocks]
        whitened = 4 * templates.n_fields * (sum(values) + max(values))
        peaks.append(whitened + _SUMMED + 24 * len(templates) ** 2)
    return _INTERPRETER + _SCRATCH + kept + max(peaks)


def refuse_oversized(needed: float, available: float) -> None:
    """Refuse a run that `available` bytes for each task cannot hold."""
    if needed > available:
        raise InputError(
            f"This run needs at least {needed / 1e9:.2g} GB for each task, and a worker has "
            f"{available / 1e9:.2g} GB for each; raise cluster.memory, use fewer workers or "
            "threads, or lower experiment.lmax."
        )


def disk_bytes(setup: Setup, request: Request, slots: int) -> tuple[float, float]:
    """Return the bytes that a finished run keeps, and the most that it holds besides meanwhile."""
    templates = setup.templates
    alm = alm_bytes(templates.lmax, templates.n_fields)
    q, chunk = len(templates) * alm, max(map(len, setup.chunks)) * alm
    arrays = [*templates.to_arrays().values()]
    if footprint := setup.footprint:
        arrays += [a for a in (footprint.mask, footprint.noise_variance) if a is not None]
    skies = alm * (len(request.skies) + request.n_linear)
    kept = sum(array.nbytes for array in arrays) + skies
    parts = sizes(setup)["part"] * request.n_fisher or IDEAL_PARTS
    kept += 8 * (len(templates) ** 2 * parts + 5 * templates.n_bins**2)
    cells = cells_of(
        setup.keys["binning.per_octave"], templates.n_bins, direct_k_max(templates.lmax)
    )
    kept += 8 * templates.n_bins * len(cells)  # the windows, in the store and in the result
    # Each slot may be a task ahead, and so begin another draw or batch.
    draws = min(request.n_fisher, 1 + -(-slots // len(setup.chunks)))
    drawing = draws * 2 * q
    sums, scratch = 0, 0
    if request.linear_term == "soft" and request.has_linear_term:
        count = sum(len(batches(setup, n)) for n in (request.n_linear, request.n_covariance))
        total = len(templates) * _soft_bytes(setup)
        sums = total * (count + 1)
        work = max(job.work for _, job in setup.sky_jobs(setup.batch, True, True))
        pieces = int(np.ceil(work / piece_work(work)))
        # While pieces lie there, Q̄ is not yet made, and nor is the sum of a batch that is ahead.
        scratch = total * (min(count * pieces, pieces + 2 * slots - 1) - 1)
    elif request.n_linear:
        sums = q
        parts = len(setup.chunks) * len(batches(setup, request.n_linear))
        scratch = 2 * chunk * min(2 * slots, parts)
    if slots < len(setup.chunks):  # the draws then end before the skies and their sums take room
        drawing = draws * (q + 2 * slots * chunk) - skies - sums
    return kept + sums, max(drawing, scratch)
