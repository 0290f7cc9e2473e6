"""A run's simulations, filtered fields and Q, as labelled lazy arrays."""

import dataclasses
import os
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dshape._errors import InputError, warn_user
from dshape._format import read_dataset
from dshape._repr import Described
from dshape.config.load import load_config
from dshape.estimator.grid import Zone, term_limits, zones
from dshape.estimator.jobs import numerator_q_job
from dshape.estimator.packing import layout
from dshape.estimator.transforms import filtered_fields
from dshape.inference.fit import Fit
from dshape.inference.measurement import Measurement
from dshape.models.template import TemplateLike, as_template
from dshape.pipeline.description import Group, Purpose, Request, Sky
from dshape.pipeline.graph.known_answers import check_map_kernels
from dshape.pipeline.graph.linear import LinearTerm, linear_term_of
from dshape.pipeline.graph.simulations import map_shapes, simulations
from dshape.pipeline.inputs.layout import plan_layout
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.pipeline.normalisation import true_response
from dshape.pipeline.result.assemble import estimator_of
from dshape.pipeline.result.triplets import Calibration
from dshape.pipeline.simulate import labelled_maps
from dshape.pipeline.status import Status, status_of
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.pipeline.store.handle import Handle, Stored
from dshape.pipeline.store.request import Recorded, recorded
from dshape.sky.alm import alm_size, resize
from dshape.templates.separable import Block

_CHUNK_BYTES = 128_000_000
_ZONE_RINGS = 8
_MOST_DRAWS = 10_000
_SAME = 1e-3  # of the information on a model


class Run(Described):
    """The directory of a `run`, finished or not. Making an array reads no map and computes nothing.

    A `sky` is ``"data"``, or the number of one of the covariance's simulations.

    Parameters
    ----------
    directory
        The `out` of the run.
    """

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

    @property
    def result(self) -> xr.Dataset:
        """``result.zarr``, from the latest run that finished here."""
        if not self._store.has_result():
            raise InputError(f"No run has finished in {self._store.directory}; run it again.")
        return read_dataset(self._store.result)

    def status(self) -> Status:
        """Return what is done, and the time left."""
        return status_of(self._store)

    def fit(self, template: TemplateLike, *, draws: int | None = None) -> Fit:
        """Fit one template from the triplets, with its normalisation computed exactly.

        `Measurement.fit` models the triplets' response. This finds the true one by Monte Carlo,
        through the run's mask, weighting and filter. It computes at once, on Dask's current
        scheduler, and each draw costs about as much as 15 simulations.

        Parameters
        ----------
        template
            A `Template`, or anything that it takes but one value for each bin.
        draws
            How many Monte Carlo draws to take. By default, as many as the Fisher matrix has.
        """
        last, model = self._last, as_template(template)
        if last.request.data is None:
            raise InputError("A forecast has no mask, so its response is exact; use its own fit.")
        if not last.finished:
            raise InputError(f"The latest run in {self._store.directory} is not done; finish it.")
        if model._is_binned:
            raise InputError(f"Template {model.name} has no value in the triplets; give a formula.")
        count = max(1, last.request.n_fisher) if draws is None else draws
        if isinstance(count, bool) or not (
            isinstance(count, Integral) and 1 <= count <= _MOST_DRAWS
        ):
            raise InputError(f"draws = {draws!r}; give a whole number from 1 to {_MOST_DRAWS}.")
        shape = Measurement.load(self._store.directory)
        if shape._modes:
            shape = dataclasses.replace(shape, _triplets=shape._modes.normalised())
        fitter = shape._triplet_fitter
        if not (found := fitter.predict(model)).values.any():
            raise InputError(f"Template {model.name} is zero in the triplets; change it.")
        fitter.warn_of_doubts()
        groups, marginalised = last.groups(self._stored.group), shape._marginalised or ()
        measured = {output for group in groups.measured for output in group.templates.outputs}
        setting = groups.of_bins, last.request, measured, sorted(marginalised)
        estimator = estimator_of(self._store, *setting)
        calibration = Calibration(groups.of_bins, estimator, sorted(marginalised), self._store)
        one = calibration.one_fit(fitter.windowed.scales.coefficients(model))
        if not np.isclose(
            one.information, (fitter.likelihood.whiten(found.values) ** 2).sum(), _SAME, 0
        ):
            raise InputError(
                f"The result in {self._store.directory} is not its store's; run it again."
            )
        limit = last.config["weighting"]["cg_max_iterations"]
        handle = dataclasses.replace(self._handle, cg_max_iterations=limit)
        return fitter.fit_exactly(
            model, found, *true_response(handle, groups.of_bins, one, int(count))
        )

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

    def fields(self, octave: int = 0, sky: str | int = "data") -> xr.DataArray:
        """Return the filtered fields F(k, r, pixel) of one octave of k3, counted from the top.

        The dimension ``bin`` runs over bins in k, labelled by their index and by ``k``. Pixels lie
        on the octave's own Gauss-Legendre grid, at ``theta`` and ``phi``. Summing the product of
        three fields with the coordinates ``r_weight`` and ``pixel_weight`` gives ∫ r² dr dΩ; times
        3/5 for each distinct ordering of the three, that is their triplet's cubic term.
        """
        group = self._group
        blocks, binning = group.templates.projected.octaves(), group.key.recipe.binning
        assert binning is not None
        if not isinstance(octave, int | np.integer) or octave not in range(len(blocks)):
            raise InputError(f"octave = {octave!r}; this run has 0 to {len(blocks) - 1}.")
        block = blocks[octave]
        n_maps = len(block.labels) * len(block.radii)
        ring_bytes = 8 * int(term_limits(block).sum(axis=1).max()) * n_maps
        grid = _regular_zones(block, int(np.clip(_CHUNK_BYTES // ring_bytes, 1, _ZONE_RINGS)))
        n_runs = min(len(block.radii), -(-ring_bytes // _CHUNK_BYTES))
        runs = _even_runs(len(block.radii), n_runs)
        pixels = tuple(zone.n_pixels for zone in grid)
        entry = self._weighted(sky)
        maker = partial(_fields, self._handle, group.key.folder, entry, octave, runs, grid)
        sizes = (len(block.labels),), tuple(map(len, runs)), pixels
        values = _blockwise("fields", maker, sizes, block.dtype.type)
        geometry = _blockwise("pixels", partial(_geometry, grid), ((3,), pixels), np.float64)
        coordinates = {
            "bin": block.labels,
            "k": ("bin", binning.k_centres[block.labels], {"units": "1/Mpc"}),
            "r": ("r", block.radii, {"units": "Mpc"}),
            "r_weight": ("r", block.weights, {"units": "Mpc3"}),
            "theta": ("pixel", geometry[0]),
            "phi": ("pixel", geometry[1]),
            "pixel_weight": ("pixel", geometry[2]),
        }
        return xr.DataArray(values, coordinates, ("bin", "r", "pixel"), "fields")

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
        return xr.Dataset({"filters": (("function", "field", "l"), filters), **cubes}, coordinates)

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
        return xr.DataArray(values, coordinates, [*sizes], name)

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

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {"directory": self._store.directory}
        if (status := self.status()).tasks:
            experiment = self._stored.observation.experiment
            facts["experiment"] = f"{experiment.fields}, l = {experiment.lmin} to {experiment.lmax}"
            facts["bins"] = self._group.templates.n_bins
        return facts | {"state": status.state}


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
