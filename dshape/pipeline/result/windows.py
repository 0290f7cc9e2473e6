"""The window functions: the estimates that an ideal experiment makes of each fine cell."""

from collections.abc import Callable, Sequence

import numpy as np

from dshape._cache import Arrays
from dshape._cells import Cells
from dshape._errors import DamagedError, DshapeError
from dshape.binning import Binning
from dshape.estimator.estimates import Estimator
from dshape.estimator.fisher import Fisher
from dshape.inference.windows import Windows
from dshape.pipeline.description import Group
from dshape.pipeline.store.chunks import warn_of_damage
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import place
from dshape.templates.cell_products import IdealSky, on_cells, window_sums
from dshape.templates.separable import Output, Templates

_RIDGE = 1e-10  # on a correlation matrix: far below what an informative bin adds


def ideal_windows(
    group: Group,
    marginalised: Sequence[str],
    store: Store | None = None,
    informative: np.ndarray | None = None,
) -> tuple[Windows, Estimator]:
    """Return the windows of the `informative` bins, and the full-sky estimator that makes them.

    By default those bins are that estimator's own. `store` keeps the sums for the next run.
    """
    labels = sorted(marginalised)
    templates, name = group.bins_with(labels), "-".join(["windows", *labels])
    sums = stored_sums(window_sums, group, templates, store, name)
    estimator = ideal_estimator(templates.outputs, sums["fisher"], marginalised)
    matrix = np.nan_to_num(estimator(np.eye(len(templates)), {}, informative)[:, estimator.bins].T)
    return Windows(cells_in(sums), on_cells(matrix, sums["products"])), estimator


def ideal_estimator(
    outputs: Sequence[Output], fisher: np.ndarray, marginalised: Sequence[str]
) -> Estimator:
    """Return that of a sampled `fisher` matrix, which may be singular."""
    norm = np.diag(fisher)
    fisher = fisher + np.diag(np.where(norm > 0, _RIDGE * norm, 1e-30 * norm.max()))
    return Estimator(outputs, Fisher.of(fisher[None]), marginalised)


def cells_in(sums: Arrays) -> Cells:
    """Return the cells of stored `sums`."""
    cells = Cells.counting(sums["per_octave"].item(), sums["products"].shape[1])
    if cells is None or not np.isfinite(sums["products"]).all():
        raise DshapeError("The sums behind the window functions are damaged; delete ideal/*.npz.")
    return cells


def stored_sums(
    summing: Callable[[Templates, Binning, IdealSky], Arrays],
    group: Group,
    templates: Templates,
    store: Store | None,
    name: str,
) -> Arrays:
    """Return what `summing` gives for some `templates` of `group`, kept in `store` under `name`."""
    if store and store.has(entry := place(group, f"ideal/{name}.npz")):
        try:
            return store.read(entry, replaceable=True)
        except DamagedError:
            warn_of_damage(store, [entry])
    observation, experiment = group.observation, group.observation.experiment
    sky = IdealSky(observation.cosmology, experiment.fields, experiment.lmin, observation.regions)
    sums = summing(templates, group.binning, sky)
    if store:
        store.write(entry, **sums)
    return sums
