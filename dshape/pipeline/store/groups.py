"""The groups of templates in a store: which of them serve a run, and making those that it lacks."""

import dataclasses
import json
import posixpath
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dshape._cache import digest
from dshape._errors import DshapeError
from dshape.binning import Binning
from dshape.estimator.jobs import chunk_edges
from dshape.pipeline.description import Draws, Group, GroupKey, Groups, Observation
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.store import old_formats
from dshape.pipeline.store.directory import (
    GROUPS,
    MANIFEST,
    RESTORE,
    TEMPLATES,
    Store,
    explained_read,
)
from dshape.templates.bands import Basis
from dshape.templates.build import Recipe, Runner, build_templates
from dshape.templates.separable import Templates, joined

_NOTE, _PROJECTION = "group.json", "projection.npz"
_NO_BASIS = "This run has no band tensor, which at its estimator.tolerance would save no time"
_MOST_OUTPUTS = 1024  # beyond which the 25 matrices of a corrected draw would fill the memory


def open_groups(
    store: Store,
    observation: Observation,
    analysis: Analysis,
    runner: Runner | None,
    announce: Callable[[str], None],
) -> Groups:
    """Return the groups that give the outputs of `analysis`, stored ones where they serve."""
    recipe, keys = analysis.recipe, stored_keys(store, observation)
    worked = [key for key in keys.values() if store.holds_work_in(key.folder)]

    def opened(key: GroupKey, sources: Sequence[Group] = (), basis: Basis | bool = False) -> Group:
        if key.folder in keys:
            return load_group(store, observation, keys[key.folder])
        announce(_why(key) if worked and not sources else "")
        group = _joined(key, sources) if sources else make_group(observation, key, runner, basis)
        if basis is True and not group.templates.basis:
            announce(_NO_BASIS)
        save_group(store, group)
        return group

    alike = (key for key in worked if not key.joins and bins_of(key.recipe) == bins_of(recipe))
    main = opened(next(alike, None) or main_key(recipe), basis=observation.has_pixels)
    lacking, added = set(recipe.direct) - set(main.templates.direct), []
    for key in worked:
        if key.extends == main.key.folder and lacking & set(key.recipe.direct):
            added.append(opened(key))
            lacking -= set(key.recipe.direct)
    if lacking:
        more = dataclasses.replace(recipe, binning=None, direct=sorted(lacking))
        key = _key(more, main.key.draws, extends=main.key.folder)
        added.append(opened(key, basis=main.templates.basis or False))
    if not added:
        return Groups(main)
    for group in added:
        _require_same_basis(store, main, group)

    sources, with_bins = [main, *added], not analysis.removal.labels <= set(main.templates.direct)
    folders = sorted(source.key.folder for source in sources)
    alike = (key for key in worked if bool(key.recipe.binning) == with_bins)
    covering = [k for k in alike if {*folders} <= {*k.joins}]
    direct = sorted(label for source in sources for label in source.templates.direct)
    bins = recipe.binning if with_bins else None
    whole = dataclasses.replace(recipe, binning=bins, direct=direct)
    smallest = min(covering, key=lambda k: len(k.joins), default=None)
    key = smallest or _key(whole, main.key.draws, joins=tuple(folders))
    _require_same_basis(store, main, together := opened(key, sources))
    return Groups(main, tuple(added), together)


def _why(key: GroupKey) -> str:
    """Say why a directory that holds work needs more."""
    if key.extends is not None:
        return f"Adding {', '.join(key.recipe.direct)} to the stored work"
    return (
        "The stored work has another [binning], estimator.tolerance or estimator.radii. What is "
        "finished is kept, but only its weighted skies serve this run"
    )


def _require_same_basis(store: Store, main: Group, other: Group) -> None:
    """Refuse a group that was made for other tensors than those of `main`, which it would use."""
    ours, theirs = (group.templates.basis for group in (other, main))
    if ours and not (theirs and np.array_equal(ours.duals, theirs.duals)):
        raise DshapeError(
            f"{store.root / other.key.folder} was made for another band basis than the run now "
            "has; delete that folder."
        )


def main_key(recipe: Recipe) -> GroupKey:
    """Return the key of the group with which a run begins."""
    n_outputs = len(recipe.binning or ()) + len(recipe.direct)
    return _key(recipe, Draws.PLAIN if n_outputs > _MOST_OUTPUTS else Draws.CORRECTED)


def _key(recipe: Recipe, draws: Draws, **relations: Any) -> GroupKey:
    key = GroupKey("", recipe, draws, **relations)
    return dataclasses.replace(key, folder=f"{GROUPS}/{digest(json.dumps(_note(key)))[:12]}")


def make_group(
    observation: Observation,
    key: GroupKey,
    runner: Runner | None = None,
    basis: Basis | bool = False,
) -> Group:
    """Build the templates of `key`, with `basis` as `build_templates` takes it."""
    setting = key.recipe, observation.experiment, observation.spectra
    templates = build_templates(*setting, runner=runner, weight=observation.weight, basis=basis)
    return Group(observation, key, templates, chunk_edges(templates))


def _joined(key: GroupKey, sources: Sequence[Group]) -> Group:
    parts = [source.templates for source in sources]
    templates = joined([(t, range(0 if key.recipe.binning else t.n_bins, len(t))) for t in parts])
    return Group(sources[0].observation, key, templates, chunk_edges(templates))


def bins_of(recipe: Recipe) -> dict[str, Any]:
    """Return, as JSON types, all that the templates of the bins depend on."""
    keys = None
    if binning := recipe.binning:
        names = "k_min", "k_max", "per_octave", "k3_min", "x_min", "edges", "shapes"
        keys = {name: np.asarray(getattr(binning, name)).tolist() for name in names}
        keys["projection"] = binning._kind
        if binning._kind == "matrix":
            keys["digest"] = digest(np.asarray(binning.projection, float))
    return {"binning": keys, "tolerance": recipe.tolerance, "greedy": recipe.greedy}


def _note(key: GroupKey) -> dict[str, Any]:
    relations = {"extends": key.extends, "joins": key.joins}
    draws = {"draws": key.draws, "spills": key.spills}
    return bins_of(key.recipe) | {"direct": key.recipe.direct} | relations | draws


def save_group(store: Store, group: Group) -> None:
    """Store `group`. Its note comes last and marks it whole."""
    folder, binning = group.key.folder, group.key.recipe.binning
    store.write(f"{folder}/{TEMPLATES}", edges=group.edges, **group.templates.to_arrays())
    if binning and binning._kind == "matrix":
        store.write(f"{folder}/{_PROJECTION}", projection=np.asarray(binning.projection))
    store.write_json(f"{folder}/{_NOTE}", _note(group.key))


def stored_keys(store: Store, observation: Observation) -> dict[str, GroupKey]:
    """Return the key of every group in `store`, by its folder."""
    with explained_read(store.root / MANIFEST, RESTORE):
        notes, keys = old_formats.group_notes(store), {}
    for folder in store.group_folders():
        if note := store.read_json(f"{folder}/{_NOTE}", "binning", "direct", "draws"):
            notes[folder] = note
        elif store.holds_work_in(folder):
            raise DshapeError(
                f"{store.root / folder / _NOTE} is missing; restore it, or delete that folder."
            )
    for folder, note in notes.items():
        with explained_read(store.root / folder, RESTORE):  # before format 5, with no checksum
            keys[folder] = _noted_key(store, observation, folder, note)
    return keys


def _noted_key(
    store: Store, observation: Observation, folder: str, note: dict[str, Any]
) -> GroupKey:
    if binning := note["binning"]:
        if binning["projection"] == "matrix":
            name = note.get("projection_file", f"{folder}/{_PROJECTION}")
            binning["projection"] = store.read(name, "projection")["projection"]
        binning = Binning(**{key: value for key, value in binning.items() if key != "digest"})
    options = observation.cosmology, note["tolerance"], note["greedy"]
    relations = note["extends"], tuple(note["joins"])
    recipe = Recipe(binning, note["direct"], *options)
    return GroupKey(folder, recipe, Draws(note["draws"]), *relations, note["spills"])


def load_group(store: Store, observation: Observation, key: GroupKey) -> Group:
    """Read what `save_group` stored."""
    arrays = old_formats.templates(store.read(posixpath.join(key.folder, TEMPLATES)))
    return Group(observation, key, Templates.from_arrays(arrays), arrays["edges"])
