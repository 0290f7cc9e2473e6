"""Ways to make a run fail at a chosen write."""

import contextlib
import fnmatch
import multiprocessing
import os
import re
import resource
import signal
from pathlib import Path
from unittest import mock

import dshape
from dshape.pipeline.store import directory as _store


@contextlib.contextmanager
def full_disk(*patterns):
    """Have the system refuse all but the first bytes of the entries that match `patterns`."""
    explained, limits = _store.explained_write, resource.getrlimit(resource.RLIMIT_FSIZE)

    @contextlib.contextmanager
    def limited(path):
        with explained(path), contextlib.ExitStack() as stack:
            if any(fnmatch.fnmatch(path, f"*/{pattern}") for pattern in patterns):
                stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
                resource.setrlimit(resource.RLIMIT_FSIZE, (40, limits[1]))
            yield

    with mock.patch.object(_store, "explained_write", limited):
        yield


@contextlib.contextmanager
def logged_writes(log, before=lambda partial, path: None, after=lambda path: None):
    """Append to the file `log` the path of each entry that this process marks whole."""
    replace = Path.replace

    def logged(partial, path):
        if not re.search(r"(\.(npz|zarr|json|png)|\.zarr/c[.\d]+)$", str(path)):
            return replace(partial, path)
        before(partial, path)
        replace(partial, path)
        with log.open("a") as stream:
            print(path, file=stream)
        after(path)
        return path

    with mock.patch.object(Path, "replace", logged):
        yield


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _die_at_write(config, out, log, points, pipe):
    from tiny_run import cluster

    def reached(when, path):
        found = [p for p in points if p[0] == when and fnmatch.fnmatch(path, f"*/{p[1]}")]
        if found:
            pipe.send(found[0])
        return found

    def during(partial, path):
        if reached("during", path):
            for file in [partial, *partial.rglob("*")]:
                if file.is_file():
                    os.truncate(file, file.stat().st_size // 2)
            _die()

    def after(path):
        if reached("after", path):
            _die()

    with cluster() as client, logged_writes(log, during, after):
        dshape.run(config, out, client=client, progress=False)


def _pause_midway(config, out, pipe):
    from distributed import default_client
    from tiny_run import watching

    def react(unit):
        if unit.stage == "weight":
            pipe.send(list(default_client().run(os.getpid).values()))
            pipe.recv()

    with watching(react):
        dshape.run(config, out, progress=False)


@contextlib.contextmanager
def _process(target, *arguments):
    context = multiprocessing.get_context("forkserver")  # imports once for all the processes
    context.set_forkserver_preload(["dshape.pipeline.run", "pytest", "zarr"])
    process = context.Process(target=target, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def kill_driver(config, out, log, *points):
    """Run in another process, which gets SIGKILL at the first of `points`, and return that.

    A point is "during" or "after", and the pattern of a write.
    """
    ours, theirs = multiprocessing.Pipe()
    with _process(_die_at_write, config, out, log, points, theirs) as process:
        process.join(180)
        assert process.exitcode == -signal.SIGKILL
        return ours.recv()


@contextlib.contextmanager
def paused_driver(config, out):
    """Give the workers' ids of another process's run that is under way, then send it SIGKILL."""
    ours, theirs = multiprocessing.Pipe()
    with _process(_pause_midway, config, out, theirs):
        theirs.close()
        assert ours.poll(180)
        yield ours.recv()
