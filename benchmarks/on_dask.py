"""Real units of a run on a local cluster, with their CPU time, wall time and memory."""

import contextlib
import dataclasses
import re
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import dshape
from dshape.cluster.client import start_cluster
from dshape.cluster.spec import ClusterConfig
from dshape.estimator import jobs as _jobs
from dshape.pipeline import setup as _setup
from dshape.pipeline.execute import execute
from dshape.pipeline.inputs.analysis import read_analysis
from dshape.pipeline.setup import Handle, make_setup, save_setup
from dshape.pipeline.store import Store
from dshape.pipeline.units import Campaign, maps_entry
from dshape.sky.weighting import Weighting

WORKER_MEMORY = "4GB"


def peak_gb():
    """Return the most resident memory that this process has held. Linux only."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def prepare(config):
    """Return the analysis and its setup."""
    analysis = read_analysis(config, forecast=False)
    return analysis, make_setup(analysis, analysis.spectra())


_engine_seconds = [0.0]


def _meter_engine():
    """Make this worker count the CPU time of the weighting and the cubic term themselves."""

    def metered(function):
        def call(*arguments, **options):
            start = time.thread_time()
            result = function(*arguments, **options)
            _engine_seconds[0] += time.thread_time() - start
            return result

        return call

    _jobs.cubic_term = metered(_jobs.cubic_term)
    _setup.make_weighting = metered(_setup.make_weighting)
    Weighting.__call__ = metered(Weighting.__call__)


def _engine_total():
    return _engine_seconds[0]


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


def one_part(prepared, part, workers):
    """Run the data's "numerator", one "fisher" realisation or one batch of "q_mean", in full."""
    analysis, setup = prepared
    inputs, request = analysis.inputs, analysis.request
    n_linear = setup.batch if part == "q_mean" else 0
    data = request.data if part == "numerator" else None
    request = dataclasses.replace(request, data=data, n_linear=n_linear, n_covariance=0, n_fisher=1)
    units = [
        unit
        for unit in Campaign(setup, request, None, None).units()
        if ("fisher" in unit.outputs[0]) == (part == "fisher")
    ]
    in_tasks = defaultdict(float)

    def book(unit, seconds):
        in_tasks[unit.stage] += seconds

    with tempfile.TemporaryDirectory() as directory, _watched_cluster(workers) as (client, record):
        store = Store(directory)
        save_setup(store, setup, analysis)
        if data:
            store.write(maps_entry(data), maps=inputs.maps)
            client.run(_meter_engine)
        execute(client, Handle(directory, setup.token), units, workers, book)
        if data:
            record["engine_cpu"] = sum(client.run(_engine_total).values())
    return record | {"tasks": len(units), "seconds_in_tasks": dict(in_tasks)}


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
