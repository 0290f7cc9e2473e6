"""The two kinds of pixel grid: HEALPix in RING order, given by its nside, and CAR."""

import dataclasses
import math
from typing import Any

import numpy as np

_SLACK = 0.02  # of a pixel: headers round their numbers


@dataclasses.dataclass(frozen=True)
class Car:
    """A rectangle of pixels, even in latitude and longitude. Maps run along one row after another.

    Parameters
    ----------
    latitude, longitude
        The centre of the first pixel, in degrees.
    row_step, column_step
        Degrees, with either sign. A whole number of columns would go round the sphere.
    frame
        That which its axes name.
    """

    rows: int
    columns: int
    latitude: float
    longitude: float
    row_step: float
    column_step: float
    frame: str

    def __str__(self) -> str:
        south, north = sorted(self.latitudes[[0, -1]])
        return (
            f"CAR, {self.rows} by {self.columns} pixels of {60 * abs(self.row_step):.4g} by "
            f"{60 * abs(self.column_step):.4g} arcmin, at latitudes {south:.4g} to {north:.4g}"
        )

    @property
    def ring(self) -> int:
        """The number of columns that would go round the sphere."""
        return round(360 / abs(self.column_step))

    @property
    def latitudes(self) -> np.ndarray:
        """The centre of each row, in degrees."""
        return (self.latitude + self.row_step * np.arange(self.rows)).clip(-90, 90)

    @property
    def longitudes(self) -> np.ndarray:
        """The centre of each column, in degrees."""
        return self.longitude + self.column_step * np.arange(self.columns)

    @property
    def row_areas(self) -> np.ndarray:
        """The solid angle of one pixel of each row, sr."""
        edges = self.latitudes + np.array([[-0.5], [0.5]]) * abs(self.row_step)
        south, north = np.sin(np.radians(edges.clip(-90, 90)))
        return (north - south) * 2 * np.pi / self.ring

    def locate(self, other: "Car") -> tuple[np.ndarray, np.ndarray] | None:
        """Return the row and the column here of each of those of `other`, which may lie outside.

        None means that the pixels of the two do not line up.
        """
        rows = (other.latitudes - self.latitude) / self.row_step
        columns = (other.longitudes - self.longitude) / self.column_step
        alike = self.ring == other.ring and math.isclose(
            abs(self.row_step), abs(other.row_step), rel_tol=1e-6
        )
        if not alike or any(abs(n - np.rint(n)).max() > _SLACK for n in (rows, columns)):
            return None
        return np.rint(rows).astype(int), np.rint(columns).astype(int) % self.ring

    def grown(self, margin: int) -> tuple["Car", tuple[slice, slice]]:
        """Add up to `margin` pixels on each side, and say where the present ones then lie."""
        step, last = abs(self.row_step), self.latitudes[-1]
        room = 90 + np.sign(self.row_step) * np.array([self.latitude, -last])
        before, after = (min(margin, int(degrees / step + _SLACK)) for degrees in room)
        spare = self.ring - self.columns
        left = min(margin, spare // 2)
        larger = dataclasses.replace(
            self,
            rows=before + self.rows + after,
            columns=self.columns + min(2 * margin, spare),
            latitude=self.latitude - before * self.row_step,
            longitude=self.longitude - left * self.column_step,
        )
        return larger, (slice(before, before + self.rows), slice(left, left + self.columns))


Pixels = int | Car


def pixel_count(pixels: Pixels) -> int:
    """Return the length of a map."""
    return pixels.rows * pixels.columns if isinstance(pixels, Car) else 12 * pixels**2


def pixel_area(pixels: Pixels) -> Any:
    """Return the solid angle of a pixel, sr: a number for HEALPix, and shape (pixel,) for CAR."""
    if isinstance(pixels, Car):
        return np.repeat(pixels.row_areas.astype(np.float32), pixels.columns)
    return np.pi / (3 * pixels**2)


def sky_mean(values: np.ndarray, pixels: Pixels) -> np.ndarray:
    """Return the mean over the sphere of maps (..., pixel), which are zero beyond a patch."""
    if not isinstance(pixels, Car):
        return values.mean(axis=-1, dtype=float)
    rows = values.reshape(*values.shape[:-1], pixels.rows, -1).sum(axis=-1, dtype=float)
    return rows @ pixels.row_areas / (4 * np.pi)


def is_patch(pixels: Pixels) -> bool:
    """Tell whether the pixels leave part of the sphere out."""
    if not isinstance(pixels, Car):
        return False
    reach = 90 - (0.5 + _SLACK) * abs(pixels.row_step)
    south, north = sorted(pixels.latitudes[[0, -1]])
    return bool(pixels.columns < pixels.ring or south > -reach or north < reach)


def band_limit(pixels: Pixels) -> int:
    """Return the first multipole that the pixels cannot hold."""
    if isinstance(pixels, Car):
        return int(180 / max(abs(pixels.row_step), abs(pixels.column_step)) + _SLACK)
    return 3 * pixels


def name_of(pixels: Pixels) -> str:
    """Describe a grid, for a message."""
    return str(pixels) if isinstance(pixels, Car) else f"nside {pixels}"


def to_json(pixels: Pixels) -> int | dict[str, Any]:
    """Return the form in which a store keeps a grid."""
    return dataclasses.asdict(pixels) if isinstance(pixels, Car) else pixels


def from_json(stored: int | dict[str, Any]) -> Pixels:
    """Undo `to_json`."""
    return Car(**stored) if isinstance(stored, dict) else stored
