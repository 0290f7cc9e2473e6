"""The CPU time of each stage of a run, from a sample of its real steps on this machine."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dshape.estimator.draws import probes, responses
from dshape.estimator.jobs import Job
from dshape.estimator.numerator import linear_term, soft_lmax
from dshape.estimator.soft_modes import GROUPS
from dshape.pipeline.entries import IDEAL_PARTS
from dshape.pipeline.graph.simulations import simulated_maps
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.sky.alm import resize
from dshape.templates.ideal import ideal_fisher
from dshape.templates.triples import count_triples, sample_triples

_TRIPLES = 1024
_MODEL_SAMPLE = 16


def cpu_seconds(action: Callable[[], object]) -> float:
    """Return the CPU time that `action` takes."""
    start = time.process_time()
    action()
    return time.process_time() - start


class Timer:
    """Times samples of the work of `units`. `count` steps of each kind are run."""

    def __init__(self, units: Units, files: SimulationFiles | None, count: int) -> None:
        self._units, self._setup, self._files, self._count = units, units.setup, files, count
        self._alpha, skies = probes(units.setup.weight, np.random.default_rng(0))
        self._skies = skies.astype(np.complex64)

    def pace(self, jobs: Sequence[Job], n_skies: int) -> float:
        """Return seconds per nominal second, from steps evenly spaced through the work."""
        steps = [(job, n) for job in jobs for n in range(len(job.steps))]
        done = np.cumsum([job.steps[n].work for job, n in steps])
        chosen = np.searchsorted(done, (np.arange(self._count) + 0.5) / self._count * done[-1])
        paces, current = [], None
        state: tuple = ()
        for job, step in (steps[index] for index in chosen):
            if job is not current:
                current, state = job, ()
                packed = job.pack([self._skies[n % 2] for n in range(n_skies)])
                state = packed, (memory := job.workspace()), (sums := job.start())
                job.advance(0, *state)  # loads the kernels, on the cheap band at the pole
                memory.fill(0)  # maps their pages, as earlier steps would have
                sums.q.fill(0)
                del packed, memory, sums
            if step and job.steps[step].index != job.steps[0].index:
                first = next(n for n, s in enumerate(job.steps) if s.index == job.steps[step].index)
                job.advance(first, *state)  # a pass lays out its coefficients on first use
            paces.append(cpu_seconds(partial(job.advance, step, *state)) / job.steps[step].work)
        return float(np.mean(paces))

    def stages(self) -> dict[str, float]:
        """Return the seconds of each stage that costs any."""
        request = self._units.request
        if not request.data:
            return {"ideal-fisher": self._ideal()}
        setup, weighting = self._setup, self._setup.weighting
        weighting.response(self._alpha[0])  # loads the kernels
        purpose = "covariance" if self._files and self._files.count("covariance") else "linear"
        simulation = cpu_seconds(lambda: weighting(simulated_maps(setup, self._files, purpose, 0)))
        response = cpu_seconds(partial(weighting.response, self._alpha[1]))
        n_skies = len(request.skies) + request.n_linear
        seconds = {"weight": simulation * n_skies + 2 * response * request.n_fisher}
        seconds |= self._skies_stages()
        return seconds | (
            self._draws(response) if request.n_fisher else {"ideal-fisher": self._ideal()}
        )

    def _work(self, stage: str) -> float:
        return sum(unit.work for unit in self._units if unit.stage == stage)

    def _skies_stages(self) -> dict[str, float]:
        setup, request = self._setup, self._units.request
        soft = request.linear_term == "soft" and request.has_linear_term
        size = min(setup.batch, max(1, request.n_covariance))
        jobs = [job for _, job in setup.sky_jobs(size, True, soft and request.n_covariance > 0)]
        seconds = {"cubic": self._work("cubic") * self.pace(jobs, size)}
        if size := min(setup.batch, request.n_linear):
            jobs = (
                [job for _, job in setup.sky_jobs(size, False, True)]
                if soft
                else [setup.q_job(chunk, size, False) for chunk in setup.chunks]
            )
            seconds["q-batch"] = self._work("q-batch") * self.pace(jobs, size)
        if request.has_linear_term:
            lmax = setup.templates.lmax
            sky = resize(self._skies[0], soft_lmax(lmax) if soft else lmax)
            some = np.broadcast_to(sky, (setup.batch, *sky.shape))
            each = cpu_seconds(partial(linear_term, some, some)) / setup.batch**2
            seconds["linear"] = each * (1 + soft) * len(request.skies) * len(setup.templates)
        return seconds

    def _draws(self, response: float) -> dict[str, float]:
        setup, count = self._setup, self._units.request.n_fisher
        n, size = len(setup.templates), min(8, max(map(len, setup.chunks)))
        some = np.broadcast_to(self._skies[0], (size, *self._skies[0].shape))
        products = cpu_seconds(partial(responses, some, some)) * (n / size) ** 2
        lefts, rights = (
            map(setup.left_job, setup.chunks),
            (setup.q_job(c, 2, True) for c in setup.chunks),
        )
        seconds = {
            "fisher-left": self._work("fisher-left") * self.pace([*lefts], 2),
            "fisher-right": self._work("fisher-right") * self.pace([*rights], 2),
            "fisher-columns": count * (n * response + products),
        }
        if not setup.plain_draws:
            model = setup.soft_modes
            each = response + cpu_seconds(partial(model.moments, some[:1], some[:1]))
            moments = np.ones((1 + GROUPS, model.size, model.size))
            model.responses(moments, 0, 2**20)  # loads the kernels
            modelled = _MODEL_SAMPLE * cpu_seconds(
                partial(model.responses, moments, 0, _MODEL_SAMPLE)
            )
            seconds["soft-modes"] = count * (GROUPS * model.n_probes * each + modelled)
        return seconds

    def _ideal(self) -> float:
        setup, start = self._setup, time.process_time()
        parts = setup.whitened()
        whitening, limits = (
            time.process_time() - start,
            (setup.experiment.lmin, setup.experiment.lmax),
        )
        triples = sample_triples(*limits, _TRIPLES, seed=0)
        ideal_fisher(parts, triples[:1], len(setup.templates))  # loads the kernels
        seconds = cpu_seconds(partial(ideal_fisher, parts, triples, len(setup.templates)))
        n_triples = min(count_triples(*limits), self._units.request.fisher_samples)
        return IDEAL_PARTS * whitening + seconds * n_triples / _TRIPLES
