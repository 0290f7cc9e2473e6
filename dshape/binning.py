"""Logarithmic bins in k, their triplets, and the projection of triplets onto measured bins."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dshape._errors import InputError
from dshape._repr import Described

__all__ = ["Binning"]

K_RANGE = (1e-5, 0.6)  # 1/Mpc, of bin edges: where the transfer functions are computed
MAX_K_BINS = 256
MAX_BINS = 6000
_ROUND_OFF = 1e-9


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Binning(Described):
    """Bins of the primordial shape, built from triplets k1 ≤ k2 ≤ k3 of logarithmic bins in k.

    Parameters
    ----------
    k_min, k_max
        Centres of the first and last bins in k, 1/Mpc. `k_max` is rounded to the nearest centre.
    per_octave
        Bins for each factor of two in k.
    k3_min
        Keep the triplets whose largest centre exceeds this, 1/Mpc.
    x_min
        Keep the triplets with k1/k3 at or above this.
    projection
        ``"2d"`` sums the triplets of each shape (x, y) = (k1/k3, k2/k3). ``"3d"`` keeps them
        apart. A matrix of shape (bin, triplet) over `triplets` makes any other combination.
    edges
        What becomes of the triplets that hold triangles although their centres form none:
        ``"merge"`` adds each to the nearest triplet of its k3, and ``"drop"`` leaves them out.
    shapes
        Keep only these (x, y), each of which must be a ratio of bin centres.
    """

    k_min: float
    k_max: float
    per_octave: int
    k3_min: float = 0.0
    x_min: float = 0.0
    projection: str | ArrayLike = "2d"
    edges: str = "merge"
    shapes: Sequence[tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        self._check_k_bins()
        if self.edges not in ("merge", "drop"):
            raise InputError(f'binning.edges = {self.edges!r}; use "merge" or "drop".')
        if isinstance(self.projection, str) and self.projection not in ("2d", "3d"):
            raise InputError(f'binning.projection = {self.projection!r}; use "2d" or "3d".')
        if self.shapes is not None and _numbers(self.shapes).shape[1:] != (2,):
            raise InputError("binning.shapes must list one pair (x, y) or more, or be left out.")
        if not len(self.triplets):
            raise InputError("No triplet is left; lower binning.k3_min or binning.x_min.")
        if len(self) > MAX_BINS:
            raise InputError(
                f"The binning has {len(self)} bins, past the limit of {MAX_BINS}; lower "
                'binning.per_octave, or use binning.projection = "2d" or binning.shapes.'
            )

    def _check_k_bins(self) -> None:
        if not (self.per_octave >= 1 and float(self.per_octave).is_integer()):
            raise InputError(f"binning.per_octave = {self.per_octave}; give a whole number >= 1.")
        if not 0 < self.k_min <= self.k_max < np.inf:
            raise InputError(
                f"binning.k_min = {self.k_min} and binning.k_max = {self.k_max}; "
                "choose 0 < k_min <= k_max, in 1/Mpc."
            )
        half_bin = 2 ** (0.5 / self.per_octave)
        top = self.k_min * half_bin ** (2 * self._n_k - 1)
        if self.k_min / half_bin < K_RANGE[0]:
            raise InputError(
                f"binning.k_min = {self.k_min:g} is below the transfer functions, which start at "
                f"{K_RANGE[0]:g}/Mpc; raise it to {K_RANGE[0] * half_bin * 1.01:.3g} or more."
            )
        if top > K_RANGE[1]:
            raise InputError(
                f"binning.k_max = {self.k_max:g} is beyond the transfer functions, which end at "
                f"{K_RANGE[1]:g}/Mpc; lower it to {K_RANGE[1] / half_bin**2:.3g} or less."
            )
        if self._n_k > MAX_K_BINS:
            raise InputError(
                f"binning.per_octave = {self.per_octave} gives {self._n_k} bins in k, past the "
                f"limit of {MAX_K_BINS}; lower it, or narrow k_min to k_max."
            )

    @property
    def _n_k(self) -> int:
        return round(self.per_octave * np.log2(self.k_max / self.k_min)) + 1

    @property
    def k_centres(self) -> np.ndarray:
        """Centres of the bins in k, 1/Mpc."""
        return self.k_min * 2 ** (np.arange(self._n_k) / self.per_octave)

    @property
    def k_edges(self) -> np.ndarray:
        """Edges of the bins in k, 1/Mpc."""
        return self.k_min * 2 ** ((np.arange(self._n_k + 1) - 0.5) / self.per_octave)

    @cached_property
    def _candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """The triplets within the cuts whose centres form a triangle, and the edge triplets."""
        k, edges = self.k_centres, self.k_edges
        index = np.arange(self._n_k)
        c, b, a = np.nonzero((index[:, None, None] >= index[:, None]) & (index[:, None] >= index))
        within = (k[c] > self.k3_min * (1 + _ROUND_OFF)) & (
            k[a] >= k[c] * self.x_min * (1 - _ROUND_OFF)
        )
        closes = k[a] + k[b] >= k[c] * (1 - _ROUND_OFF)
        can_close = edges[a + 1] + edges[b + 1] > edges[c] * (1 + _ROUND_OFF)
        triplets = np.stack([a, b, c], axis=1)
        return triplets[within & closes], triplets[within & can_close & ~closes]

    @cached_property
    def triplets(self) -> np.ndarray:
        """Indices into `k_centres` of the triplets whose centres form a triangle, (triplet, 3)."""
        triplets = self._candidates[0]
        if self.shapes is not None:
            steps = _steps(triplets)
            wanted = np.zeros(len(triplets), dtype=bool)
            slack = min(5e-3, 0.25 / self.per_octave)  # three digits will do, within half a bin
            for x, y in self.shapes:
                match = np.isclose(2.0 ** (steps / self.per_octave), [x, y], rtol=slack).all(axis=1)
                if not match.any():
                    raise InputError(
                        f"binning.shapes holds (x, y) = ({x:g}, {y:g}), which no triplet has; give "
                        f"x <= y <= 1 <= x + y, each a power of 2^(-1/{self.per_octave})."
                    )
                wanted |= match
            triplets = triplets[wanted]
        return triplets[np.lexsort(triplets.T[::-1])]

    @cached_property
    def _projection(self) -> sparse.csr_array:
        """The projection matrix, shape (bin, triplet)."""
        n = len(self.triplets)
        if isinstance(self.projection, str):
            rows = np.arange(n)
            if self.projection == "2d":
                # The order of the Planck release: by the distance from k1 to k2, then by falling y.
                x, y = _steps(self.triplets).T
                rows = np.unique(np.stack([y - x, -y], axis=1), axis=0, return_inverse=True)[1]
            return sparse.csr_array((np.ones(n), (rows.ravel(), np.arange(n))))
        matrix = _numbers(self.projection)
        if matrix.ndim != 2 or matrix.shape[1] != n or not np.isfinite(matrix).all():
            raise InputError(
                f"binning.projection has shape {matrix.shape}; give a finite matrix with one "
                f"column for each of the {n} triplets."
            )
        if not (matrix.size and matrix.any(axis=1).all()):
            raise InputError("binning.projection has a bin with no triplet; remove that row.")
        return sparse.csr_array(matrix)

    @cached_property
    def _hosts(self) -> tuple[np.ndarray, np.ndarray]:
        """Every triplet summed, merged edges included, and which of `triplets` each counts as."""
        if self.edges == "drop":
            return self.triplets, np.arange(len(self.triplets))
        closed, edge = self._candidates
        column = {tuple(triplet): n for n, triplet in enumerate(self.triplets)}
        by_k3 = {c: closed[closed[:, 2] == c] for c in np.unique(edge[:, 2])}
        merged, hosts = [], []
        for triplet in edge:
            neighbours = by_k3[triplet[2]]
            offset = neighbours - triplet
            # Of two equally near, keep k1: shapes vary faster with x than with y.
            nearest = neighbours[np.argmin((offset**2).sum(axis=1) + 0.1 * abs(offset[:, 0]))]
            if tuple(nearest) in column:
                merged.append(triplet)
                hosts.append(column[tuple(nearest)])
        return np.vstack([self.triplets, *merged]), np.array([*range(len(self.triplets)), *hosts])

    @cached_property
    def _terms(self) -> tuple[np.ndarray, sparse.coo_array]:
        """Every triplet summed, and its weights of shape (bin, triplet)."""
        triplets, hosts = self._hosts
        whole = self._projection if self.edges == "drop" else self._projection[:, hosts]
        return triplets, whole.tocoo()

    def __len__(self) -> int:
        return self._projection.shape[0]

    @cached_property
    def _mean_log_k(self) -> np.ndarray:
        weights = abs(self._projection)
        return weights @ np.log(self.k_centres[self.triplets]) / weights.sum(axis=1)[:, None]

    def _ratio(self, side: int) -> np.ndarray:
        """Return a side over k3, so that a half is 0.5 exactly."""
        octaves = (self._mean_log_k[:, side] - self._mean_log_k[:, 2]) / np.log(2)
        whole = np.rint(octaves)
        return np.exp2(np.where(abs(octaves - whole) < 1e-12, whole, octaves))

    @property
    def x(self) -> np.ndarray:
        """k1/k3 of each bin: the geometric mean, where a bin mixes shapes."""
        return self._ratio(0)

    @property
    def y(self) -> np.ndarray:
        """k2/k3 of each bin: the geometric mean, where a bin mixes shapes."""
        return self._ratio(1)

    @property
    def _kind(self) -> str:
        return self.projection if isinstance(self.projection, str) else "matrix"

    @property
    def _coordinates(self) -> dict[str, np.ndarray]:
        """The labels of the bins: x and y, and k1, k2 and k3 for the 3D projection."""
        labels = {"x": self.x, "y": self.y}
        if self._kind == "3d":
            labels |= dict(zip(("k1", "k2", "k3"), self.k_centres[self.triplets].T, strict=True))
        return labels

    def _facts(self) -> dict[str, object]:
        k = self.k_centres
        return {
            "k": f"{len(k)} bins from {k[0]:.4g} to {k[-1]:.4g}/Mpc, {self.per_octave} per octave",
            "triplets": len(self.triplets),
            "edge triplets": f"{len(self._terms[0]) - len(self.triplets)} merged"
            if self.edges == "merge"
            else "dropped",
            "bins": f"{len(self)} ({self._kind})",
        }


def _numbers(values: object) -> np.ndarray:
    """Return `values` as an array of floats, which is empty if they form none."""
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def _steps(triplets: np.ndarray) -> np.ndarray:
    """Return log x and log y in units of the bin width, shape (triplet, 2)."""
    return triplets[:, :2] - triplets[:, 2:]
