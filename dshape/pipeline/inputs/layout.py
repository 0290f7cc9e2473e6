"""What the headers alone decide: the grid, the frame, the pixel window and the simulations."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from dshape._errors import InputError
from dshape.config.load import Config
from dshape.config.sections import MapHints
from dshape.config.types import ByField
from dshape.files.masks import PixelFile
from dshape.files.observed import Grid
from dshape.files.series import numbered
from dshape.files.sources import Hints, Source, sky_source
from dshape.pipeline.inputs.simulations import PURPOSES, SimulationFiles, choose_numbers

# Coarser pixels would save next to no time, and would lose sky at the edges of the mask.
_COARSEST = 64


@dataclasses.dataclass(frozen=True)
class Layout:
    """The files of an analysis, checked against each other but not yet read.

    Parameters
    ----------
    grid
        None for a forecast with no pixels.
    reach
        The last multipole of the beam and noise.
    window
        The nside whose pixel window the skies carry, if any.
    sky, halves
        The parts that sum to the data, and to each half of the mission.
    overrides
        The warnings to give, about keys that contradict a header.
    """

    reach: int
    window: int | None
    grid: Grid | None = None
    sky: Sequence[Source] = ()
    halves: Sequence[Sequence[Source]] = ()
    variances: Sequence[PixelFile] = ()
    simulations: SimulationFiles | None = None
    overrides: Sequence[str] = ()


@contextlib.contextmanager
def reading(key: str) -> Iterator[None]:
    """Name `key` in any message about its file that does not name it already."""
    try:
        yield
    except InputError as error:
        if key in str(error):
            raise
        raise InputError(f"{key}: {error}") from None


def field_key(key: str, values: ByField, field: str) -> str:
    """Return the key of one field's entry as the user wrote it."""
    return key if values.T == values.E else f"{key}.{field}"


def own_file(config: Config, key: str) -> Path:
    """Return the data's file, for a mask, beam or variance that names no file of its own."""
    if not (config.data and config.data.map and len(config.data.map) == 1):
        raise InputError(f"{key} names no file, and data.map is not a single one; set {key}.file.")
    return config.data.map[0]


def plan_layout(config: Config) -> Layout:
    """Read the headers of the maps, masks and first simulations, and settle the grid."""
    experiment, data = config.experiment, config.data
    if data is None and experiment.nside is None:
        return Layout(experiment.lmax, experiment.pixel_window or None)

    problems: list[str] = []

    def attempt(key: str, find: Callable[..., Source], *arguments: object) -> list[Source]:
        """Go on after a refusal, so that one message can ask for all that the headers lack."""
        try:
            with reading(key):
                return [find(*arguments)]
        except InputError as error:
            problems.append(str(error))
            return []

    def sources(key: str, paths: Sequence[Path], section: MapHints) -> list[Source]:
        hints = _hints(key, section)
        return [
            s for path in paths for s in attempt(key, sky_source, path, experiment.fields, hints)
        ]

    skies: dict[str, list[Source]] = {}
    halves = []
    if data and data.map:
        skies["data.map"] = sources("data.map", data.map, data)
    if data and data.half_missions:
        halves = [sources("data.half_missions", half, data) for half in data.half_missions]
        skies["data.half_missions"] = [*halves[0], *halves[1]]
    numbers = choose_numbers(config.simulations, config.monte_carlo) if config.simulations else {}
    if config.simulations and (first := min(sum(numbers.values(), ()), default=None)) is not None:
        paths = [numbered(pattern, first) for pattern in config.simulations.files]
        skies["simulations.files"] = sources("simulations.files", paths, config.simulations)

    masks = _pixel_files(config, "data.mask", data.mask if data else None)
    variances = _pixel_files(config, "experiment.noise_variance", experiment.noise_variance)
    others = [(f.hints.key, s) for f in masks for s in attempt("data.mask", f.mask_source)]
    for file in variances:
        found = attempt("experiment.noise_variance", file.variance_source)
        others += [(file.hints.key, source) for source in found]
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    keyed = [(key.partition(".")[0], source) for key, parts in skies.items() for source in parts]
    reference = next(iter(skies.values()), [])
    native, nside = _resolutions(config, reference, [source for _, source in others])
    frame = _common_frame(keyed + others)
    grid = Grid(experiment.fields, experiment.lmax, native, nside, frame, masks)
    for key, parts in skies.items():
        _check_alike(config, key, parts, reference, grid)

    simulations = None
    if config.simulations:
        hints = _hints("simulations", config.simulations)
        simulations = SimulationFiles(config.simulations.files, numbers, hints, grid)
    reach = min(3 * nside - 1, math.ceil(1.5 * experiment.lmax))
    if reference and all(source.lmax for source in reference):
        reach = min(reach, max(source.lmax or 0 for source in reference))
    window = _window(config, reference, native)
    overrides = sorted({text for _, source in keyed + others for text in source.overrides})
    sky = skies.get("data.map", ())
    return Layout(reach, window, grid, sky, halves, variances, simulations, overrides)


def check_every_simulation(config: Config, layout: Layout) -> None:
    """Read the header of each simulation, so that none fails hours into a run."""
    if (simulations := layout.simulations) is None:
        return
    simulations.check_distinct()
    reference = layout.sky
    with reading("simulations.files"):
        for purpose in PURPOSES:
            for index in range(simulations.count(purpose)):
                parts = simulations.sources(purpose, index)
                reference = reference or parts
                _check_alike(config, "simulations.files", parts, reference, simulations.grid)


def _hints(key: str, section: MapHints) -> Hints:
    names = [field.name for field in dataclasses.fields(Hints)[1:]]
    return Hints(key.partition(".")[0], **{name: getattr(section, name) for name in names})


def _pixel_files(config: Config, key: str, values: ByField | None) -> tuple[PixelFile, ...]:
    files = []
    for field in config.experiment.fields if values else ():
        assert values is not None
        entry, place = getattr(values, field), field_key(key, values, field)
        path = entry.file or own_file(config, place)
        # A column of the data's own file shares whatever the user said about that file.
        own = config.data if config.data and path in (config.data.map or ()) else None
        hints = Hints(
            place,
            columns=(entry.column,) if entry.column else None,
            hdu=entry.hdu,
            unit=getattr(entry, "unit", None),
            ordering=entry.ordering or (own.ordering if own else None),
            frame=entry.frame or (own.frame if own else None),
        )
        files.append(PixelFile(path, field, hints, beside_sky=own is not None))
    return tuple(files)


def _enough_for(lmax: int) -> int:
    """Return the least power of two with lmax <= 2 nside."""
    return 2 ** max(math.ceil(math.log2(lmax / 2)), 0)


def _pixels(parts: Sequence[Source]) -> int | None:
    """Return the nside of a sky, or None if all its parts are alm."""
    return next((source.nside for source in parts if source.nside), None)


def _resolutions(
    config: Config, sky: Sequence[Source], others: Sequence[Source]
) -> tuple[int, int]:
    """Return the nside at which skies are read, and that at which they are analysed."""
    lmax, asked = config.experiment.lmax, config.experiment.nside
    needed = max(_enough_for(lmax), _COARSEST)
    if native := _pixels(sky):
        path = next(source.path for source in sky if source.nside)
        if lmax >= 3 * native:
            raise InputError(
                f"experiment.lmax = {lmax} is beyond {path}, whose nside is {native}; lower it to "
                f"{2 * native}, or to {3 * native - 1} at the very most."
            )
        if asked and asked > native:
            raise InputError(
                f"experiment.nside = {asked} is finer than {path}; lower it to {native}."
            )
        return native, asked or min(native, needed)
    fitting = [source.nside for source in others if source.nside and 3 * source.nside > lmax]
    nside = asked or min(needed, max(fitting, default=needed))
    top = max((source.lmax or 0 for source in sky), default=0)
    # Cutting alm short would ring whatever the mask hides, so they are masked on a finer grid.
    return (nside if top < 3 * nside else _enough_for(top)), nside


def _common_frame(keyed: Sequence[tuple[str, Source]]) -> str | None:
    """Return the frame of the first file that states one. Files that state none are galactic."""
    stated = [source for _, source in keyed if source.frame]
    unusual = next((source for source in stated if source.frame != "galactic"), None)
    for key, source in keyed:
        if unusual and source.frame is None:
            raise InputError(
                f"{source.path} states no frame, while {unusual.path} is {unusual.frame}; set "
                f'{key}.frame to "galactic", "equatorial" or "ecliptic".'
            )
    return stated[0].frame if stated else None


def _check_alike(
    config: Config, key: str, parts: Sequence[Source], reference: Sequence[Source], grid: Grid
) -> None:
    """Refuse a sky that cannot share the data's pixels, window and frame."""
    asked = config.experiment.pixel_window
    window_is_stated = asked is not None and asked is not True
    if bool(_pixels(parts)) != bool(_pixels(reference)) and not window_is_stated:
        raise InputError(
            f"Of {parts[0].path} ({key}) and {reference[0].path}, only one has pixels; set "
            "experiment.pixel_window to false, or to the nside whose window both carry."
        )
    for source in parts:
        if source.nside not in (None, grid.native):
            raise InputError(
                f"{source.path} has nside {source.nside}, but the sky is read at nside "
                f"{grid.native}; give {key} maps of one resolution with the data."
            )
        if source.lmax is not None and source.lmax < grid.lmax:
            raise InputError(
                f"experiment.lmax = {grid.lmax} is beyond the alm of {source.path} ({key}); "
                f"lower it to {source.lmax}."
            )
        if source.frame and grid.frame and source.frame != grid.frame:
            raise InputError(
                f"{source.path} is {source.frame}, but the data are {grid.frame}; rotate it, or "
                f"correct its header with {key.partition('.')[0]}.frame."
            )


def _window(config: Config, sky: Sequence[Source], native: int) -> int | None:
    asked = config.experiment.pixel_window
    if asked is not None and asked is not True:
        return asked or None
    if not sky or _pixels(sky):
        return native
    if asked:
        raise InputError(
            f"{sky[0].path} holds alm, which have no pixels; set experiment.pixel_window to false, "
            "or to the nside of the map that they came from."
        )
    return None
