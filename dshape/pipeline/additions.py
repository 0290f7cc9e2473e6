"""Direct templates that are asked for once a store holds work.

Each addition is two small runs inside the store, which share its weighted skies. One has the new
templates' numerators. The other has the Fisher matrix of all direct templates so far, since their
products need the Q of both sides, which no run keeps.
"""

import dataclasses
import uuid
from collections.abc import Callable, Sequence

import numpy as np

from dshape.estimator.jobs import chunk_edges
from dshape.pipeline.graph.fisher import add_fisher
from dshape.pipeline.graph.linear import add_linear_terms
from dshape.pipeline.graph.skies import add_skies
from dshape.pipeline.graph.submit import missing_units
from dshape.pipeline.graph.units import Units
from dshape.pipeline.inputs.analysis import Analysis, Request
from dshape.pipeline.request import record_request
from dshape.pipeline.setup import Setup, is_stored, load_setup, save_setup, update_limit
from dshape.pipeline.store import REQUEST, Store
from dshape.templates.build import Runner, build_templates
from dshape.templates.separable import Block, Templates, Terms

_SHARED = ("weighted", "origin")
_ADDERS = {"skies": (add_skies, add_linear_terms), "fisher": (add_fisher,)}


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A store with its setup. `kind` is ``"skies"`` or ``"fisher"``, or None for the run itself."""

    store: Store
    setup: Setup
    kind: str | None = None

    def missing(self, request: Request) -> Units:
        """List the units that it lacks. An addition counts on the run's weighted skies."""
        if self.kind is None:
            return missing_units(self.setup, request, self.store)
        units = Units(self.setup, request, self.store)
        for add in _ADDERS[self.kind]:
            add(units)
        return units


def _opened(run: Part, analysis: Analysis, name: str, make: Callable[[], Templates]) -> Part:
    """Return the part `name`, as stored or with the templates that `make` gives."""
    store, kind = Store(run.store.root / "added" / name), name.split("-")[1]
    if not is_stored(store):
        templates = make()
        edges, token = chunk_edges(templates), uuid.uuid4().hex
        setup = dataclasses.replace(
            run.setup, templates=templates, edges=edges, token=token, cut_foregrounds=False
        )
        save_setup(store, setup, analysis)
    store.clear_leftovers()
    update_limit(store, analysis)
    if not store.has(REQUEST):  # before the links, which would pass for work of unknown origin
        record_request(store, analysis)
    for folder in _SHARED if kind == "skies" else ():
        (run.store.root / folder).mkdir(exist_ok=True)
        if not (link := store.root / folder).exists():
            link.symlink_to(f"../../../{folder}")  # relative, so that the run may be moved
    return Part(store, load_setup(store), kind)


def additions(
    run: Part, analysis: Analysis, announce: Callable[[str], None], runner: Runner | None
) -> list[Part]:
    """Return the parts that the templates of `analysis` need besides `run`, the Fisher one last."""
    lacking = set(analysis.recipe.direct) - set(run.setup.templates.direct)
    sources, parts = [run.setup.templates], []

    def build() -> Templates:
        announce(f"Adding {len(lacking)} direct templates to the stored work")
        recipe = dataclasses.replace(analysis.recipe, binning=None, direct=[*lacking])
        return build_templates(recipe, run.setup.experiment, run.setup.spectra, runner=runner)

    while lacking:
        skies = _opened(run, analysis, f"{len(sources)}-skies", build)
        sources.append(templates := skies.setup.templates)
        if lacking & set(templates.direct):
            parts.append(skies)
            lacking -= set(templates.direct)
    if parts:
        parts.append(_opened(run, analysis, f"{len(sources) - 1}-fisher", lambda: _joined(sources)))
    return parts


def _joined(sources: Sequence[Templates]) -> Templates:
    """Return the direct templates of all `sources`, with the first one's ISW-lensing last."""
    first = sources[0]
    spans = [(first, range(first.n_bins, len(first) - 1))]
    spans += [(more, range(len(more))) for more in sources[1:]]
    spans.append((first, range(len(first) - 1, len(first))))
    blocks: list[Block] = []
    labels: list[str] = []
    for templates, span in spans:
        for block in templates.restrict(span):
            terms = Terms(
                block.terms.legs, block.terms.output + len(labels), block.terms.coefficient
            )
            blocks.append(dataclasses.replace(block, terms=terms))
        labels += [templates.direct[n - templates.n_bins] for n in span]
    distance = np.concatenate([templates.distance[span] for templates, span in spans])
    return Templates(tuple(blocks), first.lmax, tuple(labels), distance, 0 * distance)
