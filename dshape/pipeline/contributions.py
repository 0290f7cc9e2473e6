"""Where an estimate comes from, on the sky and in multipoles.

An estimate is a weighted sum of numerators, and so is ã·(Q/6 − Q̄/2) for one template, less what is
subtracted. That product is a sum over pixels, and also one over multipoles.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import healpy
import numpy as np
import xarray as xr

from dshape._errors import InputError
from dshape._pixels import Healpix
from dshape.estimator.jobs import numerator_q_job
from dshape.inference.fit import Fit
from dshape.pipeline.description import Group, Groups, Purpose, Request, Sky
from dshape.pipeline.graph.known_answers import check_map_kernels
from dshape.pipeline.graph.linear import linear_term_of
from dshape.pipeline.graph.triplets import Triplets
from dshape.pipeline.inputs.analysis import Removal
from dshape.pipeline.store import chunks, entries
from dshape.pipeline.store.handle import Handle
from dshape.sky.alm import apply_matrix, multiplicity, multipoles
from dshape.sky.healpix import synthesis
from dshape.templates.ideal import matrix_power, template_values, whitened
from dshape.templates.separable import Output, Templates
from dshape.templates.triples import sample_triples
from dshape.templates.triplets import triplet_templates

_LEAST_NSIDE = 256  # of the maps that are multiplied, whose sum is then right to 1e-4 of an error
_TRIPLES, _AT_ONCE = 2**15, 2**10
_MOST_LEFT = 0.1  # of an error


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """One estimate: its `fit`, and its weights on the numerators of `outputs` and `triplets`.

    `biases` holds what it loses for a unit amplitude of each contaminant that is subtracted.
    """

    fit: Fit
    outputs: dict[Output, float]
    biases: dict[str, float]
    triplets: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        fit: Fit,
        outputs: Sequence[Output],
        estimate: Callable[[np.ndarray, Mapping[str, float]], np.ndarray],
        removal: Removal,
    ) -> "Target":
        """Take what gives an `estimate` (sky,) from numerators (sky, output) and known signals."""
        weights = dict(zip(outputs, estimate(np.eye(len(outputs)), {}).tolist(), strict=True))
        known, zero = {*removal.in_data, *removal.in_simulations}, np.zeros((1, len(outputs)))
        return cls(fit, weights, {label: -estimate(zero, {label: 1.0}).item() for label in known})


@dataclasses.dataclass(frozen=True, eq=False)
class _Setting:
    """What every task needs."""

    handle: Handle
    folders: Sequence[str]  # of the groups that give numerators, first that with the bins
    request: Request
    outputs: dict[Output, float]
    triplets: np.ndarray | None
    nside: int

    @property
    def _groups(self) -> list[Group]:
        check_map_kernels()
        return [*map(self.handle.open().group, self.folders)]

    def _weights(self, group: Group) -> np.ndarray:
        return np.array([self.outputs.get(output, 0.0) for output in group.templates.outputs])

    def _parts(self) -> list[tuple[Group, range, float]]:
        """Return single outputs, each with its group and its factor, whose sum is the template."""
        main, parts = self._groups[0], []
        own, weights = main.templates, self._weights(main)
        if (bins := weights[: own.n_bins]).any():
            apart = own.part(range(own.n_bins))
            if self.triplets is not None:
                apart = triplet_templates(own, main.binning)
                bins = bins @ main.binning._projection + self.triplets
            size = abs(bins).max()  # which keeps single precision in its range
            summed = dataclasses.replace(main, templates=apart.projected.summed(bins / size))
            parts.append((summed, range(1), size))
        for group in self._groups:
            weights = self._weights(group)
            spans = map(group.templates.span, group.templates.direct)
            parts += [(group, span, weights[span.start]) for span in spans if weights[span.start]]
        return parts

    def mean(self, sky: Sky) -> np.ndarray:
        """Return the Q̄ (field, lm) that the batch of `sky` meets."""
        store, groups, request = self.handle.open().store, self._groups, self.request
        means = [linear_term_of(g, request).mean_q(store, sky, self._weights(g)) for g in groups]
        if self.triplets is not None:
            means.append(Triplets(groups[0], request).mean_q(store, sky, self.triplets))
        return np.sum(means, axis=0)

    def of_sky(self, sky: Sky, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the curve (l,), the map (pixel,), and the share of the data in each pixel."""
        stored = self.handle.open()
        weighted = chunks.read(stored.store, entries.weighted(stored.observation, sky))
        q, lmax = -mean / 2, stored.observation.experiment.lmax
        for group, span, factor in self._parts():
            q += factor / 6 * group.job(numerator_q_job, span, 1)([weighted])[1][0]
        products = (weighted.conj() * q).real.sum(axis=0) * multiplicity(lmax)
        pixels = Healpix(max(self.nside, _LEAST_NSIDE, 1 << (lmax - 1).bit_length()))
        sums = np.zeros((2, 12 * self.nside**2))
        # ã is blue and Q is red. Unwhitened, their product would be mostly noise that cancels.
        roots = (matrix_power(stored.observation.weight, power) for power in (-0.5, 0.5))
        white = (
            apply_matrix(*pair, np.complex64) for pair in zip(roots, (weighted, q), strict=True)
        )
        for pair in zip(*white, strict=True):
            own, other = (synthesis(alm[None], "T", pixels)[0] for alm in pair)  # E as a scalar
            for total, values in zip(sums, (own * other, own * own), strict=True):
                nested = healpy.reorder(values, r2n=True).reshape(len(total), -1)
                total += healpy.reorder(nested.sum(axis=1, dtype=float), n2r=True)
        return (
            np.bincount(multipoles(lmax), products),
            sums[0] * 4 * np.pi / pixels.size,
            sums[1] / (sums[1].sum() or 1),
        )

    def bias(self, label: str, total: float) -> np.ndarray:
        """Share the `total` bias from a contaminant among the multipoles, as an ideal sky would."""
        observation = self._groups[0].observation
        weight, experiment = observation.weight, observation.experiment
        source = next(g.templates for g in self._groups if label in g.templates.direct)

        def side(templates: Templates, span: range) -> Any:
            return whitened(templates.part(span), weight)

        signal = side(source, source.span(label))
        parts = [(side(g.templates.projected, span), factor) for g, span, factor in self._parts()]
        triples = sample_triples(experiment.lmin, experiment.lmax, _TRIPLES, seed=0)
        curve = np.zeros(experiment.lmax + 1)
        for start in range(0, len(triples), _AT_ONCE):
            some = triples[start : start + _AT_ONCE]
            values = sum(factor * template_values(own, some, 1) for own, factor in parts)
            products = (values * template_values(signal, some, 1)).reshape(len(some), -1).sum(1)
            curve += np.bincount(some.l.ravel(), products.repeat(3) / 3, len(curve))
        curve *= self.request.f_sky
        return curve + (total - curve.sum()) * abs(curve) / (abs(curve).sum() or np.inf)


def contributions(
    handle: Handle,
    groups: Groups,
    request: Request,
    removal: Removal,
    target: Target,
    nside: int,
    count: int,
) -> xr.Dataset:
    """Return those of the data and of `count` simulations, as `Run.contributions` describes."""
    folders = [group.key.folder for group in groups.measured]
    own = _Setting(handle, folders, request, target.outputs, target.triplets, nside)
    setting = dask.delayed([own], traverse=False)[0]

    def task(method: Any, *arguments: Any) -> Any:
        return dask.delayed(method, name=f"contributions-{method.__name__}")(setting, *arguments)

    batches = [request.observed]
    batches += [[Sky(Purpose.COVARIANCE, n) for n in own] for own in groups.main.batches(count)]
    means = [task(_Setting.mean, skies[0]) for skies in batches]
    each = [task(_Setting.of_sky, s, m) for own, m in zip(batches, means, strict=True) for s in own]
    biases = {label: task(_Setting.bias, label, x) for label, x in target.biases.items() if x}
    found, biases = dask.compute(each, biases)
    curves, maps, shares = map(np.array, zip(*found, strict=True))
    for skies, held in (slice(1), removal.in_data), (slice(1, None), removal.in_simulations):
        for label in held.keys() & biases.keys():
            curves[skies] -= held[label] * biases[label]
            maps[skies] -= held[label] * target.biases[label] * shares[skies]
    fit = target.fit
    if abs(left := fit.fnl[0] - curves[0].sum()) > _MOST_LEFT * fit.sigma[0] + 1e-4 * abs(fit.fnl):
        raise InputError(
            f"The stored skies in {handle.directory} give {fit.names[0]} an estimate that is "
            f"{left / fit.sigma[0]:.2g} errors from the result's. If the result is another run's, "
            "run it again; a bin that the others nearly mimic is lost in round-off."
        )
    variables = {
        "map": ("pixel", maps[0], "what each pixel adds to the estimate"),
        "curve": ("l", curves[0], "what each multipole adds to the estimate"),
        "map_simulations": (("sim", "pixel"), maps[1:], "the map of each simulation"),
        "curve_simulations": (("sim", "l"), curves[1:], "the curve of each simulation"),
        "estimate": ((), fit.fnl[0], "the estimate"),
        "error": ((), fit.sigma[0], "its error"),
    }
    return xr.Dataset(
        {
            k: (d, v, {"long_name": words, "units": "f_NL"})
            for k, (d, v, words) in variables.items()
        },
        {"l": ("l", np.arange(curves.shape[1]), {"long_name": "multipole", "units": "1"})},
        {"name": str(fit.names[0]), "nside": nside, "ordering": "ring"},
    )
