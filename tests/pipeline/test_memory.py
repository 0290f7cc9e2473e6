"""What the plan allows, against what is allocated. benchmarks/memory.py measures real workers."""

import contextlib
import platform
import sys
import threading
import tracemalloc
import weakref
from collections import Counter
from unittest import mock

import numpy as np
import psutil
import pytest
import tiny_run as tiny
from pixell import enmap
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape._pixels import Car
from dshape.cluster.client import start_cluster
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import load_config
from dshape.estimator.jobs import alm_bytes
from dshape.pipeline.graph import memory, simulations
from dshape.pipeline.graph.submit import _task_slot, missing_units
from dshape.pipeline.inputs.analysis import read_analysis, resolve
from dshape.pipeline.plan import disk_bytes
from dshape.pipeline.store import groups
from dshape.sky import car
from dshape.sky.gaussian import unit_alm
from dshape.sky.healpix import adjoint_synthesis, synthesis

MANY_BINS = {"k_min": 1e-4, "k_max": 1.6e-3, "k3_min": None, "per_octave": 4, "projection": "3d"}
# The bytes of a task's Python objects and its kernels' buffers: the plan has them in every worker.
SMALL, BUFFERS = 0.5e6, 1.5e6


@pytest.fixture(autouse=True)
def _room_for_new_names():
    """Have Python rebuild its table of interned strings now, rather than in a task that is traced.

    Each new path takes a place in it, and after some 200,000 it is made anew, which takes 7.7 MB.
    """
    tracemalloc.start()
    for n in range(10**6):
        sys.intern(f"unused name {n}")
        if tracemalloc.get_traced_memory()[1] > SMALL:
            break
    tracemalloc.stop()


def allocated(action):
    """Return the most bytes that `action` takes."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run_tasks(config, out, client):
    """Run as far as the result, whose windows take longer than all the tasks."""
    with (
        mock.patch("dshape.pipeline.run.assemble", side_effect=tiny.StopError),
        pytest.raises(tiny.StopError),
    ):
        dshape.run(config, out, client=client, progress=False)


@contextlib.contextmanager
def silenced(client):
    """Hold the cluster's event loop, whose every message takes 260 kB of this process's memory."""
    held, released = threading.Event(), threading.Event()
    client.loop.add_callback(lambda: (held.set(), released.wait()))
    held.wait()
    try:
        yield
    finally:
        released.set()


def measured_memory(out, client, count):
    """Return the most bytes that a task of each stage took, and the most maps held at once."""
    draw, peaks, maps, held = simulations.simulated_maps, Counter(), [], []

    def traced(unit, perform):
        with silenced(client):
            peaks[unit.stage] = max(peaks[unit.stage], allocated(perform))

    def counted(*arguments):
        maps.append(weakref.ref((values := draw(*arguments))[0]))
        held.append(sum(alive() is not None for alive in maps))
        return values

    changes = {
        "experiment": {"lmax": 23},
        "monte_carlo": {"n_linear": count, "n_covariance": count, "n_fisher": 1},
    }
    with tiny.around_tasks(traced), mock.patch.object(simulations, "simulated_maps", counted):
        run_tasks(tiny.config(**changes), out, client)
    return peaks, max(held)


def test_a_worker_holds_no_more_for_more_simulations(tmp_path, client):
    few, _ = measured_memory(tmp_path / "few", client, 16)
    many, maps = measured_memory(tmp_path / "many", client, 96)
    added = 2 * (96 - 16) * alm_bytes(23, 2)  # if a task held the further skies
    for stage in ("weight", "cubic", "q-batch", "gather", "q-mean", "linear"):
        assert 0 < many[stage] < few[stage] + added / 3, stage
    assert maps < 16


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc", reason="other allocators ignore the settings"
)
def test_a_worker_keeps_what_it_frees_until_a_task_releases_it():
    def resident_after(releases):
        with _task_slot(releases):
            np.ones(2**25)
        return psutil.Process().memory_info().rss

    with start_cluster(ClusterConfig(workers=1, dashboard_port=0)) as worker:
        kept, released = (worker.submit(resident_after, r).result() for r in (False, True))
    assert kept - released > 0.9 * 2**28


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.mark.filterwarnings("ignore:.* the mask enters only as f_sky")
@pytest.mark.parametrize("kind", ["plain", "corrected", "ideal"])
def test_no_task_of_many_bins_takes_more_memory_or_disk_than_planned(kind, tmp_path, client):
    estimator = {"fisher": "ideal", "linear_term": "full"} if kind == "ideal" else {}
    config = tiny.config(
        binning=MANY_BINS,
        estimator=estimator | {"direct": [], "triplets": False},
        monte_carlo={"n_linear": 2, "n_covariance": 0, "n_fisher": 2 if kind == "plain" else 1},
    )
    peaks, scratch, out = {}, [], tmp_path / "many"

    def traced(unit, perform):
        with silenced(client):
            peaks[unit.outputs[0]] = allocated(perform)
        scratch.append(sum(map(size_of, out.rglob("scratch"))))

    with mock.patch.object(groups, "_MOST_OUTPUTS", 0 if kind == "plain" else 1024):
        few_bins = config | {"binning": tiny.config()["binning"]}
        run_tasks(few_bins, tmp_path / "few", client)  # compiles the kernels
        with tiny.around_tasks(traced):
            run_tasks(config, out, client)
    stored, request = tiny.groups(out), read_analysis(config, forecast=False).request
    units, matrix = missing_units(stored, request, None), 8 * len(stored.main.templates) ** 2
    assert matrix > 2 * SMALL
    for unit in units:
        tables = unit.cost.job.table_bytes + BUFFERS if unit.cost.job else 0
        allowed = unit.cost.memory + tables + SMALL
        assert peaks[unit.outputs[0]] < allowed, unit.outputs[0]
    assert max(unit.cost.memory for unit in units) < 1.3 * max(peaks.values())
    assert max(scratch) < disk_bytes(stored.main, units, len(stored.main.chunks))[1]
    if kind == "plain":
        assert max(scratch) < 4 * matrix  # and not the 17 of a corrected draw


def test_a_result_that_the_driver_cannot_hold_is_refused_before_any_task(tmp_path, client):
    config = tiny.config(binning=MANY_BINS, estimator={"direct": []}, monte_carlo={"n_fisher": 200})
    with (
        mock.patch.object(memory, "memory_limit", return_value=600e6),
        tiny.watching() as done,
        pytest.raises(dshape.InputError, match="memory to assemble the result"),
    ):
        dshape.run(config, tmp_path, client=client, progress=False)
    assert not done


def narrow_patch(arcmin):
    """Return a mask of 20° by 2°, whose rows are 180 times shorter than their rings."""
    box = np.radians([[-10, 1], [10, -1]])
    return enmap.ones(*enmap.geometry(box, res=np.radians(arcmin / 60), proj="car"), np.float32)


@pytest.mark.parametrize("method", ["diagonal", "local"])
@pytest.mark.parametrize("lmax", [48, 300])
def test_weighting_a_narrow_patch_takes_about_what_is_planned(method, lmax):
    """At the lower lmax the margin takes the most, and at the higher the transforms do."""
    experiment = {"lmax": lmax, "nside": None, "beam_fwhm_arcmin": 30.0}
    sections = tiny.sky_config(experiment=experiment, weighting={"method": method})
    observation = resolve(load_config(sections | {"data": {"mask": narrow_patch(6)}})).observation
    weighting = observation.weighting
    weighting(observation.drawer("", 0))  # loads the kernels
    taken = allocated(lambda: weighting(observation.drawer("", 0)))
    assert taken < memory.weighting_bytes(observation)[1] < 1.7 * taken


def test_a_patch_is_transformed_in_strips_as_it_is_whole():
    grid = Car(50, 20, -12.0, 30.0, 0.5, -0.5, "equatorial")
    alm = unit_alm(3, 30, np.random.default_rng(0))
    maps = synthesis(alm, "TEB", grid)
    back = adjoint_synthesis(maps, "TEB", 30, grid)
    with mock.patch.object(car, "STRIP_PIXELS", 7 * grid.ring):
        np.testing.assert_array_equal(synthesis(alm, "TEB", grid), maps)
        np.testing.assert_array_equal(adjoint_synthesis(maps, "TEB", 30, grid), back)


@pytest.mark.parametrize("short", ["worker", "driver"])
def test_a_patch_whose_margin_does_not_fit_is_refused_at_once(short, tmp_path):
    """At a low lmax the inpainting reaches tens of degrees, on the patch's own fine pixels."""
    config = tiny.sky_config(experiment={"lmax": 48, "nside": None})
    config["data"] = {"map": enmap.enmap([narrow_patch(0.5)] * 3), "unit": "uK"}
    limits = {"worker": 1e12, "driver": 1e12} | {short: 4e9}
    with (
        mock.patch("dshape.pipeline.graph.submit.worker_memory", return_value=limits["worker"]),
        mock.patch.object(memory, "memory_limit", return_value=limits["driver"]),
    ):
        with pytest.raises(dshape.InputError, match=r"needs at least .* has 4 GB"):
            dshape.run(config, tmp_path / "run", progress=False)
        if short == "driver":
            with pytest.raises(dshape.InputError, match="memory to weight the maps"):
                dshape.plan(config)
    assert not (tmp_path / "run").exists()
