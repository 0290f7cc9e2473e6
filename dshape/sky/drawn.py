"""The simulations that dshape draws: Gaussian or lensed, matched between runs, or noise alone."""

import dataclasses
from collections.abc import Callable

import numpy as np

from dshape.cosmology import Spectra
from dshape.experiment import Experiment, Footprint
from dshape.sky.alm import apply_matrix, multipoles
from dshape.sky.gaussian import add_noise, gaussian_sky, observe, random_stream, signal_factor
from dshape.sky.healpix import map_shape
from dshape.sky.lensing import lensed_sky


def nested_alm(rows: int, lmax: int, rng: np.random.Generator) -> np.ndarray:
    """Draw fields with C_l = 1, shape (rows, n_lm), whose values do not depend on `lmax`."""
    l = multipoles(lmax)
    m = np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    alm = rng.standard_normal((len(l), 2 * rows)).view(complex).T.take(l * (l + 1) // 2 + m, axis=1)
    alm[:, : lmax + 1].imag = 0
    alm[:, lmax + 1 :] *= np.sqrt(0.5)
    return alm


@dataclasses.dataclass(frozen=True)
class DrawSettings:
    """Which random skies are drawn.

    Parameters
    ----------
    noise_seed
        With one, the sky depends on `seed` alone, whatever the fields, lmax and pixels, and each
        field's noise has a stream of its own. Without, one stream serves all in turn.
    null
        Whether to leave the sky out, as half the difference of two splits does.
    """

    seed: int
    noise_seed: int | None = None
    lensed: bool = False
    null: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Drawer:
    """Draws what an experiment sees of a random sky.

    `unlensed` is the covariance (l, 3, 3) of T, E and φ, if the skies are lensed.
    """

    experiment: Experiment
    footprint: Footprint
    spectra: Spectra
    unlensed: np.ndarray | None
    settings: DrawSettings

    def __call__(
        self, purpose: str, index: int, alter: Callable[[np.ndarray], None] | None = None
    ) -> np.ndarray:
        """Return maps (stokes, pixel) in µK. `alter` may change the beam-free sky in place."""
        experiment, seed, noise_seed = self.experiment, self.settings.seed, self.settings.noise_seed
        rng = random_stream(seed, purpose, index)
        if self.settings.null:
            maps = np.zeros(map_shape(experiment.fields, self.footprint.pixels), np.float32)
        else:
            sky = self._sky(rng)
            if alter:
                alter(sky)
            maps = observe(sky, experiment, self.footprint, None)
        for row, field in enumerate(experiment.fields):
            if noise_seed is None:
                add_noise(maps, experiment, self.footprint, row, rng)
            else:
                own = random_stream(seed, f"{purpose} {field} noise {noise_seed}", index)
                add_noise(maps, experiment, self.footprint, row, own, nested_alm)
        return maps

    def _sky(self, rng: np.random.Generator) -> np.ndarray:
        fields, top = self.experiment.fields, self.experiment.beam.shape[1] - 1
        if self.unlensed is not None:
            return lensed_sky(self.unlensed, fields, rng)
        if self.settings.noise_seed is None:
            return gaussian_sky(self.spectra, fields, top, rng)
        factor = signal_factor(self.spectra, "TE", top)[:, ["TE".index(name) for name in fields]]
        return apply_matrix(factor, nested_alm(2, top, rng))
