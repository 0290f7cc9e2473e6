"""Users' directories must open, fit and resume in every later release."""

import dataclasses
import json
import re
import shutil
from collections import Counter
from pathlib import Path

import healpy
import numpy as np
import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape._format import FORMAT_VERSION

SINGLE = 1e-4  # for sums in single precision on another machine


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    name = f"format_{request.param}"
    return shutil.copytree(Path(__file__).parent / name, tmp_path / name)


def resume(folder, client):
    with tiny.watching() as done, tiny.without_figure():
        result = dshape.run(folder / "run.toml", folder / "run", client=client, progress=False)
    return result, Counter(unit.stage for unit in done)


def assert_holds(result, stored):
    """A later release may add variables."""
    tiny.assert_same(result[list(stored.data_vars)], stored, SINGLE)


def test_it_opens_and_fits(folder):
    run = dshape.Run(folder / "run")
    assert run.status().state == "finished"
    result = run.result.load()
    assert run.q_mean().compute().sizes["bin"] == result.sizes["bin"]
    measurement = dshape.Measurement.load(folder / "run").with_covariance("fisher")
    if "window_function" in result:
        windowed = measurement.fit("local")
        measurement = dataclasses.replace(measurement, _windows=None)
        assert windowed.sigma != measurement.fit("local").sigma
    shape = measurement.evaluate("local")
    weights = result.fisher.values @ shape
    fit = measurement.fit("local")
    np.testing.assert_allclose(fit.fnl, weights @ result.estimate.values / (weights @ shape))
    np.testing.assert_allclose(fit.sigma, (weights @ shape) ** -0.5)


def test_it_resumes_with_nothing_to_do(folder, client):
    stored = tiny.stored_result(folder / "run")
    result, stages = resume(folder, client)
    assert not stages
    assert_holds(result, stored)


def test_new_work_fits_in_with_the_old(folder, client):
    """The random streams, the templates and Q̄ all still mean what they did."""
    stored, before = tiny.stored_result(folder / "run"), tiny.entries(folder / "run")
    lost = r"(covariance-1|fisher/1)\.npz|(covariance|draws)\.zarr/c\.1\."
    for name in [name for name in before if re.search(lost, name)]:
        (folder / "run/store" / name).unlink()
        del before[name]
    result, stages = resume(folder, client)
    assert (stages["weight"], stages["linear"], stages["gather"]) == (2, 1, 2)
    assert_holds(result, stored)
    tiny.assert_kept(before, folder / "run")


def test_format_1_goes_on_with_its_linear_term_and_its_draws(tmp_path, client):
    folder = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "old")
    stored, text = tiny.stored_result(folder / "run"), (folder / "run.toml").read_text()
    (folder / "run.toml").write_text(text.replace("n_fisher = 2", "n_fisher = 1"))
    with pytest.raises(dshape.InputError, match="began in format 1"):
        resume(folder, client)
    (folder / "run.toml").write_text(text.replace("n_fisher = 2", ""))
    result, stages = resume(folder, client)
    assert set(stages) == {"weight", "fisher-left", "fisher-right", "fisher-columns", "gather"}
    assert stages["gather"] == 10 - 2
    assert json.loads(result.configuration)["estimator"]["linear_term"] == "full"
    np.testing.assert_allclose(result.numerator, stored.numerator, 1e-12)


def test_format_1_resumes_with_the_tiny_weights_of_an_apodised_mask(tmp_path, client):
    folder = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "old")
    inputs = dict(np.load(path := folder / "run/store/inputs.npz"))
    inputs["mask"][inputs["mask"] == 0] = 1e-7
    np.savez(path, **inputs)
    healpy.write_map(folder / "mask.fits", inputs["mask"][0], dtype=np.float32, overwrite=True)
    assert not resume(folder, client)[1]
