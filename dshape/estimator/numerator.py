"""The linear term of the numerator, and inner products of harmonic coefficients."""

from collections.abc import Iterator

import numpy as np

from dshape.estimator.grid import term_limits
from dshape.estimator.jobs import Job, block_job, every_leg
from dshape.estimator.passes import Pass
from dshape.sky.alm import alm_lmax, multiplicity, resize
from dshape.sky.seen import Seen
from dshape.templates.separable import Role, Templates

ALWAYS_SOFT = 64  # multipoles that cost too little to leave out
_PIECE = 2**14  # coefficients taken to double precision at once


def soft_lmax(lmax: int) -> int:
    """Return the band limit of the soft Q̄. A mask's mean field falls as l⁻³."""
    return max(lmax // 4, min(lmax, ALWAYS_SOFT))


def soft_job(
    templates: Templates, outputs: range, n_skies: int, cubic: bool, seen: Seen | None = None
) -> Job:
    """Return the job of Σ Q[x, x] with only soft legs open, and of the `cubic` terms beside it."""
    lmax, passes = soft_lmax(templates.lmax), []
    for block in templates.restrict(outputs):
        shares, cut = every_leg(block), lmax
        if templates.outputs[outputs.start + block.terms.output[0]].role is Role.BIN:
            # Only the softest leg of each term, and its equals: the cubic term forms their pair.
            shares, limits = 1.0 * (block.terms.legs == block.terms.legs[:, :1]), term_limits(block)
            cut = min(lmax, max(limits.max() // 3, ALWAYS_SOFT), limits[:, 0].max())
        opened = block.filtered(np.ones(cut + 1))
        passes.append(
            Pass(block, opened, shares, n_skies, cubic=cubic, seen=seen, coarsest=block.degree)
        )
    return block_job(passes, len(outputs), templates.lmax, lmax)


def piece_length(length: int, n_pieces: int = 1) -> int:
    """Return how many of `length` coefficients are in each of the `real_pieces`."""
    return max(1, min(_PIECE, length // n_pieces))


def real_pieces(
    left: np.ndarray, right: np.ndarray, n_pieces: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield `n_pieces` or more real (i, k) and (j, k), whose products sum to Σ left* right."""
    counts = np.tile(multiplicity(alm_lmax(left)), left.shape[1])
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    size = piece_length(len(counts), n_pieces)
    for start in range(0, len(counts), size):
        piece = slice(start, start + size)
        rows = left[:, piece].astype(complex, order="C") * counts[piece]
        yield rows.view(float), right[:, piece].astype(complex, order="C").view(float)


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Σ_lm left* right over all m, shape (i, j), for (i, field, lm) and (j, field, lm)."""
    return sum((a @ b.T for a, b in real_pieces(left, right)), np.zeros((len(left), len(right))))


def linear_term(weighted: np.ndarray, q_mean: np.ndarray) -> np.ndarray:
    """Return −(1/2) ã·Q̄, shape (sky, output). Q̄ may end below the skies."""
    if weighted.shape[-1] > q_mean.shape[-1]:
        weighted = resize(weighted, alm_lmax(q_mean))
    return -0.5 * inner_products(weighted, q_mean)
