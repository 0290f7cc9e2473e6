"""What a run is: one `Observation`, the `Groups` of templates measured on it, and a `Request`.

Weighted skies depend on the observation alone. Numerators and Fisher matrices depend on that and
on one group. The request says only how many of each are wanted.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from dshape._errors import InputError
from dshape.binning import Binning
from dshape.cosmology import Cosmology, Spectra
from dshape.estimator.contraction import Contraction
from dshape.estimator.fisher import expected_noise
from dshape.estimator.jobs import Job, batch_size
from dshape.estimator.pair_sums import PairSums
from dshape.estimator.soft_modes import SoftModes
from dshape.estimator.spill import Spill
from dshape.experiment import Experiment, Instrument, coadded, ideal_weight
from dshape.sky.drawn import Drawer, DrawSettings
from dshape.sky.lensing import REACH
from dshape.sky.seen import Seen, is_whole
from dshape.sky.weighting import Weighting, make_weighting
from dshape.sky.weighting.classes import Channels, Depths, hard_leg_mask, healpix_mask
from dshape.templates.build import Recipe
from dshape.templates.camb import lensed_spectra, unlensed_covariance
from dshape.templates.foregrounds import FOREGROUNDS
from dshape.templates.separable import Templates, joined
from dshape.templates.shortcuts import EXACT_LMAX
from dshape.templates.triplets import MOST_TRIPLETS, triplet_templates

FEWEST_SHARED = 32  # two batches of simulations, so that each can take the other's Q̄


@dataclasses.dataclass(frozen=True)
class WeightingSettings:
    """The options of `make_weighting`."""

    method: str | None  # None until one is chosen
    inpaint_iterations: int
    cg_tolerance: float
    cg_max_iterations: int


@dataclasses.dataclass(frozen=True, eq=False)
class Observation:
    """All that fixes the weighted skies, but for the maps themselves."""

    instruments: tuple[Instrument, ...]
    cosmology: Cosmology
    theory: Spectra | None  # the user's, as long as the beam, and NaN where the table has no value
    weighting_settings: WeightingSettings
    draw_settings: DrawSettings
    # Those with which a store's work began. Without them, CAMB is run on first use.
    stored_spectra: Spectra | None = None
    stored_unlensed: np.ndarray | None = None
    stored_depths: Depths | None = None  # those of a forecast, which keeps no pixels

    @cached_property
    def experiment(self) -> Experiment:
        """The fields and multipoles of all the instruments, with their noise where all overlap."""
        return coadded(self.instruments)

    @property
    def has_pixels(self) -> bool:
        """Whether every instrument has a footprint."""
        return all(one.footprint for one in self.instruments)

    @property
    def reach(self) -> int:
        """The last multipole of any beam, and so of simulated skies."""
        return self.experiment._reach

    @cached_property
    def depths(self) -> Depths | None:
        """How the depth varies over the sky, unless one instrument has one depth."""
        first, *others = self.instruments
        uneven = first.footprint and first.footprint.noise_variance is not None
        if self.stored_depths or not (others or uneven):
            return self.stored_depths
        return Depths.of(self.instruments, blurred=self.weighting_settings.method != "exact")

    @property
    def f_sky(self) -> float:
        """The factor on the ideal Fisher matrix."""
        if len(self.instruments) > 1 and self.depths:
            return float(self.depths.areas.sum())
        return self.experiment.f_sky

    @property
    def effective_mask(self) -> np.ndarray | None:
        """The weight (field, pixel) of a hard leg on HEALPix, or None for the whole sky."""
        if self.follows_depth:
            return hard_leg_mask(self.instruments, self.spectra)
        return healpix_mask(self.instruments[0].grid)

    def without_pixels(self) -> "Observation":
        """Return what a forecast needs of it."""
        bare = tuple(dataclasses.replace(one, footprint=None) for one in self.instruments)
        return dataclasses.replace(self, instruments=bare, stored_depths=self.depths)

    def weighted_by(self, method: str | None) -> "Observation":
        """Return it with another weighting."""
        settings = dataclasses.replace(self.weighting_settings, method=method)
        return dataclasses.replace(self, weighting_settings=settings)

    @cached_property
    def spectra(self) -> Spectra:
        """CAMB's lensed spectra, replaced by the user's wherever those are given."""
        if self.stored_spectra:
            return self.stored_spectra
        merged = {k: v.copy() for k, v in vars(lensed_spectra(self.cosmology, self.reach)).items()}
        for name, given in vars(self.theory).items() if self.theory else ():
            given = given[: len(merged[name])]
            np.copyto(merged[name][: len(given)], given, where=~np.isnan(given))
        return Spectra(**merged)

    @cached_property
    def unlensed(self) -> np.ndarray | None:
        """The covariance (l, 3, 3) of T, E and φ, if lensed skies are drawn."""
        if self.stored_unlensed is not None or not (self.has_pixels and self.draw_settings.lensed):
            return self.stored_unlensed
        if self.theory is not None:
            raise InputError(
                "Lensed skies are drawn from CAMB's unlensed spectra, which experiment.theory does "
                "not give; remove it, and set [cosmology] instead."
            )
        return unlensed_covariance(self.cosmology, self.reach + REACH)

    @property
    def follows_depth(self) -> bool:
        """Whether the weighting's response differs from one depth to another."""
        return self.weighting_settings.method != "diagonal" and self.depths is not None

    @cached_property
    def regions(self) -> list[tuple[float, np.ndarray]]:
        """Parts of the sky, each with its share of `f_sky` and its ideal W (l, field, field)."""
        # These also refuse a multipole with neither signal nor noise.
        own = [ideal_weight(one.experiment, self.spectra) for one in self.instruments]
        if not (self.follows_depth and (depths := self.depths)):
            return [(1.0, own[0])]
        # One instrument's f_sky is the mean over its fields, and not that of their union.
        whole = depths.areas @ (depths.levels > 0).mean(axis=1) if len(own) == 1 else self.f_sky
        return [
            (area / whole, w)
            for area, w in depths.regions(Channels(self.instruments, self.spectra))
        ]

    @cached_property
    def weight(self) -> np.ndarray:
        """The mean ideal W, shape (l, field, field)."""
        shares, weights = zip(*self.regions, strict=True)
        return np.average(weights, axis=0, weights=shares)

    @cached_property
    def weighting(self) -> Weighting:
        """S⁻¹."""
        return make_weighting(self.instruments, self.spectra, **vars(self.weighting_settings))

    @cached_property
    def seen(self) -> Seen | None:
        """Where the weighted skies are not negligible, unless all of the sphere is summed."""
        footprints, lmax = [one.grid for one in self.instruments], self.experiment.lmax
        if is_whole(footprints) or lmax <= EXACT_LMAX:
            return None
        # Inpainting spreads by about a pixel times the root of its steps.
        return Seen(footprints, 3 * self.weighting_settings.inpaint_iterations**0.5 / lmax)

    @property
    def drawer(self) -> Drawer:
        """What draws the simulations that the user does not give."""
        return Drawer(self.instruments, self.spectra, self.unlensed, self.draw_settings)

    @cached_property
    def sparing_drawer(self) -> Drawer:
        """The same, for maps that go straight to the weighting."""
        return dataclasses.replace(self.drawer, whole=False)


class Draws(enum.StrEnum):
    """Whether a draw of the Fisher matrix has the noise of its soft modes taken out."""

    CORRECTED = "corrected"
    PLAIN = "plain"


@dataclasses.dataclass(frozen=True, eq=False)
class GroupKey:
    """What a store notes of a group: enough to choose it without reading its templates."""

    folder: str  # where its entries lie in the store
    recipe: Recipe
    draws: Draws
    extends: str | None = None  # for templates asked for later, the folder of the group with bins
    joins: tuple[str, ...] = ()  # the groups whose templates it copies, for their Fisher matrix
    spills: bool = True  # whether its draws count the foregrounds' multipoles outside the analysis


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Templates that are built and measured together. `edges` cut their outputs into chunks."""

    observation: Observation
    key: GroupKey
    templates: Templates
    edges: np.ndarray
    _jobs: dict[object, Job] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @property
    def chunks(self) -> list[range]:
        """The outputs whose Q are made together."""
        return list(map(range, self.edges[:-1], self.edges[1:]))

    @property
    def binning(self) -> Binning:
        """That of a group with bins."""
        assert self.key.recipe.binning is not None
        return self.key.recipe.binning

    def bins_with(self, labels: Sequence[str]) -> Templates:
        """Return the templates of the bins, and then some of the direct ones."""
        spans = range(self.templates.n_bins), *map(self.templates.span, labels)
        return joined([(self.templates, span) for span in spans])

    @property
    def why_no_triplets(self) -> str | None:
        """What keeps the triplets from being measured beside the bins, if anything does."""
        if self.binning._kind == "3d":
            return "its bins are the triplets"
        if (count := len(self.binning.triplets)) > MOST_TRIPLETS:
            return f"its binning has {count} of them, past the limit of {MOST_TRIPLETS}"
        if self.observation.has_pixels and not self.templates.basis:
            return "it has no band tensor"
        return None

    @cached_property
    def triplet_contraction(self) -> Contraction:
        """From a band tensor to the triplets."""
        return Contraction(triplet_templates(self.templates, self.binning))

    def batches(self, count: int) -> list[range]:
        """Cut `count` simulations into the batches that are transformed together."""
        size = batch_size(self.templates.lmax, self.templates.n_fields)
        return [range(n, min(n + size, count)) for n in range(0, count, size)]

    def job(self, make: Callable[..., Job], *arguments: object) -> Job:
        """Return what `make` gives for the templates and `arguments`, made only once."""
        if (key := (make, *arguments)) not in self._jobs:
            self._jobs[key] = make(self.templates, *arguments, self.observation.seen)
        return self._jobs[key]

    @property
    def expected_noise(self) -> float:
        """Roughly the relative noise of a bin's Fisher error from one corrected draw."""
        return expected_noise(self.templates.lmax, self.templates.n_fields, self.observation.f_sky)

    @cached_property
    def contraction(self) -> Contraction:
        """From a band tensor to the outputs that the basis holds, if it holds any."""
        return Contraction(self.templates)

    @cached_property
    def pair_sums(self) -> PairSums | None:
        """The layout of the soft Q̄ of those outputs, if they have one."""
        templates = self.templates
        if not (templates.basis and len(templates.held)):
            return None
        return PairSums(templates.basis, templates.lmax) or None

    @cached_property
    def soft_modes(self) -> SoftModes:
        """The model of a draw's soft modes."""
        observation = self.observation
        is_filtered = any(one.grid.filter for one in observation.instruments)
        transfer = observation.weighting.filter_transfer(observation.spectra) if is_filtered else 1
        return SoftModes(self.templates, observation.weight, observation.effective_mask, transfer)

    @cached_property
    def spill(self) -> Spill | None:
        """What a draw needs for the foregrounds, if there are any."""
        if not (self.key.spills and FOREGROUNDS.keys() & self.templates.direct):
            return None
        observation = self.observation
        return Spill(
            self.templates, observation.experiment, observation.spectra, observation.weight
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """Those of one run: the group with the bins, any `added` later, and one `joined` from both.

    A Fisher matrix needs the Q of both its sides, which no run keeps. So products between groups
    come from the joined one, which has the bins too if an added contaminant is removed from them.
    """

    main: Group
    added: tuple[Group, ...] = ()
    joined: Group | None = None

    @property
    def measured(self) -> tuple[Group, ...]:
        """The groups that give numerators."""
        return (self.main, *self.added)

    @property
    def every(self) -> tuple[Group, ...]:
        """Those, and any joined one."""
        return (*self.measured, *filter(None, [self.joined]))

    @property
    def of_direct(self) -> Group:
        """The group that gives the Fisher matrix of the direct templates."""
        return self.joined or self.main

    @property
    def of_bins(self) -> Group:
        """The group that gives the Fisher matrix of the bins."""
        return self.of_direct if self.of_direct.templates.n_bins else self.main


class Purpose(enum.StrEnum):
    """What a sky serves."""

    DATA = "data"
    LINEAR = "linear"
    COVARIANCE = "covariance"


@dataclasses.dataclass(frozen=True)
class Sky:
    """A simulation, counted within its purpose, or the data with the `digest` of their maps."""

    purpose: Purpose
    index: int = 0
    digest: str = ""

    def __str__(self) -> str:
        return f"{self.purpose}-{self.digest or self.index}"


@dataclasses.dataclass(frozen=True)
class Request:
    """What is asked of a store. Any of it may change between runs."""

    data: str | None  # the digest of the maps, or None for a forecast
    n_linear: int
    n_covariance: int
    n_fisher: int  # Monte Carlo draws; zero asks for the ideal matrix, times `f_sky`
    fisher_samples: int
    f_sky: float
    linear_term: Literal["soft", "full"]
    triplets: bool = False  # whether their numerators are wanted beside those of the bins

    @property
    def can_be_soft(self) -> bool:
        """Whether there are simulations enough for a soft Q̄."""
        return bool(self.n_linear or self.n_covariance >= FEWEST_SHARED)

    @property
    def counts(self) -> dict[Purpose, int]:
        """The number of simulations for each purpose."""
        return {Purpose.LINEAR: self.n_linear, Purpose.COVARIANCE: self.n_covariance}

    @property
    def observed(self) -> list[Sky]:
        """The data, which a forecast lacks."""
        return [Sky(Purpose.DATA, digest=self.data)] if self.data else []

    @property
    def simulated(self) -> list[Sky]:
        """The simulations whose estimates are wanted."""
        return [Sky(Purpose.COVARIANCE, index) for index in range(self.n_covariance)]
