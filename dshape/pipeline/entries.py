"""Where a store keeps each result. A *sky* is ``data-DIGEST``, ``linear-N`` or ``covariance-N``."""

from dshape.estimator.draws import SPLITS
from dshape.estimator.soft_modes import GROUPS
from dshape.pipeline.arrays import Entry
from dshape.pipeline.inputs.analysis import Request
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import SCRATCH
from dshape.sky.alm import alm_size
from dshape.templates.triples import count_triples

IDEAL_PARTS = 8  # independent samples, whose scatter is the sampling error
_Q = ("output", "field", "lm")


def sizes(setup: Setup) -> dict[str, int]:
    """Return the length of each dimension that chunks span."""
    templates = setup.templates
    return dict.fromkeys(("output", "output2"), len(templates)) | {
        "field": templates.n_fields,
        "lm": alm_size(templates.lmax),
        "byte": 12,
        "part": 1 if setup.plain_draws else 1 + GROUPS + SPLITS,
    }


def label(span: range) -> str:
    """Name a run of outputs, skies or steps."""
    return f"{span.start}-{span.stop}"


def scratch(name: str) -> Entry:
    """Return an array that a finished run no longer needs."""
    return Entry(f"{SCRATCH}/{name}.zarr")


def _of_sky(
    folder: str, sky: str, dims: tuple[str, ...], dtype: str, former: tuple[str, str]
) -> Entry:
    purpose, number = sky.split("-")
    series, index = (sky, 0) if purpose == "data" else (purpose, int(number))
    old = f"{former[0]}/{sky}.npz", former[1]
    return Entry(f"{folder}/{series}.zarr", ("sim", *dims), index, dtype, old)


def maps(data: str) -> Entry:
    """Return where the driver leaves the maps for a worker to weight."""
    return scratch(f"maps-{data}")


def weighted(sky: str) -> Entry:
    """Return a sky's ã."""
    return _of_sky("weighted", sky, ("field", "lm"), "complex64", ("weighted", "alm"))


def origin(sky: str) -> Entry:
    """Return the digest of the maps that were weighted."""
    return _of_sky("origin", sky, ("byte",), "uint8", ("weighted", "origin"))


def cubic(sky: str) -> Entry:
    """Return a sky's cubic term."""
    return _of_sky("cubic", sky, ("output",), "float64", ("cubic", "values"))


def _fed_by(request: Request) -> str:
    soft = f"soft-{request.n_linear}-{request.n_covariance}"
    return soft if request.linear_term == "soft" else str(request.n_linear)


def linear(sky: str, request: Request) -> Entry:
    """Return a sky's linear term."""
    folder = f"linear/{_fed_by(request)}"
    return _of_sky(folder, sky, ("output",), "float64", (folder, "values"))


def q_sum(purpose: str, batch: range) -> Entry:
    """Return the soft Q summed over a batch of simulations."""
    return Entry(f"q_sum/{purpose}-{label(batch)}.zarr", _Q)


def full_q_mean(chunk: range, count: int) -> Entry:
    """Return a chunk of the full Q̄ of the first `count` simulations."""
    return Entry(f"q_mean/{label(chunk)}/{count}.zarr", _Q)


def q_means(setup: Setup, request: Request) -> dict[range, Entry]:
    """Return the Q̄ that `request` asks for, by its outputs."""
    if request.linear_term == "soft":
        return {range(len(setup.templates)): Entry(f"q_mean/{_fed_by(request)}.zarr", _Q)}
    return {chunk: full_q_mean(chunk, request.n_linear) for chunk in setup.chunks}


def ideal_samples(setup: Setup, request: Request) -> int | None:
    """Return how many triples the ideal Fisher matrix samples, or None if it sums them all."""
    whole = count_triples(setup.experiment.lmin, setup.experiment.lmax)
    return None if whole <= request.fisher_samples else request.fisher_samples


def fisher(setup: Setup, request: Request) -> list[Entry]:
    """Return the Fisher matrix's draws, each with its deviations, or the ideal one's parts."""
    folder, count, dims = "fisher", request.n_fisher, ("draw", "part", "output", "output2")
    if not count:
        folder, count = f"ideal/{ideal_samples(setup, request) or 'all'}", IDEAL_PARTS
    return [
        Entry(
            f"{folder}/draws.zarr",
            dims if request.n_fisher else (dims[0], *dims[2:]),
            index,
            former=(f"{folder}/{index}.npz", "values"),
        )
        for index in range(count)
    ]
