"""The templates of the bins: one block for each octave of k3, on a window of radii."""

import numpy as np

from dshape.binning import Binning
from dshape.cosmology import Cosmology
from dshape.templates.camb import Transfer
from dshape.templates.dense import Dense
from dshape.templates.radial import radial_filters
from dshape.templates.separable import Terms

_FAMILY_LEGS = 4  # at least; otherwise an octave
_WHOLE_LINE_RADII = 320  # the exact form starts at r = 0 where that takes no more radii than this


def octave_terms(binning: Binning) -> list[Terms]:
    """Split the triplets by the octave of k3, from the top. Legs are indices of bins in k."""
    triplets, weights = binning._terms
    legs = triplets[weights.col]
    degeneracy = np.array([1, 2, 6])[(np.diff(legs, axis=1) == 0).sum(axis=1)]
    terms = Terms(legs, weights.row.astype(np.int64), 18 / 5 * weights.data / degeneracy)
    octave = (legs[:, 2].max() - legs[:, 2]) // int(binning.per_octave)
    return [terms[octave == index] for index in np.unique(octave)]


def lowest_hard_k(binning: Binning, terms: Terms) -> float:
    """Return the lower edge of the lowest k3, 1/Mpc. Its inverse sets the width of the window."""
    return binning.k_edges[terms.legs[:, 2].min()]


def exact_octave(
    binning: Binning,
    terms: Terms,
    cosmology: Cosmology,
    transfer: Transfer,
    fields: str,
    root_weight: np.ndarray,
    half_width: float,
    stretch: float = 1,
) -> Dense:
    """Return the templates of one octave on the radii within `half_width` (Mpc) of r_*.

    The radial integrand is even in r and holds no frequency above k1 + k2 + k3, so the trapezoid
    rule with this step is exact, and only the ends of the window make an error. `stretch`
    lengthens the step.
    """
    edges = binning.k_edges
    step = stretch * 2 * np.pi / edges[terms.legs + 1].sum(axis=1).max()
    whole_line = stretch == 1 and transfer.r_star <= _WHOLE_LINE_RADII * step
    inner = 0 if whole_line else transfer.r_star - half_width
    radii = step * np.arange(max(1, inner // step), (transfer.r_star + half_width) / step + 1)
    labels, legs = np.unique(terms.legs, return_inverse=True)

    def weight(k: np.ndarray) -> np.ndarray:
        return cosmology.primordial_power(k)[None] ** (2 / 3)

    return Dense.of(
        radii,
        step * radii**2,
        [
            radial_filters(transfer, fields, (edges[n], edges[n + 1]), weight, radii)[:, 0]
            for n in labels
        ],
        Terms(legs.reshape(-1, 3), terms.output, terms.coefficient),
        root_weight,
        labels=labels,
        family=-((labels[-1] - labels) // max(int(binning.per_octave), _FAMILY_LEGS)),
    )


def windows(radii: np.ndarray, r_star: float) -> list[np.ndarray]:
    """Return ever wider windows about r_*, as factors (r,) on the weights; the last is all ones."""
    offset = abs(radii - r_star)
    return [1.0 * (offset <= width) for width in np.sort(offset)[1:]]
