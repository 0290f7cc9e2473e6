"""dshape against the paper's algorithm, at the paper's set-up: python benchmarks/paper.py.

Prints JSON, with times in seconds. It takes half an hour on 2 cores, which must be otherwise idle.
"""

import argparse
import dataclasses
import json
import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import baseline
import shares
from on_dask import one_part, peak_gb, prepare, ratios, whole_run
from paper_setup import hardware, paper_config
from threadpoolctl import threadpool_limits

from dshape import DshapeWarning
from dshape.pipeline.memory import peak_memory
from dshape.pipeline.plan import projected_wall_seconds
from dshape.pipeline.timing import Timer, cpu_seconds
from dshape.pipeline.units import Campaign

CAMPAIGN = {"n_linear": 500, "n_covariance": 400, "n_fisher": 20}
SAMPLED_STEPS = 16
CORES_PER_NODE = 64


def in_new_process(function, *arguments):
    """Call `function` where its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def sampled_costs(setup):
    """Return unit costs extrapolated from samples of the real steps, and the memory they took."""
    with threadpool_limits(1):
        timer, chunk = Timer(setup, SAMPLED_STEPS), max(map(len, setup.chunks))
        simulation, response = timer.weighting(None)
        dots = timer.products(setup.batch, chunk) * len(setup.templates) / chunk / setup.batch
        costs = {"simulation": simulation, "linear_term": dots, "cubic": timer.cubic()}
        costs["fisher"] = timer.fisher_realisation(response)
        costs["fisher_gb"] = peak_gb()
        costs["q_mean"] = timer.q(setup.batch, crossed=False) + setup.batch * simulation
    return costs | {"q_mean_gb": peak_gb()}


def profile(setup):
    """Return the shares and rates of the engine's parts, for each kind of work."""
    best, timer, found = shares.best_rates(), Timer(setup, SAMPLED_STEPS // 2), {}
    work = {
        "cubic": timer.cubic,
        "fisher": lambda: timer.q(2, crossed=True),
        "q_mean": lambda: timer.q(setup.batch, crossed=False),
    }
    with shares.metered() as timed_steps:
        for name, action in work.items():
            timed_steps.clear()
            action()
            found[name] = shares.summary(timed_steps, best)
    return found | {"best_gflops": best}


def without_dask(inputs, setup):
    """Return the CPU time of the numerator as two plain calls."""
    setup = dataclasses.replace(setup)  # nothing is prepared beforehand, as on a new worker
    return cpu_seconds(lambda: setup.cubic_job(setup.weighting(inputs.maps)))


def one_size(lmax, folder):
    prepared = analysis, setup = prepare(paper_config(lmax, folder, **CAMPAIGN))
    inputs, request = analysis.inputs, analysis.request
    found = {
        "largest_distance": setup.templates.distance.max(),
        "planned_gb": peak_memory(analysis, setup) / 1e9,
        "sampled": in_new_process(sampled_costs, setup),  # also compiles what the workers load
        "numerator": one_part(prepared, "numerator", workers=2),
    }
    for part in {256: ["fisher", "q_mean"], 512: ["fisher"]}.get(lmax, []):
        found[part] = one_part(prepared, part, workers=2)
        found[part]["sampled_over_full"] = found["sampled"][part] / found[part]["cpu"]
    if lmax == 2048:
        found["numerator_one_worker"] = one_part(prepared, "numerator", workers=1)
        found["numerator_without_dask"] = in_new_process(without_dask, inputs, setup)
        found["profile"] = in_new_process(profile, setup)
        found["campaign"] = campaign(found, Campaign(setup, request, None, None).units(), setup)
    return found


def campaign(found, units, setup):
    """Add up the paper's campaign from the unit costs, and project its wall time."""
    sampled, n_skies = found["sampled"], 1 + CAMPAIGN["n_covariance"]
    seconds = {
        "weighting": n_skies * sampled["simulation"],
        "cubic terms": n_skies * found["numerator"]["cpu"],
        "linear terms": CAMPAIGN["n_linear"] / setup.batch * sampled["q_mean"]
        + n_skies * sampled["linear_term"],
        "Fisher matrix": CAMPAIGN["n_fisher"] * sampled["fisher"],
    }
    walls = {n: projected_wall_seconds(units, seconds, n * CORES_PER_NODE) for n in (1, 10, 100)}
    return {"cpu": seconds, "tasks": len(units), "projected_wall_by_nodes": walls}


def whole_runs(folder):
    """Whole runs with two bins per octave: two sizes, and ten times the simulations."""
    found = {}
    for lmax, n in [(256, 25), (256, 250), (512, 25)]:
        config = paper_config(lmax, folder, n_linear=n, n_covariance=n, n_fisher=2)
        config["binning"]["per_octave"] = 2
        found[f"lmax {lmax}, {n} + {n} simulations"] = whole_run(config, workers=2)
    return found


def headlines(paper, small, large):
    ours = {
        "numerator": large["numerator"]["cpu"],
        "fisher_realisation": large["sampled"]["fisher"],
        "campaign": sum(large["campaign"]["cpu"].values()),
    }
    one, two = large["numerator_one_worker"], large["numerator"]
    return {
        "times_cheaper": ratios({name: paper[2048][name] for name in ours}, ours),
        "fisher_times_cheaper_at_512": paper[512]["fisher_realisation"] / small["fisher"]["cpu"],
        "two_workers_over_one": one["wall"] / two["wall"],
        "dask_overhead": one["cpu"] / one["engine_cpu"] - 1,
        "over_a_run_without_dask": one["cpu"] / large["numerator_without_dask"] - 1,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, nargs="+", default=[256, 512, 1024, 2048])
    parser.add_argument("--maps", help="a folder that keeps the simulated maps for the next time")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DshapeWarning)  # two realisations are few, as they say
    report, start = {"hardware": hardware()}, time.perf_counter()

    def note(name, value):
        report[name] = value
        print(f"{time.perf_counter() - start:5.0f} s  {name}: {value}", file=sys.stderr)

    with tempfile.TemporaryDirectory() as scratch:
        folder = options.maps or scratch
        note("baseline", {lmax: baseline.baseline(lmax) for lmax in baseline.POLYSPEC})
        for lmax in options.lmax:
            note(lmax, one_size(lmax, folder))
        note("whole_runs", whole_runs(folder))
    if 512 in report and 2048 in report:
        note("headlines", headlines(report["baseline"], report[512], report[2048]))
    print(json.dumps(report, indent=1, default=float))


if __name__ == "__main__":
    main()
