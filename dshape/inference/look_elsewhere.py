"""The global significance of the largest S/N among many trials."""

import contextlib
import dataclasses
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from dshape._errors import InputError
from dshape._repr import Described
from dshape.inference.cautions import warn_of_covariance, warn_of_scatter
from dshape.inference.likelihood import Likelihood, sigmas, snr_p_value
from dshape.inference.measurement import Measurement
from dshape.models.labels import described, has_signed_mu

if TYPE_CHECKING:
    import xarray as xr

MODE, MODES = "triplet_mode", "triplet_modes"  # of a scan: their dimension, and their token
_NEGLIGIBLE = 1e-6  # variance that a trial may lose when weak directions are dropped
_VALUES_AT_ONCE = 2**22
_COPIES = 4  # of a scan's templates, while they are whitened and correlated
_MOST_DRAWS = 10**8  # enough for 5σ


@dataclasses.dataclass(frozen=True, repr=False)
class Significance(Described):
    """How often noise alone gives a larger absolute S/N somewhere, from `look_elsewhere`.

    Attributes
    ----------
    local
        The largest absolute S/N in the data.
    where
        The parameters or the bin at which it is found.
    exceeded, draws
        How many of how many draws of the noise gave a larger one.
    """

    local: float
    where: dict[str, object]
    exceeded: int
    draws: int

    @property
    def p_value(self) -> float:
        """The global p-value. It is an upper bound if no draw exceeded the data."""
        return (self.exceeded + 1) / (self.draws + 1)

    @property
    def sigma(self) -> float:
        """The absolute S/N of a single trial that has the same two-sided p-value."""
        return sigmas(self.p_value)

    def _facts(self) -> dict[str, object]:
        scatter = np.sqrt(self.p_value * (1 - self.p_value) / self.draws)
        return {
            "largest |S/N|": f"{self.local:.2f} at {described(self.where)}",
            "global": f"{self.sigma:.2f}σ, p = {self.p_value:.3g} ± {scatter:.1g}"
            if self.exceeded
            else f"over {self.sigma:.2f}σ, p < {self.p_value:.1g}; more draws would tell",
            "draws": self.draws,
        }


def check_draws(draws: int) -> None:
    """Refuse a number of draws of the noise that is none, or would never end."""
    if not (isinstance(draws, Integral) and 1 <= draws <= _MOST_DRAWS):
        raise InputError(
            f"draws = {draws}; give a whole number, at least 1 and {_MOST_DRAWS} at most."
        )


def check_memory(n_models: int, n_bins: int, copies: float) -> None:
    """Refuse a scan if this process cannot have so many more `copies` of its templates."""
    import psutil

    needed = int(8 * copies * n_models * n_bins)
    with contextlib.suppress(MemoryError):
        np.empty(needed, np.uint8)  # touches no page, but meets any limit on the process
        if needed <= psutil.virtual_memory().total:
            return
    raise InputError(
        f"A scan of {n_models} models needs {needed / 1e9:.2g} GB more memory, which this process "
        "cannot have; scan fewer models at a time."
    )


def look_elsewhere(
    measurement: Measurement,
    scan: "xr.Dataset | None" = None,
    *,
    draws: int = 10_000,
    rng: int | np.random.Generator = 0,
) -> Significance:
    """Compare the largest absolute S/N with the largest in Gaussian draws of the covariance.

    Where simulations set the errors, this allows for the noise of those errors too.

    Parameters
    ----------
    measurement
        The data and their covariance.
    scan
        From `scan`, `scan_exchange` or `scan_mixed`, or a selection out of one. What it
        marginalises is marginalised in the draws too. By default, search the bins.
    draws
        How many realisations of the noise to search, 10⁸ at most.
    rng
        A seed or a generator.
    """
    if measurement.kind == "forecast":
        raise InputError(f"{measurement.name} is a forecast, with no S/N; give a measurement.")
    check_draws(draws)
    likelihood = likelihood_of(measurement, scan)
    if scan is None:
        # Each estimate is its row of the Cholesky factor times the white data.
        trials = np.linalg.inv(likelihood.whitener)
        labels = {"x": measurement.x, "y": measurement.y, "k3": measurement.k3}
        places = {k: v[measurement.informative] for k, v in labels.items() if v is not None}
    else:
        trials, places = _scan_trials(measurement, likelihood, scan)
    norms = np.linalg.norm(trials, axis=1)
    usable = np.flatnonzero(norms > 0)
    if not len(usable):
        raise InputError("The scan holds no template that can be fitted; select another part.")
    trials = trials[usable] / norms[usable, None]
    scatter = likelihood.scatter and likelihood.scatter.through(trials)
    errors = likelihood.errors(trials) if likelihood.sets_errors else 1.0
    if not warn_of_covariance(measurement):
        warn_of_scatter(measurement, scatter.sigma if scatter else None, errors)
    observed = abs(trials @ likelihood.data) / errors
    threshold = observed.max()
    if scatter and likelihood.sets_errors:
        trials = scatter.correlated(trials)
        threshold = sigmas(snr_p_value(threshold, scatter.dof))
    largest = _largest_in_noise(trials, draws, np.random.default_rng(rng))
    best = usable[observed.argmax()]
    where = {name: values[[best]].tolist()[0] for name, values in places.items()}
    if scan is not None and has_signed_mu(scan) and where.get("mu", 0) < 0:
        where["mu"] = complex(0, -where["mu"])
    return Significance(float(observed.max()), where, int((largest >= threshold).sum()), draws)


def likelihood_of(measurement: Measurement, scan: "xr.Dataset | None") -> Likelihood:
    """Return the likelihood with which `scan` was fitted: that of the bins, or of the triplets."""
    if scan is None or not (MODES in scan.attrs or "mode_template" in scan.data_vars):
        return measurement._likelihood
    modes, is_whole = measurement._modes, "mode_template" in scan.data_vars
    if not (modes and is_whole and scan.attrs.get(MODES, modes.token) == modes.token):
        raise InputError(
            f"The scan has no templates on the triplets of {measurement.name}; redo it."
        )
    return measurement._triplet_fitter.likelihood


def whole_values(scan: "xr.Dataset", name: str, *dims: str) -> np.ndarray:
    """Return a variable over the bins, followed by its values in any modes. `dims` come before."""
    bins = scan[name].transpose(..., *dims, "bin")
    if f"mode_{name}" not in scan.data_vars:
        return bins.to_numpy()
    modes = scan[f"mode_{name}"].transpose(*bins.dims[:-1], MODE)
    return np.concatenate([bins.to_numpy(), modes.to_numpy()], axis=-1)


def _scan_trials(
    measurement: Measurement, likelihood: Likelihood, scan: "xr.Dataset"
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the whitened templates, (trial, informative bin), and each one's parameters."""
    if "p_value" in scan.data_vars:
        raise InputError("A scan of frequencies has its global significance; read its p_value.")
    needed = {"template", "nuisance"} if "marginalised" in scan.attrs else {"template"}
    if not needed <= set(scan.data_vars) or not all(
        scan[name].shape == own.shape and np.allclose(scan[name], own, 1e-9, 0)
        for name, own in (("x", measurement.x), ("y", measurement.y))
    ):
        raise InputError(f"The scan has no templates on the bins of {measurement.name}; redo it.")
    templates = scan["template"].transpose(..., "bin")
    check_memory(templates.size // len(measurement), likelihood.response.shape[1], _COPIES)
    grid = templates.isel(bin=0, drop=True)
    places = {
        str(name): values.broadcast_like(grid).transpose(*grid.dims).to_numpy().ravel()
        for name, values in grid.coords.items()
    }
    nuisance = np.empty(0)
    if "nuisance" in scan.data_vars:
        # xarray's where() spreads a variable over the parameters, and blanks some of its copies.
        copies = whole_values(scan, "nuisance", "nuisance_template")
        nuisance = np.fmax.reduce(copies.reshape(-1, *copies.shape[-2:]))
    flat = whole_values(scan, "template").reshape(grid.size, -1)
    return likelihood.whiten(flat, np.nan_to_num(nuisance)), places


def _largest_in_noise(trials: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return max |trials @ noise| for each draw of white noise. `trials` has unit rows."""
    # A smooth family spans few directions, so draw only along those.
    variances, directions = np.linalg.eigh(trials.T @ trials)
    reduced = (trials @ directions[:, np.cumsum(variances) > _NEGLIGIBLE]).astype(np.float32)
    batch = max(1, _VALUES_AT_ONCE // len(reduced))
    largest = []
    for start in range(0, draws, batch):
        size = (min(batch, draws - start), reduced.shape[1])
        snr = rng.standard_normal(size, dtype=np.float32) @ reduced.T
        largest.append(np.maximum(snr.max(axis=1), -snr.min(axis=1)))
    return np.concatenate(largest)
