"""``dshape run``, ``forecast`` and ``status``."""

import json
import re
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape.cli import main
from dshape.pipeline import run as _run
from dshape.pipeline.store.directory import Store


@pytest.fixture
def command(tmp_path, client, capsys):
    """Give what runs a command on a configuration, and returns its status, output and errors."""

    def call(name, sections, out=tmp_path / "run"):
        sections = sections | {"cluster": {"address": client.scheduler.address}}
        status = main([name, tiny.write_toml(tmp_path / "run.toml", sections), "--out", str(out)])
        return status, *capsys.readouterr()

    return call


def test_run_shows_progress_and_prints_a_summary(command, tmp_path):
    tiny.stored_path("linear/*/covariance.zarr/c.0.0", tiny.copy_of_reference(tmp_path)).unlink()
    status, out, errors = command("run", tiny.config())
    assert status == 0
    assert "Dashboard: http://127.0.0.1:" in errors
    assert "1/1 tasks" in errors
    result = tiny.stored_result(tiny.reference())
    estimate = result.estimate.values
    scale = np.trace(result.fisher.values @ np.cov(result.simulations.values.T)) / 5
    chi2 = estimate @ result.fisher.values @ estimate / max(1, scale)
    ratio = np.median(result.simulations.values.std(axis=0, ddof=1) / result.fisher_error)
    assert f"{chi2:.1f} for 5 bins" in out
    assert f"{abs(estimate / result.error).max():.2f} at x = " in out
    assert f"median {ratio:.2f}" in out
    fnl, sigma = map(float, re.search(r"f_NL local +(\S+) ± (\S+) \(direct\)", out).groups())
    assert fnl == pytest.approx(result.direct_estimate.item(), abs=0.005 * sigma)


def test_forecast_prints_the_errors_of_the_templates(command, tmp_path):
    status, out, _ = command("forecast", tiny.sky_config(experiment={"nside": None}))
    assert status == 0
    assert "χ²" not in out
    assert (
        str(dshape.Measurement.load(tmp_path / "run").fit("local", "equilateral", "orthogonal"))
        in out
    )


BAD = [
    ({"experiment": {"lmaks": 16}}, "experiment.lmaks"),
    ({"experiment": {"lmax": "many"}}, "experiment.lmax"),
    ({"experiment": {"lmax": 24}}, "experiment.lmax"),
    ({"binning": {"k_max": 2.0}}, "binning.k_max"),
    ({"binning": {"k3_min": 1.0}}, "binning.k3_min"),
    ({"estimator": {"direct": ["folded"]}}, "estimator.direct"),
    ({"monte_carlo": {"n_covariance": 1}}, "monte_carlo.n_covariance"),
    ({"data": {"map": "absent.fits"}}, "absent.fits"),
]


@pytest.mark.parametrize("name", ["run", "forecast"])
@pytest.mark.parametrize(("changes", "key"), BAD)
def test_a_bad_configuration_gets_one_message(command, tmp_path, name, changes, key):
    with mock.patch.object(_run, "carry_out", side_effect=AssertionError):
        status, out, errors = command(name, tiny.config(**changes))
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert errors.startswith("dshape: error: ")
    assert key in errors


def test_run_names_what_it_lacks(command, tmp_path):
    unbinned = {name: keys for name, keys in tiny.config().items() if name != "binning"}
    assert "There is no [binning]" in command("run", unbinned)[2]
    assert "data.map is missing" in command("run", tiny.sky_config())[2]
    (tmp_path / "file").write_text("kept")
    status, _, errors = command("run", tiny.config(), tmp_path / "file")
    assert (status, errors.count("\n")) == (1, 1)
    assert "Cannot write" in errors
    assert (tmp_path / "file").read_text() == "kept"


def test_status_counts_the_tasks_and_the_time_left(tmp_path, client, capsys):
    def status():
        assert main(["status", str(tmp_path), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert main(["status", str(tmp_path)]) == 1
    assert "holds no run" in capsys.readouterr().err
    with Store(tmp_path).locked():
        assert status() == {"state": "running", "tasks": {}, "seconds_left": None}

    tiny.stop_after("fisher-left", tmp_path, client)
    stopped = status()
    assert stopped["state"] == "stopped"
    assert stopped["tasks"]["fisher-left"] == [1, 6]
    assert main(["status", str(tmp_path)]) == 0
    assert "time left" in capsys.readouterr().out

    left = []
    for slots, seconds in [(1, 1.0), (4, 2.0)]:
        timings = {"stages": {"cubic": [1, 1.0, seconds]}, "slots": slots}
        Store(tmp_path).write_json("timings.json", timings)
        left.append(status()["seconds_left"])
    with tiny.watching() as done:
        tiny.run(tmp_path, client)
    work = sum(unit.cost.work for unit in done)
    assert left == pytest.approx([work, work / 2])
    waiting = Counter({stage: total - n for stage, (n, total) in stopped["tasks"].items()})
    assert +waiting == Counter(unit.stage for unit in done)
    tasks = {stage: [total, total] for stage, (_, total) in stopped["tasks"].items()}
    assert status() == {"state": "finished", "tasks": tasks, "seconds_left": 0}
