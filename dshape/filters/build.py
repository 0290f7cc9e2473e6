"""Templates that meet the tolerance, as tasks which the caller may run anywhere."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from dshape import __version__
from dshape._cache import Arrays, cached, source_digest
from dshape.binning import Binning
from dshape.cosmology import Cosmology, Spectra
from dshape.experiment import Experiment, ideal_weight
from dshape.filters.bins import octave_terms
from dshape.filters.camb import Transfer, transfer_functions
from dshape.filters.direct import direct_k_max, exact_direct
from dshape.filters.distance import Gauge, distances
from dshape.filters.ideal import Whitened, matrix_power
from dshape.filters.isw_lensing import ISW_LENSING, isw_lensing_block
from dshape.filters.octaves import Octave, informative
from dshape.filters.separable import Block, Templates

_DIRECT_TOLERANCE = 1e-6  # at most: the direct templates are the yardstick of the bins, and cheap
_ATTEMPTS = 4
_CODE = (__version__, source_digest("filters"))  # the cache serves only the code that filled it
_Found = tuple[list[Block], Whitened]


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """Which templates to build: those of the bins, if any, and the `direct` ones.

    Parameters
    ----------
    tolerance
        The largest relative Fisher distance of a template from its exact form.
    greedy
        Whether the bins' radii are chosen one by one, rather than as a window about r_*.
    """

    binning: Binning | None
    direct: Sequence[str]
    cosmology: Cosmology
    tolerance: float
    greedy: bool = False


class Runner(Protocol):
    """Where the tasks run."""

    def task(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return what stands for the call. Arguments may be other tasks, or lists of them."""

    def value(self, task: Any) -> Any:
        """Return the result of a task."""


class _AtOnce:
    def task(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def value(self, task: Any) -> Any:
        return task


def build_templates(
    recipe: Recipe,
    experiment: Experiment,
    spectra: Spectra,
    transfer: Transfer | None = None,
    runner: Runner | None = None,
) -> Templates:
    """Return the templates, from the disk cache if it has them. `transfer` replaces CAMB's."""
    binning, cosmology, lmax = recipe.binning, recipe.cosmology, experiment.lmax
    direct = sorted(recipe.direct, key=lambda name: name == ISW_LENSING)  # blocks stay contiguous
    root_weight = matrix_power(ideal_weight(experiment, spectra), 0.5)
    n_bins, run = len(binning) if binning else 0, runner or _AtOnce()
    outputs = {name: n_bins + index for index, name in enumerate(direct) if name != ISW_LENSING}

    def transfer_to(k_max: float) -> Any:
        return transfer or run.task("transfer", transfer_functions, cosmology, lmax, k_max)

    def tightened(
        attempt: Callable[[float], list[Any]], size: int, target: float, norms: Any
    ) -> Arrays:
        """Repeat `attempt` more strictly until an independent check finds it close enough."""
        strictness = 1.0
        for _ in range(_ATTEMPTS):
            arguments = attempt(strictness), norms, root_weight, experiment, size
            templates, worst = run.value(run.task("check-rules", _checked, *arguments))
            if worst <= target:
                break
            strictness *= 0.7 * target / worst
        return templates.to_arrays()

    def bins(binning: Binning) -> Arrays:
        functions = transfer_to(binning.k_edges[-1])
        setting = binning, cosmology, experiment, root_weight, recipe.tolerance
        octaves = [Octave(index, *setting) for index in range(len(octave_terms(binning)))]
        norms = [run.task("filters", octave.norm, functions) for octave in octaves]

        def attempt(strictness: float) -> list[Any]:
            arguments = functions, norms, strictness, recipe.greedy
            return [run.task("radial-rule", octave.search, *arguments) for octave in octaves]

        return tightened(attempt, n_bins, recipe.tolerance, norms)

    def separable() -> Arrays:
        target = min(recipe.tolerance, _DIRECT_TOLERANCE)
        setting = outputs, cosmology, transfer_to(direct_k_max(lmax)), experiment, root_weight

        def attempt(strictness: float) -> list[Any]:
            return [run.task("radial-rule", _direct_rule, *setting, strictness * target)]

        return tightened(attempt, n_bins + len(outputs), target, [])

    common = (_CODE, cosmology, experiment.fields, root_weight, recipe.tolerance, transfer)
    blocks: list[Block] = []
    distance, blur = np.zeros((2, n_bins + len(direct)))
    if binning:
        inputs = (common, binning.k_edges, octave_terms(binning), recipe.greedy)
        found = Templates.from_arrays(cached("templates", inputs, lambda: bins(binning)))
        blocks += found.blocks
        distance[:n_bins], blur[:n_bins] = found.distance, found.blur
    if outputs:
        found = Templates.from_arrays(cached("templates", (common, outputs), separable))
        blocks += found.blocks
        distance[n_bins : len(found)] = found.distance[n_bins:]
    if ISW_LENSING in direct:
        blocks.append(isw_lensing_block(len(distance) - 1, spectra, experiment.fields, root_weight))
    return Templates(tuple(blocks), lmax, tuple(direct), distance, blur)


def _direct_rule(
    outputs: dict[str, int],
    cosmology: Cosmology,
    transfer: Transfer,
    experiment: Experiment,
    root_weight: np.ndarray,
    tolerance: float,
) -> _Found:
    setting = cosmology, transfer, experiment.fields, root_weight
    gauge = Gauge(
        exact_direct([*outputs], [*outputs.values()], *setting), experiment.lmin, effort=8
    )
    allowed = 0.8 * tolerance * gauge.norm
    rule = gauge.exact.reweighted(gauge.greedy_rule(allowed / 2))
    return [gauge.compress(rule, allowed)], gauge.reference


def _checked(
    found: Sequence[_Found],
    norms: Sequence[np.ndarray],
    root_weight: np.ndarray,
    experiment: Experiment,
    n_outputs: int,
) -> tuple[Templates, float]:
    """Return the templates with their distances, and the largest among those with information."""
    distance, blur = distances(found, root_weight, experiment.lmin, n_outputs)
    judged = informative(np.sum(norms, axis=0)) if norms else np.ones(n_outputs, bool)
    blocks = tuple(block for some, _ in found for block in some)
    templates = Templates(blocks, experiment.lmax, (), np.where(judged, distance, 1.0), blur)
    return templates, distance[judged].max(initial=0)
