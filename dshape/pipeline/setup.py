"""All that a run's stored work depends on, as the driver makes it and every worker reads it."""

import dataclasses
import threading
import uuid
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dshape._cache import Arrays, source_digest
from dshape._errors import DshapeError, InputError
from dshape._pixels import from_json
from dshape.cosmology import Spectra
from dshape.estimator.draws import left_job
from dshape.estimator.jobs import Job, batch_size, chunk_edges, cubic_job, precisions, q_job
from dshape.estimator.numerator import soft_job
from dshape.estimator.soft_modes import SoftModes
from dshape.estimator.spill import Spill
from dshape.experiment import Experiment, Footprint, ideal_weight
from dshape.files.maps.masks import LEAST_WEIGHT
from dshape.pipeline.inputs.analysis import Analysis
from dshape.pipeline.inputs.load import check_against_model
from dshape.pipeline.store import FOLDERS, MANIFEST, REQUEST, TIMINGS, Store
from dshape.sky.weighting import Weighting, healpix_mask, make_weighting
from dshape.templates.build import Runner, build_templates
from dshape.templates.foregrounds import FOREGROUNDS
from dshape.templates.ideal import Whitened, matrix_power
from dshape.templates.separable import Templates

# Every stored weighting has converged, so the steps that it was allowed left no trace in it.
_LIMIT = "weighting.cg_max_iterations"
_DIRECT = "estimator.direct"  # a store with work takes more of them as additions
# Tasks name their steps by number, so other code would silently add up the wrong ones.
CODE = source_digest()
_MOST_OUTPUTS = 1024  # beyond which the 25 matrices of a corrected draw would fill the memory
_ARRAY_NAMES = {
    "beam": "the beam (experiment.beam_fwhm_arcmin, beam, transfer or pixel_window)",
    "noise": "the noise (experiment.noise_uk_arcmin, noise_spectrum or data.half_missions)",
    "mask": "the mask (data.mask, or the bad pixels of data.map)",
    "noise_variance": "experiment.noise_variance, noise_inverse_variance or noise_hits",
    "theory": "experiment.theory",
    "projection": "binning.projection",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """The experiment, its templates, and the machinery that follows from them.

    Parameters
    ----------
    keys
        The configuration's values that stored work depends on, by dotted name.
    edges
        Where the outputs are cut into chunks.
    token
        Tells this setup from any other that was stored at the same path.
    plain_draws
        Whether the Fisher matrix is drawn as in format 1, with the noise of its soft modes left in.
    unlensed
        Shape (l, 3, 3): the covariance of T, E and φ, if the run draws lensed skies.
    cut_foregrounds
        Whether the draws leave out the foregrounds' `Spill`, as those of older stores do.
    """

    keys: dict[str, Any]
    experiment: Experiment
    footprint: Footprint | None
    spectra: Spectra
    templates: Templates
    edges: np.ndarray
    token: str
    plain_draws: bool = False
    unlensed: np.ndarray | None = None
    cut_foregrounds: bool = False
    _jobs: dict[object, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @property
    def seed(self) -> int:
        """The seed of every random stream."""
        return self.keys["monte_carlo.seed"]

    @property
    def grid(self) -> Footprint:
        """The footprint, which only a forecast lacks."""
        if self.footprint is None:
            raise InputError("A forecast has no maps; use the directory of a run.")
        return self.footprint

    @property
    def chunks(self) -> list[range]:
        """The outputs whose Q are made together."""
        return list(map(range, self.edges[:-1], self.edges[1:]))

    @property
    def batch(self) -> int:
        """How many skies are held at once."""
        return batch_size(self.templates.lmax, self.templates.n_fields)

    @cached_property
    def weight(self) -> np.ndarray:
        """The ideal W, shape (l, field, field)."""
        return ideal_weight(self.experiment, self.spectra)

    @cached_property
    def weighting(self) -> Weighting:
        """S⁻¹."""
        options = weighting_options(self.keys)
        return make_weighting(self.experiment, self.grid, self.spectra, **options)

    @cached_property
    def soft_modes(self) -> SoftModes:
        """The model of a draw's soft modes."""
        return SoftModes(self.templates, self.weight, healpix_mask(self.grid))

    @cached_property
    def spill(self) -> Spill | None:
        """What a draw needs for the foregrounds, if there are any."""
        if self.cut_foregrounds or FOREGROUNDS.keys().isdisjoint(self.templates.direct):
            return None
        return Spill(self.templates, self.experiment, self.spectra)

    def _job(self, make: Callable[..., Job], *arguments: object, **constants: object) -> Job:
        if (key := (make, *arguments)) not in self._jobs:
            self._jobs[key] = make(self.templates, *arguments, **constants)
        return self._jobs[key]

    def sky_jobs(self, n_skies: int, cubic: bool, soft: bool) -> list[tuple[range, Job]]:
        """Return the jobs of a batch's `cubic` terms, its `soft` Q or both, with their outputs."""
        if not soft:
            return [(range(len(self.templates)), self._job(cubic_job, n_skies))]
        spans = precisions(self.templates)
        return [
            (span, self._job(soft_job, span, n_skies, cubic, weight=self.weight)) for span in spans
        ]

    def q_job(self, outputs: range, n_skies: int, crossed: bool) -> Job:
        """Return the job of one chunk's Q."""
        return self._job(q_job, outputs, n_skies, crossed)

    def left_job(self, outputs: range) -> Job:
        """Return the job of one chunk of a draw's left Q."""
        return self.q_job(outputs, 2, True) if self.plain_draws else self._job(left_job, outputs)

    def right_job(self, outputs: range) -> Job:
        """Return the job of one chunk of a draw's right Q."""
        return (self.spill and self.spill.jobs.get(outputs)) or self.q_job(outputs, 2, True)

    def whitened(self) -> list[Whitened]:
        """Return the templates as the ideal Fisher matrix sums them."""
        root = matrix_power(self.weight, 0.5)
        return [Whitened.of_block(block, root) for block in self.templates.blocks]


def make_setup(analysis: Analysis, spectra: Spectra, runner: Runner | None = None) -> Setup:
    """Build the templates."""
    experiment, footprint = analysis.inputs.experiment, analysis.inputs.footprint
    lensed = footprint and analysis.keys["monte_carlo.lensed"]
    unlensed = analysis.unlensed() if lensed else None
    templates = build_templates(analysis.recipe, experiment, spectra, runner=runner)
    edges, token, plain = chunk_edges(templates), uuid.uuid4().hex, len(templates) > _MOST_OUTPUTS
    return Setup(
        analysis.keys, experiment, footprint, spectra, templates, edges, token, plain, unlensed
    )


def weighting_options(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `make_weighting` that `keys` hold."""
    return {key.removeprefix("weighting."): v for key, v in keys.items() if "weighting." in key}


def _arrays(analysis: Analysis) -> Arrays:
    """Return the inputs that are compared by value, so that a moved file is no change."""
    inputs, binning = analysis.inputs, analysis.recipe.binning
    footprint = inputs.footprint or Footprint(0)
    arrays = {
        "beam": inputs.experiment.beam,
        "noise": inputs.experiment.noise,
        "mask": footprint.mask,
        "noise_variance": footprint.noise_variance,
        "theory": inputs.theory and np.array(list(vars(inputs.theory).values())),
        "projection": binning.projection if binning and binning._kind == "matrix" else None,
    }
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _manifest(store: Store) -> dict[str, Any]:
    return store.read_json(MANIFEST, "keys", "token") or {}


def is_stored(store: Store) -> bool:
    """Return whether `store` has a setup, refusing one of a newer format."""
    return bool(_manifest(store))


def changed_inputs(store: Store, analysis: Analysis) -> list[str]:
    """Name the inputs that differ from those of the setup in `store`."""
    stored, keys = _manifest(store)["keys"], analysis.keys
    free = {_LIMIT}
    if stored.get(_DIRECT) != keys[_DIRECT] and store.holds_work():
        free.add(_DIRECT)
    changes = [
        f"{key} (was {stored.get(key)!r}, now {keys.get(key)!r})"
        for key in sorted(stored.keys() | keys.keys())
        if stored.get(key) != keys.get(key) and key not in free
    ]
    if changes:  # the arrays may then differ only in consequence
        return changes
    old, new = store.read("inputs.npz"), _arrays(analysis)
    return [text for key, text in _ARRAY_NAMES.items() if _differ(key, old.get(key), new.get(key))]


def update_limit(store: Store, analysis: Analysis) -> None:
    """Store a new limit on the weighting's steps, under a new token so that workers read it."""
    manifest, limit = _manifest(store), analysis.keys[_LIMIT]
    if manifest["keys"].get(_LIMIT) != limit:
        changed = {"keys": manifest["keys"] | {_LIMIT: limit}, "token": uuid.uuid4().hex}
        store.write_json(MANIFEST, manifest | changed)


def discard_setup(store: Store) -> None:
    """Empty a store that holds no work. The manifest goes last, so a kill leaves it usable."""
    for name in (*FOLDERS, REQUEST, TIMINGS, MANIFEST):
        store.remove(name)


def _differ(key: str, old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None:
        return old is not new
    # Round-off is allowed for, since a pixel window may be computed again on another machine.
    slack = LEAST_WEIGHT if key == "mask" else 0  # format 1 kept the weights that now count as zero
    return old.shape != new.shape or not np.allclose(
        old, new, rtol=1e-6, atol=slack, equal_nan=True
    )


def save_setup(store: Store, setup: Setup, analysis: Analysis) -> None:
    """Store `setup`. The manifest comes last and marks it whole."""
    store.write("inputs.npz", **_arrays(analysis))
    unlensed = {} if setup.unlensed is None else {"unlensed": setup.unlensed}
    store.write("spectra.npz", **vars(setup.spectra), **unlensed)
    store.write("templates.npz", edges=setup.edges, **setup.templates.to_arrays())
    names = "keys", "token", "plain_draws", "cut_foregrounds"
    store.write_json(MANIFEST, {name: getattr(setup, name) for name in names})


def load_setup(store: Store) -> Setup:
    """Read what `save_setup` stored."""
    if not (manifest := _manifest(store)):
        raise InputError(f"{store.directory} holds no run; give the directory of `dshape run`.")
    keys = manifest["keys"]
    arrays, templates = store.read("inputs.npz"), store.read("templates.npz")
    experiment = Experiment(
        beam=arrays["beam"],
        noise=arrays["noise"],
        **{key: keys[f"experiment.{key}"] for key in ("fields", "lmin", "lmax")},
    )
    spectra = store.read("spectra.npz")
    unlensed = spectra.pop("unlensed", None)
    nside = keys["the nside of the maps"]
    return Setup(
        keys,
        experiment,
        nside and Footprint(from_json(nside), arrays.get("mask"), arrays.get("noise_variance")),
        Spectra(**spectra),
        Templates.from_arrays(templates),
        templates["edges"],
        manifest["token"],
        manifest.get("plain_draws", True),
        unlensed,
        manifest.get("cut_foregrounds", True),
    )


def prepare_setup(
    store: Store, analysis: Analysis, announce: Callable[[str], None], runner: Runner | None
) -> Setup:
    """Return the stored setup if the inputs are still its own, or make and store one."""
    inputs = analysis.inputs
    if replacing := is_stored(store):
        if not (changes := changed_inputs(store, analysis)):
            update_limit(store, analysis)
            setup = load_setup(store)
            check_against_model(inputs, setup.spectra)
            return setup
        if store.holds_work():
            raise InputError(
                f"The work stored in {store.directory} would be stale, because of a change in "
                f"{'; '.join(changes)}. Undo the change, or choose another directory."
            )
    announce("Making transfer functions, filters and radial rules (cached for next time)")
    spectra = analysis.spectra()
    check_against_model(inputs, spectra)
    if inputs.footprint:  # what the weighting cannot do is refused before the templates are made
        options = weighting_options(analysis.keys)
        make_weighting(inputs.experiment, inputs.footprint, spectra, **options)
    setup = make_setup(analysis, spectra, runner)
    if replacing:
        discard_setup(store)
    save_setup(store, setup, analysis)
    return setup


def check_code(code: str) -> None:
    """Refuse a task from a process whose `CODE` is not this one's."""
    if code != CODE:
        raise DshapeError(
            "A worker runs other dshape code than the process that gave it work; install the "
            "same everywhere, start both again, and the run will resume."
        )


@dataclasses.dataclass(frozen=True)
class Handle:
    """What a task is told of its run: it reads the rest from the shared file system."""

    directory: str
    token: str
    code: str = CODE

    def open(self) -> tuple[Store, Setup]:
        """Return the store and its setup, which each process reads once."""
        check_code(self.code)
        store = Store(self.directory)
        # Checked every time, since the directory may have been emptied and used again.
        if _manifest(store).get("token") != self.token:
            raise DshapeError(
                f"A worker does not see this run in {self.directory}; if it is still there, "
                "choose a directory on a file system that every worker shares."
            )
        with _LOADING:
            return store, _loaded(self)


_LOADING = threading.Lock()


@lru_cache(maxsize=1)
def _loaded(handle: Handle) -> Setup:
    return load_setup(Store(handle.directory))
