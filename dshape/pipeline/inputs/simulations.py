"""The user's own simulations: which files serve which purpose, and how to load one."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dshape._cache import digest
from dshape._errors import InputError
from dshape.config.sections import MonteCarloConfig, SimulationsConfig
from dshape.experiment import Footprint
from dshape.files.observed import Grid
from dshape.files.series import numbered, numbers_on_disk
from dshape.files.sources import Hints, Source, sky_source

PURPOSES = ("linear", "covariance")


def choose_numbers(
    section: SimulationsConfig, monte_carlo: MonteCarloConfig
) -> dict[str, tuple[int, ...]]:
    """Return the numbers of the simulations for each purpose, passing over incomplete ones."""
    found = [numbers_on_disk(pattern) for pattern in section.files]
    for pattern, numbers in zip(section.files, found, strict=True):
        if not numbers:
            raise InputError(f"No file matches {pattern}; check simulations.files and its digits.")
    complete = sorted(set.intersection(*found))
    needed = {"linear": monte_carlo.n_linear, "covariance": monte_carlo.n_covariance}
    if section.linear is None and section.covariance is None:
        first, total = needed["linear"], sum(needed.values())
        if len(complete) < total:
            raise InputError(
                f"simulations.files has {len(complete)} complete simulations, but "
                f"monte_carlo.n_linear + n_covariance = {total}; lower them, or add files."
            )
        return {"linear": tuple(complete[:first]), "covariance": tuple(complete[first:total])}
    chosen: dict[str, tuple[int, ...]] = {}
    for purpose, count in needed.items():
        span = getattr(section, purpose)
        within = [n for n in complete if span and span.first <= n <= span.last]
        if span and len(within) < count:
            raise InputError(
                f"simulations.{purpose} holds {len(within)} complete simulations, but "
                f"monte_carlo.n_{purpose} = {count}; lower it, or widen the range."
            )
        chosen[purpose] = tuple(within[:count])
    return chosen


@dataclasses.dataclass(frozen=True)
class SimulationFiles:
    """The user's simulations. It holds only names, so it is cheap to send to a worker.

    A purpose is ``"linear"`` or ``"covariance"``, and an index counts from 0 within it.
    """

    patterns: tuple[Path, ...]
    numbers: Mapping[str, tuple[int, ...]]
    hints: Hints
    grid: Grid

    def count(self, purpose: str) -> int:
        """Return how many simulations serve `purpose`: all that the run needs, or none."""
        return len(self.numbers[purpose])

    def paths(self, purpose: str, index: int) -> list[Path]:
        """Return the files whose sum is one simulation."""
        return [numbered(pattern, self.numbers[purpose][index]) for pattern in self.patterns]

    def sources(self, purpose: str, index: int) -> list[Source]:
        """Read the headers of one simulation."""
        return [sky_source(p, self.grid.fields, self.hints) for p in self.paths(purpose, index)]

    def fingerprint(self, purpose: str, index: int) -> str:
        """Identify one simulation by its files' names, sizes and dates, and how it is read."""
        files = [*self.paths(purpose, index), *(mask.path for mask in self.grid.masks)]
        stamps = [(str(path), (s := path.stat()).st_size, s.st_mtime_ns) for path in files]
        return digest(stamps, self.hints, self.grid)

    def load(self, purpose: str, index: int, footprint: Footprint) -> np.ndarray:
        """Return one simulation, treated as the data are: (stokes, pixel), µK, float32, RING."""
        grid, kept = self.grid, footprint.mask
        if kept is None:
            kept = np.ones((len(grid.fields), 12 * grid.nside**2), dtype=bool)
        maps = grid.native_maps(self.sources(purpose, index))
        mask = kept.astype(np.float32) if grid.native == grid.nside else grid.native_mask()
        has_bad = any(grid.hide_bad_pixels(maps, mask))
        if has_bad and (lost := np.count_nonzero((grid.final_mask(mask) == 0) & (kept > 0))):
            raise InputError(
                f"{' + '.join(map(str, self.paths(purpose, index)))} is NaN or UNSEEN in {lost} "
                "pixels that the data keep; hide them in data.mask, since all skies share one mask."
            )
        return grid.final_maps(maps, mask)

    def check_distinct(self) -> None:
        """Refuse links that make two simulations one, which would tie the two sets together."""
        seen: dict[tuple[Path, ...], Path] = {}
        for purpose in PURPOSES:
            for index in range(self.count(purpose)):
                paths = self.paths(purpose, index)
                other = seen.setdefault(tuple(path.resolve() for path in paths), paths[0])
                if other != paths[0]:
                    raise InputError(
                        f"{paths[0]} and {other} are links to one simulation; give "
                        "simulations.files independent ones."
                    )
