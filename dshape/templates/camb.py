"""Transfer functions and lensed spectra from CAMB, cached on disk."""

import dataclasses
import importlib.metadata
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from dshape._cache import Arrays, cached
from dshape._errors import DshapeError, InputError
from dshape.cosmology import Cosmology, Spectra

# CAMB samples k finely up to 3000 / tau0, or to a limit that grows with lmax, and coarsely beyond.
_ALWAYS_RESOLVED = 3000
_REFINEMENTS = 32  # of its grid, at most
_LARGEST_STEP = 1.2  # in k tau0: five samples in each oscillation
_LEAST_REACH = 2500  # of the spectra


@dataclasses.dataclass(frozen=True, eq=False)
class Transfer:
    """Transfer functions from the curvature to T and E."""

    k: np.ndarray  # (k,), 1/Mpc
    values: np.ndarray  # (k, l, 2) from l = 0, µK
    r_star: float  # the distance to last scattering, Mpc
    horizon: float  # the conformal age, Mpc

    @cached_property
    def _spline(self) -> BSpline:
        # A copy, since SciPy refuses the unaligned array that another worker may have sent.
        return make_interp_spline(self.k.copy(), self.values, k=5, check_finite=False)

    def __call__(self, k: np.ndarray, fields: str) -> np.ndarray:
        """Interpolate to shape (k, l, field)."""
        return np.ascontiguousarray(self._spline(k)[:, :, ["TE".index(name) for name in fields]])


def _parameters(cosmology: Cosmology) -> Any:
    import camb

    return camb.set_params(**dataclasses.asdict(cosmology))


def _cached(kind: str, cosmology: Cosmology, size: object, compute: Any) -> Arrays:
    def checked() -> Arrays:
        try:
            arrays = compute()
        except (DshapeError, MemoryError, ImportError):
            raise
        except Exception as error:  # CAMB's own errors share no base, and it asserts too
            raise _refusal(cosmology, " ".join(str(error).split()) or repr(error)) from None
        if not all(np.isfinite(values).all() for values in arrays.values()):
            raise _refusal(cosmology, "its results are not finite")
        return arrays

    return cached(kind, (cosmology, size, importlib.metadata.version("camb")), checked)


def _refusal(cosmology: Cosmology, reason: str) -> InputError:
    usual = vars(Cosmology())
    keys = [f"cosmology.{k} = {v}" for k, v in vars(cosmology).items() if v != usual[k]]
    return InputError(
        f"CAMB cannot compute {' with '.join(keys) or 'the default cosmology'} ({reason}); choose "
        "values nearer to a real model."
    )


def _spectra_settings(lmax: int) -> tuple[int, float]:
    """Return the last multipole to compute, and CAMB's accuracy of the lensing potential.

    The damping tail is mostly power that small lenses have moved there, so their k must grow with
    l. The rule is CAMB 2's own; at the least reach, the cheapest setting is enough.
    """
    reach = max(_LEAST_REACH, -(-lmax // 500) * 500)  # rounded, so that runs share the cache
    return reach, 1.0 if reach == _LEAST_REACH else max(4.0, (reach - 1500) / 500)


def _results(cosmology: Cosmology, lmax: int, accuracy: float) -> tuple[Any, dict[str, Any]]:
    """Run CAMB, and return with it the options that give C_l in µK."""
    import camb

    parameters = _parameters(cosmology)
    parameters.set_for_lmax(lmax, lens_potential_accuracy=accuracy)
    return camb.get_results(parameters), {"lmax": lmax, "CMB_unit": "muK", "raw_cl": True}


def lensed_spectra(cosmology: Cosmology, lmax: int) -> Spectra:
    """Return the lensed spectra from l = 0 to `lmax`."""
    settings = _spectra_settings(lmax)

    def compute() -> Arrays:
        results, options = _results(cosmology, *settings)
        tt, ee, bb, te = results.get_lensed_scalar_cls(**options).T
        _, tphi, ephi = results.get_lens_potential_cls(**options).T
        return {"tt": tt, "te": te, "ee": ee, "bb": bb, "tphi": tphi, "ephi": ephi}

    arrays = _cached("spectra", cosmology, settings, compute)
    return Spectra(**{name: values[: lmax + 1] for name, values in arrays.items()})


def unlensed_covariance(cosmology: Cosmology, lmax: int) -> np.ndarray:
    """Return the covariance of the unlensed T, E (µK) and φ from l = 0, shape (lmax + 1, 3, 3)."""
    settings = _spectra_settings(lmax)

    def compute() -> Arrays:
        results, options = _results(cosmology, *settings)
        tt, ee, _, te = results.get_unlensed_scalar_cls(**options).T
        pp, tp, ep = results.get_lens_potential_cls(**options).T
        return {"covariance": np.array([[tt, te, tp], [te, ee, ep], [tp, ep, pp]]).T}

    return _cached("unlensed", cosmology, settings, compute)["covariance"][: lmax + 1]


def _resolving(cosmology: Cosmology, reach: int, horizon: float) -> Any:
    """Return CAMB's parameters for multipoles to `reach`, with a fine grid to twice that k tau0.

    Each release of CAMB has its own rules for the grid, so it is tried with a few multipoles.
    """
    import camb

    parameters, last = _parameters(cosmology), max(_ALWAYS_RESOLVED, 2 * reach)
    parameters.DoLensing = parameters.DoLateRadTruncation = False
    parameters.max_l, parameters.max_eta_k = reach, 1.05 * last
    parameters.Accuracy.IntkAccuracyBoost = 3 if reach <= 1024 else 2
    parameters.Accuracy.BessIntBoost = 30  # or low l are cut off at high k
    for _ in range(_REFINEMENTS):
        k = camb.get_transfer_functions(parameters).get_cmb_transfer_data().q * horizon
        steps = np.diff(k := k[k < 0.995 * last], append=0.995 * last)
        if steps[k < 0.97 * _ALWAYS_RESOLVED].max() > _LARGEST_STEP:
            parameters.Accuracy.IntkAccuracyBoost *= 1.2
        elif steps.max() > _LARGEST_STEP:
            parameters.max_l += 256
        else:
            break
    return parameters


def transfer_functions(cosmology: Cosmology, lmax: int, k_max: float) -> Transfer:
    """Return the transfer functions at every l up to `lmax`, resolved up to `k_max` (1/Mpc)."""

    def background() -> Arrays:
        import camb

        results = camb.get_background(_parameters(cosmology))
        return {"distances": np.array([results.tau0 - results.tau_maxvis, results.tau0])}

    r_star, horizon = _cached("distances", cosmology, None, background)["distances"]
    oscillations = 1.01 * k_max * horizon
    needed = max(lmax, oscillations / 2 if oscillations > _ALWAYS_RESOLVED else 0)
    reach = int(np.ceil(needed / 256) * 256)  # rounded, so that similar runs share the cache

    def compute() -> Arrays:
        import camb

        parameters = _resolving(cosmology, reach, horizon)
        parameters.Accuracy.lSampleBoost = 50  # every l
        data = camb.get_transfer_functions(parameters).get_cmb_transfer_data()
        l = np.arange(2.0, reach + 1)
        if not np.array_equal(data.L[: len(l)], l):
            raise DshapeError("CAMB did not return every multipole; use CAMB 1.6 or newer.")
        values = np.zeros((len(data.q), reach + 1, 2), dtype=np.float32)
        values[:, 2:] = data.delta_p_l_k[:2, : len(l)].T * cosmology.TCMB * 1e6
        values[:, 2:, 1] *= np.sqrt((l + 2) * (l + 1) * l * (l - 1))
        return {"k": np.array(data.q), "values": values}

    arrays = _cached("transfer", cosmology, (reach, _LARGEST_STEP), compute)
    k = arrays["k"]
    end = np.searchsorted(k, k_max) + 4
    if k[-1] < k_max or np.diff(k[:end]).max() * horizon > _LARGEST_STEP:
        raise DshapeError(
            f"CAMB's grid does not resolve k = {k_max:.3g}/Mpc for this cosmology; "
            "lower binning.k_max."
        )
    return Transfer(k[:end], arrays["values"][:end, : lmax + 1].copy(), r_star, horizon)
