"""The triplets of a binning as templates of their own, and their ideal sums.

Triplets are too many for window functions, and nearly degenerate. So the sums are kept for the bins
and for some *extra modes*: the combinations of triplets that add most to the bins.
"""

import dataclasses

import numpy as np
from scipy import linalg

from dshape._cache import Arrays, cached, source_digest
from dshape.binning import Binning
from dshape.templates.cell_products import IdealSky, cell_sums, cells_of, in_runs, on_cells
from dshape.templates.distance import DEGENERATE
from dshape.templates.ideal import template_values, whitened
from dshape.templates.octaves import informative
from dshape.templates.pieces import direct_k_max
from dshape.templates.separable import Templates, Terms, joined
from dshape.templates.triples import Triples

MOST_TRIPLETS = 12_000  # whose matrix takes 0.6 GB
MOST_EXTRA = 640
REMAINDERS = 32  # random sums of what no mode sees, which give its information to 25%
_TRIPLES_PER_MODE, _TRIPLES = 32, (2**12, 2**15)
_ROWS_AT_ONCE = 1024
# Modes are ranked for models whose size in each triplet goes as this power of its Fisher norm.
# At −1/2 every triplet would count alike, even those that no sample of multipoles can measure.
_PRIOR = -0.4
_DISTINCT = 1e-4  # the least variance of a mode, over that which uncorrelated triplets would give
_MOST_CACHED = 1500  # triplets: larger sums are kept only in their run
_SPECK = 1e-15  # whose square would be a slow subnormal number


def triplet_templates(templates: Templates, binning: Binning) -> Templates:
    """Return the bins of `templates` taken apart, with one output for each triplet.

    A merged edge triplet stays with its host. The bins are exactly the sums of these.
    """
    bins, (summed, hosts) = templates.part(range(templates.n_bins)), binning._hosts
    host_of = np.zeros((len(binning.k_centres),) * 3, int)
    host_of[*summed.T] = hosts
    blocks = []
    for block in bins.blocks:
        # A projection matrix may put a triplet into several bins, and so into several terms.
        terms = block.terms[np.argsort(block.terms.coefficient == 0, kind="stable")]
        terms = terms[np.unique(terms.legs, axis=0, return_index=True)[1]]
        own = host_of[*block.labels[terms.legs].T]
        coefficient = terms.coefficient / binning._projection[terms.output, own]
        blocks.append(dataclasses.replace(block, terms=Terms(terms.legs, own, coefficient)))
    unknown = np.full(len(binning.triplets), np.nan)
    held = np.arange(len(unknown) * bool(len(bins.held)))
    return Templates(tuple(blocks), bins.lmax, (), unknown, unknown, bins.basis, held)


def triplet_bytes(binning: Binning, lmax: int) -> tuple[int, int]:
    """Return roughly the size of the `triplet_sums`, and the memory for making and using them."""
    n, cells = len(binning.triplets), cells_of(binning.per_octave, len(binning), direct_k_max(lmax))
    rows = min(n, len(binning) + MOST_EXTRA) + REMAINDERS
    return 4 * (n**2 + rows * len(cells)), 16 * n**2 + 20 * rows * len(cells)


def triplet_sums(templates: Templates, binning: Binning, sky: IdealSky) -> Arrays:
    """Return the ideal sums for `templates`, which hold the bins and then any contaminants.

    An output is a bin, an extra mode or a contaminant, in that order.

    Returns
    -------
    dict
        ``triplets``: the Fisher matrix of the triplets and then the contaminants.
        ``weights`` (extra, triplet): the extra modes, which are of unit norm, and orthogonal to
        each other and to the bins.
        ``gram`` (output, output): the products of the numerators' templates with each other.
        ``fisher``, ``products`` and ``per_octave``: as `window_sums` gives them.
        ``remainder`` (row, cell): its product with a model has the squared length of the
        information that the bins and the extra modes miss.
    """
    if len(binning.triplets) > _MOST_CACHED:
        return _sums(templates, binning, sky)
    inputs = source_digest(), templates, binning, sky
    return cached("triplets", inputs, lambda: _sums(templates, binning, sky))


def _sums(templates: Templates, binning: Binning, sky: IdealSky) -> Arrays:
    n, n_bins, others = len(binning.triplets), len(binning), range(len(binning), len(templates))
    apart = joined([(triplet_templates(templates, binning), range(n)), (templates, others)])
    n_modes = min(n, n_bins + MOST_EXTRA)
    count = 2 ** int(np.ceil(np.log2(np.clip(_TRIPLES_PER_MODE * n_modes, *_TRIPLES))))
    matrix = _triplet_matrix(
        apart, binning, sky, sky.sample(templates, max(_TRIPLES[0], count // 2), seed=5)
    )
    weights = _extra_modes(matrix[:n, :n], binning)
    parts, signals = whitened(apart.projected, sky.weight), whitened(templates, sky.weight)
    single = weights.T.astype(np.float32)

    def values(some: Triples) -> tuple[np.ndarray, ...]:
        own, mix = template_values(parts, some, len(apart)), sky.mixing(some)
        used = np.flatnonzero(own[:, :n].any(axis=0))
        extra = _single(own[:, used]) @ single[used]
        left = mix(np.hstack([own[:, :n] @ binning._projection.T, extra, own[:, n:]]))
        signs = np.random.default_rng(some.l.ravel()).choice([-1, 1], (len(left), REMAINDERS))
        right = mix(template_values(signals, some, len(templates)))
        return np.hstack([left, signs / REMAINDERS**0.5]), np.hstack([left, right])

    # Another sample, or the modes would be fitted to the noise of their own windows.
    sums = cell_sums(values, sky.sample(templates, count, seed=6), binning, sky)
    return {"triplets": matrix} | _orthogonalised(sums, weights, binning)


def _single(values: np.ndarray) -> np.ndarray:
    return np.where(abs(values) < _SPECK, 0, values).astype(np.float32)


def _triplet_matrix(
    apart: Templates, binning: Binning, sky: IdealSky, triples: Triples
) -> np.ndarray:
    """Return the Fisher matrix of the numerators of `apart`, in single precision."""
    n, parts = len(apart), whitened(apart.projected, sky.weight)
    sizes = sum(np.bincount(b.terms.output, abs(b.terms.coefficient), n) for b in apart.blocks)
    sizes = np.where(sizes, sizes, 1.0)
    # A multipole sees only the triplets whose k3 reaches it, which then lie together at the end.
    order = np.r_[np.argsort(binning.triplets[:, 2], kind="stable"), len(binning.triplets) : n]

    def over(some: Triples) -> np.ndarray:
        values = template_values(parts, some, n)
        used = order[np.any(values, axis=0).take(order).argmax() :]
        return _single(sky.mixing(some)(values[:, used]) / sizes[used])

    total = np.zeros((n, n), np.float32)
    for values in in_runs(over, triples, _ROWS_AT_ONCE // len(sky.fields) ** 3):
        total[-values.shape[1] :, -values.shape[1] :] += values.T @ values
    total = total[np.ix_(*[np.argsort(order)] * 2)]
    total *= sizes
    total *= sizes[:, None]
    return total


def whitening(gram: np.ndarray, least: float = DEGENERATE) -> np.ndarray:
    """Return orthonormal combinations (mode, output), without those that are nearly zero."""
    scale = np.where(informative(norm := np.diag(gram)), norm, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    return (vectors[:, values > least] / np.sqrt(values[values > least])).T * scale


def _extra_modes(matrix: np.ndarray, binning: Binning) -> np.ndarray:
    """Return weights (extra, triplet), given the triplets' Fisher `matrix`."""
    norm, n = np.diag(matrix).astype(float), len(matrix)
    scale = np.where(informative(norm), norm / norm.max(), np.inf) ** _PRIOR / norm.max() ** 0.5
    summed = binning._projection @ matrix
    bins = whitening(summed @ binning._projection.T, _DISTINCT)
    shared = bins @ summed
    left = _single(shared * scale)
    rest = matrix * scale.astype(np.float32)
    rest *= scale[:, None]
    rest -= left.T @ left
    best = [max(0, n - MOST_EXTRA), n - 1]
    values, vectors = linalg.eigh(
        rest.T, subset_by_index=best, overwrite_a=True, check_finite=False
    )
    weights = vectors.T[::-1] * scale
    # The second bound is that of round-off.
    kept = values[::-1] > np.maximum(_DISTINCT * weights**2 @ norm, 1e-5 * values[-1])
    kept &= values[::-1] > 0
    weights = weights[kept] / np.sqrt(values[::-1][kept, None])
    return weights - weights @ shared.T @ bins @ binning._projection


def _orthogonalised(sums: Arrays, weights: np.ndarray, binning: Binning) -> Arrays:
    """Make the extra modes orthonormal on the sample of `sums`, and take the remainder."""
    n_bins, n_modes = len(binning), len(binning) + len(weights)
    n = len(sums["fisher"]) - REMAINDERS
    gram, signals = np.split(sums["fisher"], [n], axis=1)
    bins = np.pad(whitening(gram[:n_bins, :n_bins]), [(0, 0), (0, n - n_bins)])
    rest = np.eye(n)[n_bins:n_modes] - gram[n_bins:n_modes] @ bins.T @ bins
    values, vectors = np.linalg.eigh(rest @ gram[:n] @ rest.T)
    extra = (vectors[:, values > _DISTINCT] / np.sqrt(values[values > _DISTINCT])).T @ rest
    outputs = np.vstack([np.eye(n)[:n_bins], extra, np.eye(n)[n_modes:]])
    seen = np.vstack([bins, extra])
    unseen = np.hstack([-gram[n:] @ seen.T @ seen, np.eye(REMAINDERS)])
    products = sums["products"]
    gram, own = outputs @ gram[:n] @ outputs.T, n_bins + np.arange(len(extra))
    fisher = gram.copy()
    fisher[:, np.delete(np.arange(len(gram)), own)] = outputs @ signals[:n]
    fisher[own, :n_bins] = 0  # what the bins' own signals leave in them is in the windows
    return sums | {
        "weights": extra[:, :n_bins] @ binning._projection + extra[:, n_bins:n_modes] @ weights,
        "gram": gram,
        "fisher": fisher,
        "products": on_cells(outputs, products[:n]),
        "remainder": on_cells(unseen, products),
    }
