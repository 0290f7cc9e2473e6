"""A result as xarray users expect it: described, selectable by shape, and free to be reordered."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dshape._errors import InputError, warn_user

if TYPE_CHECKING:
    import xarray as xr

#: Each bin's place in the run's own order, along both axes of a matrix. Sorting moves only one.
NUMBERS = {"bin_number": ("bin",), "bin2_number": ("bin2",)}
N_BINS = "n_bins"
_S, _PER_S, _PER_S2, _K = "f_NL", "1/f_NL", "1/f_NL^2", "1/Mpc"
_DESCRIPTIONS = {
    "x": ("k1/k3", "1"),
    "y": ("k2/k3", "1"),
    "k1": ("shortest side", _K),
    "k2": ("middle side", _K),
    "k3": ("longest side", _K),
    "bin_number": ("place of the bin in the run's order", "1"),
    "bin2_number": ("place of the bin in the run's order", "1"),
    "estimate": ("shape S", _S),
    "error": ("error of S", _S),
    "covariance": ("covariance of S", "f_NL^2"),
    "informative": ("whether the bin holds information", "1"),
    "numerator": ("numerator of the data", _PER_S),
    "fisher": ("Fisher matrix", _PER_S2),
    "fisher_error": ("Fisher error of S", _S),
    "fisher_error_uncertainty": ("relative Monte Carlo error of the Fisher error", "1"),
    "fisher_standard_error": ("Monte Carlo error of the Fisher matrix", _PER_S2),
    "response": ("mean numerator for unit S", _PER_S2),
    "isw_bias": ("bias of S from ISW-lensing", _S),
    "window": ("mean estimate for unit S", "1"),
    "simulations": ("S of each simulation", _S),
    "simulations_cubic": ("S of each simulation, with no linear term", _S),
    "distance": ("relative error of the bin's template", "1"),
    "linear_term_noise": ("noise of the linear term, over the error", "1"),
    "window_function": ("mean estimate for a unit coefficient of a cell", "1"),
    "window_of_centres": ("further mean estimate for unit S at a bin's centre", "1"),
    "cell_k": ("centres of the cell's three splines", _K),
    "cell_angular": ("whether the cell measures the angle", "1"),
    "scatter_root": ("root of the covariance of a combination's simulations", _S),
    "scatter_run": ("run that gave the row", "1"),
    "template": ("direct template", "1"),
    "template2": ("direct template", "1"),
    "direct_numerator": ("numerator of the direct template", _PER_S),
    "direct_estimate": ("amplitude of the direct template", _S),
    "direct_error": ("error of the amplitude", _S),
    "direct_fisher_error": ("Fisher error of the amplitude", _S),
    "direct_isw_bias": ("bias of the amplitude from ISW-lensing", _S),
    "direct_fisher": ("Fisher matrix of the direct templates", _PER_S2),
    "direct_fisher_standard_error": ("Monte Carlo error of that Fisher matrix", _PER_S2),
    "direct_response": ("mean numerator for a unit amplitude", _PER_S2),
    "direct_simulations": ("amplitude in each simulation", _S),
    "direct_distance": ("relative error of the direct template", "1"),
    "direct_linear_term_noise": ("noise of the linear term, over the error", "1"),
    "cross_fisher": ("mean numerator of the bin for a unit amplitude", _PER_S2),
    "triplet_bin": ("bin_number of the bin that holds the triplet", "1"),
    "triplet_numerator": ("numerator of the triplet", _PER_S),
    "triplet_simulations": ("numerator of the triplet in each simulation", _PER_S),
    "triplet_response": ("calibrated mean numerator for unit S", _PER_S2),
    "triplet_isw_response": ("what ISW-lensing adds to the numerator", _PER_S),
    "mode_estimate": ("mode of the triplets", "1"),
    "mode_simulations": ("mode in each simulation", "1"),
    "mode_simulations_cubic": ("mode in each simulation, with no linear term", "1"),
    "mode_response": ("mean mode for unit S in a bin", _PER_S),
    "mode_window": ("mean mode for a unit coefficient of a cell", _PER_S),
    "mode_remainder": ("root of the information that the modes miss", _PER_S),
    "mode_scatter_root": ("root of the covariance of a combination's simulations", "1"),
    "mode_scatter_run": ("run that gave the row", "1"),
}


def labelled(result: "xr.Dataset") -> "xr.Dataset":
    """Return a whole `result`, of any format, with its descriptions, numbers and `sel`."""
    from dshape.inference.selection import Dataset

    if "bin_number" not in result.coords:
        count = result.sizes["bin"]
        numbers = {name: (dimensions, np.arange(count)) for name, dimensions in NUMBERS.items()}
        result = result.assign_coords(numbers).assign_attrs({N_BINS: count})
    result = Dataset.of(result.drop_encoding())  # which would tie a copy to our checksums
    for name, (words, unit) in _DESCRIPTIONS.items():
        if name in result.variables:
            result.variables[name].attrs |= {"long_name": words, "units": unit}
    return result


def aligned(
    variables: Mapping[str, tuple[Any, Any]], attributes: Mapping[str, Any], where: object
) -> dict[str, tuple[Any, Any]]:
    """Return the dimensions and values of `variables`, with bin2 in the order of bin."""
    if not NUMBERS.keys() <= variables.keys():
        return dict(variables)
    rows, columns = (np.ravel(variables[name][1]) for name in NUMBERS)
    every = np.arange(attributes.get(N_BINS, len(columns)))
    if not np.array_equal(np.sort(rows), np.sort(columns)) or len(set(rows)) < len(rows):
        raise InputError(
            f"{where} has other bins along bin than along bin2, as after sel or isel; load the "
            "whole result, and cut its bins with Measurement.select."
        )
    order = np.argsort(columns)[np.argsort(np.argsort(rows))]
    found = {
        name: (own, np.take(values, order, [*own].index("bin2")) if "bin2" in own else values)
        for name, (own, values) in variables.items()
    }
    if len(rows) < len(every) and "fisher" in found:
        warn_user(
            f"Some bins of {where} were cut, so its Fisher matrix takes their signal to be zero, "
            "and may give errors that are too small; cut them with Measurement.select instead."
        )
    return found
