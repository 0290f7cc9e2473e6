"""Maps of inverse variance and of hit counts, which give the noise and say what was observed."""

import dataclasses
import re

import numpy as np

from dshape._errors import InputError
from dshape._pixels import Pixels
from dshape.files.formats.conventions import squared_unit_name, unit_name
from dshape.files.formats.layers import Layer
from dshape.files.formats.names import plain
from dshape.files.maps.masks import PixelFile
from dshape.files.maps.sources import Source, make_source, role, unit_factors

_NOT_A_DEPTH = r"(noise)?(var|variance|cov|covariance|sigma(\^?2)?|rms|std)(map)?"


@dataclasses.dataclass(frozen=True)
class DepthFile(PixelFile):
    """A map that is high where the noise is low, and zero where nothing was observed.

    Parameters
    ----------
    hits
        Whether it holds counts, which give the variance only up to a factor.
    scale
        A factor on its values.
    """

    hits: bool = False
    scale: float = 1.0

    def variance_source(self) -> Source:
        """Find the counts, or the inverse variance in 1/µK², from the header alone."""
        layers = self._layers(("hits",), ("weight",)) if self.hits else self._layers(("weight",))
        for layer in layers:
            self._check_is_depth(layer)
        factors = unit_factors(layers, self.hints, None if self.hits else "inverse unit")
        return make_source(layers, [self.scale * factor for factor in factors], self.hints)

    def mask_source(self) -> Source:
        """Find the same map, whose zeros are hidden."""
        return self.variance_source()

    def _check_is_depth(self, layer: Layer) -> None:
        key, unit = self.hints.key, layer.stated("unit") or ""
        named = role(layer) in ("II", "QQ", "UU") or re.fullmatch(_NOT_A_DEPTH, plain(layer.name))
        # Tools often copy the unit of the sky into the header of its weights.
        if (squared_unit_name(unit) and not self.hints.unit) or (named and not self.hints.columns):
            raise InputError(
                f"{layer.name}{f' in {unit}' * bool(unit)} in {self.path} seems to be high where "
                f"the noise is high, unlike what {key} needs; give a variance to "
                "experiment.noise_variance."
            )
        if role(layer) == "hits" and not self.hits:
            raise InputError(
                f"{layer.name} in {self.path} holds hit counts, which have no unit; give them to "
                "experiment.noise_hits, with the mean level in experiment.noise_uk_arcmin."
            )
        if unit_name(unit) and not (self.hits or self.hints.unit):
            raise InputError(
                f"{self.path} is in {unit}, like a standard deviation; if it is an inverse "
                f'variance, set {key}.unit to "1/K2", "1/mK2" or "1/uK2".'
            )

    def _mask_values(self, source: Source) -> np.ndarray:
        return np.asarray((source.read() > 0).all(axis=0), dtype=np.float32)

    def _variance_values(self, source: Source) -> np.ndarray:
        depth = source.read()
        if (depth < -1e-6 * np.nanmax(depth, initial=0)).any():
            raise InputError(
                f"{self.path} is negative in places, which {self.hints.key} cannot be; check "
                f"{self.hints.key}.column, or set those pixels to zero."
            )
        with np.errstate(over="ignore"):
            variance = np.divide(1, depth, out=np.full_like(depth, np.nan), where=depth > 0)
        return np.where(np.isinf(variance), np.nan, variance)

    def read_mask(self, pixels: Pixels, frame: str | None, *, check: bool = False) -> np.ndarray:
        """Return where anything was observed. The ordering is checked with the variance."""
        return super().read_mask(pixels, frame)
