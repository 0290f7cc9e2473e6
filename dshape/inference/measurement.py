"""A binned shape with its covariance, and all that can be asked of it."""

import contextlib
import copy
import dataclasses
import os
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dshape._cache import write_arrays
from dshape._errors import InputError, warn_user
from dshape._format import FORMAT_VERSION
from dshape._repr import Described
from dshape.inference.cautions import (
    warn_of_covariance,
    warn_of_given_covariance,
    warn_of_likelihood,
    warn_of_other_coverage,
    warn_of_scatter,
)
from dshape.inference.combine import combined_fields, order_like
from dshape.inference.covariance import (
    hybrid_covariance,
    inverse_fisher,
    sample_covariance,
    simulated_covariance,
    simulated_errors,
    whitener,
)
from dshape.inference.coverage import Coverage
from dshape.inference.direct import DirectEstimates
from dshape.inference.fit import Fit
from dshape.inference.fitter import Fitter, Predicted
from dshape.inference.holdings import (
    DIMENSIONS,
    checked_arrays,
    cut_fields,
    exported,
    infer_per_octave,
)
from dshape.inference.likelihood import Likelihood, chi2_p_value
from dshape.inference.modes import Modes
from dshape.inference.origin import Origin
from dshape.inference.scatter import Scatter
from dshape.inference.sources import N_S, PUBLISHED, published_windows, read_fields, to_dataset
from dshape.inference.windows import Windows
from dshape.models.bins import Spectrum, Triangles
from dshape.models.formula import PIVOT
from dshape.models.order import check_order, labels_along
from dshape.models.registry import ISW_LENSING
from dshape.models.rules import Rule, TripletRule, WindowRule
from dshape.models.template import TemplateLike, as_template

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

COVARIANCES = ("fisher", "sample", "hybrid", "simulations")
_SAME = 1e-4  # the relative difference of errors that is round-off
_DEFAULT: Any = None  # marks a field that __post_init__ always fills


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Measurement(Described):
    """Estimates of the shape S in bins, with their covariance. `load` reads one.

    Parameters
    ----------
    x, y
        k1/k3 and k2/k3 of each bin, shape (bin,).
    estimate, covariance
        S in units of f_NL, shape (bin,), and its covariance, shape (bin, bin).
    k3
        The longest side in 1/Mpc, shape (bin,), for a 3D projection.
    informative
        False for the bins that were left out, whose estimate and covariance are NaN. Shape (bin,).
    window
        The mean estimate is ``window @ S``, shape (bin, bin). The identity if no bin is left out.
    fisher
        The Fisher matrix, shape (bin, bin).
    simulations, simulations_cubic
        Estimates from simulations with and without the linear term, shape (sim, bin).
    n_s
        The tilt of the power spectrum in the definition of S.
    per_octave
        Bins in k for each factor of two. By default it is found from `x` and `y`.
    projection
        ``"2d"``, ``"3d"``, or ``"matrix"`` where `x` and `y` are only labels.
    kind
        ``"measurement"`` or ``"forecast"``.
    covariance_kind
        As in `with_covariance`, or any word for a covariance of your own. With `fisher` and
        `simulations` it is ``"simulations"`` by default, and `covariance` is made from them, unless
        the one given is neither their ``"fisher"`` nor their ``"hybrid"`` covariance.
    name
        Words for tables and messages.

    Examples
    --------
    >>> m = Measurement(x=[1, 0.5], y=[1, 0.5], estimate=[3, 9], covariance=np.eye(2))
    >>> m.fit(lambda x, y: 1).fnl.round(6)
    array([6.])
    """

    x: np.ndarray
    y: np.ndarray
    estimate: np.ndarray
    covariance: np.ndarray
    k3: np.ndarray | None = None
    informative: np.ndarray = _DEFAULT
    window: np.ndarray = _DEFAULT
    fisher: np.ndarray | None = None
    simulations: np.ndarray | None = None
    simulations_cubic: np.ndarray | None = None
    n_s: float = N_S
    per_octave: int | None = None
    projection: str = _DEFAULT
    kind: str = "measurement"
    covariance_kind: str = _DEFAULT
    name: str = "the measurement"
    _pivot: float = PIVOT
    _experiment: str | None = None
    _triangles: str | None = None  # which triangles the bins sum, in words, if that is known
    _marginalised: frozenset[str] | None = None  # the contaminants, if that is known
    _subtracted: frozenset[str] | None = None
    _fault: str | None = None  # what is known to be wrong in the result of an earlier release
    _provisional: str | None = None  # what its run still lacked
    _origins: tuple[Origin, ...] = ()
    _coverages: tuple[Coverage, ...] = ()
    _error: np.ndarray | None = None  # as first made, to tell a copy that has another covariance
    _made: np.ndarray | None = None  # that covariance, which no file keeps a second time
    _n_simulations: int | None = None  # likewise, to tell one that keeps only some
    _combined_scatter: Scatter | None = None  # over the bins; a combination has no simulations
    _windows: Windows | None = None
    _direct: DirectEstimates | str | None = None  # or why they were lost
    _triplets: Modes | str | None = None  # likewise

    def __post_init__(self) -> None:
        arrays = checked_arrays(vars(self))
        values: dict[str, Any] = {key: arrays.get(key) for key in DIMENSIONS}
        stated, usual = self.covariance_kind, "hybrid" if "simulations" in arrays else "fisher"
        values |= {
            "per_octave": self.per_octave or infer_per_octave(arrays["x"], arrays["y"]),
            "projection": self.projection or ("2d" if self.k3 is None else "3d"),
            "covariance_kind": self.covariance_kind or (usual if "fisher" in arrays else "given"),
        }
        for key, value in values.items():
            object.__setattr__(self, key, value)
        allowed = ("2d", "matrix") if self.k3 is None else ("3d",)
        if self.projection not in allowed or self.kind not in ("measurement", "forecast"):
            raise InputError(
                f"{self.name} has projection = {self.projection!r} and kind = {self.kind!r}; use "
                '"2d", "matrix" or "3d" (which alone has k3), and "measurement" or "forecast".'
            )
        if not (isinstance(self.n_s, int | float | np.floating) and 0.5 <= self.n_s <= 1.5):
            raise InputError(f"{self.name} has n_s = {self.n_s!r}; give a number near 1.")
        if self._windows and len(self._windows.response) != len(self):
            raise InputError(f"{self.name} has windows for other bins; cut bins with select().")
        if stated == "simulations":
            self._check_simulated_errors()
        elif not stated and self._has_stock_covariance():
            self._take_errors_from_simulations()
        is_new = self._made is None or not np.array_equal(self._made, self.covariance, True)
        if is_new and self.covariance_kind not in (*COVARIANCES, "combined"):
            warn_of_given_covariance(self)
        object.__setattr__(self, "_error", self.error)
        object.__setattr__(self, "_made", self.covariance)
        object.__setattr__(self, "_n_simulations", len(arrays.get("simulations", ())))

    def _check_simulated_errors(self) -> None:
        """Mend a copy in which the covariance and the simulations no longer belong together."""
        is_whole = self.fisher is not None and self._scatter is not None
        has_errors = is_whole and self._has_simulated_errors()
        is_new = self._differs(self._made, self.covariance) or self._differs(
            self._error, self.error
        )
        if has_errors and (not is_new or self._has_covariance("simulations")):
            return
        object.__setattr__(self, "covariance_kind", "given")
        if is_new:
            return  # the user has put in a covariance of their own
        if not is_whole:
            message = (
                f"{self.name} has lost its simulations or its Fisher matrix, so fits take its "
                "covariance as given, and their errors are rough; keep both in a copy."
            )
        else:
            self._take_errors_from_simulations()
            if self.simulations is not None and len(self.simulations) < (self._n_simulations or 0):
                return
            message = (
                f"The covariance of {self.name} is not that of its simulations, and is made again "
                'from them. To fit with a covariance of your own, set covariance_kind = "given".'
            )
        warn_user(message)

    def _differs(self, before: np.ndarray | None, now: np.ndarray) -> bool:
        if before is None or np.shape(before) != now.shape:
            return False
        kept = np.ix_(*[self.informative] * now.ndim)
        return not np.allclose(before[kept], now[kept], _SAME, 0)

    def _has_covariance(self, kind: str) -> bool:
        gap = (self._covariance_of(kind) - self.covariance) / np.outer(self.error, self.error)
        return bool(abs(gap[np.ix_(self.informative, self.informative)]).max() < 2 * _SAME)

    def _has_simulated_errors(self) -> bool:
        assert self.fisher is not None
        kept = self.informative
        errors = simulated_errors(self.fisher[np.ix_(kept, kept)], self._scatter)
        return np.allclose(errors, self.error[kept], _SAME, 0)

    def _has_stock_covariance(self) -> bool:
        """Tell whether the covariance given only follows from a Fisher matrix and simulations."""
        if self.fisher is None or self._scatter is None:
            return False
        with contextlib.suppress(InputError):
            return any(map(self._has_covariance, ("hybrid", "fisher", "simulations")))
        return False

    def _take_errors_from_simulations(self) -> None:
        covariance = self._covariance_of("simulations")
        covariance.flags.writeable = False
        object.__setattr__(self, "covariance", covariance)
        object.__setattr__(self, "covariance_kind", "simulations")

    @classmethod
    def load(
        cls, source: "str | os.PathLike[str] | xr.Dataset", *, keys: Mapping[str, str] | None = None
    ) -> Self:
        """Read a measurement or a forecast.

        Parameters
        ----------
        source
            A ``result.zarr``, its folder or its `Run`; its dataset, with the bins in any order; a
            netCDF file of that; an ``.npz`` file; ``"planck-pr4"``,
            which downloads the measurement of arXiv:2603.17004 once; or ``"simulated-planck"``, the
            analysis of a simulated sky that comes with dshape.
        keys
            The arrays of an ``.npz`` file are recognised by content. Where that is ambiguous, give
            the key of ``x``, ``y``, ``shape``, ``covariance`` or ``inverse_covariance``.
        """
        return cls(**read_fields(source, keys))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def error(self) -> np.ndarray:
        """The standard deviation of each estimate, shape (bin,)."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def snr(self) -> np.ndarray:
        """`estimate` over `error`, shape (bin,)."""
        return self.estimate / self.error

    @property
    def dof(self) -> int:
        """The number of informative bins."""
        return int(self.informative.sum())

    @property
    def chi2(self) -> float:
        """The χ² of zero signal. Where simulations set the errors, their mean of it is `dof`."""
        return self._likelihood.chi2

    @property
    def p_value(self) -> float:
        """The chance that noise alone gives a larger `chi2`."""
        return chi2_p_value(self.chi2, self.dof, self._likelihood.calibration)

    def with_covariance(self, kind: str) -> Self:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        kind
            ``"simulations"``, the default where there are any: fits take their weights from the
            Fisher matrix, and each error from the scatter of the same fit over the simulations.
            ``"fisher"`` for the inverse Fisher matrix, ``"sample"`` for the Hartlap-corrected
            covariance of the simulations, or ``"hybrid"`` for the correlations of the first with
            the variances of the second. These three give both the weights and the errors.
        """
        if kind not in COVARIANCES:
            raise InputError(f"Unknown covariance {kind!r}; choose from {', '.join(COVARIANCES)}.")
        covariance = self._covariance_of(kind)
        return dataclasses.replace(
            self, covariance=covariance, covariance_kind=kind, _error=None, _made=None
        )

    def _covariance_of(self, kind: str) -> np.ndarray:
        block = np.ix_(self.informative, self.informative)
        simulations = np.empty((0, len(self))) if self.simulations is None else self.simulations
        simulations = simulations[:, self.informative]
        covariance = np.full_like(self.covariance, np.nan)
        if kind == "sample":
            covariance[block] = sample_covariance(simulations)
        elif self.fisher is None:
            raise InputError(f"{self.name} has no Fisher matrix; keep the covariance that it has.")
        elif kind == "simulations":
            covariance[block] = simulated_covariance(self.fisher[block], self._scatter)
        elif kind == "hybrid":
            covariance[block] = hybrid_covariance(self.fisher[block], simulations)
        else:
            covariance[block] = inverse_fisher(self.fisher[block])
        return covariance

    def with_windows(self, source: "Measurement | str | os.PathLike[str] | None") -> Self:
        """Return the same estimates with other window functions, or with none.

        Parameters
        ----------
        source
            A forecast with this measurement's experiment and binning, or its path;
            ``"planck-pr4"`` for those that come with dshape, which suit the published Planck
            measurement; or None, to compare models with the bins at their centres. Windows that
            are known to be of another binning are refused.
        """
        if source is None:
            return dataclasses.replace(self, _windows=None)
        if isinstance(source, str) and source == PUBLISHED:
            source = Measurement(**published_windows())
        other = source if isinstance(source, Measurement) else Measurement.load(source)
        if other._windows is None:
            raise InputError(f"{other.name} has no window functions; run it again to add them.")
        if len({self._marginalised, other._marginalised} - {None}) > 1:
            raise InputError(
                f"{self.name} and {other.name} marginalise different contaminants, so their "
                "windows differ; give a forecast with the same estimator.marginalise."
            )
        order = order_like(other._as_forecast(), self._as_forecast())
        if len({self._triangles, other._triangles} - {None}) > 1:
            raise InputError(
                f"The bins of {self.name} have {self._triangles}, and those of {other.name} have "
                f"{other._triangles}, so their windows differ; forecast the same binning."
            )
        if (self.informative & ~other.informative[order]).any():
            raise InputError(
                f"{other.name} leaves out bins that {self.name} has; give a forecast of the same "
                "experiment."
            )
        warn_of_other_coverage(self, other)
        fault = self._fault or other._fault
        return dataclasses.replace(self, _windows=other._windows.rows(order), _fault=fault)

    def without_triplets(self) -> Self:
        """Return the bins alone, which then serve every model. An export of them is far smaller."""
        return dataclasses.replace(
            self, _triplets=self._triplets and "without_triplets() left them out"
        )

    def select(
        self,
        where: ArrayLike | None = None,
        *,
        x_min: float = 0.0,
        x_max: float = 1.0,
    ) -> Self:
        """Return some of the bins. Whatever signal the others hold is marginalised.

        Parameters
        ----------
        where
            True for each bin to keep, shape (bin,), such as ``measurement.y > 0.9``.
        x_min, x_max
            Keep the bins with x in this range.
        """
        wanted = np.ones(len(self), bool) if where is None else np.asarray(where)
        if wanted.shape != (len(self),) or wanted.dtype != bool:
            raise InputError(f"Give True or False for each of the {len(self)} bins.")
        check_order(labels_along(where, 0), self, "where")
        wanted = wanted & (self.x >= x_min * (1 - 1e-9)) & (self.x <= x_max * (1 + 1e-9))
        cut = type(self)(**cut_fields(self, wanted))
        # The Hartlap factor is that of the bins that are left.
        is_sample = self.covariance_kind == "sample" and self.simulations is not None
        return cut.with_covariance("sample") if is_sample else cut

    def combine(self, *others: "Measurement") -> Self:
        """Return the combination with independent measurements on the same bins.

        Each is weighted as in its own fits, and brings its own errors. No triangle has sides in two
        of them, so parts with different fields or multipoles lose information, and draw a warning.
        If any is a forecast, so is the combination. Two experiments that see the same sky at the
        same multipoles are not independent.
        """
        parts: list[Measurement] = [self, *others]
        if any(part._is_forecast for part in parts):
            parts = [part._as_forecast() for part in parts]
        return type(self)(**combined_fields(parts))

    def evaluate(
        self, template: TemplateLike, *, average: bool = False, triplets: bool = False
    ) -> np.ndarray:
        """Return what a template adds to every bin, shape (bin,), before `window` is applied.

        With window functions, this is the mean estimate, and zero in bins that were left out.
        Without them, it is the template's value in the bin. It warns if the bins cannot follow the
        template, or lose over half of the information on it.

        Parameters
        ----------
        template
            A `Template`, or anything that it takes.
        average
            Without window functions, average over each bin rather than evaluate at its centre.
        triplets
            Add what it gives to each of the triplets' modes, for `log_likelihood` of a model that
            depends on scale. The shape is then (bin + mode,).
        """
        fitter = self._triplet_fitter if triplets else self._bin_fitter(average, any_scale=True)
        return fitter.predict(as_template(template)).values

    def fit(self, *templates: TemplateLike, joint: bool = False, average: bool = False) -> Fit:
        """Fit the amplitude f_NL of each template, by generalised least squares.

        A template that depends on scale is fitted from the run's triplets, if there are any.

        Parameters
        ----------
        *templates
            Each a `Template`, or a name, function or table as it takes them.
        joint
            Fit them together, rather than each alone.
        average
            Without window functions, average them over each bin rather than evaluate at its centre.
        """
        if len(templates) == 1 and isinstance(templates[0], list | tuple):
            listed: Any = templates[0]
            if not any(isinstance(item, int | float | np.number | list | tuple) for item in listed):
                templates = tuple(listed)
        if not templates:
            raise InputError('There is no template to fit; name one, as in fit("local").')
        models = [as_template(template) for template in templates]
        return Predicted.of(self._bin_fitter(average), models, joint=joint).fit(joint)

    def fit_direct(self, *names: str, joint: bool = False) -> Fit:
        """Return the amplitudes from the run's direct estimators.

        Their errors are the scatter of the simulations if the covariance is ``"simulations"``,
        ``"sample"`` or ``"hybrid"``, and otherwise Fisher errors.

        Parameters
        ----------
        *names
            Out of the run's ``estimator.direct``. By default, all the primordial ones.
        joint
            Fit them together, rather than each alone.
        """
        direct, kind = self._direct_estimates(), self.covariance_kind
        index = direct.find(names)
        labels, free = [direct.names[n] for n in index], self._marginalised or frozenset()
        known = frozenset([ISW_LENSING]) if self._subtracted is None else self._subtracted
        removed = (free | known).intersection(labels)
        if joint and removed and len(labels) > 1 and not free.issuperset(labels):
            raise InputError(
                f"The run removed {min(removed)} from the other templates, so it cannot be fitted "
                "with them. Fit it alone, or run again without removing it, which repeats no "
                "simulation: see estimator.marginalise, subtract and subtract_isw_lensing."
            )
        fit = direct.fit(index, names or labels, joint=joint, kind=kind, has_sky=not self._is_null)
        if not warn_of_covariance(self, direct=True):
            warn_of_scatter(self, fit.scatter, fit.sigma, fit.names)
        return dataclasses.replace(
            fit, forecast=self._is_forecast, _is_provisional=bool(self._provisional)
        )

    def log_likelihood(self, model: np.ndarray, *, templates: ArrayLike = ()) -> np.ndarray:
        """Return −χ²/2 for a model, or for many at once.

        It warns if it would give a model's amplitude an error that the simulations contradict.

        Parameters
        ----------
        model
            S in every bin, amplitude included, such as ``fnl * measurement.evaluate(template)``.
            Shape (..., bin). With ``evaluate(template, triplets=True)`` the triplets are used, and
            the χ² of no signal is still that of the bins.
        templates
            What `evaluate` gives for the templates whose amplitudes are sampled, shape
            (template, bin) or (bin,), and the same in every call. Where simulations set the errors,
            the likelihood of those amplitudes is then that of their joint fit.
        """
        n_modes = len(self._modes.estimate) if self._modes else 0
        has_modes = bool(n_modes) and np.shape(model)[-1:] == (len(self) + n_modes,)
        whole = self._triplet_fitter.likelihood if has_modes else self._likelihood
        for name, labelled in () if has_modes else (("the model", model), ("templates", templates)):
            check_order(labels_along(labelled, -1), self, name)
        model, n = np.asarray(model), whole.response.shape[1]
        spanned = np.asarray(templates) if np.size(templates) else np.empty((0, n))
        for name, given in (("The model", model), ("templates", spanned)):
            if given.shape[-1:] != (n,) or given.dtype.kind not in "fiu":
                raise InputError(
                    f"{name} has shape {given.shape}; give real numbers for the {len(self)} bins"
                    f"{f' and {n_modes} modes' * has_modes}, as evaluate() does."
                )
        spanned = spanned.reshape(-1, n).astype(float)
        if (key := (n, spanned.tobytes())) not in self._quadratic:
            self._quadratic.clear()
            self._quadratic[key] = whole.quadratic(spanned)
            if has_modes:
                self._triplet_fitter.warn_of_doubts()
        likelihood = self._quadratic[key]
        white, data = likelihood.whiten(model), likelihood.data
        if not warn_of_covariance(self):
            warn_of_likelihood(self, likelihood.scatter, white.reshape(-1, len(data)))
        offset = data @ data - self.chi2 if has_modes else 0
        return -0.5 * (((data - white) ** 2).sum(axis=-1) - offset)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the labels, estimate and error, one row for each bin."""
        import pandas as pd

        columns = {"x": self.x, "y": self.y} | ({} if self.k3 is None else {"k3": self.k3})
        columns |= {"estimate": self.estimate, "error": self.error}
        marked = {"provisional": True} if self._provisional else {}
        return pd.DataFrame(columns | marked).rename_axis("bin")

    def to_xarray(self) -> "xr.Dataset":
        """Return all that it holds, under the names of a result. `load` takes it back."""
        return to_dataset(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_dataframe`. It lacks the covariance, so it cannot be fitted."""
        self.to_dataframe().to_csv(path)

    def to_npz(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` reads back, with the keys x, y, shape, covariance and more."""
        stored = exported(self) | {"format_version": FORMAT_VERSION}
        write_arrays(Path(path), {key: np.asarray(value) for key, value in stored.items()})

    @property
    def _is_forecast(self) -> bool:
        return self.kind == "forecast"

    @property
    def _is_null(self) -> bool:
        return any(origin.null for origin in self._origins)

    @property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self.n_s, self._pivot)

    def _direct_estimates(self) -> DirectEstimates:
        if not isinstance(self._direct, DirectEstimates):
            reason = self._direct or "list the templates in estimator.direct"
            raise InputError(f"{self.name} has no direct estimates: {reason}.")
        return self._direct

    def _as_forecast(self) -> Self:
        return dataclasses.replace(self, kind="forecast", estimate=np.zeros(len(self)), _origins=())

    def _bin_fitter(
        self, average: bool, *, checked: bool = True, any_scale: bool = False
    ) -> Fitter:
        """Return how models reach the bins. Centres that are not `checked` cost a fifth.

        Where the triplets serve, it refuses a model that depends on scale, unless `any_scale`.
        """
        return Fitter(self, self._likelihood, partial(self._rule, average, checked, any_scale))

    def _rule(self, average: bool, checked: bool, any_scale: bool) -> Rule:
        key = None if self._windows else (average, checked)
        if key not in self._rules:
            self._rules[key] = rule = self._new_rule(average, checked)
            rule.loss = rule.loss._replace(remedy=self._remedy or rule.loss.remedy)
        rule = self._rules[key]
        if self._modes and not any_scale:
            (rule := copy.copy(rule)).takes_scales = False
        return rule

    @cached_property
    def _why_no_triplets(self) -> str | None:
        held = self._triplets
        return held.why_not(self) if isinstance(held, Modes) else held

    @property
    def _modes(self) -> Modes | None:
        """The triplets, if they can stand for this measurement."""
        held = self._triplets
        return held if isinstance(held, Modes) and not self._why_no_triplets else None

    @property
    def _remedy(self) -> str | None:
        """What to do about a model whose information the bins lose, unless it is the usual."""
        if self.projection == "3d":
            return "Use finer bins, or a direct template."
        if self._modes:
            return "For a model that depends on scale, fit() and scan() use the triplets instead."
        return self._why_no_triplets and (
            f"The triplets of {self.name}, which keep the scale, are not used, since "
            f"{self._why_no_triplets}."
        )

    @cached_property
    def _triplet_fitter(self) -> Fitter:
        if not (modes := self._modes):
            reason = self._why_no_triplets or "only a run or a forecast keeps them; run it again"
            raise InputError(f"{self.name} has no triplets to fit, since {reason}.")
        bins = self._bin_fitter(False, any_scale=True).rule
        assert isinstance(bins, WindowRule)
        rule = partial(
            TripletRule, bins, modes.window.values, modes.remainder.values, modes.damping
        )
        return Fitter(self, modes.likelihood(self), rule, modes)

    @cached_property
    def _rules(self) -> dict[object, Rule]:
        return {}

    def _new_rule(self, average: bool, checked: bool) -> Rule:
        white, centres = self._likelihood.response, self._centres
        if self._windows:
            return WindowRule(
                white, centres, self._spectrum, self.per_octave, **vars(self._windows)
            )
        if centres is None:
            raise InputError(
                f"The bins of {self.name} come from a projection matrix, so x and y are only "
                "labels; give the template as one value for each bin, or run it again to add "
                "window functions."
            )
        if average:
            return Rule(white, centres, centres.spread_over_bins(self.per_octave))
        width = self.per_octave if checked else None
        return Rule(white, centres, centres.with_neighbours(width) if width else centres)

    @cached_property
    def _centres(self) -> Triangles | None:
        if self.projection == "matrix":
            return None
        return Triangles.at_centres(self.x, self.y, self.k3, self._spectrum)

    @cached_property
    def _scatter(self) -> Scatter | None:
        """That of the informative bins, if there are simulations."""
        whole = self._combined_scatter or Scatter.of(self.simulations, has_sky=not self._is_null)
        return whole and whole.part(self.informative)

    @cached_property
    def _likelihood(self) -> Likelihood:
        kept, sets_errors = self.informative, self.covariance_kind == "simulations"
        weighting = self._covariance_of("fisher") if sets_errors else self.covariance
        white = whitener(weighting[np.ix_(kept, kept)], f"covariance of {self.name}")
        modes = white @ self.estimate[kept], white @ self.window[kept]
        return Likelihood(
            white, *modes, self._scatter and self._scatter.through(white), sets_errors
        )

    @cached_property
    def _quadratic(self) -> dict[tuple[int, bytes], Likelihood]:
        """The last form that `log_likelihood` used, under its templates."""
        return {}

    def _facts(self) -> dict[str, object]:
        left_out = f", {len(self) - self.dof} left out" if self.dof < len(self) else ""
        count = "" if self.simulations is None else f" ({len(self.simulations)} simulations)"
        facts: dict[str, object] = {
            self.kind: self.name,
            **({"provisional": self._provisional} if self._provisional else {}),
            "bins": f"{len(self)} ({self.projection}){left_out}, down to x = {self.x.min():.3g}",
            "covariance": self.covariance_kind + count,
            "models": "through window functions" if self._windows else "at the bins' centres",
            **({"triplets": "used for models that depend on scale"} if self._modes else {}),
            "n_s": self.n_s,
            "errors": f"{np.nanmin(self.error):.3g} to {np.nanmax(self.error):.3g}",
        }
        if not self._is_forecast:
            facts["χ² of zero signal"] = (
                f"{self.chi2:.1f} in {self.dof} bins, p = {self.p_value:.2g}"
            )
            facts["largest |S/N|"] = f"{np.nanmax(abs(self.snr)):.2f}"
        return facts
