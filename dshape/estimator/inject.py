"""Giving a Gaussian sky a bispectrum."""

import numpy as np

from dshape.estimator.jobs import block_job, every_leg
from dshape.estimator.passes import Pass
from dshape.sky.alm import alm_lmax, apply_matrix, resize
from dshape.templates.ideal import matrix_power
from dshape.templates.separable import Templates


def non_gaussian_part(
    sky: np.ndarray, covariance: np.ndarray, templates: Templates, amplitudes: np.ndarray
) -> np.ndarray:
    """Return (1/6) Q[C⁻¹a, C⁻¹a], which added to `sky` gives it the bispectrum Σ amplitudes B.

    This holds to first order in the amplitudes (Smith & Zaldarriaga 2011).
    `sky` is the beam-free Gaussian a, shape (field, lm), up to the templates' lmax or beyond.
    `covariance` is its C_l, shape (l, field, field), and `amplitudes` has shape (output,).
    """
    weighted = apply_matrix(matrix_power(covariance, -1), resize(sky, templates.lmax))
    total = np.zeros_like(weighted)
    for block in templates.combine(amplitudes):
        job = block_job(
            [Pass(block, block, every_leg(block), 1)], 1, templates.lmax, templates.lmax
        )
        total += job([weighted])[1][0]
    return resize(total / 6, alm_lmax(sky))
