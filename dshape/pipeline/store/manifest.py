"""The one observation of a store: saving it, reading it, and refusing another."""

import dataclasses
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from dshape._cache import Arrays
from dshape._errors import InputError
from dshape._pixels import pixels_from_json
from dshape.cosmology import Cosmology, Spectra
from dshape.experiment import Experiment, Footprint
from dshape.files.maps.masks import LEAST_WEIGHT
from dshape.pipeline.description import Observation, WeightingSettings
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.inputs.load import check_against_model
from dshape.pipeline.store import old_formats
from dshape.pipeline.store.directory import INPUTS, MANIFEST, SPECTRA, Store
from dshape.sky.drawn import DrawSettings

_ARRAY_NAMES = {
    "beam": "the beam (experiment.beam_fwhm_arcmin, beam, transfer or pixel_window)",
    "noise": "the noise (experiment.noise_uk_arcmin, noise_spectrum or data.half_missions)",
    "mask": "the mask (data.mask, or the bad pixels of data.map)",
    "noise_variance": "experiment.noise_variance, noise_inverse_variance or noise_hits",
    "theory": "experiment.theory",
}
_SPECTRA = ("tt", "te", "ee", "bb", "tphi", "ephi")


def open_observation(store: Store, analysis: Analysis, announce: Callable[[], None]) -> Observation:
    """Return the stored observation if it is that of `analysis`, or else store that one."""
    wanted = analysis.observation
    if store.has(MANIFEST):
        stored = load_observation(store, wanted.weighting_settings.cg_max_iterations)
        if not (changes := _changes(stored, wanted)):
            check_against_model(analysis.inputs, stored.spectra)
            return stored
        if store.holds_work():
            raise InputError(
                f"The work stored in {store.directory} would be stale, because of a change in "
                f"{'; '.join(changes)}. Undo the change, or choose another directory."
            )
    announce()
    check_against_model(analysis.inputs, wanted.spectra)
    if wanted.footprint:  # a copy tries the weighting, so that its arrays are not kept
        _ = dataclasses.replace(wanted, stored_spectra=wanted.spectra).weighting, wanted.unlensed
    store.empty()
    save_observation(store, wanted)
    return wanted


def save_observation(store: Store, observation: Observation) -> None:
    """Store `observation`. The manifest comes last and marks it whole."""
    store.write(INPUTS, **_arrays(observation))
    spectra = {name: getattr(observation.spectra, name) for name in _SPECTRA}
    unlensed = {} if observation.unlensed is None else {"unlensed": observation.unlensed}
    store.write(SPECTRA, **spectra, **unlensed)
    store.write_json(MANIFEST, {"keys": _keys(observation), "token": uuid.uuid4().hex})


def stored_token(store: Store) -> str | None:
    """Return what tells the stored observation from any other that was at the same path."""
    return (store.read_json(MANIFEST, "keys", "token") or {}).get("token")


def load_observation(store: Store, cg_max_iterations: int = 1) -> Observation:
    """Read what `save_observation` stored.

    Every stored weighting has converged, so the steps that it was allowed are no part of that.
    """
    if not (manifest := store.read_json(MANIFEST, "keys", "token")):
        raise InputError(f"{store.directory} holds no run; give the directory of `dshape run`.")
    keys, arrays = old_formats.observation_keys(manifest), store.read(INPUTS)
    keys["weighting.cg_max_iterations"] = cg_max_iterations
    spectra, pixels = store.read(SPECTRA), keys["pixels"]
    maps = arrays.get("mask"), arrays.get("noise_variance")

    def section(name: str) -> dict[str, Any]:
        return {k.partition(".")[2]: v for k, v in keys.items() if k.startswith(f"{name}.")}

    return Observation(
        Experiment(beam=arrays["beam"], noise=arrays["noise"], **section("experiment")),
        pixels and Footprint(pixels_from_json(pixels), *maps),
        Cosmology(**section("cosmology")),
        Spectra(*arrays["theory"]) if "theory" in arrays else None,
        WeightingSettings(**section("weighting")),
        DrawSettings(**section("monte_carlo"), **section("data")),
        Spectra(*(spectra[name] for name in _SPECTRA)),
        spectra.get("unlensed"),
    )


def _keys(observation: Observation) -> dict[str, Any]:
    """Return the plain values under the configuration's names, which a release never changes."""
    experiment, draws = observation.experiment, observation.draw_settings
    weighting = observation.weighting_settings
    return {f"cosmology.{key}": value for key, value in vars(observation.cosmology).items()} | {
        "experiment.fields": str(experiment.fields),
        "experiment.lmin": experiment.lmin,
        "experiment.lmax": experiment.lmax,
        "weighting.method": weighting.method,
        "weighting.inpaint_iterations": weighting.inpaint_iterations,
        "weighting.cg_tolerance": weighting.cg_tolerance,
        "monte_carlo.seed": draws.seed,
        "monte_carlo.noise_seed": draws.noise_seed,
        "monte_carlo.lensed": draws.lensed,
        "data.null": draws.null,
        "pixels": observation.footprint and observation.footprint.pixels.to_json(),
    }


def _arrays(observation: Observation) -> Arrays:
    """Return the inputs that are compared by value, so that a moved file is no change."""
    footprint, theory = observation.footprint, observation.theory
    arrays = {
        "beam": observation.experiment.beam,
        "noise": observation.experiment.noise,
        "mask": footprint and footprint.mask,
        "noise_variance": footprint and footprint.noise_variance,
        "theory": theory and [getattr(theory, name) for name in _SPECTRA],
    }
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _changes(stored: Observation, wanted: Observation) -> list[str]:
    """Name the inputs in which two observations differ."""
    old, new = _keys(stored), _keys(wanted)
    if changed := [key for key in sorted(old) if old[key] != new[key]]:
        # The arrays may then differ only in consequence.
        return [f"{key} (was {old[key]!r}, now {new[key]!r})" for key in changed]
    old, new = _arrays(stored), _arrays(wanted)
    return [text for key, text in _ARRAY_NAMES.items() if _differ(key, old.get(key), new.get(key))]


def _differ(key: str, old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None:
        return old is not new
    # Round-off is allowed for, since a pixel window may be computed again on another machine.
    slack = LEAST_WEIGHT if key == "mask" else 0  # smaller weights count as zero
    return old.shape != new.shape or not np.allclose(old, new, 1e-6, slack, equal_nan=True)
