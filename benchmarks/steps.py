"""Where the time of a run goes, from samples of its real steps: python steps.py CONFIG.

Prints JSON, in core-seconds. To try the kernels for AVX2 on a CPU that has AVX-512, set
NUMBA_CPU_NAME=znver3 and NUMBA_CPU_FEATURES=+avx,+avx2,+fma.
"""

import argparse
import cProfile
import json
import os
import pstats
import sys
from collections import Counter
from unittest import mock

from on_dask import first_batch, prepare
from paper_setup import hardware

from dshape.cluster.settings import WORKER_ENVIRONMENT
from dshape.estimator.draws import left_job, right_job
from dshape.estimator.kernels.lanes import LANES
from dshape.pipeline.graph import timing
from dshape.pipeline.graph.skies import Kind, job_cost, sky_jobs

# From Python 3.12 on, the profiler sees numba's kernels only if numba is asked to show them.
ENVIRONMENT = WORKER_ENVIRONMENT | {"NUMBA_ENABLE_SYS_MONITORING": "1"}
PARTS = {
    "legendre_transform": "Legendre transforms",
    "r2r_fftpack": "Fourier transforms",
    "triple_products": "triple products",
    "coarse_pair_products": "pair sums",
    "sweep": "filtered fields and their products",
    "synthesis_general": "values at the deflected points",
    "synthesis": "other harmonic transforms",
    "_diffuse": "inpainting",
}


def by_part(measure):
    """Return the seconds that `measure` gives, shared out as those of the calls that it times."""
    cpu_seconds, spent = timing.cpu_seconds, Counter()

    def profiled(call):
        """Count each call alike, since the steps are chosen in proportion to their work."""
        seconds = (profile := cProfile.Profile()).runcall(cpu_seconds, call)
        stats = pstats.Stats(profile)
        for (*_, name), (_, _, own, *_) in stats.stats.items():
            part = next((part for key, part in PARTS.items() if key in name), "the rest")
            spent[part] += own / stats.total_tt
        return seconds

    with mock.patch.object(timing, "cpu_seconds", profiled):
        seconds = measure()
    return {"in all": seconds} | {
        k: seconds * own / spent.total() for k, own in spent.most_common()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", help="such as the run.toml that planck_scale.py writes")
    config = parser.parse_args().config
    if not ENVIRONMENT.items() <= os.environ.items():  # the allocator reads it only at the start
        os.execve(sys.executable, sys.orig_argv, os.environ | ENVIRONMENT)
    analysis, group = prepare(config)
    timer, n_skies = timing.Timer(group, [None], 24), len(first_batch(group, analysis.request))

    def of_jobs(jobs, share=1):
        costs = [job_cost(group, job) for job in jobs]
        return by_part(lambda: share * sum(cost.work for cost in costs) * timer.pace(costs))

    def of_skies(banded):
        return of_jobs(
            dict(sky_jobs(group, Kind(n_skies, True, True, banded))).values(), 1 / n_skies
        )

    report = {
        "a sky: drawn, lensed and weighted": by_part(timer.simulation),
        "a sky: its band tensor": of_skies(True),
        "a sky: ISW-lensing": of_skies(False),
        "the left Q": of_jobs([group.job(left_job, chunk) for chunk in group.chunks]),
        "the right Q": of_jobs([group.job(right_job, chunk) for chunk in group.chunks]),
    }
    print(json.dumps(report | {"lanes": LANES, "hardware": hardware()}, indent=1))


if __name__ == "__main__":
    main()
