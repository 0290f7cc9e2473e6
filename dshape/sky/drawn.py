"""The simulations that dshape draws: Gaussian or lensed, matched between runs, or noise alone."""

import dataclasses
from collections.abc import Callable, Sequence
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
from dshape.sky.seen import Seen, is_whole

_LEAST_TAPERED = 512  # multipoles, below which a whole sky is lensed in no time
_LEAST_ROOM = 128  # between lmax and the end of the beam, whose last multipoles feel distant sky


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
        return self.views(purpose, index, [which], alter)[0]

    def views(
        self,
        purpose: str,
        index: int,
        which: Sequence[int],
        alter: Callable[[np.ndarray], None] | None = None,
    ) -> list[np.ndarray]:
        """Return the maps of several instruments, for which the sky is drawn only once."""
        joint, instruments = coadded(self.instruments), [self.instruments[n] for n in which]
        rng = random_stream(self.settings.seed, purpose, index)
        if self.settings.null:
            shapes = (map_shape(one.experiment.fields, one.grid.pixels) for one in instruments)
            views = [np.zeros(shape, np.float32) for shape in shapes]
        else:
            sky = self._sky(joint.fields, joint._reach, rng)
            if alter:
                alter(sky)
            settings = ((one.experiment, one.grid) for one in instruments)
            views = [beamed(sky, joint.fields, *own, whole=self.whole) for own in settings]
            del sky
        pairs = zip(views, instruments, strict=True)
        return [self._observed(maps, one, purpose, index, rng) for maps, one in pairs]

    def _observed(
        self,
        maps: np.ndarray,
        instrument: Instrument,
        purpose: str,
        index: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Add the noise to `maps`, and filter them."""
        experiment, footprint = instrument.experiment, instrument.grid
        seed, noise_seed = self.settings.seed, self.settings.noise_seed
        for row, field in enumerate(experiment.fields):
            if noise_seed is None and not instrument.name:
                add_noise(maps, experiment, footprint, row, rng)
            else:
                name = f"{purpose} {instrument.prefix}{field} noise {noise_seed}"
                own = random_stream(seed, name, index)
                add_noise(maps, experiment, footprint, row, own, nested_alm)
        return filtered(maps, footprint)

    @cached_property
    def _taper(self) -> Taper | None:
        """Where the sky must be lensed, if not everywhere."""
        regions = [Footprint(one.grid.pixels, needed(one.grid)) for one in self.instruments]
        beams = [abs(beam) for one in self.instruments for beam in one.experiment.beam]
        length = min(map(len, beams))
        room = min(one.experiment._reach - one.experiment.lmax for one in self.instruments)
        if self.whole or length <= _LEAST_TAPERED or room < _LEAST_ROOM or is_whole(regions):
            return None
        # The beam, and the end of the multipoles, spread each point over these many radians.
        last_strong = min(np.flatnonzero(beam >= beam.max() / 2)[-1] for beam in beams)
        blur, ringing = 6 / max(1, last_strong), 50 / length
        return Seen(regions).taper(blur + ringing, ringing)

    def _sky(self, fields: str, top: int, rng: np.random.Generator) -> np.ndarray:
        if self.unlensed is not None:
            return lensed_sky(self.unlensed, fields, rng, self._taper)
        if self.settings.noise_seed is None:
            return gaussian_sky(self.spectra, fields, top, rng)
        factor = signal_factor(self.spectra, "TE", top)[:, ["TE".index(name) for name in fields]]
        return apply_matrix(factor, nested_alm(2, top, rng))
