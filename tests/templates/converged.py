"""The bins' templates on a fine radial rule from r = 0, with no window, octave or compression."""

import numpy as np

from dshape import Cosmology
from dshape.experiment import ideal_weight
from dshape.templates.ideal import Whitened, matrix_power, template_values
from dshape.templates.radial import radial_filters
from dshape.templates.separable import Terms


def converged_values(binning, experiment, spectra, transfer, triples, r_max):
    """Return v of shape (triple × field³, bin), such that the Fisher matrix is vᵀv."""
    root = matrix_power(ideal_weight(experiment, spectra), 0.5)
    triplets, weights = binning._terms
    legs, edges = triplets[weights.col], binning.k_edges
    degeneracy = np.array([{1: 6, 2: 2, 3: 1}[len(set(row))] for row in legs])
    terms = Terms(legs, weights.row.astype(int), 18 / 5 * weights.data / degeneracy)
    step = 1.7 / edges[-1]
    radii, values = np.arange(step / 2, r_max, step), 0

    def power(k):
        return Cosmology().primordial_power(k)[None] ** (2 / 3)

    for run in np.array_split(radii, -(-len(radii) // 128)):
        filters = np.zeros((len(root), len(edges) - 1, len(experiment.fields), len(run)))
        ends = np.zeros(len(edges) - 1, int)
        for n in np.unique(legs):
            leg = radial_filters(transfer, experiment.fields, edges[n : n + 2], power, run)[:, 0]
            filters[: len(leg), n], ends[n] = leg * np.cbrt(step * run**2), len(leg) - 1
        values += template_values([Whitened.of(filters, ends, terms, root)], triples, len(binning))
    return values


def built_values(templates, experiment, spectra, triples):
    root = matrix_power(ideal_weight(experiment, spectra), 0.5)
    parts = [Whitened.of_block(block, root) for block in templates.blocks]
    return template_values(parts, triples, len(templates))


def distance(values, exact):
    return ((values - exact) ** 2).sum(axis=0) / (exact**2).sum(axis=0)


def bin_errors(values):
    scale = (values**2).sum(axis=0) ** -0.5
    return scale * np.sqrt(np.diag(np.linalg.inv((values * scale).T @ (values * scale))))
