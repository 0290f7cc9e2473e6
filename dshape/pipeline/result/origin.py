"""What a result says of its maps and simulations."""

import healpy
import numpy as np

from dshape.inference.origin import Origin
from dshape.pipeline.description import Observation, Sky
from dshape.pipeline.inputs.asked import Asked
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.sky.alm import resize
from dshape.sky.car import HEALPY_FRAMES

# These are compared between results, so they must never change.
_MULTIPOLES = np.unique(np.rint(1.1 ** np.arange(7, 73)).astype(int))
_ORDERS = 32


def origin_of(store: Store, observation: Observation, asked: Asked) -> Origin:
    """Return that of a run with maps."""
    signs = _signs(store, observation, asked.request.observed[0], asked.simulations["frame"])
    return Origin(observation.draw_settings.null, asked.request.f_sky, signs, asked.simulations)


def _signs(store: Store, observation: Observation, sky: Sky, frame: str) -> dict[str, str]:
    experiment, entry = observation.experiment, entries.weighted(observation, sky)
    used = _MULTIPOLES[np.isin(_MULTIPOLES, range(experiment.lmin, experiment.lmax + 1))]
    if not (len(used) and chunks.is_stored(store, entry)):
        return {}
    signs, lmax = {}, int(used[-1])
    for field, alm in zip(experiment.fields, resize(chunks.read(store, entry), lmax), strict=True):
        if frame != "galactic":
            alm = healpy.Rotator(coord=[HEALPY_FRAMES[frame], "G"]).rotate_alm(alm.astype(complex))
        for l in used:
            m = np.linspace(1, l, min(l, _ORDERS)).astype(int)
            values = alm[healpy.Alm.getidx(lmax, l, m)]
            if values.any():  # or no instrument has this multipole of this field
                parts = (*values.real, *values.imag)
                signs[f"{field} {l}"] = "".join("01"[int(v > 0)] for v in parts)
    return signs
