"""From the files of one sky, real or simulated, to maps on the grid of the analysis."""

import dataclasses
from collections.abc import Sequence

import healpy
import numpy as np

from dshape._errors import InputError
from dshape._pixels import Car, Pixels, band_limit, name_of, pixel_count
from dshape.files.maps.masks import PixelFile
from dshape.files.maps.sources import Source
from dshape.sky.alm import resize
from dshape.sky.car import extract
from dshape.sky.healpix import stokes_rows, synthesis
from dshape.sky.regrid import degrade, regrid_mask

# A degraded pixel is kept if at most this part of it was hidden, and so filled by interpolation.
_FILLED_FRACTION = 0.1


@dataclasses.dataclass(frozen=True)
class Grid:
    """How every sky of an analysis is brought to its pixels.

    Parameters
    ----------
    native
        The nside, or the CAR grid, on which skies are summed and masked.
    nside
        That of the analysis. Where it is lower, skies are degraded; CAR maps never are.
    frame
        That of the data, if any file states it.
    masks
        Those of each field are multiplied. With none, every pixel is kept.
    """

    fields: str
    lmax: int
    native: Pixels
    nside: Pixels
    frame: str | None = None
    masks: tuple[PixelFile, ...] = ()

    def native_mask(self, *, check: bool = False) -> np.ndarray:
        """Read the user's masks, shape (field, native pixel). `check` warns of a wrong ordering."""
        mask = np.ones((len(self.fields), pixel_count(self.native)), dtype=np.float32)
        for file in self.masks:
            mask[self.fields.index(file.field)] *= file.read_mask(
                self.native, self.frame, check=check
            )
        return mask

    def final_mask(self, mask: np.ndarray) -> np.ndarray:
        """Bring a native mask to the grid of the analysis, shape (field, pixel)."""
        if isinstance(self.nside, Car):
            return mask
        return np.array([regrid_mask(row, self.nside, hidden=_FILLED_FRACTION) for row in mask])

    def native_maps(self, sources: Sequence[Source]) -> np.ndarray:
        """Read and sum the parts of a sky, shape (stokes, native pixel), µK, NaN where bad."""
        maps = self._read(sources[0])
        for source in sources[1:]:
            maps += self._read(source)
        return maps

    def hide_bad_pixels(self, maps: np.ndarray, mask: np.ndarray) -> list[int]:
        """Zero the bad pixels in `maps` and `mask`, and count by field those that it had kept."""
        counts = []
        for rows, weights in zip(stokes_rows(self.fields), mask, strict=True):
            bad = np.isnan(maps[rows]).any(axis=0)
            counts.append(int(np.count_nonzero(weights[bad])))
            maps[rows, bad] = 0
            weights[bad] = 0
        return counts

    def final_maps(self, maps: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Bring native maps, which may be overwritten, to the grid of the analysis."""
        if self.native == self.nside or isinstance(self.nside, Car):
            return maps
        return degrade(maps, mask > 0, self.fields, self.nside)

    def _read(self, source: Source) -> np.ndarray:
        values = source.read()
        if source.lmax is None:
            old, new = source.pixels, self.native
            if isinstance(old, Car) and isinstance(new, Car) and old.locate(new):
                return extract(values, old, new)
            if old != new:
                raise InputError(f"{source.path} no longer has {name_of(new)}; run again.")
            return values
        self._check_every_m(source, values)
        alm = resize(values, min(source.lmax, band_limit(self.native) - 1))
        modes = self.fields + "B" * (len(alm) > len(self.fields))
        return synthesis(alm.astype(np.complex64), modes, self.native)

    def _check_every_m(self, source: Source, alm: np.ndarray) -> None:
        l, m = healpy.Alm.getlm(min(source.lmax or 0, self.lmax))
        for row in resize(alm[: len(self.fields)], int(l[-1])):
            lmax, mmax = (int(index[row != 0].max(initial=0)) for index in (l, m))
            if mmax < lmax > 1:
                raise InputError(
                    f"{source.path} has no alm with m above mmax = {mmax}, though l reaches "
                    f"{lmax}; write it with mmax = lmax, or lower experiment.lmax to {mmax}."
                )
