"""The Fisher matrix and the numerators of all outputs, from a finished store."""

import numpy as np

from dshape._errors import DshapeError
from dshape.estimator.fisher import Fisher
from dshape.pipeline import arrays, entries
from dshape.pipeline.arrays import Entry
from dshape.pipeline.inputs.analysis import Analysis, Request
from dshape.pipeline.setup import Setup
from dshape.pipeline.store import Store


def _gathered(store: Store, names: list[Entry], *shape: int) -> np.ndarray:
    values = np.array([arrays.read(store, name).reshape(shape) for name in names])
    if not np.isfinite(values).all():
        raise DshapeError(
            f"{store.root / names[np.argwhere(~np.isfinite(values))[0, 0]].name} holds NaN or "
            "infinite values; check the inputs' units, or whether stored files were lost."
        )
    return values


def stored_fisher(store: Store, setup: Setup, analysis: Analysis) -> Fisher:
    """Return the mean of the draws, or the ideal matrix times f_sky."""
    request, n = analysis.request, len(setup.templates)
    parts = _gathered(store, entries.fisher(setup, request), -1, n, n)
    draws, deviations = parts[:, 0], parts[:, 1:] if parts.shape[1] > 1 else None
    if not request.n_fisher:
        exact, f_sky = (
            entries.ideal_samples(setup, request) is None,
            analysis.inputs.experiment.f_sky,
        )
        draws = f_sky * (draws.sum(axis=0, keepdims=True) if exact else draws)
    return Fisher.of(draws, deviations)


def stored_numerators(
    store: Store, setup: Setup, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerators and their cubic terms, each (sky, output).

    Row 0 is the data, which a forecast takes to be zero, and the rest are simulations.
    """
    n = len(setup.templates)
    if not request.data:
        return np.zeros((1, n)), np.zeros((1, n))
    cubic = _gathered(store, [entries.cubic(sky) for sky in request.skies], n)
    if not request.has_linear_term:
        return cubic, cubic
    return cubic + _gathered(store, [entries.linear(s, request) for s in request.skies], n), cubic


def lensing_bias(fisher: Fisher, analysis: Analysis) -> np.ndarray:
    """Return what is subtracted from the numerators for ISW-lensing, the last output."""
    lensed = np.repeat(analysis.lensed, [1, analysis.request.n_covariance])
    return np.outer(lensed, np.r_[fisher.response[:-1, -1], 0])
