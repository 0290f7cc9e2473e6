"""Runs that do not block, and the results that they give meanwhile."""

import contextlib
import os
import signal
import time
from unittest import mock

import numpy as np
import pytest
import tiny_run as tiny
from jupyter_client.manager import start_new_kernel
from numpy.testing import assert_allclose
from tiny_run import client_fixture  # noqa: F401
from waiting import wait_for

import dshape
from dshape import DshapeError, DshapeWarning, InputError, Measurement
from dshape._lock import Lock

COUNTS = {"n_linear": 0, "n_covariance": 48}


@contextlib.contextmanager
def held_at(stage):
    """Keep the tasks of this process from beginning `stage`. Give the list of those that wait."""
    waiting, is_over = [], []

    def hold(unit, perform):
        if unit.stage == stage:
            waiting.append(unit)
            wait_for(lambda: is_over, "the test's end")
        perform()

    with tiny.around_tasks(hold):
        try:
            yield waiting
        finally:
            is_over.append(True)


@pytest.mark.parametrize(
    ("counts", "term", "done"),
    [
        (COUNTS, "soft", {"n_linear": 0, "n_covariance": 32}),
        ({"n_linear": 20}, "soft", {"n_linear": 16, "n_covariance": 0}),
        ({"n_linear": 20}, "full", {"n_linear": 16, "n_covariance": 0}),
    ],
)
def test_the_first_provisional_result_comes_before_the_fisher_matrix(
    tmp_path, client, counts, term, done
):
    out, estimator = tmp_path / "run", {"linear_term": term}
    tiny.stop_after("weight", out, client, monte_carlo=counts, estimator=estimator)
    with pytest.raises(DshapeError, match="no provisional result yet"):
        dshape.Run(out).provisional()
    tiny.stop_after("fisher-left", out, client, monte_carlo=counts, estimator=estimator)
    before = tiny.entries(out)
    found = dshape.Run(out).provisional()
    assert tiny.entries(out) == before
    estimator |= {"fisher": "ideal", "triplets": False}
    with pytest.warns(DshapeWarning, match="mask enters only as f_sky"):
        smaller = tiny.run(tmp_path / "smaller", client, monte_carlo=done, estimator=estimator)
    tiny.assert_same(found, smaller, 1e-5)
    assert f"has {sum(done.values())} of its" in found.provisional
    with pytest.warns(DshapeWarning, match="provisional, so quote nothing.*still the ideal one"):
        shape = Measurement.load(found)
    fit = shape.fit("local")
    for text in fit, fit["local"], fit.to_latex(), fit.to_csv(), shape.to_dataframe().to_csv():
        assert "provisional" in str(text).lower()
    shape.to_npz(tmp_path / "export.npz")
    with pytest.warns(DshapeWarning, match="is provisional"):
        Measurement.load(tmp_path / "export.npz")


def test_a_later_one_has_the_draws_and_a_finished_run_has_its_result(tmp_path, client):
    tiny.stop_after("linear", tmp_path, client)
    found, final = dshape.Run(tmp_path).provisional(), tiny.stored_result(tiny.reference())
    assert found.provisional.endswith("2 of 2 Fisher draws")
    assert_allclose(found.estimate, final.estimate, 1e-9)
    tiny.run(tmp_path, client)
    assert "provisional" not in dshape.Run(tmp_path).provisional().attrs


def test_a_mistake_is_raised_by_start_or_else_by_wait(tmp_path, client):
    with pytest.raises(InputError, match=r"nothing\.fits"):
        dshape.start(tiny.config(data={"map": "nothing.fits"}), tmp_path / "none", client=client)
    assert not (tmp_path / "none").exists()
    out = tiny.copy_of_reference(tmp_path)
    config = tiny.config(experiment={"lmin": 3}, estimator={"fisher": "ideal"})
    with pytest.warns(DshapeWarning, match="mask enters only as f_sky"):
        run = dshape.start(config, out, client=client)
    for call in run.wait, run.provisional:
        with pytest.raises(InputError, match="would be stale"):
            call()
    assert "would be stale" in repr(run)
    tiny.run(out, client)
    tiny.assert_same(run.wait())


def test_threads_alone_are_refused(tmp_path, client):
    with (
        mock.patch.object(client, "scheduler", mock.Mock(address="inproc://127.0.0.1/1/1")),
        pytest.raises(InputError, match="processes=True"),
    ):
        dshape.start(tiny.config(), tmp_path, client=client)


def test_a_killed_run_says_so_and_only_a_started_one_can_be_cancelled(tmp_path, client):
    with held_at("weight") as waiting:
        run = dshape.start(tiny.config(), tmp_path, client=client)
        wait_for(lambda: waiting, "the first task")
        with pytest.raises(TimeoutError):
            run.wait(0.1)
        os.kill(Lock._holder((tmp_path / "store/lock").read_bytes())["pid"], signal.SIGKILL)
        with pytest.raises(DshapeError, match="was killed"):
            run.wait()
    tiny.wait_until_idle(client)
    with run._store.locked(), pytest.raises(InputError, match=r"not begun by dshape\.start"):
        run.cancel()


class Kernel:
    """A real Jupyter kernel, and all that it has displayed."""

    def __init__(self, folder):
        self.manager, self.client = start_new_kernel(cwd=str(folder))
        self.displayed = []

    def __call__(self, code):
        printed = []

        def hear(message):
            content = message["content"]
            printed.append(content.get("text", "") + "".join(content.get("traceback", [])))
            self.displayed.append(content.get("data", {}).get("text/html", ""))

        reply = self.client.execute_interactive(code, output_hook=hear, timeout=240)
        assert reply["content"]["status"] == "ok", printed
        return "".join(printed)

    def next_update(self):
        while (message := self.client.get_iopub_msg(60))["msg_type"] != "update_display_data":
            pass
        return message["content"]["data"]["text/html"]

    def restart(self):
        self.manager.restart_kernel()
        self.client.wait_for_ready(60)


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    yield (own := Kernel(tmp_path))
    if (tmp_path / "out").exists():
        dshape.Run(tmp_path / "out").cancel()
    own.client.stop_channels()
    own.manager.shutdown_kernel(now=True)


@pytest.mark.slow
def test_a_notebook_starts_reads_cancels_restarts_and_resumes(tmp_path, client, kernel):
    def tasks():
        return len(client.cluster.scheduler.tasks)

    opening = (
        "import dshape, distributed\n"
        f"client = distributed.Client({client.scheduler.address!r})\n"
        f"config = {tiny.config(monte_carlo=COUNTS)!r}\n"
    )
    with held_at("fisher-right") as waiting:
        kernel(opening + "run = dshape.start(config, 'out')\nrun")
        assert any("running" in html for html in kernel.displayed)
        wait_for(lambda: waiting, "the Fisher matrix", 240)
        assert kernel("print(6 * 7)").strip() == "42"
        assert "has 32 of its 48" in kernel("print(run.provisional().provisional)")
        kernel.restart()  # which the run outlives
        kernel(opening + "run = dshape.Run('out')\nrun")
        assert "tasks" in "".join(kernel.displayed[-3:])
        assert tasks()
        kernel.client.execute("run.cancel()")
        while "cancelled" not in kernel.next_update():
            time.sleep(0.1)
    wait_for(lambda: not tasks(), "the scheduler to forget")
    kernel.restart()
    assert "stopped" in kernel(opening + "print(dshape.Run('out').status())")
    before = tiny.entries(tmp_path / "out")
    assert "48" in kernel("print(dshape.start(config, 'out').wait().sizes['sim'])")
    tiny.assert_kept(before, tmp_path / "out")
    wait_for(lambda: not tasks(), "the scheduler to forget")
    whole = tiny.run(tmp_path / "whole", client, monte_carlo=COUNTS)
    tiny.assert_same(tiny.stored_result(tmp_path / "out"), whole)
    assert np.isfinite(whole.estimate).all()
