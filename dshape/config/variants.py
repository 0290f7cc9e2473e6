"""Variants of a configuration, each given by the dotted keys that it changes."""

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

    Every mistake in any variant is refused together.
    """
    if isinstance(variants, str | os.PathLike):
        variants = read_toml(Path(variants).expanduser())
    if not isinstance(variants, Mapping):
        raise InputError('Give variants by name, as in {"T": {"experiment.fields": "T"}}.')
    # Only with this key do drawn skies match from one set of fields or multipoles to another.
    shared = {} if load_config(source).monte_carlo.noise_seed is not None else {_NOISE_SEED: 0}
    configs, keys, problems = {BASELINE: load_config(source, shared)}, dict[str, None](), []
    for name, given in variants.items():
        try:
            if not (isinstance(name, str) and name.strip() and name.isprintable()):
                raise InputError("Its name is no line of text; rename it.")
            if name.casefold() in map(str.casefold, configs):
                raise InputError(f"Its name is taken, as {BASELINE!r} is, if but for case.")
            changes = _dotted(given)
            configs[name] = load_config(source, shared | changes)
            keys |= dict.fromkeys(changes)
        except InputError as error:
            problems += [f"In the variant {name!r}: {line}" for line in str(error).split("\n")]
    if problems:
        raise InputError("\n".join(problems))
    records = [config.as_dict() for config in configs.values()]
    return configs, {key: [_value(record, key) for record in records] for key in keys}


def _dotted(given: Any, prefix: str = "") -> dict[str, Any]:
    """Return changes by dotted key. A table of a section's keys, as TOML gives, changes each."""
    if not isinstance(given, Mapping):
        name = prefix.rstrip(".") or "It"
        raise InputError(f'{name} must be a table of keys, such as {{"experiment.lmax": 1000}}.')
    changes: dict[str, Any] = {}
    for name, value in given.items():
        parts = (key := f"{prefix}{name}").split(".")
        if parts[0] == "cluster":
            raise InputError("All variants share one cluster; leave out its keys.")
        is_section = len(parts) < (4 if parts[0] == "instruments" else 2)
        changes |= _dotted(value, f"{key}.") if is_section and value is not None else {key: value}
    return changes


def _value(record: Any, key: str) -> Any:
    for part in key.split("."):
        record = record.get(part) if isinstance(record, dict) else None
    return record
