"""How much memory and disk a run needs."""

from dshape._errors import InputError
from dshape.estimator.jobs import alm_bytes, batch_size
from dshape.pipeline.inputs.analysis import Analysis, Request
from dshape.pipeline.setup import Setup

_INTERPRETER = 420e6  # a worker with its libraries and compiled kernels
_SCRATCH = 30e6  # the cache-sized buffers of the kernels


def _weighting_bytes(analysis: Analysis) -> tuple[float, float]:
    """Return what S⁻¹ and the packing tables keep, and what one weighting takes meanwhile."""
    if (inputs := analysis.inputs).footprint is None:
        return 0, 0
    experiment = inputs.experiment
    n_fields, pixels = len(experiment.fields), 12 * inputs.footprint.nside**2
    alm = alm_bytes(experiment.lmax, n_fields)
    kept = 3 * alm + 14 * n_fields * pixels
    passing = 12 * alm + 16 * (n_fields + ("E" in experiment.fields)) * pixels
    if inputs.simulations:
        passing += 24 * n_fields * 12 * inputs.simulations.grid.native**2
    return kept, passing * (3 if analysis.keys["weighting.method"] == "exact" else 1)


def least_memory(analysis: Analysis) -> float:
    """Return bytes that a task slot needs whatever the templates turn out to be."""
    size = analysis.inputs.experiment.lmax, len(analysis.inputs.experiment.fields)
    kept, passing = _weighting_bytes(analysis)
    skies = min(analysis.request.n_linear, batch_size(*size)) * alm_bytes(*size)
    return _INTERPRETER + kept + max(passing, skies)


def peak_memory(analysis: Analysis, setup: Setup) -> float:
    """Return the bytes that a task slot needs for its largest unit."""
    templates, request = setup.templates, analysis.request
    alm = alm_bytes(templates.lmax, templates.n_fields)
    kept, passing = _weighting_bytes(analysis)
    peaks = [passing]
    if request.data:
        peaks.append(4 * alm + max(step.n_bytes for step in setup.cubic_job.steps))
    n_skies = min(request.n_linear, setup.batch)
    for chunk in setup.chunks:
        q = len(chunk) * alm
        for skies, crossed in [(n_skies, False), (2 * bool(request.n_fisher), True)]:
            if skies:
                job = setup.q_job(chunk, skies, crossed)
                band = max(step.n_bytes for step in job.steps)
                peaks.append(job.precision * (q + skies * alm) + band)
        if request.n_fisher:
            peaks.append(q + max(q, passing))
    if not request.n_fisher:
        sizes = [(b.leg_lmax.max() + 1) * len(b.labels) * len(b.radii) for b in templates.blocks]
        peaks.append(4 * templates.n_fields * (sum(sizes) + max(sizes)) + 24 * len(templates) ** 2)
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
    kept = sum(array.nbytes for array in arrays) + q * bool(request.n_linear)
    kept += alm * (len(request.skies) + request.n_linear)
    kept += 8 * (len(templates) ** 2 * max(request.n_fisher, 8) + 5 * templates.n_bins**2)
    in_flight = 2 * slots + 2
    realisations = min(request.n_fisher, in_flight // len(setup.chunks) + 2)
    batches = min(in_flight, -(-request.n_linear // setup.batch) * len(setup.chunks))
    running = min(slots, batches + realisations * len(setup.chunks))
    return kept, max(realisations * q, batches * chunk) + running * chunk
