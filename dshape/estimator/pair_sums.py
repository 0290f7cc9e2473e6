"""The large scales of M_b M_c, summed over skies: the soft Q̄ of all that a basis holds.

They are stored as one flat array. For each l in turn it has a matrix (2l + 1, pair) over the pairs
that reach so far, in real harmonics: m = 0, then √2 times the real parts, and the imaginary ones.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dshape.estimator.contraction import Entries
from dshape.estimator.kernels.lanes import aligned
from dshape.estimator.numerator import ALWAYS_SOFT, soft_lmax
from dshape.estimator.packing import Layout, layout
from dshape.sky.alm import alm_lmax, alm_size
from dshape.templates.bands import Basis

Reader = Callable[[slice], np.ndarray]  # gives a part of some stored sums
READ_AT_ONCE = 2**23
_SOFTER = 3  # than the harder map of a pair, is the last l that is needed of their product
_SMOOTHEST = {128: 8, 256: 4, 2**30: 3}  # to each l, so many functions of a band are kept


def pair_cuts(basis: Basis, lmax: int) -> np.ndarray:
    """Return the last l that is kept of each product M_b M_c with b ≤ c, or −1, shape (b, c).

    The mean field of a small scale is smooth in the multipoles of the two maps. So it lies in the
    first few functions of their bands. On scales like those of the maps it is less than its noise.
    """
    bands = basis.band_of_function
    low, top, rank = (
        basis.edges[bands],
        basis.tops[bands],
        np.arange(len(basis)) - basis.starts[bands],
    )
    lengths = np.array([ALWAYS_SOFT, *_SMOOTHEST]).clip(None, soft_lmax(lmax))
    own = lengths[(rank[:, None] < [*_SMOOTHEST.values()]).sum(axis=1)]
    enough = lengths[np.searchsorted(lengths[:-1], top / _SOFTER)]
    cuts = np.minimum(np.minimum.outer(own, own), enough)
    return np.where(np.maximum(low - top[:, None], basis.edges[0]) <= cuts, cuts, -1)


class PairSums:
    """Their layout, for a `basis` and skies to `lmax`.

    Attributes
    ----------
    pairs, cuts
        Shapes (2, pair) and (pair,): b ≤ c, and the last l of each, which does not rise.
    tiers
        The runs of pairs that have one cut.
    """

    def __init__(self, basis: Basis, lmax: int) -> None:
        self._basis, pairs = basis, np.array(np.triu_indices(len(basis)))
        cuts = pair_cuts(basis, lmax)[*pairs]
        order = np.argsort(-cuts, kind="stable")[: np.count_nonzero(cuts >= 0)]
        self.pairs, self.cuts = pairs[:, order], cuts[order]
        ends = np.flatnonzero(np.diff(self.cuts, prepend=-1, append=-1))
        self.tiers = [*itertools.starmap(range, itertools.pairwise(ends))]
        self.lmax = int(self.cuts.max(initial=0))
        self._counts = np.searchsorted(-self.cuts, -np.arange(self.lmax + 1), "right")
        self._starts = np.r_[0, np.cumsum(self._counts * (2 * np.arange(self.lmax + 1) + 1))]

    def __len__(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def layouts(self) -> list[Layout]:
        """The packed order of each tier."""
        return [layout(int(self.cuts[tier.start]), 1) for tier in self.tiers]

    @property
    def _packed_sizes(self) -> list[int]:
        return [2 * len(t) * o.n_entries for t, o in zip(self.tiers, self.layouts, strict=True)]

    @property
    def n_bytes(self) -> int:
        """The size of the packed sums."""
        return 4 * sum(self._packed_sizes)

    @property
    def unpacking_bytes(self) -> int:
        """The memory of `unpack`."""
        return self.n_bytes + 4 * len(self)

    def zeros(self) -> np.ndarray:
        """Return empty packed sums."""
        return aligned(sum(self._packed_sizes), np.dtype(np.float32))

    def by_tier(self, packed: np.ndarray) -> list[np.ndarray]:
        """Return views (pair, re/im, entry) of `packed`."""
        parts = zip(
            np.split(packed, np.cumsum(self._packed_sizes, dtype=int)), self.tiers, strict=False
        )
        return [part.reshape(len(tier), 2, -1) for part, tier in parts]

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Return `packed` sums in their stored order."""
        out = np.empty(len(self), np.float32)
        for tier, order, own in zip(self.tiers, self.layouts, self.by_tier(packed), strict=True):
            for l in range((cut := self.cuts[tier.start]) + 1):
                real, imaginary = own[:, :, order.position[0, _orders(l, cut)]].swapaxes(0, 1)
                matrix = out[self._starts[l] : self._starts[l + 1]].reshape(2 * l + 1, -1)
                matrix[:, tier.start : tier.stop] = _real_harmonics(real, imaginary).T
        return out

    def _matrices(self, read: Reader) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray]]:
        """Yield each l of the basis, its functions, their filters (field, j), and its matrix."""
        basis, values, first = self._basis, np.zeros(0), 0
        for l in range(basis.edges[0], min(self.lmax + 1, basis.edges[-1])):
            if (stop := self._starts[l + 1]) > first + len(values):
                first = self._starts[l]
                values = read(slice(first, max(stop, first + READ_AT_ONCE)))
            band = basis.n_bands_to(l) - 1
            matrix = values[self._starts[l] - first : stop - first].reshape(2 * l + 1, -1)
            own = slice(*basis.starts[band : band + 2])
            yield l, own, basis.filters[l, :, : basis.counts[band]], matrix

    def products(self, skies: np.ndarray, read: Reader) -> np.ndarray:
        """Return ∫ M_a P_bc, shape (sky, a, pair), for `skies` (sky, field, lm) and sums P."""
        out, lmax = np.zeros((len(skies), self.n_open, len(self.cuts))), alm_lmax(skies)
        for l, own, filters, matrix in self._matrices(read):
            modes = skies[..., _orders(l, lmax)]
            closed = np.tensordot(_real_harmonics(modes.real, modes.imag), matrix, 1)
            out[:, own, : matrix.shape[1]] += filters.T @ closed
        return out

    @property
    def n_open(self) -> int:
        """The number of functions that meet the sums."""
        return int(self._basis.starts[self._basis.n_bands_to(self.lmax)])

    def linear_tensors(self, products: np.ndarray, entries: Entries) -> np.ndarray:
        """Return the tensors (sky, entry) that contract to −(1/2) ã·Q̄, given mean `products`."""
        a, b, c = np.broadcast_arrays(np.arange(self.n_open)[:, None], *self.pairs[:, None])
        places = entries.places(*np.sort([a, b, c], axis=0))
        # An entry is the sum over which of its three functions meets the sky.
        factors, known = (1.0 + (a == b) + (a == c))[places >= 0], places[places >= 0]
        sums = [np.bincount(known, factors * one[places >= 0], len(entries)) for one in products]
        return -np.reshape(sums, (len(products), len(entries)))

    def q(self, templates: np.ndarray, read: Reader) -> np.ndarray:
        """Return Q (output, field, lm) of stored sums, for `templates` from `on_pairs`."""
        out = np.zeros((len(templates), self._basis.filters.shape[1], alm_size(self.lmax)), complex)
        for l, own, filters, matrix in self._matrices(read):
            real = filters @ templates[:, own, : matrix.shape[1]] @ matrix.T
            modes = (real[..., 1 : l + 1] + 1j * real[..., l + 1 :]) / np.sqrt(2)
            out[..., _orders(l, self.lmax)] = np.concatenate([real[..., :1], modes], axis=2)
        return out

    def on_pairs(self, template: np.ndarray) -> np.ndarray:
        """Return the factors (a, pair) on the `products` in a `template` (a, b, c)."""
        b, c = self.pairs
        return template[: self.n_open, b, c] * (1 + (b != c))


def _orders(l: int, lmax: int) -> np.ndarray:
    """Return where m = 0 to l lie in healpy's order."""
    m = np.arange(l + 1)
    return m * (2 * lmax + 1 - m) // 2 + l


def _real_harmonics(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    root = np.float32(np.sqrt(2))
    return np.concatenate([real[..., :1], root * real[..., 1:], root * imaginary[..., 1:]], axis=-1)
