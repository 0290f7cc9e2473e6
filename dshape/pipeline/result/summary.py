"""What the command line prints of a result."""

import json
import re
import textwrap

import numpy as np
import xarray as xr

from dshape.inference.measurement import Measurement
from dshape.inference.null import null_test
from dshape.inference.scatter import FEW_SIMULATIONS
from dshape.models.registry import ISW_LENSING, STANDARD
from dshape.pipeline.result.linear_noise import LARGE, linear_noise
from dshape.pipeline.result.standard import StandardFit
from dshape.pipeline.result.verdict import Verdict
from dshape.templates.foregrounds import FOREGROUNDS, UNIT

_COLUMNS = 100
_NO_BREAK = "\N{NO-BREAK SPACE}"


def summarise(result: xr.Dataset) -> str:
    """Return `summary_rows` as text."""
    rows = summary_rows(result)
    width = max(map(len, rows)) + 2
    # A template's name can be a long formula, which must neither squeeze the text nor be split.
    wrapper = textwrap.TextWrapper(
        max(_COLUMNS - width, _COLUMNS // 2), break_long_words=False, break_on_hyphens=False
    )
    lines = []
    for name, text in rows.items():
        wrapped = wrapper.wrap(re.sub(" ([=±]) ", f"{_NO_BREAK}\\1{_NO_BREAK}", text))
        lines.append(name.ljust(width) + ("\n" + " " * width).join(wrapped))
    return "\n".join(lines).replace(_NO_BREAK, " ")


def summary_rows(result: xr.Dataset) -> dict[str, str]:
    """Return what was found, then the amplitudes, then the checks on them."""
    measurement = Measurement.load(result)
    if not (verdict := verdict_on(result, measurement)):
        return check_rows(result, measurement)
    found = {"Result": verdict.headline} | verdict.rows() | _amplitude_rows(verdict)
    return found | {"Errors": source_of_errors(result)} | check_rows(result, measurement)


def verdict_on(result: xr.Dataset, measurement: Measurement) -> Verdict | None:
    """Return the verdict, unless this is a forecast or a null test."""
    if measurement._is_forecast or measurement._is_null:
        return None
    subtracted = {ISW_LENSING: result.attrs.get("isw_lensing_subtracted", 0)}
    removal = json.loads(result.attrs.get("removal", "{}"))
    return Verdict.of(measurement, subtracted | removal.get("in_data", {}))


def _amplitude_rows(verdict: Verdict) -> dict[str, str]:
    """Return the standard f_NL to quote."""
    rows = {}
    for each in verdict.standard:
        text = f"{each.text} ({'direct' if each.is_direct else 'from the bins'})"
        rows[f"f_NL {each.name}"] = ", ".join(filter(None, [text, verdict.remark(each)]))
    return rows


def source_of_errors(result: xr.Dataset) -> str:
    """Return where the quoted errors come from, in words."""
    if not (count := result.sizes["sim"]):
        return "Fisher errors, which no simulation has checked"
    if count < FEW_SIMULATIONS:
        return f"the larger of the Fisher error and the scatter of only {count} simulations"
    return f"the scatter of {count} simulations, uncertain by {(2 * count - 2) ** -0.5:.0%}"


def check_rows(result: xr.Dataset, measurement: Measurement) -> dict[str, str]:
    """Return the χ², the checks on the errors, what was removed, and the direct estimates."""
    kept = result.isel(bin=result.informative.values)
    rows = {"Bins": f"{measurement.dof} of {len(measurement)} hold information"}
    if is_null := measurement._is_null:
        rows["Null test"] = null_test(measurement)._verdict()
    elif result.kind == "measurement":
        rows["χ² of zero signal"] = (
            f"{measurement.chi2:.1f} for {measurement.dof} bins (p = {measurement.p_value:.2g})"
        )
        snr = abs(kept.estimate / kept.error)
        top = kept.isel(bin=int(snr.values.argmax()))
        rows["Largest |S/N| of one bin"] = (
            f"{snr.max():.2f} at x = {top.x:.3g}, y = {top.y:.3g}, with the other bins free"
        )
    if result.sizes["sim"]:
        ratio = (kept.simulations.std("sim", ddof=1) / kept.fisher_error).values
        form = ".2g" if is_null else ".2f"
        rows["Null / sky errors" if is_null else "Empirical / Fisher errors"] = (
            f"median {np.median(ratio):{form}}, from {ratio.min():{form}} to {ratio.max():{form}} "
            f"({result.sizes['sim']} simulations)"
        )
    if "weighting" in result.attrs:
        rows["Weighting"] = result.weighting
    if "linear_term" in result.attrs:
        rows["Linear term"] = result.linear_term
    if shares := linear_noise(result):
        rows["Linear term's noise"] = _linear_noise(result, shares)
    noise = 100 * kept.fisher_error_uncertainty.values
    rows["Sampling error of σ"] = f"median {np.median(noise):.2f}%, largest {noise.max():.2f}%"
    if "linear_term" in result.attrs and (count := _draws(result)):
        rows["Fisher draws"] = str(count)
    rows["Fisher distance reached"] = (
        f"median {kept.distance.median():.1e}, largest {kept.distance.max():.1e}"
    )
    if "removal" in result.attrs:
        rows |= _removal(result)
    names = result.template.values if "template" in result.coords else ()
    if result.kind == "measurement" and not is_null:
        rows |= _binned_against_direct(result, measurement)
        names = [name for name in names if name not in STANDARD]  # `_amplitude_rows` has those
    for name in names:
        one = result.sel(template=name)
        unit = f" (× {UNIT:g} µK³ sr²)" * (name in FOREGROUNDS)
        rows[f"Direct {name}"] = f"{one.direct_estimate:.4g} ± {one.direct_error:.4g}{unit}"
    return rows


def _draws(result: xr.Dataset) -> int | None:
    config = json.loads(result.configuration)
    is_drawn = config["estimator"].get("fisher") != "ideal"
    return config["monte_carlo"].get("n_fisher") if is_drawn else None


def _linear_noise(result: xr.Dataset, shares: dict[str, float]) -> str:
    if batches := result.linear_term_batches:
        listed = ", ".join(f"{share:.2f}σ for {name}" for name, share in shares.items())
        text = f"{listed} (from {batches} batches, each ± {(2 * (batches - 1)) ** -0.5:.0%})"
    else:
        bound = "up to " * (result.linear_term == "soft")
        text = f"{bound}{max(shares.values()):.2f}σ for each bin and f_NL of a typical sky"
    return text + "; this is large, so raise monte_carlo.n_linear" * (max(shares.values()) > LARGE)


def _removal(result: xr.Dataset) -> dict[str, str]:
    removal = json.loads(result.removal)
    data, simulations = (
        ", ".join(f"{name} × {value:g}" for name, value in removal[key].items()) or "nothing"
        for key in ("in_data", "in_simulations")
    )
    rows = {"Marginalised": ", ".join(removal["marginalised"]) or "nothing"}
    if result.kind == "forecast":
        return rows
    from_simulations = f", and {simulations} from the simulations" * bool(result.sizes["sim"])
    return {"Subtracted": f"{data} from the data{from_simulations}"} | rows


def _binned_against_direct(result: xr.Dataset, measurement: Measurement) -> dict[str, str]:
    """Return how far the binned and the direct value of each standard f_NL differ."""
    if "template" not in result.coords or not (standard := StandardFit.of(measurement)):
        return {}
    fit, rows = standard.fit, {}
    simulated = standard.amplitudes(result.simulations.values)
    for n, name in enumerate(fit.names):
        if name not in result.template.values:
            continue
        one = result.sel(template=name)
        text = f"{fit.fnl[n] - float(one.direct_estimate):.3g}"
        if result.sizes["sim"]:
            expected = np.std(simulated[:, n] - one.direct_simulations.values, ddof=1)
            text += f", where the simulations scatter by {expected:.3g}"
        rows[f"Bins − direct, {name}"] = text
    return rows
