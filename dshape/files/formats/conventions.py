"""Units, orderings, frames and signs, in the spellings that headers and people use.

Each ``*_name`` function returns the standard name, or None for a spelling that it does not know.
"""

import re
import unicodedata
from collections.abc import Callable

MAX_NSIDE = 8192

#: Factors to µK, to µK², and those with the factors to 1/µK².
TO_MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0, "nK": 1e-3}
TO_MICROKELVIN_SQUARED = {f"{name}2": factor**2 for name, factor in TO_MICROKELVIN.items()}
FACTORS = TO_MICROKELVIN | TO_MICROKELVIN_SQUARED
FACTORS |= {f"1/{name}": 1 / factor for name, factor in TO_MICROKELVIN_SQUARED.items()}

_PREFIXES = {prefix: prefix for prefix in ("", "m", "u", "n")}
_PREFIXES |= {"milli": "m", "mu": "u", "micro": "u", "nano": "n"}
_KELVIN = r"(|m|milli|u|mu|micro|n|nano)k(?:elvins?)?"
_THERMODYNAMIC = r"(?:t?cmb|thermodynamic|thermo?|td)?"
_SQUARED = r"(?:2|sq|squared)"
_FRAMES = {
    "galactic": ("g", "gal", "galactic"),
    "equatorial": ("c", "q", "cel", "celestial", "equ", "equatorial", "icrs", "fk5", "j2000"),
    "ecliptic": ("e", "ecl", "ecliptic"),
}


def _bare(text: str) -> str:
    """Drop case, brackets, LaTeX and punctuation, but no sign or slash that changes a unit."""
    text = unicodedata.normalize("NFKC", text).lower().replace("μ", "u")
    return re.sub(r"\\(mathrm|rm|text|[;!])|(?<=[a-z])-(?=[a-z])|[\s_,~()\[\]{}$\\^*]", "", text)


def unit_name(text: str) -> str | None:
    """Recognise a thermodynamic temperature, such as ``K_CMB`` or ``mK, thermodynamic``."""
    match = re.fullmatch(_KELVIN + _THERMODYNAMIC, _bare(text))
    return f"{_PREFIXES[match[1]]}K" if match else None


def squared_unit_name(text: str) -> str | None:
    """Recognise the square of a temperature, such as ``muK^2`` or ``(K_CMB)**2``."""
    suffix = f"(?:{_THERMODYNAMIC}{_SQUARED}|{_SQUARED}{_THERMODYNAMIC})"
    match = re.fullmatch(_KELVIN + suffix, _bare(text))
    return f"{_PREFIXES[match[1]]}K2" if match else None


def inverse_unit_name(text: str) -> str | None:
    """Recognise the inverse square of a temperature, such as ``1/uK^2`` or ``K_CMB**-2``."""
    match = re.fullmatch(r"1?/(.+)|(.+)[-−]2", _bare(text))
    square = match and squared_unit_name(match[1] or f"{match[2]}2")
    return f"1/{square}" if square else None


def ordering_name(text: str) -> str | None:
    """Recognise ``"ring"`` or ``"nested"``."""
    return {"ring": "ring", "nest": "nested", "nested": "nested"}.get(_bare(text))


def frame_name(text: str) -> str | None:
    """Recognise ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``."""
    return next((name for name, spellings in _FRAMES.items() if _bare(text) in spellings), None)


def convention_name(text: str) -> str | None:
    """Recognise ``"cosmo"`` or ``"iau"``, which differ in the sign of U."""
    return {"cosmo": "cosmo", "healpix": "cosmo", "iau": "iau"}.get(_bare(text))


#: For each kind of setting: its parser, the key that gives it, and the choices for a message.
SETTINGS: dict[str, tuple[Callable[[str], str | None], str, str]] = {
    "unit": (unit_name, "unit", '"K", "mK" or "uK" (thermodynamic)'),
    "squared unit": (squared_unit_name, "unit", '"K2", "mK2" or "uK2"'),
    "inverse unit": (inverse_unit_name, "unit", '"1/K2", "1/mK2" or "1/uK2"'),
    "ordering": (ordering_name, "ordering", '"ring" or "nested"'),
    "frame": (frame_name, "frame", '"galactic", "equatorial" or "ecliptic"'),
    "convention": (convention_name, "convention", '"cosmo" or "iau"'),
}


def standard_name(key: str, text: str) -> str | None:
    """Recognise a value of `key`. A unit may be of any of the three kinds."""
    names = (parse(text) for parse, own, _ in SETTINGS.values() if own == key)
    return next(filter(None, names), None)
