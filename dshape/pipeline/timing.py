"""The CPU time of each kind of unit, from a sample of its real steps on this machine."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dshape.estimator.fisher import probes
from dshape.estimator.jobs import QJob
from dshape.estimator.numerator import inner_products
from dshape.filters.ideal import ideal_fisher
from dshape.filters.triples import sample_triples
from dshape.pipeline.inputs.load import SimulationFiles
from dshape.pipeline.setup import Setup
from dshape.pipeline.tasks import simulated_maps

_TRIPLES = 1024


def cpu_seconds(action: Callable[[], object]) -> float:
    """Return the CPU time that `action` takes."""
    start = time.process_time()
    action()
    return time.process_time() - start


class Timer:
    """Times samples of a setup's work. `count` steps of each kind are run."""

    def __init__(self, setup: Setup, count: int) -> None:
        self._setup, self._count = setup, count
        self._alpha, self._skies = probes(setup.weight, np.random.default_rng(0))

    def _total(self, work: Sequence[float], seconds: Callable[[int], float]) -> float:
        """Estimate Σ seconds from steps at even spacings of the nominal `work` done."""
        done = np.cumsum(work)
        chosen = np.searchsorted(done, (np.arange(self._count) + 0.5) / self._count * done[-1])
        steps, hits = np.unique(chosen, return_counts=True)
        return done[-1] * np.average([seconds(n) / work[n] for n in steps], weights=hits)

    def cubic(self) -> float:
        """Return the seconds of one cubic term."""
        job, sky = self._setup.cubic_job, self._skies[0]
        job(sky, [0, len(job.steps) - 1])  # loads the kernels of both precisions
        return self._total(
            [s.work for s in job.steps], lambda n: cpu_seconds(partial(job, sky, [n]))
        )

    def q(self, n_skies: int, crossed: bool) -> float:
        """Return the seconds of Q for every output, from `n_skies` at once."""
        jobs = [self._setup.q_job(chunk, n_skies, crossed) for chunk in self._setup.chunks]
        steps = [(job, n) for job in jobs for n in range(len(job.steps))]
        state: dict[QJob, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

        def seconds(index: int) -> float:
            job, step = steps[index]
            if job not in state:
                state.clear()
                packed = job.pack([self._skies[n % 2] for n in range(n_skies)])
                state[job] = packed, job.workspace(), job.start()
                job.advance(0, *state[job])  # loads the kernels, on the cheap band at the pole
                for memory in state[job][1:]:
                    memory.fill(0)  # maps its pages, as earlier steps would have
            return cpu_seconds(partial(job.advance, step, *state[job]))

        total = self._total([job.steps[n].work for job, n in steps], seconds)
        state.clear()
        job = jobs[-1]
        each = cpu_seconds(lambda: job.finish(job.pack([self._skies[0]])))
        return total + each / 2 * (len(self._setup.templates) + n_skies * len(jobs))

    def weighting(self, files: SimulationFiles | None) -> tuple[float, float]:
        """Return the seconds to make and weight a simulation, and to apply W."""
        setup, weighting = self._setup, self._setup.weighting
        weighting.response(self._alpha[0])  # loads the kernels
        purpose = "covariance" if files and files.count("covariance") else "linear"
        simulation = cpu_seconds(lambda: weighting(simulated_maps(setup, files, purpose, 0)))
        return simulation, cpu_seconds(partial(weighting.response, self._alpha[1]))

    def products(self, n_left: int, n_right: int) -> float:
        """Return the seconds of the inner products of two sets of alm."""
        sky = self._skies[0].astype(np.complex64)
        left, right = (np.broadcast_to(sky, (n, *sky.shape)) for n in (n_left, n_right))
        return cpu_seconds(partial(inner_products, left, right, self._setup.templates.lmax))

    def fisher_realisation(self, response: float) -> float:
        """Return the seconds of one realisation, given those of one application of W."""
        setup = self._setup
        n, size = len(setup.templates), max(map(len, setup.chunks))
        draws = cpu_seconds(partial(probes, setup.weight, np.random.default_rng(0)))
        rest = (n / size) ** 2 * self.products(size, size) + draws * (len(setup.chunks) + 1)
        return 2 * self.q(2, crossed=True) + (n + 2) * response + rest

    def ideal(self, n_triples: int, n_parts: int) -> float:
        """Return the seconds of the ideal Fisher matrix over `n_triples`."""
        setup, start = self._setup, time.process_time()
        parts = setup.whitened()
        whitening = time.process_time() - start
        triples = sample_triples(setup.experiment.lmin, setup.experiment.lmax, _TRIPLES, seed=0)
        ideal_fisher(parts, triples[:1], len(setup.templates))  # loads the kernels
        seconds = cpu_seconds(partial(ideal_fisher, parts, triples, len(setup.templates)))
        return n_parts * whitening + seconds * n_triples / _TRIPLES
