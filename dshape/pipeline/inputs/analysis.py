"""A configuration, resolved: the frozen values and arrays from which all the rest works."""

import copy
import dataclasses
from typing import Any

from dshape._cache import digest
from dshape._errors import InputError, about, warn_user
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import AnyConfig, ConfigLike, load_config
from dshape.config.sections import SimulationsConfig
from dshape.estimator.fisher import ENOUGH_DRAWS, MOST_DRAWS, draws_for
from dshape.estimator.numerator import soft_lmax
from dshape.models.registry import ISW_LENSING, in_order
from dshape.pipeline.description import (
    FEWEST_SHARED,
    Draws,
    Group,
    Observation,
    Purpose,
    Request,
    WeightingSettings,
)
from dshape.pipeline.inputs.instruments import check_together, common_theory
from dshape.pipeline.inputs.load import Inputs, load_inputs
from dshape.pipeline.inputs.simulations import SimulationFiles
from dshape.sky.drawn import DrawSettings
from dshape.templates.build import Recipe
from dshape.templates.triples import count_triples

_ONE_DRAW_LMAX = 2048
_SURE_SHARE = 0.6  # of the expected noise, which a draw is sure to have
_MOST_TRIPLES = 10**8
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

    inputs: tuple[Inputs, ...]  # by instrument
    observation: Observation  # that which the files describe
    recipe: Recipe  # the templates to measure
    reported: tuple[str, ...]  # the direct ones among them that the result shows
    removal: Removal
    unsimulated_lensing: float  # the share of the sky's lensing that the errors know nothing of
    request: Request
    cluster: ClusterConfig
    record: dict[str, Any]  # the configuration as JSON types, to be stored and never consulted
    # Whether the user gave these keys, whose defaults depend on the store.
    chose_linear_term: bool
    chose_n_fisher: bool

    @property
    def files(self) -> tuple[SimulationFiles | None, ...]:
        """The user's simulations, by instrument. All have them for a purpose, or none has."""
        return tuple(one.simulations for one in self.inputs)

    def continuing(self, last: Request | None, group: Group) -> "Analysis":
        """Settle the defaults for a store with this `last` request, and this main `group`."""
        request, record, draws = self.request, copy.deepcopy(self.record), group.key.draws
        record["weighting"]["method"] = group.observation.weighting_settings.method
        alike = last and last.can_be_soft and bool(last.n_linear) == bool(request.n_linear)
        if last and alike and request.data and not self.chose_linear_term:
            if last.linear_term == "full":
                request = dataclasses.replace(request, linear_term="full")
            if not request.n_linear and (request.linear_term == "full" or not request.can_be_soft):
                warn_user(_NO_LINEAR_TERM)
        if request.n_fisher and not self.chose_n_fisher:
            request = dataclasses.replace(request, n_fisher=_first_draws(group))
        if draws is Draws.PLAIN and request.n_fisher == 1:
            raise InputError(
                "monte_carlo.n_fisher = 1, but a run that began in format 1, or has over a "
                "thousand bins, takes the error of its draws from their scatter; give 2 or more."
            )
        if request.data and not request.n_fisher and group.observation.follows_depth:
            warn_user(
                'With estimator.fisher = "ideal" the response of a weighting that follows the '
                'depth is only roughly known, which biases the estimates; use "monte-carlo" for a '
                "measurement."
            )
        lmin, last_soft = group.observation.experiment.lmin, soft_lmax(group.templates.lmax)
        if request.linear_term == "soft" and request.can_be_soft and last_soft < lmin:
            warn_user(
                f"The soft linear term ends at l = {last_soft}, below experiment.lmin, so this run "
                "has none. If its simulations scatter by more than the Fisher errors, set "
                'estimator.linear_term = "full".'
            )
        if group.why_no_triplets:
            request = dataclasses.replace(request, triplets=False)
        if request.can_be_soft:
            record["estimator"]["linear_term"] = request.linear_term
        return dataclasses.replace(self, request=request, record=record).with_draws(
            request.n_fisher
        )

    def adapts_draws(self, group: Group) -> bool:
        """Return whether the noise of the first draw decides how many the main `group` gets."""
        is_free = bool(self.request.n_fisher and not self.chose_n_fisher)
        return is_free and group.key.draws is Draws.CORRECTED and bool(group.templates.basis)

    def with_draws(self, count: int) -> "Analysis":
        """Return it with `count` draws of the Fisher matrix."""
        record, request = (
            copy.deepcopy(self.record),
            dataclasses.replace(self.request, n_fisher=count),
        )
        if count:
            record["monte_carlo"]["n_fisher"] = count
        return dataclasses.replace(self, request=request, record=record)


def _first_draws(group: Group) -> int:
    """Return the draws with which a run begins by default."""
    lmax = group.templates.lmax
    if group.key.draws is Draws.PLAIN:
        return MOST_DRAWS
    if not group.templates.basis:  # as in every run before format 6, which keeps its number
        return min(MOST_DRAWS, max(1, round((_ONE_DRAW_LMAX / lmax) ** 2)))
    # The error that a draw reports for itself is unchecked for the exact weighting.
    fewest = ENOUGH_DRAWS if group.observation.weighting_settings.method == "exact" else 1
    return max(fewest, draws_for(_SURE_SHARE * group.expected_noise))


def resolve(config: AnyConfig, *, forecast: bool = False) -> Analysis:
    """Read the files of `config`. For a `forecast` the pixels are then left out."""
    estimator, counts, inputs = config.estimator, config.monte_carlo, tuple[Inputs, ...]()
    for name, view in config.instruments.items():
        with about(name):
            inputs += (load_inputs(view, name),)
    check_together(config, inputs)
    observation = Observation(
        tuple(one.instrument for one in inputs),
        config.cosmology,
        common_theory(config, inputs),
        WeightingSettings(**dict(config.weighting)),
        DrawSettings(counts.seed, counts.noise_seed, counts.lensed, any(i.null for i in inputs)),
    )
    if forecast:
        observation = observation.without_pixels()
        inputs = tuple(
            dataclasses.replace(one, instrument=instrument, maps=None, simulations=None)
            for one, instrument in zip(inputs, observation.instruments, strict=True)
        )
    # ISW-lensing is always built, so that subtracting it is free.
    direct, greedy = in_order({*estimator.direct, ISW_LENSING}), estimator.radii == "greedy"
    return Analysis(
        inputs,
        observation,
        Recipe(config.binning, direct, config.cosmology, estimator.tolerance, greedy),
        estimator.direct,
        _removal(config, inputs[0]),
        _unsimulated_lensing(config, inputs[0]),
        _request(config, inputs, observation),
        config.cluster,
        config.as_dict(),
        estimator.linear_term is not None,
        counts.n_fisher is not None,
    )


def _removal(config: AnyConfig, inputs: Inputs) -> Removal:
    """Judge by one instrument, since all agree on what their skies hold."""
    estimator, marginalised = config.estimator, config.estimator.marginalise or ()
    if inputs.null or inputs.maps is None:
        return Removal(marginalised, {}, {})  # there is no sky, and so nothing on it
    view, known = config.instruments[inputs.instrument.name], estimator.subtract or {}
    assert view.data is not None
    if ISW_LENSING in known and not view.data.lensed:
        raise InputError(
            f"estimator.subtract names {ISW_LENSING}, but data.lensed is false, or the map states "
            "that it is not lensed; remove the one, or set the other to true."
        )
    if ISW_LENSING in marginalised or not estimator.subtract_isw_lensing:
        return Removal(marginalised, known, {})
    # The user's simulations are delensed as the data are. Those that dshape draws are not.
    own = _own_covariance(config, inputs)
    amplitude = known.get(ISW_LENSING, 1.0)
    in_data = {ISW_LENSING: amplitude} if view.data.lensed else {}
    lensed, held = (own.lensed, amplitude) if own else (config.monte_carlo.lensed, 1.0)
    return Removal(marginalised, in_data | known, {ISW_LENSING: held} if lensed else {})


def _own_covariance(config: AnyConfig, inputs: Inputs) -> SimulationsConfig | None:
    """Return the section of the user's simulations, if those give the covariance."""
    has_some = inputs.simulations and inputs.simulations.count(Purpose.COVARIANCE)
    return config.instruments[inputs.instrument.name].simulations if has_some else None


def _unsimulated_lensing(config: AnyConfig, inputs: Inputs) -> float:
    data, counts = config.instruments[inputs.instrument.name].data, config.monte_carlo
    if inputs.null or (data and not data.lensed):
        return 0.0
    is_simulated = inputs.maps is not None and counts.n_covariance > 0
    if is_simulated and (_own_covariance(config, inputs) or counts).lensed:
        return 0.0
    return max(0.0, (config.estimator.subtract or {}).get(ISW_LENSING, 1.0))


def _request(config: AnyConfig, inputs: tuple[Inputs, ...], observation: Observation) -> Request:
    counts, estimator, files = config.monte_carlo, config.estimator, inputs[0].simulations
    ideal, experiment = (estimator.fisher_samples, observation.f_sky), observation.experiment
    if (
        min(estimator.fisher_samples, count_triples(experiment.lmin, experiment.lmax))
        > _MOST_TRIPLES
    ):
        raise InputError(
            f"estimator.fisher_samples = {estimator.fisher_samples} is past the limit of "
            f"{_MOST_TRIPLES} triples; lower it."
        )
    if inputs[0].maps is None:
        return Request(None, 0, 0, 0, *ideal, "full", estimator.triplets)
    n_fisher = 0 if estimator.fisher == "ideal" else counts.n_fisher or 1  # until `continuing`
    sizes = counts.n_linear, counts.n_covariance, n_fisher
    data = digest(*(one.maps for one in inputs))
    request = Request(data, *sizes, *ideal, estimator.linear_term or "soft", estimator.triplets)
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
    views = config.instruments
    lacking = [n for n, v in views.items() if not (v.data and (v.data.map or v.data.null))]
    if config.binning is None:
        raise InputError("There is no [binning]; add it, with k_min, k_max and per_octave.")
    if lacking and (forecast is False or (forecast is None and len(lacking) < len(views))):
        with about(lacking[0]):
            raise InputError(
                "data.map is missing; add it, or use `dshape forecast`, which needs none."
            )
    analysis = resolve(config, forecast=forecast or bool(lacking))
    footprints = [one.footprint for one in analysis.observation.instruments if one.footprint]
    if not analysis.request.n_fisher and any(view.experiment.filter for view in views.values()):
        if footprints:
            raise InputError(
                'estimator.fisher = "ideal" knows nothing of experiment.filter, so the estimates '
                'would be biased; use "monte-carlo".'
            )
        warn_user(
            "A forecast leaves out experiment.filter, so its errors are too small; raise "
            "experiment.lmin to mimic it, or run on simulated maps."
        )
    if not analysis.request.n_fisher and any(one.mask is not None for one in footprints):
        warn_user(
            'With estimator.fisher = "ideal" the mask enters only as f_sky, which biases the '
            'estimates, the squeezed ones most; use "monte-carlo" for a measurement.'
        )
    return analysis
