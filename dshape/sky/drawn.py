"""The simulations that dshape draws: Gaussian or lensed, matched between runs, or noise alone."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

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


@dataclasses.dataclass(frozen=True, eq=False)
class Drawer:
    """Draws what an experiment sees of a random sky.

    Parameters
    ----------
    unlensed
        Shape (l, 3, 3): the covariance of T, E and φ, if the skies are lensed.
    noise_seed
        With one, the sky depends on `seed` alone, whatever the fields, lmax and pixels, and each
        field's noise has a stream of its own. Without, one stream serves all in turn.
    null
        Whether to leave the sky out, as half the difference of two splits does.
    """

    experiment: Experiment
    footprint: Footprint
    spectra: Spectra
    unlensed: np.ndarray | None
    seed: int
    noise_seed: int | None = None
    null: bool = False

    @classmethod
    def of(
        cls,
        keys: Mapping[str, Any],
        experiment: Experiment,
        footprint: Footprint,
        spectra: Spectra,
        unlensed: np.ndarray | None,
    ) -> Self:
        """Take the seeds from the `keys` of a run."""
        seeds = keys["monte_carlo.seed"], keys.get("monte_carlo.noise_seed")
        return cls(experiment, footprint, spectra, unlensed, *seeds, bool(keys.get("data.null")))

    def __call__(
        self, purpose: str, index: int, alter: Callable[[np.ndarray], None] | None = None
    ) -> np.ndarray:
        """Return maps (stokes, pixel) in µK. `alter` may change the beam-free sky in place."""
        experiment, rng = self.experiment, random_stream(self.seed, purpose, index)
        if self.null:
            maps = np.zeros(map_shape(experiment.fields, self.footprint.pixels), np.float32)
        else:
            sky = self._sky(rng)
            if alter:
                alter(sky)
            maps = observe(sky, experiment, self.footprint, None)
        for row, field in enumerate(experiment.fields):
            if self.noise_seed is None:
                add_noise(maps, experiment, self.footprint, row, rng)
            else:
                own = random_stream(self.seed, f"{purpose} {field} noise {self.noise_seed}", index)
                add_noise(maps, experiment, self.footprint, row, own, nested_alm)
        return maps

    def _sky(self, rng: np.random.Generator) -> np.ndarray:
        fields, top = self.experiment.fields, self.experiment.beam.shape[1] - 1
        if self.unlensed is not None:
            return lensed_sky(self.unlensed, fields, rng)
        if self.noise_seed is None:
            return gaussian_sky(self.spectra, fields, top, rng)
        factor = signal_factor(self.spectra, "TE", top)[:, ["TE".index(name) for name in fields]]
        return apply_matrix(factor, nested_alm(2, top, rng))
