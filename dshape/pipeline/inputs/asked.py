"""All that a result needs beyond its store, in values that can themselves be stored."""

import dataclasses
from typing import Any, Self

from dshape.pipeline.description import Purpose, Request
from dshape.pipeline.inputs.analysis import Analysis, Removal
from dshape.sky.gaussian import pixel_variance


@dataclasses.dataclass(frozen=True)
class Asked:
    """Those parts of an `Analysis`. `simulations` is as in `Origin`, and empty for a forecast."""

    request: Request
    record: dict[str, Any]
    removal: Removal
    reported: tuple[str, ...]
    simulations: dict[str, Any]

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        """Take them from `analysis`."""
        simulations = {}
        if analysis.request.data:
            grid = analysis.inputs[0].layout.grid
            simulations = _simulations(analysis) | {"frame": (grid and grid.frame) or "galactic"}
        parts = analysis.request, analysis.record, analysis.removal, analysis.reported
        return cls(*parts, simulations)

    def to_json(self) -> dict[str, Any]:
        """Return all but the request and the record."""
        removal = dataclasses.asdict(self.removal)
        return {"removal": removal, "reported": self.reported, "simulations": self.simulations}

    @classmethod
    def from_json(cls, request: Request, record: dict[str, Any], rest: dict[str, Any]) -> Self:
        """Undo `to_json`."""
        removal = rest["removal"] | {"marginalised": tuple(rest["removal"]["marginalised"])}
        return cls(
            request, record, Removal(**removal), tuple(rest["reported"]), rest["simulations"]
        )


def _simulations(analysis: Analysis) -> dict[str, Any]:
    if (files := analysis.files[0]) and files.count(Purpose.COVARIANCE):
        return {"numbers": files.numbers[Purpose.COVARIANCE]}
    observation = analysis.observation
    draws, grids, noises = observation.draw_settings, {}, {}
    for one in observation.instruments:
        grids[one.name] = pixels = one.grid.pixels.to_json()
        for row, field in enumerate(one.experiment.fields):
            is_white = pixel_variance(one.experiment, one.grid, row) is not None
            coloured = "coloured" if one.grid.noise_variance is None else ["coloured", pixels]
            noises[one.prefix + field] = pixels if is_white else coloured
    return {
        "monte_carlo.seed": draws.seed,
        "monte_carlo.lensed": draws.lensed,
        "noise_seed": draws.noise_seed,
        "fields": observation.experiment.fields,
        "reach": observation.reach,
        "pixels": grids.get("", grids),
        "noise": noises,
    }
