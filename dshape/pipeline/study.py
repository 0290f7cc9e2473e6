"""Variants of one analysis, run together. Those of one observation share a store."""

import contextlib
import dataclasses
import json
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from dshape._cache import digest
from dshape._errors import DshapeError, DshapeWarning, InputError, warn_user
from dshape._filesystem import listing, patient
from dshape._lock import BusyError, Lock
from dshape._publish import published, refuse_foreign
from dshape.config.load import AnyConfig, ConfigLike
from dshape.config.variants import Variants, load_variants
from dshape.inference.differences import Study, differences, too_few
from dshape.inference.fit import Fit
from dshape.inference.measurement import Measurement
from dshape.inference.origin import Origin, unmatched
from dshape.models.registry import STANDARD, in_order
from dshape.models.template import Template, TemplateLike, as_templates
from dshape.pipeline.description import Purpose, Sky
from dshape.pipeline.graph.progress import say
from dshape.pipeline.graph.submit import Work, Workers, add_missing, staged
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.analysis import Analysis, read_analysis
from dshape.pipeline.inputs.asked import Asked
from dshape.pipeline.notices import recorded_warnings
from dshape.pipeline.run import Prepared, check_memory
from dshape.pipeline.store.directory import Store, explained_write
from dshape.pipeline.store.groups import bins_of
from dshape.pipeline.store.manifest import identity
from dshape.pipeline.store.request import fingerprints

_CLAIM, _STORES, _RESULTS, _FIGURE = ".dshape-study", "stores", "variants", "study.png"
_TABLES: dict[str, Callable[[Study], str]] = {
    "table.txt": lambda table: f"{table}\n",
    "table.csv": Study.to_csv,
    "table.tex": Study.to_latex,
}
_ONLY_ANALYSED = {f"experiment.{key}" for key in ("fields", "lmin", "lmax", "f_sky")}
_SAME_NOISE = "its maps differ from the baseline's and its simulations do not, which its p ignores"


@dataclasses.dataclass(eq=False)
class _Variant:
    """What is known of one so far."""

    name: str
    config: AnyConfig
    changed: set[str]  # the keys in which it differs from the baseline
    analysis: Analysis = dataclasses.field(init=False)
    run: Prepared = dataclasses.field(init=False)
    fit: Fit | None = None
    failure: str | None = None
    store: str = ""
    heard: list[str] = dataclasses.field(default_factory=list)

    @property
    def folder(self) -> str:
        """A name that is safe on any file system."""
        safe = re.sub(r"[^A-Za-z0-9+-]+", "_", self.name)[:60]
        return safe if safe == self.name else f"{safe}-{digest(self.name)[:8]}"

    @contextlib.contextmanager
    def attempting(self) -> Iterator[None]:
        """Keep the warnings and any failure of a step to itself."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DshapeWarning)
            with recorded_warnings():
                for message in self.heard:  # so that its report has them all
                    warn_user(message)
                try:
                    yield
                except Exception as error:
                    kind = "" if isinstance(error, DshapeError) else f"{type(error).__name__}: "
                    self.failure = " ".join(f"{kind}{error}".split())
                    warn_user(f"It failed, and the others go on. {self.failure}")
        ours = (str(note.message) for note in caught if issubclass(note.category, DshapeWarning))
        self.heard = [*dict.fromkeys(ours)]


def study(
    config: ConfigLike,
    variants: Variants,
    out: str | os.PathLike[str],
    *,
    templates: "TemplateLike | Sequence[TemplateLike]" = STANDARD,
    client: Client | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run variants of one analysis on matched simulations, and compare their f_NL.

    Called again on the same directory, it resumes, and does only what new variants add.

    Parameters
    ----------
    config
        As for `run`. Unchanged, it is the variant ``"baseline"``. Its ``monte_carlo.noise_seed`` is
        0 unless it gives one.
    variants
        For each name, its changes by dotted key, as in ``{"T": {"experiment.fields": "T"}}``; or a
        TOML file of such tables. None removes a key. Paths are taken as those of `config` are.
    out
        The directory for the table, the figure, each variant's result and the stored work.
    templates
        What is fitted to each variant. By default, the local, equilateral and orthogonal shapes.
    client, progress
        As for `run`.

    Returns
    -------
    xarray.Dataset
        Over (variant, template): ``fnl`` and ``sigma``; the ``difference`` from the baseline, with
        its ``difference_mean`` over the simulations, ``difference_sigma`` and ``p_value``. Over
        variant: the paths of its ``result`` and ``store``, a ``note``, and each changed key.
        A variant that fails gives a warning, and NaN.
    """
    models = as_templates(templates)
    return run_variants(*load_variants(config, variants), out, models, client, progress)


def run_variants(
    configs: dict[str, AnyConfig],
    keys: dict[str, list[Any]],
    out: str | os.PathLike[str],
    models: Sequence[Template],
    client: Client | None,
    progress: bool,
) -> xr.Dataset:
    """Do the `study` of what `load_variants` gives."""
    if not models:
        raise InputError('There is no template to fit; name one, as in templates="local".')
    if len({*(names := [str(model.name) for model in models])}) < len(names):
        raise InputError("Two of the templates have one name; give each its own, with Template.")
    every = [
        _Variant(name, config, {key for key, values in keys.items() if values[n] != values[0]})
        for n, (name, config) in enumerate(configs.items())
    ]
    directory, base = Path(out).expanduser().absolute(), every[0]
    workers, told = Workers(base.config.cluster, client, progress), set[tuple[str, str]]()
    for one in every:
        with one.attempting():
            one.analysis = patient(read_analysis)(one.config, forecast=False)
            check_memory(one.analysis, workers)
        if base.failure:
            raise InputError(base.failure)
    reasons = {one.name: None if one.failure else _unmatched(one, base) for one in every}
    _tell(every, told)
    with _claimed(directory), contextlib.ExitStack() as locks, workers:
        shared = _prepared(every, directory, workers, locks, progress)
        _tell(every, told)
        for _ in range(2):  # the noise of a first Fisher draw may call for more
            workers.attempt([_work(members, workers) for members in shared])
        for one in (one for one in every if not one.failure):
            with one.attempting():  # what was left for later, or has failed and now says why
                one.run.complete(workers, progress)
        for one in every:
            if not one.failure:
                _finish(one, directory, models, workers, progress)
        _tell(every, told)
        if all(one.failure for one in every):  # which leaves any earlier table as it is
            raise DshapeError(f"Every variant failed. The baseline says: {base.failure}")
        found = _dataset(every, names, reasons, directory)
        found = found.assign_coords({key: ("variant", _labels(own)) for key, own in keys.items()})
        _write(found, directory)
    return found


def _tell(every: Sequence[_Variant], told: set[tuple[str, str]]) -> None:
    """Give each new warning once, with the variants that it concerns."""
    concerned = defaultdict(list)
    for one in every:
        for message in one.heard:
            if (one.name, message) not in told:
                told.add((one.name, message))
                concerned[message].append(repr(one.name))
    for message, names in concerned.items():
        some = f"the variant{'s' * (len(names) > 1)} {', '.join(names)}"
        warn_user(f"In {'every variant' if len(names) == len(every) else some}: {message}")


def _unmatched(one: _Variant, base: _Variant) -> str | None:
    """Say why its difference will have no error, and warn of that before the work."""
    if one is base:
        return None
    pair = [Asked.of(own.analysis) for own in (one, base)]
    reason = too_few(min(own.request.n_covariance for own in pair))
    if len({own.analysis.observation.draw_settings.null for own in (one, base)}) > 1:
        reason = "only one of it and the baseline is a half-difference"
    elif remedy := unmatched(*(Origin(False, 1, {}, own.simulations) for own in pair)):
        reason = f"its simulations are not of the baseline's skies: {remedy}"
    elif key := _redrawn_by(one):
        reason = (
            f"it changes {key}, so that its skies are drawn otherwise while its data stay as they "
            "are; give all variants the same simulations.files"
        )
    if reason:
        one.heard.append(f"Its difference will have no error, since {reason}.")
    return reason


def _redrawn_by(one: _Variant) -> str | None:
    """Return a changed key that alters the maps which dshape draws, but not those of the data."""
    if _first_files(one.analysis):
        return None
    for key in sorted(one.changed):
        found = re.match(r"(instruments\.[^.]+\.|)(experiment\.\w+|data\.half_missions)", key)
        if key.startswith("cosmology") or (key == "monte_carlo.noise_seed" and not _has_maps(one)):
            return key
        if found and found[2] not in _ONLY_ANALYSED and not _has_maps(one, found[1]):
            return key
    return None


def _has_maps(one: _Variant, instrument: str = "") -> bool:
    """Tell whether it has other data than the baseline, for any `instrument` with this prefix."""
    return any(key.startswith(instrument) and "data.map" in key for key in one.changed)


def _first_files(analysis: Analysis) -> list[str]:
    """Return what identifies the first of the user's simulations for the covariance."""
    given = (own for own in analysis.files if own and own.count(Purpose.COVARIANCE))
    return [own.fingerprint(Purpose.COVARIANCE, 0) for own in given]


@contextlib.contextmanager
def _claimed(directory: Path) -> Iterator[None]:
    """Take the directory, unless it is in use, or holds what a study would replace."""
    if _CLAIM not in listing(directory):
        for name in (_STORES, _RESULTS, _FIGURE, *_TABLES):
            refuse_foreign(directory / name)
    with contextlib.ExitStack() as stack:
        try:
            with explained_write(directory):
                patient((directory / _CLAIM).mkdir)(parents=True, exist_ok=True)
                stack.enter_context(Lock(directory / _CLAIM / "lock").held())
        except BusyError as holder:
            raise InputError(
                f"Another study is working in {directory} ({holder}); wait for it, or stop it."
            ) from None
        yield


def _store_name(analysis: Analysis) -> str:
    """Name the observation and the user's first simulations, by content: files may be moved."""
    pairs = zip(analysis.files, analysis.observation.instruments, strict=True)
    skies = [
        (purpose, files.load(purpose, 0, one.grid))
        for files, one in pairs
        for purpose in analysis.request.counts
        if files and files.count(purpose)
    ]
    return digest(identity(analysis.observation), skies)[:12]


def _sharing(every: Sequence[_Variant]) -> dict[str, list[_Variant]]:
    """Return the variants that share each store. They agree on every simulation that they use."""
    shared, known = defaultdict(list), defaultdict[str, dict[Sky, str]](dict)
    for one in (one for one in every if not one.failure):
        with one.attempting():
            name, own = _store_name(one.analysis), fingerprints(one.analysis)
            if any(known[name].get(sky, source) != source for sky, source in own.items()):
                name = digest(name, [*own.values()])[:12]
            known[name] |= own
            shared[name].append(one)
    return shared


def _prepared(
    every: Sequence[_Variant],
    directory: Path,
    workers: Workers,
    locks: contextlib.ExitStack,
    progress: bool,
) -> list[list[_Variant]]:
    """Make the templates of each variant, and return those that share each store."""
    shared = _sharing(every)
    for key, members in shared.items():
        store, method = Store(directory / _STORES / key), None
        for one in members:
            say(f"Preparing {one.name}", progress)
            one.store = str(store.directory)
            with one.attempting():
                if not store.is_ours():
                    locks.enter_context(store.locked())
                # A store with no work yet would otherwise choose its weighting afresh.
                own, observation = one.analysis, one.analysis.observation
                if method:
                    own = dataclasses.replace(own, observation=observation.weighted_by(method))
                try:
                    one.run = _prepare(_with_templates_of(members, own), store, workers, progress)
                except InputError:  # another's template may be the cause
                    one.run = _prepare(own, store, workers, progress)
                method = one.run.groups.main.observation.weighting_settings.method
    return [*shared.values()]


def _prepare(analysis: Analysis, store: Store, workers: Workers, progress: bool) -> Prepared:
    run = Prepared.of(analysis, store, workers, progress, continues=False)
    run.admit(run.analysis, workers)
    return run


def _with_templates_of(members: Sequence[_Variant], analysis: Analysis) -> Analysis:
    """Measure the direct templates of all that have its bins, so that they share one group."""
    recipes = [one.analysis.recipe for one in members if not one.failure]
    alike = (recipe for recipe in recipes if bins_of(recipe) == bins_of(analysis.recipe))
    direct = in_order({label for recipe in alike for label in recipe.direct})
    return dataclasses.replace(analysis, recipe=dataclasses.replace(analysis.recipe, direct=direct))


def _work(members: Sequence[_Variant], workers: Workers) -> Work | None:
    """Return what one store lacks.

    A variant with other counts than the first is left for later, since it may use up their sums.
    """
    work = None
    for one in (one for one in members if not one.failure):
        with one.attempting():
            run, wanted = one.run, one.run.with_enough_draws()
            observation, request = run.groups.main.observation, wanted.request
            first = work.units.request if work else request
            if (first.counts, first.linear_term) != (request.counts, request.linear_term):
                continue
            run.admit(wanted, workers)
            units = work.units if work else Units(observation, request, run.store.surveyed())
            add_missing(units, run.groups, request)
            own = staged(units, run.store, request, wanted.inputs)
            work = work or own
    return work


def _finish(
    one: _Variant, directory: Path, models: Sequence[Template], workers: Workers, progress: bool
) -> None:
    say(f"Assembling {one.name}", progress)
    with one.attempting():
        result = one.run.finish(workers, progress, Store(directory / _RESULTS / one.folder))
        one.fit = Measurement.load(result).fit(*models)
    del one.run  # with its templates


def _dataset(
    every: Sequence[_Variant], names: Sequence[str], reasons: dict[str, str | None], directory: Path
) -> xr.Dataset:
    found, notes = differences({one.name: one.fit for one in every}, names, reasons)

    def note(one: _Variant) -> str:
        if not one.fit:
            return f"failed: {one.failure}"
        words = [notes.get(one.name) or _SAME_NOISE * _shares_noise(one, every[0])]
        words += [f"{name}: {own}" for n, name in enumerate(names) if (own := one.fit._note(n))]
        return "; ".join(filter(None, words))

    paths = [str(directory / _RESULTS / one.folder) if one.fit else "" for one in every]
    columns = {"note": [*map(note, every)], "result": paths, "store": [one.store for one in every]}
    return found.assign({key: ("variant", np.array(own, object)) for key, own in columns.items()})


def _shares_noise(one: _Variant, base: _Variant) -> bool:
    """Tell whether it has other maps than the baseline, but the same simulations of their noise."""
    first, other = (_first_files(own.analysis) for own in (one, base))
    is_same = first == other and (bool(first) or "monte_carlo.noise_seed" not in one.changed)
    return _has_maps(one) and is_same


def _labels(values: Sequence[Any]) -> np.ndarray:
    """Return numbers as they are, and anything else as text."""
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    words = (v if isinstance(v, str) else "" if v is None else json.dumps(v) for v in values)
    return np.array([*words], object)


@patient
def _write(found: xr.Dataset, directory: Path) -> None:
    from dshape.plot import _figures, _study  # Matplotlib is slow to import

    for name, form in _TABLES.items():
        with explained_write(path := directory / name), published(path) as partial:
            partial.write_text(form(Study(found)), encoding="utf-8")
    with explained_write(path := directory / _FIGURE), published(path) as partial:
        _figures.save(_study.study(found), partial, format="png")
