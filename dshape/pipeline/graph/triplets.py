"""The numerators of the triplets, which come from the stored band tensors."""

from collections.abc import Sequence

import numpy as np

from dshape.pipeline.description import Group, Purpose, Request, Sky
from dshape.pipeline.graph.linear import Full, SoftPairs, linear_term_of
from dshape.pipeline.graph.skies import contraction_cost
from dshape.pipeline.graph.units import Bench, Outputs, Units
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.templates.triplets import triplet_templates


class Triplets:
    """Those of the `group` with the bins. Their linear term is always the soft one."""

    def __init__(self, group: Group, request: Request) -> None:
        self._group, self._own = group, linear_term_of(group, request)
        self.sums_to_bins = not isinstance(self._own, Full)
        self._linear = self._own if self.sums_to_bins else SoftPairs(group, request)
        self.lacks_linear_term = self._linear.is_empty and not self._own.is_empty
        self._terms = ["cubic", *[self._linear.folder] * bool(self._linear.pair_mean)]

    def add(self, units: Units) -> None:
        """Add both terms of every sky that is estimated."""
        group = self._group
        if not self.sums_to_bins:
            self._linear.add(units)
        for skies in self._own.batches():
            if skies[0].purpose is Purpose.LINEAR:
                continue
            tensors = [entries.tensor(group, "cubic", sky) for sky in skies]
            tensors += self._linear.add_tensors(units, skies)
            outputs = [entries.triplets(group, term, sky) for term in self._terms for sky in skies]
            cost = contraction_cost(group, len(tensors))
            units.add("triplets", group, _contracted, outputs, (tensors,), tensors, cost=cost)

    def mean_q(self, store: Store, sky: Sky, amplitudes: np.ndarray) -> np.ndarray:
        """Return the Q̄ (field, lm) that `sky` meets, for the triplets summed with `amplitudes`."""
        apart = triplet_templates(self._group.templates, self._group.binning)
        # No simulation of the covariance feeds `SoftPairs`, so each meets what the data meet.
        like = sky if self.sums_to_bins else self._linear.request.observed[0]
        return self._linear.mean_q(store, like, amplitudes, apart)

    def numerators(self, store: Store, skies: Sequence[Sky]) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored numerators of `skies`, and their cubic terms, each (sky, triplet)."""
        shape = len(self._terms), len(skies), len(self._group.binning.triplets)
        stored = [entries.triplets(self._group, term, s) for term in self._terms for s in skies]
        terms = chunks.gathered(store, stored).reshape(shape)
        return terms.sum(axis=0), terms[0]


def _contracted(bench: Bench, tensors: Sequence[Entry]) -> Outputs:
    return [bench.group.triplet_contraction(bench.read(tensor)) for tensor in tensors]
