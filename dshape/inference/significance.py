"""Tail probabilities, and their equivalents in standard deviations."""

from statistics import NormalDist


def chi2_p_value(chi2: float, dof: int) -> float:
    """Return the chance that noise gives a larger χ²."""
    from scipy.special import chdtrc  # slow to import, and `dshape fit --json` does without

    return float(chdtrc(dof, chi2)) if dof else 1.0


def sigmas(p_value: float) -> float:
    """Return the |S/N| that a single Gaussian exceeds with this probability."""
    return abs(NormalDist().inv_cdf(p_value / 2))
