"""Whatever befalls a cluster of several nodes, a run gives the uninterrupted result."""

import os
import sys
from pathlib import Path

import psutil
import pytest
import tiny_run as tiny
from slurm_nodes import ADDRESSES, NODES, nodes  # noqa: F401
from waiting import wait_for

import dshape

pytestmark = pytest.mark.slow


class Campaign:
    """The tiny analysis on the rig. `on_node` explains its files of control."""

    def __init__(self, rig, folder):
        self.rig, self.folder, self.driver, self.kept = rig, folder, None, {}
        self.out, self.control, self.logs = folder / "run", folder / "control", folder / "logs"
        self.control.mkdir()

    def start(self, *controls, on="head", wait_for_jobs=None, **keys):
        for name in controls:
            (self.control / name).touch()
        cluster = {"kind": "slurm", "jobs": 2, "interface": "ib0", "log_directory": str(self.logs)}
        cluster["environment"] = {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['on_node']"}
        config = tiny.write_toml(self.folder / "run.toml", tiny.config(cluster=cluster | keys))
        paths = [Path(__file__).parents[1], Path(dshape.__file__).parents[1]]
        variables = {"NODES_CONTROL": str(self.control), "PYTHONPATH": ":".join(map(str, paths))}
        self.driver = self.rig.machines[on].start(
            *(sys.executable, "-m", "on_node", config, self.out),
            wait_for_jobs or (cluster | keys)["jobs"],
            log=self.folder / "driver.log",
            env=os.environ | variables,
        )

    def notes(self, kind):
        """Return the words that each job has noted."""
        files = self.control.glob(f"{kind}-*")
        return {f.name.split("-")[1]: words for f in files if (words := f.read_text().split())}

    def wait_until(self, kind, count):
        def reached():
            assert self.driver.poll() is None, (self.folder / "driver.log").read_text()
            return len(found := self.notes(kind)) >= count and found

        return wait_for(reached, f"{count} workers to have {kind}")

    def midway(self, count=2):
        """Wait until each worker is in the middle of a task, and return their jobs' nodes."""
        held = self.wait_until("held", count)
        self.kept = tiny.entries(self.out)
        assert any(not name.startswith("scratch") for name in self.kept)
        return {job: node for job, (node,) in held.items()}

    def release(self):
        (self.control / "hold").unlink(missing_ok=True)

    def finish(self):
        self.release()
        assert self.driver.wait(300) == 0, (self.folder / "driver.log").read_text()
        assert not self.rig.jobs("PENDING,RUNNING")
        tiny.assert_same(tiny.stored_result(self.out))
        tiny.assert_kept(self.kept, self.out)
        assert dshape.Run(self.out).status().state == "finished"
        assert not list(self.logs.glob(".*"))  # credentials and scripts
        for addresses in self.notes("joined").values():
            assert all(address.startswith("tls://192.0.2.") for address in addresses)
        wait_for(lambda: not self.rig.jobs(), "the last jobs to be cleared away")


@pytest.fixture
def campaign(nodes, tmp_path):  # noqa: F811
    tiny.reference()
    nodes.restore()
    yield (running := Campaign(nodes, tmp_path))
    running.release()
    if running.driver.poll() is None:
        for child in psutil.Process(running.driver.pid).children():
            child.kill()
    nodes.empty_queue()


def test_reads_and_writes_that_fail_now_and_then(campaign):
    campaign.start("flaky", jobs=3)
    campaign.finish()
    assert {hosts[0] for hosts in campaign.notes("tasks").values()} == set(NODES)
    failures = campaign.notes("failures")
    assert len(failures) == 1 + len(NODES)
    assert all({"open", "create", "rename", "listdir"} <= set(own) for own in failures.values())


def test_jobs_that_retire_before_their_wall_time(campaign):
    campaign.start("hold", "retiring", walltime="00:01:00", retire_before="00:00:30")
    first = campaign.midway()
    wait_for(lambda: not first.keys() & campaign.rig.jobs(), "the first jobs to end")
    campaign.finish()
    for job in first:
        assert campaign.rig.state(job) == "COMPLETED"  # and not TIMEOUT or CANCELLED
        assert "worker-lifetime-reached" in (campaign.logs / f"dshape-{job}.log").read_text()
    assert campaign.notes("tasks").keys() - first.keys()


def test_a_node_that_is_cut_off_and_reconnected(campaign):
    campaign.start("hold")
    job, node = campaign.midway().popitem()
    campaign.rig.cut_off(node)
    campaign.wait_until("joined", 3)
    assert campaign.rig.state(job) != "RUNNING"
    # The task that was given up goes on, and still reaches the files, beside its replacement.
    campaign.release()
    campaign.rig.reconnect(node)
    campaign.finish()
    campaign.rig.restore()
    left = campaign.rig.machines[node].run
    wait_for(lambda: "dask_worker" not in left("ps", "-eo", "args"), "the lost worker to end")


def test_a_node_that_is_killed(campaign):
    campaign.start("hold")
    job, node = campaign.midway().popitem()
    campaign.rig.power_off(node)
    campaign.wait_until("joined", 3)
    campaign.finish()
    assert campaign.rig.state(job) == "NODE_FAIL"


def test_a_driver_that_is_killed_and_started_again_on_another_node(campaign):
    keys = {"sbatch_options": ["--nodelist=n3"], "wait_for_jobs": 1}
    campaign.start("hold", on="n1", **keys)
    (first,) = campaign.midway(1)
    (waiting,) = campaign.rig.jobs("PENDING")
    assert dshape.Run(campaign.out).status().state == "running"
    campaign.rig.power_off("n1")
    campaign.release()
    campaign.start(on="n2", **keys)
    campaign.finish()
    assert campaign.rig.state(waiting) == "CANCELLED"
    later = [note for job, note in campaign.notes("joined").items() if job != first]
    assert later
    assert all(f"//{ADDRESSES['n2']}:" in scheduler for _, scheduler in later)
