import os
import re
import shutil
import socket

import nbclient
import nbformat
import pytest
from inference.synthetic import like_planck
from manual import NOTEBOOKS, ROOT
from slurm_rig import slurm  # noqa: F401


def shown(notebook, warnings):
    """Return the text of a notebook's outputs, and its number of figures."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    assert text.count("Warning:") == warnings
    return text, sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_small_with_the_outputs_of_one_whole_run(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == [*range(1, len(counts) + 1)], "run docs/refresh_gallery.py"
    assert path.stat().st_size < 250_000
    assert not re.search(f"/tmp/|/home/|/Users/|{ROOT}/|Using the Planck", path.read_text())


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """A cache that is sure to hold no Planck release."""
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def execute(tmp_path, cache, monkeypatch):
    """Give a function that runs a notebook, and returns what it has `shown`."""
    monkeypatch.setenv("DSHAPE_CACHE", str(cache))
    monkeypatch.delenv("DSHAPE_PLANCK_FILE", raising=False)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # the user's profile and kernels stay out
        monkeypatch.setenv(name, str(tmp_path / name))
    folder = shutil.copytree(NOTEBOOKS[0].parent, tmp_path / "notebooks")

    def run(number, warnings=0):
        notebook = nbformat.read(NOTEBOOKS[number - 1], 4)
        nbclient.execute(notebook, cwd=folder, timeout=900)
        return shown(notebook, warnings)

    # A download would come to this port, which refuses it, and so fail the notebook.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("DSHAPE_PLANCK_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        yield run


@pytest.fixture(params=["stored", pytest.param("fresh", marks=pytest.mark.slow)])
def read(request):
    """Like `execute`, but once for the stored outputs too, which must pass the same checks."""
    if request.param == "fresh":
        return request.getfixturevalue("execute")
    return lambda number, warnings=0: shown(nbformat.read(NOTEBOOKS[number - 1], 4), warnings)


@pytest.mark.parametrize(("number", "figures"), [(1, 5), (3, 3)])
def test_without_planck_the_fits_use_a_simulation(read, number, figures):
    text, drawn = read(number)
    assert "Using a simulated measurement" in text
    assert drawn == figures


@pytest.mark.slow
@pytest.mark.parametrize("where", ["named", "cached"])
def test_a_planck_file_on_this_machine_is_used(execute, tmp_path, monkeypatch, where):
    path, planck = tmp_path / "planck-pr4-0.npz", like_planck()
    planck.to_npz(path)
    variable = ("DSHAPE_PLANCK_FILE", path) if where == "named" else ("DSHAPE_CACHE", tmp_path)
    monkeypatch.setenv(*map(str, variable))
    text, _ = execute(1)
    assert f"Using the Planck PR4 measurement in {path}" in text
    assert f"χ² = {planck.chi2:.1f} in 171 bins" in text


def test_maps_to_shape_recovers_its_signal(read):
    text, drawn = read(2)
    assert "Dashboard: http://127.0.0.1:" in text
    assert drawn == 4
    assert float(re.search(r"p = (\S+) from 40 simulations", text)[1]) > 0.025
    fnl, sigma = map(float, re.search(r"equilateral +(\S+) ± (\S+)", text).groups())
    assert abs(fnl - 3000) < 2 * sigma < fnl


def test_two_instruments_beat_both_and_recover_their_signal(read):
    text, drawn = read(6)
    ground, planck, both = map(float, re.findall(r"error of local f_NL is (\d+)", text))
    assert drawn == 3
    assert both < 0.8 * (ground**-2 + planck**-2) ** -0.5
    fnl, sigma = map(float, re.search(r"local +(\S+) ± (\S+)", text).groups())
    assert abs(fnl - 400) < 2.5 * sigma
    assert 0.75 < sigma / both < 1.5


def test_a_feature_is_found_in_a_run_that_never_asked_for_it(read):
    text, drawn = read(8)
    assert drawn == 2
    assert abs(float(re.search(r"ω = (\d+), phase", text)[1]) - 500) < 30
    assert float(re.search(r"difference (\d+)", text)[1]) == pytest.approx(6000, rel=0.05)
    assert float(re.search(r"global p = (\S+),", text)[1]) < 1e-3


def test_the_study_of_plancks_maps_has_every_variant():
    text, drawn = shown(nbformat.read(NOTEBOOKS[8], 4), 0)
    assert drawn == 2
    assert len(re.findall(r"S(?:MICA|EVEM), (?:common|wider), \d+", text)) == 11
    assert "30 p-values" in text


@pytest.mark.slow
def test_the_campaign_runs_on_slurm(execute, slurm):  # noqa: F811
    text, drawn = execute(4)
    assert "Using SLURM" in text
    assert drawn == 2
    assert len(slurm.jobs("all")) >= 4


@pytest.mark.slow
def test_the_campaign_runs_locally_where_sbatch_refuses(execute, tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    text, drawn = execute(4)
    assert "Using a local cluster" in text
    assert drawn == 2


def test_the_example_at_plancks_resolution(read):
    text, drawn = read(5)
    assert "Simulated, not observed" in text
    assert "dask.array" in text
    assert drawn == 4
    assert 0.97 < float(re.search(r"error: median (\S+)", text)[1]) < 1.08
    mu, fnl, sigma = map(float, re.search(r"μ = (\S+), f_NL = (\S+) ± (\d+)", text).groups())
    assert abs(mu - 1) < 0.25
    assert abs(fnl - 380) < sigma


@pytest.mark.slow
@pytest.mark.parametrize("sky", ["simulated", "planck"])
def test_the_tables_and_figures_of_a_paper(execute, tmp_path, monkeypatch, request, sky):
    if sky == "planck":
        path = request.getfixturevalue("shared") / "planck_pr4" / "binned_shape.npz"
        monkeypatch.setenv("DSHAPE_PLANCK_FILE", str(path))
    text, drawn = execute(7, warnings=1)
    assert "lose over half of the information" in text
    assert drawn == len([*tmp_path.glob("notebooks/*.pdf")]) == 3
    bound = re.search(r"EFT & \$c_s > (\S+)\$", (tmp_path / "notebooks/limits.tex").read_text())
    assert float(bound[1]) == pytest.approx(0.025, rel=0.01 if sky == "planck" else 0.4)
