"""What was last asked of a store, and which simulations its work holds."""

import dataclasses
import posixpath
from collections.abc import Callable
from typing import Any

from dshape._cache import digest, source_digest
from dshape._errors import DamagedError, DshapeError, InputError
from dshape._filesystem import patient
from dshape.pipeline.description import Group, Groups, Observation, Purpose, Request, Sky
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.inputs.asked import Asked
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.store import chunks, entries, old_formats
from dshape.pipeline.store.directory import (
    MAPS,
    REQUEST,
    RESTORE,
    SCRATCH,
    SUMS,
    Store,
    explained_read,
)

# Tasks name their steps by number, so other code would silently add up the wrong ones.
CODE = source_digest()
_STORED = tuple(field.name for field in dataclasses.fields(Request))  # and so part of the format


@dataclasses.dataclass(frozen=True)
class Recorded:
    """The latest request, with its configuration and the folders of its groups."""

    request: Request
    requests: dict[str, Request]  # the latest that each group with bins has had, by its folder
    config: dict[str, Any]
    sources: dict[str, str]  # the fingerprint of each simulation that any run here has asked for
    finished: bool
    code: str | None  # the `CODE` that made the scratch entries
    asked: Asked | None  # unless it was made before format 7
    main: str
    added: list[str]
    joined: str | None

    def groups(self, load: Callable[[str], Group]) -> Groups:
        """Return its groups, given what loads the one in a folder."""
        joined = load(self.joined) if self.joined else None
        return Groups(load(self.main), tuple(map(load, self.added)), joined)


def recorded(store: Store) -> Recorded | None:
    """Return the latest request, or None if there is none yet."""
    if not (content := store.read_json(REQUEST, "config", "sources", "finished")):
        return None
    with explained_read(store.root / REQUEST, RESTORE):
        content = old_formats.request(store, content)
        asked = {k: Request(*(v[name] for name in _STORED)) for k, v in content["requests"].items()}
        state = content["config"], content["sources"], content["finished"], content.get("code")
        latest, rest = asked[content["groups"]["main"]], content.get("asked")
        whole = Asked.from_json(latest, content["config"], rest) if rest else None
        return Recorded(latest, asked, *state, whole, **content["groups"])


def last_request(store: Store, main: Group) -> Request | None:
    """Return the latest request of the group `main`, if any work may rest on it."""
    last = recorded(store)
    return last.requests.get(main.key.folder) if last and store.holds_work() else None


def _group_folders(store: Store) -> list[str]:
    return [*old_formats.group_notes(store), *store.group_folders()]


def clear_foreign_scratch(store: Store) -> None:
    """Delete the part sums of other code, which may have cut and packed them otherwise."""
    if (last := recorded(store)) and last.code != CODE:
        _clear_scratch(store)


def _clear_scratch(store: Store) -> None:
    for folder in _group_folders(store):
        store.remove(posixpath.join(folder, SCRATCH))


@patient
def checked_sources(store: Store, observation: Observation, analysis: Analysis) -> dict[str, str]:
    """Return the simulations' fingerprints, refusing any that are not those already weighted."""
    if not (last := recorded(store)) and store.holds_work():
        raise InputError(
            f"{store.root / REQUEST} is missing, so the simulations in the stored work are "
            "unknown; restore it, or choose another directory."
        )
    store, sources = store.surveyed(), last.sources if last else {}
    folders = _group_folders(store)
    for sky, source in fingerprints(analysis).items():
        if sources.get(str(sky), source) != source and _is_used(store, observation, folders, sky):
            # After a move or a copy, the files still hold what was weighted.
            own, at = _files_for(analysis, sky.purpose), (sky.purpose, sky.index)
            known = own and chunks.is_stored(store, origin := entries.origin(sky))
            pairs = zip(own, observation.instruments, strict=True) if known else ()
            values = digest(*(files.load(*at, one.grid) for files, one in pairs))
            if not (known and _weighted_digest(store, origin) == values):
                paths = [str(path) for files in own for path in files.paths(*at)]
                raise _stale(store, sky, " + ".join(paths) or source)
        sources[str(sky)] = source
    return sources


def _files_for(analysis: Analysis, purpose: Purpose) -> list[SimulationFiles]:
    return [files for files in analysis.files if files and files.count(purpose)]


def fingerprints(analysis: Analysis) -> dict[Sky, str]:
    """Return what identifies the source of each simulation."""
    return {
        Sky(purpose, n): " ".join(f.fingerprint(purpose, n) for f in _files_for(analysis, purpose))
        or "gaussian"
        for purpose, count in analysis.request.counts.items()
        for n in range(count)
    }


def _weighted_digest(store: Store, origin: entries.Entry) -> str:
    try:
        return chunks.read(store, origin).tobytes().hex()
    except DamagedError as error:
        raise DshapeError(
            f"{store.root / origin.name} is damaged, so a simulation that has moved or changed "
            f"cannot be compared with the one that was weighted; {RESTORE}."
        ) from error


def _stale(store: Store, sky: Sky, now: str) -> InputError:
    return InputError(
        f"The work stored in {store.directory} would be stale, because of a change in "
        f"simulations.files or simulations.{sky.purpose}: simulation {sky.index} is now {now}, "
        "which is not what was weighted. Undo the change, or choose another directory. Ranges in "
        "simulations.linear and simulations.covariance keep each file to its purpose when "
        "monte_carlo.n_linear changes."
    )


def _is_used(store: Store, observation: Observation, folders: list[str], sky: Sky) -> bool:
    """Return whether stored work may hold `sky`, even if its own entry has been deleted."""

    def holds(folder: str) -> bool:
        if sky.purpose is Purpose.LINEAR:
            return any(store.has(posixpath.join(folder, name)) for name in SUMS)
        terms = (posixpath.join(folder, name) for name in ("cubic", "tensor/cubic"))
        return any(chunks.is_stored(store, entries.of_sky(t, sky, "", any=0)) for t in terms)

    return chunks.is_stored(store, entries.weighted(observation, sky)) or any(map(holds, folders))


def record_request(
    store: Store, analysis: Analysis, groups: Groups, sources: dict[str, str]
) -> None:
    """Store the request, once nothing can refuse it."""
    folders = {
        "main": groups.main.key.folder,
        "added": [group.key.folder for group in groups.added],
        "joined": groups.joined and groups.joined.key.folder,
    }
    requests = last.requests if (last := recorded(store)) else {}
    requests[groups.main.key.folder] = analysis.request
    stored = {k: {name: getattr(v, name) for name in _STORED} for k, v in requests.items()}
    content = {"requests": stored, "config": analysis.record, "groups": folders}
    content["asked"] = Asked.of(analysis).to_json()
    store.write_json(REQUEST, content | {"sources": sources, "code": CODE, "finished": False})


def record_finished(store: Store, tasks: dict[str, int]) -> None:
    """Clear away the part sums, and note that the latest request, of these `tasks`, is done."""
    _clear_scratch(store)
    store.remove(MAPS)
    store.clear_leftovers()  # of workers that died meanwhile
    store.write_json(REQUEST, (store.read_json(REQUEST) or {}) | {"finished": True, "tasks": tasks})
