"""A cluster's private folder, for its credentials and its job scripts.

SLURM shows the path of each job's script. So the folder also marks a cluster's jobs: those whose
number never arrived, and those that a killed driver has left in the queue.
"""

import contextlib
import logging
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from distributed import Security

from dshape._errors import DshapeError, InputError
from dshape._filesystem import listing, patient
from dshape._lock import BusyError, Lock
from dshape.cluster.connection import security_from, write_private
from dshape.cluster.slurm import commands
from dshape.cluster.slurm.commands import JobId, SlurmError

_PREFIX = ".cluster-"
_PAUSES = (0.2, 1, 2, 5, 10, 20)  # seconds between attempts to cancel jobs


class Folder:
    """The folder at `path`, whose jobs are on `clusters`, or on the local one if that is None."""

    def __init__(self, path: Path, clusters: str | None) -> None:
        self.path, self.clusters = path, clusters
        self.submitted: set[JobId] = set()

    def jobs(self) -> dict[JobId, str]:
        """Return those that wait or run, each with the name of its script."""
        known = {*self.submitted}
        found: dict[JobId, str] = {}
        for clusters in {job.cluster for job in known} | {self.clusters}:
            found |= commands.queued(clusters)
        return {
            job: Path(script).stem
            for job, script in found.items()
            if job in known or f"/{self.path.name}/" in script
        }

    def cancel_all(self) -> bool:
        """Cancel the jobs, and return whether SLURM confirms that none is left."""
        for pause in _PAUSES:
            with contextlib.suppress(SlurmError):
                if not (jobs := self.jobs()):
                    return True
                commands.cancel(jobs)
            time.sleep(pause)
        return False

    def saved(self, security: Security | None) -> Security | None:
        """Keep the credentials where jobs can read them, for their owner only."""
        if security is None:
            return None
        cert, key = self.path / "certificate.pem", self.path / "key.pem"
        texts = security.get_tls_config_for_role("worker")
        patient(write_private)(cert, texts["cert"])
        patient(write_private)(key, texts["key"])
        return security_from(str(cert), str(cert), str(key))


def _clear_abandoned(own: Folder, give_up: threading.Event) -> None:
    """Cancel the jobs of every dead driver that shared our log directory, and delete its folder."""
    logs = own.path.parent
    for name in listing(logs) - {own.path.name}:
        with contextlib.suppress(BusyError, OSError, DshapeError):  # alive, or a colleague's
            # The note comes after the lock, so a driver that is still starting has none.
            if name.startswith(_PREFIX) and "clusters" in listing(path := logs / name):
                with Lock(path / "lock").held(give_up):
                    if Folder(path, (path / "clusters").read_text() or None).cancel_all():
                        shutil.rmtree(path, ignore_errors=True)


@contextlib.contextmanager
def private_folder(logs: Path, clusters: str | None) -> Iterator[Folder]:
    """Give a new folder in `logs`. At the end, no job of it or of a dead driver's is left."""
    try:
        patient(logs.mkdir)(parents=True, exist_ok=True)
        folder = Folder(Path(patient(tempfile.mkdtemp)(prefix=_PREFIX, dir=logs)), clusters)
    except OSError as error:
        raise InputError(
            f"cannot write in {logs}: {error.strerror}; set cluster.log_directory to a shared one"
        ) from None
    give_up = threading.Event()
    # In the background, since it takes half a minute to be sure that another machine is silent.
    clearing = threading.Thread(target=_clear_abandoned, args=[folder, give_up], daemon=True)
    is_empty = True
    try:
        with Lock(folder.path / "lock").held():
            patient((folder.path / "clusters").write_text)(clusters or "")
            clearing.start()
            try:
                yield folder
            except BaseException:
                give_up.set()
                raise
            finally:
                if any(name.endswith(".sh") for name in listing(folder.path)):
                    is_empty = False
                    is_empty = folder.cancel_all()
                clearing.join()
    finally:
        for file in folder.path.glob("*.pem"):
            file.unlink(missing_ok=True)
        if is_empty:
            shutil.rmtree(folder.path, ignore_errors=True)
        else:
            logging.getLogger("dshape").warning(
                "SLURM has not confirmed that the workers' jobs have ended. The next cluster with "
                "this log_directory cancels them, and so does `scancel --name=dshape-workers`."
            )
