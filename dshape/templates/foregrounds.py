"""The bispectra of unresolved sources in temperature, each as one leg at a single radius.

Both are b = A f(l1) f(l2) f(l3). Sources that are placed at random have f = 1, and A = Σ n S³ for
n sources of flux S in each steradian. Those of the cosmic infrared background cluster, which adds
more on large scales: f falls as (1 + l/70)^−0.85, and is one at l = 320.
"""

from collections.abc import Callable

import numpy as np

from dshape.models.registry import CIB, POINT_SOURCES
from dshape.templates.dense import single_radius_block
from dshape.templates.separable import Block, Terms

UNIT = 1e-10  # µK³ sr², about Planck's error; in µK³ sr² a Fisher matrix could overflow float32
FOREGROUNDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    POINT_SOURCES: np.ones_like,
    CIB: lambda l: ((70 + l) / (70 + 320)) ** -0.85,
}


def foreground_block(name: str, output: int, fields: str, root_weight: np.ndarray) -> Block:
    """Return a template of amplitude `UNIT`, for `root_weight` √W of shape (l, field, field)."""
    profile = FOREGROUNDS[name](np.arange(len(root_weight), dtype=float))
    leg = np.outer(profile, [field == "T" for field in fields])[:, :, None]
    # The six orderings of the legs are all the same.
    terms = Terms(np.zeros((1, 3), dtype=int), np.array([output]), np.array([UNIT / 6]))
    return single_radius_block([leg], terms, root_weight)
