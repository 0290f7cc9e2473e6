"""A grid of direct features or resonances: the best phase at each frequency, and the global p."""

import os
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from dshape._errors import DshapeWarning, InputError
from dshape.inference.likelihood import sigmas
from dshape.inference.measurement import Measurement
from dshape.models.registry import MODELS, shape_of

if TYPE_CHECKING:
    import xarray as xr

_LEAST_SINE = 0.1  # of the difference between two phases that span all the others
_DRAWS_AT_ONCE = 4096


def scan_frequencies(
    result: "str | os.PathLike[str] | xr.Dataset",
    family: str | None = None,
    *,
    draws: int = 10_000,
    rng: int | np.random.Generator = 0,
) -> "xr.Dataset":
    """Maximise over the phase at each frequency of a run's direct templates.

    Parameters
    ----------
    result
        What `run` or `forecast` returns, its directory, or an export. ``estimator.direct`` must
        hold a grid such as ``"feature:omega=10:1000:100"``.
    family
        ``"feature"``, ``"resonance"``, or either with ``"-equilateral"``, if the run has several.
    draws, rng
        How many realisations of the noise to draw from the Fisher matrix, and their seed.

    Returns
    -------
    xarray.Dataset
        Over ``omega`` or ``C``: the amplitude ``fnl`` ≥ 0, its ``phase``, its error ``sigma`` at
        that phase, and ``snr``, whose square is χ² with two degrees of freedom for noise. Also the
        global ``p_value`` of the largest ``snr`` and its ``significance`` in σ, from the draws, and
        ``p_value_simulations`` from the run's own, whose ``snr_simulations`` is over ``sim`` too.
        A forecast has only ``sigma``, at the least and the most sensitive ``extreme`` phase.
    """
    import xarray as xr

    if draws < 1:
        raise InputError(f"draws = {draws}; give at least 1.")
    measurement = Measurement.load(result)
    direct = measurement._direct_estimates()
    if measurement._is_null:
        warnings.warn(
            f"{measurement.name} is a null test, but sigma, snr and p_value take the Fisher errors "
            "of a sky, which hide a failure; judge it by p_value_simulations.",
            DshapeWarning,
            stacklevel=2,
        )
    family, frequencies, pairs, phases = _grid(direct.names, family)
    key, fisher = MODELS[family].frequency, direct.fisher[np.ix_(pairs.ravel(), pairs.ravel())]
    # From the amplitudes of sin θ and cos θ to those of the two templates.
    basis = np.linalg.inv(np.stack([np.cos(phases), np.sin(phases)], axis=1))
    blocks = basis.swapaxes(1, 2) @ direct.fisher[pairs[:, :, None], pairs[:, None]] @ basis
    if not (values := np.linalg.eigvalsh(np.nan_to_num(blocks))).min() > 0:
        raise InputError(
            f"At {key} = {frequencies[values[:, 0].argmin()]:g} the two phases cannot be told "
            "apart; raise monte_carlo.n_fisher, or leave that frequency out."
        )
    coordinates = {key: (key, frequencies, {"units": "Mpc"} if key == "omega" else {})}
    scanned = xr.Dataset(coords=coordinates, attrs={"family": family, "kind": measurement.kind})
    if measurement.kind == "forecast":
        scanned["sigma"] = ((key, "extreme"), values**-0.5)
        return scanned.assign_coords(extreme=["least", "most"])
    covariance = np.linalg.inv(blocks)

    def fitted(numerators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take (sky, frequency, template) to the two amplitudes and the S/N."""
        own = np.einsum("fta,sft->sfa", basis, numerators)
        amplitudes = np.einsum("fab,sfb->sfa", covariance, own)
        return amplitudes, np.sqrt((amplitudes * own).sum(axis=2))

    (amplitudes,), (snr,) = fitted(direct.numerator[None, pairs])
    phase = np.arctan2(amplitudes[:, 1], amplitudes[:, 0])
    unit = np.column_stack([np.cos(phase), np.sin(phase)])
    sigma = np.einsum("fa,fab,fb->f", unit, blocks, unit) ** -0.5
    variances, directions = np.linalg.eigh(fisher)
    root, generator = directions * np.sqrt(variances.clip(0)), np.random.default_rng(rng)
    exceeded = 0
    for start in range(0, draws, _DRAWS_AT_ONCE):
        noise = generator.standard_normal((min(_DRAWS_AT_ONCE, draws - start), len(root))) @ root.T
        exceeded += (fitted(noise.reshape(-1, *pairs.shape))[1].max(axis=1) >= snr.max()).sum()
    columns = {"fnl": np.hypot(*amplitudes.T), "phase": phase, "sigma": sigma, "snr": snr}
    scanned = scanned.assign({name: (key, column) for name, column in columns.items()})
    p_value = (exceeded + 1) / (draws + 1)
    scanned = scanned.assign(p_value=p_value, significance=sigmas(p_value))
    if len(direct.simulations):
        skies = fitted((direct.simulations * np.diag(direct.fisher))[:, pairs])[1]
        scanned["snr_simulations"] = (("sim", key), skies)
        above = (skies.max(axis=1) >= snr.max()).sum()
        scanned["p_value_simulations"] = (above + 1) / (len(skies) + 1)
    return scanned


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
            f"Give family = {' or '.join(map(repr, found))}."
            if found
            else 'The run has no grid; add one to estimator.direct, as "feature:omega=10:500:50".'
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
