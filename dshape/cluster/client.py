"""Finding or starting the cluster on which a run computes."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

import dask.config
from distributed import Client, KilledWorker, Security, SpecCluster, default_client

from dshape import __version__
from dshape._errors import DshapeError, InputError, warn_user
from dshape.cluster.connection import attach, connect, security_from
from dshape.cluster.interrupts import sheltered
from dshape.cluster.local import local_cluster, local_size, memory_limit
from dshape.cluster.settings import DASK_SETTINGS, LOOPBACK, allow_open_files, require_address_space
from dshape.cluster.slurm.queue import slurm_cluster
from dshape.cluster.spec import ClusterConfig

# A scheduler of ours tells its size under this key, since its workers may still be in a queue.
_METADATA = "dshape"


def _planned_size(config: ClusterConfig) -> tuple[int, int]:
    """Return the most workers that `config` starts, and the bytes of each."""
    if config.kind != "slurm":
        return local_size(config)
    return config.jobs * config.booking.workers, config.booking.memory


def users_client(config: ClusterConfig, client: Client | None) -> Client | None:
    """Return the client that is already open, if that is where `open_client` would compute."""
    if client is None and not config.given:
        with contextlib.suppress(ValueError):
            client = default_client()
    if client is not None and (client.status != "running" or client.asynchronous):
        raise InputError("the dask client is closed or asynchronous; make a new, ordinary Client")
    return client


def _attach(config: ClusterConfig) -> Client:
    if config.connection_file is not None:
        return connect(config.connection_file)
    security = None
    if config.tls_ca is not None:
        security = security_from(str(config.tls_ca), str(config.tls_cert), str(config.tls_key))
    return attach(str(config.address), security, "start it, or correct cluster.address")


def _is_news(record: logging.LogRecord) -> bool:
    """Drop the traceback that an interrupted ``gather`` logs for each of its futures."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


def _dashboard_link() -> dict[str, str]:
    """Point dask's links at loopback, unless the user has routed them through a proxy."""
    key = "distributed.dashboard.link"
    return {key: dask.config.get(key).replace("{host}", LOOPBACK)}


@contextlib.contextmanager
def start_cluster(config: ClusterConfig) -> Iterator[Client]:
    """Start the local or SLURM cluster that `config` describes, and give a client of it."""
    if config.interface is not None and not config.uses_tls:
        warn_user(f"with tls = false, anyone who reaches {config.interface} can run code as you")
    require_address_space()
    allow_open_files()
    start = slurm_cluster if config.kind == "slurm" else local_cluster
    security = Security.temporary() if config.uses_tls else None
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_SETTINGS | _dashboard_link()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster: SpecCluster = stack.enter_context(start(config, security))
        client = stack.enter_context(sheltered(Client, cluster))
        port = client.scheduler_info()["services"].get("dashboard")
        if config.dashboard_port and config.dashboard_port != port:
            warn_user(f"port {config.dashboard_port} is taken, so the dashboard is on port {port}")
        client.set_metadata(_METADATA, {"size": _planned_size(config), "version": __version__})
        try:
            yield client
        except Exception as error:
            if failure := cluster_failure(client):
                raise DshapeError(failure) from error
            raise


def cluster_failure(client: Client) -> str | None:
    """Return why a cluster from `start_cluster` can get no more workers, if that is so."""
    return getattr(client.cluster, "failure", None)


@contextlib.contextmanager
def open_client(config: ClusterConfig, client: Client | None = None) -> Iterator[Client]:
    """Give the client on which to compute, and afterwards close only what was opened here.

    That is `client` if given, whatever `config` says. If `config` has no keys, it is dask's default
    client where there is one, and otherwise that of a local cluster.

    A `DshapeError` means that the cluster cannot be reached or started, its jobs keep failing, or a
    task keeps killing its workers. SLURM workers arrive later: submit tasks rather than wait for
    workers, since it is through the tasks that a failure ends the wait.
    """
    with contextlib.ExitStack() as stack:
        client = users_client(config, client)
        if client is None:
            opening = sheltered(_attach, config) if config.attaches else start_cluster(config)
            client = stack.enter_context(opening)
        version = client.get_metadata(_METADATA, {}).get("version", __version__)
        if version != __version__:
            raise DshapeError(
                f"the cluster runs dshape {version}, but this is {__version__}; start it again"
            )
        try:
            yield client
        except KeyboardInterrupt:
            logging.getLogger("asyncio").addFilter(_is_news)  # for good: they come when collected
            raise
        except KilledWorker as error:
            raise DshapeError(
                f"{error.allowed_failures + 1} workers died while running {error.task}, most "
                "likely for lack of memory; raise cluster.memory"
            ) from error


def _size(config: ClusterConfig, client: Client | None) -> tuple[int, int]:
    if users_client(config, client) is None and not config.attaches:
        return _planned_size(config)
    with open_client(config, client) as running:
        if ours := running.get_metadata(_METADATA, {}):
            slots, memory = ours["size"]
            return slots, memory
        workers = running.scheduler_info(n_workers=-1)["workers"].values()
    # Where another's cluster has no workers yet, or sets them no limit, this machine is the guess.
    memories = [(w["memory_limit"] or memory_limit()) // w["nthreads"] for w in workers]
    return max(1, sum(w["nthreads"] for w in workers)), min(memories, default=memory_limit())


def worker_slots(config: ClusterConfig, client: Client | None = None) -> int:
    """Return the most tasks that can run at once where `open_client` would compute.

    No cluster is started. One that is already up is asked.
    """
    return _size(config, client)[0]


def worker_memory(config: ClusterConfig, client: Client | None = None) -> int:
    """Return the bytes of each of the `worker_slots`, the interpreter's own included."""
    return _size(config, client)[1]
