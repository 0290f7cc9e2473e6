"""Null tests: a half-difference, or the difference of two analyses, against their simulations."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dshape._errors import InputError, warn_user
from dshape._repr import Described
from dshape.inference.combine import order_like
from dshape.inference.covariance import whitener
from dshape.inference.fit import Fit
from dshape.inference.likelihood import snr_p_value
from dshape.inference.measurement import Measurement
from dshape.inference.origin import unmatched
from dshape.inference.scatter import FEW_SIMULATIONS
from dshape.inference.tables import with_error
from dshape.models.template import Template, TemplateLike, as_templates

if TYPE_CHECKING:
    import xarray as xr

MeasurementLike: TypeAlias = "Measurement | str | os.PathLike[str] | xr.Dataset"

_ROUND_OFF = 1e-4  # of a run's own scatter: a difference below this is single precision


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NullTest(Described):
    """The outcome of `null_test`, in the bins that hold information in every run.

    Attributes
    ----------
    name
        What was tested.
    x, y
        k1/k3 and k2/k3 of each bin, shape (bin,).
    difference, error
        S less the mean of the simulations, and their scatter, shape (bin,).
    chi2
        The χ² of `difference`. Its mean is `dof` if the test holds.
    simulated_chi2
        That of each simulation, judged against the others, shape (sim,).
    fit
        For any templates given, the same difference in their amplitudes, each fitted alone.
    """

    name: str
    x: np.ndarray
    y: np.ndarray
    difference: np.ndarray
    error: np.ndarray
    chi2: float
    simulated_chi2: np.ndarray
    fit: Fit | None = None

    @property
    def dof(self) -> int:
        """The number of bins."""
        return len(self.difference)

    @property
    def p_value(self) -> float:
        """The share of skies, the data included, whose χ² reaches `chi2`: 1/(sim + 1) at least."""
        return float(1 + np.sum(self.simulated_chi2 >= self.chi2)) / (1 + len(self.simulated_chi2))

    def _verdict(self) -> str:
        count, largest = len(self.simulated_chi2), self.simulated_chi2.max()
        text = f"χ² = {self.chi2:.1f} in {self.dof} bins"
        if self.chi2 > largest:
            return (
                f"{text}, p ≤ {self.p_value:.2g}: none of {count} simulations exceeds {largest:.1f}"
            )
        return f"{text}, p = {self.p_value:.2g} from {count} simulations"

    def _facts(self) -> dict[str, object]:
        snr = self.difference / self.error
        top = np.argmax(abs(snr))
        return {
            "test": self.name,
            "result": self._verdict(),
            "largest |S/N|": f"{abs(snr[top]):.2f} at x = {self.x[top]:.3g}, y = {self.y[top]:.3g}",
            **self._amplitudes(),
        }

    def _amplitudes(self) -> dict[str, str]:
        if not (fit := self.fit):
            return {}
        found = {}
        for n, name in enumerate(fit.names):
            p = snr_p_value(fit.snr[n], fit._scatter_dof)
            words = f"{with_error(fit.fnl[n], fit.sigma[n]).text}, p = {p:.2g}", fit._note(n)
            found[f"Δf_NL of {name}"] = ", ".join(filter(None, words))
        return found


def null_test(
    first: MeasurementLike,
    second: "MeasurementLike | None" = None,
    *,
    templates: "TemplateLike | Sequence[TemplateLike]" = (),
) -> NullTest:
    """Test that a half-difference holds noise alone, or that two analyses of one sky agree.

    The errors and the p-value come from the runs' simulations, of which there must be 20 or more.

    Parameters
    ----------
    first
        A `Measurement`, or what it loads. Alone, it must come from a run with ``data.null = true``.
    second
        Another analysis of the same sky on the same bins, whose simulations are of the same skies.
    templates
        Models whose amplitudes are tested too. One that depends on scale is fitted from the
        triplets, and so can fail where the bins, which sum over scales, show nothing.
    """
    models = as_templates(templates)
    given = [first] if second is None else [first, second]
    parts = [m if isinstance(m, Measurement) else Measurement.load(m) for m in given]
    name = " − ".join(part.name for part in parts) + " (half-difference)" * (second is None)
    if len(parts) == 2 and parts[0].name == parts[1].name:  # as any two datasets are named
        name = "the first − the second"
    count = min(0 if part.simulations is None else len(part.simulations) for part in parts)
    if count < FEW_SIMULATIONS:
        raise InputError(
            f"The errors of {name} come from its simulations, and it has {count}; run again with "
            f"monte_carlo.n_covariance = {FEW_SIMULATIONS} or more."
        )
    _check_origins(parts)
    orders = [np.arange(len(parts[0])), *(order_like(part, parts[0]) for part in parts[1:])]
    kept = np.all([m.informative[order] for m, order in zip(parts, orders, strict=True)], axis=0)
    if not kept.any():
        raise InputError(f"No bin holds information in both of {name}; use wider bins.")

    # Row 0 is the data, and the rest are simulations.
    skies, covariance = np.zeros((1 + count, kept.sum())), np.zeros((kept.sum(), kept.sum()))
    for part, order, sign in zip(parts, orders, (1, -1), strict=False):
        assert part.simulations is not None
        own = np.vstack([part.estimate, part.simulations[:count]])[:, order[kept]]
        skies += sign * own
        # This serves only to decorrelate, and must owe nothing to the simulations.
        ideal = part if part.fisher is None else part.with_covariance("fisher")
        covariance += ideal.covariance[np.ix_(order[kept], order[kept])]
    if not np.isfinite(skies).all():
        raise InputError(f"Some simulations of {name} are not finite; run them again.")
    error = skies[1:].std(axis=0, ddof=1)
    if (error <= _ROUND_OFF * own[1:].std(axis=0)).any():
        raise InputError(
            f"The simulations of {name} do not differ, so they give no errors. Give two maps of "
            "one sky their own simulations, or different values of monte_carlo.noise_seed."
        )
    white = skies @ whitener(covariance, f"covariance of {name}").T
    others = (np.delete(white[1:], n, axis=0) for n in range(count))
    simulated = np.array(list(map(_chi2, white[1:], others)))
    x, y, difference = parts[0].x[kept], parts[0].y[kept], skies[0] - skies[1:].mean(axis=0)
    fit = _difference_of_fits(parts, models, count) if models else None
    return NullTest(name, x, y, difference, error, _chi2(white[0], white[1:]), simulated, fit)


def _difference_of_fits(parts: list[Measurement], models: list[Template], count: int) -> Fit:
    """Return that of the data, less its mean over `count` simulations, and with their scatter."""
    # Whatever their covariance, the weights must owe nothing to the simulations.
    parts = [one if one.fisher is None else one.with_covariance("simulations") for one in parts]
    if lacking := [part.name for part in parts if not part._modes]:
        reason = f"{lacking[0]} has none to compare"
        parts = [dataclasses.replace(one, _triplets=reason) if one._modes else one for one in parts]
    skies, fits = np.zeros((1 + count, len(models))), [part.fit(*models) for part in parts]
    for fit, sign in zip(fits, (1, -1), strict=False):
        assert fit.simulations is not None
        skies += sign * np.vstack([fit.fnl, fit.simulations[:count]])
    scatter = skies[1:].std(axis=0, ddof=1)

    def joined(name: str, choose: Any) -> np.ndarray:
        return choose([getattr(fit, name) for fit in fits], axis=0)

    return Fit(
        fits[0].names,
        skies[0] - skies[1:].mean(axis=0),
        np.atleast_2d(np.cov(skies[1:].T)) * (1 + 1 / count),
        fits[0].correlation,
        joint=False,
        scatter=scatter,
        simulations=skies[1:] - skies[1:].mean(axis=0),
        unresolved=joined("unresolved", np.any),
        information=joined("information", np.min),
        triplets=joined("triplets", np.any),
        _scatter_dof=count - 1,
        _subject="differences in a null test",
    )


def _chi2(sky: np.ndarray, others: np.ndarray) -> float:
    """Sum the squares of `sky` (mode,) over the variances of `others`, without their noise bias."""
    n = len(others)
    squares = (sky - others.mean(axis=0)) ** 2 / others.var(axis=0, ddof=1)
    return float(squares.sum() * n / (n + 1) * (n - 3) / (n - 1))


def _check_origins(parts: list[Measurement]) -> None:
    origins = [origin for part in parts for origin in part._origins]
    if len(parts) == 1:
        if not parts[0]._is_null:
            raise InputError(
                f"{parts[0].name} is not known to be a half-difference; give the result of a run "
                "with data.null = true, or a second analysis to compare it with."
            )
        return
    pair = f"{parts[0].name} and {parts[1].name}"
    if len(origins) < 2:
        warn_user(
            f"Cannot tell whether the simulations of {pair} are of the same skies, in the same "
            "order. If they are not, the errors are too large and the test passes too easily."
        )
    elif origins[0].null != origins[1].null:
        raise InputError(f"Of {pair}, only one is a half-difference; test that one alone.")
    elif remedy := unmatched(*origins):
        raise InputError(f"The simulations of {pair} are not of the same skies: {remedy}.")
