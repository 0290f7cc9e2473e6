"""Where the time goes at the paper's set-up, from samples of real steps: python steps.py.

Prints JSON, in core-seconds. To try the kernels for AVX2 on a CPU that has AVX-512, set
NUMBA_CPU_NAME=znver3 and NUMBA_CPU_FEATURES=+avx,+avx2,+fma.
"""

import argparse
import cProfile
import json
import pstats
import tempfile
from collections import Counter
from unittest import mock

from on_dask import first_batch, prepare
from paper_setup import campaign_config, hardware
from threadpoolctl import threadpool_limits

from dshape.estimator.draws import left_job, right_job
from dshape.estimator.kernels.lanes import LANES
from dshape.pipeline.graph import timing
from dshape.pipeline.graph.skies import Kind, job_cost, sky_jobs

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
    profile, cpu_seconds, spent = cProfile.Profile(), timing.cpu_seconds, Counter()
    with mock.patch.object(timing, "cpu_seconds", lambda call: profile.runcall(cpu_seconds, call)):
        seconds = measure()
    for (*_, name), (_, _, own, *_) in pstats.Stats(profile).stats.items():
        spent[next((part for key, part in PARTS.items() if key in name), "the rest")] += own
    return {"in all": seconds} | {
        k: seconds * own / spent.total() for k, own in spent.most_common()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--maps", help="a folder that keeps the simulated maps for the next time")
    with tempfile.TemporaryDirectory() as scratch:
        analysis, group = prepare(campaign_config(2048, parser.parse_args().maps or scratch))
    timer, n_skies = timing.Timer(group, [None], 24), len(first_batch(group, analysis.request))

    def of_jobs(jobs, share=1):
        costs = [job_cost(group, job) for job in jobs]
        return by_part(lambda: share * sum(cost.work for cost in costs) * timer.pace(costs))

    def of_skies(banded):
        return of_jobs(
            dict(sky_jobs(group, Kind(n_skies, True, True, banded))).values(), 1 / n_skies
        )

    with threadpool_limits(1):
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
