"""Real tasks of a run on a local cluster, with their CPU time, wall time and memory."""

import contextlib
import dataclasses
import re
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from dshape.pipeline.setup import make_setup, save_setup

import dshape
from dshape.cluster.client import start_cluster
from dshape.cluster.spec import ClusterConfig
from dshape.pipeline import arrays, entries
from dshape.pipeline.graph.fisher import add_fisher
from dshape.pipeline.graph.skies import add_skies
from dshape.pipeline.graph.submit import compute
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.analysis import read_analysis
from dshape.pipeline.store.directory import Store

WORKER_MEMORY = "4GB"


def peak_gb():
    """Return the most resident memory that this process has held. Linux only."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def prepare(config):
    """Return the analysis and its setup."""
    analysis = read_analysis(config, forecast=False)
    return analysis, make_setup(analysis, analysis.spectra())


@contextlib.contextmanager
def _watched_cluster(workers):
    """Give a client, and a record that is filled in at the end.

    The CPU time is that of the driver, the scheduler and every worker, once they have started.
    """
    with start_cluster(ClusterConfig(workers=workers, memory=WORKER_MEMORY)) as client:

        def cpu():
            return time.process_time() + sum(client.run(time.process_time).values())

        record, wall, used = {}, time.perf_counter(), cpu()
        yield client, record
        record["wall"], record["cpu"] = time.perf_counter() - wall, cpu() - used
        record["worker_gb"] = max(client.run(peak_gb).values())


def _units(setup, request, part):
    changes = {
        "map": {"n_covariance": 0},
        "batch": {"data": None, "n_covariance": setup.batch},
    }.get(part, {"n_fisher": 1})
    units = Units(setup, dataclasses.replace(request, **changes), None)
    (add_skies if part in ("map", "batch") else add_fisher)(units)
    if part == "longest Q":
        sides = ("weight", "fisher-left", "fisher-right")
        units[:] = [max((u for u in units if u.stage == s), key=lambda u: u.work) for s in sides]
    return units


def one_part(prepared, part, workers=2):
    """Run the data's "map", a "batch" of simulations, a "draw" or its "longest Q" tasks in full."""
    analysis, setup = prepared
    units, stages = _units(setup, analysis.request, part), defaultdict(list)

    def book(unit, seconds):
        stages[unit.stage].append((seconds, unit.work))

    with tempfile.TemporaryDirectory() as directory, _watched_cluster(workers) as (client, record):
        store = Store(directory)
        save_setup(store, setup, analysis)
        if part == "map":
            arrays.write(store, entries.maps(analysis.request.data), analysis.inputs.maps)
        compute(client, units, store, None, book)
    for stage, tasks in stages.items():
        seconds, work = zip(*tasks, strict=True)
        record[stage] = {"seconds": sum(seconds), "longest": max(seconds), "work": sum(work)}
    return record


def whole_run(config, workers):
    """Return what `dshape.plan` foresees for `config`, beside what `dshape.run` then takes."""
    plan = dshape.plan(config | {"cluster": {"workers": workers}})
    with tempfile.TemporaryDirectory() as directory:
        with _watched_cluster(workers) as (client, measured):
            dshape.run(config, directory, client=client, progress=False)
        files = [path for path in Path(directory).rglob("*") if path.is_file()]
        measured["disk_gb"] = sum(path.stat().st_size for path in files) / 1e9
    planned = {
        "wall": plan.wall_seconds,
        "cpu": 3600 * plan.core_hours,
        "worker_gb": plan.memory / 1e9,
        "disk_gb": plan.disk / 1e9,
    }
    return {"measured": measured, "planned_over_measured": ratios(planned, measured)}


def ratios(top, bottom):
    return {name: value / bottom[name] for name, value in top.items()}
