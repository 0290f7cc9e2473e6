"""Choosing radial rules and bases so that every template meets the tolerance."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dshape import __version__
from dshape._cache import cached, source_digest
from dshape.binning import Binning
from dshape.cosmology import Cosmology, Spectra
from dshape.experiment import Experiment, ideal_weight
from dshape.filters.bins import exact_octave, lowest_hard_k, octave_terms, windows
from dshape.filters.camb import Transfer, transfer_functions
from dshape.filters.direct import direct_k_max, exact_direct
from dshape.filters.distance import Gauge, distances
from dshape.filters.ideal import matrix_power
from dshape.filters.isw_lensing import ISW_LENSING, isw_lensing_block
from dshape.filters.separable import Block, Templates, Terms

NO_INFORMATION = 1e-14  # a bin with less than this share of the best Fisher norm holds none
_DIRECT_TOLERANCE = 1e-6  # at most: the direct templates are the yardstick of the bins, and cheap
_RADIAL_SHARE = 0.75  # of the error allowed; the rest is for the low-rank basis
_ATTEMPTS = 4
_CODE = (__version__, source_digest("filters"))  # the cache serves only the code that filled it


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """Which templates to build: those of the bins, if any, and the `direct` ones.

    Parameters
    ----------
    tolerance
        The largest relative Fisher distance of a template from its exact form.
    greedy
        Whether the bins' radii are chosen one by one, rather than as a window about r_*.
    """

    binning: Binning | None
    direct: Sequence[str]
    cosmology: Cosmology
    tolerance: float
    greedy: bool = False


def build_templates(
    recipe: Recipe, experiment: Experiment, spectra: Spectra, transfer: Transfer | None = None
) -> Templates:
    """Return the templates, from the disk cache if it has them. `transfer` replaces CAMB's."""
    binning, direct, cosmology, tolerance, greedy = vars(recipe).values()
    fields, lmax = experiment.fields, experiment.lmax
    root_weight = matrix_power(ideal_weight(experiment, spectra), 0.5)
    primordial = [name for name in direct if name != ISW_LENSING]
    direct = sorted(direct, key=lambda name: name == ISW_LENSING)  # a block's outputs are adjacent
    n_bins = len(binning) if binning else 0
    outputs = {name: n_bins + index for index, name in enumerate(direct)}
    n_outputs = n_bins + len(direct)

    def transfer_to(k_max: float) -> Transfer:
        return transfer or transfer_functions(cosmology, lmax, k_max)

    def part(inputs: object, compute: Callable[[], tuple[list[Block], np.ndarray]]) -> Templates:
        def arrays() -> dict[str, np.ndarray]:
            blocks, distance = compute()
            return Templates(tuple(blocks), lmax, (), distance).to_arrays()

        common = (_CODE, cosmology, fields, root_weight, tolerance, transfer)
        return Templates.from_arrays(cached("templates", (common, inputs), arrays))

    def bins(binning: Binning) -> tuple[list[Block], np.ndarray]:
        functions = transfer_to(binning.k_edges[-1])
        search = _BinSearch(binning, cosmology, functions, experiment, root_weight, tolerance)
        return search.run(greedy)

    def separable() -> tuple[list[Block], np.ndarray]:
        wanted = [outputs[name] for name in primordial]
        functions = transfer_to(direct_k_max(lmax))
        exact = exact_direct(primordial, wanted, cosmology, functions, fields, root_weight)
        gauge = Gauge(exact, experiment.lmin, effort=8)
        target = min(tolerance, _DIRECT_TOLERANCE)

        def attempt(strictness: float) -> list[Block]:
            allowed = 0.8 * strictness * target * gauge.norm
            return [gauge.compress(gauge.greedy_rule(allowed / 2), allowed)]

        return _tighten(attempt, [gauge], experiment.lmin, n_outputs, target, slice(n_bins, None))

    blocks: list[Block] = []
    distance = np.zeros(n_outputs)
    if binning:
        found = part((binning.k_edges, octave_terms(binning), greedy), lambda: bins(binning))
        blocks += found.blocks
        distance[:n_bins] = found.distance
    if primordial:
        found = part(outputs, separable)
        blocks += found.blocks
        distance[n_bins:] = found.distance[n_bins:]
    if ISW_LENSING in direct:
        blocks.append(isw_lensing_block(outputs[ISW_LENSING], spectra, fields, root_weight))
    return Templates(tuple(blocks), lmax, tuple(direct), distance)


def _tighten(
    attempt: Callable[[float], list[Block]],
    gauges: Sequence[Gauge],
    lmin: int,
    n_outputs: int,
    tolerance: float,
    judged: np.ndarray | slice,
) -> tuple[list[Block], np.ndarray]:
    """Repeat `attempt` more strictly until an independent check finds the `judged` close enough."""
    strictness = 1.0
    for _ in range(_ATTEMPTS):
        blocks = attempt(strictness)
        distance = distances([gauge.exact for gauge in gauges], blocks, lmin, n_outputs)
        if (worst := distance[judged].max(initial=0)) <= tolerance:
            break
        strictness *= 0.7 * tolerance / worst
    return blocks, distance


class _BinSearch:
    """Shares each bin's tolerance between the octaves, and finds the cheapest rule of each."""

    def __init__(
        self,
        binning: Binning,
        cosmology: Cosmology,
        transfer: Transfer,
        experiment: Experiment,
        root_weight: np.ndarray,
        tolerance: float,
    ) -> None:
        self._lmin, self._tolerance, self._r_star = experiment.lmin, tolerance, transfer.r_star

        def gauge(terms: Terms, half_width: float) -> Gauge:
            fields = experiment.fields
            exact = exact_octave(
                binning, terms, cosmology, transfer, fields, root_weight, half_width
            )
            return Gauge(exact, experiment.lmin)

        self._new_gauge, self._terms = gauge, octave_terms(binning)
        # Four times the window that the tolerance usually needs; `_window` widens it if not.
        reach = 600 + 60 / np.array([lowest_hard_k(binning, terms) for terms in self._terms])
        self._reach = reach * min(2, max(1, 1e-2 / tolerance) ** 0.15)
        self._gauges = list(map(gauge, self._terms, self._reach))
        self._widenings = [2] * len(self._terms)
        self._norm = np.zeros(len(binning))
        for octave in self._gauges:
            self._norm[octave.outputs] += octave.norm
        self._informative = self._norm > NO_INFORMATION * self._norm.max()

    def _allowed(self, index: int, strictness: float) -> np.ndarray:
        """Return the error that an octave may add to each of its outputs."""
        # Mostly by cost, which halves at least with each octave; but never less than its own due.
        gauge = self._gauges[index]
        share = 0.6 * 0.5 ** (index + 1) * self._norm[gauge.outputs] + 0.3 * gauge.norm
        allowed = strictness * self._tolerance * share
        return np.where(self._informative[gauge.outputs], allowed, np.inf)

    def _window(self, index: int, allowed: np.ndarray) -> np.ndarray:
        """Return the narrowest window, judged against an exact form at least twice as wide."""
        while True:
            gauge = self._gauges[index]
            rules = windows(gauge.exact.radii, self._r_star)
            factors = rules[gauge.first_rule(rules, allowed)]
            outermost = gauge.exact.radii[factors > 0][-1] - self._r_star
            if outermost <= self._reach[index] / 2 or not self._widenings[index]:
                return factors
            self._widenings[index] -= 1
            self._reach[index] *= 2
            self._gauges[index] = self._new_gauge(self._terms[index], self._reach[index])

    def run(self, greedy: bool) -> tuple[list[Block], np.ndarray]:
        """Return the blocks, and the distance (bin,) that they reach."""

        def attempt(strictness: float) -> list[Block]:
            blocks = []
            for index in range(len(self._terms)):
                allowed = self._allowed(index, strictness)
                factors = self._window(index, _RADIAL_SHARE * allowed)
                if greedy:
                    factors = self._gauges[index].greedy_rule(_RADIAL_SHARE * allowed)
                blocks.append(self._gauges[index].compress(factors, allowed))
            return blocks

        n_bins = len(self._norm)
        blocks, distance = _tighten(
            attempt, self._gauges, self._lmin, n_bins, self._tolerance, self._informative
        )
        return list(map(self._silenced, blocks)), np.where(self._informative, distance, 1.0)

    def _silenced(self, block: Block) -> Block:
        """Zero the bins with no information, whose unchecked errors would otherwise pass for it."""
        terms = block.terms
        coefficient = terms.coefficient * self._informative[terms.output]
        return dataclasses.replace(block, terms=Terms(terms.legs, terms.output, coefficient))
