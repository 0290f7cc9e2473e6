"""The noise that a draw of the Fisher matrix owes to the soft modes of its probes.

To first order a draw is a sum over its two probes of (Wα)† H (A⁻¹α). For soft modes H is local:
the ideal response of the two hard legs, where the mask keeps them. That model is subtracted from
the draw, and its mean over many more probes, which need no Q, is added back. A poor model would
leave noise, but never a bias.
"""

from collections.abc import Iterator
from itertools import pairwise

import ducc0
import numpy as np

from dshape.estimator.draws import left_factors, soft_cuts, unit_field
from dshape.estimator.grid import zones
from dshape.estimator.kernels.legendre import RINGS
from dshape.estimator.packing import layout
from dshape.estimator.transforms import Transforms
from dshape.sky.alm import apply_matrix, resize
from dshape.sky.regrid import average_onto
from dshape.sky.weighting import Weighting
from dshape.templates.ideal import both_sides, matrix_power, values_of_sides
from dshape.templates.separable import Templates
from dshape.templates.triples import Triples

GROUPS = 8  # of soft probes for each draw, whose scatter gives the error of their mean
# The share of the modelled variance that is taken to be missed; see docs/method/validation.md.
_MISSED = 0.01
_NODE_RATIO = 1.025  # templates are interpolated between multipoles this far apart
_MOST_PAIRS = 2048  # of hard legs, sampled for each soft multipole
_VALUES_AT_ONCE = 2**21


def probes_in_group(templates: Templates) -> int:
    """Return a count that keeps them a small part of a draw: each costs one W, as a bin does."""
    return int(np.clip(templates.n_bins // 4, 2, 12))


def model_bytes(templates: Templates) -> int:
    """Return the memory of `SoftModes.responses`, but for the whitened templates and the result."""
    n, n_fields, n_nodes = len(templates), templates.n_fields, len(_nodes(templates))
    each = n_nodes * n * n_fields**3
    values = min(max(each, _VALUES_AT_ONCE), each * 8 * templates.lmax)
    # Two sides, the last two, one block's values and their copy, and a product; and the moments.
    return 8 * (7 * values + n**2) + 2 * (1 + GROUPS) * moments_bytes(templates)


def moments_bytes(templates: Templates) -> int:
    """Return the size of one `SoftModes.moments`."""
    return 8 * (len(_nodes(templates)) * templates.n_fields) ** 2


def _nodes(templates: Templates) -> np.ndarray:
    lmax = max(2, *soft_cuts(templates))
    steps = np.arange(np.log(lmax) / np.log(_NODE_RATIO) + 1)
    return np.unique(np.clip(np.rint(_NODE_RATIO**steps), 2, lmax)).astype(int)


class SoftModes:
    """The model for some templates, with `weight` the ideal W and `mask` (field, pixel) or None.

    `transfer` is the share of a hard leg that any filter of the maps leaves.
    """

    def __init__(
        self, templates: Templates, weight: np.ndarray, mask: np.ndarray | None, transfer: float = 1
    ) -> None:
        self._templates, self._weight = templates, weight
        self._lmax = lmax = max(2, *soft_cuts(templates))
        self._nodes = _nodes(templates)
        self.size = len(self._nodes) * templates.n_fields
        self.n_probes = probes_in_group(templates)
        self._kept, self._f_sky = np.ones(12), 1.0
        if mask is not None:
            nside = round(np.sqrt(mask.shape[1] / 12))
            while nside > lmax and nside % 2 == 0:
                nside //= 2
            self._kept = np.mean([average_onto(row**2, nside) for row in mask], axis=0)
            # A deep region, where `mask` exceeds one, acts as a smaller sky.
            self._f_sky = float(
                self._kept.mean() / np.average(self._kept.clip(1), weights=self._kept)
            )
        self._kept = self._kept * transfer**2

    def moments(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return Σ ∫ mask² x_i y_j, shape (size, size), over Wα and A⁻¹α, each (probe, field, lm).

        x_i and y_j are their whitened parts in one field about one node.
        """
        lmax, n_fields = self._lmax, self._templates.n_fields
        l, order = np.arange(lmax + 1), layout(lmax, n_fields)
        hats = np.array([np.interp(l, self._nodes, unit, 0) for unit in np.eye(len(self._nodes))])
        whiten = matrix_power(self._weight[: lmax + 1], -0.5)
        basis = np.einsum("nl,lab->lanb", hats, whiten).reshape(lmax + 1, n_fields, -1)
        transforms = Transforms([basis.astype(np.float32)], [np.arange(2)], order)
        pixels = ducc0.healpix.Healpix_Base(round(np.sqrt(len(self._kept) / 12)), "RING")
        total = np.zeros((self.size, self.size))
        for pair in zip(left, right, strict=True):
            packed = order.pack([resize(alm, lmax) for alm in pair], np.dtype(np.float32))
            for zone in zones(np.full((1, 3), lmax), RINGS):
                x, y = np.split(transforms.maps(zone, packed), 2)
                # The maps carry two thirds of each pixel's solid angle already.
                area = np.repeat(np.cbrt(zone.weight), 2 * zone.n_phi)
                kept = self._kept[pixels.ang2pix(np.column_stack(zone.angles()))]
                total += (x * (area * kept).astype(np.float32)) @ y.T
        return total

    def mean_moments(self, weighting: Weighting, rng: np.random.Generator) -> np.ndarray:
        """Return the mean of two probes' `moments`, from a group that have only soft modes."""
        total = np.zeros((self.size, self.size))
        root, inverse_root = (matrix_power(self._weight[: self._lmax + 1], p) for p in (0.5, -0.5))
        for unit in unit_field(self._templates.n_fields, self._lmax, rng, self.n_probes):
            left = weighting.response(apply_matrix(inverse_root, unit))
            total += self.moments(left[None], apply_matrix(root, unit)[None])
        return 2 * total / self.n_probes

    def responses(self, moments: np.ndarray, part: int = 0, n_parts: int = 1) -> np.ndarray:
        """Return one of `n_parts` of what `moments` (n, size, size) add to R (output, output)."""
        n = len(self._templates)
        total = np.zeros((len(moments), n, n))
        for left, right in self._values(part, n_parts):
            for out, matrix in zip(total, moments, strict=True):
                out += left.reshape(-1, n).T @ (matrix @ right).reshape(-1, n)
        total /= 6
        return total

    def corrected(
        self, draw: np.ndarray, splits: np.ndarray, modelled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `draw` without its soft modes' noise, and deviations for all the noise left.

        `splits` are those of `draws.responses`. `modelled` holds the `responses` to the draw's own
        moments, and then to each group's.
        """
        own, groups, f = modelled[0], modelled[1:], self._f_sky
        mean, n = groups.mean(axis=0), len(groups)
        deviations = np.concatenate([groups, splits])  # scaled in place, since they may be large
        deviations[:n] -= mean
        deviations[:n] *= np.sqrt((1 / n + _MISSED * self.n_probes / 2) / (n - 1))
        # A mask ties the open leg's modes together, which gives 1/f, and lets the power of each
        # closed leg vary, which adds (1 − f)/f.
        deviations[n:] *= np.sqrt((3 - 2 * f) / f)
        return draw - own + mean, deviations

    def _values(self, part: int, n_parts: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the left and right whitened templates, (node × field, hard legs × output)."""
        templates, nodes = self._templates, self._nodes[:, None]
        parts, n_fields = both_sides(templates, self._weight), templates.n_fields
        # The hard legs are l ± l1/2 on the flat sky, at angles spread by the golden ratio.
        count = min(_MOST_PAIRS, 8 * templates.lmax)
        chosen = np.arange(count)[part::n_parts]
        step = max(1, _VALUES_AT_ONCE // (len(nodes) * len(templates) * n_fields**3))
        for start, stop in pairwise([*range(0, len(chosen), step), len(chosen)]):
            mid = (chosen[start:stop] + 0.5) / count * templates.lmax
            cross = mid * nodes * np.cos(np.pi / 2 * (chosen[start:stop] * 0.6180339887 % 1))
            hard = np.rint([np.sqrt(abs(mid**2 + nodes**2 / 4 + s * cross)) for s in (-1, 1)])
            l = np.stack([np.broadcast_to(nodes, cross.shape), *hard.astype(int)], axis=-1)
            area = np.broadcast_to(mid * templates.lmax / count / (2 * np.pi), cross.shape)
            triples = Triples(l.reshape(-1, 3), area.ravel())
            sides = np.zeros((2, len(triples), n_fields**3, len(templates)))
            for *pair, cut in zip(*parts, soft_cuts(templates), strict=True):
                values = [
                    v.reshape(sides.shape[1:])
                    for v in values_of_sides([[one] for one in pair], triples, len(templates))
                ]
                share = sum(
                    closed[0] * (closed[1] * opened[2] + closed[2] * opened[1]) / 2
                    for closed, opened in left_factors(cut, triples.l.T)
                )
                sides[0] += np.reshape(share, (-1, 1, 1)) * values[0]
                sides[1] += values[1]
            sides = sides.reshape(2, len(nodes), len(mid), n_fields, -1).swapaxes(2, 3)
            left, right = sides.reshape(2, self.size, -1)
            yield left, right
