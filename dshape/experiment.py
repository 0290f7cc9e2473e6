"""What an experiment sees: its fields, its beam and noise by multipole, and its footprint."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from dshape._errors import InputError
from dshape._pixels import Healpix, Pixels
from dshape._repr import Described
from dshape.cosmology import Spectra

__all__ = ["Experiment"]

MAX_LMAX = 6000
_ARCMIN = np.pi / 10800


class Field(NamedTuple):
    """The spin of a field, the names of its maps, and those of the alm that these maps hold."""

    spin: int
    stokes: tuple[str, ...]
    modes: str


FIELDS = {"T": Field(0, ("I",), "T"), "E": Field(2, ("Q", "U"), "EB")}
FieldNames = Literal["T", "E", "TE"]


class Fields(str):
    """The fields of an analysis: a string of their letters, in the order of the rows of alm.

    Attributes
    ----------
    spins, rows
        For each field, its spin, and its slice of maps of shape (stokes, pixel).
    stokes
        The name of each row of those maps.
    has_temperature, polarised
        Whether any field has spin 0, and whether any has spin 2.
    """

    def __init__(self, names: str) -> None:
        if names not in get_args(FieldNames):
            raise InputError(f'experiment.fields = {names!r}; use "T", "E" or "TE".')
        fields = [FIELDS[name] for name in names]
        edges = itertools.accumulate((len(field.stokes) for field in fields), initial=0)
        self.spins = tuple(field.spin for field in fields)
        self.rows = tuple(slice(*pair) for pair in itertools.pairwise(edges))
        self.stokes = tuple(name for field in fields for name in field.stokes)
        self.has_temperature, self.polarised = 0 in self.spins, 2 in self.spins


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    """Return b_l of a Gaussian beam, shape (lmax + 1,)."""
    l = np.arange(lmax + 1)
    return np.exp(-l * (l + 1) * (fwhm_arcmin * _ARCMIN) ** 2 / (16 * np.log(2)))


def white_noise(uk_arcmin: float, lmax: int) -> np.ndarray:
    """Return N_l in µK² of white noise, shape (lmax + 1,)."""
    return np.full(lmax + 1, (uk_arcmin * _ARCMIN) ** 2)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Experiment(Described):
    """The fields, multipoles, beam and noise of an analysis.

    Parameters
    ----------
    fields
        ``"T"``, ``"E"`` or ``"TE"``.
    lmax, lmin
        The multipoles analysed, both included.
    beam
        Shape (field, n) from l = 0, with n > lmax: all that multiplies the sky, pixel window
        included. Simulated skies reach l = n - 1, since a mask mixes in power from above `lmax`.
    noise
        N_l in µK², not divided by the beam, with the shape of `beam`.
    f_sky
        The factor on the ideal Fisher matrix.
    """

    fields: Fields | Any  # any text is taken, and kept as `Fields`
    lmax: int
    beam: np.ndarray
    noise: np.ndarray
    lmin: int = 2
    f_sky: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "fields", Fields(self.fields))
        if not 2 <= self.lmin < self.lmax <= MAX_LMAX:
            raise InputError(
                f"experiment.lmin = {self.lmin} and experiment.lmax = {self.lmax}; "
                f"choose 2 <= lmin < lmax <= {MAX_LMAX}."
            )
        if not 0 < self.f_sky <= 1:
            raise InputError(f"experiment.f_sky = {self.f_sky}; give a fraction in (0, 1].")
        for name in ("beam", "noise"):
            values = np.atleast_2d(np.asarray(getattr(self, name), dtype=float))
            object.__setattr__(self, name, values)
            if values.shape != (len(self.fields), max(self.beam.shape[1], self.lmax + 1)):
                raise InputError(
                    f"The {name} has shape {values.shape}; beam and noise need one row for each "
                    f"of the fields {self.fields}, of one length, from l = 0 to lmax or more."
                )
            if not np.isfinite(values).all():
                raise InputError(f"The {name} holds NaN or infinite values.")
        if (self.noise < 0).any():
            raise InputError("The noise spectrum is negative somewhere; give N_l >= 0.")

    @classmethod
    def white(
        cls,
        fields: str,
        lmax: int,
        *,
        beam_fwhm_arcmin: float,
        noise_uk_arcmin: Mapping[str, float],
        lmin: int = 2,
        f_sky: float = 1.0,
    ) -> "Experiment":
        """Make an experiment with a Gaussian beam, no pixel window and white noise by field."""
        if missing := [field for field in fields if field not in noise_uk_arcmin]:
            raise InputError(f"experiment.noise_uk_arcmin has no level for {missing[0]}; add one.")
        return cls(
            fields=fields,
            lmax=lmax,
            lmin=lmin,
            f_sky=f_sky,
            beam=np.array([gaussian_beam(beam_fwhm_arcmin, lmax) for _ in fields]),
            noise=np.array([white_noise(noise_uk_arcmin[field], lmax) for field in fields]),
        )

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "fields": self.fields,
            "multipoles": f"{self.lmin} to {self.lmax}",
            "f_sky": f"{self.f_sky:.3g}",
        }
        for field, beam, noise in zip(self.fields, self.beam, self.noise, strict=True):
            level = np.sqrt(np.median(noise[self.lmin : self.lmax + 1])) / _ARCMIN
            facts[field] = f"beam {beam[self.lmax]:.3g} at lmax, median noise {level:.3g} µK arcmin"
        return facts


def inverse_variance_filter(experiment: Experiment, spectra: Spectra) -> np.ndarray:
    """Return b (b C b + N)⁻¹, shape (lmax + 1, field, field), zero below lmin, in 1/µK²."""
    kept = slice(experiment.lmin, experiment.lmax + 1)
    beam, noise = experiment.beam.T[kept], experiment.noise.T[kept]
    signal = spectra.matrix(experiment.fields, experiment.lmax)
    total = beam[:, :, None] * signal[kept] * beam[:, None, :]
    total += noise[:, :, None] * np.eye(len(experiment.fields))
    if not (seen := np.linalg.det(total) > 0).all():
        raise InputError(
            f"There is neither signal nor noise at l = {experiment.lmin + np.argmin(seen)}, where "
            "the beam vanishes; change experiment.lmin or experiment.lmax, or give some noise."
        )
    weights = np.zeros_like(signal)
    weights[kept] = beam[:, :, None] * np.linalg.inv(total)
    return weights


def ideal_weight(experiment: Experiment, spectra: Spectra) -> np.ndarray:
    """Return the full-sky W = b (b C b + N)⁻¹ b, shape (lmax + 1, field, field), in 1/µK²."""
    beam = experiment.beam.T[: experiment.lmax + 1]
    return inverse_variance_filter(experiment, spectra) * beam[:, None, :]


@dataclasses.dataclass(frozen=True, eq=False)
class Footprint:
    """Where an experiment looks.

    Rows follow the experiment's fields: the row of E serves both Q and U. Maps on this grid have
    shape (stokes, pixel), in µK: I for "T"; Q, U for "E"; I, Q, U for "TE".

    Parameters
    ----------
    pixels
        The grid. A plain nside stands for HEALPix.
    mask
        Shape (field, pixel), from 0 (hidden) to 1. None keeps every pixel.
    noise_variance
        Shape (field, pixel), µK² in each pixel of I, and of each of Q and U. None means noise that
        is the same everywhere, with the experiment's N_l.
    """

    pixels: Pixels | Any
    mask: np.ndarray | None = None
    noise_variance: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.pixels, Pixels):
            object.__setattr__(self, "pixels", Healpix(self.pixels))

    @property
    def nside(self) -> int:
        """That of a HEALPix grid with as many pixels, which is the grid itself unless it is CAR."""
        return math.isqrt(max(self.pixels.size - 1, 0) // 12) + 1
