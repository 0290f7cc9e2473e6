"""Bispectra as explicit tensors over real modes, and templates with random filters."""

import functools
import itertools
from math import factorial, pi, prod, sqrt

import numpy as np

from dshape.cosmology import Spectra
from dshape.templates.separable import Block, Family, Templates, Terms


@functools.cache
def wigner_3j(l1, l2, l3, m1, m2, m3):
    """Racah's formula."""
    pairs = ((l1, m1), (l2, m2), (l3, m3))
    gaps = (l1 + l2 - l3, l1 - l2 + l3, l2 + l3 - l1)
    if m1 + m2 + m3 or min(gaps) < 0 or any(abs(m) > l for l, m in pairs):
        return 0.0
    total = 0.0
    for t in range(gaps[0] + 1):
        counts = (t, l3 - l2 + t + m1, l3 - l1 + t - m2, gaps[0] - t, l1 - t - m1, l2 - t + m2)
        if min(counts) >= 0:
            total += (-1) ** t / prod(map(factorial, counts))
    norm = prod(map(factorial, gaps)) * prod(factorial(l + m) * factorial(l - m) for l, m in pairs)
    return (-1) ** (l1 - l2 - m3) * sqrt(norm / factorial(l1 + l2 + l3 + 1)) * total


def mode_factor(l1, l2, l3):
    return sqrt((2 * l1 + 1) * (2 * l2 + 1) * (2 * l3 + 1) / (4 * pi))


class RealModes:
    """Orthonormal real coordinates of a sky: a_l0, and √2 Re and √2 Im of each a_lm with m > 0."""

    def __init__(self, lmax):
        self.lmax = lmax
        self._modes = [(l, m) for l in range(lmax + 1) for m in range(-l, l + 1)]
        self.l = np.array([l for l, _ in self._modes])
        at = self._modes.index
        # Column n holds the complex coefficients, at every m, of real mode n.
        self._complex = np.zeros((len(self.l), len(self.l)), complex)
        for n, (l, m) in enumerate(self._modes):
            value = 1 if m == 0 else sqrt(0.5) * (1 if m > 0 else 1j)
            self._complex[at((l, abs(m))), n] = value
            self._complex[at((l, -abs(m))), n] = (-1) ** m * np.conj(value)
        stored = [(l, m) for m in range(lmax + 1) for l in range(m, lmax + 1)]
        self._to_healpy = self._complex[[at(mode) for mode in stored]]
        self._count = np.array([1 + (m > 0) for _, m in stored])

    def alm(self, vector):
        """(field × mode,) to (field, lm)."""
        return vector.reshape(-1, len(self.l)) @ self._to_healpy.T

    def vector(self, alm):
        """(..., field, lm) to (..., field × mode)."""
        return ((alm * self._count) @ self._to_healpy.conj()).real.reshape(*alm.shape[:-2], -1)

    def operator(self, by_l):
        """(l, field, field) to a matrix over (field × mode)."""
        matrix = np.einsum("iab,ij->aibj", by_l[self.l], np.eye(len(self.l)))
        return matrix.reshape(by_l.shape[1] * len(self.l), -1)

    @functools.cached_property
    def gaunt(self):
        """The integral of three real modes over the sphere."""
        gaunt = np.zeros((len(self.l),) * 3)
        for (i, (l1, m1)), (j, (l2, m2)) in itertools.product(enumerate(self._modes), repeat=2):
            for l3 in range(abs(m3 := -m1 - m2), self.lmax + 1):
                symbols = wigner_3j(l1, l2, l3, 0, 0, 0) * wigner_3j(l1, l2, l3, m1, m2, m3)
                gaunt[i, j, l3 * (l3 + 1) + m3] = mode_factor(l1, l2, l3) * symbols
        return np.einsum("ijk,ia,jb,kc->abc", gaunt, *[self._complex] * 3, optimize=True).real

    def tensor(self, reduced):
        """b (output, X, l, Y, l, Z, l) to ⟨aaa⟩, shape (output, *(field × mode,) * 3)."""
        spread = reduced[:, :, self.l][:, :, :, :, self.l][..., self.l]
        size = reduced.shape[1] * len(self.l)
        return (spread * self.gaunt[:, None, :, None, :]).reshape(-1, size, size, size)


def full_legs(block, lmax):
    """Return the filters of `block` in double precision, shape (leg, r, field, l)."""
    legs = []
    for family in block.families:
        own = np.einsum("arj,lxj->arxl", family.expansion.astype(float), family.basis)
        legs.extend(np.pad(own, [(0, 0)] * 3 + [(0, lmax - family.lmax)]))
    return np.array(legs)


def reduced_bispectrum(templates):
    """Return b of shape (output, X, l, Y, l, Z, l)."""
    reduced = np.zeros((len(templates), *(templates.n_fields, templates.lmax + 1) * 3))
    for block in templates.blocks:
        legs, terms = full_legs(block, templates.lmax), block.terms
        for row, output, coefficient in zip(
            terms.legs, terms.output, terms.coefficient, strict=True
        ):
            for order in itertools.permutations(row):
                reduced[output] += coefficient * np.einsum("rxl,rym,rzn->xlymzn", *legs[[*order]])
    return reduced


def fisher_sum(tensor, weight):
    """Return (1/6) B·W W W·B, for W over real modes. Rows are numerators."""
    weighted = np.einsum("ia,jb,kc,nabc->nijk", weight, weight, weight, tensor, optimize=True)
    return tensor.reshape(len(tensor), -1) @ weighted.reshape(len(tensor), -1).T / 6


def random_block(rng, n_fields, families, n_radii, outputs, n_terms, dtype=np.float32):
    """`families` lists (lmax, rank, legs). Fields of a sky with C_l = 1 are of order one."""
    parts = []
    for lmax, rank, n_legs in families:
        basis = rng.normal(size=(lmax + 1, n_fields, rank)) / lmax
        basis[:2] = 0
        expansion = rng.normal(size=(n_legs, n_radii, rank)) / sqrt(rank)
        parts.append(Family(expansion.astype(dtype), basis.astype(dtype)))
    n_legs = sum(family[2] for family in families)
    # As in an octave of bins, legs rise and every term holds one of the hardest family.
    legs = rng.integers([0, 0, n_legs - families[-1][2]], n_legs, size=(n_terms, 3))
    legs[:2] = [n_legs - 1] * 3, [0, 0, n_legs - 1]
    terms = Terms(np.sort(legs), np.resize(outputs, n_terms), rng.normal(size=n_terms))
    radii = np.arange(1.0, n_radii + 1)
    return Block(radii, radii**2, np.arange(n_legs), np.ones(n_legs), tuple(parts), terms)


def templates_of(blocks, lmax, direct=()):
    n_outputs = 1 + max(block.terms.output.max() for block in blocks)
    return Templates(tuple(blocks), lmax, direct, *np.zeros((2, n_outputs)))


def smooth_spectra(lmax):
    """Spectra of roughly the real size, with strong correlations, that need no CAMB."""
    l = np.arange(lmax + 1.0)
    tt = 6000 * (l > 1) / (l * (l + 1) + 1)
    ee = 0.05 * (l > 1) / (l + 1)
    te = 0.6 * np.cos(l / 3) * np.sqrt(tt * ee)
    return Spectra(tt, te, ee, 0 * ee, 1e-4 * tt / (l + 1), -1e-4 * ee * np.cos(l))
