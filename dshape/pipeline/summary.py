"""What the command line prints of a result."""

import numpy as np
import xarray as xr

from dshape.inference.measurement import Measurement


def summarise(result: xr.Dataset) -> str:
    """Return the χ², the largest S/N, the checks on the errors, and any direct amplitudes."""
    measurement = Measurement.load(result)
    kept = result.isel(bin=result.informative.values)
    rows = {"Bins": f"{measurement.dof} of {len(measurement)} hold information"}
    if result.kind == "measurement":
        snr = kept.estimate / kept.error
        top = kept.isel(bin=int(abs(snr.values).argmax()))
        rows["χ² of zero signal"] = (
            f"{measurement.chi2:.1f} for {measurement.dof} bins (p = {measurement.p_value:.2g})"
        )
        rows["Largest |S/N|"] = f"{abs(snr).max():.2f} at x = {top.x:.3g}, y = {top.y:.3g}"
    if result.sizes["sim"]:
        ratio = (kept.simulations.std("sim", ddof=1) / kept.fisher_error).values
        rows["Empirical / Fisher errors"] = (
            f"median {np.median(ratio):.2f}, from {ratio.min():.2f} to {ratio.max():.2f} "
            f"({result.sizes['sim']} simulations)"
        )
    noise = 100 * kept.fisher_error_uncertainty.values
    rows["Sampling error of σ"] = f"median {np.median(noise):.2f}%, largest {noise.max():.2f}%"
    rows["Fisher distance reached"] = (
        f"median {kept.distance.median():.1e}, largest {kept.distance.max():.1e}"
    )
    for name in result.template.values if "template" in result.coords else ():
        one = result.sel(template=name)
        rows[f"Direct {name}"] = f"{one.direct_estimate:.4g} ± {one.direct_error:.4g}"
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {text}" for name, text in rows.items())
