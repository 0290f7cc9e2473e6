"""Tables of theory and noise spectra, brought to C_l in µK²."""

import dataclasses
import itertools
import re
import warnings

import numpy as np

from dshape._errors import DshapeWarning, InputError
from dshape.cosmology import Cosmology, Spectra
from dshape.files.conventions import TO_MICROKELVIN_SQUARED, squared_unit_name
from dshape.files.curves import Curves, plain
from dshape.files.text import UNDECODABLE

_PAIRS = {
    "tt": "tt|temperature",
    "ee": "ee|gradient",
    "bb": "bb|curl",
    "te": "te|et|gt|tg",
}
_FORM = r"([cdn](l|ell|ℓ)?)?"
# D_l in µK² over a range of l, as every viable cosmology has it to well within a factor of two.
_LANDMARKS = {"tt": (4, 30, 950.0), "ee": (100, 200, 0.9)}
# CLASS divides by the temperature of the CMB.
_THEORY_UNITS = TO_MICROKELVIN_SQUARED | {"dimensionless": (Cosmology.TCMB * 1e6) ** 2}
_UNIT_IN_TEXT = re.compile(
    r"(?<![a-z])\(?(?:\\?mu|micro|[muµμn])?[ -]?K(?:elvin)?(?:_?CMB)?\)?(?:\^|\*\*)?\{?[2²](?!\d)",
    re.IGNORECASE,
)
# A factor, a further unit or a µ lost to a code page: the unit is then more than it seems.
_QUALIFIED = re.compile(
    rf"(1e[+-]?\d+|10(\^|\*\*)\S+|[/{UNDECODABLE}?])\s*\S{{0,4}}K|K\S*[2²]\W*(arcmin|deg)", re.I
)


def spectrum_columns(curves: Curves) -> dict[str, str]:
    """Return the name of the column of each of tt, ee, bb and te that the table has."""
    columns = {}
    for pair, pattern in _PAIRS.items():
        found = [n for n in curves.columns if re.fullmatch(f"{_FORM}({pattern}){_FORM}", plain(n))]
        if len(found) > 1:
            raise InputError(
                f"{curves.path} has {pair.upper()} as both {' and '.join(found)}; rename all but "
                f"one with {curves.key}.columns."
            )
        if found:
            columns[pair] = found[0]
    return columns


def _missing(curves: Curves, what: str) -> InputError:
    return InputError(
        f"No column of {curves.path} ({', '.join(curves.columns)}) is named {what}; name them all "
        f'in {curves.key}.columns, such as ["l", "TT", "EE", "BB", "TE"].'
    )


def _as_cl(curves: Curves, form: str, factor: float) -> Curves:
    l = np.maximum(curves.l, 1)
    scale = factor * (2 * np.pi / (l * (l + 1)) if form == "Dl" else 1)
    return dataclasses.replace(curves, columns={k: v * scale for k, v in curves.columns.items()})


def _mean_dl(curves: Curves, name: str, first: int, last: int) -> float:
    """Return the mean l(l+1)C_l/2π over part of a table of C_l; NaN if it has no row there."""
    within = (curves.l >= first) & (curves.l <= last)
    l = curves.l[within]
    return (
        float(np.mean(curves.columns[name][within] * l * (l + 1)) / (2 * np.pi))
        if l.size
        else np.nan
    )


def theory_convention(curves: Curves, form: str | None, unit: str | None) -> tuple[str, str]:
    """Return the form and unit of theory spectra, found or confirmed by their known size."""
    columns = spectrum_columns(curves)
    pair = next((pair for pair in _LANDMARKS if pair in columns), None)
    if pair is None:
        raise _missing(curves, "TT or EE")
    first, last, expected = _LANDMARKS[pair]
    if form and unit and curves.l[-1] < first:
        return form, unit
    options = itertools.product([form] if form else ["Cl", "Dl"], [unit] if unit else _THEORY_UNITS)
    for option in options:
        converted = _as_cl(curves, option[0], _THEORY_UNITS[option[1]])
        if 0.5 < _mean_dl(converted, columns[pair], first, last) / expected < 2:
            return option
    raise InputError(
        f"{columns[pair]} in {curves.path} is not the CMB's spectrum as {form or 'C_l or D_l'} in "
        f"{unit or 'any usual unit'}, whose D_l is near {expected:g} µK² at l = {first} to {last}; "
        f"check {curves.key}.columns, form and unit."
    )


def theory_spectra(
    curves: Curves, lmax: int, reach: int, *, form: str | None = None, unit: str | None = None
) -> Spectra:
    """Return C_l in µK² from l = 0 to `reach`, NaN wherever the table has no value."""
    form, unit = theory_convention(curves, form, unit)
    curves, columns = _as_cl(curves, form, _THEORY_UNITS[unit]), spectrum_columns(curves)
    if (gaps := np.diff(curves.l) != 1).any():
        raise InputError(
            f"{curves.path} skips from l = {curves.l[:-1][gaps][0]:g}; give {curves.key} every l."
        )
    cl = {field.name: np.full(reach + 1, np.nan) for field in dataclasses.fields(Spectra)}
    for pair, name in columns.items():
        cl[pair] = curves.sample(name, 2, lmax, reach)
        cl[pair][:2] = 0
        cl[pair][int(curves.l[-1]) + 1 :] = np.nan
    tt, ee, te = (cl[pair][2 : lmax + 1] for pair in ("tt", "ee", "te"))
    if (wrong := (tt <= 0) | (ee <= 0) | (te**2 > tt * ee)).any():
        raise InputError(
            f"The spectra in {curves.path} are no covariance at l = {2 + np.argmax(wrong)}, which "
            f"needs TT > 0, EE > 0 and TE² <= TT EE; check the order of {curves.key}.columns."
        )
    if "te" in columns and _mean_dl(curves, columns["te"], 120, 180) > 0:
        raise InputError(
            f"{columns['te']} in {curves.path} is positive near l = 150, where TE is negative; "
            f"change its sign, or check the order of {curves.key}.columns."
        )
    if "ee" in columns and "tt" in columns:
        first, last, expected = _LANDMARKS["ee"]
        if abs(np.log2(abs(_mean_dl(curves, columns["ee"], first, last)) / expected)) > 2:
            raise InputError(
                f"{columns['ee']} in {curves.path} is not the CMB's EE, whose D_l is near "
                f"{expected:g} µK² at l = {first} to {last}; check {curves.key}.columns."
            )
    return Spectra(**cl)


def stated_convention(curves: Curves) -> tuple[str | None, str | None]:
    """Return the form and the unit that the header states beyond doubt, each or None."""
    text = re.sub(r"\\(mathrm|rm|text|[,;])|[${}]", "", " ".join([curves.header, *curves.columns]))
    symbols = re.findall(r"(?<![a-z])([CDN])_?\{?(?:\\?ell|l|ℓ)(?:TT|EE|BB)?(?![a-z])", text, re.I)
    forms = {"Dl" if symbol.upper() == "D" else "Cl" for symbol in symbols}
    if re.search(r"\(\s*(l|\\?ell|ℓ)\s*\+\s*1\s*\)", text, re.I):
        forms = {"Dl"} if re.search(r"2\s*\*?\s*(\\?pi|π)", text, re.I) else set()
    units = {squared_unit_name(match) for match in _UNIT_IN_TEXT.findall(text)}
    if _QUALIFIED.search(text):
        units = set()
    return forms.pop() if len(forms) == 1 else None, units.pop() if len(units) == 1 else None


def noise_spectra(
    curves: Curves,
    fields: str,
    lmin: int,
    lmax: int,
    reach: int,
    *,
    form: str | None = None,
    unit: str | None = None,
) -> np.ndarray:
    """Return N_l in µK², shape (field, reach + 1). Its unit and form are never guessed."""
    stated_form, stated_unit = stated_convention(curves)
    for name, given, stated in (("form", form, stated_form), ("unit", unit, stated_unit)):
        if given and stated and given != stated:
            warnings.warn(
                f'{curves.key}.{name} = "{given}" overrides the {name} {stated!r} in the header of '
                f"{curves.path}.",
                DshapeWarning,
                stacklevel=2,
            )
    form, unit = form or stated_form, unit or stated_unit
    if form is None or unit is None:
        raise InputError(
            f"{curves.path} does not state both its form and its unit; set {curves.key}.form to "
            f'"Cl" or "Dl", and {curves.key}.unit to "K2", "mK2" or "uK2".'
        )
    curves, columns = _as_cl(curves, form, TO_MICROKELVIN_SQUARED[unit]), spectrum_columns(curves)
    if not columns and len(fields) == len(curves.columns) == 1:
        columns = {2 * fields.lower(): next(iter(curves.columns))}
    rows = []
    for field in fields:
        if (column := columns.get(2 * field.lower())) is None:
            raise _missing(curves, 2 * field)
        rows.append(curves.sample(column, lmin, lmax, reach))
        if (negative := np.flatnonzero(rows[-1][lmin : lmax + 1] < 0)).size:
            raise InputError(
                f"{column} in {curves.path} is negative at l = {lmin + negative[0]}; give "
                f"{curves.key} a smooth N_l >= 0."
            )
    return np.maximum(rows, 0)
