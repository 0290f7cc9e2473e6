"""The direct templates' variables of a result."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from dshape._errors import DshapeWarning
from dshape.pipeline.additions import Part
from dshape.pipeline.foregrounds import without_foregrounds
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.outputs import lensing_bias, stored_fisher, stored_numerators
from dshape.templates.build import direct_tolerance


def _outputs(part: Part) -> dict[str, int]:
    templates = part.setup.templates
    return {label: templates.n_bins + n for n, label in enumerate(templates.direct)}


def with_direct(result: xr.Dataset, parts: Sequence[Part], analysis: Analysis) -> xr.Dataset:
    """Add them to `result`. The first of the `parts` is the run, and the last has their Fisher."""
    if not (labels := analysis.reported):
        return result
    run, last = parts[0], parts[-1]
    found: dict[str, np.ndarray] = {}
    for part in parts[:-1] or parts:
        values = stored_numerators(part.store, part.setup, analysis.request)[0]
        found |= {label: values[:, output] for label, output in _outputs(part).items()}
    whole = stored_fisher(last.store, last.setup, analysis)
    outputs = np.array([_outputs(last)[label] for label in labels])
    every = np.zeros((len(found[labels[0]]), len(last.setup.templates)))
    every[:, outputs] = np.column_stack([found[label] for label in labels])
    whole, (every,) = without_foregrounds(analysis, last.setup.templates, whole, every)
    numerators = every[:, outputs]
    fisher, distance = whole.part(outputs), last.setup.templates.distance[outputs]
    norm = np.diag(fisher.response)
    norm = np.where(norm > 0, norm, np.nan)  # a template that these fields do not see
    estimates = (numerators - lensing_bias(whole, analysis)[:, outputs]) / norm
    # The bins' Q is gone by the time a template is added.
    own = whole
    if last is not run:
        own = stored_fisher(run.store, run.setup, analysis)
        own = without_foregrounds(analysis, run.setup.templates, own)[0]
    response = own.response[: run.setup.templates.n_bins]
    known, unknown = _outputs(run), np.full(len(response), np.nan)
    cross = np.column_stack([response[:, known[n]] if n in known else unknown for n in labels])
    _warn_of_distance(labels, distance, analysis.recipe.tolerance)
    one, two = ("template",), ("template", "template2")
    variables = {
        "direct_numerator": (one, numerators[0]),
        "direct_estimate": (one, estimates[0]),
        "direct_error": (one, norm**-0.5),
        "direct_isw_bias": (one, whole.response[outputs, -1] / norm),
        "direct_fisher": (two, fisher.symmetric),
        "direct_fisher_standard_error": (two, fisher.standard_error),
        "direct_response": (two, fisher.response),
        "direct_simulations": (("sim", "template"), estimates[1:]),
        "direct_distance": (one, distance),
        "cross_fisher": (("bin", "template"), cross),
    }
    return result.assign(variables).assign_coords(dict.fromkeys(two, np.array(labels, object)))


def _warn_of_distance(labels: Sequence[str], distance: np.ndarray, tolerance: float) -> None:
    # Below 1e-5 a miss is round-off, and changes no estimate.
    limits = [max(1e-5, 1.1 * direct_tolerance(label, tolerance)) for label in labels]
    if (missed := np.flatnonzero(distance > limits)).size:
        worst = missed[distance[missed].argmax()]
        warnings.warn(
            f"{len(missed)} direct templates did not reach their tolerance; the distance is "
            f'{distance[worst]:.2g} for "{labels[worst]}", whose terms may cancel too strongly.',
            DshapeWarning,
            stacklevel=2,
        )
