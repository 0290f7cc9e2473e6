"""A grid of features or resonances: the best phase at each frequency, and the global p."""

import dataclasses
import os
from collections import defaultdict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dshape._errors import InputError, warn_user
from dshape.inference.cautions import warn_of_covariance, warn_of_scatter
from dshape.inference.direct import DirectEstimates
from dshape.inference.grids import allocate, fill, warn_of_failures
from dshape.inference.likelihood import sigmas
from dshape.inference.look_elsewhere import check_draws
from dshape.inference.measurement import Measurement
from dshape.inference.scan import point_by_point
from dshape.inference.scatter import Scatter
from dshape.models.collider.masses import real_numbers
from dshape.models.registry import MODELS, shape_of
from dshape.models.template import Template

_LEAST_SINE = 0.1  # of the difference between two phases that span all the others
_DRAWS_AT_ONCE = 4096
_GIVE_FREQUENCIES = "give a family and frequencies, to fit them from the triplets"


def scan_frequencies(
    result: "Measurement | str | os.PathLike[str] | xr.Dataset",
    family: str | None = None,
    *,
    frequencies: ArrayLike | None = None,
    draws: int = 10_000,
    rng: int | np.random.Generator = 0,
) -> xr.Dataset:
    """Maximise over the phase at each frequency, from a run's triplets or its direct templates.

    Parameters
    ----------
    result
        What `run` or `forecast` returns, its directory, an export or a `Measurement`. The errors
        come from the simulations under that covariance, and else from the Fisher matrix.
    family
        ``"feature"``, ``"resonance"``, or either with ``"-equilateral"``. It may be left out if
        the run's direct templates are used, and are of one family.
    frequencies
        The values of ω in Mpc, or of C, to fit from the triplets. Without them,
        ``estimator.direct`` must hold a grid such as ``"feature:omega=10:1000:100"``.
    draws, rng
        How many realisations of the noise to draw, 10⁸ at most, and their seed.

    Returns
    -------
    xarray.Dataset
        Over ``omega`` or ``C``: the amplitude ``fnl`` ≥ 0, its ``phase``, its error ``sigma`` at
        that phase, and ``snr``, whose square is χ² with two degrees of freedom for noise (or
        Hotelling's T², where simulations set the errors). Also the
        global ``p_value`` of the largest ``snr`` and its ``significance`` in σ, from the draws, and
        ``p_value_simulations`` from the run's own, whose ``snr_simulations`` is over ``sim`` too.
        A forecast has only ``sigma``, at the least and the most sensitive ``extreme`` phase.
        With `frequencies`, ``unresolved`` and ``information`` are as in `Fit`, for the worse phase.
    """
    check_draws(draws)
    measurement = result if isinstance(result, Measurement) else Measurement.load(result)
    if frequencies is None:
        grid = _of_direct(measurement, family)
    else:
        grid = _of_models(measurement, family, frequencies)
    key, data, skies, root = MODELS[grid.family].frequency, grid.data, grid.skies, grid.root
    sets_errors = measurement.covariance_kind == "simulations" and grid.scatter is not None
    if sets_errors:
        warn_of_covariance(measurement)
    elif measurement._is_null:
        warn_user(
            f"{measurement.name} is a null test, but sigma, snr and p_value take the Fisher errors "
            "of a sky, which hide a failure; judge it by p_value_simulations."
        )
    if not (values := np.linalg.eigvalsh(np.nan_to_num(blocks := grid.blocks))).min() > 0:
        raise InputError(
            f"At {key} = {grid.frequencies[values[:, 0].argmin()]:g} the two phases cannot be told "
            "apart; raise monte_carlo.n_fisher, or leave that frequency out."
        )
    coordinates = {key: (key, grid.frequencies, {"units": "Mpc"} if key == "omega" else {})}
    attributes = {"family": grid.family, "kind": measurement.kind} | grid.attributes
    scanned = xr.Dataset(
        {name: (key, v) for name, v in grid.caveats.items()}, coordinates, attributes
    )
    if measurement.kind == "forecast":
        scanned["sigma"] = ((key, "extreme"), values**-0.5)
        return scanned.assign_coords(extreme=["least", "most"])

    amplitudes = np.linalg.solve(blocks, data[..., None])[..., 0]
    phase = np.arctan2(amplitudes[:, 1], amplitudes[:, 0])
    unit = np.column_stack([np.cos(phase), np.sin(phase)])
    norm = np.einsum("fa,fab,fb->f", unit, blocks, unit)
    sigma, scatter = norm**-0.5, None
    # The covariances of each frequency's two numerators: in the data, and in the draws.
    noise = drawn = blocks
    if both := grid.scatter:
        along = np.vecdot(both.root.reshape(-1, *unit.shape), unit) / norm
        scatter = dataclasses.replace(both, root=along)
        if sets_errors:
            sigma = scatter.errors(scatter.sigma, sigma)
            noise, root = _as_simulated(both, blocks, root)
            drawn = np.einsum("rfa,rfb->fab", root, root)
        elif both.has_sky:
            warn_of_scatter(measurement, scatter.sigma, sigma)
    snr, generator, exceeded = _snr(data, noise), np.random.default_rng(rng), 0
    threshold = snr.max()
    if scatter and sets_errors and (n := scatter.dof) > 1:  # the χ² that is as rare as this T²
        threshold = np.sqrt((n - 1) * np.log1p(threshold**2 / n))
    for start in range(0, draws, _DRAWS_AT_ONCE):
        white = generator.standard_normal((min(_DRAWS_AT_ONCE, draws - start), len(root)))
        exceeded += (_snr(np.tensordot(white, root, 1), drawn).max(axis=1) >= threshold).sum()
    columns = {"fnl": np.hypot(*amplitudes.T), "phase": phase, "sigma": sigma, "snr": snr}
    columns |= {"fnl_scatter": scatter.sigma} if scatter else {}
    scanned = scanned.assign({name: (key, column) for name, column in columns.items()})
    p_value = (exceeded + 1) / (draws + 1)
    scanned = scanned.assign(p_value=p_value, significance=sigmas(p_value))
    if n := len(skies):
        if scatter and sets_errors and not scatter.is_rough:  # each is judged by the others
            own = skies - skies.mean(axis=0)
            noise = ((n - 1) * noise - n / (n - 1) * own[..., None] * own[..., None, :]) / (n - 2)
        simulated = _snr(skies, noise)
        scanned["snr_simulations"] = (("sim", key), simulated)
        scanned["p_value_simulations"] = ((simulated.max(axis=1) >= snr.max()).sum() + 1) / (n + 1)
    return scanned


@dataclasses.dataclass(frozen=True, eq=False)
class _Grid:
    """The numerators of sin θ and cos θ at each frequency."""

    family: str
    frequencies: np.ndarray
    data: np.ndarray  # (frequency, 2)
    skies: np.ndarray  # (sim, frequency, 2)
    scatter: Scatter | None  # of those, flattened; a combination has it with no skies
    blocks: np.ndarray  # (frequency, 2, 2): the Fisher matrix of each
    root: np.ndarray  # (row, frequency, 2): of the Fisher matrix of all
    caveats: dict[str, np.ndarray]  # (frequency,)
    attributes: dict[str, int]


def _of_direct(measurement: Measurement, family: str | None) -> _Grid:
    if measurement._modes and not isinstance(measurement._direct, DirectEstimates):
        raise InputError(f"{measurement.name} has no direct estimates; {_GIVE_FREQUENCIES}.")
    direct = measurement._direct_estimates()
    family, frequencies, pairs, phases = _grid(direct.names, family)
    # From the amplitudes of sin θ and cos θ to those of the two templates.
    basis = np.linalg.inv(np.stack([np.cos(phases), np.sin(phases)], axis=1))
    blocks = basis.swapaxes(1, 2) @ direct.fisher[pairs[:, :, None], pairs[:, None]] @ basis

    def of_phases(numerators: np.ndarray) -> np.ndarray:
        """Take those of the templates (sky, frequency, 2) to those of sin θ and cos θ."""
        return np.einsum("fta,sft->sfa", basis, numerators)

    (data,) = of_phases(direct.numerator[None, pairs])
    skies = of_phases((direct.simulations * np.diag(direct.fisher))[:, pairs])
    scatter = Scatter.of(skies.reshape(len(skies), data.size), has_sky=not measurement._is_null)
    fisher = np.nan_to_num(direct.fisher[np.ix_(pairs.ravel(), pairs.ravel())])
    variances, directions = np.linalg.eigh(fisher)
    root = of_phases((directions * np.sqrt(variances.clip(0))).T.reshape(-1, *pairs.shape))
    return _Grid(family, frequencies, data, skies, scatter, blocks, root, {}, {})


def _of_models(measurement: Measurement, family: str | None, given: ArrayLike) -> _Grid:
    families = [name for name, model in MODELS.items() if model.frequency]
    if family is None or family not in families:
        raise InputError(f"Give family = {' or '.join(map(repr, families))}.")
    key, frequencies = MODELS[family].frequency, np.unique(real_numbers(given, "frequencies"))
    if not len(frequencies):
        raise InputError("frequencies is empty; give one or more.")
    fitter = measurement._triplet_fitter if measurement._modes else measurement._bin_fitter(False)
    axes = {key: frequencies.tolist(), "phase": [0.0, np.pi / 2]}
    found = allocate((len(frequencies), 2), len(fitter))
    for end in frequencies[[0, -1]].tolist():  # which checks their range
        Template(family, phase=0, **{key: end})
    for n, (each, _) in enumerate(point_by_point(family, {}, axes, fitter.rule, "threads")):
        fill(found, n, each)
    warn_of_failures(fitter.rule, axes, found, np.zeros(found.doubt.shape, bool))
    fitter.warn_of_doubts()
    likelihood, simulations = fitter.likelihood, fitter.simulations()
    white = likelihood.whiten(found.values)
    skies = np.empty((0, *white.shape[:2])) if simulations is None else np.inner(simulations, white)
    return _Grid(
        family,
        frequencies,
        white @ likelihood.data,
        skies,
        likelihood.scatter and likelihood.scatter.through(white.reshape(-1, white.shape[-1])),
        white @ white.swapaxes(1, 2),
        np.moveaxis(white, -1, 0),
        {"unresolved": found.unresolved.max(axis=1), "information": found.information.min(axis=1)},
        {"triplets": 1} if fitter.modes else {},
    )


def _snr(numerators: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the root of χ² for `numerators` (..., 2) with these `covariances` (..., 2, 2)."""
    inverse = np.linalg.inv(covariances)
    return np.sqrt(np.vecdot(numerators, np.einsum("...ab,...b->...a", inverse, numerators)))


def _as_simulated(
    scatter: Scatter, blocks: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Fisher matrix's `blocks` and `root` as the simulations' `scatter` corrects them.

    `root` holds numerators, shape (row, frequency, 2). Only the correlations of the one that is
    returned have a meaning.
    """
    places = np.arange(scatter.root.shape[1]).reshape(-1, 2)
    noise = [scatter.part(at).covariance(block) for at, block in zip(places, blocks, strict=True)]
    flat = root.reshape(len(root), -1) / np.linalg.norm(root, axis=0).ravel()
    rows = scatter.correlated(flat.T).T
    return np.array(noise), rows.reshape(len(rows), -1, 2)


def _grid(
    labels: tuple[str, ...], family: str | None
) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """Return the family, its frequencies, and two templates and their phases for each."""
    found: dict[str, dict[float, list[tuple[int, float]]]] = defaultdict(lambda: defaultdict(list))
    for index, label in enumerate(labels):
        if key := (shape := shape_of(label)).model.frequency:
            given = dict(shape.parameters)
            found[shape.family][given[key]].append((index, given["phase"]))
    if family is None and len(found) == 1:
        (family,) = found
    if family is None or family not in found:
        raise InputError(
            f"Give family = {' or '.join(map(repr, found))}, or {_GIVE_FREQUENCIES}."
            if found
            else 'The run has no grid; add one to estimator.direct, as "feature:omega=10:500:50", '
            f"or {_GIVE_FREQUENCIES}."
        )
    chosen = []
    for frequency, (first, *others) in sorted(found[family].items()):
        sines = [abs(np.sin(phase - first[1])) for _, phase in others]
        if max(sines, default=0) < _LEAST_SINE:
            raise InputError(
                f"{labels[first[0]]} has no second phase to maximise over; add "
                f'"{family}:{MODELS[family].frequency}={frequency:g},phase={first[1]:g}-pi/2" to '
                "estimator.direct."
            )
        chosen.append([first, others[int(np.argmax(sines))]])
    table = np.array(chosen)
    return family, np.array(sorted(found[family])), table[..., 0].astype(int), table[..., 1]
