"""The ideal Fisher products of the bins' templates with the fine basis of `dshape._cells`.

They are summed over one sample of triples, together with the bins' own Fisher matrix. The sampling
error then cancels in the ratio of the two, but for the part of a model that no bin describes.
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dshape._cache import Arrays, cached, source_digest
from dshape._cells import RESOLUTIONS, Cells, spline_pieces
from dshape._jit import kernel
from dshape.binning import Binning
from dshape.cosmology import Cosmology
from dshape.templates.camb import Transfer, transfer_functions
from dshape.templates.ideal import both_sides, matrix_power, values_of_sides
from dshape.templates.pieces import direct_k_max
from dshape.templates.radial import radial_filters
from dshape.templates.separable import Templates
from dshape.templates.triples import Triples, choose_triples

_MOST_FINE = 1024  # bins, beyond which the finer basis would outweigh the rest of a result
_TRIPLES_PER_BIN, _TRIPLES = 48, (2**12, 2**15)
_ROWS_AT_ONCE = 384  # triples times combinations of fields
_GROWTH = 0.6  # of the radial step, per distance from r_*, in units of the splines' step
_LAST_SCATTERING = 300.0  # Mpc: the half width in r of a leg that is smooth in k
_RINGING = 5.0  # and what a spline adds to it, in units of one over its width in k
_VECTOR = 16
_CELLS_AT_ONCE = 4096  # bounds the copies in double precision
_THREADS = 4  # at most: the driver does this once the workers are done, and may share a login node
_SPECK = 1e-9  # of the largest value: products of smaller ones would be slow subnormal numbers
_T = TypeVar("_T")


def cells_of(per_octave: int, n_bins: int, k_max: float) -> Cells:
    """Return the basis for bins that end below `k_max` (1/Mpc)."""
    return Cells.reaching(RESOLUTIONS[per_octave > RESOLUTIONS[0] and n_bins <= _MOST_FINE], k_max)


@dataclasses.dataclass(frozen=True, eq=False)
class IdealSky:
    """What the sums depend on, besides their templates.

    Parameters
    ----------
    regions
        Parts of the sky, each with its share of the sums and its W (l, field, field).
    """

    cosmology: Cosmology
    fields: str
    lmin: int
    regions: Sequence[tuple[float, np.ndarray]]

    @cached_property
    def weight(self) -> np.ndarray:
        """The mean W, with which templates are whitened."""
        shares, weights = zip(*self.regions, strict=True)
        return np.average(weights, axis=0, weights=shares)

    @cached_property
    def _relative(self) -> list[np.ndarray]:
        root = matrix_power(self.weight, -0.5)
        return [root @ weight @ root for _, weight in self.regions]

    def mixing(self, triples: Triples) -> Callable[[np.ndarray], np.ndarray]:
        """Return what turns `template_values` into those whose sums are over all the regions."""
        if len(self.regions) == 1:
            return partial(np.multiply, self.regions[0][0] ** 0.5)
        width = len(self.fields) ** 3
        total = np.zeros((len(triples), width, width))
        for (share, _), weight in zip(self.regions, self._relative, strict=True):
            product = np.einsum("tad,tbe,tcf->tabcdef", *weight[triples.l.T])
            total += share * product.reshape(total.shape)
        root = matrix_power(total, 0.5)
        return lambda values: (root @ values.reshape(len(root), width, -1)).reshape(values.shape)

    def sample(self, templates: Templates, count: int, seed: int) -> Triples:
        """Return `count` triples of the multipoles that `templates` see, in order of l3."""
        last = max(self.lmin + 1, *(block.leg_lmax.max() for block in templates.projected.blocks))
        triples = choose_triples(self.lmin, last, count, seed)
        order = np.argsort(triples.l[:, 2], kind="stable")
        return Triples(triples.l[order], triples.weight[order])


def window_sums(templates: Templates, binning: Binning, sky: IdealSky) -> Arrays:
    """Return ``fisher`` (output, output), ``products`` (output, cell) and ``per_octave``.

    `templates` hold the bins and any marginalised contaminants.
    """

    def compute() -> Arrays:
        count = 2 ** round(np.log2(np.clip(_TRIPLES_PER_BIN * len(binning), *_TRIPLES)))
        sides, n = both_sides(templates, sky.weight), len(templates)

        def values(some: Triples) -> tuple[np.ndarray, ...]:
            return tuple(map(sky.mixing(some), values_of_sides(sides, some, n)))

        return cell_sums(values, sky.sample(templates, count, seed=3), binning, sky)

    inputs = source_digest(), templates, len(binning), _lattice(binning, sky), sky
    return cached("windows", inputs, compute)


def on_cells(matrix: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return `matrix` times `products` (output, cell), summed in double and kept in single."""
    out = np.empty((len(matrix), products.shape[1]), np.float32)
    for start in range(0, out.shape[1], _CELLS_AT_ONCE):
        some = slice(start, start + _CELLS_AT_ONCE)
        out[:, some] = matrix @ products[:, some]
    return out


def _lattice(binning: Binning, sky: IdealSky) -> tuple[Cells, float]:
    """Return the cells, and the k at which signals end."""
    k_max = max(direct_k_max(len(sky.weight) - 1), binning.k_edges[-1])
    return cells_of(binning.per_octave, len(binning), k_max), k_max


@contextlib.contextmanager
def _threads() -> Iterator[Executor]:
    with (
        ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool,
        threadpool_limits(1, "blas"),
    ):
        yield pool


def in_runs(function: Callable[[Triples], _T], triples: Triples, step: int) -> Iterator[_T]:
    """Call `function` on runs of `step` triples, in threads. Few results wait in memory."""
    runs = [triples[start : start + step] for start in range(0, len(triples), step)]
    with _threads() as pool:
        for start in range(0, len(runs), _THREADS):
            yield from pool.map(function, runs[start : start + _THREADS])


def cell_sums(
    values: Callable[[Triples], tuple[np.ndarray, ...]],
    triples: Triples,
    binning: Binning,
    sky: IdealSky,
) -> Arrays:
    """Return what `window_sums` does, for a left and a right side with these mixed `values`."""
    (cells, k_max), lmax, width = _lattice(binning, sky), len(sky.weight) - 1, len(sky.fields) ** 3
    transfer, root_weight = (
        transfer_functions(sky.cosmology, lmax, k_max),
        matrix_power(sky.weight, 0.5),
    )
    with _threads() as pool:
        legs = _Legs.of(cells, transfer, k_max, sky.cosmology, root_weight, sky.fields, pool)
    del transfer
    tables = cells.shape_number, cells.starts, (cells.k * legs.r_star) ** -2.0

    def over(some: Triples) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        """Return both sides, and the products of the left with the last cells as two factors."""
        sides = values(some)
        weighted = sky.mixing(some)(sides[0]) * np.repeat(np.sqrt(some.weight), width)[:, None]
        largest = abs(weighted).max(axis=0) + 1e-300
        weighted = np.where(abs(weighted) < _SPECK * largest, 0, weighted / largest)
        n_cells = len(cells) - cells.starts[legs.first[some.l[0, 2]]]
        basis = np.zeros((len(some), width, n_cells), np.float32)
        filters = legs.values, legs.origin, legs.first, legs.spans(some.l[:, 2])
        _evaluate_cells(some.l, *filters, *tables, basis)
        return sides, largest, weighted.astype(np.float32).T @ basis.reshape(len(weighted), -1)

    n_left, n_right = (side.shape[1] for side in values(triples[:1]))
    fisher, products = np.zeros((n_left, n_right)), np.zeros((n_left, len(cells)))
    for (left, right), largest, added in in_runs(over, triples, _ROWS_AT_ONCE // width):
        fisher += left.T @ right
        for total, factor, row in zip(products, largest, added, strict=True):
            total[-len(row) :] += factor * row
    products *= 18 / 5 * legs.scale**3
    sums = {"fisher": fisher, "products": products.astype(np.float32)}
    return sums | {"per_octave": np.array(cells.per_octave)}


@dataclasses.dataclass(frozen=True, eq=False)
class _Legs:
    """The whitened filters of the splines, on one radial rule, so that they sum to smooth ones."""

    cells: Cells
    values: np.ndarray  # (row, field, r), divided by `scale`
    origin: np.ndarray  # (l,): spline n at l is in row origin[l] + n
    first: np.ndarray  # (l,): the first spline that each multipole sees
    scale: float
    radii: np.ndarray
    r_star: float

    @classmethod
    def of(
        cls,
        cells: Cells,
        transfer: Transfer,
        k_max: float,
        cosmology: Cosmology,
        root_weight: np.ndarray,
        fields: str,
        pool: Executor,
    ) -> "_Legs":
        radii, weights = _radial_rule(cells.step, k_max, transfer.r_star)
        phase = cells.k * np.exp(1.5 * cells.step) * transfer.horizon
        first = np.searchsorted(phase + 3 * np.cbrt(phase) + 2, np.arange(len(root_weight)))
        counts = cells.n_k - first
        origin = np.cumsum(counts) - counts - first
        values = np.zeros((counts.sum(), len(fields), len(radii)), np.float32)
        lows = cells.k[0] * np.exp((np.arange(-1, cells.n_k) - 0.5) * cells.step)

        def over_step(middle: int, low: float) -> tuple[int, np.ndarray]:
            def weight(k: np.ndarray) -> np.ndarray:
                pieces = spline_pieces(np.log(k / low) / cells.step)
                return pieces * cosmology.primordial_power(k) ** (2 / 3)

            span = low, min(low * np.exp(cells.step), k_max)
            part = _part(transfer, span, int((first <= middle + 1).sum()))
            filters = radial_filters(part, fields, span, weight, radii)
            return middle, root_weight[: len(filters), None] @ filters * np.cbrt(weights)

        for middle, filters in pool.map(over_step, range(-1, cells.n_k), lows[lows < k_max]):
            for piece, n in enumerate(range(middle - 1, middle + 2)):
                l = np.flatnonzero((first[: len(filters)] <= n) & (n < cells.n_k))
                values[origin[l] + n] += filters[l, piece]
        scale = float(max(values.max(), -values.min()))
        values /= scale
        values[abs(values) < _SPECK] = 0
        return cls(cells, values, origin, first, scale, radii, transfer.r_star)

    def spans(self, l3: np.ndarray) -> np.ndarray:
        """Return the first radius and the count, in whole vectors, that each hardest leg needs."""
        reach = _LAST_SCATTERING + _RINGING * self.r_star / (self.cells.step * l3)
        low, high = (np.searchsorted(self.radii, self.r_star + sign * reach) for sign in (-1, 1))
        count = -((low - high) // _VECTOR) * _VECTOR
        start = np.clip((low + high - count) // 2, 0, len(self.radii) - count)
        return np.column_stack([start, count]).astype(np.uint64)


def _radial_rule(step: float, k_max: float, r_star: float) -> tuple[np.ndarray, np.ndarray]:
    """Return radii and weights: the trapezoid rule in u, with r = r_* + A sinh u.

    A spline at k spreads over about π/(k step) in r, so the spacing may grow with the distance.
    """
    growth = _GROWTH * step
    core = 2.8 / k_max / growth
    inner = np.arcsinh(r_star / core)
    count = int(np.ceil(2.1 * inner / growth / _VECTOR)) * _VECTOR
    u = -inner + (np.arange(count) + 0.5) * (du := 2.1 * inner / count)
    radii = r_star + core * np.sinh(u)
    return radii, du * core * np.cosh(u) * radii**2


def _part(transfer: Transfer, span: tuple[float, float], n_l: int) -> Transfer:
    """Keep what `span` needs: a spline through all of `transfer` would triple its memory."""
    low, high = np.searchsorted(transfer.k, span)
    some = slice(max(0, low - 10), high + 10)
    return dataclasses.replace(transfer, k=transfer.k[some], values=transfer.values[some, :n_l])


@kernel
def _angle(soft: int, one: int, other: int, soft_scale: float, hard_scale: float) -> float:
    """Return the mean of ((k3 − k2)/k1)² in a squeezed cell, given 1/(k r_*)² of its sides.

    The multipoles fix the parts of the wavevectors that lie across the line of sight. The parts
    along it make up their lengths, and are as often parallel as opposed.
    """
    first, second = one * (one + 1.0), other * (other + 1.0)
    across = (first - second) ** 2 / 4 * soft_scale * hard_scale
    return across + (1 - soft * (soft + 1.0) * soft_scale) * (1 - (first + second) / 2 * hard_scale)


@kernel
def _evaluate_cells(
    l: np.ndarray,
    legs: np.ndarray,
    origin: np.ndarray,
    first: np.ndarray,
    spans: np.ndarray,
    shape_number: np.ndarray,
    starts: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the reduced bispectra of the last cells to `out` (triple, field³, cell)."""
    n_k, lowest, zero = len(scales), starts[-1] - out.shape[2], np.float32(0)
    pairs, sums = np.empty((4, legs.shape[2]), np.float32), np.empty(8, np.float32)
    for t in range(len(l)):
        l1, l2, l3 = l[t, 0], l[t, 1], l[t, 2]
        r, count = spans[t, 0], spans[t, 1]
        for c in range(first[l3], n_k):
            for b in range(first[l2], n_k):
                two, three = origin[l2] + b, origin[l3] + c
                for x in range(legs.shape[1]):
                    for y in range(legs.shape[1]):
                        for i in range(count):
                            pairs[2 * x + y, i] = legs[two, x, r + i] * legs[three, y, r + i]
                for a in range(first[l1], n_k):
                    low, high = min(a, b, c), max(a, b, c)
                    middle = a + b + c - low - high
                    shape = shape_number[np.uint64(high - low), np.uint64(high - middle)]
                    if shape < 0:
                        continue
                    one = np.uint64(origin[l1] + a)
                    ttt = tte = tet = tee = ett = ete = eet = eee = zero
                    if legs.shape[1] == 2:
                        for i in range(count):
                            t1, e1 = legs[one, 0, r + i], legs[one, 1, r + i]
                            tt, te, et, ee = pairs[0, i], pairs[1, i], pairs[2, i], pairs[3, i]
                            ttt += t1 * tt
                            tte += t1 * te
                            tet += t1 * et
                            tee += t1 * ee
                            ett += e1 * tt
                            ete += e1 * te
                            eet += e1 * et
                            eee += e1 * ee
                    else:
                        for i in range(count):
                            ttt += legs[one, 0, r + i] * pairs[0, i]
                    sums[0], sums[1], sums[2], sums[3] = ttt, tte, tet, tee
                    sums[4], sums[5], sums[6], sums[7] = ett, ete, eet, eee
                    cell = np.uint64(starts[high] - lowest + shape)
                    for n in range(out.shape[1]):
                        out[t, n, cell] += sums[n]
                    shape = shape_number[high - low, -1]
                    if shape < 0:
                        continue
                    soft = 0 if a == low else 1 if b == low else 2
                    hard = np.sqrt(scales[middle] * scales[high])
                    angle = _angle(l[t, soft], l[t, soft - 1], l[t, soft - 2], scales[low], hard)
                    cell = np.uint64(starts[high] - lowest + shape)
                    for n in range(out.shape[1]):
                        out[t, n, cell] += np.float32(angle) * sums[n]
