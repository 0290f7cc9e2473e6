"""The random fields of the Monte Carlo Fisher matrix, and the inverse of any Fisher matrix."""

import dataclasses

import numpy as np

from dshape.filters.build import NO_INFORMATION
from dshape.filters.ideal import matrix_power
from dshape.sky.alm import alm_size, apply_matrix

# A bin holds no information if the other bins explain all but this share of its norm.
_DEGENERATE = 1e-6


def probes(weight: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw two fields α with covariance A = `weight`⁻¹, and return α and A⁻¹α, (2, field, lm).

    F = (1/6) ⟨Q[Wα1, Wα2]† W Q[A⁻¹α1, A⁻¹α2]⟩ for any such fields. Theirs are random phases on
    fixed amplitudes, which spares F the cosmic variance of the few modes in a soft leg.
    """
    lmax = len(weight) - 1
    unit = np.exp(2j * np.pi * rng.random((2, weight.shape[1], alm_size(lmax))))
    unit[..., : lmax + 1] = np.where(unit[..., : lmax + 1].real < 0, -1, 1)
    alpha, inverse = (
        np.array([apply_matrix(root, field) for field in unit])
        for root in (matrix_power(weight, -0.5), matrix_power(weight, 0.5))
    )
    return alpha, inverse


@dataclasses.dataclass(frozen=True, eq=False)
class Fisher:
    """Independent estimates (realisation, output, output) of the response ∂⟨N⟩/∂s.

    It is symmetric only if W is. A single realisation stands for an exact matrix.
    """

    realisations: np.ndarray

    @property
    def response(self) -> np.ndarray:
        """The mean. Rows are numerators, and columns signals."""
        return self.realisations.mean(axis=0)

    @property
    def symmetric(self) -> np.ndarray:
        """The symmetric part of the mean."""
        return _symmetric(self.response)

    @property
    def standard_error(self) -> np.ndarray:
        """The Monte Carlo error of each element of `symmetric`."""
        return _standard_error(_symmetric(self.realisations))

    def part(self, outputs: np.ndarray) -> "Fisher":
        """Return the matrix of some outputs."""
        return Fisher(self.realisations[:, outputs[:, None], outputs])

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
        while residual[best := np.argmax(residual)] > _DEGENERATE:
            n, pivot = kept.sum(), residual[best]
            residual[best] = 0
            direction = -factor[:n, best] @ directions[:n]
            direction[best] += 1
            shares = self.realisations @ (direction * scale) @ (direction * scale)
            if pivot > _standard_error(shares):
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
        inverse = Fisher(self.symmetric[None]).solve(np.eye(self.realisations.shape[1]))
        variances = np.array([((inverse @ one) * inverse).sum(axis=1) for one in self.realisations])
        return _standard_error(variances) / np.diag(inverse) / 2


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def _standard_error(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return np.zeros(values.shape[1:])
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))
