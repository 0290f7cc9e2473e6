"""Named experiments: round figures with a Gaussian beam and white noise, for forecasts."""

from typing import Any, NamedTuple

from dshape.config.sections import BEAM_KEYS, NOISE_KEYS


class Preset(NamedTuple):
    """Values for the keys of ``[experiment]`` that have these names."""

    lmin: int
    lmax: int
    beam_fwhm_arcmin: float
    noise_uk_arcmin: dict[str, float]
    f_sky: float


PRESETS = {
    "planck": Preset(2, 2048, 5.0, {"T": 40.0, "E": 70.0}, 0.78),
    "simons-observatory": Preset(40, 3000, 1.4, {"T": 6.0, "E": 8.5}, 0.4),
    "cmb-s4": Preset(30, 3000, 3.0, {"T": 1.0, "E": 1.41}, 0.4),
    "litebird": Preset(2, 1350, 31.0, {"T": 4.1, "E": 5.8}, 0.7),
    "cosmic-variance": Preset(2, 2048, 0.0, {"T": 0.0, "E": 0.0}, 1.0),
}


def with_preset(sections: dict[str, Any]) -> dict[str, Any]:
    """Fill the keys of ``[experiment]`` that its preset has and the user left out."""
    experiment, data = sections.get("experiment"), sections.get("data")
    name = experiment.get("preset") if isinstance(experiment, dict) else None
    if not (isinstance(experiment, dict) and isinstance(name, str) and name in PRESETS):
        return sections
    preset = {"fields": "TE", "pixel_window": False, **PRESETS[name]._asdict()}
    if any(key in experiment for key in BEAM_KEYS):
        del preset["beam_fwhm_arcmin"]
    if "planck_below" in experiment:
        del preset["lmin"]
    if any(key in experiment for key in NOISE_KEYS) or (
        isinstance(data, dict) and "half_missions" in data
    ):
        del preset["noise_uk_arcmin"]
    if data is not None or experiment.keys() & {"nside", "noise_inverse_variance", "noise_hits"}:
        # Maps bring their own sky fraction and pixels, which a round figure must not override.
        del preset["f_sky"], preset["pixel_window"]
    return sections | {"experiment": preset | experiment}
