"""Named experiments: round figures with a Gaussian beam and white noise, for forecasts."""

from typing import Any

from dshape.config.sections import BEAM_KEYS, NOISE_KEYS

PRESETS: dict[str, dict[str, Any]] = {
    "planck": {
        "lmax": 2048,
        "beam_fwhm_arcmin": 5.0,
        "noise_uk_arcmin": {"T": 40.0, "E": 70.0},
        "f_sky": 0.78,
    },
    "simons-observatory": {
        "lmin": 40,
        "lmax": 3000,
        "beam_fwhm_arcmin": 1.4,
        "noise_uk_arcmin": {"T": 6.0, "E": 8.5},
        "f_sky": 0.4,
    },
    "cmb-s4": {
        "lmin": 30,
        "lmax": 3000,
        "beam_fwhm_arcmin": 3.0,
        "noise_uk_arcmin": {"T": 1.0, "E": 1.41},
        "f_sky": 0.4,
    },
    "litebird": {
        "lmax": 1350,
        "beam_fwhm_arcmin": 31.0,
        "noise_uk_arcmin": {"T": 4.1, "E": 5.8},
        "f_sky": 0.7,
    },
    "cosmic-variance": {
        "lmax": 2048,
        "beam_fwhm_arcmin": 0.0,
        "noise_uk_arcmin": {"T": 0.0, "E": 0.0},
        "f_sky": 1.0,
    },
}


def with_preset(sections: dict[str, Any]) -> dict[str, Any]:
    """Fill the keys of ``[experiment]`` that its preset has and the user left out."""
    experiment, data = sections.get("experiment"), sections.get("data")
    name = experiment.get("preset") if isinstance(experiment, dict) else None
    if not (isinstance(experiment, dict) and isinstance(name, str) and name in PRESETS):
        return sections
    preset = {"fields": "TE", "pixel_window": False, **PRESETS[name]}
    if any(key in experiment for key in BEAM_KEYS):
        del preset["beam_fwhm_arcmin"]
    if "planck_below" in experiment:
        preset.pop("lmin", None)
    if any(key in experiment for key in NOISE_KEYS) or (
        isinstance(data, dict) and "half_missions" in data
    ):
        del preset["noise_uk_arcmin"]
    if data is not None or experiment.keys() & {"nside", "noise_inverse_variance", "noise_hits"}:
        # Maps bring their own sky fraction and pixels, which a round figure must not override.
        del preset["f_sky"], preset["pixel_window"]
    return sections | {"experiment": preset | experiment}
