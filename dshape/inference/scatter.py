"""The scatter of estimates over simulations, and the errors and tests that follow from it."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from dshape._errors import InputError

FEW_SIMULATIONS = 20  # with fewer, a scatter is uncertain by over 16%
_PER_VALUE = 5  # simulations for each value, from which their correlations are taken as measured
_FALSE_ALARM = 1.35e-3  # one side of 3σ
_SLIGHT = 1.05  # a ratio of errors that is not worth a warning, however significant


@dataclasses.dataclass(frozen=True, eq=False)
class Scatter:
    """The covariance ``root.T @ root`` of some values. It may be singular, and is never inverted.

    The n simulations of a run give n − 1 independent rows. A combination stacks those of its parts.
    """

    root: np.ndarray  # (row, value)
    run: np.ndarray  # (row,): which run's simulations gave it, from 1; or 0 if it has no noise
    has_sky: bool = True  # if not, the Fisher errors say nothing of these values

    @classmethod
    def of(cls, simulations: np.ndarray | None, *, has_sky: bool = True) -> Self | None:
        """Measure it from `simulations` (sim, value) about their mean, if there are two or more."""
        if simulations is None or len(simulations) < 2:
            return None
        k = np.arange(1, len(simulations))[:, None]
        # Helmert's contrasts: each simulation less the mean of those before it.
        rows = simulations[1:] - np.cumsum(simulations[:-1], axis=0) / k
        return cls(rows * np.sqrt(k / (k + 1) / len(k)), np.ones(len(k), int), has_sky)

    @classmethod
    def exact(cls, root: np.ndarray) -> Self:
        """Take a covariance that is known, by its `root` (row, value)."""
        return cls(root, np.zeros(len(root), int))

    @classmethod
    def summed(
        cls, each: Sequence["Scatter | None"], shares: Sequence[np.ndarray], exact: Sequence[bool]
    ) -> Self:
        """Return that of a sum of independent parts, through their `shares` (sum, value).

        A part with no scatter has unit variances. Those that are `exact` count as having no noise.
        """
        parts = []
        for own, share, is_exact in zip(each, shares, exact, strict=True):
            part = own.through(share) if own else cls.exact(share.T)
            parts.append(cls.exact(part.root) if is_exact else part)
        starts = np.cumsum([0, *(part.run.max() for part in parts)])
        runs = [(part.run + n) * (part.run > 0) for part, n in zip(parts, starts, strict=False)]
        return cls(np.vstack([part.root for part in parts]), np.concatenate(runs))

    @classmethod
    def read(
        cls, stored: Mapping[str, Any], where: object, name: str = "scatter", size: int = 0
    ) -> Self | None:
        """Take that of a combination from its export. It is over the bins, or `size` values."""
        if f"{name}_root" not in stored:
            return None
        root, run = np.asarray(stored[f"{name}_root"]), np.asarray(stored.get(f"{name}_run"))
        is_whole = root.dtype.kind + run.dtype.kind == "fi"
        shape = (run.size, size or np.size(stored["x"]))
        if not (is_whole and run.ndim == 1 and root.shape == shape and (run > 0).any()):
            raise InputError(f"{name}_root in {where} is damaged; write it again.")
        return cls(root, run)

    def to_arrays(self, name: str = "scatter") -> dict[str, np.ndarray]:
        """Return what `read` takes."""
        return {f"{name}_root": self.root, f"{name}_run": self.run}

    def part(self, values: np.ndarray) -> Self:
        """Return that of some of the values."""
        return dataclasses.replace(self, root=self.root[:, values])

    def through(self, weights: np.ndarray) -> Self:
        """Return that of the sums with these `weights` (sum, value)."""
        return dataclasses.replace(self, root=self.root @ weights.T)

    @cached_property
    def dof(self) -> int:
        """One less than the simulations of the run that has the fewest."""
        return int(np.unique(self.run[self.run > 0], return_counts=True)[1].min())

    @property
    def is_rough(self) -> bool:
        """Whether the simulations are too few to be believed where they give a small error."""
        return self.dof + 1 < FEW_SIMULATIONS

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviations, shape (value,)."""
        return np.linalg.norm(self.root, axis=0)

    def errors(self, measured: np.ndarray, fisher: np.ndarray | float) -> np.ndarray:
        """Return the errors to quote for a `measured` scatter, given the `fisher` errors."""
        return np.maximum(measured, fisher) if self.is_rough and self.has_sky else measured

    def share(self, size: float) -> float:
        """Return the weight of the measured correlations of `size` values, against Fisher's."""
        return min(1, self.dof / (_PER_VALUE * size))

    def covariance(self, fisher: np.ndarray) -> np.ndarray:
        """Return a positive definite covariance of a few amplitudes, given the `fisher` one."""
        own, expected, share = self.sigma, np.sqrt(np.diag(fisher)), self.share(len(fisher))
        if not (own > 0).all():
            raise InputError("The simulations do not differ, so they give no errors; check them.")
        unit, errors = self.root / own, self.errors(own, expected)
        correlation = share * unit.T @ unit + (1 - share) * fisher / np.outer(expected, expected)
        return correlation * np.outer(errors, errors)

    def correlated(self, fisher: np.ndarray) -> np.ndarray:
        """Return unit rows (value, draw) that turn white noise into the correlated values.

        The unit rows of `fisher` give the Fisher matrix's correlations. Those of the simulations
        replace them as far as they can be measured, or differ by more than their noise.
        """
        own = (self.root / self.sigma).T
        pairs = (own, own), (own, fisher), (fisher, fisher)
        measured, both, expected = (np.sum((a.T @ b) ** 2) for a, b in pairs)
        noise, distance = (len(own) ** 2 - measured) / self.dof, measured - 2 * both + expected
        share = self.share(len(own) ** 2 / expected)  # of the independent directions
        if distance > noise > 0 and not self.is_rough:
            share = max(share, 1 - noise / distance)
        return np.hstack([(1 - share) ** 0.5 * fisher, share**0.5 * own])

    def excess(self, ratios: np.ndarray, trials: int) -> np.ndarray:
        """Tell which `ratios` of scatter to error, out of `trials`, are significantly above one."""
        return ratios > max(_SLIGHT, chance_ratios(self.dof, trials)[1])

    def shortfall(self, ratios: np.ndarray, trials: int) -> np.ndarray:
        """Tell which are significantly below one."""
        return ratios < min(1 / _SLIGHT, chance_ratios(self.dof, trials)[0])

    @cached_property
    def scale(self) -> float:
        """The mean variance of values that would have unit variance by the Fisher matrix."""
        return float(self.errors(np.sqrt(np.mean(self.sigma**2)), 1.0)) ** 2

    def chi2_law(self) -> tuple[float, float, int]:
        """Return h, w and `dof`: Σ value² / `scale` is distributed as its mean plus w (χ²_h − h).

        This matches three moments (Imhof 1961), which go as the traces of the covariance's powers.
        A few modes with a large scatter give a small h, and so a long tail.
        """
        size, n = self.root.shape[1], self.dof
        root = self.root * np.sqrt(size / np.sum(self.root**2))
        # A simulation's product with itself would add its own noise to the traces.
        own, turned = np.vecdot(root, root) * (self.run > 0), root @ (root.T @ root)
        squares = np.vecdot(turned, root)
        second = (squares.sum() - own @ own) * n / max(1, n - 1)
        third = np.sum(turned**2) - 3 * own @ squares + 2 * np.sum(own**3)
        third *= n**2 / max(1, (n - 1) * (n - 2))
        # Estimates are cubic in the sky, so with few modes χ² varies more than Gaussians' would.
        runs = [own[self.run == run] for run in range(1, self.run.max() + 1)]
        spread = sum(len(rows) ** 2 * rows.var(ddof=1) / 2 for rows in runs if len(rows) > 1)
        second = max(second, spread, size)
        h = max(1, second**3 / max(third, second**2 / size) ** 2)
        return float(h), float(np.sqrt(second / h)), n


def chance_ratios(dof: int, trials: int = 1) -> tuple[float, float]:
    """Return the range of scatter over true error that all of `trials` keep to, at 3σ."""
    z, variance = -NormalDist().inv_cdf(_FALSE_ALARM / max(1, trials)), 2 / (9 * dof)
    # The cube root of χ² is nearly Gaussian (Wilson and Hilferty 1931).
    low, high = (max(0, 1 - variance + side * z * variance**0.5) ** 1.5 for side in (-1, 1))
    return low, high
