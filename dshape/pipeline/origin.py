"""What a result says of its maps and simulations, and the seal that ties its files together."""

from typing import Any

import healpy
import numpy as np
import xarray as xr
from numcodecs import JenkinsLookup3

from dshape._cache import digest
from dshape._pixels import to_json
from dshape.inference.origin import ATTRIBUTE, Origin
from dshape.pipeline import arrays, entries
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store
from dshape.sky.alm import resize
from dshape.sky.car import HEALPY_FRAMES
from dshape.sky.gaussian import pixel_variance

# These are compared between results, so they must never change.
_MULTIPOLES = np.unique(np.rint(1.1 ** np.arange(7, 73)).astype(int))
_ORDERS = 32


def with_origin(result: xr.Dataset, store: Store, setup: Setup, analysis: Analysis) -> xr.Dataset:
    """Return the `result` of maps with its origin. A null test's direct errors become its own."""
    inputs = analysis.inputs
    frame = inputs.layout.grid.frame if inputs.layout.grid else None
    signs = _signs(store, setup, analysis.request.skies[0], frame or "galactic")
    simulations = _simulations(setup, analysis) | {"frame": frame or "galactic"}
    origin = Origin(inputs.null, inputs.experiment.f_sky, signs, simulations)
    if inputs.null and "direct_error" in result:
        result = result.assign(direct_error=result.direct_simulations.std("sim", ddof=1))
    return result.assign_attrs({ATTRIBUTE: origin.to_json()})


def _signs(store: Store, setup: Setup, sky: str, frame: str) -> dict[str, str]:
    experiment, entry = setup.experiment, entries.weighted(sky)
    used = _MULTIPOLES[np.isin(_MULTIPOLES, range(experiment.lmin, experiment.lmax + 1))]
    if not (len(used) and arrays.is_stored(store, entry)):
        return {}
    signs, lmax = {}, int(used[-1])
    for field, alm in zip(experiment.fields, resize(arrays.read(store, entry), lmax), strict=True):
        if frame != "galactic":
            alm = healpy.Rotator(coord=[HEALPY_FRAMES[frame], "G"]).rotate_alm(alm.astype(complex))
        for l in used:
            m = np.linspace(1, l, min(l, _ORDERS)).astype(int)
            values = alm[healpy.Alm.getidx(lmax, l, m)]
            signs[f"{field} {l}"] = "".join("01"[int(v > 0)] for v in (*values.real, *values.imag))
    return signs


def _simulations(setup: Setup, analysis: Analysis) -> dict[str, Any]:
    if (files := analysis.inputs.simulations) and files.count("covariance"):
        return {"numbers": files.numbers["covariance"]}
    experiment, pixels = setup.experiment, to_json(setup.grid.pixels)
    return {
        "monte_carlo.seed": setup.seed,
        "monte_carlo.lensed": setup.unlensed is not None,
        "noise_seed": analysis.keys["monte_carlo.noise_seed"],
        "fields": experiment.fields,
        "reach": experiment.beam.shape[1] - 1,
        "pixels": pixels,
        "noise": {
            field: "coloured" if pixel_variance(experiment, setup.grid, row) is None else pixels
            for row, field in enumerate(experiment.fields)
        },
    }


def sealed(result: xr.Dataset) -> dict[str, Any]:
    """Return the encoding under which no chunk of another result can be read as this one's.

    A dataset that was opened lazily keeps the metadata of that moment, and reads its chunks later.
    Each chunk ends in a checksum that starts from a digest of all the values, so after another
    run it fails, where it would have given that run's numbers.
    """
    numbers = {str(k): v.values for k, v in result.variables.items() if v.dtype.kind in "biuf"}
    checksum = JenkinsLookup3(initval=int(digest(numbers)[:7], 16))
    return {name: {"filters": [checksum]} for name in numbers}
