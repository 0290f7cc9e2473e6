"""The cheapest band basis that holds some templates, and which others it holds besides."""

import bisect
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from dshape._jit import kernel
from dshape.templates.bands import MAP_COST, Basis, closing_bands, n_products
from dshape.templates.distance import Comparison
from dshape.templates.ideal import Whitened, matrix_power
from dshape.templates.separable import Block, Templates
from dshape.templates.triples import choose_triples

_LOWEST_TOP = 22  # no band ends below this, unless the analysis does
_SNAP = 1.2  # a band may end this far from its place, where a family of legs does
_FIBRES = 16384  # triples of multipoles, each of which gives one for each leg
_FIBRES_AT_ONCE = 2048
_LEVELS = 10 ** np.arange(-2, -17, -0.125)  # of a function's worth over its cost, to the best's
_OF_OWN_BLUR = 0.1  # what the basis may add to a bin whose block is blurred already
_LEAST_SHARE = 0.25  # of a tolerance, which is left to the basis whatever a bin's blocks have used
_FOR_DIRECT = 1 / 12  # each direct template counts as this share of all the bins
# At lmax 0, and more for each multipole. Beyond that the tensor's time and memory, which grow as
# the cube, outweigh those of the blocks' own passes.
_MOST_FUNCTIONS = 200, 1 / 16


def with_basis(
    templates: Templates, smooth: np.ndarray, weight: np.ndarray, limits: np.ndarray
) -> Templates:
    """Return `templates` with a basis made for their bins and their `smooth` direct templates.

    `weight` is W (l, field, field). `limits` (output,) bound the distances, and for a bin also
    what the basis adds to its blur. They get no basis if it would have to be too large.
    """
    root, n_bins = matrix_power(weight, 0.5), templates.n_bins
    room = limits - templates.distance
    smooth = smooth[room[smooth] >= _LEAST_SHARE * limits[smooth]]
    fitted = [n for n in smooth if all(map(_may_be_held, templates.restrict(range(n, n + 1))))]
    if not len(places := np.r_[:n_bins, fitted].astype(int)):
        return templates
    own = templates.part(places)
    comparison = Comparison.of_blocks(own.blocks, root, len(own), n_bins)
    room = np.maximum(room, _LEAST_SHARE * limits)[places]
    blur_room = np.fmax(limits[:n_bins], _OF_OWN_BLUR * own.blur[:n_bins])
    counted = np.where(np.arange(len(own)) < n_bins, 0.5, max(1, _FOR_DIRECT * n_bins))
    alone = np.sqrt(counted / room / comparison.norm)
    edges = _edges(own.blocks, int(np.flatnonzero(root.any(axis=(1, 2)))[0]))
    together = comparison.duals / np.sqrt(blur_room[: comparison.duals.shape[1]])
    candidates = _Candidates(own.blocks, weight, edges, alone, together)

    def holds(counts: tuple[int, ...]) -> bool:
        basis = candidates.basis(counts)
        distance, blur = comparison.of([block.projected(basis) for block in own.blocks])
        return bool((distance <= room).all() and not (blur > blur_room).any())

    most = _MOST_FUNCTIONS[0] + _MOST_FUNCTIONS[1] * templates.lmax
    ladder = [c for c in dict.fromkeys(map(candidates.counts, _LEVELS)) if 0 < sum(c) <= most]
    if (first := bisect.bisect_left(ladder, True, key=holds)) == len(ladder):
        return templates
    return held_by(candidates.basis(ladder[first]), templates, weight, limits)


def held_by(
    basis: Basis, templates: Templates, weight: np.ndarray, limits: np.ndarray
) -> Templates:
    """Return `templates` with `basis`, which holds any bins, and the others that it can.

    Those must stay within their `limits` (output,). Distances then include the projection's.
    """
    root, n = matrix_power(weight, 0.5), len(templates)
    held, distance, blur = np.zeros(n, bool), templates.distance.copy(), templates.blur.copy()
    for places in templates.sharing_blocks():
        own = templates.part(places)
        if not all(map(_may_be_held, own.blocks)):
            continue
        comparison = Comparison.of_blocks(own.blocks, root, len(own), own.n_bins)
        lost, blurred = comparison.of([block.projected(basis) for block in own.blocks])
        blur[: own.n_bins] += blurred
        if not own.n_bins and (own.distance + lost > limits[places]).any():
            continue
        held[places], distance[places] = True, own.distance + lost
    places = np.flatnonzero(held)
    return dataclasses.replace(templates, distance=distance, blur=blur, basis=basis, held=places)


def _may_be_held(block: Block) -> bool:
    """Tell whether its terms cancel little enough for a sum in single precision over seen sky."""
    return block.is_local and block.dtype == np.float32


def _edges(blocks: Sequence[Block], lmin: int) -> np.ndarray:
    """Return bands of half an octave at the top, where products cost most, and whole ones below.

    A leg that ended inside a band would be spread to its end, and its Q would need a finer grid.
    """
    limits = np.unique([family.lmax for block in blocks for family in block.families])
    tops = [max(lmin, int(limits[-1]))]
    while (top := tops[-1] / (2 ** (1 / 2) if 4.5 * tops[-1] > tops[0] else 2)) > _LOWEST_TOP:
        nearest = limits[abs(np.log(limits / top)).argmin()]
        if top / _SNAP < nearest < top * _SNAP:
            top = limits[limits < 1.04 * nearest].max()  # one octave of k ends alike in each block
        tops.append(int(top))
    return np.array([lmin, *(top + 1 for top in tops[::-1] if top >= lmin)])


class _Candidates:
    """Each band's functions, in the order of their worth to the templates.

    A *fibre* is a template as a function of one leg's multipole, with the other two fixed. The
    functions are the principal components of many fibres, each of a random sum of the outputs:
    every one `alone`, times its factor (output,), and the columns of `together` (bin, n).
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        weight: np.ndarray,
        edges: np.ndarray,
        alone: np.ndarray,
        together: np.ndarray,
    ) -> None:
        self._edges, n_l = edges, edges[-1]
        self._modes = np.sqrt((2 * np.arange(n_l) + 1) / (4 * np.pi))[:, None, None]
        self._root, self._inverse_root = (matrix_power(weight[:n_l], p) for p in (0.5, -0.5))
        families = [family.basis for block in blocks for family in block.families]
        white = np.concatenate(
            [np.pad(f, [(0, n_l - len(f)), (0, 0), (0, 0)]) for f in families], 2
        )
        white = self._modes * self._root @ white
        self._vectors, self._worth = [], []
        grams = _fibre_grams(blocks, self._root, edges, alone, together)
        for (low, high), gram in zip(itertools.pairwise(edges), grams, strict=True):
            own = white[low:high].reshape(-1, len(gram)) / np.linalg.norm(self._modes[low:high])
            used = own.any(axis=0)
            span, parts = np.linalg.qr(own[:, used])
            worth, vectors = np.linalg.eigh(parts @ gram[np.ix_(used, used)] @ parts.T)
            self._vectors.append((span @ vectors[:, ::-1]).reshape(high - low, weight.shape[1], -1))
            self._worth.append(worth[::-1])

    def counts(self, level: float) -> tuple[int, ...]:
        """Return how many functions of each band are worth their cost at this `level`."""
        counts = np.full(len(self._worth), 8.0)
        best = max(worth.max(initial=0) for worth in self._worth)
        for _ in range(6):  # the cost of one more depends on how many there are
            price = _marginal_costs(self._edges, counts)
            # Below this, an eigenvalue is round-off.
            least = np.maximum(level * price / price.max(), 1e-15) * best
            wanted = [np.count_nonzero(w > x) for w, x in zip(self._worth, least, strict=True)]
            counts = (counts + wanted) / 2
        return tuple(map(int, wanted))

    def basis(self, counts: Sequence[int]) -> Basis:
        """Return the leading functions of each band, combined so that the smoothest come first."""
        white = np.zeros((*self._root.shape[:2], max(counts)))
        for low, vectors, count in zip(self._edges, self._vectors, counts, strict=False):
            own, modes = vectors[..., :count], self._modes[low : low + len(vectors)]
            slopes = np.diff(own / modes, axis=0) * modes[1:]
            turn = np.linalg.eigh(np.tensordot(slopes, slopes, ((0, 1), (0, 1))))[1]
            white[low : low + len(vectors), :, :count] = own @ turn
        filters, duals = self._inverse_root @ white / self._modes, self._root @ white * self._modes
        return Basis(self._edges, np.array(counts), filters, duals)


def _marginal_costs(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return, in proportion, the time that one more function in each band adds to a tensor."""
    pixels, triples = (edges[1:] - 1.0) ** 2, closing_bands(edges, counts)
    each = pixels[triples[:, 2]] * n_products(counts, triples)
    products = np.bincount(triples.ravel(), np.repeat(each, 3), len(counts)) / counts
    return products + MAP_COST * np.cumsum(pixels[::-1])[::-1]


def _fibre_grams(
    blocks: Sequence[Block],
    root_weight: np.ndarray,
    edges: np.ndarray,
    alone: np.ndarray,
    together: np.ndarray,
) -> np.ndarray:
    """Return Σ c cᵀ (band, j, j), where c expands a fibre in the functions of all the families."""
    lmin, lmax, rng = int(edges[0]), int(edges[-1] - 1), np.random.default_rng(0)
    triples = choose_triples(lmin, max(lmin + 1, lmax), _FIBRES, seed=4)
    repeats = max(1, _FIBRES // 8 // len(triples))  # a few triples must still span their bands
    l = np.vstack([np.roll(triples.l, turn, axis=1) for turn in range(3)] * repeats)
    root = np.sqrt(np.resize(triples.weight, len(l)) / repeats)
    parts = [Whitened.of_block(block, root_weight) for block in blocks]
    size = sum(family.rank for block in blocks for family in block.families)
    grams, band = np.zeros((len(edges) - 1, size, size)), np.digitize(l[:, 0], edges[1:-1])
    for some in np.array_split(np.argsort(band, kind="stable"), -(-len(l) // _FIBRES_AT_ONCE)):
        amplitudes = rng.choice([-1.0, 1.0], (len(some), len(alone))) * alone
        signs = rng.choice([-1.0, 1.0], (len(some), together.shape[1]))
        amplitudes[:, : len(together)] += signs @ together.T
        amplitudes *= root[some, None]
        fields = rng.choice(np.array([-1, 1], np.float32), (len(some), 2, root_weight.shape[1]))
        rows = []
        for block, part in zip(blocks, parts, strict=True):
            terms = block.terms
            slots = np.zeros((len(some), len(block.labels), part.n_radii), np.float32)
            sums = terms.legs.astype(np.uint64), terms.output, terms.coefficient
            _close_two_legs(part.flat, l[some, 1:].copy(), fields, amplitudes, *sums, slots)
            for index, family in enumerate(block.families):
                own = slots[:, block.family_of_leg == index]
                rows.append(np.tensordot(own, family.expansion, 2))
        coefficients = np.hstack(rows, dtype=float)
        for number in np.unique(band[some]):
            own = coefficients[band[some] == number]
            grams[number] += own.T @ own
    return grams


@kernel
def _close_two_legs(
    flat: np.ndarray,
    l: np.ndarray,
    fields: np.ndarray,
    amplitudes: np.ndarray,
    legs: np.ndarray,
    output: np.ndarray,
    coefficient: np.ndarray,
    slots: np.ndarray,
) -> None:
    """Add to `slots` (fibre, leg, r) what multiplies each open leg.

    The closed legs of `flat` (l, field, leg × r) are taken at `l` (fibre, 2), in the mixtures
    `fields` (fibre, 2, field). The outputs are summed with their `amplitudes` (fibre, output).
    """
    n_legs, n_radii = slots.shape[1:]
    closed = np.empty((2, n_legs, n_radii), np.float32)
    for n in range(len(l)):
        if max(l[n, 0], l[n, 1]) >= len(flat):
            continue
        closed.fill(0)
        for side in range(2):
            row = closed[side].ravel()
            for field in range(flat.shape[1]):
                for i in range(len(row)):
                    row[i] += fields[n, side, field] * flat[l[n, side], field, i]
        for term in range(len(legs)):
            factor = np.float32(coefficient[term] * amplitudes[n, output[term]])
            for turn in range(3):
                a, b, c = legs[term, turn], legs[term, (turn + 1) % 3], legs[term, (turn + 2) % 3]
                for r in range(n_radii):
                    pair = closed[0, b, r] * closed[1, c, r] + closed[0, c, r] * closed[1, b, r]
                    slots[n, a, r] += factor * pair
