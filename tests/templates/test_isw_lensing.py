"""The ISW-lensing template against the 3j sums of Lewis, Challinor & Hanson (2011)."""

import itertools

import ducc0
import numpy as np
import pytest
from estimator.brute_force import (
    RealModes,
    fisher_sum,
    smooth_spectra,
    templates_of,
    wigner_3j,
)
from estimator.engine import cubic_of
from estimator.polyspec import whole_fisher

from dshape import Experiment
from dshape.experiment import ideal_weight
from dshape.templates.ideal import Whitened, matrix_power, template_values
from dshape.templates.isw_lensing import isw_lensing_block
from dshape.templates.triples import Triples


def reduced(spectra, fields, l, symbol):
    """Return b[X, Y, Z] at the multipoles `l`. `symbol(l1, l2, l3, s)` is (l1 l2 l3; s 0 −s)."""
    b, source = np.zeros((len(fields),) * 3), spectra.matrix(fields, max(l))
    potential = {"T": spectra.tphi, "E": spectra.ephi}
    for order in itertools.permutations(range(3)):
        l1, l2, l3 = (l[n] for n in order)
        gradient = (l2 * (l2 + 1) + l3 * (l3 + 1) - l1 * (l1 + 1)) / 2
        for index in np.ndindex(b.shape):
            x, y, z = (index[n] for n in order)
            ratio = symbol(l1, l2, l3, 2 * (fields[x] == "E")) / symbol(l1, l2, l3, 0)
            b[index] += gradient * ratio * potential[fields[y]][l2] * source[l3, x, z]
    return b


def set_up(fields, lmax):
    noise = {"T": 10, "E": 10}
    experiment = Experiment.white(fields, lmax, beam_fwhm_arcmin=2, noise_uk_arcmin=noise)
    spectra = smooth_spectra(lmax)
    weight = ideal_weight(experiment, spectra)
    return (
        experiment,
        spectra,
        weight,
        isw_lensing_block(0, spectra, fields, matrix_power(weight, 0.5)),
    )


@pytest.mark.parametrize("fields", ["T", "E", "TE"])
def test_numerator_and_fisher_matrix(fields):
    modes = RealModes(6)
    experiment, spectra, weight, block = set_up(fields, 6)
    b = np.zeros((1, *(len(fields), 7) * 3))
    for l1, l2, l3 in itertools.product(range(2, 7), repeat=3):
        if (l1 + l2 + l3) % 2 == 0 and abs(l1 - l2) <= l3 <= l1 + l2:
            b[0, :, l1, :, l2, :, l3] = reduced(
                spectra, fields, (l1, l2, l3), lambda i, j, k, s: wigner_3j(i, j, k, s, 0, -s)
            )
    tensor, templates = modes.tensor(b), templates_of([block], 6)
    sky = modes.operator(matrix_power(weight, 0.5)) @ np.random.default_rng(0).normal(
        size=tensor.shape[1]
    )
    np.testing.assert_allclose(
        cubic_of(templates)(modes.alm(sky)), tensor @ sky @ sky @ sky / 6, rtol=1e-9
    )
    expected = fisher_sum(tensor, modes.operator(weight))
    np.testing.assert_allclose(whole_fisher(templates, experiment, spectra), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "l", [(2, 2999, 2999), (3, 2997, 3000), (40, 1980, 2000), (900, 1500, 2000)]
)
def test_cancellations_survive_at_high_multipoles(l):
    def symbol(l1, l2, l3, s):
        first, values = ducc0.misc.wigner3j_int(l2, l3, 0, -s)
        return values[l1 - first]

    _, spectra, weight, block = set_up("TE", 3000)
    root = matrix_power(weight, 0.5)
    found = template_values([Whitened.of_block(block, root)], Triples(np.array([l]), np.ones(1)), 1)
    expected = np.einsum("ax,by,cz,xyz->abc", *root[[*l]], reduced(spectra, "TE", l, symbol))
    assert abs(found.ravel() - expected.ravel()).max() < 1e-6 * abs(expected).max()
