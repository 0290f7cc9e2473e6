"""Masks and noise-variance maps from files, on the grid and in the frame of the data."""

import dataclasses
from pathlib import Path

import numpy as np

from dshape._errors import InputError
from dshape.files.conventions import TO_MICROKELVIN_SQUARED
from dshape.files.layers import Layer, list_layers
from dshape.files.sources import (
    Hints,
    Source,
    choices,
    make_source,
    named,
    role,
    setting,
    with_role,
)
from dshape.sky.regrid import average_onto, regrid_mask

# Smoothing a mask in harmonic space overshoots by about this much.
_OVERSHOOT = 0.01


@dataclasses.dataclass(frozen=True)
class PixelFile:
    """A mask or a variance map for one field. `beside_sky` marks the data's own file."""

    path: Path
    field: str
    hints: Hints
    beside_sky: bool = False

    def _layers(self, *roles: tuple[str, ...]) -> list[Layer]:
        """Return the named column, or those of the first set of `roles` that the file has."""
        layers, key = list_layers(self.path, self.hints.hdu), f"{self.hints.key}.column"
        if layers[0].nside is None:
            raise InputError(f"{self.path} holds alm, but {self.hints.key} needs a map.")
        if self.hints.columns:
            return [named(layers, self.hints.columns[0], key)]
        stokes = () if self.beside_sky else (("I",) if self.field == "T" else ("Q", "U"),)
        for wanted in (*roles, *stokes):
            if found := with_role(layers, *wanted):
                return found
        if len(layers) == 1 and not self.beside_sky and role(layers[0]) != "hits":
            return layers
        raise InputError(
            f"No column of {self.path} is named as what {self.hints.key} needs for {self.field}; "
            f"choose {key} {choices(layers)}."
        )

    def mask_source(self) -> Source:
        """Find the mask, from the header alone."""
        layers = self._layers((f"{self.field} mask",), ("mask",))
        return make_source(layers, [1.0] * len(layers), self.hints)

    def variance_source(self) -> Source:
        """Find the variance, to be read in µK², from the header alone."""
        layers = self._layers(("II",) if self.field == "T" else ("QQ", "UU"))
        units = [setting(layer, "squared unit", self.hints, required=True) for layer in layers]
        return make_source(layers, [TO_MICROKELVIN_SQUARED[str(u)] for u in units], self.hints)

    def read_mask(self, nside: int, frame: str | None) -> np.ndarray:
        """Return the mask, shape (pixel,). A pixel that is hidden in any part is hidden."""
        source = self.mask_source()
        values = np.nan_to_num(source.read(), copy=False)
        low, high = float(values.min()), float(values.max())
        if high == 255 and np.isin(values, (0, 255)).all():  # saved as an image
            values /= 255
        elif low < -_OVERSHOOT or not 0.5 < high <= 1 + _OVERSHOOT:
            raise InputError(
                f"{self.path} runs from {low:g} to {high:g}, but {self.hints.key} needs 0 where "
                f"the sky is hidden and 1 where it is kept; check {self.hints.key}.column."
            )
        mask = values.min(axis=0).clip(0, 1)
        return regrid_mask(mask, nside, hidden=0, frames=_frames(source, frame))

    def read_variance(self, nside: int, frame: str | None) -> np.ndarray:
        """Return µK² in each pixel of this grid, shape (pixel,), NaN where bad or negative."""
        source = self.variance_source()
        values = source.read()
        values[values < 0] = np.nan
        mean = average_onto(values.mean(axis=0), nside, _frames(source, frame))
        return mean * np.float32((nside / int(source.nside or 0)) ** 2)


def _frames(source: Source, frame: str | None) -> tuple[str, str] | None:
    return (source.frame, frame) if source.frame and frame and source.frame != frame else None
