"""The exact normalisation of one fit from the triplets, by Monte Carlo.

A fit's numerator is that of one template, the sum of the triplets with its weights. The model is
nearly another such sum. So its true response takes one left Q and one right Q for each draw, where
the bins take one of each for every bin.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np

from dshape.estimator.draws import left_job, probes, responses, right_job
from dshape.estimator.fisher import Fisher
from dshape.estimator.soft_modes import GROUPS, SoftModes
from dshape.pipeline.description import Group
from dshape.pipeline.graph.known_answers import check_map_kernels
from dshape.pipeline.result.triplets import OneFit
from dshape.pipeline.store.handle import Handle
from dshape.sky.gaussian import random_stream
from dshape.templates.separable import Templates, joined
from dshape.templates.triplets import triplet_templates

_PURPOSE = "normalisation"  # its probes are independent of those of the run's own draws


def true_response(handle: Handle, group: Group, fit: OneFit, count: int) -> tuple[float, float]:
    """Return the mean numerator of `fit` for its model, and its error, from `count` draws."""
    apart, whole = triplet_templates(group.templates, group.binning).projected, group.templates
    parts = [(apart.summed(amplitudes), range(1)) for amplitudes in (fit.signal, fit.weights)]
    parts += [(whole.projected, whole.span(label)) for label in fit.contaminants]
    setting = dask.delayed([_Setting(handle, group.key.folder, joined(parts))], traverse=False)[0]
    factors = np.array([1, *fit.contaminants.values()])

    def task(method: Any, *arguments: Any) -> Any:
        return dask.delayed(method, name=f"{_PURPOSE}{method.__name__}")(setting, *arguments)

    draws = []
    for index in range(count):
        means = [task(_Setting._mean_moments, index, number) for number in range(GROUPS)]
        sides = task(_Setting._left, index), task(_Setting._right, index)
        draws.append(task(_Setting._draw, *sides, means, factors))
    found = fit.correction * np.array(dask.compute(*draws))[..., None, None]
    response = Fisher.of(found[:, 0], found[:, 1:])
    return response.response.item(), response.standard_error.item()


@dataclasses.dataclass(frozen=True, eq=False)
class _Setting:
    """What every task needs. The `templates` are the model's, the fit's, and any contaminants'."""

    handle: Handle
    folder: str
    templates: Templates

    @property
    def _group(self) -> Group:
        check_map_kernels()
        return dataclasses.replace(self.handle.open().group(self.folder), templates=self.templates)

    @property
    def _soft_modes(self) -> SoftModes:
        return self._group.soft_modes

    def _stream(self, purpose: str, index: int) -> np.random.Generator:
        return random_stream(self._group.observation.draw_settings.seed, purpose, index)

    def _probes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        return probes(self._group.observation.weight, self._stream(_PURPOSE, index))

    def _left(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the left Q of all but the model, and the moments of the draw's soft modes."""
        group, (alpha, inverse) = self._group, self._probes(index)
        weighted = np.array([*map(group.observation.weighting.response, alpha)], np.complex64)
        jobs = (group.job(left_job, range(n, n + 1)) for n in range(1, len(self.templates)))
        q = np.concatenate([job([*weighted])[1] for job in jobs])
        return q, group.soft_modes.moments(weighted, inverse)

    def _right(self, index: int) -> np.ndarray:
        group = self._group
        (q,) = group.job(right_job, range(1))([*self._probes(index)[1]])[1]
        return group.observation.weighting.response(q)[None]

    def _mean_moments(self, index: int, number: int) -> np.ndarray:
        rng = self._stream(f"soft modes of {_PURPOSE} {index}", number)
        return self._soft_modes.mean_moments(self._group.observation.weighting, rng)

    def _draw(
        self,
        left: tuple[np.ndarray, np.ndarray],
        right: np.ndarray,
        means: Sequence[np.ndarray],
        factors: np.ndarray,
    ) -> np.ndarray:
        """Return the response of the sum of the left sides with `factors`, and its deviations."""
        model, sums = self._soft_modes, responses(left[0], right)[..., 0] @ factors
        modelled = model.responses(np.array([left[1], *means]))[:, 1:, 0] @ factors
        draw, deviations = model.corrected(sums[0], sums[1:], modelled)
        return np.r_[draw, deviations]
