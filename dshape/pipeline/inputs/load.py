"""Everything that an analysis reads from the user's files, checked before any computing."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from dshape._errors import DshapeWarning, InputError
from dshape.config.load import Config
from dshape.config.types import CurveFiles, NoiseFiles, SpectraFile
from dshape.cosmology import Spectra
from dshape.experiment import Experiment, Footprint, gaussian_beam, white_noise
from dshape.files.beams import beam_column, tabulated_beam, tabulated_transfer
from dshape.files.curves import Curves, read_curves
from dshape.files.halves import unlike_halves
from dshape.files.mismatch import ModelCheck
from dshape.files.noise import noise_spectrum
from dshape.files.observed import Grid
from dshape.files.sources import Source
from dshape.files.spectra import theory_spectra
from dshape.pipeline.inputs.layout import (
    Layout,
    check_every_simulation,
    field_key,
    own_file,
    plan_layout,
    reading,
)
from dshape.pipeline.inputs.simulations import PURPOSES, SimulationFiles
from dshape.sky.healpix import pixel_area
from dshape.sky.pixel_window import pixel_window
from dshape.sky.power import noise_from_difference
from dshape.sky.regrid import average_onto


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs:
    """What the files of a configuration hold.

    Parameters
    ----------
    experiment
        Its beam includes the pixel window and the transfer function.
    footprint
        None with neither ``[data]`` nor ``experiment.nside``.
    maps
        The data on the footprint's grid, shape (stokes, pixel), µK, float32, zero where bad.
    theory
        The user's spectra, as long as the beam, and NaN wherever the table has no value.
    layout
        What the headers decided.
    checked
        Which of "data" and "simulations" are to be compared with the model.
    """

    experiment: Experiment
    footprint: Footprint | None
    maps: np.ndarray | None
    simulations: SimulationFiles | None
    theory: Spectra | None
    layout: Layout
    checked: tuple[str, ...]

    def spectra(self, computed: Spectra) -> Spectra:
        """Return the user's spectra, with `computed` ones wherever their table has no value."""
        if self.theory is None:
            return computed
        merged = {name: values.copy() for name, values in vars(computed).items()}
        for name, values in merged.items():
            given = getattr(self.theory, name)[: len(values)]
            np.copyto(values[: len(given)], given, where=~np.isnan(given))
        return Spectra(**merged)


def load_inputs(config: Config) -> Inputs:
    """Read the maps, masks, beams and noise. The quick checks of headers and tables come first."""
    settings, layout = config.experiment, plan_layout(config)
    instrument, beam = _beams(config, layout)
    noise, theory = _stated_noise(config, instrument), None
    if (table := settings.theory) is not None:
        with reading("experiment.theory"):
            curves = _spectra_table(table, "experiment.theory")
            theory = theory_spectra(
                curves, settings.lmax, layout.reach, form=table.form, unit=table.unit
            )
    check_every_simulation(config, layout)
    for message in layout.overrides:
        warnings.warn(message, DshapeWarning, stacklevel=2)

    footprint, maps, f_sky = None, None, 1.0
    if (grid := layout.grid) is not None:
        check = config.data is None or config.data.check
        footprint, maps, measured = _read_sky(layout, grid, beam, check=check)
        noise = measured if noise is None else noise
        if footprint.mask is not None:
            # The cubic statistic responds to the cube of an apodised mask.
            f_sky = float(np.mean(footprint.mask**3, dtype=float))
    assert noise is not None  # the configuration names exactly one source
    experiment = Experiment(
        fields=settings.fields,
        lmin=settings.lmin,
        lmax=settings.lmax,
        beam=beam,
        noise=noise,
        f_sky=settings.f_sky or f_sky,
    )
    present = {"data": maps is not None and config.data, "simulations": config.simulations}
    checked = tuple(name for name, section in present.items() if section and section.check)
    return Inputs(experiment, footprint, maps, layout.simulations, theory, layout, checked)


def check_against_model(inputs: Inputs, spectra: Spectra) -> None:
    """Compare the spectra of the data, and of the first simulation, with the model.

    Parameters
    ----------
    spectra
        The theory, to the end of the beam.

    Raises
    ------
    InputError
        For a gross mismatch, naming its likely cause. A lesser one gives a warning.
    """
    layout, footprint, simulations = inputs.layout, inputs.footprint, inputs.simulations
    if footprint is None or (grid := layout.grid) is None:
        return
    model = ModelCheck(inputs.experiment, footprint, spectra)

    def check(maps: np.ndarray, sources: Sequence[Source], section: str) -> None:
        name = " + ".join(str(source.path) for source in sources)
        model(maps, name, section, lambda: grid.native_maps(sources))

    if inputs.maps is not None and "data" in inputs.checked:
        check(inputs.maps, layout.sky, "data")
    if simulations and "simulations" in inputs.checked:
        for purpose in [purpose for purpose in PURPOSES if simulations.count(purpose)][:1]:
            maps = simulations.load(purpose, 0, footprint)
            check(maps, simulations.sources(purpose, 0), "simulations")


def _beams(config: Config, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the instrument's beam, then that times the transfer function and pixel window."""
    settings, reach = config.experiment, layout.reach

    def tabulated(
        key: str, files: CurveFiles | None, field: str, convert: Callable[..., np.ndarray]
    ) -> np.ndarray | float:
        if files is None or (entry := getattr(files, field)) is None:
            return 1.0
        key = field_key(key, files, field)
        with reading(key):
            path = entry.file or own_file(config, key)
            curves = read_curves(
                path, key, hdu=entry.hdu, first_l=entry.first_l, names=entry.columns
            )
            column = beam_column(curves, field, entry.column)
            return convert(curves, column, settings.lmin, settings.lmax, reach)

    instrument, rows = [], []
    for field in settings.fields:
        widths = settings.beam_fwhm_arcmin
        beam = gaussian_beam(getattr(widths, field) if widths else 0, reach)
        beam *= tabulated("experiment.beam", settings.beam, field, tabulated_beam)
        instrument.append(beam.copy())
        beam *= tabulated("experiment.transfer", settings.transfer, field, tabulated_transfer)
        rows.append(beam * pixel_window(layout.window, field, reach) if layout.window else beam)
    if layout.window and settings.lmax >= 3 * layout.window:
        raise InputError(
            f"experiment.lmax = {settings.lmax} is beyond the pixels of experiment.pixel_window = "
            f"{layout.window}; give the nside of the original map."
        )
    return np.array(instrument), np.array(rows)


def _spectra_table(table: SpectraFile, key: str) -> Curves:
    return read_curves(table.file, key, hdu=table.hdu, first_l=table.first_l, names=table.columns)


def _stated_noise(config: Config, beam: np.ndarray) -> np.ndarray | None:
    """Return N_l from a level or a table, in the shape of `beam`; None if maps give it."""
    settings, reach = config.experiment, beam.shape[1] - 1
    if (levels := settings.noise_uk_arcmin) is not None:
        return np.array([white_noise(getattr(levels, f), reach) for f in settings.fields])
    if (tables := settings.noise_spectrum) is None:
        return None
    rows = []
    for field, row in zip(settings.fields, beam, strict=True):
        key, alone = "experiment.noise_spectrum", len(settings.fields) == 1
        if isinstance(tables, NoiseFiles):
            key, table, alone = f"{key}.{field}", getattr(tables, field), True
        else:
            table = tables
        with reading(key):
            curves, limits = _spectra_table(table, key), (settings.lmin, settings.lmax)
            keys = {name: getattr(table, name) for name in ("form", "unit", "deconvolved")}
            rows.append(noise_spectrum(curves, field, *limits, row, alone=alone, **keys))
    return np.array(rows)


def _read_sky(
    layout: Layout, grid: Grid, beam: np.ndarray, *, check: bool
) -> tuple[Footprint, np.ndarray | None, np.ndarray | None]:
    """Return the footprint, the data, and the N_l of half-mission or variance maps."""
    with reading("data.mask"):
        native_mask = grid.native_mask(check=check)
    maps = None
    if layout.sky:
        with reading("data.map"):
            maps = grid.native_maps(layout.sky)
        counts = grid.hide_bad_pixels(maps, native_mask)
    mask = grid.final_mask(native_mask)
    for field, row in zip(grid.fields, mask, strict=True):
        if not row.any():
            raise InputError(
                f"No pixel of {field} is left at nside {grid.nside} by data.mask and the bad "
                "pixels of data.map; give a mask that is 1 where the sky is kept."
            )
    if maps is not None:
        if any(counts):
            listed = " and ".join(
                f"{n} in {f}" for n, f in zip(counts, grid.fields, strict=True) if n
            )
            warnings.warn(
                f"{' + '.join(str(source.path) for source in layout.sky)} has NaN or UNSEEN pixels "
                f"that data.mask does not hide: {listed}. They have joined the mask.",
                DshapeWarning,
                stacklevel=3,
            )
        maps = grid.final_maps(maps, native_mask)

    variance = noise = None
    if layout.variances:
        variance = _variance(layout, grid, native_mask, check=check)
        mean = np.sum(variance * mask**2, axis=1, dtype=float) / np.sum(
            mask**2, axis=1, dtype=float
        )
        noise = np.outer(mean * pixel_area(grid.nside), np.ones(layout.reach + 1))
    elif layout.halves:
        noise = _half_mission_noise(layout, grid, native_mask, beam, check=check)
    return Footprint(grid.nside, None if (mask == 1).all() else mask, variance), maps, noise


def _variance(layout: Layout, grid: Grid, native_mask: np.ndarray, *, check: bool) -> np.ndarray:
    """Return the noise variance on the grid of the analysis, shape (field, pixel), µK²."""
    rows = []
    for file, weights in zip(layout.variances, native_mask, strict=True):
        with reading(file.hints.key):
            values = file.read_variance(grid.native, grid.frame, check=check)
        bad = ~(values > 0)
        if count := np.count_nonzero(weights[bad]):
            raise InputError(
                f"{file.path} is NaN, UNSEEN, zero or negative in {count} kept pixels; "
                f"give {file.hints.key} a positive variance, or hide them in data.mask."
            )
        # Degrading fills what is hidden, so only the kept part of a pixel brings noise.
        hidden = bad if grid.native == grid.nside else weights == 0
        typical = values[weights > 0].mean(dtype=float)
        total, part = (average_onto(x, grid.nside) for x in (np.where(hidden, 0, values), ~hidden))
        mean = np.divide(total, part, out=np.full_like(total, typical), where=part > 0)
        rows.append(mean * np.float32((grid.nside / grid.native) ** 2))
    return np.array(rows)


def _half_mission_noise(
    layout: Layout, grid: Grid, native_mask: np.ndarray, beam: np.ndarray, *, check: bool
) -> np.ndarray:
    with reading("data.half_missions"):
        first, second = (grid.native_maps(half) for half in layout.halves)
    # Each half misses some pixels. They are left out of this estimate, but stay in the data.
    mask = native_mask.copy()
    for half in (first, second):
        grid.hide_bad_pixels(half, mask)
    if (mask.sum(axis=1) < 0.5 * native_mask.sum(axis=1)).any():
        raise InputError(
            "data.half_missions are NaN or UNSEEN on most of the kept sky; give fuller maps."
        )
    if check:
        data, *halves = ({source.path for source in sky} for sky in (layout.sky, *layout.halves))
        sign = unlike_halves((first, second), mask, grid.fields, beam)
        if sign := sign or ("one of them is data.map itself" if data in halves else None):
            raise InputError(
                f"The two data.half_missions are not halves of one sky: {sign}. Give the halves "
                "themselves, not their sum or difference. If they are right, set "
                "data.check = false."
            )
    first -= second
    first /= 2
    del second, half
    noise = noise_from_difference(first, mask, grid.fields, layout.reach)
    if not (noise > 0).all():
        raise InputError(
            "The two data.half_missions are the same map; give two independent halves."
        )
    return noise
