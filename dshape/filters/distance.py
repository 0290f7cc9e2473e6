"""The Fisher distance F(B − B′)/F(B) of Smith & Zaldarriaga (2011), and searches that meet it."""

import bisect
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dshape.filters.dense import Compressor, Dense
from dshape.filters.ideal import Whitened, template_values
from dshape.filters.separable import Block, Terms
from dshape.filters.triples import Triples, choose_triples

_SEARCH_TRIPLES = 2048
_CHECK_TRIPLES = 8192
_LOSSES = 10 ** np.arange(-1.5, -13, -0.25)


class Gauge:
    """Measures how far approximations to the templates of `exact` are from them.

    Attributes
    ----------
    outputs
        The outputs that `exact` adds to. Every array of the gauge runs over these.
    norm
        The Fisher norm of what it adds.
    """

    def __init__(self, exact: Dense, lmin: int, effort: int = 1) -> None:
        self.exact = exact
        self.outputs, output = np.unique(exact.terms.output, return_inverse=True)
        self._terms = Terms(exact.terms.legs, output, exact.terms.coefficient)
        self._whitened = dataclasses.replace(exact.whitened(), terms=self._terms)
        lmax = max(lmin + 1, self._whitened.leg_lmax.max())
        self._triples = choose_triples(lmin, lmax, effort * _SEARCH_TRIPLES, seed=1)
        self._values = self._evaluate(self._whitened, self._triples)
        self.norm = (self._values**2).sum(axis=0)

    def _evaluate(self, part: Whitened, triples: Triples) -> np.ndarray:
        return template_values([part], triples, len(self.outputs))

    def _error(self, part: Whitened) -> np.ndarray:
        return ((self._evaluate(part, self._triples) - self._values) ** 2).sum(axis=0)

    def _thinned(self, factors: np.ndarray) -> Whitened:
        kept = np.flatnonzero(factors)
        filters = self._whitened.filters
        filters = filters[..., kept] * np.cbrt(factors[kept]).astype(filters.dtype)
        return Whitened.of(filters, self._whitened.leg_lmax, self._terms, None)

    def first_rule(self, rules: Sequence[np.ndarray], allowed: np.ndarray) -> int:
        """Return the index of the first factors (r,) on the weights that err within `allowed`."""
        return _first(len(rules), lambda n: (self._error(self._thinned(rules[n])) <= allowed).all())

    def greedy_rule(self, allowed: np.ndarray) -> np.ndarray:
        """Return factors (r,) on the weights, zero for most radii, that err within `allowed`.

        Radii are added one by one, each the one that most lowers the summed error once all the
        weights are fitted again (Smith & Zaldarriaga 2011).
        """
        gram = self._radial_gram() / allowed[:, None, None]
        total = gram.sum(axis=0)
        n = len(total)
        chosen: list[int] = []
        remaining, factors = total.copy(), np.zeros(n)
        while (np.einsum("r,nrs,s->n", 1 - factors, gram, 1 - factors) > 1).any():
            pivots = np.diag(remaining)
            useful = pivots > 1e-11 * np.diag(total)
            if not useful.any():
                return np.ones(n)
            gain = remaining.sum(axis=1) ** 2 / np.where(useful, pivots, np.inf)
            chosen.append(best := int(np.argmax(gain)))
            remaining = remaining - np.outer(remaining[best], remaining[best]) / pivots[best]
            factors[chosen] = np.linalg.solve(total[np.ix_(chosen, chosen)], total[chosen].sum(1))
        return factors if chosen else np.eye(n)[np.argmax(np.diag(total))]

    def _radial_gram(self) -> np.ndarray:
        """Return the Fisher products of what each radius adds, shape (output, r, r)."""
        n = len(self.exact.radii)
        singles = [self._thinned(unit) for unit in np.eye(n)]
        gram = np.zeros((len(self.outputs), n, n))
        step = max(8, 2**21 // (n * len(self.outputs)))
        for start in range(0, len(self._triples), step):
            triples = self._triples[start : start + step]
            values = np.stack([self._evaluate(single, triples).T for single in singles], axis=1)
            gram += values @ values.swapaxes(1, 2)
        return gram

    def compress(self, factors: np.ndarray, allowed: np.ndarray) -> Block:
        """Return the smallest block on the rule `factors` whose whole error is within `allowed`."""
        compressor = Compressor(self.exact.reweighted(factors))

        def close_enough(level: int) -> bool:
            part = Whitened.of_block(compressor.block(_LOSSES[level]), self.exact.root_weight)
            return bool(
                (self._error(dataclasses.replace(part, terms=self._terms)) <= allowed).all()
            )

        return compressor.block(_LOSSES[_first(len(_LOSSES), close_enough)])


def _first(count: int, holds: Callable[[int], object]) -> int:
    """Bisect for the first index at which `holds`, taking the last for granted."""
    return bisect.bisect_left(range(count - 1), True, key=lambda index: bool(holds(index)))


def distances(
    exact: Sequence[Dense], blocks: Sequence[Block], lmin: int, n_outputs: int
) -> np.ndarray:
    """Return the relative distance of each output, on other triples than any search has seen."""
    references = [dense.whitened() for dense in exact]
    parts = [
        Whitened.of_block(b, dense.root_weight) for b, dense in zip(blocks, exact, strict=True)
    ]
    lmax = max(lmin + 1, *(reference.leg_lmax.max() for reference in references))
    triples = choose_triples(lmin, lmax, _CHECK_TRIPLES, seed=2)
    norm, error = np.zeros((2, n_outputs))
    for start in range(0, len(triples), 256):
        some = triples[start : start + 256]
        values = template_values(references, some, n_outputs)
        norm += (values**2).sum(axis=0)
        error += ((template_values(parts, some, n_outputs) - values) ** 2).sum(axis=0)
    return error / np.where(norm > 0, norm, np.inf)
