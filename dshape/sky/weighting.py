"""The weighting S⁻¹, which turns maps into the coefficients that enter the estimator."""

import math
from typing import Protocol

import numpy as np

from dshape._errors import InputError
from dshape.cosmology import Spectra
from dshape.experiment import Experiment, Footprint, inverse_variance_filter
from dshape.sky.alm import alm_size, apply_matrix
from dshape.sky.exact_weighting import ExactFilter
from dshape.sky.gaussian import observe, signal_factor
from dshape.sky.healpix import (
    adjoint_synthesis,
    analysis,
    check_footprint,
    map_shape,
    stokes_rows,
    synthesis,
)
from dshape.sky.inpaint import Inpainter

_FULL_SKY_ITERATIONS = 5
# Q and U are close to white, so longer diffusion only lends the rim's noise to large scales.
_POLARISATION_ITERATIONS = 3
# No sky comes near this many µK, while HEALPix marks a missing pixel with -1.6e30.
_LARGEST_VALUE = 1e20


class _Method(Protocol):
    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """Weight maps that are zero where hidden and free of a dipole, and may be overwritten."""


class Weighting:
    """S⁻¹ for one experiment and footprint. It can be pickled, and shared between threads.

    Attributes
    ----------
    experiment
        The fields, multipoles and beam.
    nside
        Resolution of the maps.
    """

    def __init__(
        self,
        experiment: Experiment,
        nside: int,
        mask: np.ndarray | None,
        method: _Method,
        dipole_fit: np.ndarray | None,
    ) -> None:
        self.experiment, self.nside = experiment, nside
        self._mask, self._method, self._dipole_fit = mask, method, dipole_fit

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """Return ã = S⁻¹a.

        Parameters
        ----------
        maps
            Shape (stokes, pixel), µK. Pixels where the mask is zero may hold anything.

        Returns
        -------
        numpy.ndarray
            Shape (field, n_lm) up to the experiment's lmax, zero below its lmin; complex128, 1/µK.
        """
        fields = self.experiment.fields
        if np.shape(maps) != (shape := map_shape(fields, self.nside)):
            raise InputError(
                f"The maps have shape {np.shape(maps)}; the fields {fields} at nside {self.nside} "
                f"need (stokes, pixel) = {shape}."
            )
        maps = np.asarray(maps)
        kept = np.zeros(shape, dtype=np.float32 if maps.dtype.itemsize <= 4 else float)
        for row, stokes in enumerate(stokes_rows(fields)):
            np.copyto(kept[stokes], maps[stokes], where=self._seen(row))
        if not (kept.min() > -_LARGEST_VALUE and kept.max() < _LARGEST_VALUE):
            raise InputError(
                "The maps hold NaN, infinite or missing pixels that the mask keeps; "
                "set the mask to zero there."
            )
        if self._dipole_fit is not None:
            self._remove_dipole(kept[:1], self._dipole_fit)
        return self._method(kept)

    def response(self, alm: np.ndarray) -> np.ndarray:
        """Return W a = S⁻¹P a: the weighting of the noiseless maps of a sky.

        Parameters
        ----------
        alm
            The beam-free sky, shape (field, n_lm) up to the experiment's lmax, on any scale.

        Returns
        -------
        numpy.ndarray
            The same shape, complex128, in the unit of `alm` over µK².
        """
        experiment = self.experiment
        if np.shape(alm) != (shape := (len(experiment.fields), alm_size(experiment.lmax))):
            raise InputError(
                f"The sky has shape {np.shape(alm)}; the fields {experiment.fields} up to "
                f"lmax = {experiment.lmax} need (field, n_lm) = {shape}."
            )
        if not math.isfinite(largest := float(np.abs(alm).max())):
            raise InputError("The sky holds NaN or infinite coefficients; give finite ones.")
        # A power of two keeps the maps within the range of float32 and changes no digit.
        scale = np.ldexp(1.0, math.frexp(largest)[1])
        return scale * self(observe(alm / scale, experiment, Footprint(self.nside), None))

    def _seen(self, row: int) -> np.ndarray | bool:
        return True if self._mask is None else self._mask[row].astype(bool, copy=False)

    def _remove_dipole(self, intensity: np.ndarray, fit: np.ndarray) -> None:
        """Subtract the best-fit monopole and dipole from the kept pixels of a (1, pixel) map."""
        # In double precision, since a monopole can dwarf the anisotropies.
        weighted = np.multiply(intensity, 1 if self._mask is None else self._mask[0], dtype=float)
        alm = fit @ _moments(weighted) @ _DIPOLE_MODES
        fitted = synthesis(alm[None], "T", self.nside)
        np.subtract(intensity, fitted, out=intensity, where=self._seen(0))


# The coefficients (a00, a10, a11) of the four real modes with l < 2.
_DIPOLE_MODES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0.5**0.5], [0, 0, 0.5**0.5 * 1j]])


def _moments(intensity: np.ndarray) -> np.ndarray:
    """Return the sums over pixels of a (1, pixel) map times each mode with l < 2, shape (4,)."""
    return (_DIPOLE_MODES.conj() @ (adjoint_synthesis(intensity, "T", 1)[0] * [1, 1, 2])).real


def _dipole_fit(nside: int, mask: np.ndarray | None) -> np.ndarray:
    """Return the inverse normal matrix of a monopole and dipole under `mask`, shape (4, 4)."""
    weight = 1 if mask is None else mask
    normal = np.array([_moments(weight * synthesis(a[None], "T", nside)) for a in _DIPOLE_MODES])
    if np.linalg.cond(normal) > 1e12:
        raise InputError(
            "The temperature mask keeps too little sky to fit a monopole and dipole; "
            "give a mask that keeps more."
        )
    return np.linalg.inv(normal)


class _DiagonalFilter:
    """Mask, inpaint, analyse, and divide by the full-sky covariance of each multipole."""

    def __init__(
        self, experiment: Experiment, spectra: Spectra, mask: np.ndarray | None, iterations: int
    ) -> None:
        self._fields, self._lmax, self._mask = experiment.fields, experiment.lmax, mask
        self._filter = inverse_variance_filter(experiment, spectra)
        steps = {"T": iterations, "E": min(iterations, _POLARISATION_ITERATIONS)}
        rows = [] if mask is None else zip(self._fields, mask, strict=True)
        self._inpainters = [Inpainter(row == 0, steps[field]) for field, row in rows]

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        if self._mask is None:
            alm = analysis(maps, self._fields, self._lmax, iterations=_FULL_SKY_ITERATIONS)
        else:
            for row, stokes in enumerate(stokes_rows(self._fields)):
                # Tapering first lets the filling continue the map as it is analysed, with no step.
                maps[stokes] *= self._mask[row]
                self._inpainters[row].fill(maps[stokes])
            # Whatever the quadrature misses is part of W, which the Fisher matrix accounts for.
            alm = analysis(maps, self._fields, self._lmax)
        return apply_matrix(self._filter, alm)


def _compact_mask(footprint: Footprint, fields: str) -> np.ndarray | None:
    """Return a copy of the mask: None if it hides nothing, boolean if binary, else float32."""
    if footprint.mask is None or (footprint.mask == 1).all():
        return None
    mask = footprint.mask.astype(np.float32)
    for field, row in zip(fields, mask, strict=True):
        if not row.any():
            raise InputError(f"The mask of {field} hides the whole sky; set kept pixels to 1.")
    return mask.astype(bool) if ((mask == 0) | (mask == 1)).all() else mask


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

    Parameters
    ----------
    experiment, footprint
        The beam, noise, grid and masks.
    spectra
        The fiducial C_l: up to lmax for the diagonal method, to the end of the beam for the exact.
    method
        ``"diagonal"`` inpaints the mask and filters each multipole. ``"exact"`` applies the inverse
        covariance of the kept pixels, by conjugate gradients.
    inpaint_iterations
        Diagonal method: steps of diffusion into the mask of T. Q and U take three at most.
    cg_tolerance, cg_max_iterations
        Exact method: the relative error to reach, and the steps allowed for it.
    """
    if method not in ("diagonal", "exact"):
        raise InputError(f'weighting.method = {method!r}; use "diagonal" or "exact".')
    for key, count, least in (
        ("inpaint_iterations", inpaint_iterations, 0),
        ("cg_max_iterations", cg_max_iterations, 1),
    ):
        if not (isinstance(count, int | np.integer) and count >= least):
            raise InputError(f"weighting.{key} = {count!r}; give a whole number >= {least}.")
    if not 0 < cg_tolerance < 1:
        raise InputError(f"weighting.cg_tolerance = {cg_tolerance}; give a number in (0, 1).")
    check_footprint(footprint, experiment.fields)
    if experiment.lmax >= 3 * footprint.nside:
        raise InputError(
            f"experiment.lmax = {experiment.lmax} is beyond maps of nside {footprint.nside}; "
            f"lower it to {3 * footprint.nside - 1} or less, or give finer maps."
        )
    signal_factor(spectra, experiment.fields, experiment.lmax)  # refuses short or invalid spectra
    mask = _compact_mask(footprint, experiment.fields)
    dipole_fit = None
    if "T" in experiment.fields:
        dipole_fit = _dipole_fit(footprint.nside, None if mask is None else mask[0])
    chosen: _Method
    if method == "exact":
        chosen = ExactFilter(experiment, footprint, spectra, cg_tolerance, cg_max_iterations)
    else:
        chosen = _DiagonalFilter(experiment, spectra, mask, inpaint_iterations)
    return Weighting(experiment, footprint.nside, mask, chosen, dipole_fit)
