"""The same fits to variants of one analysis, and how far each lies from the baseline's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dshape.inference.fit import Fit
from dshape.inference.likelihood import snr_p_value
from dshape.inference.scatter import FEW_SIMULATIONS
from dshape.inference.tables import Cell, Table, with_error

BASELINE = "baseline"
_ROUND_OFF = 1e-4  # of an error
_COLUMNS = {
    "fnl": "amplitude",
    "sigma": "error of the amplitude",
    "difference": "amplitude less the baseline's",
    "difference_mean": "mean of the difference over the simulations",
    "difference_sigma": "error of the difference",
    "p_value": "chance of a difference as far from its mean",
}


def differences(
    fits: Mapping[str, Fit | None], templates: Sequence[str], unmatched: Mapping[str, str | None]
) -> tuple[xr.Dataset, dict[str, str]]:
    """Return the variables (variant, template), and why a variant's difference has no error.

    A variant that failed has no fit. `unmatched` says why its skies are not the baseline's.
    """
    base, notes = fits[BASELINE], {}
    found = {key: np.full((len(fits), len(templates)), np.nan) for key in _COLUMNS}
    for row, (name, fit) in enumerate(fits.items()):
        own = {} if fit is None else {"fnl": fit.fnl, "sigma": fit.sigma}
        if fit and base:
            own["difference"] = fit.fnl - base.fnl
            paired = {} if fit is base else unmatched[name] or _paired(fit, base)
            if isinstance(paired, str):
                notes[name] = paired
            else:
                own |= paired
        for key, values in own.items():
            found[key][row] = values
    variables = {
        key: (
            ("variant", "template"),
            found[key],
            {"long_name": words, "units": "1" if key == "p_value" else "f_NL"},
        )
        for key, words in _COLUMNS.items()
    }
    labels = {"variant": np.array([*fits], object), "template": np.array(templates, object)}
    return xr.Dataset(variables, labels), notes


def too_few(count: int) -> str | None:
    """Say so, if `count` simulations give a difference no error."""
    words = f"the error of a difference needs monte_carlo.n_covariance = {FEW_SIMULATIONS} or more"
    return words if count < FEW_SIMULATIONS else None


def _paired(fit: Fit, base: Fit) -> dict[str, np.ndarray] | str:
    first, second = (
        np.empty(0) if one.simulations is None else one.simulations for one in (fit, base)
    )
    if reason := too_few(count := min(len(first), len(second))):
        return reason
    skies = first[:count] - second[:count]
    # The data are one more draw, judged by the mean and the scatter of the others: Student's t.
    sigma = skies.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
    if not (differs := sigma > _ROUND_OFF * base.sigma).any():
        return "its simulations scatter just as the baseline's do, so its difference has no error"
    sigma, mean = np.where(differs, sigma, np.nan), skies.mean(axis=0)
    snr = (fit.fnl - base.fnl - mean) / sigma
    p = [snr_p_value(one, count - 1) if np.isfinite(one) else np.nan for one in snr]
    return {"difference_mean": mean, "difference_sigma": sigma, "p_value": np.array(p)}


class Study(Table):
    """The table of what `dshape.study` returns, with a row for each variant."""

    def __init__(self, found: xr.Dataset) -> None:
        self._found = found

    def _columns(self) -> dict[str, Any]:
        frame = self._found[[*_COLUMNS, "note"]].reset_coords(drop=True).to_dataframe()
        return {str(key): column.to_numpy() for key, column in frame.reset_index().items()}

    def _rows(self) -> list[list[Cell]]:
        found, head = self._found, [Cell("variant", "Variant")]
        for name in found["template"].values:
            head += [Cell.name(name), Cell("difference", r"$\Delta f_{\rm NL}$"), Cell.math("p")]
        rows = [[*head, Cell("note", "Note")]]
        for place, name in enumerate(found["variant"].values):
            own, row = found.isel(variant=place), [Cell.words(name)]
            keys = "fnl", "sigma", "difference", "difference_sigma", "p_value"
            for fnl, sigma, difference, error, p in zip(
                *(own[k].values for k in keys), strict=True
            ):
                row.append(with_error(fnl, sigma) if sigma > 0 else Cell("", ""))
                row.append(with_error(difference, error) if error > 0 else _plain(difference))
                row.append(Cell.math(f"{p:.2g}" if 1e-4 <= p <= 1 else "< 0.0001" if p < 1 else ""))
            rows.append([*row, Cell.words(own["note"].item())])
        return rows if any(row[-1].text for row in rows[1:]) else [row[:-1] for row in rows]

    def _alignment(self) -> str:
        return ("l" + "rrr" * self._found.sizes["template"] + "l")[: len(self._rows()[0])]

    def _caption(self) -> str:
        return "each template alone, and its difference from the baseline"


def _plain(difference: float) -> Cell:
    if not (np.isfinite(difference) and difference):
        return Cell("", "")
    return Cell.math(np.format_float_positional(difference, 3, False, False, trim="-"))
