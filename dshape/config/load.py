"""The configuration of an analysis, or only its cluster, from a TOML file or a mapping."""

import dataclasses
import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    InstanceOf,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dshape._errors import InputError, about
from dshape.binning import Binning
from dshape.cluster.spec import ClusterConfig
from dshape.config.in_memory import with_arrays
from dshape.config.messages import explain
from dshape.config.sections import (
    NOISE_KEYS,
    BinningKeys,
    CosmologyKeys,
    DataConfig,
    EstimatorConfig,
    ExperimentConfig,
    MonteCarloConfig,
    SimulationsConfig,
    WeightingConfig,
    binning_keys,
    check_each_field,
    with_preset,
)
from dshape.config.types import Section, absolute_path
from dshape.cosmology import Cosmology
from dshape.files.formats.arrays import Array
from dshape.files.formats.text import UNDECODABLE, read_text
from dshape.inference.scatter import FEW_SIMULATIONS
from dshape.templates.foregrounds import FOREGROUNDS

_SECTIONS: dict[str, type[BaseModel]] = {
    "data": DataConfig,
    "experiment": ExperimentConfig,
    "simulations": SimulationsConfig,
    "cosmology": CosmologyKeys,
    "binning": BinningKeys,
    "estimator": EstimatorConfig,
    "weighting": WeightingConfig,
    "monte_carlo": MonteCarloConfig,
    "cluster": ClusterConfig,
}
_OWN = ("data", "experiment", "simulations")  # the sections of one instrument
_Model = TypeVar("_Model", bound=BaseModel)
_MAX_DEPTH = 16
_MAX_BITS = 1000  # a longer integer overflows a float
_TOO_DEEP = f"nests lists or tables more than {_MAX_DEPTH} deep; no key takes such a value"
_TOO_LONG = "holds an integer of more than 300 digits; no key takes such a value"
# tomllib needs memory as the square of the number of parts in a key.
_DEEP_KEY = re.compile(
    r"""(?:^|[\[{,])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){64}""", re.M
)


class _Shared(Section):
    """The sections that all instruments share."""

    cosmology: InstanceOf[Cosmology] = Cosmology()
    binning: InstanceOf[Binning] | None = None
    estimator: EstimatorConfig = EstimatorConfig()
    weighting: WeightingConfig = WeightingConfig()
    monte_carlo: MonteCarloConfig = MonteCarloConfig()
    cluster: ClusterConfig = ClusterConfig()

    def as_dict(self) -> dict[str, Any]:
        """Return the keys as JSON types, with absolute paths, and only a note of each array."""
        return json.loads(json.dumps(_plain(self, keep=(Array,)), default=repr))

    @field_validator("cosmology", "binning", mode="before")
    @classmethod
    def _make_value(cls, given: Any, info: ValidationInfo) -> Any:
        value = Cosmology if info.field_name == "cosmology" else Binning
        if isinstance(given, value) or given is None:
            return given
        keys = _SECTIONS[str(info.field_name)].model_validate(given, context=info.context)
        return value(**dict(keys))

    @field_validator("cluster", mode="before")
    @classmethod
    def _resolve_cluster_paths(cls, given: Any, info: ValidationInfo) -> Any:
        folder = (info.context or {}).get("folder", Path.cwd())
        return _with_absolute_paths(given, folder) if isinstance(given, dict) else given

    def _check_foregrounds(self, fields: str) -> None:
        if "T" not in fields and (named := FOREGROUNDS.keys() & self.estimator.direct):
            raise InputError(
                f"{min(named)} in estimator.direct is a template in T alone; remove it."
            )


class Config(_Shared):
    """A checked configuration of one instrument. Make one with `load_config`."""

    data: DataConfig | None = None
    experiment: ExperimentConfig
    simulations: SimulationsConfig | None = None

    @property
    def instruments(self) -> dict[str, "Config"]:
        """Itself, with no name."""
        return {"": self}

    @classmethod
    def _expand(cls, given: Any) -> Any:
        return with_preset(given) if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _check_sections_agree(self) -> Self:
        experiment, data = self.experiment, self.data
        noises = _stated_noises(experiment)
        # The splits of a null test need not give its noise too.
        if data and data.half_missions and not (data.null and noises):
            noises.append("data.half_missions")
        if experiment.noise_hits and all(key.endswith("variance") for key in noises):
            raise InputError(
                "experiment.noise_hits gives only the pattern of the noise; add its mean level "
                "over the kept sky, as experiment.noise_uk_arcmin, noise_spectrum or "
                "data.half_missions."
            )
        if not noises:
            raise InputError(
                "The noise is missing; give experiment.noise_uk_arcmin (0 for none), "
                "experiment.noise_spectrum, experiment.noise_variance, "
                "experiment.noise_inverse_variance or data.half_missions."
            )
        if len(noises) > 1:
            advice = "keep one of them"
            if experiment.noise_inverse_variance:
                advice += ". For the pattern alone, give the inverse variance as noise_hits"
            raise InputError(f"{' and '.join(noises)} each give the noise; {advice}.")
        if data:
            check_each_field("data.mask", data.mask, experiment.fields)
        elif not (experiment.nside or experiment.noise_inverse_variance or experiment.noise_hits):
            for key, needs_pixels in {
                "experiment.pixel_window = true": experiment.pixel_window is True,
                "experiment.noise_variance": experiment.noise_variance,
                "[simulations]": self.simulations,
            }.items():
                if needs_pixels:
                    raise InputError(f"{key} needs a pixel grid; add data.map or experiment.nside.")
        return self

    @model_validator(mode="after")
    def _check_purpose(self) -> Self:
        experiment, data = self.experiment, self.data
        self._check_foregrounds(experiment.fields)
        has_maps = experiment.noise_map or (data and (data.map or data.half_missions))
        if experiment.planck_below and has_maps:
            raise InputError(
                "experiment.planck_below changes only the model, so it serves forecasts with a "
                "noise level or spectrum. For maps, give Planck as one of [instruments]."
            )
        if experiment.filter and data and data.half_missions and not _stated_noises(experiment):
            raise InputError(
                "data.half_missions would give the noise after experiment.filter, and drawn noise "
                "is filtered again; give the noise before it, as experiment.noise_spectrum."
            )
        if data and data.null and self.monte_carlo.n_covariance < FEW_SIMULATIONS:
            raise InputError(
                "data.null takes its errors from simulations of the noise alone; set "
                f"monte_carlo.n_covariance to {FEW_SIMULATIONS} or more."
            )
        return self


def _stated_noises(experiment: ExperimentConfig) -> list[str]:
    return [f"experiment.{key}" for key in NOISE_KEYS if getattr(experiment, key) is not None]


class Instruments(_Shared):
    """A checked configuration with ``[instruments]``. Only their own sections hold in each."""

    instruments: dict[str, InstanceOf[Config]]

    def as_dict(self) -> dict[str, Any]:
        """Leave the shared sections out of each instrument."""
        whole = super().as_dict()
        for name, view in whole["instruments"].items():
            whole["instruments"][name] = {key: view[key] for key in _OWN if key in view}
        return whole

    @model_validator(mode="after")
    def _check_instruments_agree(self) -> Self:
        views = self.instruments
        self._check_foregrounds("".join(view.experiment.fields for view in views.values()))
        if len(views) == 1:
            return self
        if self.weighting.method not in (None, "local"):
            raise InputError(
                f'weighting.method = "{self.weighting.method}" serves one instrument; several need '
                '"local", which is their default.'
            )
        for key in "data.null", "data.lensed", "simulations.lensed":
            section, _, name = key.partition(".")
            sections = {n: found for n, v in views.items() if (found := getattr(v, section))}
            stated = {getattr(found, name): n for n, found in sections.items() if _has_maps(found)}
            if len(stated) > 1:
                raise InputError(
                    f"{key} is true for instruments.{stated[True]} and false for instruments."
                    f"{stated[False]}; they see one sky, so give it one value."
                )
        if len(tables := {repr(v.experiment.theory) for v in views.values()} - {"None"}) > 1:
            raise InputError(
                f"The instruments give {len(tables)} tables as experiment.theory; they see one "
                "sky, so give it for one of them."
            )
        return self


def _has_maps(section: DataConfig | SimulationsConfig) -> bool:
    return isinstance(section, SimulationsConfig) or bool(section.map or section.null)


AnyConfig = Config | Instruments
ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | AnyConfig


def _with_absolute_paths(cluster: dict[str, Any], folder: Path, prefix: str = "") -> dict[str, Any]:
    """Return the keys of ``[cluster]`` with their paths taken from `folder`."""
    paths = {}
    for key in cluster.keys() & ClusterConfig.PATH_KEYS:
        try:
            paths[key] = absolute_path(cluster[key], folder)
        except ValueError as error:
            raise InputError(f"{prefix}cluster.{key} = {cluster[key]!r}; {error}.") from None
    return cluster | paths


def load_config(source: ConfigLike, changes: Mapping[str, Any] | None = None) -> AnyConfig:
    """Read and check a configuration. Of the files that it names, only a projection is opened.

    Parameters
    ----------
    source
        A TOML file, whose paths are relative to itself; or a mapping of sections, whose paths are
        relative to the working directory and which may hold a `Binning`, a `Cosmology`, or arrays
        in the place of files.
    changes
        Values by dotted key, which replace those of `source`. None removes a key.

    Raises
    ------
    InputError
        With one line for each mistake, naming the key and the fix.
    """
    if isinstance(source, AnyConfig):
        if not changes:
            return source
        source = _plain(source, keep=(Binning, Cosmology, Array))
    if isinstance(source, Mapping):
        _check_size(source, "The configuration")
        given, folder, prefix = with_arrays(_changed(source, changes)), Path.cwd(), ""
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        given, folder, prefix = read_toml(path), path.absolute().parent, f"{path}: "
        if changes:
            given, prefix = with_arrays(_changed(given, changes)), ""
    else:
        raise InputError(f"A configuration is a path or a mapping, not {type(source).__name__}.")
    sections = _plain(given, keep=(Binning, Cosmology, Array))
    try:
        if "instruments" in sections:
            return _with_instruments(sections, folder)
        return _validated(Config, sections, folder)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _changed(sections: Mapping[str, Any], changes: Mapping[str, Any] | None) -> dict[str, Any]:
    _check_size(changes, "The changes")
    whole = dict(sections)
    for key, value in (changes or {}).items():
        table, (*path, last) = whole, key.split(".")
        for name in path:
            inner = table.get(name) or {}
            inner = _plain(inner, ()) if isinstance(inner, Binning | Cosmology) else inner
            if not isinstance(inner, Mapping):
                raise InputError(f"{key} lies in {name}, which is no table; give {name} whole.")
            table[name] = table = dict(inner)
        if value is None and table.pop(last, None) is None:
            raise InputError(f"{key} is not in the configuration, so it cannot be removed.")
        table |= {} if value is None else {last: value}
    return whole


def _validated(model: type[_Model], sections: dict[str, Any], folder: Path) -> _Model:
    try:
        return model.model_validate(sections, context={"folder": folder})
    except ValidationError as failure:
        keys = {name: list(model.model_fields) for name, model in _SECTIONS.items()}
        raise InputError(explain(failure, sections, keys)) from None


def _with_instruments(sections: dict[str, Any], folder: Path) -> Instruments:
    given, shared = (
        sections["instruments"],
        {k: v for k, v in sections.items() if k != "instruments"},
    )
    if stray := [name for name in _OWN if name in sections]:
        raise InputError(
            f"[{stray[0]}] stands beside [instruments]; move its keys into each "
            f"[instruments.NAME.{stray[0]}]."
        )
    if not (isinstance(given, dict) and given):
        raise InputError("[instruments] needs a table for each, such as [instruments.act.data].")
    _validated(_Shared, shared, folder)  # first, so that a mistake there is told only once
    views, counts = dict[str, Config](), {"monte_carlo": shared.get("monte_carlo", {})}
    problems = []
    for name, own in sorted(given.items()):  # so that their order is no part of a run
        if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,39}", name, re.ASCII) or name in _OWN:
            raise InputError(
                f"An instrument is named {name!r}; write [instruments.NAME.experiment], with up to "
                "40 letters, digits, - and _ for the name."
            )
        if name.lower() in map(str.lower, views):
            raise InputError(f"Two instruments are named {name!r} but for case; rename one.")
        try:
            with about(name):
                views[name] = _view(own, counts, folder)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    return _validated(Instruments, shared | {"instruments": views}, folder)


def _view(own: Any, counts: dict[str, Any], folder: Path) -> Config:
    if unknown := [key for key in own if key not in _OWN] if isinstance(own, dict) else [own]:
        raise InputError(f"{unknown[0]} is not one of its sections, which are {', '.join(_OWN)}.")
    return _validated(Config, own | counts, folder)


class _Profile(BaseModel):
    cluster: ClusterConfig


def load_profile(path: str | os.PathLike[str]) -> ClusterConfig:
    """Return the cluster that a file names.

    Parameters
    ----------
    path
        A profile, which is a TOML file with only a ``[cluster]`` section; a whole configuration,
        whose other sections are not checked; or the connection file of ``dshape cluster``.
    """
    path = Path(path).expanduser()
    if path.suffix == ".json" or read_text(path).lstrip().startswith("{"):
        return ClusterConfig(connection_file=path.absolute())
    sections = read_toml(path)
    if "cluster" not in sections and sections.keys() & {"experiment", "instruments"}:
        return ClusterConfig()
    keys = sections.get("cluster")
    if not isinstance(keys, dict):
        raise InputError(f"{path} has no [cluster] section; add that line above its keys.")
    if stray := sections.keys() & ClusterConfig.model_fields.keys():
        raise InputError(f"{path}: move {', '.join(sorted(stray))} below [cluster].")
    keys = _with_absolute_paths(keys, path.absolute().parent, f"{path}: ")
    try:
        return _Profile.model_validate({"cluster": keys}).cluster
    except ValidationError as failure:
        known = {"cluster": list(ClusterConfig.model_fields)}
        raise InputError(f"{path}: {explain(failure, sections, known)}") from None


def _check_size(value: Any, name: object, keys: tuple[str, ...] = (), depth: int = 0) -> None:
    """Refuse what is too deep to walk or too long to print, before anything tries to."""
    too_long = isinstance(value, int) and value.bit_length() > _MAX_BITS
    if too_long or depth > _MAX_DEPTH:
        raise InputError(f"{name}: {'.'.join(keys[:2])} {_TOO_LONG if too_long else _TOO_DEEP}.")
    if isinstance(value, Mapping):
        for key, item in value.items():
            _check_size(item, name, (*keys, str(key)), depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            _check_size(item, name, keys, depth + 1)


def _plain(value: Any, keep: tuple[type, ...]) -> Any:
    """Reduce a value to dicts, tuples and Python scalars. A key set to None is left out."""
    if isinstance(value, keep):
        return value
    if isinstance(value, Binning):
        value = binning_keys(value)
    elif isinstance(value, Cosmology):
        value = dataclasses.asdict(value)
    elif isinstance(value, ClusterConfig):
        value = value.model_dump(mode="json", exclude_defaults=True)
    elif isinstance(value, BaseModel):
        value = dict(value)
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, keep) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return tuple(_plain(item, keep) for item in value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def read_toml(path: Path) -> dict[str, Any]:
    """Return the sections of a file, or name the slip that keeps it from being TOML."""
    text = read_text(path)
    if _DEEP_KEY.search(text):
        raise InputError(f"{path} {_TOO_DEEP}.")
    try:
        sections = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        raise InputError(
            f"{path} is not valid TOML: {error}, in {line[:80]!r}; {_fix(line)}."
        ) from None
    except RecursionError:
        raise InputError(f"{path} {_TOO_DEEP}.") from None
    except ValueError:  # Python's own limit on the digits of an integer
        raise InputError(f"{path} {_TOO_LONG}.") from None
    _check_size(sections, path)
    if UNDECODABLE in repr(sections):
        raise InputError(f"{path} has a value in an unknown encoding; save the file as UTF-8.")
    return sections


def _fix(line: str) -> str:
    """Name the likely slip in a line that is not TOML."""
    for sign, fix in {
        "[“”‘’]": "use straight quotes",
        "[\xa0\u200b\u202f]": "retype its spaces, one of which is not a plain space",
        UNDECODABLE: "save the file as UTF-8",
        r'"[^"]*\\': "write a path with forward slashes, or in single quotes",
        r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
        r"=\s*-?(\d+,\d|\.\d|\d+\.(?!\d))": "write numbers like 0.5, 5.0 or 2048",
        r"^\s*\[": "write each [section] once, on a line of its own",
        r"^[^=]*$": "write key = value, or start a title with #",
    }.items():
        if re.search(sign, line):
            return fix
    return "write each key once, as key = value, with text in quotes"
