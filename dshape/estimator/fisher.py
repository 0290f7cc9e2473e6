"""A Fisher matrix with its Monte Carlo error, and its inverse."""

import dataclasses

import numpy as np

from dshape.templates.distance import DEGENERATE
from dshape.templates.octaves import NO_INFORMATION

ENOUGH_DRAWS = 4  # for their own scatter to give the error
MOST_DRAWS = 10  # by default
_WANTED = 2.5e-3  # the noise that is allowed in a typical Fisher error
_NOISE_LMAX = 1.35  # that noise from one draw of one field on the full sky, times lmax


@dataclasses.dataclass(frozen=True, eq=False)
class Fisher:
    """An estimate of the response ∂⟨N⟩/∂s, which is symmetric only if W is.

    Parameters
    ----------
    response
        Shape (output, output). Rows are numerators, and columns signals.
    deviations
        Shape (n, output, output). The variance of any linear function of `response` is the sum of
        its squares over these.
    """

    response: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, deviations: np.ndarray | None = None) -> "Fisher":
        """Average independent `draws` (draw, output, output).

        The error of a few comes from their own `deviations` (draw, n, output, output), if they have
        any. A single draw without them stands for an exact matrix.
        """
        mean, n = draws.mean(axis=0), len(draws)
        if deviations is not None and n < ENOUGH_DRAWS:
            return cls(mean, deviations.reshape(-1, *mean.shape) / n)
        deviations = draws - mean
        deviations /= np.sqrt(max(1, n * (n - 1)))
        return cls(mean, deviations)

    @property
    def symmetric(self) -> np.ndarray:
        """The symmetric part of the mean."""
        return _symmetric(self.response)

    @property
    def standard_error(self) -> np.ndarray:
        """The Monte Carlo error of each element of `symmetric`."""
        return np.sqrt(sum((_symmetric(one) ** 2 for one in self.deviations), 0 * self.response))

    def part(self, outputs: np.ndarray) -> "Fisher":
        """Return the matrix of some outputs, which shares this one's memory if they are a run."""
        if len(outputs) and (np.diff(outputs) == 1).all():
            run = slice(outputs[0], outputs[-1] + 1)
            return Fisher(self.response[run, run], self.deviations[:, run, run])
        draws = np.arange(len(self.deviations))
        return Fisher(
            self.response[np.ix_(outputs, outputs)],
            self.deviations[np.ix_(draws, outputs, outputs)],
        )

    def informative(self) -> np.ndarray:
        """Return which outputs add information to the others, as booleans.

        A pivoted Cholesky factorisation takes the output that adds most, until none adds a share
        of its norm above round-off, and above the Monte Carlo error of that share.
        """
        norm = np.diag(self.response)
        candidate = norm > max(0.0, NO_INFORMATION * norm.max())
        scale = np.where(candidate, norm, np.inf) ** -0.5
        correlation = self.symmetric * np.outer(scale, scale)
        kept = np.zeros(len(norm), dtype=bool)
        # Row n of `directions` is the combination of outputs that the n-th kept one adds.
        factor, directions = np.zeros((2, len(norm), len(norm)))
        # Ties go to the bin with the most information.
        residual = candidate * (1 + 1e-9 * norm / (norm.max() or 1))
        while residual[best := np.argmax(residual)] > DEGENERATE:
            n, pivot = kept.sum(), residual[best]
            residual[best] = 0
            direction = -factor[:n, best] @ directions[:n]
            direction[best] += 1
            shares = self.deviations @ (direction * scale) @ (direction * scale)
            if pivot > np.linalg.norm(shares, axis=0):
                kept[best] = True
                directions[n] = direction / np.sqrt(pivot)
                factor[n] = correlation @ directions[n]
                residual -= factor[n] ** 2
        return kept

    def solve(self, numerators: np.ndarray) -> np.ndarray:
        """Return response⁻¹ `numerators`, for shape (output, n)."""
        scale = np.diag(self.response)[:, None] ** -0.5
        return scale * np.linalg.solve(self.response * scale * scale.T, scale * numerators)

    def error_uncertainty(self) -> np.ndarray:
        """Return the relative Monte Carlo error of each √(F⁻¹)_NN, to first order."""
        inverse = Fisher(self.symmetric, self.deviations).solve(np.eye(len(self.response)))
        variances = np.array([((inverse @ one) * inverse).sum(axis=1) for one in self.deviations])
        return np.linalg.norm(variances, axis=0) / np.diag(inverse) / 2


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def draws_for(noise: float) -> int:
    """Return how many draws are needed, given the relative `noise` of an error from one."""
    return int(np.clip(np.ceil((noise / _WANTED) ** 2), 1, MOST_DRAWS))


def expected_noise(lmax: int, n_fields: int, f_sky: float) -> float:
    """Return roughly the relative noise of a typical Fisher error from one corrected draw."""
    return _NOISE_LMAX / lmax * float(np.sqrt((3 - 2 * min(1, f_sky)) / f_sky / n_fields))
