"""A configuration, resolved: the frozen values and arrays from which all the rest works."""

import copy
import dataclasses
import warnings
from typing import Any

from dshape._cache import digest
from dshape._errors import DshapeWarning, InputError
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import Config, ConfigLike, load_config
from dshape.models.registry import ISW_LENSING, in_order
from dshape.pipeline.description import FEWEST_SHARED, Draws, Observation, Purpose, Request
from dshape.pipeline.inputs.load import Inputs, load_inputs
from dshape.templates.build import Recipe

_MOST_DRAWS = 10  # by default
_ONE_DRAW_LMAX = 2048
_NO_LINEAR_TERM = (
    "With monte_carlo.n_linear = 0 this run has no linear term, so its errors may be far larger. "
    f'Set linear_term = "soft", with n_covariance >= {FEWEST_SHARED}, or "full" to go without.'
)


@dataclasses.dataclass(frozen=True)
class Removal:
    """The contaminants that are taken out: left free, or subtracted from skies that hold them."""

    marginalised: tuple[str, ...]
    in_data: dict[str, float]  # known amplitudes
    in_simulations: dict[str, float]

    @property
    def labels(self) -> set[str]:
        """All of them."""
        return {*self.marginalised, *self.in_data, *self.in_simulations}


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """All that a configuration and its files say."""

    inputs: Inputs
    recipe: Recipe  # the templates to measure
    reported: tuple[str, ...]  # the direct ones among them that the result shows
    removal: Removal
    request: Request
    cluster: ClusterConfig
    record: dict[str, Any]  # the configuration as JSON types, to be stored and never consulted
    # Whether the user gave these keys, whose defaults depend on the store.
    chose_linear_term: bool
    chose_n_fisher: bool

    @property
    def observation(self) -> Observation:
        """That which the files describe."""
        return self.inputs.observation

    def continuing(self, last: Request | None, draws: Draws) -> "Analysis":
        """Settle the defaults for a store with this `last` request, and this kind of `draws`."""
        request, record = self.request, copy.deepcopy(self.record)
        alike = last and last.can_be_soft and bool(last.n_linear) == bool(request.n_linear)
        if last and alike and request.data and not self.chose_linear_term:
            if last.linear_term == "full":
                request = dataclasses.replace(request, linear_term="full")
            if not request.n_linear and (request.linear_term == "full" or not request.can_be_soft):
                warnings.warn(_NO_LINEAR_TERM, DshapeWarning, stacklevel=2)
        if draws is Draws.PLAIN and request.n_fisher and not self.chose_n_fisher:
            request = dataclasses.replace(request, n_fisher=_MOST_DRAWS)
        if draws is Draws.PLAIN and request.n_fisher == 1:
            raise InputError(
                "monte_carlo.n_fisher = 1, but a run that began in format 1, or has over a "
                "thousand bins, takes the error of its draws from their scatter; give 2 or more."
            )
        if request.can_be_soft:
            record["estimator"]["linear_term"] = request.linear_term
        if request.n_fisher:
            record["monte_carlo"]["n_fisher"] = request.n_fisher
        return dataclasses.replace(self, request=request, record=record)


def resolve(config: Config, *, forecast: bool = False) -> Analysis:
    """Read the files of `config`. For a `forecast` the pixels are then left out."""
    inputs, estimator, counts = load_inputs(config), config.estimator, config.monte_carlo
    if forecast:
        observation = dataclasses.replace(inputs.observation, footprint=None)
        inputs = dataclasses.replace(inputs, observation=observation, maps=None, simulations=None)
    # ISW-lensing is always built, so that subtracting it is free.
    direct, greedy = in_order({*estimator.direct, ISW_LENSING}), estimator.radii == "greedy"
    return Analysis(
        inputs,
        Recipe(config.binning, direct, config.cosmology, estimator.tolerance, greedy),
        estimator.direct,
        _removal(config, inputs),
        _request(config, inputs),
        config.cluster,
        config.as_dict(),
        estimator.linear_term is not None,
        counts.n_fisher is not None,
    )


def _removal(config: Config, inputs: Inputs) -> Removal:
    estimator, marginalised = config.estimator, config.estimator.marginalise or ()
    if inputs.observation.draw_settings.null or inputs.maps is None:
        return Removal(marginalised, {}, {})  # there is no sky, and so nothing on it
    # What is said of the user's simulations does not hold for those that dshape draws.
    own = inputs.simulations and inputs.simulations.count(Purpose.COVARIANCE) and config.simulations
    in_data, in_simulations = (
        {ISW_LENSING: 1.0} if estimator.subtract_isw_lensing and skies and skies.lensed else {}
        for skies in (config.data, own or config.monte_carlo)
    )
    return Removal(marginalised, in_data | (estimator.subtract or {}), in_simulations)


def _request(config: Config, inputs: Inputs) -> Request:
    counts, estimator, files = config.monte_carlo, config.estimator, inputs.simulations
    ideal = estimator.fisher_samples, inputs.observation.experiment.f_sky
    if inputs.maps is None:
        return Request(None, 0, 0, 0, *ideal, "full")
    # By default, as many hard modes in all as one draw has at Planck's resolution.
    usual = min(_MOST_DRAWS, max(1, round((_ONE_DRAW_LMAX / config.experiment.lmax) ** 2)))
    n_fisher = 0 if estimator.fisher == "ideal" else counts.n_fisher or usual
    sizes = counts.n_linear, counts.n_covariance, n_fisher
    request = Request(digest(inputs.maps), *sizes, *ideal, estimator.linear_term or "soft")
    if request.linear_term == "full" or not counts.n_covariance:
        return request
    if not request.can_be_soft:
        obstacle = (
            "with monte_carlo.n_linear = 0 gives each simulation the Q̄ of the other batches, "
            f"which takes n_covariance >= {FEWEST_SHARED}; raise either"
        )
    elif files and files.count(Purpose.LINEAR) and not files.count(Purpose.COVARIANCE):
        obstacle = (
            "would dilute your simulations.linear with the Gaussian skies of the covariance; add "
            'simulations.covariance, or use "full"'
        )
    else:
        return request
    if estimator.linear_term:
        raise InputError(f'estimator.linear_term = "soft" {obstacle}.')
    return dataclasses.replace(request, linear_term="full")


def read_analysis(source: ConfigLike, *, forecast: bool | None) -> Analysis:
    """Resolve a run or a forecast, refusing all that can be at once. None lets the map decide."""
    config = load_config(source)
    has_map = bool(config.data and (config.data.map or config.data.null))
    if config.binning is None:
        raise InputError("There is no [binning]; add it, with k_min, k_max and per_octave.")
    if forecast is False and not has_map:
        raise InputError("data.map is missing; add it, or use `dshape forecast`, which needs none.")
    analysis = resolve(config, forecast=forecast or not has_map)
    footprint = analysis.observation.footprint
    if not analysis.request.n_fisher and footprint and footprint.mask is not None:
        warnings.warn(
            'With estimator.fisher = "ideal" the mask enters only as f_sky, which biases the '
            'estimates, the squeezed ones most; use "monte-carlo" for a measurement.',
            DshapeWarning,
            stacklevel=3,
        )
    return analysis
