"""The three covariances of a binned shape, on plain arrays over the informative bins.

Fisher matrices and covariances have shape (bin, bin), and the simulations' estimates (sim, bin).
"""

import numpy as np

from dshape._errors import InputError

# A Cholesky pivot of the correlation matrix below this is round-off, not information.
_SMALLEST_PIVOT = 1e-14


def whitener(matrix: np.ndarray, name: str) -> np.ndarray:
    """Return the lower triangular W for which ``W @ matrix @ W.T`` is the identity.

    `matrix` is symmetric and positive definite, shape (n, n), and an error calls it `name`.
    Variances span many orders of magnitude, so it is the correlation matrix that is factorised.
    """
    scale, factor = _factorise(matrix, name)
    return np.tril(np.linalg.inv(factor)) / scale


def _factorise(matrix: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the root of the diagonal, and the Cholesky factor of the correlation matrix."""
    problem = InputError(
        f"The {name} is not positive definite; leave out the bins that hold no information or "
        "repeat others, or use wider bins."
    )
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        raise problem
    scale = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(scale, scale)
    try:
        factor = np.linalg.cholesky((correlation + correlation.T) / 2)
    except np.linalg.LinAlgError:
        raise problem from None
    if (np.diag(factor) ** 2 < _SMALLEST_PIVOT).any():
        raise problem
    return scale, factor


def inverse_fisher(fisher: np.ndarray) -> np.ndarray:
    """Return the covariance of an optimal estimator."""
    root = whitener(fisher, "Fisher matrix")
    return root.T @ root


def sample_covariance(simulations: np.ndarray) -> np.ndarray:
    """Return the sample covariance, scaled so that its inverse is unbiased.

    The factor is (n − 1)/(n − p − 2) for n simulations of p bins (Hartlap et al. 2007).
    """
    n, p = simulations.shape
    check_simulations(simulations, p + 3, f"The sample covariance of {p} bins")
    residuals = simulations - simulations.mean(axis=0)
    return residuals.T @ residuals / (n - p - 2)


def hybrid_covariance(fisher: np.ndarray, simulations: np.ndarray) -> np.ndarray:
    """Return the Fisher matrix's correlations with the simulations' variances.

    With F = L Lᵀ, the components of Lᵀs are independent for an optimal estimator. Their variances
    are measured, and their correlations are taken to vanish.
    """
    check_simulations(simulations, 2, "The hybrid covariance")
    scale, factor = _factorise(fisher, "Fisher matrix")
    scatter = ((simulations * scale) @ factor).std(axis=0, ddof=1)
    root = scatter[:, None] * np.linalg.inv(factor) / scale
    return root.T @ root


def check_simulations(simulations: np.ndarray, needed: int, purpose: str) -> None:
    """Refuse estimates (sim, ...) that are too few for a `purpose`, or not finite."""
    if len(simulations) < needed:
        raise InputError(
            f"{purpose} needs at least {needed} simulations, and there are {len(simulations)}; "
            "raise monte_carlo.n_covariance, or choose another covariance."
        )
    if not np.isfinite(simulations).all():
        raise InputError(f"{purpose} needs finite simulations, and some are not; run them again.")
