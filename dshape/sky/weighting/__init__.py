"""Private: the weighting S⁻¹, which turns maps into the coefficients that the estimator takes."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from dshape._errors import InputError
from dshape.cosmology import Spectra
from dshape.experiment import Instrument, coadded
from dshape.sky.dipole import Dipole
from dshape.sky.gaussian import beamed, filtered, gaussian_sky, random_stream, signal_factor
from dshape.sky.healpix import map_shape
from dshape.sky.weighting.diagonal import DiagonalFilter
from dshape.sky.weighting.exact import ExactFilter
from dshape.sky.weighting.local import LocalFilter

# No sky comes near this many µK, while HEALPix marks a missing pixel with -1.6e30.
_LARGEST_VALUE = 1e20


@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """S⁻¹ for some instruments. It can be pickled, and shared between threads.

    `method` weights their maps, which are zero where hidden and free of a dipole, and may overwrite
    them.
    """

    instruments: tuple[Instrument, ...]
    method: Callable[..., np.ndarray]
    dipoles: tuple[Dipole | None, ...]

    def __call__(self, *maps: np.ndarray) -> np.ndarray:
        """Return ã = S⁻¹a, shape (field, n_lm) up to lmax, zero below lmin; complex128, 1/µK.

        Each instrument's `maps` have shape (stokes, pixel), in µK. Pixels where the mask is zero
        may hold anything.
        """
        parts = zip(maps, self.instruments, self.dipoles, strict=True)
        return self.method(*(_cleaned(*part) for part in parts))

    def response(self, alm: np.ndarray) -> np.ndarray:
        """Return W a = S⁻¹P a: the weighting of the noiseless, filtered maps of a sky.

        `alm` is beam-free, shape (field, n_lm), on any scale. The result has shape (field, n_lm) up
        to lmax, complex128, in the unit of `alm` over µK².
        """
        if not math.isfinite(largest := float(np.abs(alm).max())):
            raise InputError("The sky holds NaN or infinite coefficients; give finite ones.")
        # A power of two keeps the maps within the range of float32 and changes no digit.
        scale, fields = np.ldexp(1.0, math.frexp(largest)[1]), coadded(self.instruments).fields
        maps = [
            filtered(beamed(alm / scale, fields, one.experiment, one.grid, whole=False), one.grid)
            for one in self.instruments
        ]
        return scale * self(*maps)

    def filter_transfer(self, spectra: Spectra) -> float:
        """Return the share of its response to a typical sky that the filters leave."""
        whole = coadded(self.instruments)
        sky = gaussian_sky(spectra, whole.fields, whole.lmax, random_stream(0, "transfer", 0))
        maps = [beamed(sky, whole.fields, one.experiment, one.grid) for one in self.instruments]
        left, unfiltered = (np.vdot(sky, w).real for w in (self.response(sky), self(*maps)))
        return float(left / unfiltered)


def _cleaned(maps: np.ndarray, instrument: Instrument, dipole: Dipole | None) -> np.ndarray:
    fields, footprint = instrument.experiment.fields, instrument.grid
    shape = map_shape(fields, footprint.pixels)
    kept = np.zeros(shape, dtype=np.float32 if maps.dtype.itemsize <= 4 else float)
    for row, stokes in enumerate(fields.rows):
        seen = True if footprint.mask is None else footprint.mask[row].astype(bool, copy=False)
        np.copyto(kept[stokes], maps[stokes], where=seen)
    if not (kept.min() > -_LARGEST_VALUE and kept.max() < _LARGEST_VALUE):
        raise InputError(
            "The maps hold NaN, infinite or missing pixels that the mask keeps; "
            "set the mask to zero there."
        )
    if dipole is not None:
        dipole.remove(kept[:1])
    return kept


def _compact(instrument: Instrument) -> Instrument:
    """Copy the mask: None for the full sky, boolean if binary, else float32."""
    footprint, mask = instrument.grid, instrument.grid.mask
    if mask is None or (mask == 1).all():
        shape = len(instrument.experiment.fields), footprint.pixels.size
        mask = np.ones(shape, dtype=bool) if footprint.pixels.is_patch else None
    else:
        mask = mask.astype(bool if ((mask == 0) | (mask == 1)).all() else np.float32)
    return dataclasses.replace(instrument, footprint=dataclasses.replace(footprint, mask=mask))


def make_weighting(
    instruments: Sequence[Instrument],
    spectra: Spectra,
    *,
    method: str = "diagonal",
    inpaint_iterations: int = 100,
    cg_tolerance: float = 1e-5,
    cg_max_iterations: int = 1000,
) -> Weighting:
    """Set up the weighting S⁻¹, which is b (b C b + N)⁻¹ on the full sky with even noise.

    The ``"diagonal"`` method inpaints the mask and filters each multipole. It needs the fiducial
    `spectra` up to lmax, and takes `inpaint_iterations` steps of diffusion into the mask of T; Q
    and U take three at most.

    The ``"local"`` method inpaints likewise, and follows the depth. It alone takes several
    instruments.

    The ``"exact"`` method applies the inverse covariance of the kept pixels. Conjugate gradients
    must reach the relative error `cg_tolerance` within `cg_max_iterations` steps. Both of these
    need `spectra` to the end of the beam.
    """
    whole, compact = coadded(instruments), tuple(map(_compact, instruments))
    signal_factor(spectra, whole.fields, whole.lmax)  # refuses invalid spectra
    dipoles = tuple(
        Dipole(one.grid.pixels, None if one.grid.mask is None else one.grid.mask[0])
        if one.experiment.fields.has_temperature
        else None
        for one in compact
    )
    if method == "local":
        return Weighting(compact, LocalFilter(compact, spectra, inpaint_iterations), dipoles)
    (only,) = compact
    setting = only.experiment, only.grid, spectra
    if method == "exact":
        return Weighting(compact, ExactFilter(*setting, cg_tolerance, cg_max_iterations), dipoles)
    return Weighting(compact, DiagonalFilter(*setting, inpaint_iterations), dipoles)
