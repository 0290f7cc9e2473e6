"""The engine's jobs as plain functions of skies."""

import numpy as np

from dshape.estimator.contraction import Contraction
from dshape.estimator.jobs import cubic_job, loose_runs, q_job
from dshape.estimator.tensor import tensor_job


def cubic_of(templates, seen=None):
    """Take what the basis holds from the band tensor, as a run does."""
    jobs = {run: cubic_job(templates, run, 1, seen) for run in loose_runs(templates)}
    tensor = tensor_job(templates, 1, True, False, seen) if len(templates.held) else None

    def cubic(sky):
        terms = Contraction(templates)(tensor([sky])[0][0]) if tensor else np.zeros(len(templates))
        for run, job in jobs.items():
            terms[run] = job([sky])[0][0]
        return terms

    return cubic


def q_of(templates, outputs, crossed):
    return lambda skies: q_job(templates, outputs, len(skies), crossed)(skies)[1]
