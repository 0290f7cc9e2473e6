"""Private: the weighting S⁻¹, which turns maps into the coefficients that the estimator takes."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from dshape._errors import InputError
from dshape._pixels import Pixels
from dshape.cosmology import Spectra
from dshape.experiment import Experiment, Footprint, inverse_variance_filter
from dshape.sky.alm import apply_matrix
from dshape.sky.dipole import Dipole
from dshape.sky.gaussian import check_variance, observe, signal_factor
from dshape.sky.grids import OPERATIONS
from dshape.sky.healpix import analysis, map_shape
from dshape.sky.weighting.exact import ExactFilter

_FULL_SKY_ITERATIONS = 5
# Q and U are close to white, so longer diffusion only lends the rim's noise to large scales.
_POLARISATION_ITERATIONS = 3
# No sky comes near this many µK, while HEALPix marks a missing pixel with -1.6e30.
_LARGEST_VALUE = 1e20


@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """S⁻¹ for one experiment and footprint. It can be pickled, and shared between threads.

    `method` weights maps that are zero where hidden and free of a dipole, and may overwrite them.
    """

    experiment: Experiment
    pixels: Pixels
    mask: np.ndarray | None
    method: Callable[[np.ndarray], np.ndarray]
    dipole: Dipole | None

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """Return ã = S⁻¹a, shape (field, n_lm) up to lmax, zero below lmin; complex128, 1/µK.

        `maps` has shape (stokes, pixel), in µK. Pixels where the mask is zero may hold anything.
        """
        fields = self.experiment.fields
        shape = map_shape(fields, self.pixels)
        kept = np.zeros(shape, dtype=np.float32 if maps.dtype.itemsize <= 4 else float)
        for row, stokes in enumerate(fields.rows):
            seen = True if self.mask is None else self.mask[row].astype(bool, copy=False)
            np.copyto(kept[stokes], maps[stokes], where=seen)
        if not (kept.min() > -_LARGEST_VALUE and kept.max() < _LARGEST_VALUE):
            raise InputError(
                "The maps hold NaN, infinite or missing pixels that the mask keeps; "
                "set the mask to zero there."
            )
        if self.dipole is not None:
            self.dipole.remove(kept[:1])
        return self.method(kept)

    def response(self, alm: np.ndarray) -> np.ndarray:
        """Return W a = S⁻¹P a: the weighting of the noiseless maps of a sky.

        `alm` is beam-free, shape (field, n_lm) up to the end of the beam at most, on any scale.
        The result has shape (field, n_lm) up to lmax, complex128, in the unit of `alm` over µK².
        """
        if not math.isfinite(largest := float(np.abs(alm).max())):
            raise InputError("The sky holds NaN or infinite coefficients; give finite ones.")
        # A power of two keeps the maps within the range of float32 and changes no digit.
        scale = np.ldexp(1.0, math.frexp(largest)[1])
        return scale * self(observe(alm / scale, self.experiment, Footprint(self.pixels), None))


class _DiagonalFilter:
    """Mask, inpaint, analyse, and divide by the full-sky covariance of each multipole."""

    def __init__(
        self,
        experiment: Experiment,
        spectra: Spectra,
        pixels: Pixels,
        mask: np.ndarray | None,
        iterations: int,
    ) -> None:
        self._fields, self._lmax, self._mask = experiment.fields, experiment.lmax, mask
        self._filter, self._pixels = inverse_variance_filter(experiment, spectra), pixels
        self._analysed = pixels  # with any margin that inpainting adds
        if mask is not None:
            brief = min(iterations, _POLARISATION_ITERATIONS)
            steps = [brief if spin else iterations for spin in self._fields.spins]
            prepare = OPERATIONS[type(pixels)].inpainters
            self._analysed, self._inpainters = prepare(pixels, mask, steps, self._lmax)

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        refinements = _FULL_SKY_ITERATIONS
        if self._mask is not None:
            # Tapering first lets the filling continue the map as it is analysed, with no step.
            for stokes, weights in zip(self._fields.rows, self._mask, strict=True):
                maps[stokes] *= weights
            maps = self._pixels.extract(maps, self._analysed, outside=0)
            for stokes, inpainter in zip(self._fields.rows, self._inpainters, strict=True):
                inpainter.fill(maps[stokes])
            # Whatever the quadrature misses is part of W, which the Fisher matrix accounts for.
            refinements = 0
        alm = analysis(maps, self._fields, self._lmax, self._analysed, iterations=refinements)
        return apply_matrix(self._filter, alm)


def _compact_mask(footprint: Footprint, fields: str) -> np.ndarray | None:
    """Return a copy of the mask: None for the full sky, boolean if binary, else float32."""
    if footprint.mask is None or (footprint.mask == 1).all():
        pixels = footprint.pixels
        return np.ones((len(fields), pixels.size), dtype=bool) if pixels.is_patch else None
    mask = footprint.mask.astype(np.float32)
    return mask.astype(bool) if ((mask == 0) | (mask == 1)).all() else mask


def healpix_mask(footprint: Footprint) -> np.ndarray | None:
    """Return the mask (field, pixel) on HEALPix: for a CAR grid, only its outline."""
    mask, pixels = footprint.mask, footprint.pixels
    return None if mask is None else OPERATIONS[type(pixels)].mask_on_healpix(mask, pixels)


def make_weighting(
    experiment: Experiment,
    footprint: Footprint,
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

    The ``"exact"`` method applies the inverse covariance of the kept pixels, and needs `spectra` to
    the end of the beam. Conjugate gradients must reach the relative error `cg_tolerance` within
    `cg_max_iterations` steps.
    """
    check_variance(footprint)
    pixels = footprint.pixels
    signal_factor(spectra, experiment.fields, experiment.lmax)  # refuses invalid spectra
    mask = _compact_mask(footprint, experiment.fields)
    dipole = None
    if experiment.fields.has_temperature:
        dipole = Dipole(pixels, None if mask is None else mask[0])
    chosen: ExactFilter | _DiagonalFilter
    if method == "exact":
        chosen = ExactFilter(experiment, footprint, spectra, cg_tolerance, cg_max_iterations)
    else:
        chosen = _DiagonalFilter(experiment, spectra, pixels, mask, inpaint_iterations)
    return Weighting(experiment, pixels, mask, chosen, dipole)
