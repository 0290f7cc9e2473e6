"""Real tasks of a run on a local cluster, with their CPU time, wall time and memory."""

import contextlib
import re
import tempfile
import time
from collections import Counter
from pathlib import Path

from dshape.cluster.client import start_cluster
from dshape.cluster.spec import ClusterConfig
from dshape.pipeline.description import Groups
from dshape.pipeline.graph.known_answers import check_map_kernels, check_template_kernels
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.graph.skies import Kind, add_batch, sky_jobs
from dshape.pipeline.graph.submit import compute, missing_units
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.analysis import read_analysis
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.groups import main_key, make_group, save_group
from dshape.pipeline.store.handle import Handle
from dshape.pipeline.store.manifest import save_observation

WORKER_MEMORY = "4GB"


def peak_gb():
    """Return the most resident memory that this process has held. Linux only."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def prepare(config):
    """Return the analysis and its group of templates."""
    analysis = read_analysis(config, forecast=False)
    group = make_group(
        analysis.observation.weighted_by("diagonal"), main_key(analysis.recipe), basis=True
    )
    return analysis.continuing(None, group), group


def all_units(group, request):
    return missing_units(Groups(group), request, None)


def first_batch(group, request):
    """Return the first of the covariance's simulations that are transformed together."""
    return [request.simulated[n] for n in group.batches(request.n_covariance)[0]]


def new_store(directory, analysis, group, units):
    """Return a store with all that `units` start from."""
    save_observation(store := Store(directory), group.observation)
    save_group(store, group)
    (maps,) = entries.maps(group.observation, *analysis.request.observed)
    if any(maps in unit.consumes for unit in units):
        chunks.write(store, maps, analysis.inputs[0].maps)
    return store


def _prepare_worker(handle, folder, n_skies):
    """Do what a worker does only once in a run."""
    check_template_kernels()
    check_map_kernels()
    observation = handle.open().observation
    observation.weighting(observation.sparing_drawer("warm-up", 0))
    for banded in False, True:
        sky_jobs(handle.open().group(folder), Kind(n_skies, True, True, banded))


@contextlib.contextmanager
def _watched_cluster(workers, *setting):
    """Give a client, and a record that is filled in at the end.

    The CPU time is that of the driver, the scheduler and every worker, once they are prepared.
    """
    with start_cluster(ClusterConfig(workers=workers, memory=WORKER_MEMORY)) as client:

        def cpu():
            return time.process_time() + sum(client.run(time.process_time).values())

        client.run(_prepare_worker, *setting)
        record, wall, used = {}, time.perf_counter(), cpu()
        yield client, record
        record["wall"], record["cpu"] = time.perf_counter() - wall, cpu() - used
        record["worker_gb"] = max(client.run(peak_gb).values())


def one_batch(prepared, workers=2):
    """Run all that one batch of simulations needs, and return its cost."""
    analysis, group = prepared
    skies, units = (
        first_batch(group, analysis.request),
        Units(group.observation, analysis.request, None),
    )
    term, stages = linear_term_of(group, analysis.request), Counter()
    add_batch(units, group, skies, totals := term._totals(skies))
    # Its own sums stand for the mean of all batches, which is as costly to meet.
    term.means, term.pair_mean = [(group.templates.loose, totals.q)], totals.pairs
    term._add_terms(units, skies)

    def on_done(unit, seconds):
        stages[unit.stage] += seconds

    with tempfile.TemporaryDirectory() as directory:
        store = new_store(directory, analysis, group, units)
        setting = Handle.of(store, group.observation), group.key.folder, len(skies)
        with _watched_cluster(workers, *setting) as (client, record):
            compute(client, units, store, [None], on_done)
    return record | {"cpu for each sky": record["cpu"] / len(skies), "tasks": stages}
