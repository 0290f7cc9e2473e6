"""A run's simulations, filtered fields and Q, as labelled lazy arrays."""

import os
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import dask.array as da
import healpy
import numpy as np
import xarray as xr
from dask.base import tokenize

from dshape._errors import InputError, warn_user
from dshape._pixels import Healpix
from dshape.config.load import load_config
from dshape.estimator.grid import Zone, term_limits, zones
from dshape.estimator.jobs import numerator_q_job
from dshape.estimator.packing import layout
from dshape.estimator.transforms import filtered_fields
from dshape.inference.selection import DataArray, Dataset, ShellIndex
from dshape.pipeline.description import Group, Purpose, Request, Sky
from dshape.pipeline.graph.known_answers import check_map_kernels
from dshape.pipeline.graph.linear import LinearTerm, linear_term_of
from dshape.pipeline.graph.simulations import map_shapes, simulations
from dshape.pipeline.inputs.layout import plan_layout
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.simulate import labelled_maps
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.pipeline.store.handle import Handle, Stored
from dshape.pipeline.store.request import Recorded, recorded
from dshape.sky.alm import alm_size, apply_matrix, resize
from dshape.sky.healpix import synthesis
from dshape.templates.separable import Block

_CHUNK_BYTES = 128_000_000
_ZONE_RINGS = 8
_Octave = tuple[Handle, str, Entry, int]  # the run, the group, the sky, and the octave's number
_NSIDES = [2**n for n in range(14)]


class LazyArrays:
    """The arrays of the run in `directory`. Making one reads no map and computes nothing."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._store = Store.of_run(directory)

    @property
    def _last(self) -> Recorded:
        """The latest request, read anew, since a later run may have changed it."""
        if (last := recorded(self._store)) is None:
            raise InputError(
                f"{self._store.directory} holds no run, or one that is still making its templates."
            )
        return last

    @cached_property
    def _stored(self) -> Stored:
        return Stored(self._store)

    @property
    def _group(self) -> Group:
        """The group with the bins."""
        folder = self._last.main  # first, for its plainer error
        return self._stored.group(folder)

    @property
    def _handle(self) -> Handle:
        return Handle(str(self._store.directory), self._stored.token)

    def simulations(self) -> xr.DataArray | Any:
        """Return the maps of the covariance's simulations, (sim, stokes, pixel), in µK.

        A run with ``[instruments]`` gives a dict of such arrays, by name.
        """
        record, count = self._last.config, self._last.request.n_covariance
        observation = self._stored.observation
        files: list[SimulationFiles | None] = [None] * len(observation.instruments)
        if any("simulations" in own for own in record.get("instruments", {"": record}).values()):
            views = load_config(record | {"cluster": None}).instruments
            files = [plan_layout(views[one.name]).simulations for one in observation.instruments]
        maps = []
        for which, shape in enumerate(map_shapes(observation)):
            setting = self._handle, observation, {which: files[which]}, Purpose.COVARIANCE, count
            flat = simulations(*setting, whole=True)
            form = {"new_axis": 2, "chunks": (flat.chunks[0], *shape), "dtype": flat.dtype}
            maps.append(flat.map_blocks(np.reshape, (-1, *shape), **form))
        return labelled_maps(maps, range(count), observation)

    def fields(
        self, octave: int = 0, sky: str | int = "data", *, nside: int | None = None
    ) -> xr.DataArray:
        """Return the filtered fields F(k, r, pixel) of one octave of k3, counted from the top.

        The first dimension runs over shells in k, and not over the result's bins. Select along it
        by ``shell``, the index in `Binning.k_centres`; it is called ``bin`` for older programs.

        Pixels lie on the octave's own Gauss-Legendre grid, at ``theta`` and ``phi``. Summing the
        product of three fields with the coordinates ``r_weight`` and ``pixel_weight`` gives
        ∫ r² dr dΩ; times 3/5 for each distinct ordering of the three, that is their triplet's cubic
        term. With `nside`, the pixels are those of HEALPix, in RING order, where sums are inexact.
        """
        group = self._group
        blocks, binning = group.templates.projected.octaves(), group.key.recipe.binning
        assert binning is not None
        if not isinstance(octave, int | np.integer) or octave not in range(len(blocks)):
            raise InputError(f"octave = {octave!r}; this run has 0 to {len(blocks) - 1}.")
        block, at = blocks[octave], (self._handle, group.key.folder, self._weighted(sky), octave)
        if nside is None:
            values, geometry = _on_own_grid(block, at)
        else:
            values, geometry = _on_healpix(block, at, checked_nside(nside))
        coordinates = {
            "bin": block.labels,
            "shell": ("bin", block.labels),
            "k": ("bin", binning.k_centres[block.labels], {"units": "1/Mpc"}),
            "r": ("r", block.radii, {"units": "Mpc"}),
            "r_weight": ("r", block.weights, {"units": "Mpc3"}),
            "theta": ("pixel", geometry[0]),
            "phi": ("pixel", geometry[1]),
            "pixel_weight": ("pixel", geometry[2]),
        }
        found = xr.DataArray(values, coordinates, ("bin", "r", "pixel"), "fields")
        return found.drop_indexes("bin").set_xindex("bin", ShellIndex).set_xindex("shell")

    def q(self, sky: str | int = "data") -> xr.DataArray:
        """Return Q[ã, ã] of a sky, (bin, field, lm) in healpy order: ã·Q/6 is the cubic term."""
        group = self._group
        n_bins = group.templates.n_bins
        runs = _even_runs(n_bins, sum(chunk.start < n_bins for chunk in group.chunks))
        maker = partial(_q, self._handle, group.key.folder, self._weighted(sky), runs)
        return self._harmonic("q", maker, runs)

    def q_mean(self) -> xr.DataArray:
        """Return the stored Q̄ of the linear term, (bin, field, lm) in healpy's order.

        A soft Q̄ is zero beyond its last multipole.
        """
        request, group = self._last.request, self._group
        _stored_term(self._store, group, request)
        n_bins = group.templates.n_bins
        n_bytes = 8 * n_bins * group.templates.n_fields * alm_size(group.templates.lmax)
        runs = _even_runs(n_bins, min(n_bins, -(-n_bytes // _CHUNK_BYTES)))
        maker = partial(_q_mean, self._handle, group.key.folder, request, runs)
        return self._harmonic("q_mean", maker, runs)

    def tensor(self, sky: str | int = "data") -> xr.DataArray:
        """Return the stored band tensor of one sky, (term, a, b, c), for the functions of `basis`.

        Its ``"cubic"`` term is ∫ dΩ M_a M_b M_c, where M_a is ã filtered by function a. A run with
        the soft linear term has a ``"linear"`` one too. A bin's numerator is a sixth of the sum of
        their products with its template in `basis`.
        """
        group, request, own = self._banded, self._last.request, self._sky(sky)
        if own not in (*request.observed, *request.simulated):
            raise InputError(f"The latest run has only {request.n_covariance} simulations.")
        folders, term = {"cubic": "cubic"}, linear_term_of(group, request)
        if term.pair_mean:
            folders["linear"] = term.folder
        elif term.name == "full":
            warn_user(
                "This run has the full linear term, which has no tensor. The tensor gives only "
                "the cubic term of a numerator; take the rest from q_mean()."
            )
        tensors = [entries.tensor(group, name, own) for name in folders.values()]
        if not all(chunks.is_stored(self._store, entry) for entry in tensors):
            raise InputError(f"The tensor of sky {sky!r} is not stored yet; finish the run.")
        maker = partial(_tensor, self._handle, group.key.folder, tensors)
        return self._cubes("tensor", maker, "term", np.array([*folders], object))

    def basis(self) -> xr.Dataset:
        """Return the band basis in which `tensor` is taken.

        ``filters`` (function, field, l) act on ã, in µK. ``templates`` (bin, a, b, c) is lazy, and
        holds the template of each bin in that basis. ``direct_templates`` (template, a, b, c) holds
        those of the direct templates that the basis holds, if there are any.
        """
        group = self._banded
        templates, basis = group.templates, group.templates.basis
        assert basis is not None
        filters = np.zeros((len(basis), templates.n_fields, templates.lmax + 1))
        for band, own in enumerate(map(slice, basis.starts, basis.starts[1:])):
            filters[own, :, : basis.edges[band + 1]] = basis.functions(band).T
        bins = [(group.key.folder, n) for n in range(templates.n_bins)]
        direct: dict[str, tuple[str, int]] = {}
        for one in self._last.groups(self._stored.group).measured:
            held = one.templates.held[one.templates.held >= one.templates.n_bins]
            direct |= {one.templates.outputs[n].label: (one.key.folder, int(n)) for n in held}
        maker = partial(_template, self._handle, bins)
        cubes = {"templates": self._cubes("templates", maker, "bin", np.arange(len(bins)))}
        if direct:
            maker = partial(_template, self._handle, [*direct.values()])
            labels = np.array([*direct], dtype=object)
            cubes["direct_templates"] = self._cubes("direct_templates", maker, "template", labels)
        fields = np.array(list(self._stored.observation.experiment.fields), dtype=object)
        coordinates = self._functions("function") | {
            "field": fields,
            "l": np.arange(filters.shape[2]),
        }
        found = xr.Dataset({"filters": (("function", "field", "l"), filters), **cubes}, coordinates)
        return Dataset.of(found.assign_coords(self._shapes))

    @property
    def _shapes(self) -> dict[str, Any]:
        """The coordinates of the result's bins."""
        return {name: ("bin", own) for name, own in self._group.binning._coordinates.items()}

    @property
    def _banded(self) -> Group:
        """The group with the bins, if it has a band basis."""
        if not (group := self._group).templates.basis:
            raise InputError(
                f"{self._store.directory} has no band tensor: it is a forecast, or a run that "
                "began before format 6, or its estimator.tolerance is too tight for one."
            )
        return group

    def _functions(self, dimension: str) -> dict[str, Any]:
        """Return the coordinates of a `dimension` that runs over the functions of the basis."""
        basis = self._banded.templates.basis
        assert basis is not None
        ends = {"lmin": basis.edges[:-1], "lmax": basis.tops}
        bands = {
            f"{dimension}_{k}": (dimension, v[basis.band_of_function]) for k, v in ends.items()
        }
        return {dimension: np.arange(len(basis))} | bands

    def _cubes(self, name: str, maker: Any, dimension: str, labels: np.ndarray) -> xr.DataArray:
        """Return an array (`dimension`, a, b, c), with a chunk for each of its `labels`."""
        coordinates = self._functions("a") | self._functions("b") | self._functions("c")
        sizes = (1,) * len(labels), *[(len(coordinates["a"]),)] * 3
        values = _blockwise(name, maker, sizes, np.float32)
        return xr.DataArray(values, coordinates | {dimension: labels}, (dimension, *"abc"), name)

    def weighted(self, sky: str | int = "data") -> xr.DataArray:
        """Return the stored ã = S⁻¹a of one sky, (field, lm) in healpy's order, in 1/µK."""
        return self._harmonic("weighted", partial(_stored_alm, self._handle, self._weighted(sky)))

    def _harmonic(self, name: str, maker: Any, runs: list[range] | None = None) -> xr.DataArray:
        """Return an array (field, lm), or (bin, field, lm) in chunks of these `runs` of bins."""
        experiment = self._stored.observation.experiment
        m, l = np.triu_indices(experiment.lmax + 1)
        fields = np.array(list(experiment.fields), dtype=object)
        sizes = {"bin": tuple(map(len, runs))} if runs else {}
        sizes |= {"field": (len(fields),), "lm": (len(l),)}
        values = _blockwise(name, maker, (*sizes.values(),), np.complex64)
        coordinates = {"field": fields, "l": ("lm", l), "m": ("lm", m)}
        coordinates |= self._shapes if runs else {}
        found = xr.DataArray(values, coordinates, [*sizes], name)
        return DataArray.of(found) if runs else found

    def _weighted(self, sky: str | int) -> Entry:
        return entries.weighted(self._stored.observation, self._sky(sky))

    def _sky(self, sky: str | int) -> Sky:
        """Return the sky that a user names, once it is weighted."""
        if (request := self._last.request).data is None:
            raise InputError("A forecast has no maps; use the directory of a run.")
        skies = [Sky(Purpose.COVARIANCE, int(sky))] if str(sky).isdecimal() else []
        skies = request.observed if sky == "data" else skies
        entry = entries.weighted(self._stored.observation, skies[0]) if skies else None
        if entry and chunks.is_stored(self._store, entry):
            return skies[0]
        if skies and skies[0] in (*request.observed, *request.simulated):
            raise InputError(f"Sky {sky!r} is not in {self._store.directory} yet; finish the run.")
        raise InputError(
            f'Sky {sky!r} is not in {self._store.directory}; give "data" or a number below '
            f"{request.n_covariance}."
        )


def checked_nside(nside: object) -> int:
    """Refuse what is no power of two that HEALPix maps have."""
    if isinstance(nside, bool) or not isinstance(nside, Integral) or nside not in _NSIDES:
        raise InputError(f"nside = {nside!r}; give a power of two, up to {_NSIDES[-1]}.")
    return int(nside)


def _on_own_grid(block: Block, at: _Octave) -> tuple[da.Array, da.Array]:
    """Return the fields, and the θ, φ and weight of their pixels."""
    n_maps = len(block.labels) * len(block.radii)
    ring_bytes = 8 * int(term_limits(block).sum(axis=1).max()) * n_maps
    grid = _regular_zones(block, int(np.clip(_CHUNK_BYTES // ring_bytes, 1, _ZONE_RINGS)))
    runs = _even_runs(len(block.radii), min(len(block.radii), -(-ring_bytes // _CHUNK_BYTES)))
    pixels = tuple(zone.n_pixels for zone in grid)
    sizes = (len(block.labels),), tuple(map(len, runs)), pixels
    return (
        _blockwise("fields", partial(_fields, *at, runs, grid), sizes, block.dtype.type),
        _blockwise("pixels", partial(_geometry, grid), ((3,), pixels), np.float64),
    )


def _on_healpix(block: Block, at: _Octave, nside: int) -> tuple[da.Array, da.Array]:
    """Return the same, with whole maps of one shell in each chunk."""
    pixels, n_radii = (12 * nside**2,), len(block.radii)
    runs = _even_runs(n_radii, min(n_radii, -(-4 * pixels[0] * n_radii // _CHUNK_BYTES)))
    sizes = (1,) * len(block.labels), tuple(map(len, runs)), pixels
    return (
        _blockwise("fields", partial(_healpix_fields, *at, runs, nside), sizes, block.dtype.type),
        _blockwise("pixels", partial(_healpix_geometry, nside), ((3,), pixels), np.float64),
    )


def _even_runs(length: int, count: int) -> list[range]:
    """Cut a range into at most `count` runs, all equal but the last, as zarr needs its chunks."""
    size = -(-length // count)
    return [range(start, min(start + size, length)) for start in range(0, length, size)]


def _regular_zones(block: Block, most_rings: int) -> list[Zone]:
    """Return the grid of `block` in even zones, with as many pixels in every ring."""
    n_rings = len(zones(term_limits(block), 1))
    (whole,) = zones(term_limits(block), n_rings)
    runs = _even_runs(n_rings, -(-n_rings // most_rings))
    return [Zone(whole.theta[run], whole.weight[run], whole.n_phi) for run in runs]


def _blockwise(name: str, maker: Any, chunks: tuple[tuple[int, ...], ...], dtype: type) -> da.Array:
    """Return the array whose chunk at each position is `maker(*position)`."""
    meta: np.ndarray = np.empty((0,) * len(chunks), dtype)
    name, block = f"{name}-{tokenize(maker)}", partial(_at, maker, dtype)
    return da.map_blocks(block, chunks=chunks, meta=meta, dtype=dtype, name=name)


def _at(maker: Any, dtype: type, block_id: tuple[int, ...] = ()) -> np.ndarray:
    return maker(*block_id).astype(dtype, copy=False)


def _stored_alm(handle: Handle, entry: Entry, *_: int) -> np.ndarray:
    return chunks.read(handle.open().store, entry)


def _q(handle: Handle, folder: str, entry: Entry, runs: list[range], *at: int) -> np.ndarray:
    check_map_kernels()
    job = handle.open().group(folder).job(numerator_q_job, runs[at[0]], 1)
    return job([_stored_alm(handle, entry)])[1]


def _stored_term(store: Store, group: Group, request: Request) -> LinearTerm:
    term = linear_term_of(group, request)
    means = [*(entry for _, entry in term.means), *filter(None, [term.pair_mean])]
    if not term.folder or not all(chunks.is_stored(store, entry) for entry in means):
        raise InputError("Q̄ is not stored; finish a run that has a linear term, and try again.")
    return term


def _q_mean(
    handle: Handle, folder: str, request: Request, runs: list[range], *at: int
) -> np.ndarray:
    store, group, bins = handle.open().store, handle.open().group(folder), runs[at[0]]
    term, templates = _stored_term(store, group, request), group.templates
    out = np.zeros((len(bins), templates.n_fields, alm_size(templates.lmax)), np.complex64)
    if term.pair_mean and (sums := group.pair_sums):
        weights = np.array([sums.on_pairs(group.contraction.template(n)) for n in bins])
        q = sums.q(weights, partial(chunks.read, store, term.pair_mean))
        out[:] = resize(q.astype(np.complex64), templates.lmax)
    for outputs, entry in term.means:
        if len(rows := np.flatnonzero(np.isin(outputs, bins))):
            q = chunks.read(store, entry, slice(rows[0], rows[-1] + 1))
            out[np.isin(bins, outputs)] = resize(q, templates.lmax)
    return out


def _tensor(handle: Handle, folder: str, tensors: list[Entry], *at: int) -> np.ndarray:
    values = chunks.read(handle.open().store, tensors[at[0]])
    return handle.open().group(folder).contraction.entries.whole(values, np.float32)[None]


def _template(handle: Handle, outputs: list[tuple[str, int]], *at: int) -> np.ndarray:
    folder, place = outputs[at[0]]
    return handle.open().group(folder).contraction.template(place)[None]


def _geometry(grid: list[Zone], _: int, index: int) -> np.ndarray:
    zone = grid[index]
    return np.array([*zone.angles(), np.repeat(zone.weight, 2 * zone.n_phi)])


def _fields(
    handle: Handle,
    folder: str,
    entry: Entry,
    octave: int,
    runs: list[range],
    grid: list[Zone],
    *at: int,
) -> np.ndarray:
    """Return one chunk of the fields, without the scales and weights that the engine folds in."""
    check_map_kernels()
    templates = handle.open().group(folder).templates
    block = templates.projected.octaves()[octave]
    order, radii = layout(templates.lmax, templates.n_fields), runs[at[1]]
    packed = order.pack([_stored_alm(handle, entry)], block.dtype)
    fields = filtered_fields(block, grid[at[2]], order, packed, radii)
    fields *= (block.scales[:, None] / np.cbrt(block.weights[radii]))[:, :, None]
    fields /= np.cbrt(_geometry(grid, 0, at[2])[2])
    return fields


def _healpix_geometry(nside: int, *_: int) -> np.ndarray:
    pixels = np.arange(12 * nside**2)
    return np.array([*healpy.pix2ang(nside, pixels), np.full(len(pixels), 4 * np.pi / len(pixels))])


def _healpix_fields(
    handle: Handle, folder: str, entry: Entry, octave: int, runs: list[range], nside: int, *at: int
) -> np.ndarray:
    block, leg = handle.open().group(folder).templates.projected.octaves()[octave], at[0]
    family = block.families[number := block.family_of_leg[leg]]
    expansion = family.expansion[leg - np.searchsorted(block.family_of_leg, number)]
    weighted, maps = resize(_stored_alm(handle, entry), family.lmax), []
    for r in runs[at[1]]:
        factors = family.basis @ expansion[r] * (block.scales[leg] / np.cbrt(block.weights[r]))
        maps.append(synthesis(apply_matrix(factors[:, None], weighted), "T", Healpix(nside)))
    return np.concatenate(maps)[None]
