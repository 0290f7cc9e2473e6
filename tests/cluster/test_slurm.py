import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from slurm_rig import slurm  # noqa: F401
from sockets import listening
from waiting import wait_for

from dshape._errors import DshapeError, InputError
from dshape.cluster.client import cluster_failure, connect, open_client
from dshape.cluster.service import serve
from dshape.cluster.slurm.folder import Folder
from dshape.cluster.slurm.job import WorkerJob, job_options
from dshape.cluster.spec import ClusterConfig

AWKWARD = """it's "a" $(touch x); `touch x` #100% --hold"""


def script(logs=Path("/logs"), **keys):
    options = job_options(ClusterConfig(kind="slurm", **keys), logs, None)
    return WorkerJob("tcp://127.0.0.1:1", Folder(logs, None), name="job", **options).job_script()


def test_a_shell_reads_configured_text_as_it_was_written(tmp_path, monkeypatch):
    python = tmp_path / "my python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$NOTE" "$@"\n')
    python.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(python))
    text = script(modules=[AWKWARD], environment={"NOTE": AWKWARD}, interface=AWKWARD)
    module = 'module() { printf "%s\\n" "$2"; }\n'
    lines = subprocess.check_output(["bash", "-c", module + text], cwd=tmp_path, text=True)
    assert lines.splitlines().count(AWKWARD) == 3
    assert list(tmp_path.iterdir()) == [python]


@pytest.mark.parametrize("name", ["two\nlines", "back\\slash"])
def test_a_log_folder_that_sbatch_would_misread_is_refused(name):
    with pytest.raises(InputError, match=name[-5:]):
        script(logs=Path(name))


@pytest.mark.parametrize(
    ("keys", "lifetime"),
    [
        ({"walltime": "1-00:00:00"}, 86100),
        ({"walltime": "00:04:00"}, 180),
        ({"walltime": "02:00:00", "retire_before": "00:20:00"}, 6000),
    ],
)
def test_workers_retire_before_the_wall_time(keys, lifetime):
    assert f"#SBATCH -t {keys['walltime']}\n" in script(**keys)
    assert f" --lifetime {lifetime}s" in script(**keys)


@pytest.mark.parametrize(
    ("option", "ours"),
    [("--mem-per-cpu=2200M", 0), ("--mem-per-gpu=9G", 0), ("--mem=0", 0), ("--mem-bind=local", 1)],
)
def test_a_job_books_its_memory_in_one_way(option, ours):
    lines = script(workers=2, memory="2GiB", sbatch_options=[option]).splitlines()
    booked = [line.split()[1] for line in lines if line.startswith("#SBATCH --mem")]
    assert booked == ["--mem=4352M"] * ours + [option]


def test_ctrl_c_still_interrupts_after_the_import():
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "import dshape.cluster.slurm.queue; signal.raise_signal(signal.SIGINT)"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stderr.endswith("KeyboardInterrupt\n")


def test_a_missing_sbatch_is_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(DshapeError, match="sbatch is not on the PATH"):  # noqa: SIM117
        with open_client(ClusterConfig(kind="slurm")):
            pass


def test_refusals_after_the_trial_submission_end_the_wait(tmp_path, monkeypatch):
    refuse = '[ "$1" = --test-only ] || { echo "over your limit" >&2; exit 1; }'
    for name, body in {"sbatch": refuse, "squeue": "", "scancel": ""}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    config = ClusterConfig(kind="slurm", log_directory=tmp_path)
    with pytest.raises(DshapeError, match="over your limit"), open_client(config) as client:
        client.submit(abs, -1).result(timeout=180)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"partition": "absent"}, "sbatch rejects.*invalid partition"),
        ({"modules": ["absent"]}, r"ending before their workers connect; see .*dshape-\d+\.log"),
    ],
)
def test_jobs_that_cannot_run_end_the_wait(slurm, tmp_path, keys, message):  # noqa: F811
    config = ClusterConfig(kind="slurm", log_directory=tmp_path, **keys)
    with pytest.raises(DshapeError, match=message), open_client(config) as client:
        client.submit(abs, -1).result(timeout=180)


def test_a_cancelled_job_is_replaced_until_jobs_keep_failing(slurm, tmp_path, monkeypatch):  # noqa: F811
    logs, note = tmp_path / AWKWARD, AWKWARD + "\\"
    config = ClusterConfig(
        kind="slurm", workers=2, tls=True, log_directory=logs, sbatch_options=[f"--comment={note}"]
    )

    def job_and_process():
        return os.environ["SLURM_JOB_ID"], os.getppid()

    path = tmp_path / "cluster.json"
    with serve(config, path) as server, connect(path) as client:
        first, nanny = client.submit(job_and_process, pure=False).result(timeout=180)
        assert slurm.command("squeue", "--noheader", "--format=%k") == note + "\n"
        assert (logs / f"dshape-{first}.log").exists()
        assert {stat.S_IMODE(file.stat().st_mode) for file in logs.rglob("*.pem")} == {0o600}
        daemons = [daemon.pid for daemon in slurm.daemons]
        assert {host for host, _ in listening(nanny, *daemons)} == {"127.0.0.1"}

        slurm.cancel(first)
        wait_for(lambda: first not in slurm.jobs(), "the job to end")
        second, _ = client.submit(job_and_process, pure=False).result(timeout=180)
        assert slurm.jobs() == [second]

        monkeypatch.setenv("PYTHONHOME", str(tmp_path))  # no later job can start Python
        slurm.cancel(second)
        assert "keep ending" in wait_for(lambda: cluster_failure(server), "the cluster to give up")
    assert not slurm.jobs("PENDING,RUNNING")
    assert not list(logs.rglob("*.pem"))
