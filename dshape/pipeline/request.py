"""What was last asked of a store, and which simulations its work holds."""

import dataclasses
from typing import Any

from dshape._cache import digest
from dshape._errors import InputError
from dshape._filesystem import patient
from dshape.pipeline import arrays, entries
from dshape.pipeline.inputs.analysis import Analysis, Request
from dshape.pipeline.inputs.load import Inputs
from dshape.pipeline.setup import CODE
from dshape.pipeline.store import REQUEST, SCRATCH, Store


def _recorded(store: Store) -> dict[str, Any]:
    return store.read_json(REQUEST, "request", "config", "sources", "finished") or {}


def recorded_linear_term(store: Store) -> str | None:
    """Return the linear term of the latest request, if any work may rest on it."""
    recorded = _recorded(store)
    return Request(**recorded["request"]).linear_term if recorded and store.holds_work() else None


def clear_foreign_scratch(store: Store) -> None:
    """Delete the part sums of other code, which may have cut and packed them otherwise."""
    if _recorded(store).get("code") != CODE:
        store.remove(SCRATCH)


@patient
def record_request(store: Store, analysis: Analysis) -> None:
    """Store the request, refusing simulations that are not those already weighted."""
    if not (recorded := _recorded(store)) and store.holds_work():
        raise InputError(
            f"{store.root / REQUEST} is missing, so the simulations in the stored work are "
            "unknown; restore it, or choose another directory."
        )
    sources, inputs, request = recorded.get("sources", {}), analysis.inputs, analysis.request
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
    content = {"request": dataclasses.asdict(request), "config": analysis.record}
    store.write_json(REQUEST, content | {"sources": sources, "code": CODE, "finished": False})


def _is_used(store: Store, sky: str) -> bool:
    """Return whether stored work may hold `sky`, even if its own entry has been deleted."""
    averaged = sky.startswith("linear") and (store.has("q_mean") or store.has("q_sum"))
    return averaged or any(
        arrays.is_stored(store, of(sky)) for of in (entries.weighted, entries.cubic)
    )


def _has_same_values(store: Store, inputs: Inputs, purpose: str, index: int) -> bool:
    """Return whether a simulation's files hold what was weighted, as after a move or a copy."""
    files, entry = inputs.simulations, entries.origin(f"{purpose}-{index}")
    if not (files and files.count(purpose) and inputs.footprint and arrays.is_stored(store, entry)):
        return False
    origin = arrays.read(store, entry)
    known = str(origin) if origin.dtype.kind == "U" else origin.tobytes().hex()  # text in format 1
    return known == digest(files.load(purpose, index, inputs.footprint))


def record_finished(store: Store) -> None:
    """Note that the result and the figure are those of the latest request."""
    store.write_json(REQUEST, _recorded(store) | {"finished": True})


def is_finished(store: Store) -> bool | None:
    """Return whether the latest request has been met, or None if there is none yet."""
    content = _recorded(store)
    return content["finished"] and store.has_result() if content else None


def recorded_request(store: Store) -> tuple[Request, dict[str, Any]]:
    """Return the latest request, and its configuration."""
    if not (content := _recorded(store)):
        raise InputError(
            f"{store.directory} holds no run, or one that is still making its templates."
        )
    return Request(**content["request"]), content["config"]
