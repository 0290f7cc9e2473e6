"""Stores of formats 1 to 3, read where they lie and handed on in today's form.

All had one instrument. The first two kept one group at the top of the store, with its settings
among the manifest's keys. Format 2 kept each later group as a store of its own under ``added``.
Format 1 kept .npz files for chunks.
"""

import re
from typing import Any

import numpy as np

from dshape._cache import Arrays
from dshape.pipeline.description import Draws
from dshape.pipeline.store.directory import INPUTS, MANIFEST, TEMPLATES, Store
from dshape.pipeline.store.entries import Entry

_FIRST_KEYED = 3
_CHUNKED = re.compile(r"(weighted|origin|cubic|fisher|linear/\d+|ideal/\w+)/([\w-]+)\.zarr")


def _is_old(content: dict[str, Any]) -> bool:
    return content.get("format_version", 1) < _FIRST_KEYED


def observation_keys(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a manifest of any format."""
    keys = manifest["keys"]
    if "instruments" not in keys:
        keys = keys | {"instruments": [""], "experiment.filter": None}
    if not _is_old(manifest):
        return keys
    flags = {name: bool(keys.get(name)) for name in ("monte_carlo.lensed", "data.null")}
    return {"monte_carlo.noise_seed": None, "pixels": keys["the nside of the maps"]} | keys | flags


def keeps_depths(store: Store) -> bool:
    """Tell whether a forecast here would have noted how its depth varies, as format 4 does."""
    return "instruments" in (store.read_json(MANIFEST) or {"keys": {}})["keys"]


def group_notes(store: Store) -> dict[str, dict[str, Any]]:
    """Return, by folder, what today's ``group.json`` would say of each old group."""
    manifest = store.read_json(MANIFEST) or {}
    if not (manifest and _is_old(manifest)):
        return {}
    keys = manifest["keys"]

    def note(folder: str, own: dict[str, Any], **changes: object) -> dict[str, Any]:
        return {
            "binning": None,
            "direct": store.read(f"{folder}/{TEMPLATES}".lstrip("/"), "direct")["direct"].tolist(),
            "tolerance": keys["estimator.tolerance"],
            "greedy": keys["estimator.radii"] == "greedy",
            "draws": Draws.PLAIN if own.get("plain_draws", True) else Draws.CORRECTED,
            "extends": None,
            "joins": [],
            "spills": not own.get("cut_foregrounds", True),
        } | changes

    binning = {k.removeprefix("binning."): v for k, v in keys.items() if k.startswith("binning.")}
    notes, sources = {"": note("", manifest, binning=binning, projection_file=INPUTS)}, [""]
    while own := store.read_json(f"{(folder := f'added/{len(sources)}-skies/store')}/{MANIFEST}"):
        notes[folder] = note(folder, own, extends="")
        joined, sources = f"added/{len(sources)}-fisher/store", [*sources, folder]
        if own := store.read_json(f"{joined}/{MANIFEST}"):
            notes[joined] = note(joined, own, joins=sources)
    return notes


def templates(arrays: Arrays) -> Arrays:
    """Complete a group's stored templates."""
    unknown, none = (
        np.full_like(arrays["distance"], np.nan),
        np.zeros((len(arrays["n_families"]), 2), int),
    )
    return {"blur": unknown, "shortcuts": none} | arrays


def request(store: Store, content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a request of any format."""
    if not _is_old(content):
        requests = {k: {"triplets": False} | v for k, v in content["requests"].items()}
        return content | {"requests": requests}
    asked = {"linear_term": "full", "f_sky": 1.0, "triplets": False} | content["request"]
    if not (asked.pop("shared", False) or asked["n_linear"]):  # it had no linear term
        asked["linear_term"] = "full"
    notes = group_notes(store)
    later = set(content["config"]["estimator"]["direct"]) - set(notes[""]["direct"])
    added = [f for f, note in notes.items() if note["extends"] == "" and later & {*note["direct"]}]
    joins = (f for f, note in notes.items() if added and note["joins"][-1:] == added[-1:])
    groups = {"main": "", "added": added, "joined": next(joins, None)}
    return content | {"requests": {"": asked}, "groups": groups}


def former_file(store: Store, entry: Entry) -> str | None:
    """Return the file in which format 1 keeps the values of `entry`, if it is there."""
    if entry.index is None or not (parts := _CHUNKED.fullmatch(entry.array)):
        return None
    folder, series = parts[1].replace("origin", "weighted"), parts[2]
    stem = series if series.startswith("data-") else f"{series}-{entry.index}"
    return name if store.has(name := f"{folder}/{stem.removeprefix('draws-')}.npz") else None


def former_values(store: Store, name: str, entry: Entry) -> np.ndarray:
    """Read `entry` from its `former_file`."""
    found = store.read(name, replaceable=True)
    if entry.array.startswith("origin"):
        return np.frombuffer(bytes.fromhex(str(found["origin"])), np.uint8)
    return found["alm" if "alm" in found else "values"].reshape(entry.shape)
