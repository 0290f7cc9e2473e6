"""Between the band tensor T_abc = ∫ dΩ M_a M_b M_c and the templates that its basis holds.

A tensor is kept as its distinct *entries*: those with a ≤ b ≤ c whose bands can close a triangle.
The rest are zero.
"""

import itertools
from functools import cached_property

import numpy as np

from dshape.templates.bands import Basis, closing_bands
from dshape.templates.separable import Block, Templates

_VALUES_AT_ONCE = 2**22


class Entries:
    """The order of a stored tensor: by c, then b, then a."""

    def __init__(self, basis: Basis) -> None:
        self._n, bands = len(basis), basis.band_of_function
        lowest = np.full((len(basis.counts),) * 2, self._n)
        for a, b, c in closing_bands(basis.edges, basis.counts):
            lowest[c, b] = min(lowest[c, b], basis.starts[a])
        self._lowest = lowest[np.ix_(bands, bands)]  # the first a of each (c, b)
        self._lengths = np.tril(np.arange(self._n) + 1 - self._lowest).clip(0)
        self._starts = np.cumsum(self._lengths).reshape(self._lengths.shape) - self._lengths

    def __len__(self) -> int:
        return int(self._lengths.sum())

    def places(self, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Return the entry of each a ≤ b ≤ c, or −1 if there is none."""
        offset = a - self._lowest[c, b]
        return np.where((offset >= 0) & (a <= b) & (b <= c), self._starts[c, b] + offset, -1)

    @cached_property
    def functions(self) -> np.ndarray:
        """The a, b and c of each entry, shape (3, entry)."""
        pair = np.repeat(np.arange(self._lengths.size), self._lengths.ravel())
        a = np.arange(len(pair)) + (self._lowest - self._starts).ravel()[pair]
        return np.array([a, pair % self._n, pair // self._n], np.int16)

    def whole(self, tensor: np.ndarray, dtype: type = float) -> np.ndarray:
        """Return a `tensor` (entry,) in full, shape (a, b, c)."""
        whole: np.ndarray = np.zeros((self._n,) * 3, dtype)
        for order in itertools.permutations(self.functions):
            whole[order] = tensor
        return whole


class Contraction:
    """The held outputs of some `templates`, as combinations of the entries of a tensor."""

    def __init__(self, templates: Templates) -> None:
        assert templates.basis is not None
        self.entries, self._n = Entries(templates.basis), len(templates.basis)
        self._n_outputs, self._basis = len(templates), templates.basis
        self._blocks = [b for b in templates.blocks if b.terms.output[0] in templates.held]

    @property
    def n_bytes(self) -> int:
        """The memory that a call takes."""
        legs = sum(len(block.labels) * len(block.radii) for block in self._blocks)
        each = max(
            len(b.radii) * len(b.labels) * max(self._n, len(b.labels)) ** 2 for b in self._blocks
        )
        return 8 * (2 * self._n**3 + 2 * min(each, _VALUES_AT_ONCE) + legs * self._n) + 40 * len(
            self.entries
        )

    @cached_property
    def _legs(self) -> list[np.ndarray]:
        """Each block's legs in the basis, shape (r, leg, function), to the last that they reach."""
        return [*map(self._expanded, self._blocks)]

    def _expanded(self, block: Block) -> np.ndarray:
        parts = [f.expansion @ self._basis.coefficients(f.basis).T for f in block.families]
        n = max(part.shape[2] for part in parts)
        padded = [np.pad(part, [(0, 0), (0, 0), (0, n - part.shape[2])]) for part in parts]
        return np.concatenate(padded).swapaxes(0, 1).copy()

    def __call__(self, tensor: np.ndarray) -> np.ndarray:
        """Return (1/6) B·T, shape (output,), for a `tensor` (entry,). Loose outputs are zero."""
        whole, out = self.entries.whole(tensor), np.zeros(self._n_outputs)
        for block, legs in zip(self._blocks, self._legs, strict=True):
            terms, n = block.terms, legs.shape[2]
            hardest, third = np.unique(terms.legs[:, 2], return_inverse=True)
            flat, sums = whole[:n, :n, :n].reshape(n, n * n), 0
            step = max(1, _VALUES_AT_ONCE // max(1, len(hardest) * max(n, legs.shape[1]) ** 2))
            for own in np.split(legs, range(step, len(legs), step)):
                closed = np.tensordot(own[:, hardest], flat, 1).reshape(
                    len(own), len(hardest), n, n
                )
                sums += (own[:, None] @ closed @ own[:, None].swapaxes(2, 3)).sum(axis=0)
            values = np.asarray(sums)[third, terms.legs[:, 0], terms.legs[:, 1]]
            out += np.bincount(terms.output, terms.coefficient * values, len(out))
        return out

    def template(self, output: int) -> np.ndarray:
        """Return B of one `output` in full, (a, b, c), and zero where a tensor has no entry."""
        part = np.zeros((self._n,) * 3)
        for block, legs in zip(self._blocks, self._legs, strict=True):
            terms, n = block.terms[block.terms.output == output], legs.shape[2]
            for c in np.unique(terms.legs[:, 2]):
                own = terms[terms.legs[:, 2] == c]
                first = legs[:, own.legs[:, 0]] * own.coefficient[:, None]
                pairs = first.swapaxes(1, 2) @ legs[:, own.legs[:, 1]]
                part[:n, :n, :n] += np.tensordot(pairs, legs[:, c], (0, 0))
        orders = itertools.permutations(self.entries.functions)
        return self.entries.whole(np.sum([part[order] for order in orders], axis=0))
