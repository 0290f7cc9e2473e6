"""Functions of l from text tables and FITS extensions; beams and transfer functions among them."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from dshape._errors import DshapeWarning, InputError
from dshape.files.fits import FITS_MAGIC, Extension, extensions
from dshape.files.tables import Table, read_table
from dshape.files.text import starts_with

_MAX_ROWS = 100_000
_MULTIPOLE = r"l|ell|el|ells|ℓ|multipoles?|leff|elleff"
_KINDS = r"(beam|bl?|transfer|tl|fl)"
_BEAM_COLUMNS = {
    "T": rf"{_KINDS}?(t|i|int|temp|temperature){_KINDS}?",
    "E": rf"{_KINDS}?(e|p|pol|polari[sz]ation|grad|gradient){_KINDS}?",
}


def plain(name: str) -> str:
    """Reduce the name of a column to lower-case letters and digits."""
    return re.sub(r"[\W_]", "", name.lower())


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """The columns of a table against l. `key` is its place in the configuration, for messages.

    Parameters
    ----------
    l
        Rising multipoles, shape (row,).
    columns
        By name, without l. Unnamed ones are col1, col2, ..., counted as in the file.
    header
        The text in which the file may state units.
    """

    path: Path
    key: str
    l: np.ndarray
    columns: dict[str, np.ndarray]
    header: str

    def sample(self, name: str, lmin: int, lmax: int, reach: int) -> np.ndarray:
        """Return a column at l = 0 to `reach`, having checked that it covers `lmin` to `lmax`.

        Gaps are interpolated, and the first and last values are held beyond the table.
        """
        l, values = self.l, self.columns[name]
        known = np.isfinite(values)
        if (bad := ~known & (l >= lmin) & (l <= lmax)).any():
            raise InputError(f"{self.path} has no finite {name} at l = {l[bad][0]:g}; fill it in.")
        known &= l >= 2  # the monopole and dipole are often set to zero
        l, values = l[known], values[known]
        if len(l) < 2 or l[0] > lmin or l[-1] < lmax:
            raise InputError(
                f"{self.path} covers l = {self.l[0]:g} to {self.l[-1]:g}, but {self.key} needs "
                f"{lmin} to {lmax}; give a longer table, or change experiment.lmin or lmax."
            )
        with np.errstate(over="ignore"):  # in the slopes of a vanishing tail
            return PchipInterpolator(l, values)(np.arange(reach + 1).clip(l[0], l[-1]))


def read_curves(
    path: Path,
    key: str,
    *,
    hdu: int | None = None,
    first_l: int | None = None,
    names: Sequence[str] | None = None,
) -> Curves:
    """Read a table against l. `names` replaces the names of all its columns."""
    is_fits = starts_with(path, FITS_MAGIC)
    table = _fits_table(path, key, hdu) if is_fits else read_table(path)
    values, width = table.values, table.values.shape[1]
    if names is not None and len(names) != width:
        raise InputError(
            f"{path} has {width} columns; give {key}.columns as many names, l included."
        )
    labels = list(names or table.names or [f"col{n + 1}" for n in range(width)])
    if len({plain(label) for label in labels}) < width:
        raise InputError(f"{path} has two columns of one name ({', '.join(labels)}); rename one.")
    columns = dict(zip(labels, values.T, strict=True))
    label = next((name for name in labels if re.fullmatch(_MULTIPOLE, plain(name))), None)
    first = values[:, 0]
    if label is None and (first == np.rint(first)).all() and np.ptp(first) >= len(first) / 2:
        label = labels[0]
    if label is not None:
        l = columns.pop(label)
        order = np.argsort(l, kind="stable")
        l, columns = l[order], {name: column[order] for name, column in columns.items()}
        if not (np.isfinite(l).all() and l[0] >= 0 and (np.diff(l) > 0).all()):
            raise InputError(f"{path} repeats a multipole, or has one that is no number >= 0.")
    else:
        if first_l is None and not (is_fits or _starts_at_monopole(values)):
            raise InputError(
                f"{path} has no column of l; set {key}.first_l to that of its first row."
            )
        l = np.arange(len(values), dtype=float) + (first_l or 0)
    if not columns:
        raise InputError(f"{path} has multipoles but no values; give {key} a table with both.")
    return Curves(path, key, l, columns, table.header)


def _starts_at_monopole(values: np.ndarray) -> bool:
    """Tell whether a table with no column of l shows by its first rows that it starts at l = 0."""
    if len(values) < 3:
        return False
    # Near l = 0, a beam falls from 1 in proportion to l(l+1).
    fall = 1 - values[:3, 0]
    return not values[:2].any() or (fall[0] == 0 and abs(3 * fall[1] - fall[2]) < 0.05 * fall[2])


def curve_extensions(path: Path) -> list[Extension]:
    """Return the tables of a FITS file that are no maps."""
    return [
        extension
        for extension in extensions(path)
        if extension.is_table
        and "ORDERING" not in extension.header
        and len(lengths := {count for _, count in extension.columns.values()}) == 1
        and 1 < max(lengths) <= _MAX_ROWS
    ]


def _fits_table(path: Path, key: str, hdu: int | None) -> Table:
    found = [extension for extension in curve_extensions(path) if hdu in (None, extension.number)]
    if not found:
        where = "" if hdu is None else f" in hdu = {hdu}"
        raise InputError(f"{path} holds no table against l{where}; give {key} a file that does.")
    if len(found) > 1:
        numbers = ", ".join(str(extension.number) for extension in found)
        raise InputError(
            f"{path} holds several tables against l; set {key}.hdu to one of {numbers}."
        )
    (extension,) = found
    values = np.column_stack(extension.read_columns(list(extension.columns))).astype(float)
    units = " ".join(str(extension.keyword(f"TUNIT{n + 1}") or "") for n in extension.columns)
    return Table(values, tuple(name for name, _ in extension.columns.values()), units)


def beam_column(curves: Curves, field: str, column: str | None = None) -> str:
    """Return the name of the column that holds the beam or transfer function of `field`."""
    names = list(curves.columns)
    patterns = [re.escape(plain(column))] if column else [_BEAM_COLUMNS[field], f"{_KINDS}|bell"]
    for pattern in patterns:
        if len(found := [name for name in names if re.fullmatch(pattern, plain(name))]) == 1:
            return found[0]
    # A window W_l, or anything named as a square, is not the amplitude that is wanted.
    unfit = "|".join([*_BEAM_COLUMNS.values(), r"w(l|ell)|b(l|ell)?(2|²|sq)|.*(tt|ee)"])
    if not column and len(names) == 1 and not re.fullmatch(unfit, plain(names[0])):
        return names[0]
    wanted = f"named {column!r}" if column else f"clearly that of {field}"
    raise InputError(
        f"No column of {curves.path} is {wanted}; set {curves.key}.column to the amplitude, not "
        f"its square, from {', '.join(names)}."
    )


def tabulated_beam(curves: Curves, name: str, lmin: int, lmax: int, reach: int) -> np.ndarray:
    """Return b_l, shape (reach + 1,), zero beyond the table."""
    beam = curves.sample(name, lmin, lmax, reach)
    if not (0.5 < beam[2] < 1.5 and beam.max() < 1.5):
        raise InputError(
            f"{name} in {curves.path} starts at {beam[2]:.3g} and peaks at {beam.max():.3g}, but "
            f"{curves.key} needs a beam b_l that is 1 at low l; normalise it, or set its column."
        )
    beam[np.arange(reach + 1) > curves.l[-1]] = 0
    return beam


def tabulated_transfer(curves: Curves, name: str, lmin: int, lmax: int, reach: int) -> np.ndarray:
    """Return a transfer function of the maps, shape (reach + 1,), 1 beyond the table."""
    last = int(curves.l[-1])
    transfer = curves.sample(name, lmin, min(last, lmax), reach)
    if transfer.min() < 0 or not 0.1 < transfer.max() < 2:
        raise InputError(
            f"{name} in {curves.path} runs from {transfer.min():.3g} to {transfer.max():.3g}, but "
            f"{curves.key} needs the factor on the alm, from 0 to about 1; choose another column."
        )
    if last < lmax and abs(transfer[last] - 1) > 0.05:
        warnings.warn(
            f"{curves.key} jumps from {transfer[last]:.3g} to 1 at l = {last}, where "
            f"{curves.path} ends.",
            DshapeWarning,
            stacklevel=2,
        )
    transfer[last + 1 :] = 1
    return transfer
