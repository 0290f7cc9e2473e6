"""One tiny analysis that the tests of the pipeline share, with its files and its result."""

import atexit
import contextlib
import functools
import logging
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import healpy
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from waiting import wait_for

import dshape
from dshape.files.maps.write import write_map
from dshape.pipeline.graph import submit
from dshape.pipeline.graph.units import Unit
from dshape.pipeline.result import report
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.handle import Stored
from dshape.pipeline.store.request import recorded

NSIDE, LMAX = 8, 16
FULL = {"linear_term": "full"}
_SECTIONS = {
    "experiment": {
        "fields": "TE",
        "lmax": LMAX,
        "beam_fwhm_arcmin": 300.0,
        "pixel_window": False,
        "noise_uk_arcmin": {"T": 600.0, "E": 10.0},
    },
    "binning": {"k_min": 2e-4, "k_max": 1.6e-3, "per_octave": 1, "k3_min": 5e-4},
    "estimator": {"direct": ["local"]},
    "monte_carlo": {"seed": 3, "n_linear": 3, "n_covariance": 3, "n_fisher": 2},
}


def _changed(sections, changes):
    merged = {name: sections.get(name, {}) | changes.get(name, {}) for name in sections | changes}
    return {name: {k: v for k, v in keys.items() if v is not None} for name, keys in merged.items()}


def sky_config(**changes):
    """Return the configuration with no data, as `dshape.simulate` takes it."""
    return _changed(_changed(_SECTIONS, {"experiment": {"nside": NSIDE}}), changes)


@functools.cache
def folder():
    """Return the folder of mask.fits, and of the skies sky_0.fits to sky_9.fits."""
    path = Path(tempfile.mkdtemp(prefix="dshape-tiny-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    height = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    healpy.write_map(path / "mask.fits", abs(height) > 0.1, dtype=np.float32)
    skies = dshape.simulate(sky_config(), 10).compute(scheduler="synchronous")
    for number, maps in enumerate(skies.values):
        write_map(path / f"sky_{number}.fits", maps, "TE")
    return path


def config(**changes):
    """Return the configuration, with the keys in `changes` replaced, or left out if None."""
    data = {"map": str(folder() / "sky_9.fits"), "mask": str(folder() / "mask.fits")}
    return _changed(_SECTIONS | {"data": data}, changes)


def own_simulations(**keys):
    """Return a section [simulations] for the skies in `folder`."""
    return {"files": str(folder() / "sky_{n}.fits"), **keys}


def write_toml(path, sections):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(item)}" for key, item in value.items()) + "}"
        return str(value).lower() if isinstance(value, bool) else repr(value)

    path.write_text(
        "".join(
            f"[{name}]\n" + "".join(f"{key} = {text(value)}\n" for key, value in keys.items())
            for name, keys in sections.items()
        )
    )
    return str(path)


@contextlib.contextmanager
def cluster(*, processes=False, workers=1, memory=0):
    """Give a user's own client. Without `processes`, patches reach its tasks."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            memory_limit=memory,
        ) as running,
        Client(running, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module", name="client")
def client_fixture():
    with cluster() as connected:
        yield connected


def wait_until_idle(client):
    """Wait for the tasks that a failed run has left on the workers of this process."""
    workers = client.cluster.workers.values()
    wait_for(lambda: not any(w.state.tasks or w.active_threads for w in workers), "the tasks")


def without_figure():
    """Skip the figure, which takes longer than all the rest of a run."""
    return mock.patch.object(report, "write_report")


def run(out, client, **changes):
    with without_figure():
        return dshape.run(config(**changes), out, client=client, progress=False)


@functools.cache
def reference(linear_term=None):
    """Return the directory of the uninterrupted run on one worker. Copy it to change it."""
    out, changes = folder() / f"reference-{linear_term}", {"linear_term": linear_term}
    with cluster() as client:
        dshape.run(config(estimator=changes), out, client=client, progress=False)
    return out


def copy_of_reference(tmp_path, *linear_term):
    return shutil.copytree(reference(*linear_term), tmp_path / "run")


def stored_path(pattern, directory=None):
    """Return the one entry that matches, at the top of the store or in a group's folder."""
    root = (directory or reference()) / "store"
    (path,) = *root.glob(pattern), *root.glob(f"groups/*/{pattern}")
    return path


def stored_array(pattern, directory=None):
    """Read an array of a store with zarr alone."""
    return zarr.open_array(stored_path(f"{pattern}.zarr", directory), mode="r")[:]


def groups(directory):
    """Return those of the latest run in `directory`."""
    return recorded(store := Store(directory)).groups(Stored(store, 1000).group)


def group(directory):
    return groups(directory).main


def stored_result(directory):
    return xr.open_zarr(directory / "result.zarr").load()


def assert_same(result, expected=None, round_off=1e-12):
    """Compare every variable, to `round_off` of its largest value."""
    expected = stored_result(reference()) if expected is None else expected
    assert set(result.data_vars) == set(expected.data_vars)
    for name, wanted in expected.data_vars.items():
        values = wanted.values.astype(float)
        scale = np.nanmax(abs(values), initial=0)
        np.testing.assert_allclose(result[name], values, 0, round_off * scale, err_msg=name)


def difference(values, expected):
    """Return the largest difference, as a share of the largest expected value."""
    return float(abs(np.asarray(values) - expected).max() / abs(np.asarray(expected)).max())


def entries(directory):
    """Return what identifies each file of finished work: a file made again differs."""
    root, found = directory / "store", {}
    # Unlike a glob, this walk passes over a folder that a running task removes.
    for path in [Path(top, name) for top, a, b in os.walk(root) for name in (*a, *b)]:
        is_chunk = path.parent.suffix == ".zarr" and path.name.split(".")[0] == "c"
        if not (is_chunk or path.suffix == ".npz") or path.suffix == ".partial":
            continue
        with contextlib.suppress(FileNotFoundError):
            stat = path.stat()
            found[str(path.relative_to(root))] = stat.st_ino, stat.st_mtime_ns
    return found


def assert_kept(before, directory):
    lasting = {
        name: stamp
        for name, stamp in before.items()
        if not {"scratch", "maps"} & {*name.split("/")}
    }
    after = entries(directory)
    assert {name: after.get(name) for name in lasting} == lasting


@contextlib.contextmanager
def watching(react=lambda unit: None):
    """Give the list of the units done, and call `react` in the driver as each one ends."""
    done, compute = [], submit.compute

    def watched(client, units, store, files, on_done):
        def both(unit, seconds):
            on_done(unit, seconds)
            done.append(unit)
            react(unit)

        compute(client, units, store, files, both)

    with mock.patch.object(submit, "compute", watched):
        yield done


class StopError(Exception):
    pass


def around_tasks(wrapper):
    """Have each task of this process call `wrapper(unit, perform)` in place of `perform()`."""
    perform = Unit.perform

    def wrapped(unit, *arguments):
        wrapper(unit, functools.partial(perform, unit, *arguments))

    return mock.patch.object(Unit, "perform", wrapped)


def stop_after(stage, out, client, **changes):
    """Begin a run in this process, and fail every task once the first of `stage` is done."""
    reached = []

    def until_reached(unit, perform):
        if reached:
            raise StopError
        perform()
        reached.extend([True] * (unit.stage == stage))

    with around_tasks(until_reached):
        with pytest.raises(StopError):
            run(out, client, **changes)
        wait_until_idle(client)
