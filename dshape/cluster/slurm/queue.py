"""A cluster of SLURM jobs, which are replaced when they end."""

import contextlib
import getpass
import logging
import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.config
from distributed import Adaptive, Security
from distributed.scheduler import WorkerState

from dshape._errors import DshapeError, InputError
from dshape.cluster.connection import security_from, write_private
from dshape.cluster.settings import dashboard_address, listening_host
from dshape.cluster.slurm.job import WorkerJob, job_options, job_size, log_file
from dshape.cluster.slurm.jobqueue import SLURMCluster
from dshape.cluster.spec import ClusterConfig

_INTERVAL = 1.0  # seconds between looks at the load
_IDLE = 60  # seconds for which a spare job is kept, since a new one would have to queue
_LONGEST_PAUSE = 60  # seconds between questions to SLURM about the same waiting jobs
_ATTEMPTS = 3  # rounds of jobs that may end without a worker before we give up

_SETTINGS = {
    # Each pre-emption counts against the tasks that were running.
    "distributed.scheduler.allowed-failures": 10,
    # The queue tells us sooner when a job is gone; this is for a job that hangs.
    "distributed.deploy.lost-worker-timeout": "10 minutes",
}


def _job_name(worker: WorkerState) -> str:
    """Return ``dshape-3`` for the worker ``dshape-3`` or ``dshape-3-0``."""
    return "-".join(str(worker.name).split("-")[:2])


async def _queued_jobs() -> set[str] | None:
    """Return the ids of our waiting and running jobs, or None if SLURM does not answer."""
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    try:
        return set((await WorkerJob._call(command)).split())
    except (RuntimeError, OSError):
        return None


class SlurmCluster(SLURMCluster):
    """A cluster that notices every job that ends.

    dask alone misses those that hold several workers, and those that end before they connect.

    Attributes
    ----------
    failure
        Why the cluster has given up, once it has.
    """

    job_cls: Any = WorkerJob

    def __init__(self, config: ClusterConfig, logs: Path, security: Security | None) -> None:
        self.failure: str | None = None
        self._config, self._logs = config, logs
        self._have_connected: set[str] = set()
        self._failed_rounds = 0
        self._silent: set[str] = set()
        self._pause = self._next_question = self._hold_until = 0.0
        super().__init__(
            name="dshape",
            security=security,
            interface="",  # None would take one from the user's jobqueue.yaml, without TLS
            scheduler_options={
                "host": listening_host(config),
                "dashboard_address": dashboard_address(config),
            },
            silence_logs=logging.CRITICAL,
            **job_options(config, logs, security),
        )

    def new_worker_spec(self) -> dict[str, Any]:
        """Give each job a name of its own; dask would reuse that of the job it replaces."""
        self._i += 1
        return super().new_worker_spec()

    async def forget_ended_jobs(self) -> None:
        """Drop the jobs that have left the queue, so that others take their place."""
        connected = {_job_name(worker) for worker in self.scheduler.workers.values()}
        self._have_connected |= connected
        if connected:
            self._failed_rounds = 0
        silent = {name: job for name, job in self.workers.items() if name not in connected}
        if not self._time_to_ask(silent) or (queued := await _queued_jobs()) is None:
            return
        ended = {name: job for name, job in silent.items() if job.job_id not in queued}
        for name in ended:
            self.worker_spec.pop(name, None)
        await self._correct_state()

        failed = [job for name, job in ended.items() if name not in self._have_connected]
        # While some jobs wait, a refusal may only mean that we are allowed no more.
        failed = [job for job in failed if not (job.refusal and self.workers)]
        if failed and connected:
            # One bad node can end every new job at once. Do not flood the queue meanwhile.
            self._hold_until = time.monotonic() + _LONGEST_PAUSE
        elif failed:
            self._failed_rounds += 1
            if self._failed_rounds >= _ATTEMPTS:
                self._give_up(failed[0])

    def _time_to_ask(self, silent: dict[str, WorkerJob]) -> bool:
        """Spare SLURM: ask only about jobs with no worker, and ever less often about the same."""
        ids = {job.job_id for job in silent.values()}
        if ids != self._silent:
            self._silent, self._pause, self._next_question = ids, _INTERVAL, 0.0
        if not ids or time.monotonic() < max(self._next_question, self._hold_until):
            return False
        self._next_question = time.monotonic() + self._pause
        self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
        return True

    def _give_up(self, job: WorkerJob) -> None:
        if job.refusal:
            self.failure = f"sbatch keeps refusing the workers' job: {job.refusal}"
        else:
            log = log_file(self._logs, job.job_id)
            self.failure = f"SLURM jobs keep ending before their workers connect; see {log}"
            with contextlib.suppress(OSError, IndexError):
                last = log.read_text(errors="replace").strip().splitlines()[-1]
                self.failure += f", which ends with {last!r}"
            if self._config.interface is None:
                self.failure += ". Workers on other nodes need cluster.interface"
        self._adaptive.stop()
        self.scale(0)
        self.scheduler.no_workers_timeout = _INTERVAL  # fails the tasks on which clients wait


class _WholeJobs(Adaptive):
    """Follow the load in whole jobs, lest a job be cancelled for one worker too many."""

    cluster: Any

    async def safe_target(self) -> int:
        await self.cluster.forget_ended_jobs()
        if self.cluster.failure:
            return 0
        size = self.cluster.new_spec["options"]["processes"]
        return size * math.ceil(await super().safe_target() / size)


def _check_accepted(script: str) -> None:
    answer = subprocess.run(
        ["sbatch", "--test-only"], input=script, capture_output=True, text=True, check=False
    )
    if answer.returncode:
        raise DshapeError(
            f"sbatch rejects the workers' job: {'; '.join(answer.stderr.strip().splitlines())}. "
            "Check partition, account, workers, memory, walltime and sbatch_options in [cluster]"
        )


@contextlib.contextmanager
def _in_files(security: Security | None, parent: Path) -> Iterator[Security | None]:
    """Keep the credentials where jobs can read them, for their owner only."""
    if security is None:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix=".tls-", dir=parent) as folder:
        cert, key = Path(folder, "certificate.pem"), Path(folder, "key.pem")
        texts = security.get_tls_config_for_role("worker")
        write_private(cert, texts["cert"])
        write_private(key, texts["key"])
        yield security_from(str(cert), str(cert), str(key))


@contextlib.contextmanager
def slurm_cluster(config: ClusterConfig, security: Security | None) -> Iterator[SlurmCluster]:
    """Run a scheduler here and its workers in SLURM jobs, which are cancelled at the end."""
    for program in ("sbatch", "squeue", "scancel"):
        if shutil.which(program) is None:
            raise DshapeError(
                f'cluster.kind is "slurm", but {program} is not on the PATH; '
                'run on a node that can submit jobs, or set kind = "local"'
            )
    logs = (config.log_directory or Path("dshape-logs")).absolute()
    try:
        logs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make {logs}: {error.strerror}; set cluster.log_directory to a shared folder"
        ) from None
    workers, _ = job_size(config)
    with (
        dask.config.set(_SETTINGS),
        _in_files(security, logs) as shared,
        SlurmCluster(config, logs, shared) as cluster,
    ):
        _check_accepted(cluster.job_script())
        cluster.adapt(
            Adaptive=_WholeJobs,
            minimum=workers * (config.jobs if config.min_jobs is None else config.min_jobs),
            maximum=workers * config.jobs,
            interval=_INTERVAL,
            wait_count=round(_IDLE / _INTERVAL),
            worker_key=_job_name,
        )
        yield cluster
