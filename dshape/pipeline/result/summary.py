"""What the command line prints of a result."""

import numpy as np
import xarray as xr

from dshape.inference.measurement import Measurement
from dshape.inference.null import null_test
from dshape.templates.foregrounds import FOREGROUNDS, UNIT


def summarise(result: xr.Dataset) -> str:
    """Return `summary_rows` as text."""
    rows = summary_rows(result)
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {text}" for name, text in rows.items())


def summary_rows(result: xr.Dataset) -> dict[str, str]:
    """Return the χ², the largest S/N, the checks on the errors, and any direct amplitudes."""
    measurement = Measurement.load(result)
    kept = result.isel(bin=result.informative.values)
    rows = {"Bins": f"{measurement.dof} of {len(measurement)} hold information"}
    if is_null := measurement._is_null:
        rows["Null test"] = null_test(measurement)._verdict()
    elif result.kind == "measurement":
        snr = kept.estimate / kept.error
        top = kept.isel(bin=int(abs(snr.values).argmax()))
        rows["χ² of zero signal"] = (
            f"{measurement.chi2:.1f} for {measurement.dof} bins (p = {measurement.p_value:.2g})"
        )
        rows["Largest |S/N|"] = f"{abs(snr).max():.2f} at x = {top.x:.3g}, y = {top.y:.3g}"
    if result.sizes["sim"]:
        ratio = (kept.simulations.std("sim", ddof=1) / kept.fisher_error).values
        form = ".2g" if is_null else ".2f"
        rows["Null / sky errors" if is_null else "Empirical / Fisher errors"] = (
            f"median {np.median(ratio):{form}}, from {ratio.min():{form}} to {ratio.max():{form}} "
            f"({result.sizes['sim']} simulations)"
        )
    if "linear_term" in result.attrs:
        rows["Linear term"] = result.linear_term
    noise = 100 * kept.fisher_error_uncertainty.values
    rows["Sampling error of σ"] = f"median {np.median(noise):.2f}%, largest {noise.max():.2f}%"
    rows["Fisher distance reached"] = (
        f"median {kept.distance.median():.1e}, largest {kept.distance.max():.1e}"
    )
    for name in result.template.values if "template" in result.coords else ():
        one = result.sel(template=name)
        unit = f" (× {UNIT:g} µK³ sr²)" * (name in FOREGROUNDS)
        rows[f"Direct {name}"] = f"{one.direct_estimate:.4g} ± {one.direct_error:.4g}{unit}"
    return rows
