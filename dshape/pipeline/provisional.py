"""The result of the part of a run that is done.

It is that of a smaller request, whose few cheap tasks are done in a folder of links to the store.
So the run itself is neither disturbed nor needed.
"""

import bisect
import dataclasses
import os
import tempfile
from pathlib import Path

import xarray as xr

from dshape._errors import DamagedError, DshapeError
from dshape._publish import is_leftover
from dshape.pipeline.description import Draws, Groups, Request
from dshape.pipeline.graph.fisher import fisher_method
from dshape.pipeline.graph.known_answers import check_map_kernels
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.graph.submit import missing_units
from dshape.pipeline.inputs.asked import Asked
from dshape.pipeline.result.assemble import assemble
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import SCRATCH, Store

_CHEAP = {"q-mean", "linear", "ideal-fisher"}
_ATTEMPTS = 3  # since the run deletes a full Q̄ once it has a later one


def provisional_result(store: Store, groups: Groups, asked: Asked) -> xr.Dataset:
    """Return it, with the attribute ``provisional``, which says what it lacks."""
    for left in reversed(range(_ATTEMPTS)):
        with tempfile.TemporaryDirectory() as directory:
            try:
                return _from_links(_linked(store, Store(directory)), groups, asked)
            except DamagedError:
                if not left:
                    break
    raise DshapeError(
        f"The work in {store.directory} changed while it was read, or is damaged; try again, or "
        "let the run finish."
    )


def _linked(store: Store, view: Store) -> Store:
    for top, folders, files in os.walk(store.root):
        folders[:] = [name for name in folders if name != SCRATCH and not is_leftover(name)]
        (own := view.root / Path(top).relative_to(store.root)).mkdir()
        for name in files:
            (own / name).symlink_to(Path(top, name))
    return view


def _from_links(view: Store, groups: Groups, asked: Asked) -> xr.Dataset:
    done = _part_done(view.surveyed(), groups, asked.request)
    units, by_folder = missing_units(groups, done, view), {g.key.folder: g for g in groups.every}
    check_map_kernels()
    chunks.declare(view, [entry for unit in units for entry in unit.outputs])
    for unit in units:
        unit.perform(view, view.surveyed(), by_folder[unit.folder])
    result = assemble(view, groups, dataclasses.replace(asked, request=done))
    words = _what_it_has(done, asked.request)
    return result.assign_attrs(provisional=words, triplets_lost="its run has not finished")


def _part_done(store: Store, groups: Groups, whole: Request) -> Request:
    """Return the largest part of `whole` that lacks only cheap tasks, with its linear term."""

    def is_ready(n_linear: int, n_covariance: int) -> bool:
        part = dataclasses.replace(least, n_linear=n_linear, n_covariance=n_covariance)
        return {unit.stage for unit in missing_units(groups, part, store)} <= _CHEAP

    least = dataclasses.replace(whole, n_linear=0, n_covariance=0, n_fisher=0, triplets=False)
    linear, covariance = ([b.stop for b in groups.main.batches(n)] for n in whole.counts.values())
    n_linear = next((n for n in reversed(linear) if is_ready(n, 0)), 0)
    count = bisect.bisect(covariance, False, key=lambda n: not is_ready(n_linear, n))
    done = dataclasses.replace(least, n_linear=n_linear, n_covariance=[0, *covariance][count])
    wanted, found = (linear_term_of(groups.main, one).name for one in (whole, done))
    if wanted != found or not is_ready(n_linear, done.n_covariance):
        raise DshapeError(
            "There is no provisional result yet. It needs the data, and the first simulations for "
            "the linear term; try again later."
        )
    each = [fisher_method(group, whole).entries for group in (groups.of_bins, groups.of_direct)]
    stored = [all(chunks.is_stored(store, e) for e in own) for own in zip(*each, strict=True)]
    n_fisher = [*stored[: whole.n_fisher], False].index(False)
    is_enough = n_fisher > (groups.main.key.draws is Draws.PLAIN)
    return dataclasses.replace(done, n_fisher=n_fisher * is_enough)


def _what_it_has(done: Request, whole: Request) -> str:
    words = (
        f"it has {sum(done.counts.values())} of its {sum(whole.counts.values())} simulations, and "
        "no triplets"
    )
    if whole.n_fisher and not done.n_fisher:
        return words + (
            ". Its Fisher matrix is still the ideal one, which knows of the mask only as f_sky, "
            "and nothing of a filter, so its estimates and errors may be off by tens of percent"
        )
    return words + f", and {done.n_fisher} of {whole.n_fisher} Fisher draws" * bool(whole.n_fisher)
