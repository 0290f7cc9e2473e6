"""Templates that meet the tolerance, as tasks which the caller may run anywhere."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from dshape._cache import Arrays, cached, source_digest
from dshape._errors import InputError
from dshape.binning import Binning
from dshape.cosmology import Cosmology, Spectra
from dshape.experiment import Experiment, ideal_weight
from dshape.models.registry import ISW_LENSING, NOT_PRIMORDIAL, STANDARD, in_order, shape_of
from dshape.templates.band_search import held_by, with_basis
from dshape.templates.bands import Basis
from dshape.templates.camb import Transfer, transfer_functions
from dshape.templates.distance import Comparison
from dshape.templates.foregrounds import FOREGROUNDS, foreground_block
from dshape.templates.ideal import Whitened, matrix_power
from dshape.templates.isw_lensing import isw_lensing_block
from dshape.templates.octaves import Octave, informative, octave_terms
from dshape.templates.piece_search import Search
from dshape.templates.pieces import direct_k_max, pieces_of
from dshape.templates.separable import Block, Templates
from dshape.templates.shortcuts import with_shortcuts

_DIRECT_TOLERANCE = 1e-3  # at most
# The shares of the tolerance that blocks may use, which leave the rest to the band basis.
_FOR_BINS, _FOR_SMOOTH = 0.75, 0.1
_LEAST_FOR_SMOOTH = 1e-6  # unless the tolerance is lower: single precision is near its end
_LEAST_SERIES_ERROR = 1e-4
# Their exact forms have converged over all that is allowed. The others' are checked in each run.
_PROVEN = (*STANDARD, "constant", "feature", "resonance")
_MOST_DOUBT = 1e-2
_ATTEMPTS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """Which templates to build: those of the bins, if any, and the `direct` ones."""

    binning: Binning | None
    direct: Sequence[str]
    cosmology: Cosmology
    tolerance: float  # the largest relative Fisher distance of a template from its exact form
    greedy: bool = False  # whether the bins' radii are chosen one by one, not as a window about r_*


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
    weight: np.ndarray | None = None,
    basis: Basis | bool = False,
) -> Templates:
    """Return the templates, from the disk cache if it has them.

    `transfer` replaces CAMB's, and `weight` (l, field, field) the experiment's ideal W. `basis`
    is the band basis through which to measure all that it holds, or whether to make one.
    """
    binning, cosmology, lmax = recipe.binning, recipe.cosmology, experiment.lmax
    direct = in_order(recipe.direct)
    weight = ideal_weight(experiment, spectra) if weight is None else weight
    root_weight, for_blocks = matrix_power(weight, 0.5), _FOR_BINS * recipe.tolerance
    n_bins, run = len(binning) if binning else 0, runner or _AtOnce()
    outputs = {name: n_bins + n for n, name in enumerate(direct) if name not in NOT_PRIMORDIAL}

    def transfer_to(k_max: float) -> Any:
        return transfer or run.task("transfer", _transfer, cosmology, lmax, k_max)

    def bins(binning: Binning) -> Arrays:
        functions = transfer_to(binning.k_edges[-1])
        setting = binning, cosmology, experiment, root_weight, recipe.tolerance
        octaves = [Octave(index, *setting) for index in range(len(octave_terms(binning)))]
        norms = [run.task("filters", octave.norm, functions) for octave in octaves]
        strictness = 1.0
        for _ in range(_ATTEMPTS):  # until an independent check finds them close enough
            arguments = functions, norms, strictness, recipe.greedy
            found = [run.task("radial-rule", octave.search, *arguments) for octave in octaves]
            check = run.task("check-rules", _checked, found, norms, root_weight, experiment, n_bins)
            templates, worst = run.value(check)
            if worst <= for_blocks:
                break
            strictness *= 0.7 * for_blocks / worst
        return templates.to_arrays()

    def separable() -> Arrays:
        search = Search(cosmology, experiment, root_weight, n_bins + len(outputs))
        arguments = outputs, recipe.tolerance, search, transfer_to, run
        blocks, distance, smooth = _direct_blocks(*arguments)
        found = Templates(tuple(blocks), lmax, (), distance, 0 * distance)
        return found.to_arrays() | {"smooth": smooth}

    code = source_digest()  # the cache serves only the code that filled it
    common = (code, cosmology, experiment.fields, root_weight, recipe.tolerance, transfer)
    blocks: list[Block] = []
    (distance, blur), smooth = np.zeros((2, n_bins + len(direct))), np.zeros(0, int)
    if outputs:  # first, since a formula may yet be refused
        arrays = cached("templates", (common, outputs), separable)
        found, smooth = Templates.from_arrays(arrays), arrays["smooth"]
        blocks += found.blocks
        distance[n_bins : len(found)] = found.distance[n_bins:]
    if binning:
        inputs = (common, binning.k_edges, octave_terms(binning), recipe.greedy)
        found = Templates.from_arrays(cached("templates", inputs, lambda: bins(binning)))
        blocks[:0] = found.blocks
        distance[:n_bins], blur[:n_bins] = found.distance, found.blur
    for output, name in enumerate(direct, n_bins):
        if name in FOREGROUNDS:
            blocks.append(foreground_block(name, output, experiment.fields, root_weight))
        elif name == ISW_LENSING:
            blocks.append(isw_lensing_block(output, spectra, experiment.fields, root_weight))
    templates = Templates(tuple(blocks), lmax, tuple(direct), distance, blur)
    if not basis:
        return templates
    most = recipe.tolerance, direct_tolerance(recipe.tolerance)
    limits = np.repeat(most, (n_bins, len(direct)))

    def for_maps() -> Arrays:
        marked = run.task("band-basis", with_shortcuts, templates, weight, recipe.tolerance)
        call = (with_basis, marked, smooth) if basis is True else (held_by, basis, marked)
        return run.value(run.task("band-basis", *call, weight, limits)).to_arrays()

    inputs_for_maps = code, templates, basis, weight, recipe.tolerance
    return Templates.from_arrays(cached("templates", inputs_for_maps, for_maps))


def _transfer(cosmology: Cosmology, lmax: int, k_max: float) -> Transfer:
    transfer = transfer_functions(cosmology, lmax, k_max)
    if camb := sys.modules.get("camb"):
        camb.free_global_memory()  # or a worker would keep its Bessel functions for good
    return transfer


def direct_tolerance(tolerance: float) -> float:
    """Return the distance that direct templates are held to."""
    return min(tolerance, _DIRECT_TOLERANCE)


def _direct_blocks(
    outputs: dict[str, int],
    tolerance: float,
    search: Search,
    transfer_to: Callable[[float], Any],
    run: Runner,
) -> tuple[list[Block], np.ndarray, np.ndarray]:
    """Return the blocks of the labelled `outputs`, the distances (output,), and the smooth ones."""
    k_max, most = direct_k_max(search.experiment.lmax), direct_tolerance(tolerance)
    targets, inherent = np.ones(search.n_outputs), np.zeros(search.n_outputs)
    doubted = np.zeros(search.n_outputs, bool)
    error = max(_LEAST_SERIES_ERROR, np.sqrt(most) / 10)
    for label, output in outputs.items():
        family = shape_of(label).family
        targets[output], doubted[output] = most, family not in _PROVEN
        inherent[output] = 2 * error**2 * family.startswith("resonance")
    pieces, transfer = pieces_of(outputs, search.cosmology, k_max, error), transfer_to(k_max)
    own = [np.unique(piece.terms.output) for piece in pieces]
    oscillating = [n for piece, some in zip(pieces, own, strict=True) if piece.reach for n in some]
    smooth = np.setdiff1d([*outputs.values()], oscillating).astype(int)
    targets[smooth] = max(_FOR_SMOOTH * most, min(most / 2, _LEAST_FOR_SMOOTH))
    counts = np.bincount(np.concatenate(own), minlength=search.n_outputs)
    # Pieces of one template cancel each other, so each is judged against the norm of their sum.
    values = {
        number: run.task("filters", search.values, piece, transfer)
        for number, piece in enumerate(pieces)
        if (doubted | (counts > 1))[own[number]].any()
    }
    norms = run.task("check-rules", search.norms, [*values.values()])
    if doubted.any():
        changes = [
            run.task("filters", search.doubt, pieces[number], transfer, usual)
            for number, usual in values.items()
            if doubted[own[number]].any()
        ]
        change, whole = run.value(run.task("check-rules", search.norms, changes)), run.value(norms)
        inherent += doubted * change / np.where(whole > 0, whole, np.inf)
        _refuse_unconverged(outputs, inherent)
    targets = np.maximum(targets - inherent, targets / 4)
    shares, missed, found = targets / counts.clip(1), counts > 0, {}
    for _ in range(_ATTEMPTS):
        for number, piece in enumerate(pieces):
            if missed[own[number]].any():
                arguments = piece, transfer, shares, norms
                found[number] = run.task("radial-rule", search.block, *arguments)
        blocks, distance = run.value(run.task("check-rules", search.checked, [*found.values()]))
        if not (missed := distance > targets).any():
            break
        shares = shares * np.where(missed, 0.7 * targets / distance.clip(targets), 1)
    return blocks, distance + inherent, smooth


def _refuse_unconverged(outputs: dict[str, int], distance: np.ndarray) -> None:
    for label, output in outputs.items():
        if not distance[output] <= _MOST_DOUBT:
            raise InputError(
                f'Cannot use the direct template "{label}": its integrals have not converged (the '
                f"distance to a finer rule is {distance[output]:.2g}). Its terms cancel too "
                "strongly, or it grows too fast with k; fit it to the bins instead."
            )


def _checked(
    found: Sequence[tuple[list[Block], Whitened]],
    norms: Sequence[np.ndarray],
    root_weight: np.ndarray,
    experiment: Experiment,
    n_outputs: int,
) -> tuple[Templates, float]:
    """Return the templates with their distances, and the largest among those with information."""
    blocks = tuple(block for some, _ in found for block in some)
    comparison = Comparison(
        [reference for _, reference in found], root_weight, n_outputs, n_outputs
    )
    (distance, blur), judged = comparison.of(blocks), informative(np.sum(norms, axis=0))
    templates = Templates(blocks, experiment.lmax, (), np.where(judged, distance, 1.0), blur)
    return templates, distance[judged].max(initial=0)
