"""dshape keeps count of its jobs, however SLURM is set up and whenever it fails to answer."""

import os
import resource
import shutil
import signal
import subprocess
import sys

import pytest
from slurm_rig import slurm  # noqa: F401
from waiting import wait_for

from dshape._errors import DshapeError
from dshape.cluster.client import cluster_failure, open_client
from dshape.cluster.slurm import commands, folder, queue
from dshape.cluster.slurm.commands import JobId
from dshape.cluster.spec import ClusterConfig

TIMED_OUT = 'echo "Socket timed out on send/recv operation" >&2; exit 1'
HELD = {"kind": "slurm", "jobs": 2, "sbatch_options": ["--hold"]}  # they wait, and cost nothing


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Give a function that puts shell code in a command's place, and one that counts its calls.

    In the code, ``$real`` is the command, and ``$n`` the number of the call.
    """
    real = {name: shutil.which(name) for name in ("sbatch", "squeue", "scancel")}
    (programs := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(programs), prepend=os.pathsep)
    monkeypatch.setattr(queue, "_INTERVAL", 0.05)
    monkeypatch.setattr(queue, "_LONGEST_PAUSE", 0.1)

    def wrapped(name, code='$real "$@"'):
        (log := tmp_path / f"{name}.calls").touch()
        start = f'#!/bin/sh\nreal={real[name]}\necho "$*" >>{log}\nn=$(wc -l <{log})\n'
        (programs / "new").write_text(start + code)
        (programs / "new").chmod(0o700)
        (programs / "new").replace(programs / name)
        return lambda: log.read_text().splitlines()

    return wrapped


def started(tmp_path, **keys):
    return open_client(ClusterConfig(log_directory=tmp_path / "logs", **HELD | keys))


def after_more(calls, count=5):
    before = len(calls())
    wait_for(lambda: len(calls()) >= before + count, "SLURM to be asked")


def test_the_shells_settings_neither_hide_nor_change_jobs(slurm, tmp_path, wrap):  # noqa: F811
    submitted, asked = wrap("sbatch"), wrap("squeue")
    variables = {
        "SQUEUE_STATES": "RUNNING",
        "SQUEUE_PARTITION": "other",
        "SQUEUE_FORMAT2": "name",
        "SCANCEL_STATE": "RUNNING",
        "SCANCEL_INTERACTIVE": "true",
        "SBATCH_PARTITION": "other",
        "SBATCH_JOB_NAME": "other",
        "SBATCH_TIMELIMIT": "1",
        "SBATCH_ARRAY_INX": "1-9",
        "SBATCH_WAIT": "1",
        "USER": "nobody",
        "LOGNAME": "nobody",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        with started(tmp_path, partition="debug"):
            after_more(asked)
            listed = commands._run(["squeue", "--noheader", "--array", "--format=%j %P %l"])
    assert listed.splitlines() == ["dshape-workers debug 4:00:00"] * 2
    assert len(submitted()) == 1 + 2
    assert not slurm.jobs()


@pytest.mark.parametrize("accepted", [False, True], ids=["lost", "accepted all the same"])
def test_sbatch_times_out_while_no_job_is_alive(slurm, tmp_path, wrap, accepted, caplog):  # noqa: F811
    acts = '$real "$@" >/dev/null 2>&1;' * accepted
    submitted = wrap("sbatch", f'[ $n = 2 -o $n -gt 20 ] && exec $real "$@"; {acts} {TIMED_OUT}')
    asked = wrap("squeue", f'[ $n -gt 3 ] && exec $real "$@"; {TIMED_OUT}')
    with started(tmp_path) as client:
        jobs = wait_for(lambda: len(found := slurm.jobs()) >= 2 and found, "two jobs")
        after_more(asked)
        assert not cluster_failure(client)
        assert slurm.jobs() == jobs
        assert len(submitted()) == (4 if accepted else 22)
    assert not slurm.jobs()
    assert "SLURM does not answer" in caplog.text


def test_a_slurm_that_never_answers_is_reported(tmp_path, wrap, monkeypatch):
    for name in ("sbatch", "squeue", "scancel"):
        wrap(name, TIMED_OUT)
    monkeypatch.setattr(queue, "_FIRST_ANSWER", 0.2)
    with pytest.raises(DshapeError, match="does not answer: Socket"), started(tmp_path):
        pass


def test_jobs_are_cancelled_although_scancel_fails_at_first(slurm, tmp_path, wrap):  # noqa: F811
    wrap("scancel", f'[ $n -gt 3 ] && exec $real "$@"; {TIMED_OUT}')
    with started(tmp_path):
        wait_for(lambda: len(slurm.jobs()) == 2, "two jobs")
    assert not slurm.jobs()


def test_jobs_that_could_not_be_cancelled_are_left_to_the_next(slurm, tmp_path, wrap, caplog):  # noqa: F811
    wrap("scancel", TIMED_OUT)
    with pytest.MonkeyPatch.context() as patch, started(tmp_path, tls=True):
        patch.setattr(folder, "_PAUSES", (0, 0))
        wait_for(lambda: len(slurm.jobs()) == 2, "two jobs")
    assert "has not confirmed" in caplog.text
    assert not list(tmp_path.rglob("*.pem"))
    wrap("scancel")
    with started(tmp_path, min_jobs=0):
        pass
    assert not slurm.jobs()
    assert not list((tmp_path / "logs").iterdir())


def test_a_job_that_outlives_its_workers_is_replaced(slurm, tmp_path, wrap, monkeypatch):  # noqa: F811
    monkeypatch.setattr(queue, "_HUNG", 0.3)
    with started(tmp_path, jobs=1) as client:
        (first,) = wait_for(slurm.jobs, "a job")
        (name,) = client.cluster.worker_spec
        client.cluster._last_connected[name] = queue.time.monotonic()
        wait_for(lambda: (jobs := slurm.jobs()) and first not in jobs, "another job")


@pytest.mark.parametrize("how", ["option", "variable"])
def test_jobs_on_another_cluster_are_followed_there(slurm, tmp_path, wrap, monkeypatch, how):  # noqa: F811
    """The rig plays the other cluster: a real second one needs an accounting database."""
    only_there = 'case "$*" in *--clusters=far*) ;; *) exit 0;; esac\n'
    without = 'for a; do shift; [ "$a" = --clusters=far ] || set -- "$@" "$a"; done\n'
    submitted = wrap(
        "sbatch",
        "unset SBATCH_CLUSTERS; [ $1 = --test-only ] && exit; echo Welcome to node 7\n"
        'sed -i /--clusters/d "$1"; echo "$($real "$1") on cluster far"',
    )
    asked = wrap("squeue", only_there + without + 'echo CLUSTER: far; $real "$@"')
    wrap("scancel", only_there + without + '$real "$@"')
    if how == "variable":
        monkeypatch.setenv("SBATCH_CLUSTERS", "far")
    with started(tmp_path, sbatch_options=["--hold", *["--clusters=far"] * (how == "option")]):
        after_more(asked)
        assert len(commands.queued("far")) == 2
    assert len(submitted()) == 1 + 2
    assert not commands.queued("far")


def test_every_form_of_a_jobs_number_is_read(wrap):
    rows = "CLUSTER: a\n7_[1-3] PENDING /x/one two.sh\n8+0 RUNNING /y\nCLUSTER: b\n7 COMPLETING /z"
    wrap("squeue", f"echo '{rows}'")
    assert commands.queued("a,b") == {JobId("7", "a"): "/x/one two.sh", JobId("8", "a"): "/y"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_driver_that_is_ended_leaves_no_job_beyond_the_next(slurm, tmp_path, number):  # noqa: F811
    code = (
        "from dshape.cluster.client import ClusterConfig, open_client\n"
        f"with open_client(ClusterConfig(log_directory='logs', tls=True, **{HELD})): input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdin=subprocess.PIPE) as one:
        jobs = wait_for(lambda: len(found := slurm.jobs()) == 2 and found, "two jobs")
        with started(tmp_path, min_jobs=0):
            pass
        assert slurm.jobs() == jobs  # those of the living are left alone
        one.send_signal(number)
        one.wait(180)
    assert slurm.jobs() == (jobs if number == signal.SIGKILL else [])
    with started(tmp_path, min_jobs=0):
        pass
    assert not slurm.jobs()
    assert not list((tmp_path / "logs").iterdir())


def test_the_scheduler_may_hold_the_connections_of_many_workers(tmp_path, wrap):
    for name in ("sbatch", "squeue", "scancel"):
        wrap(name, "")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        with started(tmp_path, min_jobs=0):
            assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= min(limits[1], 10_000)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
