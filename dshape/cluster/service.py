"""A cluster that stays up for runs and notebooks to share."""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from distributed import Client

from dshape._errors import DshapeError, InputError
from dshape.cluster.client import start_cluster
from dshape.cluster.connection import Connection, listens, write_private
from dshape.cluster.spec import ClusterConfig


def _check_free(path: Path) -> None:
    """Let only the connection file of a stopped cluster be replaced."""
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} for the connection file; make it")
    if not path.exists():
        return
    try:
        earlier = Connection.read(path)
    except InputError:
        raise InputError(f"{path} exists and is not a connection file; name another") from None
    if earlier.host != socket.gethostname():
        raise DshapeError(
            f"{path} belongs to a cluster on {earlier.host}; "
            "remove the file if that cluster has stopped, or name another"
        )
    if listens(earlier.address):
        raise DshapeError(
            f"the cluster of {path} is still up at {earlier.address}; stop it, or name another file"
        )


@contextlib.contextmanager
def serve(config: ClusterConfig, path: Path) -> Iterator[Client]:
    """Start a cluster, and keep its connection file at `path` for as long as it is up."""
    if config.attaches:
        raise InputError(
            "this configuration names a cluster that is already running; "
            "give a local or SLURM profile to start one"
        )
    _check_free(path)
    with start_cluster(config) as client:
        certificate, key = _pem(client) if config.uses_tls else (None, None)
        connection = Connection(
            address=client.scheduler.address,
            host=socket.gethostname(),
            dashboard=client.dashboard_link,
            certificate=certificate,
            key=key,
        )
        _check_free(path)  # another may have started meanwhile
        write_private(path, connection.model_dump_json(indent=2, exclude_none=True))
        try:
            yield client
        finally:
            path.unlink(missing_ok=True)


def _pem(client: Client) -> list[str]:
    """Return the text of the certificate and the key, which dask holds as text or as file names."""
    held = client.security.tls_client_cert, client.security.tls_client_key
    return [text if "\n" in text else Path(text).read_text() for text in held]
