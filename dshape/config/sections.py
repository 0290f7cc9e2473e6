"""The sections of a configuration. docs/generate.py copies each key's docstring to the manual."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, create_model, model_validator

from dshape._errors import InputError
from dshape.binning import Binning
from dshape.config.types import (
    ByField,
    Convention,
    CurveFiles,
    Extension,
    Factors,
    FilterKeys,
    Frame,
    HitsFiles,
    InverseVarianceFiles,
    Levels,
    Lmax,
    Lmin,
    MaskFiles,
    Names,
    NoiseTables,
    NonNegative,
    Nside,
    Ordering,
    Section,
    SpectraFile,
    Sum,
    Unit,
    VarianceFiles,
    Widths,
    absolute_path,
    distinct,
)
from dshape.cosmology import Cosmology
from dshape.experiment import FieldNames
from dshape.files.formats.arrays import Array
from dshape.files.formats.conventions import MAX_NSIDE
from dshape.files.formats.tables import read_table
from dshape.models.registry import ISW_LENSING, labels_of
from dshape.templates.foregrounds import FOREGROUNDS

PAPER_SHAPES = ((1.0, 1.0), (1 / 2, 1 / 2), (1 / 8, 1.0), (1 / 64, 1.0))
BEAM_KEYS = ("beam_fwhm_arcmin", "beam")
NOISE_KEYS = ("noise_uk_arcmin", "noise_spectrum", "noise_variance", "noise_inverse_variance")
NOISE_MAP_KEYS = ("noise_variance", "noise_inverse_variance", "noise_hits")
#: Where a series of files has its number, as in ``cmb_{n:04d}.fits``.
PLACEHOLDER = re.compile(r"\{n?(?::(?:0(\d{1,2}))?d?)?\}")


class Preset(NamedTuple):
    """Round figures for these keys of ``[experiment]``: a Gaussian beam and white noise."""

    lmin: int
    lmax: int
    beam_fwhm_arcmin: float
    noise_uk_arcmin: dict[str, float]
    f_sky: float


PRESETS = {
    "planck": Preset(2, 2048, 5.0, {"T": 40.0, "E": 70.0}, 0.78),
    "simons-observatory": Preset(40, 3000, 1.4, {"T": 6.0, "E": 8.5}, 0.4),
    "cmb-s4": Preset(30, 3000, 3.0, {"T": 1.0, "E": 1.41}, 0.4),
    "litebird": Preset(2, 1350, 31.0, {"T": 4.1, "E": 5.8}, 0.7),
    "cosmic-variance": Preset(2, 2048, 0.0, {"T": 0.0, "E": 0.0}, 1.0),
}


def with_preset(sections: dict[str, Any]) -> dict[str, Any]:
    """Fill the keys of ``[experiment]`` that its preset has and the user left out."""
    experiment, data = sections.get("experiment"), sections.get("data")
    name = experiment.get("preset") if isinstance(experiment, dict) else None
    if not (isinstance(experiment, dict) and isinstance(name, str) and name in PRESETS):
        return sections
    preset = {"fields": "TE", "pixel_window": False, **PRESETS[name]._asdict()}
    if any(key in experiment for key in BEAM_KEYS):
        del preset["beam_fwhm_arcmin"]
    if "planck_below" in experiment:
        del preset["lmin"]
    if any(key in experiment for key in NOISE_KEYS) or (
        isinstance(data, dict) and "half_missions" in data
    ):
        del preset["noise_uk_arcmin"]
    if data is not None or experiment.keys() & {"nside", "noise_inverse_variance", "noise_hits"}:
        # Maps bring their own sky fraction and pixels, which a round figure must not override.
        del preset["f_sky"], preset["pixel_window"]
    return sections | {"experiment": preset | experiment}


class MapHints(Section):
    """How to read maps, where their headers do not say."""

    columns: Annotated[Names, AfterValidator(distinct)] | None = None
    """The columns of I, Q and U, in that order, as far as `fields` needs them; or of T and E, for
    alm. By default they are found by name."""
    hdu: Extension | None = None
    """The FITS extension to read, counting the primary header as 0. By default, any."""
    unit: Unit | None = None
    """`"K"`, `"mK"` or `"uK"`, thermodynamic."""
    ordering: Ordering | None = None
    """`"ring"` or `"nested"`."""
    frame: Frame | None = None
    """`"galactic"`, `"equatorial"` or `"ecliptic"`."""
    convention: Convention | None = None
    """`"cosmo"` or `"iau"`, which differ in the sign of U. If the header has none, `"cosmo"`."""
    check: bool = True
    """Compare the map's spectra with the model, and check the half missions and the ordering of the
    masks."""


def _splits(splits: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(splits) not in range(2, 65, 2):
        raise ValueError("give 2 maps of equal depth, or an even number of them up to 64")
    return distinct(splits)


class DataConfig(MapHints):
    """``[data]``: the observed sky and its mask."""

    map: Sum | None = None
    """A HEALPix map, a CAR map or an alm file; or a list of files that are summed."""
    mask: MaskFiles | None = None
    """By field: a mask. Without one, the full sky is used."""
    half_missions: Annotated[tuple[Sum, ...], AfterValidator(_splits)] | None = None
    """Two maps of equal depth, or an even number of splits up to 64, whose difference gives the
    noise spectrum. Each may be a list of files that are summed."""
    lensed: bool = True
    """Whether the sky holds the ISW-lensing bispectrum. An array that states this sets the
    default."""
    null: bool = False
    """Analyse half the difference of `half_missions`, or a `map` that is one, against noise
    alone."""

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not (self.map or self.mask or self.half_missions):
            raise InputError("[data] names no file; add data.map, or remove the section.")
        if self.null and not (self.map or self.half_missions):
            raise InputError(
                "data.null needs the two splits in data.half_missions, or half their difference "
                "in data.map."
            )
        return self


class NumberRange(Section):
    """The simulations numbered from `first` to `last`, both included."""

    first: Annotated[int, Field(ge=0)]
    last: Annotated[int, Field(ge=0)]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.last < self.first:
            raise ValueError("last must not be below first")
        return self


class SimulationsConfig(MapHints):
    """``[simulations]``: the user's own, for the linear term and the covariance."""

    files: Sum
    """A pattern of file names, or a list of patterns that are summed, in which `{n}` or `{n:04d}`
    stands for the number. In Python it may be one array."""
    linear: NumberRange | None = None
    """The numbers of the simulations for the linear term, as `{ first = ..., last = ... }`, with
    both ends included."""
    covariance: NumberRange | None = None
    """The same for the covariance. It may not overlap with `linear`."""
    lensed: bool = False
    """Whether the simulations hold the ISW-lensing bispectrum. An array that states this sets the
    default."""

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        for pattern in self.files:
            if not isinstance(pattern, Array) and not PLACEHOLDER.search(str(pattern)):
                raise InputError(
                    f"simulations.files holds {pattern}, with no place for the simulation's "
                    "number; write {n} there, or {n:04d} for four digits."
                )
        a, b = self.linear, self.covariance
        if a and b and a.first <= b.last and b.first <= a.last:
            raise InputError(
                "simulations.linear and simulations.covariance overlap, which would bias the "
                "covariance; give separate ranges."
            )
        return self


def _pixel_window(given: Any) -> Any:
    if not isinstance(given, bool) and not (isinstance(given, int) and 1 <= given <= MAX_NSIDE):
        raise ValueError("use true, false, or the nside whose window the maps carry")
    return given


class ExperimentConfig(Section):
    """``[experiment]``: the multipoles, beam and noise."""

    preset: Literal[*PRESETS] | None = None  # type: ignore[valid-type]
    """An experiment whose round figures fill the keys that are left out."""
    fields: FieldNames
    """Temperature, E-mode polarisation, or both."""
    lmin: Lmin = 2
    """By field: the first multipole, 2 or more."""
    lmax: Lmax
    """By field: the last multipole, below 3 nside and 6000 at most."""
    nside: Nside | None = None
    """The HEALPix grid of the analysis, or of simulations with no map. By default it follows from
    the map and `lmax`."""
    f_sky: Annotated[float, Field(gt=0, le=1)] | None = None
    """The factor on the ideal Fisher matrix. By default it is the mean of the mask cubed, or 1 with
    no mask."""
    beam_fwhm_arcmin: Widths | None = None
    """By field: the width of a Gaussian beam, or 0 for no beam."""
    beam: CurveFiles | None = None
    """By field: a table of the beam b_l."""
    transfer: CurveFiles | None = None
    """By field, in the form of `beam`: a further factor on the alm, which is 1 beyond its table. A
    field may be left out."""
    calibration: Factors | None = None
    """By field: the factor by which the maps hold the sky, from 0.1 to 10. It is 1 for a field that
    is left out."""
    filter: FilterKeys | None = None
    """What was done to the maps: `{ lx, ly, after_mask }` for Fourier stripes, or
    `"module:function"` for any linear function."""
    pixel_window: Annotated[bool | int, BeforeValidator(_pixel_window)] | None = None
    """`true`, `false`, or the nside whose pixel window the sky carries. The default is `true` for
    maps, and `false` for alm and forecasts."""
    noise_uk_arcmin: Levels | None = None
    """White noise, as `{ T = ..., E = ... }`. One number serves for a single field, or for 0. The
    level of E is that of Q and of U."""
    noise_spectrum: NoiseTables | None = None
    """A table of the noise spectrum N_l, or one for each field."""
    noise_variance: VarianceFiles | None = None
    """By field: a map of the noise variance in each pixel."""
    noise_inverse_variance: InverseVarianceFiles | None = None
    """By field: a map of the inverse of that variance."""
    noise_hits: HitsFiles | None = None
    """By field: a map of hit counts, which spreads the noise of `noise_uk_arcmin`, `noise_spectrum`
    or `data.half_missions` unevenly."""
    planck_below: Annotated[int, Field(ge=3, le=2048)] | None = None
    """For a forecast: use Planck's beam and noise below this multipole."""
    theory: SpectraFile | None = None
    """A table of lensed spectra, for the weighting and for Gaussian simulations. By default CAMB
    computes them."""

    @property
    def noise_map(self) -> str | None:
        """The key that gives the noise by pixel, if any does."""
        return next((key for key in NOISE_MAP_KEYS if getattr(self, key)), None)

    def range_of(self, field: str) -> tuple[int, int]:
        """Return the lmin and lmax of one field."""
        ends: list[Any] = [getattr(end, field, end) for end in (self.lmin, self.lmax)]
        return ends[0], ends[1]

    @property
    def lowest(self) -> int:
        """The first multipole of any field."""
        return min(self.range_of(field)[0] for field in self.fields)

    @property
    def highest(self) -> int:
        """The last multipole of any field."""
        return max(self.range_of(field)[1] for field in self.fields)

    @classmethod
    def _expand(cls, given: Any) -> Any:
        # Polarisation is noisier than temperature, so one level for both is a likely slip.
        if (
            isinstance(given, dict)
            and given.get("fields") == "TE"
            and isinstance(level := given.get("noise_uk_arcmin"), int | float)
            and level != 0
        ):
            raise InputError(
                "experiment.noise_uk_arcmin gives one level for two fields; "
                "write { T = ..., E = ... }."
            )
        return given

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        for key in ("lmin", "lmax", *BEAM_KEYS, *NOISE_KEYS, "noise_hits"):
            check_each_field(f"experiment.{key}", getattr(self, key), self.fields)
        for field, (lmin, lmax) in zip(self.fields, map(self.range_of, self.fields), strict=True):
            own = f" for {field}" * ((lmin, lmax) != (self.lmin, self.lmax))
            if lmin >= lmax:
                raise InputError(f"experiment.lmin = {lmin} is not below lmax{own}; lower it.")
        if self.nside and self.highest >= 3 * self.nside:
            raise InputError(
                f"experiment.lmax = {self.highest} is beyond experiment.nside = {self.nside}; "
                f"raise nside, or lower lmax to {3 * self.nside - 1} at most."
            )
        if sum(getattr(self, key) is not None for key in BEAM_KEYS) != 1:
            raise InputError(
                "Give one beam: either experiment.beam_fwhm_arcmin (0 for none), or a table in "
                "experiment.beam."
            )
        firsts = [self.range_of(field)[0] for field in self.fields]
        if (below := self.planck_below) and not (min(firsts) < below < self.highest):
            raise InputError(f"experiment.planck_below = {below} must lie between lmin and lmax.")
        if below and max(firsts) > below:
            raise InputError(
                f"experiment.planck_below = {below} does nothing for a field whose lmin is "
                f"{max(firsts)}; lower that, or give Planck as one of [instruments]."
            )
        return self


def check_each_field(key: str, values: object, fields: str) -> None:
    """Refuse a value by field that leaves out one of `fields`."""
    for field in fields:
        if isinstance(values, ByField) and getattr(values, field) is None:
            raise InputError(
                f'{key} has no entry for {field}, which experiment.fields = "{fields}" needs; '
                "add one."
            )


class EstimatorConfig(Section):
    """``[estimator]``: what is measured, and how exactly."""

    fisher: Literal["monte-carlo", "ideal"] = "monte-carlo"
    """How the Fisher matrix is found: from random fields that pass through the mask, or as the
    full-sky matrix times `f_sky`."""
    tolerance: Annotated[float, Field(ge=1e-8, le=0.5)] = 1e-2
    """The largest relative Fisher distance between a bin's template and its exact form."""
    direct: Annotated[tuple[str, ...], AfterValidator(labels_of)] = ()
    """The templates to measure directly, such as `"local"`, `"isw-lensing"`,
    `"feature:omega=10:500:50"`, `"point-sources"` or `"cib"`."""
    radii: Literal["window", "greedy"] = "window"
    """How the radii of the bins' line-of-sight integral are chosen. The second choice takes longer
    to set up, and needs fewer radii."""
    subtract_isw_lensing: bool = True
    """Subtract the ISW-lensing bias from skies that are `lensed`."""
    linear_term: Literal["soft", "full"] | None = None
    """Whether the linear term keeps only its large scales, or all. See below for the default."""
    triplets: bool = True
    """Keep the triplets beside the bins, for fits of models that depend on scale."""
    fisher_samples: Annotated[int, Field(ge=1)] = 393216
    """The number of triples of multipoles that are sampled for the ideal Fisher matrix, of which
    10⁸ at most are taken. If there are fewer triples, all are summed."""
    marginalise: Annotated[Names, AfterValidator(distinct)] | None = None
    """A list of contaminants whose amplitudes are left free: `"isw-lensing"`, or foregrounds that
    are in `direct`."""
    subtract: dict[str, float] | None = None
    """A table of contaminants whose amplitudes are known, such as `{ cib = 20 }` or `{ isw-lensing
    = 0.4 }`."""

    @model_validator(mode="after")
    def _check_contaminants(self) -> Self:
        chosen = {"marginalise": self.marginalise or (), "subtract": self.subtract or {}}
        for key, names in chosen.items():
            for name in set(names) - {ISW_LENSING}:
                if name not in FOREGROUNDS or name not in self.direct:
                    raise InputError(
                        f'estimator.{key} names {name!r}; choose "{ISW_LENSING}", or one of '
                        f"{', '.join(FOREGROUNDS)} that is in estimator.direct too."
                    )
        if ISW_LENSING in chosen["subtract"] and not self.subtract_isw_lensing:
            raise InputError(
                f"estimator.subtract names {ISW_LENSING}, but subtract_isw_lensing is false; keep "
                "one."
            )
        if both := set(chosen["marginalise"]) & set(chosen["subtract"]):
            raise InputError(f"{min(both)} is in estimator.marginalise and subtract; keep one.")
        return self


class WeightingConfig(Section):
    """``[weighting]``: the filter S⁻¹."""

    method: Literal["diagonal", "local", "exact"] | None = None
    """A filter in l alone, one that also follows the depth, or the inverse covariance by conjugate
    gradients. By default the run chooses one of the first two."""
    inpaint_iterations: Annotated[int, Field(ge=0, le=10**5)] = 100
    """Diagonal and local: the steps of diffusion into the mask of T. Q and U take three at most."""
    cg_tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-5
    """Exact: the relative error to reach, in the norm that is weighted by C_l."""
    cg_max_iterations: Annotated[int, Field(ge=1, le=10**9)] = 1000
    """Exact: the steps allowed for that. A solve that needs more is an error."""


def _not_one(count: int) -> int:
    if count == 1:
        raise ValueError("a covariance needs at least 2 simulations; 0 turns it off")
    return count


class MonteCarloConfig(Section):
    """``[monte_carlo]``: the seed and the numbers of simulations."""

    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of every random draw."""
    n_linear: Annotated[int, Field(ge=0, le=10**6)] = 50
    """The number of simulations that serve the linear term alone."""
    n_covariance: Annotated[int, Field(ge=0, le=10**6), AfterValidator(_not_one)] = 100
    """The number of simulations that give the errors. It cannot be 1."""
    lensed: bool = False
    """Draw lensed skies rather than Gaussian ones."""
    n_fisher: Annotated[int, Field(ge=1, le=10**6)] | None = None
    """The number of Fisher draws. By default, as many as their noise calls for, up to 10."""
    noise_seed: Annotated[int, Field(ge=0)] | None = None
    """Draw skies that match between runs, each with this realisation of the noise."""


_COSMOLOGY: dict[str, Any] = {f.name: (f.type, f.default) for f in dataclasses.fields(Cosmology)}
CosmologyKeys = create_model("CosmologyKeys", __base__=Section, **_COSMOLOGY)


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixFile:
    """A projection matrix that remembers its file, so that a stored configuration stays short."""

    path: str
    values: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)


def _projection(given: Any, info: Any) -> Any:
    if isinstance(given, tuple):
        widths = {len(row) if isinstance(row, tuple) else None for row in given}
        if len(widths) == 1 and None not in widths:
            matrix = np.array(given, dtype=object)
            if all(type(entry) in (int, float) for entry in matrix.flat):
                return matrix.astype(float)
    elif given in ("2d", "3d"):
        return given
    elif isinstance(given, str):
        path = absolute_path(given, (info.context or {}).get("folder", Path.cwd()))
        if path.suffix or path.exists():
            try:
                return MatrixFile(str(path), read_table(path).values)
            except InputError as error:
                raise InputError(f"binning.projection: {error}") from None
    raise ValueError('use "2d", "3d", or a matrix of shape (bin, triplet) or its file')


def _shapes(given: Any) -> Any:
    if given == "paper":
        return PAPER_SHAPES
    pairs = isinstance(given, tuple) and all(isinstance(s, tuple) and len(s) == 2 for s in given)
    if not (pairs and given):
        raise ValueError('use "paper", or a list of [x, y] such as [[1, 1], [0.125, 1]]')
    return given


class BinningKeys(Section):
    """``[binning]``: the arguments of `Binning`."""

    k_min: float
    """The centre of the first bin in k, in 1/Mpc. Its lower edge must be 1e-5 or more."""
    k_max: float
    """The centre of the last bin in k. Its upper edge must be 0.6 or less."""
    per_octave: Annotated[int, Field(ge=1, le=1000)]
    """The number of bins for each factor of two in k."""
    k3_min: NonNegative = 0.0
    """Keep the triplets whose largest k exceeds this."""
    x_min: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Keep the triplets with k₁/k₃ at or above this."""
    projection: Annotated[Any, BeforeValidator(_projection)] = "2d"
    """`"2d"` sums the triplets of each shape over scale, and `"3d"` keeps them apart. It may also
    be the path of a matrix (bin, triplet) over `Binning.triplets`, in .npy or text."""
    edges: Literal["merge", "drop"] = "merge"
    """What to do with the triplets that hold triangles although their centres form none: join each
    to the nearest, or leave it out."""
    shapes: Annotated[tuple[tuple[float, float], ...], BeforeValidator(_shapes)] | None = None
    """The shapes to measure, as a list of `[x, y]`, or `"paper"` for (1, 1), (1/2, 1/2), (1/8, 1)
    and (1/64, 1). By default, all."""


def binning_keys(binning: Binning) -> dict[str, Any]:
    """Return the keys that make this binning again."""
    keys = {field.name: getattr(binning, field.name) for field in dataclasses.fields(binning)}
    if isinstance(binning.projection, MatrixFile):
        keys["projection"] = binning.projection.path
    return keys
