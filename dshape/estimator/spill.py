"""The foregrounds' signal outside the analysed multipoles, which a mask mixes into them.

Their bispectra do not fall with l as the sky's does, so this adds some percent to the response. A
draw's probes therefore get temperature modes out there, and a foreground's right Q runs to the end
of the beam. The other right Q do not see those modes, so their columns keep their mean.
"""

import numpy as np

from dshape.cosmology import Spectra
from dshape.estimator.draws import probes, right_job
from dshape.estimator.jobs import Job
from dshape.experiment import Experiment
from dshape.sky.alm import resize
from dshape.templates.foregrounds import FOREGROUNDS, foreground_block
from dshape.templates.ideal import matrix_power
from dshape.templates.separable import Templates

_LEAST_BEAM = 1e-6  # a probe grows as one over the beam, and must stay within float32


class Spill:
    """The outer part of the probes, and the jobs of the right Q by each foreground's chunk.

    `inner` is the ideal W, shape (l, field, field).
    """

    def __init__(
        self, templates: Templates, experiment: Experiment, spectra: Spectra, inner: np.ndarray
    ) -> None:
        (lmin, lmax), fields = experiment._range(0), experiment.fields
        beam = np.maximum(abs(experiment.beam[0]), _LEAST_BEAM)
        self._reach, l = len(beam) - 1, np.arange(len(beam))
        # Any weight gives the same mean. This one is quiet: the probes' maps go on as white.
        edge = l.clip(lmin, lmax)
        power = beam[edge] ** 2 * spectra.tt[edge] + experiment.noise[0, edge]
        self._outer = np.zeros((len(l), len(fields), len(fields)))
        self._outer[:, 0, 0] = ((l != edge) & (l >= 2)) * beam**2 / power
        weight = self._outer.copy()
        weight[: len(inner)] += inner
        root, nothing = matrix_power(weight, 0.5), np.zeros(1)
        self.jobs: dict[range, Job] = {}
        for name in FOREGROUNDS.keys() & templates.direct:
            block = foreground_block(name, 0, fields, root)
            whole = Templates((block,), self._reach, (name,), nothing, nothing)
            self.jobs[templates.span(name)] = right_job(whole, range(1))

    def widened(
        self, alpha: np.ndarray, inverse: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the outer modes to α and A⁻¹α, each (2, field, lm)."""
        outer, outer_inverse = probes(self._outer, rng)
        outer += resize(alpha, self._reach)
        outer_inverse += resize(inverse, self._reach)
        return outer, outer_inverse
