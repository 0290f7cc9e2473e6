"""The window functions of a measurement: the response of its estimates to any shape."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from dshape._cache import Arrays
from dshape._cells import Cells
from dshape._errors import InputError

PLANCK = Path(__file__).with_name("planck_pr4_windows.npz")
_RIDGE = 1e-10  # on a correlation matrix: far below what an informative bin adds


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """The mean estimates are `response` (bin, cell) times a model's coefficients in the `cells`.

    A combination with a measurement that has no windows adds `of_centres` (bin, bin) times the
    model at the centres. The rows of bins that were left out are zero.
    """

    cells: Cells
    response: np.ndarray
    of_centres: np.ndarray | None = None

    @classmethod
    def from_sums(cls, sums: Arrays, informative: np.ndarray) -> Self:
        """Solve the sums of `filters.windows` for the `informative` bins, as the estimator does."""
        fisher = sums["fisher"][np.ix_(informative, informative)]
        scale = np.where(np.diag(fisher) > 0, np.diag(fisher), np.inf)[:, None] ** -0.5
        inverse = scale * np.linalg.inv(scale * fisher * scale.T + _RIDGE * np.eye(len(fisher)))
        response = np.zeros(sums["products"].shape, np.float32)
        for start in range(0, sums["products"].shape[1], 4096):  # bounds the double copies
            some = slice(start, start + 4096)
            response[informative, some] = inverse @ (scale * sums["products"][informative, some])
        return cls._checked(response, sums["per_octave"].item(), "the store")

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any], where: object
    ) -> Self | None:
        """Take them from the variables of a result or an export, which may have none."""
        if "window_function" not in arrays:
            return None
        found = cls._checked(arrays["window_function"], attributes.get("cells_per_octave"), where)
        centres = arrays.get("window_of_centres")
        if centres is not None and not _is_matrix(centres, 2 * (len(found.response),)):
            raise InputError(f"window_of_centres in {where} is damaged; write it again.")
        return dataclasses.replace(found, of_centres=centres)

    @classmethod
    def _checked(cls, response: np.ndarray, per_octave: object, where: object) -> Self:
        cells = Cells.counting(per_octave, response.shape[1]) if response.ndim == 2 else None
        if cells is None or not _is_matrix(response, response.shape):
            raise InputError(
                f"window_function in {where} is damaged, or has lost some of its cells; copy it "
                "whole, or drop that variable."
            )
        return cls(cells, response)

    def to_arrays(self) -> Arrays:
        """Return what `from_arrays` takes, with the attribute among the arrays."""
        arrays = {"window_function": self.response}
        arrays["cells_per_octave"] = np.array(self.cells.per_octave)
        return arrays | ({} if self.of_centres is None else {"window_of_centres": self.of_centres})

    def rows(self, bins: np.ndarray) -> Self:
        """Return the windows of some bins, in the order given."""
        if self.of_centres is not None:
            raise InputError(
                "This combination has windows for only some of its parts; cut the bins of each "
                "part, and then combine them."
            )
        return dataclasses.replace(self, response=self.response[bins])


def combined_windows(
    parts: Sequence[Any], orders: Sequence[np.ndarray], whole: Any
) -> Windows | None:
    """Return the windows of `whole`, the combination of measurements whose bins are in `orders`."""
    lattices = [part._windows.cells for part in parts if part._windows]
    if not lattices:
        return None
    if len({cells.per_octave for cells in lattices}) > 1:
        raise InputError("The windows of the measurements differ in resolution; run them again.")
    cells = max(lattices, key=len)
    response, of_centres = np.zeros((len(whole), len(cells))), np.zeros(2 * (len(whole),))
    for part, order in zip(parts, orders, strict=True):
        weights = np.nan_to_num(whole.covariance) @ part._response[:, order].T @ part._response
        if part._windows is None:
            of_centres += weights[:, order]
            continue
        response[:, : len(part._windows.cells)] += weights @ part._windows.response
        if part._windows.of_centres is not None:
            of_centres += (weights @ part._windows.of_centres)[:, order]
    return Windows(cells, response, of_centres if of_centres.any() else None)


def packed(windows: Windows, root: np.ndarray, precision: float) -> Arrays:
    """Round the windows to small whole numbers, which compress well.

    Parameters
    ----------
    root
        Shape (bin, bin): it turns the estimates into independent ones of unit variance.
    precision
        The unit, as a share of the largest response of any cell of the same shape.
    """
    cells, white = windows.cells, root @ windows.response
    counts, units = np.zeros(white.shape, np.int16), np.zeros(len(cells.shapes))
    for shape in np.unique(cells.shape):
        own = np.flatnonzero(cells.shape == shape)
        units[shape] = precision * np.linalg.norm(white[:, own], axis=0).max() or 1
        # Rounding the running sum keeps the errors from adding up over the scales.
        running = np.rint(np.cumsum(white[:, own], axis=1) / units[shape])
        counts[:, own] = np.diff(running, axis=1, prepend=0)
    per_octave = np.array(cells.per_octave)
    return {
        "counts": counts,
        "units": units,
        "mixing": np.linalg.inv(root),
        "per_octave": per_octave,
    }


def planck_windows() -> tuple[Windows, np.ndarray, np.ndarray]:
    """Return the windows of a forecast at the set-up of the published Planck shape, and x and y."""
    with np.load(PLANCK, allow_pickle=False) as archive:
        arrays = dict(archive)
    found = Windows._checked(arrays["counts"], arrays["per_octave"].item(), PLANCK)
    response = arrays["mixing"] @ (arrays["counts"] * arrays["units"][found.cells.shape])
    return (
        dataclasses.replace(found, response=response.astype(np.float32)),
        arrays["x"],
        arrays["y"],
    )


def _is_matrix(values: np.ndarray, shape: tuple[int, ...]) -> bool:
    return values.shape == shape and values.dtype.kind in "fi" and bool(np.isfinite(values).all())
