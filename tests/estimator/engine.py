"""The engine's jobs as plain functions of skies."""

from dshape.estimator.jobs import cubic_job, q_job


def cubic_of(templates):
    job = cubic_job(templates, range(len(templates)), 1)
    return lambda sky: job([sky])[0][0]


def q_of(templates, outputs, crossed):
    return lambda skies: q_job(templates, outputs, len(skies), crossed)(skies)[1]
