"""The cheapest blocks of the direct templates that meet their tolerance, as tasks."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dshape.cosmology import Cosmology
from dshape.experiment import Experiment
from dshape.templates.camb import Transfer
from dshape.templates.distance import Gauge
from dshape.templates.ideal import Whitened, template_values
from dshape.templates.pieces import Piece
from dshape.templates.separable import Block
from dshape.templates.triples import choose_triples

_CHECK_TRIPLES = 8192
_Values = tuple[np.ndarray, np.ndarray]  # some outputs, and their values (triple × field³, output)


@dataclasses.dataclass(frozen=True, eq=False)
class Found:
    """A piece's block, if it needs one, with its exact values and its errors on the check."""

    block: Block | None
    exact: _Values
    error: _Values


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """What every piece's search shares. `root_weight` is √W, shape (l, field, field)."""

    cosmology: Cosmology
    experiment: Experiment
    root_weight: np.ndarray
    n_outputs: int

    def _on_check(self, part: Whitened) -> _Values:
        """Evaluate on other triples than any search sees."""
        outputs = np.unique(part.terms.output)
        lmin, lmax = self.experiment.lmin, self.experiment.lmax
        triples = choose_triples(lmin, max(lmin + 1, lmax), _CHECK_TRIPLES, seed=2)
        return outputs, template_values([part.renumbered(outputs)], triples, len(outputs))

    def values(self, piece: Piece, transfer: Transfer) -> _Values:
        """Return what `piece` adds to the exact templates."""
        setting = self.cosmology, transfer, self.experiment.fields, self.root_weight
        return self._on_check(piece.exact(*setting).whitened())

    def doubt(self, piece: Piece, transfer: Transfer, usual: _Values) -> _Values:
        """Return how much the `usual` values of `piece` change when its exact form is refined."""
        outputs, values = self.values(dataclasses.replace(piece, refined=True), transfer)
        return outputs, values - usual[1]

    def norms(self, parts: Sequence[_Values]) -> np.ndarray:
        """Return the Fisher norm of the sum of `parts`, shape (output,)."""
        norms = np.zeros(self.n_outputs)
        for output in np.unique([n for outputs, _ in parts for n in outputs]).astype(int):
            own = [values[:, outputs == output] for outputs, values in parts if output in outputs]
            norms[output] = (np.sum(own, axis=0) ** 2).sum()
        return norms

    def block(
        self, piece: Piece, transfer: Transfer, shares: np.ndarray, norms: np.ndarray
    ) -> Found:
        """Search for a block that errs by `shares` (output,) of the templates' `norms` at most.

        A norm of zero stands for the piece's own.
        """
        setting = self.cosmology, transfer, self.experiment.fields, self.root_weight
        # The tighter the tolerance, the more rare triples count.
        effort = 8 if shares[piece.terms.output].min() < 2e-6 else 2
        gauge = Gauge(piece.exact(*setting), self.experiment.lmin, effort)
        exact, whole = self._on_check(gauge.reference), norms[gauge.outputs]
        allowed = 0.8 * shares[gauge.outputs] * np.where(whole > 0, whole, gauge.norm)
        if (gauge.norm < allowed).all():
            return Found(None, exact, exact)
        allowed[allowed == 0] = np.inf  # a template that these fields do not see
        rule = gauge.exact.reweighted(gauge.greedy_rule(allowed / 2))
        # With few triples, fitted weights may cancel beyond what single precision holds.
        rule = rule if gauge.admits(rule.whitened(), allowed) else gauge.exact
        block = gauge.compress(rule, allowed)
        values = self._on_check(Whitened.of_block(block, self.root_weight))[1]
        return Found(block, exact, (exact[0], exact[1] - values))

    def checked(self, found: Sequence[Found]) -> tuple[list[Block], np.ndarray]:
        """Return the blocks, and the distance of each template from its exact form."""
        norms = self.norms([one.exact for one in found])
        distance = self.norms([one.error for one in found]) / np.where(norms > 0, norms, np.inf)
        return [one.block for one in found if one.block], distance
