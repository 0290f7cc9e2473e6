"""A configuration, resolved: the frozen values and arrays from which all the rest works."""

import dataclasses
import warnings
from typing import Any

from dshape._cache import digest
from dshape._errors import DshapeWarning, InputError
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import Config, ConfigLike, load_config
from dshape.cosmology import Spectra
from dshape.filters.build import Recipe
from dshape.filters.camb import lensed_spectra
from dshape.filters.isw_lensing import ISW_LENSING
from dshape.pipeline.inputs.load import Inputs, load_inputs


@dataclasses.dataclass(frozen=True)
class Request:
    """What is asked of a store. Any of it may change between runs.

    Parameters
    ----------
    data
        The digest of the maps, or None for a forecast.
    n_fisher
        Realisations of the Monte Carlo Fisher matrix. Zero asks for the ideal one.
    """

    data: str | None
    n_linear: int
    n_covariance: int
    n_fisher: int
    fisher_samples: int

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
    record
        The configuration as JSON types, to be stored and never consulted.
    """

    inputs: Inputs
    recipe: Recipe
    reported: tuple[str, ...]
    request: Request
    lensed: tuple[bool, bool]
    keys: dict[str, Any]
    cluster: ClusterConfig
    record: dict[str, Any]

    def spectra(self) -> Spectra:
        """Return CAMB's spectra, replaced by the user's wherever those are given."""
        reach = self.inputs.layout.reach
        return self.inputs.spectra(lensed_spectra(self.recipe.cosmology, reach))


def resolve(config: Config, *, forecast: bool = False) -> Analysis:
    """Read the files of `config`. For a `forecast` the pixels are then left out."""
    inputs, counts, estimator = load_inputs(config), config.monte_carlo, config.estimator
    request = Request(None, 0, 0, 0, estimator.fisher_samples)
    if forecast:
        inputs = dataclasses.replace(inputs, footprint=None, maps=None, simulations=None)
    elif inputs.maps is not None:
        n_fisher = 0 if estimator.fisher == "ideal" else counts.n_fisher
        sizes = counts.n_linear, counts.n_covariance, n_fisher, estimator.fisher_samples
        request = Request(digest(inputs.maps), *sizes)
    # ISW-lensing is always built, so that subtracting it is free.
    direct = (*sorted(set(estimator.direct) - {ISW_LENSING}), ISW_LENSING)
    greedy = estimator.radii == "greedy"
    recipe = Recipe(config.binning, direct, config.cosmology, estimator.tolerance, greedy)
    # The simulations that dshape draws are Gaussian, whatever is said of the user's.
    own = inputs.simulations and inputs.simulations.count("covariance") and config.simulations
    data, simulations = (
        bool(estimator.subtract_isw_lensing and section and section.lensed)
        for section in (request.data and config.data, own)
    )
    keys, lensed, record = _keys(config, inputs, direct), (data, simulations), config.as_dict()
    return Analysis(inputs, recipe, estimator.direct, request, lensed, keys, config.cluster, record)


def read_analysis(source: ConfigLike, *, forecast: bool | None) -> Analysis:
    """Resolve a run or a forecast, refusing all that can be at once. None lets the map decide."""
    config = load_config(source)
    has_map = bool(config.data and config.data.map)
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
        "monte_carlo.seed": config.monte_carlo.seed,
        "the nside of the maps": inputs.footprint and inputs.footprint.nside,
    }
