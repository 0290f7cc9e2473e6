"""Gaussian skies, and what an experiment makes of a sky."""

import hashlib
from collections.abc import Callable

import numpy as np

from dshape._errors import InputError
from dshape.cosmology import Spectra
from dshape.experiment import FIELDS, Experiment, Fields, Footprint
from dshape.sky.alm import alm_lmax, alm_size, apply_matrix, multipoles, resize
from dshape.sky.depth import smooth_amplitude
from dshape.sky.healpix import synthesis


def random_stream(seed: int, purpose: str, index: int) -> np.random.Generator:
    """Return the generator of draw `index` for `purpose`, the same in every process."""
    words = np.frombuffer(hashlib.sha256(purpose.encode()).digest(), dtype="<u4").tolist()
    sequence = np.random.SeedSequence(int(seed), spawn_key=(*words, int(index)))
    return np.random.Generator(np.random.PCG64(sequence))


def signal_factor(spectra: Spectra, fields: str, lmax: int) -> np.ndarray:
    """Return the lower triangular L with L Lᵀ = C_l, shape (lmax + 1, field, field), in µK."""
    cl = spectra.matrix(fields, lmax).astype(float)
    power = np.einsum("lii->li", cl)
    valid = np.isfinite(cl).all(axis=(1, 2)) & (power >= 0).all(axis=1)
    valid &= cl[:, 0, -1] ** 2 <= power[:, 0] * power[:, -1] * (1 + 1e-12)
    if not valid.all():
        raise InputError(
            f"The theory spectra are no covariance at l = {np.argmin(valid)}; give finite C_l "
            "with TT >= 0, EE >= 0 and TE² <= TT EE."
        )
    # In closed form, because a Cholesky routine refuses the zeros at l < 2.
    factor = np.zeros_like(cl)
    first = factor[:, 0, 0] = np.sqrt(power[:, 0])
    if len(fields) == 2:
        np.divide(cl[:, 1, 0], first, out=factor[:, 1, 0], where=first > 0)
        factor[:, 1, 1] = np.sqrt(np.maximum(power[:, 1] - factor[:, 1, 0] ** 2, 0))
    for row, spin in enumerate(Fields(fields).spins):
        factor[:spin, row] = 0
    return factor


def unit_alm(rows: int, lmax: int, rng: np.random.Generator) -> np.ndarray:
    """Draw independent fields with C_l = 1, shape (rows, n_lm)."""
    alm = rng.standard_normal((rows, 2 * alm_size(lmax))).view(complex)
    alm[:, : lmax + 1].imag = 0
    alm[:, lmax + 1 :] *= np.sqrt(0.5)
    return alm


def gaussian_sky(spectra: Spectra, fields: str, lmax: int, rng: np.random.Generator) -> np.ndarray:
    """Draw beam-free coefficients with the TT, TE and EE of `spectra`, (field, n_lm), in µK."""
    return apply_matrix(signal_factor(spectra, fields, lmax), unit_alm(len(fields), lmax, rng))


def pixel_variance(experiment: Experiment, footprint: Footprint, row: int) -> np.ndarray | None:
    """Return the noise variance of field `row` in µK², shape (pixel,) or ().

    None means that the noise is correlated between pixels: its spectrum is not flat from l = 2.
    """
    noise = experiment.noise[row, 2:]
    if np.ptp(noise) > 1e-9 * noise.max():
        return None
    if footprint.noise_variance is not None:
        return footprint.noise_variance[row]
    return np.array(noise[0] / footprint.pixels.area)


def beamed(
    alm: np.ndarray, modes: str, experiment: Experiment, footprint: Footprint, *, whole: bool = True
) -> np.ndarray:
    """Return the maps of a sky with the beam alone: (stokes, pixel), µK, float32.

    `alm` is the beam-free sky in µK, with a row for each of the fields `modes`, which may be more
    than the experiment has. A row for B may follow that of E. Unless the `whole` maps are wanted,
    only the pixels of `needed` are sure to be filled.
    """
    fields, modes = experiment.fields, modes + "B" * (len(alm) > len(modes))
    seen = fields + "B" * (fields.polarised and "B" in modes)
    if seen != modes:
        alm = alm[[modes.index(name) for name in seen]]
    if alm_lmax(alm) > experiment._reach:
        alm = resize(alm, experiment._reach)
    beam = experiment.beam[[*range(len(fields)), -1][: len(seen)]]
    smoothed = apply_matrix(beam.T[:, None] * np.eye(len(seen)), alm, np.complex64)
    return synthesis(smoothed, seen, footprint.pixels, None if whole else needed(footprint))


def needed(footprint: Footprint) -> np.ndarray | None:
    """Return a mask of the pixels that reach the weighting, or None for all. A filter sees all."""
    return None if footprint.filter else footprint.mask


def filtered(maps: np.ndarray, footprint: Footprint) -> np.ndarray:
    """Return `maps`, which may be overwritten, after any filter."""
    return footprint.filter(maps, footprint) if footprint.filter else maps


def observe(
    alm: np.ndarray, experiment: Experiment, footprint: Footprint, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the unmasked maps of a sky in the experiment's fields, with beam, noise and filter.

    With no `rng`, no noise is added.
    """
    maps = beamed(alm, experiment.fields, experiment, footprint)
    if rng is not None:
        for row in experiment._rows:
            add_noise(maps, experiment, footprint, row, rng)
    return filtered(maps, footprint)


def add_noise(
    maps: np.ndarray,
    experiment: Experiment,
    footprint: Footprint,
    row: int,
    rng: np.random.Generator,
    draw: Callable[[int, int, np.random.Generator], np.ndarray] = unit_alm,
) -> None:
    """Add the noise of field `row` to `maps` (stokes, pixel). `draw` serves a coloured spectrum.

    Coloured noise is the same in B as in E. If it is uneven too, its white floor follows the depth
    of each pixel, and the rest a smoothed depth, since roughness would spread it to high l.
    """
    stokes, top, spectrum = experiment.fields.rows[row], experiment._reach, experiment.noise[row]
    if (variance := pixel_variance(experiment, footprint, row)) is None:
        modes, depth = FIELDS[experiment.fields[row]].modes, footprint.noise_variance
        floor = 0.0 if depth is None else spectrum[2:].min()
        drawn = draw(len(modes), top, rng) * np.sqrt((spectrum - floor).clip(0))[multipoles(top)]
        noise = synthesis(drawn.astype(np.complex64), modes, footprint.pixels)
        if depth is not None:
            noise *= smooth_amplitude(experiment, footprint, row)
            variance = depth[row] * np.float32(floor / experiment._level(row))
        maps[stokes] += noise
    if variance is not None:
        noise = rng.standard_normal(maps[stokes].shape, dtype=np.float32)
        noise *= np.sqrt(variance, dtype=np.float32)
        maps[stokes] += noise


def simulate_maps(
    experiment: Experiment, footprint: Footprint, spectra: Spectra, rng: np.random.Generator
) -> np.ndarray:
    """Draw a sky to the end of the beam, then noise, and return what `observe` does."""
    sky = gaussian_sky(spectra, experiment.fields, experiment._reach, rng)
    return observe(sky, experiment, footprint, rng)
