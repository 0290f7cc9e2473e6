"""From a configuration to what is asked of a store, refusing all that can be refused at once."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

from dshape._cache import digest
from dshape._errors import DshapeWarning, InputError
from dshape.binning import Binning
from dshape.pipeline._config import Config, load_config
from dshape.pipeline._inputs import Inputs, load_inputs
from dshape.pipeline._setup import CODE
from dshape.pipeline._store import REQUEST, SCRATCH, Store
from dshape.pipeline._units import Request, cubic_entry, weighted_entry

ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | Config


def read_request(source: ConfigLike, *, forecast: bool) -> tuple[Inputs, Binning, Request]:
    """Read a configuration and its files."""
    config = load_config(source)
    if config.binning is None:
        raise InputError("There is no [binning]; add it, with k_min, k_max and per_octave.")
    if not forecast and not (config.data and config.data.map):
        raise InputError("data.map is missing; add it, or use `dshape forecast`, which needs none.")
    inputs, counts, samples = (
        load_inputs(config),
        config.monte_carlo,
        config.estimator.fisher_samples,
    )
    if forecast:
        inputs = dataclasses.replace(inputs, footprint=None, maps=None, simulations=None)
        return inputs, config.binning, Request(None, 0, 0, 0, samples)
    ideal = config.estimator.fisher == "ideal"
    if ideal and inputs.footprint and inputs.footprint.mask is not None:
        warnings.warn(
            'With estimator.fisher = "ideal" the mask enters only as f_sky, which biases the '
            'estimates, the squeezed ones most; use "monte-carlo" for a measurement.',
            DshapeWarning,
            stacklevel=3,
        )
    n_fisher = 0 if ideal else counts.n_fisher
    request = Request(digest(inputs.maps), counts.n_linear, counts.n_covariance, n_fisher, samples)
    return inputs, config.binning, request


def _recorded(store: Store) -> dict[str, Any]:
    return store.read_json(REQUEST, "request", "config", "sources", "finished") or {}


def clear_foreign_scratch(store: Store) -> None:
    """Delete the part sums of other code, which may have cut and packed them otherwise."""
    if _recorded(store).get("code") != CODE:
        store.remove(SCRATCH)


def record_request(store: Store, inputs: Inputs, request: Request) -> None:
    """Store the request, refusing simulations that are not those already weighted."""
    if not (recorded := _recorded(store)) and store.holds_work():
        raise InputError(
            f"{store.root / REQUEST} is missing, so the simulations in the stored work are "
            "unknown; restore it, or choose another directory."
        )
    sources = recorded.get("sources", {})
    files = inputs.simulations
    for purpose, count in (("linear", request.n_linear), ("covariance", request.n_covariance)):
        for index in range(count):
            sky, own = f"{purpose}-{index}", files and files.count(purpose)
            source = files.fingerprint(purpose, index) if files and own else "gaussian"
            changed = sources.get(sky, source) != source and _is_used(store, sky)
            if changed and not _has_same_values(store, inputs, purpose, index):
                now = " + ".join(map(str, files.paths(purpose, index))) if files and own else source
                raise InputError(
                    f"The work stored in {store.directory} would be stale, because of a change in "
                    f"simulations.files or simulations.{purpose}: simulation {index} is now {now}, "
                    "which is not what was weighted. Undo the change, or choose another directory. "
                    "Ranges in simulations.linear and simulations.covariance keep each file to its "
                    "purpose when monte_carlo.n_linear changes."
                )
            sources[sky] = source
    content = {"request": dataclasses.asdict(request), "config": inputs.config.as_dict()}
    store.write_json(REQUEST, content | {"sources": sources, "code": CODE, "finished": False})


def _is_used(store: Store, sky: str) -> bool:
    """Return whether stored work may hold `sky`, even if its own entry has been deleted."""
    averaged = sky.startswith("linear") and store.has("q_mean")
    return averaged or store.has(weighted_entry(sky)) or store.has(cubic_entry(sky))


def _has_same_values(store: Store, inputs: Inputs, purpose: str, index: int) -> bool:
    """Return whether a simulation's files hold what was weighted, as after a move or a copy."""
    files, entry = inputs.simulations, weighted_entry(f"{purpose}-{index}")
    if not (files and files.count(purpose) and inputs.footprint and store.has(entry)):
        return False
    return str(store.read(entry)["origin"]) == digest(files.load(purpose, index, inputs.footprint))


def record_finished(store: Store) -> None:
    """Note that the result and the figure are those of the latest request."""
    store.write_json(REQUEST, _recorded(store) | {"finished": True})


def is_finished(store: Store) -> bool | None:
    """Return whether the latest request has been met, or None if there is none yet."""
    content = _recorded(store)
    return content["finished"] and store.result.exists() if content else None


def recorded_request(store: Store) -> tuple[Request, dict[str, Any]]:
    """Return the latest request, and its configuration."""
    if not (content := _recorded(store)):
        raise InputError(
            f"{store.directory} holds no run, or one that is still making its templates."
        )
    return Request(**content["request"]), content["config"]
