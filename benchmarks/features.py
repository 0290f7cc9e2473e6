"""The cost of 100 frequencies up to 1000 Mpc, in T+E to lmax 2048: python features.py.

Prints JSON, in CPU seconds. One sky is run in full, and the rest is extrapolated.
"""

import argparse
import json
import tempfile
import time

import numpy as np
from baseline import baseline
from on_dask import all_units, peak_gb, prepare
from paper_setup import hardware, paper_config
from threadpoolctl import threadpool_limits

from dshape.estimator.draws import probes
from dshape.pipeline.graph.memory import peak_memory
from dshape.pipeline.graph.skies import Kind, job_cost, sky_jobs
from dshape.pipeline.graph.timing import Timer, cpu_seconds

ONE_BIN = {"k_min": 1e-3, "k_max": 1e-3, "per_octave": 1}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--maps", help="a folder that keeps the simulated maps for the next time")
    parser.add_argument("--grid", default="feature:omega=10:1000:100")
    parser.add_argument("--sample", action="store_true", help="extrapolate the one sky too")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        config = paper_config(2048, options.maps or scratch, n_linear=0, n_covariance=32)
        config["estimator"] = {"direct": [options.grid], "linear_term": "soft"}
        start = time.process_time()
        analysis, group = prepare(config | {"binning": ONE_BIN})
        report = {"templates, unless cached": time.process_time() - start, "their GB": peak_gb()}
        timer, units = Timer(group, [None], 12), all_units(group, analysis.request)
        kinds = [Kind(1, True, False, banded) for banded in (False, True)]
        jobs = [job for kind in kinds for _, job in sky_jobs(group, kind)]
        pace = timer.pace([job_cost(group, job) for job in jobs])
        report["one sky, extrapolated"] = pace * sum(job.work for job in jobs)
        if not options.sample:
            sky = probes(group.observation.weight, np.random.default_rng(0))[1][:1]
            sky = sky.astype(np.complex64)
            report["one sky"] = cpu_seconds(lambda: [job(sky) for job in jobs])
            report["33 skies and one draw, extrapolated"] = timer.stages(units)
    report |= {
        "the baseline's cubic term": baseline(2048)["numerator"],
        "largest distance": group.templates.distance[1:].max(),
        "templates that the band basis holds": len(group.templates.held) - 1,
        "radii and rank": [(len(b.radii), b.families[0].rank) for b in group.templates.blocks],
        "planned GB for a worker": peak_memory(analysis, units) / 1e9,
        "hardware": hardware(),
    }
    print(json.dumps(report, indent=1, default=float))


if __name__ == "__main__":
    main()
