"""Templates whose amplitudes are left free while others are fitted."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from dshape.inference.measurement import Measurement
from dshape.models.template import TemplateLike, as_template

_ABSORBED = 1e-10  # the part of a template's Fisher information below which none is left


@dataclasses.dataclass(frozen=True, eq=False)
class Nuisance:
    """Their names, and their values of shape (template, bin)."""

    names: tuple[str, ...]
    values: np.ndarray

    @classmethod
    def evaluate(
        cls, measurement: Measurement, templates: "TemplateLike | Sequence", *, average: bool
    ) -> Self:
        """Take one template or a list of them, and refuse those that depend on each other."""
        listed = templates if isinstance(templates, list | tuple) else [templates]
        models = [as_template(template) for template in listed]
        names = measurement.fit(*models, joint=True, average=average).names if models else ()
        values = [measurement.evaluate(model, average=average) for model in models]
        return cls(names, np.reshape(values, (len(models), len(measurement))))


def whiten_without(
    measurement: Measurement, templates: np.ndarray, nuisance: np.ndarray
) -> np.ndarray:
    """Whiten templates (trial, bin), less all that the rows of `nuisance` can mimic.

    Fitting what is left is the same as marginalising over them. It is zero if they mimic all.
    """
    white = measurement._whiten(templates)
    if len(nuisance):
        basis = np.linalg.qr(measurement._whiten(nuisance).T)[0]
        before = np.vecdot(white, white)
        white -= white @ basis @ basis.T
        white[np.vecdot(white, white) < _ABSORBED * before] = 0
    return white
