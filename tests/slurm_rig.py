"""A real, private, one-node SLURM on loopback.

A test module gets it with ``from slurm_rig import slurm  # noqa: F401``, and a test asks for the
fixture ``slurm``. Meanwhile SLURM_CONF points there, in subprocesses too. The node books CPUs and
memory, but enforces neither.
"""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from prerequisites import unavailable
from waiting import wait_for

_DAEMONS = ("mungekey", "munged", "slurmctld", "slurmd")
_COMMANDS = ("sbatch", "scancel", "scontrol", "sinfo", "squeue")

_CONFIGURATION = """\
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.sock
SlurmdSpoolDir={folder}/spool
SlurmdPidFile={folder}/slurmd.pid
MessageTimeout=30
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000 State=UNKNOWN
"""
COMMON = """\
ClusterName=test
SlurmUser=root
SlurmdUser=root
AuthType=auth/munge
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/slurmctld.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=2
ReturnToService=2
MpiDefault=none
MailProg=/bin/true
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def find(program):
    return shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin")


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


class Slurm:
    """The running rig: 8 CPUs and 64000 MB in the partition ``debug``."""

    def __init__(self, folder):
        self.folder = folder
        self.daemons = []
        self._path = os.environ["PATH"]  # a test may put stand-ins before the commands

    def command(self, *words):
        """Run one of SLURM's commands and return what it prints."""
        program = shutil.which(words[0], path=self._path)
        return subprocess.check_output([program, *words[1:]], stderr=subprocess.PIPE, text=True)

    def jobs(self, states="PENDING,RUNNING,COMPLETING"):
        """Return the ids of the jobs in these states, oldest first."""
        listed = self.command("squeue", "--noheader", "--format=%i", f"--states={states}")
        return sorted(listed.split(), key=int)

    def cancel(self, *jobs):
        self.command("scancel", *jobs)

    def empty_queue(self):
        if jobs := self.jobs():
            self.cancel(*jobs)
        wait_for(lambda: not self.jobs(), "the queue to empty")

    def start(self):
        folder = self.folder
        folder.chmod(0o755)  # munged insists that everyone can reach its socket
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        text = (_CONFIGURATION + COMMON).format(folder=folder, ports=_free_ports(2))
        (folder / "slurm.conf").write_text(text)
        self.command(find("mungekey"), "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        self._launch("munged", "--foreground", f"--socket={folder}/munge.sock", *files)
        self._wait((folder / "munge.sock").exists, "munged")
        self._launch("slurmctld", "-D")
        self._launch("slurmd", "-D", "-N", "localhost")
        self._wait(self._idle, "SLURM's node")

    def stop(self):
        for daemon in reversed(self.daemons):
            daemon.terminate()
            try:
                daemon.wait(30)
            except subprocess.TimeoutExpired:
                daemon.kill()
                daemon.wait()

    def _launch(self, program, *arguments):
        with (self.folder / f"{program}.out").open("w") as log:
            daemon = subprocess.Popen([find(program), *arguments], stdout=log, stderr=log)
        self.daemons.append(daemon)

    def _idle(self):
        with contextlib.suppress(subprocess.CalledProcessError):
            return self.command("sinfo", "--noheader", "--format=%t").strip() == "idle"

    def _wait(self, ready, what):
        def check():
            for daemon in self.daemons:
                if daemon.poll() is not None:
                    log = self.folder / f"{Path(daemon.args[0]).name}.out"
                    raise RuntimeError(f"{daemon.args[0]} stopped:\n{log.read_text()}")
            return ready()

        wait_for(check, what)


def require_slurm(*other_programs):
    if missing := [name for name in _DAEMONS + _COMMANDS + other_programs if find(name) is None]:
        unavailable(f"SLURM is not installed (no {', '.join(missing)})", "DSHAPE_REQUIRE_SLURM")
    if os.geteuid() != 0:
        unavailable("only root can start a private SLURM", "DSHAPE_REQUIRE_SLURM")


@pytest.fixture(scope="module")
def slurm():
    """A private SLURM for the tests of one module."""
    require_slurm()
    # Not pytest's folder, which only its owner can enter.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(name)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        rig = Slurm(Path(folder))
        try:
            rig.start()
            yield rig
            rig.empty_queue()
        finally:
            rig.stop()
