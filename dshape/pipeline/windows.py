"""The window functions of a run. The driver makes them once, from the stored templates."""

import numpy as np

from dshape.inference.windows import Windows
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store
from dshape.templates.build import Recipe
from dshape.templates.cell_products import window_sums
from dshape.templates.ideal import matrix_power

_ENTRY = "ideal/windows.npz"


def stored_windows(store: Store, setup: Setup, recipe: Recipe, informative: np.ndarray) -> Windows:
    """Return the windows of the estimates that solve for the `informative` bins."""
    assert recipe.binning is not None
    if store.has(_ENTRY):
        return Windows.from_sums(store.read(_ENTRY), informative)
    sums = window_sums(
        setup.templates.restrict(range(len(recipe.binning))),
        recipe.binning,
        recipe.cosmology,
        matrix_power(setup.weight, 0.5),
        setup.experiment.fields,
        setup.experiment.lmin,
    )
    store.write(_ENTRY, **sums)
    return Windows.from_sums(sums, informative)
