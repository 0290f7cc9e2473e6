"""How well the bins follow a model, and what a user is told where they do not."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from dshape.models import standard

RESOLVED = 0.1  # the largest doubt
KEPT = 0.5  # the least share of a model's information that draws no warning
_WORTH_SAYING, _LEAST = 0.9, 0.05  # below the second, the estimate can be half of the truth
_FAINT = 0.15  # a share below which the windows' sampling noise rivals what is kept
# The CMB sees this share of a squeezed shape's variance over the angle, since the rest lies along
# the line of sight. It reproduces the published errors of the quadrupole (arXiv:1302.3056).
_ACROSS_THE_SKY = 0.5
UNSTABLE = "has an instability that raises the power spectrum over 10⁶ times, which no bins follow"


class Prediction(NamedTuple):
    """What some models add to the bins, and how far that can be trusted."""

    values: np.ndarray  # (..., bin)
    doubt: np.ndarray  # (...): the error of `values` over their size, in the metric of the data
    information: np.ndarray  # (...): the estimated share of the Fisher information that is kept

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        size: np.ndarray,
        error: np.ndarray,
        kept: np.ndarray,
        whole: np.ndarray,
    ) -> Self:
        """Take the squared `size` and `error`, and the information `kept` out of the `whole`."""
        doubt = np.sqrt(error / np.where(size > 0, size, np.inf))
        return cls(values, doubt, np.where(whole > kept, kept / np.where(whole > 0, whole, 1), 1.0))

    @property
    def unresolved(self) -> np.ndarray:
        """Where a fit may be biased."""
        return self.doubt > RESOLVED

    @property
    def wasteful(self) -> np.ndarray:
        """Where the bins lose most of what the maps could tell."""
        return self.information < KEPT

    def caution(self, name: str, advice: str, loss: "Loss") -> str:
        """Return the warning that one model deserves, if any. The words are those of its rule."""
        doubt, share, words = float(self.doubt), float(self.information), []
        if self.unresolved:
            size = f"{doubt:.0%} or more" if doubt < 1 else "any factor"
            words.append(f"Template {name} {advice}. Its fit may be wrong by {size}.")
        if share < (_WORTH_SAYING if words else KEPT):
            words.append(loss.in_words(share, "it" if words else f"template {name}"))
        return " ".join(words)


class Loss(NamedTuple):
    """What it is that loses information on a model, how, and what the user can do."""

    keeper: str = "bins"
    cause: str = "They sum over scales, and over the angle of squeezed triangles."
    remedy: str = "For a model that depends on scale, use a direct template, or a run's triplets."
    if_faint: str = ""  # what else goes wrong where little is kept

    def in_words(self, share: float, subject: str) -> str:
        """Say what `share` of the information on `subject` is kept."""
        factor = f"about {share**-0.5:.1f}" if share >= _LEAST else "over 4"
        start = (
            f"The {self.keeper} keep {percentage(share)} of the information on {subject}, so its "
            f"error is {factor} times what the maps allow."
        )
        parts = start, self.cause, self.if_faint if share < _FAINT else "", self.remedy
        return " ".join(filter(None, parts))


def percentage(share: float) -> str:
    """Return an estimated share of the information, with no more digits than it deserves."""
    return f"about {share:.0%}" if share >= _LEAST else f"under {_LEAST:.0%}"


@dataclasses.dataclass(frozen=True, eq=False)
class Angles:
    """Sets of squeezed triangles that differ in their angle, and that no bin tells apart."""

    index: np.ndarray  # (member,): which triangle each is, set after set
    sets: np.ndarray  # (member,): its set, from 0
    mean: np.ndarray  # (member,): its weight in the mean over its set
    local: np.ndarray  # (member,): the local shape there
    root: np.ndarray  # (member,): the root of the information that a unit of that would carry

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, rows: np.ndarray, mean: np.ndarray, density: np.ndarray
    ) -> Self:
        """Take flat arrays over the triangles, of which each of the `rows` with a `mean` is a set.

        `density` is each triangle's part in the information on local f_NL.
        """
        index = np.flatnonzero(mean > 0)
        used, sets = np.unique(rows[index], return_inverse=True)
        mean = mean[index] / np.bincount(sets, mean[index])[sets]
        information = np.bincount(rows, density)[used].clip(0)
        root = np.sqrt(_ACROSS_THE_SKY * information[sets] * mean)
        return cls(index, sets, mean, standard.local(x[index], y[index]), root)

    def lost(self, values: np.ndarray) -> np.ndarray:
        """Take S (..., triangle) to vectors whose squared length is the information lost."""
        ratio = values[..., self.index] / self.local
        if not len(self.index):
            return ratio
        starts = np.flatnonzero(np.diff(self.sets, prepend=-1))
        means = np.add.reduceat(ratio * self.mean, starts, axis=-1)
        return (ratio - means[..., self.sets]) * self.root
