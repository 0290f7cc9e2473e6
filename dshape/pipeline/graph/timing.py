"""The CPU time of each stage of a run, from a sample of its real steps on this machine."""

import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from dshape.estimator.draws import probes, responses
from dshape.estimator.numerator import linear_term
from dshape.estimator.soft_modes import GROUPS
from dshape.pipeline.description import Group, Purpose, Sky
from dshape.pipeline.graph.simulations import Files, simulated_maps
from dshape.pipeline.graph.units import Cost, Unit
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.sky.alm import resize
from dshape.templates.ideal import both_sides, ideal_fisher
from dshape.templates.triples import sample_triples

_TRIPLES = 1024
_MODEL_SAMPLE = 16
_ROWS = 8  # of each side of a product of skies


def cpu_seconds(action: Callable[[], object]) -> float:
    """Return the CPU time that `action` takes."""
    start = time.process_time()
    action()
    return time.process_time() - start


class Timer:
    """Times samples of the work of `group`. `count` steps of each stage are run."""

    def __init__(self, group: Group, files: Files, count: int) -> None:
        self._group, self._observation = group, group.observation
        self._files, self._count = files, count
        self._alpha, skies = probes(group.observation.weight, np.random.default_rng(0))
        self._skies = skies.astype(np.complex64)
        self._rows = np.broadcast_to(self._skies[0], (_ROWS, *self._skies[0].shape))

    def stages(self, units: Sequence[Unit]) -> dict[str, float]:
        """Return the seconds of each stage that costs any."""
        costs, timed = defaultdict(list), cache(lambda method: method(self))
        for unit in units:
            if unit.cost.steps or unit.cost.calls:
                costs[unit.stage].append(unit.cost)
        seconds = {}
        for stage, own in costs.items():
            seconds[stage] = sum(n * timed(method) for cost in own for n, method in cost.calls)
            if jobs := [cost for cost in own if cost.steps]:
                seconds[stage] += sum(cost.work for cost in jobs) * self.pace(jobs)
        return seconds

    def pace(self, costs: Sequence[Cost]) -> float:
        """Return seconds per nominal second, from steps evenly spaced through the work."""
        repeats = Counter((cost.job, n) for cost in costs if cost.job for n in cost.steps)
        steps = [*repeats]
        done = np.cumsum([repeats[job, n] * job.steps[n].work for job, n in steps])
        chosen = np.searchsorted(done, (np.arange(self._count) + 0.5) / self._count * done[-1])
        paces, current = [], None
        state: tuple = ()
        for job, step in (steps[index] for index in chosen):
            if job is not current:
                current, state = job, ()
                skies = resize(self._skies, job.lmax)  # a foreground's job reaches further
                packed = job.pack([skies[n % 2] for n in range(job.n_skies)])
                state = packed, (memory := job.workspace()), (sums := job.start())
                job.advance(0, *state)  # loads the kernels, on the cheap zone at the pole
                memory.fill(0)  # maps their pages, as earlier steps would have
                sums.q.fill(0)
                del packed, memory, sums
            if step and job.steps[step].index != job.steps[0].index:
                first = next(n for n, s in enumerate(job.steps) if s.index == job.steps[step].index)
                job.advance(first, *state)  # a pass lays out its coefficients on first use
            paces.append(cpu_seconds(partial(job.advance, step, *state)) / job.steps[step].work)
        return float(np.mean(paces))

    def _after_loading(self, action: Callable[[], object]) -> float:
        action()  # loads the kernels, and makes what is made only once
        return cpu_seconds(action)

    def response(self) -> float:
        """Time W on one sky."""
        return self._after_loading(partial(self._observation.weighting.response, self._alpha[0]))

    def simulation(self) -> float:
        """Time drawing or reading one simulation, and weighting it."""
        own = any(files and files.count(Purpose.COVARIANCE) for files in self._files)
        sky = Sky(Purpose.COVARIANCE if own else Purpose.LINEAR)
        weighting = self._observation.weighting
        maps = partial(simulated_maps, self._observation, dict(enumerate(self._files)), sky)
        return self._after_loading(lambda: weighting(*maps()))

    def linear_product(self) -> float:
        """Time a linear term, for each sky and each coefficient of Q̄."""
        return cpu_seconds(partial(linear_term, self._rows, self._rows)) / _ROWS / self._rows.size

    def contraction(self) -> float:
        """Time taking one band tensor to its numerators."""
        contraction = self._group.contraction
        return self._after_loading(partial(contraction, np.ones(len(contraction.entries))))

    def linear_tensor(self) -> float:
        """Time sorting the products of one sky into the tensor of its linear term."""
        sums, entries = self._group.pair_sums, self._group.contraction.entries
        assert sums is not None
        products = np.ones((_ROWS, sums.n_open, len(sums.cuts)))
        return cpu_seconds(partial(sums.linear_tensors, products, entries)) / _ROWS

    def byte(self) -> float:
        """Time moving one byte to or from a store, in a temporary folder."""
        values, entry = np.ones(chunks.FILE_BYTES // 4, np.float32), Entry("sample.zarr")
        with tempfile.TemporaryDirectory() as folder:
            (store := Store(folder)).root.mkdir()
            writing = self._after_loading(partial(chunks.write, store, entry, values))
            return (writing + cpu_seconds(partial(chunks.read, store, entry))) / 2 / values.nbytes

    def fisher_product(self) -> float:
        """Time one element of a draw, from its two Q."""
        return cpu_seconds(partial(responses, self._rows, self._rows)) / _ROWS**2

    def moments(self) -> float:
        """Time the moments of one soft probe."""
        one = self._rows[:1]
        return self._after_loading(partial(self._group.soft_modes.moments, one, one))

    def soft_model(self) -> float:
        """Time the model of a draw's soft modes."""
        model = self._group.soft_modes
        moments = np.ones((1 + GROUPS, model.size, model.size))
        model.responses(moments, 0, 2**20)  # loads the kernels
        return _MODEL_SAMPLE * cpu_seconds(partial(model.responses, moments, 0, _MODEL_SAMPLE))

    def whitening(self) -> float:
        """Time preparing the templates for the ideal Fisher matrix."""
        return cpu_seconds(partial(both_sides, self._group.templates, self._observation.weight))

    def triple(self) -> float:
        """Time one triple of multipoles of the ideal Fisher matrix."""
        templates, experiment = self._group.templates, self._observation.experiment
        parts, signals = both_sides(templates, self._observation.weight)
        triples = sample_triples(experiment.lmin, experiment.lmax, _TRIPLES, seed=0)
        ideal_fisher(parts, triples[:1], len(templates))  # loads the kernels
        summing = partial(ideal_fisher, parts, triples, len(templates), signals)
        return cpu_seconds(summing) / _TRIPLES
