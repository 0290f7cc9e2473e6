"""A configuration, resolved: the frozen values and arrays from which all the rest works."""

import copy
import dataclasses
import warnings
from typing import Any

import numpy as np

from dshape._cache import digest
from dshape._errors import DshapeWarning, InputError
from dshape._pixels import to_json
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import Config, ConfigLike, load_config
from dshape.cosmology import Spectra
from dshape.models.registry import ISW_LENSING, in_order
from dshape.pipeline.inputs.load import Inputs, load_inputs
from dshape.sky.lensing import REACH
from dshape.templates.build import Recipe
from dshape.templates.camb import lensed_spectra, unlensed_covariance

_MOST_DRAWS = 10  # by default
_ONE_DRAW_LMAX = 2048
_FEWEST_SHARED = 32  # two batches


@dataclasses.dataclass(frozen=True)
class Request:
    """What is asked of a store. Any of it may change between runs.

    Parameters
    ----------
    data
        The digest of the maps, or None for a forecast.
    n_fisher
        Realisations of the Monte Carlo Fisher matrix. Zero asks for the ideal one.
    linear_term
        ``"soft"``, or ``"full"`` as in every request of format 1.
    shared
        Whether the covariance's simulations feed a soft Q̄ even if `n_linear` is zero.
    """

    data: str | None
    n_linear: int
    n_covariance: int
    n_fisher: int
    fisher_samples: int
    linear_term: str = "full"
    shared: bool = False

    @property
    def has_linear_term(self) -> bool:
        """Whether there is a Q̄."""
        return bool(self.n_linear or (self.shared and self.n_covariance))

    @property
    def skies(self) -> list[str]:
        """The skies whose numerators are wanted: the data, then the simulations."""
        data = [f"data-{self.data}"] if self.data else []
        return data + [f"covariance-{index}" for index in range(self.n_covariance)]


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """All that a configuration and its files say.

    Parameters
    ----------
    recipe, reported
        The templates to build, and the direct ones among them that the result shows.
    lensed
        Whether ISW-lensing is subtracted from the data, and from the covariance's simulations.
    keys
        The values that stored work depends on, by dotted name.
    defaulted
        Which of ``linear_term`` and ``n_fisher`` the user left out, so that a store may say.
    record
        The configuration as JSON types, to be stored and never consulted.
    marginalised, subtracted
        The foregrounds whose amplitudes are left free, and the amplitudes of those that are known.
    """

    inputs: Inputs
    recipe: Recipe
    reported: tuple[str, ...]
    request: Request
    lensed: tuple[bool, bool]
    keys: dict[str, Any]
    cluster: ClusterConfig
    defaulted: frozenset[str]
    record: dict[str, Any]
    marginalised: tuple[str, ...] = ()
    subtracted: dict[str, float] = dataclasses.field(default_factory=dict)

    def spectra(self) -> Spectra:
        """Return CAMB's spectra, replaced by the user's wherever those are given."""
        reach = self.inputs.layout.reach
        return self.inputs.spectra(lensed_spectra(self.recipe.cosmology, reach))

    def unlensed(self) -> np.ndarray:
        """Return the covariance (l, 3, 3) of T, E and φ from which lensed skies are drawn."""
        if self.inputs.theory is not None:
            raise InputError(
                "Lensed skies are drawn from CAMB's unlensed spectra, which experiment.theory does "
                "not give; remove it, and set [cosmology] instead."
            )
        return unlensed_covariance(self.recipe.cosmology, self.inputs.layout.reach + REACH)

    def continuing(self, linear_term: str | None, plain_draws: bool) -> "Analysis":
        """Settle the defaults for a store that has used `linear_term`, or has `plain_draws`."""
        request, record = self.request, copy.deepcopy(self.record)
        if linear_term == "full" and "linear_term" in self.defaulted:
            request = dataclasses.replace(request, linear_term=linear_term)
        if plain_draws and request.n_fisher and "n_fisher" in self.defaulted:
            request = dataclasses.replace(request, n_fisher=_MOST_DRAWS)
        if plain_draws and request.n_fisher == 1:
            raise InputError(
                "monte_carlo.n_fisher = 1, but a run that began in format 1, or has over a "
                "thousand bins, takes the error of its draws from their scatter; give 2 or more."
            )
        if request.has_linear_term:
            record["estimator"]["linear_term"] = request.linear_term
        if request.n_fisher:
            record["monte_carlo"]["n_fisher"] = request.n_fisher
        return dataclasses.replace(self, request=request, record=record)


def resolve(config: Config, *, forecast: bool = False) -> Analysis:
    """Read the files of `config`. For a `forecast` the pixels are then left out."""
    inputs, estimator = load_inputs(config), config.estimator
    request = Request(None, 0, 0, 0, estimator.fisher_samples, "soft")
    if forecast:
        inputs = dataclasses.replace(inputs, footprint=None, maps=None, simulations=None)
    elif inputs.maps is not None:
        request = _request(config, inputs)
    # ISW-lensing is always built, so that subtracting it is free.
    direct = in_order({*estimator.direct, ISW_LENSING})
    greedy = estimator.radii == "greedy"
    recipe = Recipe(config.binning, direct, config.cosmology, estimator.tolerance, greedy)
    # What is said of the user's simulations does not hold for those that dshape draws.
    own = inputs.simulations and inputs.simulations.count("covariance") and config.simulations
    data, simulations = (
        bool(estimator.subtract_isw_lensing and section and section.lensed and not inputs.null)
        for section in (request.data and config.data, own or config.monte_carlo)
    )
    keys, lensed, record = _keys(config, inputs, direct), (data, simulations), config.as_dict()
    given = {"linear_term": estimator.linear_term, "n_fisher": config.monte_carlo.n_fisher}
    defaulted = frozenset(key for key, value in given.items() if value is None)
    return Analysis(
        inputs,
        recipe,
        estimator.direct,
        request,
        lensed,
        keys,
        config.cluster,
        defaulted,
        record,
        estimator.marginalise or (),
        estimator.subtract or {},
    )


def _request(config: Config, inputs: Inputs) -> Request:
    counts, estimator = config.monte_carlo, config.estimator
    shared = estimator.linear_term == "soft" and not counts.n_linear
    if shared and 0 < counts.n_covariance < _FEWEST_SHARED:
        raise InputError(
            f'estimator.linear_term = "soft" with monte_carlo.n_linear = 0 gives each simulation '
            f"the Q̄ of the other batches, which takes n_covariance >= {_FEWEST_SHARED}; "
            "raise either."
        )
    files, linear_term = inputs.simulations, estimator.linear_term or "soft"
    if files and files.count("linear") and counts.n_covariance and not files.count("covariance"):
        if estimator.linear_term == "soft":
            raise InputError(
                'estimator.linear_term = "soft" would dilute your simulations.linear with the '
                'Gaussian skies of the covariance; add simulations.covariance, or use "full".'
            )
        linear_term = "full"
    # By default, as many hard modes in all as one draw has at Planck's resolution.
    usual = min(_MOST_DRAWS, max(1, round((_ONE_DRAW_LMAX / config.experiment.lmax) ** 2)))
    n_fisher = 0 if estimator.fisher == "ideal" else counts.n_fisher or usual
    sizes = counts.n_linear, counts.n_covariance, n_fisher, estimator.fisher_samples
    return Request(digest(inputs.maps), *sizes, linear_term, shared)


def read_analysis(source: ConfigLike, *, forecast: bool | None) -> Analysis:
    """Resolve a run or a forecast, refusing all that can be at once. None lets the map decide."""
    config = load_config(source)
    has_map = bool(config.data and (config.data.map or config.data.null))
    if config.binning is None:
        raise InputError("There is no [binning]; add it, with k_min, k_max and per_octave.")
    if forecast is False and not has_map:
        raise InputError("data.map is missing; add it, or use `dshape forecast`, which needs none.")
    analysis = resolve(config, forecast=forecast or not has_map)
    footprint = analysis.inputs.footprint
    if not analysis.request.n_fisher and footprint and footprint.mask is not None:
        warnings.warn(
            'With estimator.fisher = "ideal" the mask enters only as f_sky, which biases the '
            'estimates, the squeezed ones most; use "monte-carlo" for a measurement.',
            DshapeWarning,
            stacklevel=3,
        )
    return analysis


def _keys(config: Config, inputs: Inputs, direct: tuple[str, ...]) -> dict[str, Any]:
    given = config.as_dict()
    keys = {
        f"{section}.{key}": value
        for section in ("cosmology", "binning", "weighting")
        for key, value in given.get(section, {}).items()
    }
    keys["binning.projection"] = config.binning and config.binning._kind
    keys |= {f"experiment.{key}": given["experiment"][key] for key in ("fields", "lmin", "lmax")}
    return keys | {
        "estimator.tolerance": config.estimator.tolerance,
        "estimator.radii": config.estimator.radii,
        "estimator.direct": list(direct[:-1]),
        "monte_carlo.lensed": config.monte_carlo.lensed or None,  # as format 1, which lacks it
        "monte_carlo.seed": config.monte_carlo.seed,
        "the nside of the maps": inputs.footprint and to_json(inputs.footprint.pixels),
        "monte_carlo.noise_seed": config.monte_carlo.noise_seed,
        "data.null": inputs.null or None,
    }
