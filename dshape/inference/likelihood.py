"""The Gaussian likelihood of estimates in bins, and tail probabilities, on NumPy alone."""

import dataclasses
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

_ABSORBED = 1e-10  # the part of a template's Fisher information below which none is left
_TEMPLATES_AT_ONCE = 8192


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """Estimates, turned into independent modes of unit variance, one for each informative bin."""

    whitener: np.ndarray  # (mode, informative bin): from the estimates to the modes
    data: np.ndarray  # (mode,)
    response: np.ndarray  # (mode, bin): the mean of `data` for unit S in each bin

    def whiten(self, models: np.ndarray, nuisance: ArrayLike = ()) -> np.ndarray:
        """Take S (..., bin) to (..., mode), less all that `nuisance` (template, bin) can mimic.

        Fitting what is left is the same as marginalising over them. It is zero if they mimic all.
        """
        white = models @ self.response.T
        if np.size(nuisance):
            basis = np.linalg.qr(self.whiten(np.asarray(nuisance)).T)[0]
            before = np.vecdot(white, white)
            white -= white @ basis @ basis.T
            white[np.vecdot(white, white) < _ABSORBED * before] = 0
        return white

    def amplitudes(self, templates: np.ndarray, nuisance: ArrayLike = ()) -> tuple[np.ndarray, ...]:
        """Return f_NL and σ of each template (..., bin), with the rows of `nuisance` left free.

        Both are NaN for a template that vanishes, or that those rows make up.
        """
        flat, shape = templates.reshape(-1, templates.shape[-1]), templates.shape[:-1]
        numerator, fisher = np.empty((2, len(flat)))
        for start in range(0, len(flat), _TEMPLATES_AT_ONCE):
            part = slice(start, start + _TEMPLATES_AT_ONCE)
            white = self.whiten(flat[part], nuisance)
            numerator[part], fisher[part] = white @ self.data, np.vecdot(white, white)
        fisher[fisher == 0] = np.nan
        return (numerator / fisher).reshape(shape), (fisher**-0.5).reshape(shape)


def chi2_p_value(chi2: float, dof: int) -> float:
    """Return the chance that noise gives a larger χ²."""
    from scipy.special import chdtrc  # slow to import, and `dshape fit --json` does without

    return float(chdtrc(dof, chi2)) if dof else 1.0


def sigmas(p_value: float) -> float:
    """Return the |S/N| that a single Gaussian exceeds with this probability."""
    return abs(NormalDist().inv_cdf(p_value / 2))
