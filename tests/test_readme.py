import re
from pathlib import Path

import healpy
import numpy as np
import pytest
from matplotlib import pyplot

import dshape
from dshape.inference import sources as _published

ROOT = Path(__file__).resolve().parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
THEORIST, ANALYST = re.findall(r"^```python\n(.*?)^```", README, re.M | re.S)


def fit_of(example):
    names = {}
    exec(example, names)
    return names["fit"]


def test_the_theorists_example(tmp_path, monkeypatch):
    bins = dshape.Binning(k_min=2e-4, k_max=0.2048, per_octave=8, k3_min=1e-2, x_min=1e-3)
    x = bins.x ** ((4 - _published.N_S) / 3)
    shape = 7 * np.sqrt(x) * np.cos(3 * np.log(x))
    covariance = np.eye(len(x)) * (shape @ shape) / _published.CHI2
    np.savez(tmp_path / "stand-in.npz", x=bins.x, y=bins.y, shape=shape, covariance=covariance)
    monkeypatch.setattr(_published, "fetch", lambda: tmp_path / "stand-in.npz")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    fit = fit_of(THEORIST)
    pyplot.close()
    assert fit.names == ("local", "equilateral", "wave")
    assert fit.fnl[2] == pytest.approx(7)
    assert (tmp_path / "wave.png").exists()


@pytest.mark.slow
def test_the_analysts_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    experiment = {"fields": "TE", "lmax": 64, "nside": 32, "beam_fwhm_arcmin": 120}
    experiment["noise_uk_arcmin"] = {"T": 200, "E": 5}
    sky = dshape.simulate({"experiment": experiment}, fnl={"local": 500}).values[0]
    healpy.write_map("sky.fits", sky, column_units="uK", dtype=np.float32)
    height = healpy.pix2vec(32, np.arange(sky.shape[1]))[2]
    healpy.write_map("mask.fits", abs(height) > 0.15, dtype=np.float32)
    fit = fit_of(ANALYST)
    assert abs(fit.fnl[0] - 500) < 2 * fit.sigma[0] < fit.fnl[0]
    assert (tmp_path / "out" / "result.zarr").is_dir()
