"""Whatever ends a run, the next one finishes it, and repeats nothing that was finished."""

import contextlib
import errno
import fnmatch
import json
import os
import re
import shutil
import signal
from collections import Counter
from unittest import mock

import dask
import psutil
import pytest
import tiny_run as tiny
from distributed import default_client
from faults import full_disk, kill_driver, logged_writes, paused_driver
from slurm_rig import slurm  # noqa: F401
from tiny_run import client_fixture  # noqa: F401
from waiting import wait_for

import dshape
from dshape._errors import DshapeError, InputError
from dshape.cli import main
from dshape.estimator.jobs import Job
from dshape.pipeline.graph import submit, units
from dshape.pipeline.store import request as _request
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.handle import Handle


@pytest.fixture(autouse=True)
def _reference():
    """Make it before any test patches the pipeline."""
    tiny.reference()


def assert_unfinished(out):
    assert dshape.Run(out).status().state == "stopped"
    if (out / "result.zarr").exists():  # the run ended at its figure
        tiny.assert_same(tiny.stored_result(out))


def assert_finished(out):
    tiny.assert_same(tiny.stored_result(out))
    assert dshape.Run(out).status().state == "finished"
    assert tiny.entries(out).keys() == tiny.entries(tiny.reference()).keys()
    assert not list(out.rglob("*.partial"))


def assert_made_once(log):
    """Check the tasks' entries, the scratch ones included."""
    lines = log.read_text().splitlines()
    entry = r"store/(?!maps/).*(zarr|zarr/c[.\d]+)$"
    made = Counter(line for line in lines if re.search(entry, line))
    assert len(made) > 30
    assert set(made.values()) == {1}


def test_a_driver_killed_at_each_kind_of_write(tmp_path, client):
    out, log = tmp_path / "run", tmp_path / "log"
    points = [
        ("during", "manifest.json"),
        ("after", "fisher/draws.zarr/c.1.*"),  # its scratch entries are still there
        ("after", "weighted/linear.zarr/c.1.*"),  # but not the digest of its maps
        ("during", "cubic/covariance.zarr/c.1.*"),
        ("during", "q_mean/soft-3-3.zarr"),
        ("after", "linear/*/covariance.zarr/c.0.*"),  # one of several that a task writes
        ("during", "result.zarr"),
    ]
    while points:  # in whatever order dask comes to them
        points.remove(kill_driver(tiny.config(), out, log, *points))
        assert_unfinished(out)
        assert not (out / "result.zarr").exists()
    with logged_writes(log):
        tiny.run(out, client)
    assert_finished(out)
    assert_made_once(log)


def test_a_full_disk_at_each_kind_of_write(tmp_path, client):
    out, log = tmp_path / "run", tmp_path / "log"
    patterns = [
        "templates.npz",
        "request.json",
        "maps/*",
        "fisher/draws.zarr/c.1.*",
        "weighted/covariance.zarr/c.2.*",
        "q_mean/soft-3-3.zarr",
        "result.zarr",
        "shape.png",
    ]
    with logged_writes(log):
        while patterns:  # in whatever order dask comes to them
            message = "Cannot write .*File too large. Finished work is kept"
            with full_disk(*patterns):
                with pytest.raises(DshapeError, match=message) as caught:
                    dshape.run(tiny.config(), out, client=client, progress=False)
                tiny.wait_until_idle(client)
            (pattern,) = [p for p in patterns if fnmatch.fnmatch(str(caught.value), f"*/{p}:*")]
            patterns.remove(pattern)
            assert not list(out.glob(f"**/{pattern}"))
            assert not list(out.rglob("*.partial"))
            assert_unfinished(out)
        tiny.run(out, client)
    assert_finished(out)
    assert_made_once(log)


def test_an_earlier_result_outlives_a_failed_write(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    with full_disk("result.zarr"), pytest.raises(DshapeError, match="Cannot write"):
        tiny.run(out, client, monte_carlo={"n_covariance": 2})
    kept = tiny.stored_result(out)
    tiny.assert_same(kept)
    assert json.loads(kept.configuration)["monte_carlo"]["n_covariance"] == 3
    assert dshape.Run(out).status().state == "stopped"


def is_gone(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_a_living_run_keeps_others_out_and_a_killed_one_does_not(tmp_path, client):
    with paused_driver(tiny.config(cluster={"workers": 1}), tmp_path) as (worker,):
        assert dshape.Run(tmp_path).status().state == "running"
        with pytest.raises(InputError, match="Another run is working in"):
            tiny.run(tmp_path, client)
        assert Store(tmp_path).names("leases")  # the refusal has not ended its tasks
    wait_for(lambda: is_gone(worker), "the worker to follow its driver")
    assert_unfinished(tmp_path)
    before = tiny.entries(tmp_path)
    tiny.run(tmp_path, client)
    assert_finished(tmp_path)
    tiny.assert_kept(before, tmp_path)


def test_two_workers_of_which_one_is_killed_give_the_result_of_one(tmp_path):
    before = {}

    def kill_once(unit):
        if unit.stage == "weight" and not before:
            client = default_client()
            client.wait_for_workers(2)
            before.update(tiny.entries(tmp_path))
            busy = max(tasks := client.processing(), key=lambda worker: len(tasks[worker]))
            os.kill(client.run(os.getpid, workers=[busy])[busy], signal.SIGKILL)

    with tiny.watching(kill_once):
        tiny.run(tmp_path, None, cluster={"workers": 2})
    assert before
    assert_finished(tmp_path)
    tiny.assert_kept(before, tmp_path)


def test_slurm_with_a_cancelled_job_gives_the_local_result(slurm, tmp_path):  # noqa: F811
    out, cancelled, before, later = tmp_path / "run", [], {}, set()

    def cancel_once(unit):
        if unit.stage == "weight" and not cancelled:
            before.update(tiny.entries(out))
            cancelled.extend(slurm.jobs("RUNNING"))
            slurm.cancel(*cancelled)
        elif unit.stage == "gather":
            later.update(slurm.jobs("RUNNING"))

    with tiny.watching(cancel_once):
        tiny.run(out, None, cluster={"kind": "slurm", "log_directory": str(tmp_path / "logs")})
    assert len(cancelled) == 1
    assert later - set(cancelled)
    assert not slurm.jobs("PENDING,RUNNING")
    assert_finished(out)
    tiny.assert_kept(before, out)


def test_a_run_attaches_to_a_scheduler_and_leaves_it_up(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    tiny.stored_path("fisher/draws.zarr/c.1.0.0.0", out).unlink()
    config = tiny.write_toml(tmp_path / "run.toml", tiny.config())
    profile = {"cluster": {"address": client.scheduler.address}}
    profile = tiny.write_toml(tmp_path / "profile.toml", profile)
    scheduler = client.cluster.scheduler
    earlier = scheduler.n_tasks
    assert main(["run", config, "--out", str(out), "--cluster", profile, "--quiet"]) == 0
    assert scheduler.n_tasks > earlier
    assert client.submit(abs, -1).result() == 1
    assert_finished(out)


def test_a_task_cannot_write_once_its_run_has_ended(tmp_path):
    with Store(tmp_path).leased() as lease:
        task = Store(tmp_path, lease)
        task.write("cubic/early.npz")
        with pytest.raises(DshapeError, match="has ended"):  # noqa: PT012, SIM117
            with task.publishing("cubic/late.npz") as partial:
                partial.touch()
                Store(tmp_path).clear_leftovers()  # as the next run begins
    assert [path.name for path in (tmp_path / "store/cubic").iterdir()] == ["early.npz"]


@pytest.mark.parametrize(
    ("lost", "code", "repeated"),
    [
        ("q_sum", None, 0),
        ("q_mean", None, 0),
        ("fisher", None, 0),
        ("q_mean", "another", 1),
    ],
)
def test_a_task_goes_on_from_its_running_sum(tmp_path, client, lost, code, repeated):
    """Unless other code saved it."""
    full = ["full"] * (lost == "q_mean")
    tiny.reference(*full)
    advance, steps, stop = Job.advance, [], True

    def counted(*arguments):
        if stop and steps:
            raise tiny.StopError
        advance(*arguments)
        steps.append(None)

    def without_lost_work(name):
        shutil.rmtree(tiny.stored_path(lost, out := tiny.copy_of_reference(tmp_path / name, *full)))
        return out

    with mock.patch.object(Job, "advance", counted):
        out = without_lost_work("stopped")
        with mock.patch.object(units, "CHECKPOINT_SECONDS", -1), pytest.raises(tiny.StopError):
            tiny.run(out, client)
        tiny.wait_until_idle(client)
        assert len(list(out.glob("store/groups/*/scratch/**/*.progress/*.npz"))) == 1
        stop = False
        with mock.patch.object(_request, "CODE", code or _request.CODE):
            tiny.run(out, client)
        interrupted = len(steps)
        steps.clear()
        tiny.run(without_lost_work("whole"), client)
    assert interrupted == len(steps) + repeated
    tiny.assert_same(tiny.stored_result(out), tiny.stored_result(tiny.reference(*full)))
    assert not list(out.rglob("scratch"))


def test_a_task_that_fails_once_is_tried_again(tmp_path, client):
    failed = set()

    def flaky(unit, perform):
        if unit.stage not in failed:
            failed.add(unit.stage)
            raise OSError(errno.ESTALE, "Stale file handle")
        perform()

    with tiny.around_tasks(flaky):
        tiny.run(tmp_path, client)
    assert len(failed) == 11
    assert_finished(tmp_path)


def test_tasks_that_dask_repeats_do_nothing_once_their_results_are_used_up(tmp_path):
    """As when a worker dies, and the scheduler has forgotten the tasks before its own."""
    store = Store(tiny.copy_of_reference(tmp_path, "full"))
    groups, request = tiny.groups(store.directory), _request.recorded(store).request
    with store.leased() as lease, tiny.around_tasks(mock.Mock(side_effect=AssertionError)):
        everything = submit.missing_units(groups, request, None)
        graph, keys = submit.dask_graph(
            everything, Handle.of(store, groups.main.observation), lease, [None]
        )
        assert len(dask.get(graph, [*keys])) > 50
