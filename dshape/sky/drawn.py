"""The simulations that dshape draws: Gaussian or lensed, matched between runs, or noise alone."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dshape.cosmology import Spectra
from dshape.experiment import Footprint, Instrument, coadded
from dshape.sky.alm import apply_matrix, multipoles
from dshape.sky.gaussian import (
    add_noise,
    beamed,
    filtered,
    gaussian_sky,
    needed,
    random_stream,
    signal_factor,
)
from dshape.sky.healpix import map_shape
from dshape.sky.lensing import Taper, lensed_sky
from dshape.sky.seen import Seen

_LEAST_TAPERED = 512  # multipoles, below which a whole sky is lensed in no time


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
    """Draws what each instrument sees of one random sky.

    `unlensed` is the covariance (l, 3, 3) of T, E and φ, if the skies are lensed. Unless the
    `whole` maps are wanted, they are right only where the weighting looks.
    """

    instruments: tuple[Instrument, ...]
    spectra: Spectra
    unlensed: np.ndarray | None
    settings: DrawSettings
    whole: bool = True

    def __call__(
        self,
        purpose: str,
        index: int,
        which: int = 0,
        alter: Callable[[np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """Return one instrument's maps (stokes, pixel) in µK.

        `alter` may change in place the beam-free sky, which has the fields of all the instruments.
        """
        instrument, joint = self.instruments[which], coadded(self.instruments)
        experiment, footprint = instrument.experiment, instrument.grid
        seed, noise_seed = self.settings.seed, self.settings.noise_seed
        rng = random_stream(seed, purpose, index)
        if self.settings.null:
            maps = np.zeros(map_shape(experiment.fields, footprint.pixels), np.float32)
        else:
            sky = self._sky(joint.fields, joint._reach, rng, self._tapers[which])
            if alter:
                alter(sky)
            maps = beamed(sky, joint.fields, experiment, footprint, whole=self.whole)
        for row, field in enumerate(experiment.fields):
            if noise_seed is None and not instrument.name:
                add_noise(maps, experiment, footprint, row, rng)
            else:
                name = f"{purpose} {instrument.prefix}{field} noise {noise_seed}"
                own = random_stream(seed, name, index)
                add_noise(maps, experiment, footprint, row, own, nested_alm)
        return filtered(maps, footprint)

    @cached_property
    def _tapers(self) -> list[Taper | None]:
        """Where each instrument's sky must be lensed, if not everywhere."""
        is_whole = self.whole or self.unlensed is None
        return [None if is_whole else _taper(one) for one in self.instruments]

    def _sky(
        self, fields: str, top: int, rng: np.random.Generator, taper: Taper | None
    ) -> np.ndarray:
        if self.unlensed is not None:
            return lensed_sky(self.unlensed, fields, rng, taper)
        if self.settings.noise_seed is None:
            return gaussian_sky(self.spectra, fields, top, rng)
        factor = signal_factor(self.spectra, "TE", top)[:, ["TE".index(name) for name in fields]]
        return apply_matrix(factor, nested_alm(2, top, rng))


def _taper(instrument: Instrument) -> Taper | None:
    beam, mask = abs(instrument.experiment.beam), needed(instrument.grid)
    if beam.shape[1] <= _LEAST_TAPERED or (mask is None and not instrument.grid.pixels.is_patch):
        return None
    # The beam, and the end of the multipoles, spread each point over these many radians.
    last_strong = min(np.flatnonzero(own >= own.max() / 2)[-1] for own in beam)
    blur, ringing = 6 / max(1, last_strong), 50 / beam.shape[1]
    return Seen([Footprint(instrument.grid.pixels, mask)]).taper(blur + ringing, ringing)
