"""Where processes listen."""

import contextlib

import psutil


def listening(*pids):
    """Return the (address, port) of each TCP socket on which these processes or theirs listen."""
    found = set()
    for parent in map(psutil.Process, pids):
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                sockets = process.net_connections("tcp")
                found |= {tuple(s.laddr) for s in sockets if s.status == psutil.CONN_LISTEN}
    return found
