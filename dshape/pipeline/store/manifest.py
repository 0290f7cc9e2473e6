"""The one observation of a store: saving it, reading it, and refusing another."""

import dataclasses
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from dshape._cache import Arrays, digest
from dshape._errors import InputError
from dshape._pixels import pixels_from_json
from dshape.cosmology import Cosmology, Spectra
from dshape.experiment import Experiment, Footprint, Instrument
from dshape.files.maps.masks import LEAST_WEIGHT
from dshape.pipeline.description import Observation, WeightingSettings
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.inputs.instruments import check_skies
from dshape.pipeline.inputs.weighting import warn_if_wasteful, with_method
from dshape.pipeline.store import old_formats
from dshape.pipeline.store.directory import (
    INPUTS,
    MANIFEST,
    RESTORE,
    SPECTRA,
    Store,
    explained_read,
)
from dshape.sky.drawn import DrawSettings
from dshape.sky.filters import Function, filter_from_json, same_signature
from dshape.sky.weighting.classes import Depths, factors_of

_ARRAY_NAMES = {
    "beam": "the beam (experiment.beam_fwhm_arcmin, beam, transfer, calibration or pixel_window)",
    "noise": "the noise (experiment.noise_uk_arcmin, noise_spectrum or data.half_missions)",
    "mask": (
        "the mask (data.mask, the bad pixels of data.map, or the floor of a map of the depth, "
        "which is 0 in a run that began before format 5)"
    ),
    "noise_variance": "experiment.noise_variance, noise_inverse_variance or noise_hits",
    "filter": "what the function of experiment.filter does",
    "theory": "experiment.theory",
    "coverage": "the masks, depths or f_sky",
}
_SPECTRA = ("tt", "te", "ee", "bb", "tphi", "ephi")


def open_observation(
    store: Store, analysis: Analysis, announce: Callable[..., None]
) -> Observation:
    """Return the stored observation if it is that of `analysis`, or else store that one."""
    wanted, settings = analysis.observation, analysis.observation.weighting_settings
    # A directory keeps the weighting with which its work began, unless another is asked for.
    if store.has(MANIFEST) and (settings.method or store.holds_work()):
        stored = load_observation(store, settings.cg_max_iterations)
        method = settings.method or stored.weighting_settings.method
        same = wanted.weighted_by(method)
        if not old_formats.keeps_depths(store):
            same = dataclasses.replace(same, stored_depths=None)
        if not (changes := _changes(stored, same)):
            check_skies(analysis.inputs, stored.spectra)
            warn_if_wasteful(stored)
            return stored
        if store.holds_work():
            raise InputError(
                f"The work stored in {store.directory} would be stale, because of a change in "
                f"{'; '.join(changes)}. Undo the change, or choose another directory."
            )
    announce()
    check_skies(analysis.inputs, wanted.spectra)
    wanted = with_method(wanted, announce)
    warn_if_wasteful(wanted)
    if wanted.has_pixels:  # a copy tries the weighting, so that its arrays are not kept
        _ = dataclasses.replace(wanted, stored_spectra=wanted.spectra).weighting, wanted.unlensed
    store.empty()
    save_observation(store, wanted)
    return wanted


def save_observation(store: Store, observation: Observation) -> None:
    """Store `observation`. The manifest comes last and marks it whole."""
    depths = observation.stored_depths
    store.write(
        INPUTS,
        **_arrays(observation),
        **({"areas": depths.areas, "levels": depths.levels} if depths else {}),
    )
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
    arrays, spectra = store.read(INPUTS), store.read(SPECTRA)
    with explained_read(store.root / MANIFEST, RESTORE):  # before format 5 it had no checksum
        keys = old_formats.observation_keys(manifest)
        keys["weighting.cg_max_iterations"] = cg_max_iterations
        return _observation(keys, arrays, spectra)


def _observation(keys: dict[str, Any], arrays: Arrays, spectra: Arrays) -> Observation:
    return Observation(
        tuple(_instrument(name, keys, arrays) for name in keys["instruments"]),
        Cosmology(**_section(keys, "cosmology.")),
        Spectra(*arrays["theory"]) if "theory" in arrays else None,
        WeightingSettings(**_section(keys, "weighting.")),
        DrawSettings(**_section(keys, "monte_carlo."), **_section(keys, "data.")),
        Spectra(*(spectra[name] for name in _SPECTRA)),
        spectra.get("unlensed"),
        Depths(arrays["areas"], arrays["levels"]) if "areas" in arrays else None,
    )


def _section(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}


def _instrument(name: str, keys: dict[str, Any], arrays: Arrays) -> Instrument:
    if name:
        keys, arrays = (_section(values, f"instruments.{name}.") for values in (keys, arrays))
    fields, footprint = keys["experiment.fields"], None
    ends = [np.broadcast_to(keys[f"experiment.{end}"], len(fields)) for end in ("lmin", "lmax")]
    ranges = tuple(map(tuple, np.transpose(ends).tolist()))
    experiment = Experiment(
        fields=fields,
        lmin=int(ends[0].min()),
        lmax=int(ends[1].max()),
        beam=arrays["beam"],
        noise=arrays["noise"],
        _ranges=ranges if len(set(ranges)) > 1 else None,
    )
    if keys["pixels"]:
        maps = arrays.get("mask"), arrays.get("noise_variance")
        applied = filter_from_json(keys["experiment.filter"], arrays.get("filter", ()))
        footprint = Footprint(pixels_from_json(keys["pixels"]), *maps, applied)
    return Instrument(experiment, footprint, name)


def identity(observation: Observation) -> str:
    """Return a digest that is the same only for observations which may share a store."""
    return digest(_keys(observation), _arrays(observation))


def _keys(observation: Observation) -> dict[str, Any]:
    """Return the plain values under the configuration's names, which a release never changes."""
    draws, weighting = observation.draw_settings, observation.weighting_settings
    keys = {f"cosmology.{key}": value for key, value in vars(observation.cosmology).items()} | {
        "instruments": [one.name for one in observation.instruments],
        "weighting.method": weighting.method,
        "weighting.inpaint_iterations": weighting.inpaint_iterations,
        "weighting.cg_tolerance": weighting.cg_tolerance,
        "monte_carlo.seed": draws.seed,
        "monte_carlo.noise_seed": draws.noise_seed,
        "monte_carlo.lensed": draws.lensed,
        "data.null": draws.null,
    }
    for one in observation.instruments:
        experiment, footprint = one.experiment, one.footprint
        lmin, lmax = np.transpose(experiment._ranges or (experiment.lmin, experiment.lmax)).tolist()
        own = {
            "experiment.fields": str(experiment.fields),
            "experiment.lmin": lmin,
            "experiment.lmax": lmax,
            "experiment.filter": footprint and footprint.filter and footprint.filter.to_json(),
            "pixels": footprint and footprint.pixels.to_json(),
        }
        keys |= {one.prefix + key: value for key, value in own.items()}
    return keys


def _arrays(observation: Observation) -> Arrays:
    """Return the inputs that are compared by value, so that a moved file is no change."""
    theory, depths = observation.theory, observation.stored_depths
    arrays: dict[str, Any] = {"theory": theory and [getattr(theory, name) for name in _SPECTRA]}
    if depths:  # in sums that round-off in the levels cannot move
        shallow = np.hstack([depths.levels > 0, 1 / factors_of(depths.levels)])
        arrays["coverage"] = shallow.T * depths.areas @ shallow
    for one in observation.instruments:
        footprint, applied = one.footprint, one.footprint and one.footprint.filter
        own = {
            "beam": one.experiment.beam,
            "noise": one.experiment.noise,
            "mask": footprint and footprint.mask,
            "noise_variance": footprint and footprint.noise_variance,
            "filter": applied.signature if isinstance(applied, Function) else None,
        }
        arrays |= {one.prefix + key: value for key, value in own.items()}
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _changes(stored: Observation, wanted: Observation) -> list[str]:
    """Name the inputs in which two observations differ."""
    old, new = _keys(stored), _keys(wanted)
    if old["instruments"] != new["instruments"]:
        was, now = (", ".join(keys["instruments"]) or "one with no name" for keys in (old, new))
        return [f"the instruments (were {was}, now {now})"]
    if changed := [key for key in sorted(old.keys() & new) if old[key] != new[key]]:
        # The arrays may then differ only in consequence.
        return [f"{key} (was {old[key]!r}, now {new[key]!r})" for key in changed]
    old, new, changed = _arrays(stored), _arrays(wanted), []
    for key in sorted(old.keys() | new):
        owner, _, kind = key.rpartition(".")
        if _differ(kind, old.get(key), new.get(key)):
            changed.append(_ARRAY_NAMES[kind] + f" of {owner}" * bool(owner))
    return changed


def _differ(key: str, old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None:
        return True
    if key == "filter":
        return not same_signature(old, new)
    # Round-off is allowed for, since a pixel window may be computed again on another machine.
    slack = LEAST_WEIGHT if key == "mask" else 0  # smaller weights count as zero
    relative = 1e-4 if key == "coverage" else 1e-6
    return old.shape != new.shape or not np.allclose(old, new, relative, slack, equal_nan=True)
