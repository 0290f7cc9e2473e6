"""Where a store keeps each result: a sky's at the top, and the rest in the folder of its group."""

import dataclasses
import math
import posixpath
from collections.abc import Sized

import numpy as np

from dshape.pipeline.description import Group, Observation, Purpose, Sky
from dshape.pipeline.store.directory import MAPS, SCRATCH
from dshape.sky.alm import alm_size


@dataclasses.dataclass(frozen=True)
class Entry:
    """The chunk `index` along the first axis of the zarr `array`, or with no index the whole of it.

    `shape` is that of its values. Only scratch entries leave it out.
    """

    array: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    dtype: str = "float64"
    index: int | None = None

    @property
    def name(self) -> str:
        """The file or folder whose presence marks the entry whole."""
        if self.index is None:
            return self.array
        return f"{self.array}/c.{self.index}" + ".0" * len(self.shape)

    @property
    def n_bytes(self) -> int:
        """Its size."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def label(span: range) -> str:
    """Name a run of outputs, skies or steps."""
    return f"{span.start}-{span.stop}"


def place(group: Group, name: str) -> str:
    """Return the path of `name` in the folder of `group`."""
    return posixpath.join(group.key.folder, name)


def scratch(group: Group, name: str) -> Entry:
    """Return an array that a finished run no longer needs."""
    return Entry(place(group, f"{SCRATCH}/{name}.zarr"))


def of_sky(folder: str, sky: Sky, dtype: str, **sizes: int) -> Entry:
    """Return a sky's chunk of the array in `folder` that holds all skies of its purpose."""
    series = sky if sky.purpose is Purpose.DATA else sky.purpose
    return Entry(f"{folder}/{series}.zarr", ("sim", *sizes), (*sizes.values(),), dtype, sky.index)


def maps(observation: Observation, data: Sky) -> list[Entry]:
    """Return where the driver leaves each instrument's maps, for a worker to weight."""
    return [Entry(f"{MAPS}/{one.prefix}{data}.zarr") for one in observation.instruments]


def native_mask(observation: Observation, which: int) -> Entry:
    """Return where the driver leaves the mask under which a worker degrades simulations."""
    return Entry(f"{MAPS}/{observation.instruments[which].prefix}mask.zarr")


def weighted(observation: Observation, sky: Sky) -> Entry:
    """Return a sky's ã."""
    fields, lmax = observation.experiment.fields, observation.experiment.lmax
    return of_sky("weighted", sky, "complex64", field=len(fields), lm=alm_size(lmax))


def origin(sky: Sky) -> Entry:
    """Return the digest of the maps that were weighted."""
    return of_sky("origin", sky, "uint8", byte=12)


def term(group: Group, name: str, sky: Sky) -> Entry:
    """Return the term `name` of a sky's numerators."""
    return of_sky(place(group, name), sky, "float64", output=len(group.templates))


def q(group: Group, name: str, outputs: Sized, lmax: int) -> Entry:
    """Return a sum or a mean of the Q of some outputs."""
    shape = len(outputs), group.templates.n_fields, alm_size(lmax)
    return Entry(place(group, f"{name}.zarr"), ("output", "field", "lm"), shape, "complex64")


def of_basis(group: Group, name: str) -> str:
    """Return the path of what depends only on the band basis, which added groups share."""
    return posixpath.join(
        group.key.folder if group.key.extends is None else group.key.extends, name
    )


def tensor(group: Group, name: str, sky: Sky) -> Entry:
    """Return the band tensor of the term `name` of a sky's numerators."""
    return of_sky(
        of_basis(group, f"tensor/{name}"), sky, "float32", entry=len(group.contraction.entries)
    )


def triplets(group: Group, name: str, sky: Sky) -> Entry:
    """Return the term `name` of the numerators of a sky's triplets."""
    count = len(group.binning.triplets)
    return of_sky(place(group, f"triplets/{name}"), sky, "float64", triplet=count)


def pairs(group: Group, name: str) -> Entry | None:
    """Return a sum or a mean of the pair products of the basis, if `group` has any."""
    if not group.pair_sums:
        return None
    return Entry(of_basis(group, f"{name}.zarr"), ("value",), (len(group.pair_sums),), "float32")
