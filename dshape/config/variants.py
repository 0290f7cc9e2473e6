"""Variants of a configuration, each given by the dotted keys that it changes."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dshape._errors import InputError
from dshape.config.load import AnyConfig, ConfigLike, load_config, read_toml
from dshape.inference.differences import BASELINE

Variants = Mapping[str, Mapping[str, Any]] | str | os.PathLike[str]
_NOISE_SEED = "monte_carlo.noise_seed"


def load_variants(
    source: ConfigLike, variants: Variants
) -> tuple[dict[str, AnyConfig], dict[str, list[Any]]]:
    """Return each configuration, the baseline first, and their values of each key that is changed.

    An array's value is only a name. Every mistake in any variant is refused together.
    """
    if isinstance(variants, str | os.PathLike):
        variants = read_toml(Path(variants).expanduser())
    if not isinstance(variants, Mapping):
        raise InputError('Give variants by name, as in {"T": {"experiment.fields": "T"}}.')
    # Only with this key do drawn skies match from one set of fields or multipoles to another.
    shared = {} if load_config(source).monte_carlo.noise_seed is not None else {_NOISE_SEED: 0}
    configs, problems = {BASELINE: load_config(source, shared)}, []
    changed, base = {BASELINE: dict[str, Any]()}, configs[BASELINE].as_dict()
    for name, given in variants.items():
        try:
            if not (isinstance(name, str) and name.strip() and name.isprintable()):
                raise InputError("Its name is no line of text; rename it.")
            if name.casefold() in map(str.casefold, configs):
                raise InputError(f"Its name is taken, as {BASELINE!r} is, if but for case.")
            changed[name] = changes = _dotted(given, base)
            configs[name] = load_config(source, shared | changes)
        except InputError as error:
            problems += [f"In the variant {name!r}: {line}" for line in str(error).split("\n")]
    if problems:
        raise InputError("\n".join(problems))
    records = {name: config.as_dict() for name, config in configs.items()}

    def value(name: str, key: str) -> Any:
        if "<array" not in json.dumps(found := _value(records[name], key)):
            return _brief(found)
        return f"the array of {name if key in changed[name] else BASELINE}"

    keys = dict.fromkeys(key for own in changed.values() for key in own)
    return configs, {key: [value(name, key) for name in configs] for key in keys}


def _dotted(given: Any, base: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return changes by dotted key. A table of a section's keys, as TOML gives, changes each."""
    if not isinstance(given, Mapping):
        name = prefix.rstrip(".") or "It"
        raise InputError(f'{name} must be a table of keys, such as {{"experiment.lmax": 1000}}.')
    changes: dict[str, Any] = {}
    for name, value in given.items():
        parts = (key := f"{prefix}{name}").split(".")
        if parts[0] == "cluster":
            raise InputError("All variants share one cluster; leave out its keys.")
        if len(parts) < (4 if parts[0] == "instruments" else 2) and value is not None:
            changes |= _dotted(value, base, f"{key}.")
            continue
        # TOML reads a.b.c = 1 as it reads a.b = {c = 1}, which would replace the whole table.
        old = _value(base, key) if prefix and isinstance(value, Mapping) else None
        if isinstance(old, dict) and value and (lost := old.keys() - value.keys()):
            raise InputError(
                f"It is unclear whether {key} keeps {', '.join(sorted(lost))}; write the key in "
                f'quotes, as "{key}.{next(iter(value))}" to change that part, or as "{key}" to '
                "replace it all."
            )
        changes[key] = value
    return changes


def _value(record: Any, key: str) -> Any:
    for part in key.split("."):
        record = record.get(part) if isinstance(record, dict) else None
    return record


def _brief(value: Any) -> Any:
    """Undo what reading has spelt out: one value for each field, or a file's table or list."""
    if isinstance(value, dict) and value.keys() <= {"T", "E", "file"}:
        parts = [*map(_brief, value.values())]
        return parts[0] if parts and parts.count(parts[0]) == len(parts) else value
    is_one_path = isinstance(value, list) and len(value) == 1 and Path(str(value[0])).is_absolute()
    return value[0] if is_one_path else value
