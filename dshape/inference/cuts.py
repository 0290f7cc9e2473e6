"""Some of the bins of a measurement, with the others marginalised."""

from typing import Any

import numpy as np

from dshape._errors import InputError
from dshape.inference.covariance import inverse_fisher
from dshape.inference.sources import DIMENSIONS

_LEAK = 0.01  # of the signal in a bin that was left out, above which a model must still give it


def cut_fields(measurement: Any, wanted: np.ndarray) -> dict[str, Any]:
    """Return the arrays of `measurement` in the `wanted` bins, booleans of shape (bin,)."""
    informative = measurement.informative
    kept = wanted & informative
    if not kept.any():
        raise InputError(f"The cut leaves no informative bin of {measurement.name}; widen it.")
    if measurement._windows is None:
        wanted = wanted | (abs(measurement.window[kept]).max(axis=0) > _LEAK)
    bins = np.flatnonzero(wanted)
    fields = {key: getattr(measurement, key) for key in DIMENSIONS} | {"informative": kept}
    if measurement.fisher is not None:
        # The Schur complement: the inverse of what is left of the covariance.
        cut, fisher = informative & ~kept, measurement.fisher
        if cut.any():
            lost = fisher[:, cut] @ inverse_fisher(fisher[np.ix_(cut, cut)]) @ fisher[cut]
            fields["fisher"] = fisher - lost
    for key, dimensions in DIMENSIONS.items():
        for axis, dimension in enumerate(dimensions):
            if fields[key] is not None and dimension != "sim":
                fields[key] = fields[key].take(bins, axis)
    return fields | {"_windows": measurement._windows and measurement._windows.rows(bins)}
