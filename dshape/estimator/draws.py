"""One draw of the Monte Carlo Fisher matrix: R = (1/6) ⟨Q[Wα1, Wα2]† W Q[A⁻¹α1, A⁻¹α2]⟩.

The right Q is symmetric in its legs, so the left need not be: a triangle may share its weight among
its three legs at will. An open soft leg has the cosmic variance of its few modes, so the left Q
opens a soft leg only where the triangle has no other.
"""

import numpy as np

from dshape.estimator.jobs import Job, block_job, every_leg, numerator_sky, q_job
from dshape.estimator.numerator import piece_length, real_pieces
from dshape.estimator.passes import Pass
from dshape.sky.alm import alm_lmax, alm_size, apply_matrix
from dshape.sky.seen import Seen
from dshape.templates.ideal import matrix_power
from dshape.templates.separable import Templates

SPLITS = 16  # independent samples of the hard modes' noise in one draw
_PIECES = 4 * SPLITS
_SOFT = 6  # a block's multipoles are soft up to its band limit over this


def unit_field(n_fields: int, lmax: int, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw random phases on unit amplitudes, shape (count, field, lm)."""
    unit = np.exp(2j * np.pi * rng.random((count, n_fields, alm_size(lmax))))
    unit[..., : lmax + 1] = np.where(unit[..., : lmax + 1].real < 0, -1, 1)
    return unit


def probes(weight: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw two fields α with covariance A = `weight`⁻¹, and return α and A⁻¹α, (2, field, lm).

    Fixed amplitudes spare R the cosmic variance of the closed legs, but for what the mask mixes.
    """
    unit = unit_field(weight.shape[1], len(weight) - 1, rng, 2)
    roots = matrix_power(weight, -0.5), matrix_power(weight, 0.5)
    alpha, inverse = (np.array([apply_matrix(root, field) for field in unit]) for root in roots)
    return alpha, inverse


def soft_cuts(templates: Templates) -> list[int]:
    """Return the last soft multipole of each block."""
    return [int(block.leg_lmax.max()) // _SOFT for block in templates.blocks]


def left_factors(cut: int, l: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the factors at `l` on the closed legs and on the open one, for two parts of Q.

    Averaged over which leg is open, their products sum to one for every triangle.
    """
    soft = l <= cut
    return [
        (np.where(soft, 1.5, 1.0), 1.0 * ~soft),
        (1.0 * soft, np.where(soft, 1.0, 0.75 * (l <= 2 * cut))),
    ]


def left_job(templates: Templates, outputs: range, seen: Seen | None = None) -> Job:
    """Return the job of the left Q, whose templates are the numerator's.

    Its grids are as coarse as they can be. What that adds to a draw is noise, which it reports.
    """
    passes, l, seen = [], np.arange(templates.lmax + 1), numerator_sky(templates, outputs, seen)
    for whole, cut in zip(templates.projected.blocks, soft_cuts(templates), strict=True):
        if block := whole.restrict(outputs):
            for factors in left_factors(cut, l)[: 1 + (cut >= 2)]:
                closed, opened = (block.filtered(np.trim_zeros(one, "b")) for one in factors)
                ranks = np.array([family.rank for family in closed.families])
                absent = (ranks == 0)[block.family_of_leg[block.terms.legs]]
                shares = every_leg(block) * (absent.sum(axis=1, keepdims=True) == absent)
                passes.append(Pass(closed, opened, shares, 2, crossed=True, seen=seen, coarsest=1))
    return block_job(passes, len(outputs), templates.lmax, templates.lmax)


def plain_left_job(templates: Templates, outputs: range, seen: Seen | None = None) -> Job:
    """Return the job of a left Q with every leg open."""
    return q_job(templates.projected, outputs, 2, True, numerator_sky(templates, outputs, seen))


def right_job(templates: Templates, outputs: range, seen: Seen | None = None) -> Job:
    """Return the job of the right Q, whose templates are the signals."""
    return q_job(templates, outputs, 2, True, seen if outputs.stop <= templates.n_bins else None)


def responses(left: np.ndarray, right: np.ndarray, n_splits: int = SPLITS) -> np.ndarray:
    """Return (1/6) `left`† `right`, then `n_splits` sums of zero mean, (1 + n_splits, i, j).

    Each of those takes some modes' real parts less their imaginary parts, with a random sign, so
    their squares add up to the variance that independent modes would give the first.
    """
    sums, rng = np.zeros((1 + n_splits, len(left), len(right))), np.random.default_rng(0)
    first, n_lm = 0, left.shape[-1]
    for number, (rows, columns) in enumerate(real_pieces(left, right, _PIECES)):
        sums[0] += rows @ columns.T
        if not n_splits:
            continue
        modes = np.arange(first, first := first + rows.shape[1] // 2) % n_lm
        # A coefficient with m = 0 has no imaginary part to take away.
        sign = rng.choice([-1.0, 1.0], len(modes)) * (modes > alm_lmax(left))
        sums[1 + number % n_splits] += (rows * np.outer(sign, [1, -1]).ravel()) @ columns.T
    sums /= 6
    return sums


def responses_bytes(n_left: int, n_right: int, length: int, n_splits: int) -> int:
    """Return the memory that `responses` takes, for Q with `length` coefficients each."""
    pieces = 16 * piece_length(length, _PIECES) * (3 * n_left + 2 * n_right)
    return 8 * (2 + n_splits) * n_left * n_right + pieces + 12 * length
