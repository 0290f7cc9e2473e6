import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dshape import InputError
from dshape.inference.covariance import hybrid_covariance, inverse_fisher, sample_covariance

SCALE = np.array([1e-8, 1e-3, 1, 1e4])
FISHER = (0.6 ** abs(np.arange(4) - np.arange(4)[:, None]) + 0.1) * np.outer(SCALE, SCALE)


def test_inverse_survives_a_wide_range_of_variances():
    with mpmath.workdps(60):
        exact = np.array((mpmath.matrix(FISHER) ** -1).tolist(), dtype=float)
    assert_allclose(inverse_fisher(FISHER), exact, rtol=1e-12)


def test_sample_covariance_has_an_unbiased_inverse():
    draws = np.random.default_rng(0).standard_normal((3000, 14, 4))
    precision = np.mean([np.linalg.inv(sample_covariance(sims + 5)) for sims in draws], axis=0)
    assert_allclose(precision, np.eye(4), atol=0.04)  # 1.6 on the diagonal without the correction


def test_hybrid_rescales_the_modes_of_the_fisher_matrix():
    root = np.linalg.cholesky(FISHER)
    modes = np.random.default_rng(1).standard_normal((30, 4)) * [1, 2, 3, 4]
    hybrid = hybrid_covariance(FISHER, modes @ np.linalg.inv(root))
    assert_allclose(root.T @ hybrid @ root, np.diag(modes.var(axis=0, ddof=1)), atol=1e-9)


def test_refusals():
    with pytest.raises(InputError, match="at least 7 simulations"):
        sample_covariance(np.ones((6, 4)))
    with pytest.raises(InputError, match="at least 2 simulations"):
        hybrid_covariance(FISHER, np.ones((1, 4)))
    with pytest.raises(InputError, match="finite simulations"):
        hybrid_covariance(FISHER, np.full((5, 4), np.nan))
    with pytest.raises(InputError, match="not positive definite"):
        inverse_fisher(np.ones((2, 2)))
