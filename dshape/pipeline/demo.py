"""The inputs of the demo: a masked T+E sky with uneven noise and a known signal."""

import os
import tomllib
from pathlib import Path

import healpy
import numpy as np

from dshape._publish import published, refuse_foreign
from dshape.files.maps.write import write_map
from dshape.inference.measurement import Measurement
from dshape.pipeline.simulate import simulate
from dshape.plot._figures import recovery, save
from dshape.sky.toy import toy_footprint

SIGNAL = {"local": 500.0}
_NSIDE = 64
_NOISE_UK_ARCMIN = {"T": 200.0, "E": 10.0}
_CONFIG = """\
# The demo's analysis. Paths are relative to this file.
[data]
map = "sky.fits"
mask = { T = "mask_T.fits", E = "mask_E.fits" }
lensed = false  # this sky has no ISW-lensing to subtract

[experiment]
fields = "TE"
lmax = 128
beam_fwhm_arcmin = 60.0
pixel_window = false
noise_variance = { T = "variance_T.fits", E = "variance_E.fits" }

[binning]
k_min = 2e-4  # bin centres, 1/Mpc
k_max = 0.0128
per_octave = 2
k3_min = 1e-3

[estimator]
direct = ["local"]

[monte_carlo]
seed = 1
n_linear = 25
n_covariance = 50
n_fisher = 4
"""


def write_demo_inputs(directory: str | os.PathLike[str]) -> Path:
    """Write the demo's files to `directory`, unless they are there; return the configuration."""
    path = Path(directory) / "demo.toml"
    if not path.exists():
        refuse_foreign(path.parent, lambda folder: folder.is_dir() and not any(folder.iterdir()))
        with published(path.parent) as partial:
            partial.mkdir()
            _write_sky(partial)
            (partial / path.name).write_text(_CONFIG, encoding="utf-8")
    return path


def _write_sky(directory: Path) -> None:
    footprint = toy_footprint(_NSIDE, "TE", _NOISE_UK_ARCMIN)
    assert footprint.mask is not None
    assert footprint.noise_variance is not None
    for field, mask, variance in zip("TE", footprint.mask, footprint.noise_variance, strict=True):
        for name, values, unit in (("mask", mask, ""), ("variance", variance, "uK^2")):
            file = str(directory / f"{name}_{field}.fits")
            healpy.write_map(file, values, dtype=np.float32, column_units=unit)
    sections = tomllib.loads(_CONFIG)
    del sections["data"]
    variances = {field: directory / f"variance_{field}.fits" for field in "TE"}
    sections["experiment"] |= {"nside": _NSIDE, "noise_variance": variances}
    sky = simulate(sections, fnl=SIGNAL).compute(scheduler="synchronous")
    write_map(directory / "sky.fits", sky.values[0], "TE")


def draw_demo(measurement: Measurement, directory: str | os.PathLike[str]) -> None:
    """Replace the run's figure by one that shows the injected signal."""
    ((template, injected),) = SIGNAL.items()
    with published(Path(directory) / "shape.png") as partial:
        save(recovery(measurement, template, injected), partial, format="png")
