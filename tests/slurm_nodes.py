"""A real, private SLURM of three nodes and a head, each a machine of its own.

A machine has its own network, host name, mounts and processes, and shares the files. The only
network is a bridge on the head, which joins the interfaces ``ib0``. Nothing of it reaches or
changes the network of the host, and a machine ends with this process at the latest.
"""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest
from prerequisites import unavailable
from slurm_rig import COMMON, Slurm, find, require_slurm
from waiting import wait_for

NODES = ("n1", "n2", "n3")
ADDRESSES = {name: f"192.0.2.{n}" for n, name in enumerate((*NODES, "head"), start=1)}
_NAMESPACES = ("--net", "--uts", "--mount", "--pid")

_CONFIGURATION = """\
SlurmctldHost=head
AuthInfo=socket={folder}/munge/socket
SlurmdSpoolDir={folder}/spool-%n
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmdTimeout=15
MessageTimeout=10
MinJobAge=3600
NodeName=n[1-3] CPUs=1 RealMemory=8000 State=UNKNOWN
"""


class Machine:
    def __init__(self, name, folder):
        self.name, self.folder, self._children = name, folder, []
        # Its first process waits for the end of a pipe, and takes all the others with it.
        self._power = subprocess.Popen(
            ["unshare", *_NAMESPACES, "--kill-child", "--mount-proc", "bash", "-c", "echo; read"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        if not self._power.stdout.readline():
            raise PermissionError("this machine lets no process make namespaces")
        (self.first,) = psutil.Process(self._power.pid).children()
        self.run("hostname", name)
        self.run("mount", "--bind", folder / "hosts", "/etc/hosts")
        self.run("mount", "--bind", "/dev/null", "/etc/resolv.conf")
        self.run("mount", "-t", "tmpfs", "-o", "mode=755", "munge", folder / "munge")
        self.ip("link set lo up")

    def _inside(self, words):
        return ["nsenter", f"--target={self.first.pid}", *_NAMESPACES, *map(str, words)]

    def run(self, *words):
        ended = subprocess.run(self._inside(words), capture_output=True, text=True)
        if ended.returncode:
            raise subprocess.CalledProcessError(ended.returncode, [*words, ended.stderr])
        return ended.stdout

    def ip(self, text):
        self.run(find("ip"), *text.split())

    def start(self, *words, log=None, **options):
        with (log or self.folder / f"{self.name}.out").open("a") as stream:
            process = subprocess.Popen(self._inside(words), stdout=stream, stderr=stream, **options)
        self._children.append(process)
        return process

    def join(self):
        """Take an address on ``ib0``, and start munge."""
        self.ip(f"address add {ADDRESSES[self.name]}/24 dev ib0")
        self.ip("link set ib0 up")
        own = self.folder / "munge"
        files = [f"--{kind}-file={own}/{kind}" for kind in ("pid", "seed", "log")]
        key = f"--key-file={self.folder}/munge.key"
        self.start(find("munged"), "--foreground", f"--socket={own}/socket", key, *files)
        wait_for(Path(f"/proc/{self.first.pid}/root{own}/socket").exists, "munged")

    def end(self):
        self._power.communicate()
        for child in self._children:
            child.wait()


class Nodes(Slurm):
    """The running rig. Each node takes one job of one worker."""

    def __init__(self, folder):
        super().__init__(folder)
        self.machines = {}

    def command(self, *words):
        return self.machines["head"].run(*words)

    def start(self):
        folder = self.folder
        folder.chmod(0o755)
        for name in ("state", "munge"):
            (folder / name).mkdir()
        hosts = {"localhost": "127.0.0.1"} | ADDRESSES
        (folder / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in hosts.items()))
        (folder / "slurm.conf").write_text((_CONFIGURATION + COMMON).format(folder=folder))
        head = self.machines["head"] = Machine("head", folder)
        head.run(find("mungekey"), "--create", f"--keyfile={folder}/munge.key")
        head.ip("link add ib0 address 02:00:00:00:00:04 type bridge")
        head.join()
        head.start(find("slurmctld"), "-D")
        self.restore()

    def restore(self):
        """Bring every node back, idle."""
        for number, name in enumerate(NODES, start=1):
            if name not in self.machines:
                node = self.machines[name] = Machine(name, self.folder)
                peer = f"name ib0 address 02:00:00:00:00:0{number} netns {node.first.pid}"
                # From outside the head's processes, among which the node's has no number.
                network = ["nsenter", f"--target={self.machines['head'].first.pid}", "--net"]
                link = f"link add {name} master ib0 type veth peer {peer}"
                subprocess.run([*network, find("ip"), *link.split()], check=True)
                self.reconnect(name)
                node.join()
                node.start(find("slurmd"), "-D", "-b")
            self.reconnect(name)
        wait_for(self._idle, "SLURM's nodes")

    def cut_off(self, name):
        self.machines["head"].ip(f"link set {name} down")

    def reconnect(self, name):
        self.machines["head"].ip(f"link set {name} up")

    def power_off(self, name):
        """End a node at once. No packet tells the others."""
        self.machines["head"].ip(f"link delete {name}")
        self.machines.pop(name).end()

    def state(self, job):
        return self.command(
            "squeue", "--noheader", "--format=%T", "--states=all", "-j", job
        ).strip()

    def stop(self):
        for machine in self.machines.values():
            machine.end()


@pytest.fixture(scope="module")
def nodes():
    """A private SLURM of several nodes, for the tests of one module."""
    require_slurm("ip", "unshare", "nsenter")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(name)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        with contextlib.ExitStack() as stack:
            stack.callback((rig := Nodes(Path(folder))).stop)
            try:
                rig.start()
            except PermissionError as error:
                unavailable(str(error), "DSHAPE_REQUIRE_SLURM")
            yield rig
