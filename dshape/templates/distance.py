"""The Fisher distance F(B − B′)/F(B) of Smith & Zaldarriaga (2011), and searches that meet it."""

import bisect
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dshape.templates.dense import Compressor, Dense
from dshape.templates.ideal import Whitened, template_values
from dshape.templates.separable import Block
from dshape.templates.triples import choose_triples

DEGENERATE = 1e-6  # a bin adds nothing if the others explain all but this share of its norm
_MOST_FOR_BLUR = 512  # outputs that the check's triples can tell apart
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
    reference
        The form in which `exact` is evaluated.
    """

    def __init__(self, exact: Dense, lmin: int, effort: int = 1) -> None:
        self.exact = exact
        self.outputs = np.unique(exact.terms.output)
        self.reference = exact.whitened()
        lmax = max(lmin + 1, self.reference.leg_lmax.max())
        self._triples = choose_triples(lmin, lmax, effort * _SEARCH_TRIPLES, seed=1)
        self._values = self._evaluate(self.reference)
        self.norm = (self._values**2).sum(axis=0)

    def _evaluate(self, part: Whitened) -> np.ndarray:
        return template_values([part.renumbered(self.outputs)], self._triples, len(self.outputs))

    def admits(self, part: Whitened, allowed: np.ndarray) -> bool:
        """Return whether another form of the same terms errs within `allowed`."""
        return bool((((self._evaluate(part) - self._values) ** 2).sum(axis=0) <= allowed).all())

    def narrowest(self, dense: Dense, r_star: float, allowed: np.ndarray) -> Dense:
        """Return `dense` on the narrowest window of radii about r_* that errs within `allowed`."""
        whole = self.reference if dense is self.exact else dense.whitened()
        offset = abs(dense.radii - r_star)
        windows = [1.0 * (offset <= width) for width in np.sort(offset)[1:]]
        first = _first(len(windows), lambda n: self.admits(whole.thinned(windows[n]), allowed))
        return dense.reweighted(windows[first])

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
        n, n_outputs = len(self.exact.radii), len(self.outputs)
        singles = [self.reference.thinned(unit).renumbered(self.outputs) for unit in np.eye(n)]
        gram = np.zeros((n_outputs, n, n))
        step = max(8, 2**21 // (n * n_outputs))
        for start in range(0, len(self._triples), step):
            some = self._triples[start : start + step]
            values = np.stack([template_values([s], some, n_outputs).T for s in singles], axis=1)
            gram += values @ values.swapaxes(1, 2)
        return gram

    def compress(
        self, dense: Dense, allowed: np.ndarray, lmax: int | None = None, margin: float = 1
    ) -> Block:
        """Return the smallest block of `dense` whose whole error is within `allowed`.

        A `margin` divides the loss of its legs further.
        """
        compressor = Compressor(dense)

        def close_enough(level: int) -> bool:
            block = compressor.block(_LOSSES[level], lmax)
            return self.admits(Whitened.of_block(block, dense.root_weight), allowed)

        return compressor.block(_LOSSES[_first(len(_LOSSES), close_enough)] / margin, lmax)


def gauge_bytes(n_outputs: int, n_fields: int) -> int:
    """Return the memory of a `Gauge`: the exact values, and others beside them, with a copy."""
    return 3 * 8 * _SEARCH_TRIPLES * n_fields**3 * n_outputs


def _first(count: int, holds: Callable[[int], bool]) -> int:
    """Bisect for the first index at which `holds`, taking the last for granted."""
    return bisect.bisect_left(range(count - 1), True, key=holds)


class Comparison:
    """Compares blocks with the `references`, on other triples than any search for a rule has seen.

    Attributes
    ----------
    norm
        Shape (output,): the Fisher norm of each reference, or infinity where it vanishes.
    duals
        Shape (bin, bin): each column combines the first `n_bins` outputs into the part of one that
        the others cannot explain, at unit norm. It is empty if there are too many to tell.
    """

    def __init__(
        self, references: Sequence[Whitened], root_weight: np.ndarray, n_outputs: int, n_bins: int
    ) -> None:
        self._references, self._root_weight = references, root_weight
        self._n_outputs, self._n_bins = n_outputs, n_bins
        lmin = int(np.flatnonzero(root_weight.any(axis=(1, 2)))[0])
        lmax = max(lmin + 1, *(reference.leg_lmax.max() for reference in references))
        triples = choose_triples(lmin, lmax, _CHECK_TRIPLES, seed=2)
        self._runs = [triples[start : start + 256] for start in range(0, len(triples), 256)]
        few = n_bins if n_bins <= _MOST_FOR_BLUR else 0
        self._kept = [*self._values(references)] if n_outputs <= _MOST_FOR_BLUR else []
        norm, gram = np.zeros(n_outputs), np.zeros((few, few))
        for values in self._kept or self._values(references):
            norm += (values**2).sum(axis=0)
            gram += values[:, :few].T @ values[:, :few]
        self.norm = np.where(norm > 0, norm, np.inf)
        scale = self.norm[:few, None] ** -0.5
        duals = scale * np.linalg.inv(gram * scale * scale.T + DEGENERATE * np.eye(few))
        own = ((gram @ duals) * duals).sum(axis=0)
        self.duals = duals / np.sqrt(np.where(own > 0, own, np.inf))

    @classmethod
    def of_blocks(
        cls, blocks: Sequence[Block], root_weight: np.ndarray, n_outputs: int, n_bins: int
    ) -> "Comparison":
        """Take `blocks` as the references."""
        references = [Whitened.of_block(block, root_weight) for block in blocks]
        return cls(references, root_weight, n_outputs, n_bins)

    def _values(self, parts: Sequence[Whitened]) -> Iterator[np.ndarray]:
        return (template_values(parts, some, self._n_outputs) for some in self._runs)

    def of(self, blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray]:
        """Return each template's relative distance (output,), and each bin's blur (bin,).

        That is the distance of its dual, or NaN if there is none.
        """
        distance, blur = np.zeros(self._n_outputs), np.zeros(len(self.duals))
        exact = self._kept or self._values(self._references)
        parts = [Whitened.of_block(block, self._root_weight) for block in blocks]
        for errors, values in zip(self._values(parts), exact, strict=True):
            errors -= values
            distance += (errors**2).sum(axis=0)
            blur += ((errors[:, : len(blur)] @ self.duals) ** 2).sum(axis=0)
        return distance / self.norm, blur if len(blur) else np.full(self._n_bins, np.nan)
