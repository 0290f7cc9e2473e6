"""Templates at given multipoles, and from them the ideal Fisher matrix."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dshape.estimator._jit import kernel
from dshape.estimator._separable import Block, Terms
from dshape.estimator._triples import Triples

_ORDERS = np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]])
_VALUES_AT_ONCE = 2**22


def matrix_power(matrices: np.ndarray, power: float) -> np.ndarray:
    """Raise symmetric matrices (l, field, field) to `power`, leaving null directions at zero."""
    values, vectors = np.linalg.eigh(matrices)
    positive = values > 1e-14 * values.max(axis=1, keepdims=True) + 1e-200
    scaled = np.where(positive, np.where(positive, values, 1) ** power, 0)
    return np.einsum("lak,lk,lbk->lab", vectors, scaled, vectors)


@kernel
def _evaluate(
    l: np.ndarray,
    filters: np.ndarray,
    leg_lmax: np.ndarray,
    legs: np.ndarray,
    output: np.ndarray,
    coefficient: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each term's reduced bispectrum to `out` (triple, output, field³)."""
    n_fields, n_radii = filters.shape[2:]
    zero = filters.dtype.type(0)
    for t in range(len(l)):
        l1, l2, l3 = l[t, 0], l[t, 1], l[t, 2]
        for term in range(len(legs)):
            n, factor = output[term], coefficient[term]
            for order in range(6):
                a = legs[term, _ORDERS[order, 0]]
                b = legs[term, _ORDERS[order, 1]]
                c = legs[term, _ORDERS[order, 2]]
                if l3 > leg_lmax[c] or l2 > leg_lmax[b] or l1 > leg_lmax[a]:
                    continue
                if n_fields == 1:
                    total = zero
                    for r in range(n_radii):
                        total += filters[l1, a, 0, r] * filters[l2, b, 0, r] * filters[l3, c, 0, r]
                    out[t, n, 0] += factor * total
                    continue
                ttt = tte = tet = tee = ett = ete = eet = eee = zero
                for r in range(n_radii):
                    t1, e1 = filters[l1, a, 0, r], filters[l1, a, 1, r]
                    t2, e2 = filters[l2, b, 0, r], filters[l2, b, 1, r]
                    t3, e3 = filters[l3, c, 0, r], filters[l3, c, 1, r]
                    ttt += t1 * t2 * t3
                    tte += t1 * t2 * e3
                    tet += t1 * e2 * t3
                    tee += t1 * e2 * e3
                    ett += e1 * t2 * t3
                    ete += e1 * t2 * e3
                    eet += e1 * e2 * t3
                    eee += e1 * e2 * e3
                for index, total in enumerate((ttt, tte, tet, tee, ett, ete, eet, eee)):
                    out[t, n, index] += factor * total


@dataclasses.dataclass(frozen=True, eq=False)
class Whitened:
    """Terms with their legs in full, shape (l, leg, field, r), each multiplied by √W."""

    filters: np.ndarray
    leg_lmax: np.ndarray
    terms: Terms

    @classmethod
    def of(
        cls, filters: np.ndarray, leg_lmax: np.ndarray, terms: Terms, root_weight: np.ndarray | None
    ) -> "Whitened":
        """Whiten `filters` with `root_weight` (l, field, field); None if they are white."""
        n_radii = filters.shape[-1]
        # Zeros pad the radii to whole vectors, which spares the kernel its scalar remainder.
        padded = np.zeros((*filters.shape[:-1], -(-n_radii // 16) * 16), filters.dtype)
        speck = 10 * np.cbrt(np.finfo(filters.dtype).tiny)  # its cube would be a slow subnormal
        for l, row in enumerate(padded):
            row[..., :n_radii] = filters[l] if root_weight is None else root_weight[l] @ filters[l]
            row[abs(row) < speck] = 0
        return cls(padded, leg_lmax, terms)

    @classmethod
    def of_block(cls, block: Block, root_weight: np.ndarray) -> "Whitened":
        """Whiten the legs of `block`."""
        return cls.of(block.filters(), block.leg_lmax, block.terms, root_weight)


def template_values(parts: Sequence[Whitened], triples: Triples, n_outputs: int) -> np.ndarray:
    """Return v of shape (triple × field³, output), such that the Fisher sum is vᵀv."""
    out = np.zeros((len(triples), n_outputs, parts[0].filters.shape[2] ** 3))
    for part in parts:
        terms = part.terms
        _evaluate(
            triples.l, part.filters, part.leg_lmax, terms.legs, terms.output, terms.coefficient, out
        )
    out *= np.sqrt(triples.weight)[:, None, None]
    return out.transpose(0, 2, 1).reshape(-1, n_outputs)


def ideal_fisher(parts: Sequence[Whitened], triples: Triples, n_outputs: int) -> np.ndarray:
    """Return the full-sky Fisher matrix (output, output) summed over `triples`."""
    fisher = np.zeros((n_outputs, n_outputs))
    step = max(64, _VALUES_AT_ONCE // (8 * n_outputs))
    for start in range(0, len(triples), step):
        values = template_values(parts, triples[start : start + step], n_outputs)
        fisher += values.T @ values
    return fisher
