import asyncio
import contextlib
import json
import os
import signal
import socket
import ssl
import stat
import subprocess
import sys

import pytest
from distributed import Security, rpc
from distributed.comm import get_address_host_port

from dshape._errors import DshapeError, InputError
from dshape.cluster.client import connect, open_client, worker_memory
from dshape.cluster.connection import Connection
from dshape.cluster.service import serve
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import load_profile


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """The connection file of `dshape cluster` under TLS, which must then stop cleanly on Ctrl-C."""
    folder = tmp_path_factory.mktemp("service")
    (folder / "profile.toml").write_text("[cluster]\nworkers = 1\nmemory = '1GiB'\ntls = true\n")
    path = folder / "dshape-cluster.json"
    # The file of a cluster that was killed must not stand in the way, nor lend its permissions.
    with socket.socket() as reserved, contextlib.ExitStack() as stack:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        stale = Connection(address=address, host=socket.gethostname(), dashboard="")
        path.write_text(stale.model_dump_json())
        with contextlib.suppress(OSError):  # whoever holds it, the default port is then taken
            stack.enter_context(socket.create_server(("127.0.0.1", 8787)))
        command = subprocess.Popen(
            [sys.executable, "-m", "dshape", "cluster", "profile.toml"],
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        stack.callback(command.kill)
        assert command.stdout.readline().startswith("Scheduler   tls://127.0.0.1:")
        yield path
        os.killpg(command.pid, signal.SIGINT)
        _, errors = command.communicate(timeout=180)
    assert (command.returncode, errors) == (0, "")
    assert not path.exists()


def test_only_the_owner_can_read_the_credentials(service):
    assert "PRIVATE KEY" in service.read_text()
    assert stat.S_IMODE(service.stat().st_mode) == 0o600


def test_a_notebook_and_a_run_share_the_workers(service):
    with connect(service) as notebook:
        worker = notebook.submit(os.getpid, pure=False).result()
        with open_client(ClusterConfig()) as default:
            assert default is notebook
    config = load_profile(service)
    with open_client(config) as run:
        assert run.submit(os.getpid, pure=False).result() == worker
    assert worker_memory(config) == 2**30


def with_credentials(folder, address, ca, cert, key):
    files = {"tls_ca": ca, "tls_cert": cert, "tls_key": key}
    for name, text in files.items():
        (folder / name).write_text(text)
    return ClusterConfig(address=address, **{name: folder / name for name in files})


def test_credentials_can_be_given_as_files(service, tmp_path):
    ours = Connection.read(service)
    config = with_credentials(tmp_path, ours.address, ours.certificate, ours.certificate, ours.key)
    with open_client(config) as client:
        assert client.submit(abs, -1).result() == 1
    config.tls_key.write_text("not a key")
    with pytest.raises(InputError, match="cannot load the credentials"), open_client(config):
        pass


def test_a_client_without_the_credentials_is_turned_away(service):
    ours, theirs = Connection.read(service), Security.temporary()

    async def identity(address, context):
        arguments = {"ssl_context": context}
        async with rpc(address, connection_args=arguments, timeout=2) as scheduler:
            return await scheduler.identity()

    def greeted(context):
        """A scheduler speaks first, so one byte tells whether it let us in."""
        with (
            contextlib.suppress(ssl.SSLError, ConnectionError),
            socket.create_connection(get_address_host_port(ours.address), timeout=180) as plain,
            context.wrap_socket(plain) as encrypted,
        ):
            return bool(encrypted.recv(1))
        return False

    def showing(cert, key):
        # It trusts the scheduler, so that any refusal is the scheduler's.
        security = Security(tls_ca_file=ours.certificate, tls_client_cert=cert, tls_client_key=key)
        return security.get_connection_args("client")["ssl_context"]

    anonymous = ssl.create_default_context(cadata=ours.certificate)
    anonymous.check_hostname = False
    anonymous.verify_flags &= ~ssl.VERIFY_X509_STRICT
    assert greeted(showing(ours.certificate, ours.key))
    assert not greeted(showing(theirs.tls_client_cert, theirs.tls_client_key))
    assert not greeted(anonymous)
    with pytest.raises(OSError, match=r"before comm was established|Timed out"):
        asyncio.run(identity(ours.address.replace("tls://", "tcp://"), None))


def test_wrong_credentials_are_explained(service, tmp_path):
    theirs = Security.temporary()
    cert, key = theirs.tls_client_cert, theirs.tls_client_key
    config = with_credentials(tmp_path, Connection.read(service).address, cert, cert, key)
    with pytest.raises(DshapeError, match="did not accept"), open_client(config):
        pass


def test_no_file_in_use_is_replaced(service, tmp_path):
    (tmp_path / "notes.txt").write_text("my notes")
    elsewhere = json.loads(service.read_text()) | {"host": "login02"}
    (tmp_path / "elsewhere.json").write_text(json.dumps(elsewhere))
    for path, message in {
        service: "still up",
        tmp_path / "notes.txt": "not a connection file",
        tmp_path / "elsewhere.json": "cluster on login02",
    }.items():
        text = path.read_text()
        with pytest.raises(DshapeError, match=message), serve(ClusterConfig(), path):
            pass
        assert path.read_text() == text
