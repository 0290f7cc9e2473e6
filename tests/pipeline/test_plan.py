import json
from collections import Counter

import pytest
import tiny_run
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape.cli import main
from dshape.pipeline.graph.units import Cost, Unit
from dshape.pipeline.plan import projected_wall_seconds


def test_the_plan_counts_the_tasks_and_the_disk_of_the_run(tmp_path, client):
    plan = dshape.plan(tiny_run.config(), client=client)
    with tiny_run.watching() as done:
        tiny_run.run(tmp_path, client)
    assert plan.tasks == Counter(unit.stage for unit in done)
    stored = sum(path.stat().st_size for path in (tmp_path / "store").rglob("*") if path.is_file())
    assert stored / 2 < plan.disk < stored * 2
    assert {"weighting", "cubic terms", "linear terms", "Fisher matrix"} <= set(plan.core_seconds)


def test_the_plan_times_a_foreground_which_reaches_beyond_lmax(client):
    config = tiny_run.config(estimator={"direct": ["point-sources"]})
    assert "Fisher matrix" in dshape.plan(config, client=client).core_seconds


def test_the_plan_foresees_more_tasks_and_no_more_memory():
    few, many = (
        dshape.plan(tiny_run.config(monte_carlo={"n_linear": n, "n_covariance": n}))
        for n in (32, 320)
    )
    assert (few.tasks["cubic"], many.tasks["cubic"]) == (2 + 2 * 2, 2 + 2 * 20)
    assert many.tasks["q-batch"] == 10 * few.tasks["q-batch"]
    assert many.memory == few.memory


def test_the_command_plans_a_forecast_and_foresees_a_refusal(tmp_path, capsys):
    sections = tiny_run.sky_config(cluster={"workers": 1, "memory": "300MB"})
    path = tiny_run.write_toml(tmp_path / "forecast.toml", sections)
    main(["plan", path, "--json"])
    assert json.loads(capsys.readouterr().out)["tasks"] == {"ideal-fisher": 8}
    main(["plan", path])
    assert "the run would be refused" in capsys.readouterr().out
    assert [file.name for file in tmp_path.iterdir()] == ["forecast.toml"]


@pytest.mark.parametrize(("slots", "expected"), [(1, 110), (2, 55), (100, 35)])
def test_wall_time_is_the_shared_work_or_the_longest_chain(slots, expected):
    units = [Unit("weight", "", print, ["sky"], cost=Cost(1))]
    units += [Unit("cubic", "", print, [n], (), ["sky"], cost=Cost(2)) for n in range(4)]
    seconds = {"weight": 10, "cubic": 100}
    assert projected_wall_seconds(units, seconds, slots) == pytest.approx(expected)
