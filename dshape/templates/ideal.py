"""Templates at given multipoles, and from them the ideal Fisher matrix."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dshape._jit import kernel
from dshape.templates.separable import Block, Templates, Terms
from dshape.templates.triples import Triples

_VALUES_AT_ONCE = 2**22
_VECTOR = 16  # sums are padded to whole vectors, which spares the kernel its scalar remainder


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
    starts: np.ndarray,
    limits: np.ndarray,
    spans: np.ndarray,
    shares: np.ndarray,
    output: np.ndarray,
    coefficient: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each run's reduced bispectrum to `out` (triple, output, field³)."""
    zero = filters.dtype.type(0)
    for t in range(len(l)):
        l1, l2, l3 = l[t, 0], l[t, 1], l[t, 2]
        if max(l1, l2, l3) >= len(filters):
            continue
        one, two, three = filters[l1], filters[l2], filters[l3]
        for run in range(len(starts)):
            n, first, count = output[run], spans[run, 0], spans[run, 1]
            # Each leg in turn meets l1, and both orders of the other two are summed at once.
            for x in range(3):
                y, z = (x + 1) % 3, (x + 2) % 3
                a, b, c = starts[run, x], starts[run, y], starts[run, z]
                if (a == b and y < x) or (a == c and z < x):
                    continue  # an equal leg has counted for this one
                factor = coefficient[run] * (1 + (a == b) + (a == c))
                lower = min(limits[run, y], limits[run, z])
                higher = max(limits[run, y], limits[run, z])
                if l1 > limits[run, x] or min(l2, l3) > lower or max(l2, l3) > higher:
                    continue
                if len(one) == 1:
                    total = zero
                    for i in range(count):
                        pair = two[0, b + i] * three[0, c + i] + two[0, c + i] * three[0, b + i]
                        total += shares[first + i] * one[0, a + i] * pair
                    out[t, n, 0] += factor * total
                    continue
                ttt = tte = tet = tee = ett = ete = eet = eee = zero
                for i in range(count):
                    t1, e1 = shares[first + i] * one[0, a + i], shares[first + i] * one[1, a + i]
                    tb2, eb2, tc2, ec2 = two[0, b + i], two[1, b + i], two[0, c + i], two[1, c + i]
                    tb3, eb3 = three[0, b + i], three[1, b + i]
                    tc3, ec3 = three[0, c + i], three[1, c + i]
                    tt, te = tb2 * tc3 + tc2 * tb3, tb2 * ec3 + tc2 * eb3
                    et, ee = eb2 * tc3 + ec2 * tb3, eb2 * ec3 + ec2 * eb3
                    ttt += t1 * tt
                    tte += t1 * te
                    tet += t1 * et
                    tee += t1 * ee
                    ett += e1 * tt
                    ete += e1 * te
                    eet += e1 * et
                    eee += e1 * ee
                for index, total in enumerate((ttt, tte, tet, tee, ett, ete, eet, eee)):
                    out[t, n, index] += factor * total


@kernel
def _whiten(
    filters: np.ndarray,
    root_weight: np.ndarray,
    leg_lmax: np.ndarray,
    speck: float,
    out: np.ndarray,
) -> None:
    """Fill `out` (l, field, leg × r) with `root_weight` times `filters` (l, leg, field, r)."""
    n_l, n_legs, n_fields, n_radii = filters.shape
    last = n_fields - 1
    for l in range(n_l):
        for leg in range(n_legs):
            if l > leg_lmax[leg]:
                continue
            for field in range(n_fields):
                row = out[l, field, leg * n_radii :]
                first, second = root_weight[l, field, 0], last * root_weight[l, field, last]
                for r in range(n_radii):
                    value = first * filters[l, leg, 0, r] + second * filters[l, leg, last, r]
                    row[r] = value if abs(value) >= speck else 0


@kernel
def _thin(
    flat: np.ndarray, n_radii: int, kept: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """Copy the radii `kept` of each leg in the rows of `flat` to `out`, times their `factors`."""
    for row in range(len(flat)):
        for leg in range((flat.shape[1] - _VECTOR) // n_radii):
            source, target = flat[row, leg * n_radii :], out[row, leg * len(kept) :]
            for r in range(len(kept)):
                target[r] = factors[r] * source[kept[r]]


@dataclasses.dataclass(frozen=True, eq=False)
class Whitened:
    """Terms with their legs in full, each multiplied by √W."""

    flat: np.ndarray  # (l, field, leg × r + spare), with zeros for a last vector to run into
    n_radii: int
    leg_lmax: np.ndarray
    terms: Terms

    @classmethod
    def of(
        cls, filters: np.ndarray, leg_lmax: np.ndarray, terms: Terms, root_weight: np.ndarray
    ) -> "Whitened":
        """Whiten `filters` (l, leg, field, r) with `root_weight` (l, field, field)."""
        n_l, n_legs, n_fields, n_radii = filters.shape
        flat = np.zeros((n_l, n_fields, n_legs * n_radii + _VECTOR), filters.dtype)
        speck = 10 * np.cbrt(np.finfo(filters.dtype).tiny)  # its cube would be a slow subnormal
        filters, root = np.ascontiguousarray(filters), np.array(root_weight[:n_l], float, order="C")
        _whiten(filters, root, np.array(leg_lmax, np.int64), float(speck), flat)
        return cls(flat, n_radii, leg_lmax, terms)

    @classmethod
    def of_block(cls, block: Block, root_weight: np.ndarray) -> "Whitened":
        """Whiten the legs of `block`."""
        return cls.of(block.filters(), block.leg_lmax, block.terms, root_weight)

    def thinned(self, factors: np.ndarray) -> "Whitened":
        """Multiply the radial weights by `factors` (r,), leaving out the radii where it is zero."""
        kept, (n_l, n_fields, width) = np.flatnonzero(factors), self.flat.shape
        flat = np.zeros((n_l * n_fields, len(self.leg_lmax) * len(kept) + _VECTOR), self.flat.dtype)
        roots = np.cbrt(factors[kept]).astype(flat.dtype)
        _thin(self.flat.reshape(-1, width), self.n_radii, kept.astype(np.uint64), roots, flat)
        return Whitened(flat.reshape(n_l, n_fields, -1), len(kept), self.leg_lmax, self.terms)

    def renumbered(self, outputs: np.ndarray) -> "Whitened":
        """Number the outputs by their places among the sorted `outputs`."""
        terms = dataclasses.replace(self.terms, output=np.searchsorted(outputs, self.terms.output))
        return dataclasses.replace(self, terms=terms)

    @cached_property
    def runs(self) -> tuple[np.ndarray, ...]:
        """The terms as `_evaluate` takes them.

        Terms of one output whose three legs each rise by one, as the scales of a shape do, lie side
        by side in `flat`. Such a *run* is one long sum, which is far faster than many short ones.
        """
        terms = self.terms
        keys = np.column_stack([terms.output, terms.legs[:, 1:] - terms.legs[:, :1]])
        order = np.lexsort((terms.legs[:, 0], *keys.T))
        terms, keys = terms[order], keys[order]
        opens = np.r_[True, np.diff(keys, axis=0).any(axis=1) | (np.diff(terms.legs[:, 0]) != 1)]
        first, run = np.flatnonzero(opens), np.cumsum(opens) - 1
        largest = np.maximum.reduceat(abs(terms.coefficient), first)
        count = -(-np.bincount(run) * self.n_radii // _VECTOR) * _VECTOR
        offset = np.cumsum(count) - count
        place = offset[run] + (np.arange(len(run)) - first[run]) * self.n_radii
        shares = np.zeros(count.sum(), self.flat.dtype)
        relative = terms.coefficient / np.where(largest > 0, largest, 1)[run]
        shares[place[:, None] + np.arange(self.n_radii)] = relative[:, None]
        # Unsigned indices cannot wrap around, which lets the sums be vectorised.
        return (
            (terms.legs[first] * self.n_radii).astype(np.uint64),
            np.maximum.reduceat(self.leg_lmax[terms.legs], first),
            np.column_stack([offset, count]).astype(np.uint64),
            shares,
            terms.output[first],
            largest,
        )


Sides = Sequence[list[Whitened]]


def whitened(templates: Templates, weight: np.ndarray) -> list[Whitened]:
    """Return the blocks as the ideal Fisher matrix sums them, for W of shape (l, field, field)."""
    root = matrix_power(weight, 0.5)
    return [Whitened.of_block(block, root) for block in templates.blocks]


def both_sides(templates: Templates, weight: np.ndarray) -> Sides:
    """Return the `whitened` blocks of the numerators, and those of the signals."""
    root, signals = matrix_power(weight, 0.5), whitened(templates, weight)
    blocks = zip(templates.projected.blocks, templates.blocks, signals, strict=True)
    return [
        same if one is other else Whitened.of_block(one, root) for one, other, same in blocks
    ], signals


def values_of_sides(
    sides: Sides, triples: Triples, n_outputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `template_values` of the numerators and of the signals."""
    left = template_values(sides[0], triples, n_outputs)
    return left, left if sides[0] == sides[1] else template_values(sides[1], triples, n_outputs)


def template_values(parts: Sequence[Whitened], triples: Triples, n_outputs: int) -> np.ndarray:
    """Return v of shape (triple × field³, output), such that the Fisher sum is vᵀv."""
    out = np.zeros((len(triples), n_outputs, parts[0].flat.shape[1] ** 3))
    l = np.ascontiguousarray(triples.l)  # or a worker would compile another form of the kernel
    for part in parts:
        _evaluate(l, part.flat, *part.runs, out)
    out *= np.sqrt(triples.weight)[:, None, None]
    return out.transpose(0, 2, 1).reshape(-1, n_outputs)


def ideal_fisher(
    parts: list[Whitened], triples: Triples, n_outputs: int, signals: list[Whitened] | None = None
) -> np.ndarray:
    """Return the full-sky response of `parts` to `signals`, or to themselves, over `triples`."""
    sides = parts, signals or parts
    fisher = np.zeros((n_outputs, n_outputs))
    step = _triples_at_once(n_outputs)
    for start in range(0, len(triples), step):
        left, right = values_of_sides(sides, triples[start : start + step], n_outputs)
        fisher += left.T @ right
    return fisher


def ideal_bytes(templates: Templates, n_triples: int) -> int:
    """Return the memory of `ideal_fisher`, but for the whitened templates."""
    n = len(templates)
    values = min(n_triples, _triples_at_once(n)) * templates.n_fields**3 * n
    # The last values lie beside the next, and their transpose.
    return 8 * (2 * n**2 + (5 if len(templates.held) else 3) * values)


def whitened_bytes(templates: Templates) -> int:
    """Return the memory of `both_sides`: every block, and the filters of one meanwhile."""
    blocks = {*templates.blocks, *templates.projected.blocks}
    sizes = [
        b.dtype.itemsize
        * templates.n_fields
        * (b.leg_lmax.max() + 1)
        * len(b.labels)
        * len(b.radii)
        for b in blocks
    ]
    shares = sum(b.dtype.itemsize * len(b.terms.output) * len(b.radii) for b in blocks)
    return sum(sizes) + max(sizes) + 4 * shares


def _triples_at_once(n_outputs: int) -> int:
    return max(64, _VALUES_AT_ONCE // (8 * n_outputs))
