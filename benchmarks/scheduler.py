"""The paper's campaign as the scheduler and the file system see it: python benchmarks/scheduler.py.

Its real graph runs on many single-threaded workers, under TLS, with a sleep in place of each task.
The bytes follow from the arrays' shapes, and that rule is checked on a small real run. Prints JSON,
in some ten minutes.
"""

import argparse
import asyncio
import contextlib
import json
import logging
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import dask.config
from distributed import Client, LocalCluster, Security, Worker
from on_dask import all_units, new_store, prepare
from paper_setup import campaign_config, hardware, paper_config
from threadpoolctl import threadpool_limits

from dshape import DshapeWarning
from dshape.cluster.settings import DASK_SETTINGS, allow_open_files
from dshape.estimator.draws import SPLITS
from dshape.estimator.jobs import alm_bytes
from dshape.estimator.numerator import soft_lmax
from dshape.estimator.soft_modes import GROUPS
from dshape.pipeline.graph import simulations, submit
from dshape.pipeline.graph.skies import sky_jobs
from dshape.pipeline.graph.timing import Timer
from dshape.pipeline.plan import disk_bytes, projected_wall_seconds
from dshape.pipeline.store import entries
from dshape.pipeline.store.chunks import FILE_BYTES
from dshape.pipeline.store.directory import Store

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
CORES_PER_NODE = 64
PROCESSES = 2  # that hold the workers


def output_bytes(group, unit):
    """Return the size of each output of `unit`. Scratch of a few kilobytes counts as zero."""
    if unit.outputs[0].shape:
        return {entry: entry.n_bytes for entry in unit.outputs}
    templates = group.templates
    alm = alm_bytes(templates.lmax, templates.n_fields)
    soft = alm_bytes(soft_lmax(templates.lmax), templates.n_fields)
    n, name = len(templates), unit.outputs[0].array

    def q(outputs, size):
        return len(outputs) * size * templates.restrict(outputs)[0].dtype.itemsize // 4

    if unit.stage == "weight":
        sizes = [2 * alm]  # the probes of a draw
    elif unit.stage in ("cubic", "q-batch"):
        _, kind, number, _ = unit.arguments
        outputs, job = sky_jobs(group, kind)[number]
        sums = 4 * job.q_rows if kind.banded else q(outputs, soft)
        sizes = [8 * job.n_skies * job.n_outputs] * kind.cubic + [sums] * kind.soft
    elif unit.stage == "fisher-left":
        sizes = [q(unit.arguments[1], alm)]
    elif unit.stage == "fisher-right":
        sizes = [q(unit.arguments[0], alm)]
    elif unit.stage == "fisher-columns":
        sizes = [8 * (1 + SPLITS) * n * n // len(group.chunks)]
    elif unit.stage == "soft-modes":
        sizes = [8 * (group.soft_modes.size**2 if "moments" in name else (1 + GROUPS) * n * n)]
    return dict(zip(unit.outputs, sizes, strict=False))


def traffic(analysis, group, units):
    """Return the bytes that each stage reads and writes."""
    size = {
        entries.maps(group.observation, *analysis.request.observed)[0]: analysis.inputs[
            0
        ].maps.nbytes
    }
    read, written = Counter(), Counter()
    for unit in units:
        size |= (made := output_bytes(group, unit))
        inputs = {*unit.needs, *unit.consumes}
        if "draw" in unit.outputs[0].dims:  # a whole draw only deletes the rest
            inputs = {entry for parts in unit.arguments for entry in parts}
        for entry in inputs:
            # Pair sums are read in windows, each of which meets two of their files.
            twice = unit.stage == "linear" and "pair_" in entry.array and size[entry] > FILE_BYTES
            read[unit.stage] += size[entry] * (1 + twice)
        written[unit.stage] += sum(made.values())
    return read, written


@contextlib.contextmanager
def scheduler(workers=0, **options):
    options |= LOOPBACK | {"processes": False, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        yield client


def check_traffic(folder):
    """Return the bytes of `traffic` over those of the files that a small real run moves."""
    config = paper_config(128, folder, n_linear=0, n_covariance=32, n_fisher=1)
    config["binning"]["per_octave"] = 2
    analysis, group = prepare(config)
    units, moved = all_units(group, analysis.request), Counter()

    def read_bytes(path, real=Path.read_bytes):
        moved["read"] += len(content := real(path)) * (".zarr" in str(path))
        return content

    def write_bytes(path, content, real=Path.write_bytes):
        moved["written"] += (size := real(path, content)) * (".zarr" in str(path))
        return size

    with tempfile.TemporaryDirectory() as directory:
        store = new_store(directory, analysis, group, units)
        with (
            scheduler(1, threads_per_worker=1, protocol="tcp") as client,
            mock.patch.multiple(Path, read_bytes=read_bytes, write_bytes=write_bytes),
        ):
            submit.compute(client, units, store, [None], lambda *_: None)
    read, written = traffic(analysis, group, units)
    return {"read": read.total() / moved["read"], "written": written.total() / moved["written"]}


def _sleep(times, handle, lease, unit, *_):
    time.sleep(seconds := times[unit.outputs[0].name])
    return seconds


def _set_times(times):
    submit._perform = partial(_sleep, times)


def serve_workers(address, security, count):
    """Hold `count` workers of one thread in this process, until the scheduler closes."""
    simulations._chunk = lambda *_: None  # its time is counted with the weighting
    logging.disable()

    async def serve():
        options = LOOPBACK | {"nthreads": 1, "memory_limit": 0, "dashboard": False}
        workers = [await Worker(address, security=security, **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    # So many in one process must spend less on watching it than each would in its own.
    quiet = {"distributed.admin.system-monitor.interval": "1 hour"}
    with dask.config.set(DASK_SETTINGS | quiet):
        asyncio.run(serve())


def stubbed(client, units, paces):
    """Run the graph, and return its wall time and the CPU time of the driver with its scheduler."""
    # A unit reaches its worker without its cost.
    client.run(_set_times, {u.outputs[0].name: u.cost.work * paces[u.stage] for u in units})
    with tempfile.TemporaryDirectory() as directory:
        store, done = Store(directory), []
        wall, cpu = time.perf_counter(), time.process_time()
        submit.compute(client, units, store, [None], lambda unit, _: done.append(unit))
        assert len(done) == len(units)
        return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=2048)
    parser.add_argument("--maps", help="a folder that keeps the simulated maps for the next time")
    parser.add_argument("--workers", type=int, default=200)
    parser.add_argument("--faster", type=float, default=8, help="than real time, for the sleeps")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DshapeWarning)
    allow_open_files()
    with tempfile.TemporaryDirectory() as scratch:
        report = {"hardware": hardware(), "bytes over a real run's": check_traffic(scratch)}
        analysis, group = prepare(campaign_config(options.lmax, options.maps or scratch))
    units, work = all_units(group, analysis.request), Counter()
    for unit in units:
        work[unit.stage] += unit.cost.work
    with threadpool_limits(1):
        seconds = dict(work) | Timer(group, [None], 12).stages(units)
    total, n_tasks = sum(seconds.values()), len(units) + sum(bool(u.simulation) for u in units)

    (read, written), node_seconds = traffic(analysis, group, units), total / CORES_PER_NODE
    chain = projected_wall_seconds(units, seconds, 10**9)
    slots = options.workers // PROCESSES * PROCESSES
    report |= {
        "tasks": n_tasks,
        "core_seconds": total,
        "longest_chain": chain,
        "gb": {"read": read.total() / 1e9, "written": written.total() / 1e9},
        "gb_by_stage": {stage: [read[stage] / 1e9, written[stage] / 1e9] for stage in work},
        "planned_gb, kept and scratch": {
            n: [size / 1e9 for size in disk_bytes(group, units, n)] for n in (64, 640)
        },
        "a busy node": {
            "tasks_per_second": n_tasks / node_seconds,
            "gb_per_second": (read + written).total() / 1e9 / node_seconds,
        },
    }
    print(report, file=sys.stderr)

    security, spawn = Security.temporary(), multiprocessing.get_context("spawn")
    with dask.config.set(DASK_SETTINGS), scheduler(security=security, protocol="tls") as client:
        arguments = client.scheduler.address, security, slots // PROCESSES
        for _ in range(PROCESSES):
            spawn.Process(target=serve_workers, args=arguments, daemon=True).start()
        client.wait_for_workers(slots)
        paces = {stage: seconds[stage] / work[stage] / options.faster for stage in work}
        spent = stubbed(client, units, paces)
        rate = n_tasks / spent["cpu"]
        report["stubbed"] = spent | {"workers": slots, "tasks_per_cpu_second": rate}
        report["nodes"] = {
            "until the longest chain sets the time": node_seconds / chain,
            "until the scheduler is busy": rate * node_seconds / n_tasks,
            "for each GB/s of the file system": 1e9 * node_seconds / (read + written).total(),
        }
        print(json.dumps(report, indent=1, default=float), flush=True)


if __name__ == "__main__":
    main()
