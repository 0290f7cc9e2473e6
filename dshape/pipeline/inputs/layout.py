"""What the headers alone decide: the grid, the frame, the pixel window and the simulations."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from dshape._errors import InputError
from dshape._pixels import Healpix, Pixels
from dshape.config.load import Config
from dshape.config.sections import MapHints
from dshape.config.types import ByField
from dshape.experiment import Fields
from dshape.files.formats.arrays import Array, Place
from dshape.files.formats.conventions import ordering_name
from dshape.files.maps.masks import DepthFile, PixelFile
from dshape.files.maps.observed import Grid
from dshape.files.maps.sources import Hints, Source, sky_source
from dshape.pipeline.inputs.simulations import PURPOSES, SimulationFiles, choose_numbers, member

# Coarser pixels would save next to no time, and would lose sky at the edges of the mask.
_COARSEST = 64
_NOISE_MAPS = ("noise_variance", "noise_inverse_variance", "noise_hits")


@dataclasses.dataclass(frozen=True)
class InputFiles:
    """The files of an analysis, checked against each other but not yet read.

    Parameters
    ----------
    grid
        None for a forecast with no pixels.
    reach
        The last multipole of the beam and noise.
    window
        The grid whose pixel window the skies carry, if any.
    sky, halves
        The parts that sum to the data, and to each half of the mission. The data of a null test
        are half the difference of the halves, if there are any.
    overrides
        The warnings to give, about keys that contradict a header.
    """

    reach: int
    window: Pixels | None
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


@contextlib.contextmanager
def noted(problems: list[str]) -> Iterator[None]:
    """Go on after a refusal, so that one message can tell all that is wrong."""
    try:
        yield
    except InputError as error:
        problems.append(str(error))


def field_key(key: str, values: ByField, field: str) -> str:
    """Return the key of one field's entry as the user wrote it."""
    return key if values.T == values.E else f"{key}.{field}"


def own_file(config: Config, key: str) -> Place:
    """Return the data's file, for a mask, beam or variance that names no file of its own."""
    if not (config.data and config.data.map and len(config.data.map) == 1):
        raise InputError(f"{key} names no file, and data.map is not a single one; set {key}.file.")
    return config.data.map[0]


def plan_layout(config: Config) -> InputFiles:
    """Read the headers of the maps, masks and first simulations, and settle the grid."""
    experiment, data = config.experiment, config.data
    depths = experiment.noise_inverse_variance or experiment.noise_hits
    if data is None and experiment.nside is None and depths is None:
        return InputFiles(experiment.lmax, _window(config, (), None))

    fields, problems = Fields(experiment.fields), list[str]()

    def attempt(key: str, find: Callable[..., Source], *arguments: object) -> list[Source]:
        with noted(problems), reading(key):
            return [find(*arguments)]
        return []

    def sources(key: str, paths: Sequence[Place], section: MapHints) -> list[Source]:
        hints = _hints(key, section)
        return [s for path in paths for s in attempt(key, sky_source, path, fields, hints)]

    skies: dict[str, list[Source]] = {}
    halves = []
    if data and data.map:
        skies["data.map"] = sources("data.map", data.map, data)
    if data and data.half_missions:
        halves = [sources("data.half_missions", half, data) for half in data.half_missions]
        skies["data.half_missions"] = [*halves[0], *halves[1]]
    numbers: dict[str, tuple[int, ...]] = {}
    if section := config.simulations:
        with noted(problems):
            numbers = choose_numbers(section, config.monte_carlo, experiment.fields)
        if (first := min(sum(numbers.values(), ()), default=None)) is not None:
            paths = [member(pattern, first) for pattern in section.files]
            skies["simulations.files"] = sources("simulations.files", paths, section)

    masks = _pixel_files(config, "data.mask", data.mask if data else None)
    others = [(f.hints.key, s) for f in masks for s in attempt("data.mask", f.mask_source)]
    noise_key = next((key for key in _NOISE_MAPS if getattr(experiment, key)), _NOISE_MAPS[0])
    variances = _pixel_files(config, f"experiment.{noise_key}", getattr(experiment, noise_key))
    noises = [
        (file.hints.key, source)
        for file in variances
        for source in attempt(f"experiment.{noise_key}", file.variance_source)
    ]
    problems += _one_depth_for_two_fields(config, [source for _, source in noises])
    others += noises
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    keyed = [(key.partition(".")[0], source) for key, parts in skies.items() for source in parts]
    reference = next(iter(skies.values()), [])
    native, coarse = _resolutions(config, reference, [source for _, source in others])
    frame = _common_frame(keyed + others)
    grid = Grid(fields, experiment.lmax, native, coarse, frame, masks + variances * bool(depths))
    for key, source in others:
        _check_can_move(key, source, grid, is_mask=(key, source) not in noises)
    for key, parts in skies.items():
        _check_alike(config, key, parts, reference, grid)

    simulations = None
    if config.simulations:
        hints = _hints("simulations", config.simulations)
        simulations = SimulationFiles(config.simulations.files, numbers, hints, grid)
    reach = min(grid.pixels.band_limit - 1, math.ceil(1.5 * experiment.lmax))
    if reference and all(source.lmax for source in reference):
        reach = min(reach, max(source.lmax or 0 for source in reference))
    window = _window(config, reference, native)
    overrides = sorted({text for _, source in keyed + others for text in source.overrides})
    sky = skies.get("data.map", [])
    if data and data.null and halves:
        sky = [part.times(f) for half, f in zip(halves, (0.5, -0.5), strict=True) for part in half]
    return InputFiles(reach, window, grid, sky, halves, variances, simulations, overrides)


def check_every_simulation(config: Config, layout: InputFiles) -> None:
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
    files: list[PixelFile] = []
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
            ordering=entry.ordering or (own.ordering if own else _shared_ordering(config, path)),
            frame=entry.frame or (own.frame if own else None),
        )
        if key.endswith(_NOISE_MAPS[1:]):
            hits, scale = key.endswith("hits"), getattr(entry, "scale", None) or 1.0
            files.append(DepthFile(path, field, hints, own is not None, hits, scale))
        else:
            files.append(PixelFile(path, field, hints, beside_sky=own is not None))
    return tuple(files)


def _shared_ordering(config: Config, path: Place) -> str | None:
    """Return the data's ordering for a bare array, unless a file's is meant: healpy reorders."""
    data = config.data
    if not (data and isinstance(path, Array)) or "ordering" in path.stated:
        return None
    skies = [*(data.map or ()), *(part for half in data.half_missions or () for part in half)]
    arrays = [sky for sky in skies if isinstance(sky, Array)]
    if len(arrays) < len(skies):
        return data.ordering if data.ordering == "ring" else None
    stated = {ordering_name(str(array.stated.get("ordering"))) for array in arrays}
    return data.ordering or (stated.pop() if len(stated) == 1 else None)


def _one_depth_for_two_fields(config: Config, sources: Sequence[Source]) -> list[str]:
    """Ask about one inverse variance for T and E, since Q and U are never as deep as I."""
    entries = config.experiment.noise_inverse_variance
    if not (entries and entries.E and len(sources) == 2) or entries.E.scale is not None:
        return []
    t, e = (
        [(getattr(x.path, "values", x.path), x.extension, x.position) for x in source.layers]
        for source in sources
    )
    if len(e) > 1 or t[0][1:] != e[0][1:] or not _is_same(t[0][0], e[0][0]):
        return []
    return [
        "experiment.noise_inverse_variance gives T and E one map; write { T = ..., E = { file = "
        "..., scale = 0.5 } }, or whatever part of the inverse variance of I that of Q or U is."
    ]


def _is_same(first: object, second: object) -> bool:
    return first is second or (isinstance(first, Path) and first == second)


def _enough_for(lmax: int) -> int:
    """Return the least power of two with lmax <= 2 nside."""
    return 2 ** max(math.ceil(math.log2(lmax / 2)), 0)


def _has_pixels(parts: Sequence[Source]) -> bool:
    return any(source.pixels for source in parts)


def _resolutions(
    config: Config, sky: Sequence[Source], others: Sequence[Source]
) -> tuple[Pixels, Healpix | None]:
    """Return the grid on which skies are read, and that to which they are degraded, if any."""
    lmax, asked = config.experiment.lmax, config.experiment.nside
    needed = max(_enough_for(lmax), _COARSEST)
    first = [source for source in sky if source.pixels][:1]
    # Without a map, a mask or a noise map that cannot be regridded sets the grid.
    fixed = [source for source in others if not isinstance(source.pixels, Healpix)]
    if not (first or fixed):
        sizes = [source.layers[0].nside or 0 for source in others]
        nside = asked or min(needed, max((n for n in sizes if 3 * n > lmax), default=needed))
        top = max((source.lmax or 0 for source in sky), default=0)
        # Cutting alm short would ring whatever the mask hides, so they are masked on a finer grid.
        pixels = Healpix(nside)
        return (pixels, None) if top < 3 * nside else (Healpix(_enough_for(top)), pixels)
    path, native = (first or fixed)[0].path, (first or fixed)[0].pixels
    assert native is not None
    if asked and not isinstance(native, Healpix):
        raise InputError(
            f"{path} is a CAR map, which keeps its own pixels; remove experiment.nside."
        )
    if lmax >= (limit := native.band_limit):
        grid = f", whose nside is {native.nside}" if isinstance(native, Healpix) else f" ({native})"
        raise InputError(
            f"experiment.lmax = {lmax} is beyond {path}{grid}; lower it to {2 * limit // 3}, or to "
            f"{limit - 1} at the very most."
        )
    if not isinstance(native, Healpix):
        return native, None
    if asked and asked > native.nside:
        raise InputError(
            f"experiment.nside = {asked} is finer than {path}; lower it to {native.nside}."
        )
    return native, Healpix(nside) if (nside := asked or needed) < native.nside else None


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


def _check_can_move(key: str, source: Source, grid: Grid, *, is_mask: bool) -> None:
    """Refuse a mask or noise map that cannot be brought onto the data's pixels."""
    own = source.pixels
    if isinstance(own, Healpix) and (is_mask or isinstance(grid.native, Healpix)):
        return
    if not (own and own.lines_up(grid.native)) or source.frame != grid.frame:
        raise InputError(
            f"{source.path} has {source.pixels}, {source.frame or 'in no frame'}, "
            f"but the sky has {grid.native}, {grid.frame or 'in no frame'}; give {key} a "
            "map whose pixels line up with the sky's."
        )


def _check_alike(
    config: Config, key: str, parts: Sequence[Source], reference: Sequence[Source], grid: Grid
) -> None:
    """Refuse a sky that cannot share the data's pixels, window and frame."""
    asked = config.experiment.pixel_window
    window_is_stated = asked is not None and asked is not True
    if _has_pixels(parts) != _has_pixels(reference) and not window_is_stated:
        raise InputError(
            f"Of {parts[0].path} ({key}) and {reference[0].path}, only one has pixels; set "
            "experiment.pixel_window to false, or to the nside whose window both carry."
        )
    for source in parts:
        if source.pixels and not source.pixels.lines_up(grid.native):
            raise InputError(
                f"{source.path} has {source.pixels}, but the sky is read at "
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


def _window(config: Config, sky: Sequence[Source], native: Pixels | None) -> Pixels | None:
    asked = config.experiment.pixel_window
    if asked is not None and asked is not True:
        return Healpix(asked) if asked else None
    if not sky or _has_pixels(sky):
        return native
    if asked:
        raise InputError(
            f"{sky[0].path} holds alm, which have no pixels; set experiment.pixel_window to false, "
            "or to the nside of the map that they came from."
        )
    return None
