"""The templates of the bins: for each octave of k3, the cheapest window of radii and basis."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dshape.binning import Binning
from dshape.cosmology import Cosmology
from dshape.experiment import Experiment
from dshape.templates.camb import Transfer
from dshape.templates.dense import Dense
from dshape.templates.distance import Gauge
from dshape.templates.ideal import Whitened
from dshape.templates.radial import radial_filters
from dshape.templates.separable import Block, Terms

NO_INFORMATION = 1e-14  # a bin with less than this share of the best Fisher norm holds none
_FAMILY_LEGS = 4  # at least; otherwise an octave
_WHOLE_LINE_RADII = 320  # the exact form starts at r = 0 where that takes no more radii than this
_RADIAL_SHARE = 0.75  # of the error allowed; the rest is for the low-rank basis
_STRETCHES = (1.2, 1.35, 1.5, 1.65, 1.8, 2.0)  # of the radial step beyond the exact one
_WIDENINGS = 2
_MANY_TERMS = 512  # from which the squeezed ones are worth a block and transforms of their own
_SQUEEZED_OCTAVES = 3.7  # between k1 and k3, beyond which a triplet is squeezed
# Squeezed bins that lie in one octave alone are the most alike. They get this share of the error,
# and their basis a margin, since what it loses differs from bin to bin.
_ALONE, _MARGIN = 0.55, 6


def octave_terms(binning: Binning) -> list[Terms]:
    """Split the triplets by the octave of k3, from the top. Legs are indices of bins in k."""
    triplets, weights = binning._terms
    legs = triplets[weights.col]
    degeneracy = np.array([1, 2, 6])[(np.diff(legs, axis=1) == 0).sum(axis=1)]
    terms = Terms(legs, weights.row.astype(np.int64), 18 / 5 * weights.data / degeneracy)
    octave = (legs[:, 2].max() - legs[:, 2]) // int(binning.per_octave)
    return [terms[octave == index] for index in np.unique(octave)]


def informative(norm: np.ndarray) -> np.ndarray:
    """Return which of the Fisher norms (bin,) hold information."""
    return norm > NO_INFORMATION * norm.max()


@dataclasses.dataclass(frozen=True, eq=False)
class Octave:
    """One octave, counted from the top. `root_weight` is √W, shape (l, field, field)."""

    index: int
    binning: Binning
    cosmology: Cosmology
    experiment: Experiment
    root_weight: np.ndarray
    tolerance: float

    @property
    def _terms(self) -> Terms:
        return octave_terms(self.binning)[self.index]

    @property
    def _reach(self) -> float:
        """Four times the half width, in Mpc, of the window that the tolerance usually needs."""
        lowest_k3 = self.binning.k_edges[self._terms.legs[:, 2].min()]
        usual = 600 + 60 / lowest_k3
        return usual * min(2, max(1, 1e-2 / self.tolerance) ** 0.15)

    def _dense(self, transfer: Transfer, half_width: float, stretch: float = 1) -> Dense:
        """Return the templates on the radii within `half_width` (Mpc) of r_*.

        The radial integrand is even in r and holds no frequency above k1 + k2 + k3, so the
        trapezoid rule with this step is exact, and only the ends of the window make an error.
        `stretch` lengthens the step.
        """
        terms, edges, fields = self._terms, self.binning.k_edges, self.experiment.fields
        step = stretch * 2 * np.pi / edges[terms.legs + 1].sum(axis=1).max()
        whole_line = stretch == 1 and transfer.r_star <= _WHOLE_LINE_RADII * step
        inner = 0 if whole_line else transfer.r_star - half_width
        radii = step * np.arange(max(1, inner // step), (transfer.r_star + half_width) / step + 1)
        labels, legs = np.unique(terms.legs, return_inverse=True)
        terms = Terms(legs.reshape(-1, 3), terms.output, terms.coefficient)
        family = -((labels[-1] - labels) // max(int(self.binning.per_octave), _FAMILY_LEGS))

        def weight(k: np.ndarray) -> np.ndarray:
            return self.cosmology.primordial_power(k)[None] ** (2 / 3)

        filters = [
            radial_filters(transfer, fields, (edges[n], edges[n + 1]), weight, radii)[:, 0]
            for n in labels
        ]
        return Dense.of(
            radii, step * radii**2, filters, terms, self.root_weight, labels=labels, family=family
        )

    def norm(self, transfer: Transfer) -> np.ndarray:
        """Return roughly the Fisher norm that this octave adds to each bin, shape (bin,)."""
        gauge = Gauge(self._dense(transfer, self._reach / 3), self.experiment.lmin)
        return np.bincount(gauge.outputs, gauge.norm, len(self.binning))

    def search(
        self, transfer: Transfer, norms: Sequence[np.ndarray], strictness: float, greedy: bool
    ) -> tuple[list[Block], Whitened]:
        """Return the blocks, and their exact form, given every octave's `norm`."""
        total, groups = np.sum(norms, axis=0), self._groups(greedy)
        r_star = transfer.r_star
        for reach in self._reach * 2.0 ** np.arange(_WIDENINGS + 1):
            gauge = Gauge(self._dense(transfer, reach), self.experiment.lmin)
            # Mostly by cost, which halves at least with each octave; never less than its own due.
            share = 0.6 * 0.5 ** (self.index + 1) * total[gauge.outputs] + 0.3 * gauge.norm
            allowed = strictness * self.tolerance * share
            allowed[~informative(total)[gauge.outputs]] = np.inf
            limits = [allowed]
            if len(groups) > 1:
                squeezed = np.isin(gauge.outputs, self._terms.output[groups[1]])
                allowed[squeezed & (gauge.norm > 0.9 * total[gauge.outputs])] *= _ALONE
                limits = [np.where(other, np.inf, allowed) for other in (squeezed, ~squeezed)]
            rules = [gauge.narrowest(gauge.exact, r_star, _RADIAL_SHARE * most) for most in limits]
            if (half_width := max(rule.radii[-1] for rule in rules) - r_star) <= reach / 2:
                break  # they were judged against an exact form at least twice as wide
        if greedy:
            rules = [gauge.exact.reweighted(gauge.greedy_rule(_RADIAL_SHARE * allowed))]
        for stretch in () if greedy else _STRETCHES:
            # Damping leaves little at the highest frequencies, so a longer step costs little.
            dense = self._dense(transfer, 1.3 * half_width, stretch)
            if len(dense.radii) < 2 or not gauge.admits(dense.whitened(), _RADIAL_SHARE * allowed):
                break
            found = [gauge.narrowest(dense, r_star, _RADIAL_SHARE * most) for most in limits]
            rules = min(rules, found, key=lambda some: sum(len(rule.radii) for rule in some))
        blocks = []
        for rule, group, limit, margin in zip(rules, groups, limits, (1, _MARGIN), strict=False):
            block = gauge.compress(rule.part(group), limit, self.experiment.lmax, margin)
            # Unchecked errors would pass for information in the bins that have none.
            silenced = block.terms.coefficient * informative(total)[block.terms.output]
            terms = dataclasses.replace(block.terms, coefficient=silenced)
            blocks.append(dataclasses.replace(block, terms=terms))
        return blocks, gauge.reference

    def _groups(self, greedy: bool) -> list[np.ndarray | None]:
        """Return which terms make each block: all, or the others and then the squeezed ones.

        In the top octave, squeezed terms need a wide window but only a coarse grid, and the others
        the reverse.
        """
        terms = self._terms
        squeezed = np.ptp(terms.legs, axis=1) > _SQUEEZED_OCTAVES * self.binning.per_octave
        squeezed &= ~np.isin(terms.output, terms.output[~squeezed])
        mixed = squeezed.any() and not squeezed.all()
        worthwhile = self.index == 0 and len(squeezed) >= _MANY_TERMS and mixed
        return [~squeezed, squeezed] if worthwhile and not greedy else [None]
