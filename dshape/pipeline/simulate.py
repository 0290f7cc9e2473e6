"""Simulated observations, Gaussian or with a signal."""

import dataclasses
from collections.abc import Callable, Mapping
from numbers import Integral

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dshape._errors import InputError
from dshape._pixels import Car
from dshape.config.load import Config, ConfigLike, load_config
from dshape.estimator.inject import non_gaussian_part
from dshape.experiment import Experiment, Footprint
from dshape.files.formats.wcs import wcs_header
from dshape.inference.measurement import Measurement
from dshape.models.registry import ISW_LENSING, STANDARD, shape_of
from dshape.models.template import NAMES
from dshape.pipeline.inputs.analysis import resolve
from dshape.sky.drawn import Drawer
from dshape.sky.healpix import map_shape
from dshape.templates.build import build_templates
from dshape.templates.separable import Templates

_MOST_SKIES = 10**6


@dataclasses.dataclass(frozen=True, eq=False)
class _Simulator:
    drawer: Drawer
    signal: tuple[Templates, np.ndarray] | None

    def __call__(self, index: int) -> np.ndarray:
        return self.drawer("simulate", index, self._inject)

    def _inject(self, sky: np.ndarray) -> None:
        if self.signal:
            fields, lmax = self.drawer.experiment.fields, self.drawer.experiment.lmax
            seen = sky[: len(fields)]
            seen += non_gaussian_part(seen, self.drawer.spectra.matrix(fields, lmax), *self.signal)


def simulate(
    config: ConfigLike,
    count: int = 1,
    *,
    fnl: Mapping[str, float] | None = None,
    shape: ArrayLike | None = None,
    first: int = 0,
    lensed: bool = False,
) -> xr.DataArray:
    """Return simulated maps as a lazy array (sim, stokes, pixel), in µK and RING order, unmasked.

    It serves as it is for ``data.map`` or ``simulations.files``. On a CAR grid, its dimensions are
    (sim, stokes, y, x).

    The same seed and number give the same Gaussian sky and noise whatever the signal, so skies
    with opposite signals form pairs. They are independent of those that `run` draws.

    Parameters
    ----------
    config
        As for `run`, with ``experiment.nside``, a mask or a noise map in place of a map.
    count, first
        The skies are numbered from `first`.
    fnl
        Amplitudes of direct templates, such as ``local`` or ``feature:omega=300,phase=0``. Any
        other name that `Template` takes is injected through the bins, as `shape` is.
    shape
        S in each bin of the configuration's binning, shape (bin,). It adds to `fnl`.
    lensed
        Whether to deflect the skies by a potential that is correlated with T and E, as
        ``monte_carlo.lensed`` also asks. Any signal is added afterwards.
    """
    config, fnl = load_config(config), dict(fnl or {})
    check_numbers(count, first)
    binned = _checked_shape(config, shape)
    amplitudes = [np.asarray(value) for value in [*fnl.values(), *binned]]
    if not all(a.dtype.kind in "biuf" and not a.ndim and np.isfinite(a) for a in amplitudes):
        raise InputError("The signal holds amplitudes that are not finite numbers; replace them.")
    for label in [label for label in fnl if not _is_direct(str(label))]:
        model = fnl.pop(label) * _on_bins(config, label)
        binned = binned + model if len(binned) else model
    analysis = resolve(config)
    if (inputs := analysis.inputs).footprint is None:
        raise InputError("Simulations need a pixel grid; add experiment.nside.")
    if inputs.null and (fnl or len(binned)):
        raise InputError(
            "With data.null = true the maps hold noise alone; remove it or the signal."
        )
    unlensed = analysis.unlensed() if lensed or analysis.keys["monte_carlo.lensed"] else None
    spectra, signal = analysis.spectra(), None
    if fnl or len(binned):
        binning = analysis.recipe.binning if len(binned) else None
        recipe = dataclasses.replace(analysis.recipe, binning=binning, direct=sorted(fnl))
        templates = build_templates(recipe, inputs.experiment, spectra)
        signal = templates, np.array([*binned, *(fnl[name] for name in templates.direct)], float)
    footprint = dataclasses.replace(inputs.footprint, mask=None)
    drawer = Drawer.of(analysis.keys, inputs.experiment, footprint, spectra, unlensed)
    simulator = _Simulator(drawer, signal)
    shared = dask.delayed([simulator], traverse=False)[0]  # one copy in the graph for all skies
    size = map_shape(inputs.experiment.fields, footprint.pixels)
    numbers = range(first, first + count)
    skies = [
        da.from_delayed(dask.delayed(simulation)(shared, n), size, np.float32) for n in numbers
    ]
    frame = inputs.layout.grid.frame if inputs.layout.grid else None
    maps = labelled_maps(da.stack(skies), numbers, inputs.experiment, footprint, frame)
    # So that a run subtracts the bias of ISW-lensing only from skies that have it.
    return maps.assign_attrs(lensed=int(unlensed is not None or fnl.get(ISW_LENSING) == 1))


def check_numbers(count: int, first: int) -> None:
    """Refuse a range of skies that is empty, or too long to list."""
    whole = all(isinstance(n, Integral) for n in (count, first))
    if not (whole and 1 <= count <= _MOST_SKIES and first >= 0):
        raise InputError(
            f"count = {count!r} and first = {first!r}; give whole numbers, count >= 1 and "
            f"first >= 0, for {_MOST_SKIES} skies at most."
        )


def _is_direct(label: str) -> bool:
    """Tell a direct template from a model that only bins can carry, and refuse anything else."""
    try:
        shape_of(label)
    except ValueError as error:
        if label.partition(":")[0].strip() in set(NAMES) - set(STANDARD):
            return False
        raise InputError(
            f"There is no direct template {label!r}; {error}, or a model that `fit` takes by name."
        ) from None
    return True


def _on_bins(config: Config, label: str) -> np.ndarray:
    """Return a named model at the centres of the bins, shape (bin,)."""
    if (binning := config.binning) is None or binning._kind == "matrix":
        raise InputError(f"{label} is injected through bins in x and y; add such a [binning].")
    return Measurement(
        x=binning.x,
        y=binning.y,
        k3=binning._coordinates["k3"] if binning._kind == "3d" else None,
        estimate=np.zeros(len(binning)),
        covariance=np.eye(len(binning)),
        n_s=config.cosmology.ns,
        per_octave=binning.per_octave,
    ).evaluate(label)


def _checked_shape(config: Config, shape: ArrayLike | None) -> np.ndarray:
    if shape is None:
        return np.zeros(0)
    if config.binning is None:
        raise InputError("A binned signal needs [binning]; add it.")
    if np.shape(shape) != (len(config.binning),):
        raise InputError(
            f"The signal has shape {np.shape(shape)}; give one value for each of the "
            f"{len(config.binning)} bins."
        )
    return np.asarray(shape)


def simulation(maker: Callable[[int], np.ndarray], index: int) -> np.ndarray:
    """Return one sky. The dashboard shows its tasks under this name."""
    return maker(index).astype(np.float32, copy=False)


def labelled_maps(
    maps: da.Array,
    numbers: range,
    experiment: Experiment,
    footprint: Footprint,
    frame: str | None = None,
) -> xr.DataArray:
    """Label the `maps` (sim, stokes, pixel) of the simulations `numbers`."""
    stokes = [name for field in experiment.fields for name in {"T": "I", "E": "QU"}[field]]
    coordinates = {"sim": list(numbers), "stokes": np.array(stokes, dtype=object)}
    attributes: dict[str, object] = {"units": "uK_CMB"} | ({"frame": frame} if frame else {})
    if isinstance(car := footprint.pixels, Car):
        maps, axes = maps.reshape(*maps.shape[:2], car.rows, car.columns), ["y", "x"]
        coordinates |= {"y": np.arange(car.rows), "x": np.arange(car.columns)}
        attributes["wcs"] = wcs_header(car, frame).tostring()
    else:
        axes = ["pixel"]
        attributes |= {"nside": footprint.pixels, "ordering": "RING"}
    return xr.DataArray(maps, coordinates, ("sim", "stokes", *axes), "maps", attributes)
