"""What every cluster that dshape starts has in common: its addresses and its workers' settings."""

import contextlib
import ctypes
import resource
import socket

import psutil

from dshape._errors import InputError
from dshape.cluster.spec import ClusterConfig

LOOPBACK = "127.0.0.1"
_THREADS_BYTES = 6e8  # of addresses, for the stacks and heaps of a scheduler's and client's threads

# Tasks last minutes, may hold the GIL, and keep their memory where dask cannot see it.
DASK_SETTINGS: dict[str, object] = {
    # Nothing could be spilled to end a pause, so a paused worker would stay paused.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.terminate": 1.0,
    "distributed.scheduler.worker-ttl": "20 minutes",
    # Or a worker draws a second simulation while the maps of the first wait in its memory.
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.comm.timeouts.connect": "5 minutes",
    "distributed.comm.timeouts.tcp": "5 minutes",
    "distributed.admin.tick.limit": "20 minutes",
    "distributed.admin.tick.interval": "500 ms",  # the default, 20 ms, takes 4% of a core
    "distributed.worker.profile.enabled": False,
}

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "DUCC0_NUM_THREADS": "1",
    # glibc maps each large array afresh, and faulting its pages in takes a quarter of the time of a
    # lensed sky. With these it reuses what was freed, until `release_freed_memory`.
    "MALLOC_ARENA_MAX": "1",  # the heaps of other threads cannot hold a large array
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**40),
}


def release_freed_memory() -> None:
    """Hand back to the system what glibc keeps for reuse. Other allocators do so themselves."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def allow_open_files(wanted: int = 2**16) -> None:
    """Raise this process's limit as far as it may. The usual 1024 serves some 300 workers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(ValueError, OSError):  # macOS allows less than it says
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def require_address_space() -> None:
    """Refuse a limit under which dask could not start its threads, and would wait for ever."""
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    needed = psutil.Process().memory_info().vms + _THREADS_BYTES
    if cap != resource.RLIM_INFINITY and cap < needed:
        raise InputError(
            f"ulimit -v allows this process {cap / 1e9:.2f} GB of memory, and it needs at least "
            f"{needed / 1e9:.2f} GB to start a cluster; raise that limit"
        )


def _address_on(interface: str) -> str:
    interfaces = psutil.net_if_addrs()
    for address in interfaces.get(interface, []):
        if address.family == socket.AF_INET:
            return address.address
    raise InputError(
        f"cluster.interface: this machine has no IPv4 address on {interface!r}; "
        f"its interfaces are {', '.join(interfaces)}"
    )


def listening_host(config: ClusterConfig) -> str:
    """Return the address on which the scheduler listens."""
    return LOOPBACK if config.interface is None else _address_on(config.interface)


def dashboard_address(config: ClusterConfig) -> str:
    """Return the dashboard's address. It asks for no credentials, so it stays on loopback."""
    return f"{LOOPBACK}:{8787 if config.dashboard_port is None else config.dashboard_port}"
