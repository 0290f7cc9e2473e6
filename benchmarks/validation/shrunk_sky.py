"""A sky to l = 5120 in T and E, shrunk to a small lmax so that its damping tail is whole.

Multipole l stands for z l, with z = 5120 / lmax. The templates are the local and equilateral shapes
of the Sachs-Wolfe limit, with a transfer on each leg that gives it the sky's spectra.
"""

import dataclasses

import healpy
import numpy as np

from dshape._pixels import Car, Healpix
from dshape.cosmology import Cosmology, Spectra
from dshape.estimator.draws import probes, right_job
from dshape.estimator.numerator import inner_products
from dshape.experiment import Experiment, Footprint, Instrument, coadded, gaussian_beam
from dshape.sky.drawn import Drawer, DrawSettings
from dshape.sky.gaussian import signal_factor
from dshape.sky.grids import OPERATIONS
from dshape.sky.weighting.classes import Channels, Depths, factors_of
from dshape.templates.camb import lensed_spectra
from dshape.templates.dense import single_radius_block
from dshape.templates.ideal import ideal_fisher, matrix_power, whitened
from dshape.templates.separable import Templates, Terms
from dshape.templates.triples import choose_triples

TRUE_LMAX = 5120
NAMES = ("local", "equilateral")
# Powers of P^(1/3) on the three legs, the output, and the coefficient of their six orders.
_TERMS = (((0, 3, 3), 0, 1.0), ((0, 3, 3), 1, -3.0), ((2, 2, 2), 1, -2.0), ((1, 2, 3), 1, 6.0))


def shrunk_spectra(lmax, whole=None):
    """Return the spectra to 1.25 lmax, from those of the `whole` sky to l = 6400."""
    zoom, whole = TRUE_LMAX / lmax, whole or lensed_spectra(Cosmology(), TRUE_LMAX * 5 // 4)
    l = np.arange(lmax * 5 // 4 + 1)
    at = np.rint(zoom * l).astype(int)
    return Spectra(**{name: zoom**2 * cl[at] * (l > 1) for name, cl in vars(whole).items()})


def _directions(pixels):
    theta, phi = OPERATIONS[type(pixels)].angles(pixels, np.arange(pixels.size)).T
    return np.degrees(phi), 90 - np.degrees(theta), healpy.ang2vec(theta, phi)


def _holed(kept, vectors, radius, rng):
    """Hide 2% of the sky, in holes of about this `radius`."""
    from scipy.spatial import KDTree

    centres = rng.normal(size=(round(0.08 / radius**2), 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    for inside in KDTree(vectors).query_ball_point(
        centres, radius * rng.uniform(0.6, 1.4, len(centres))
    ):
        kept[inside] = False
    return kept


def _experiment(spectra, lmax, lmin, fwhm, meets, knees=(0, 0)):
    """White noise `meets` the signal of T at that part of lmax; the atmosphere has `knees`."""
    l = np.arange(len(spectra.tt))
    beam = gaussian_beam(fwhm * TRUE_LMAX / lmax, l[-1])
    white = (beam**2 * spectra.tt)[int(meets * lmax)] * np.array([[1], [2]])
    red = [
        (knee * lmax / l.clip(1)) ** slope for knee, slope in zip(knees, (3.5, 1.4), strict=True)
    ]
    noise = white * (1 + np.array(red))
    return Experiment(fields="TE", lmin=lmin, lmax=lmax, beam=[beam, beam], noise=noise)


def ground(spectra, lmax, *, atmosphere, rough_patch=False):
    """A third of the sky with holes, whose rms noise varies fivefold, with a threefold step."""
    step, rng = 360 / (3 * lmax), np.random.default_rng(0)
    patch = Car(int(65 / step), int(290 / step), -50 + step / 2, step / 2, step, step, "equatorial")
    lon, lat, vectors = _directions(pixels := patch if rough_patch else Healpix(lmax // 2))
    kept = _holed((lat > -50) & (lat < 15) & (lon < 290), vectors, 8 / lmax, rng)
    rms = 1 + 2 / 3 * np.minimum(((lat + 17.5) / 32.5) ** 2, 1)
    depth = (rms * np.where((lon > 160) & (lon < 325), 3, 1)) ** 2
    if rough_patch:  # two scan directions, shallow edges, and few hits in a pixel
        scans = sum(0.2 * np.sin(np.radians(lon + tilt * lat) * lmax / 7) for tilt in (1.3, -1.3))
        edge = np.minimum(32.5 - abs(lat + 17.5), 145 - abs(lon - 145)).clip(0.1, 3) / 3
        hits = rng.poisson(250 * (1 + scans) * edge**2 / depth)
        kept, depth = kept & (hits > 0), 250 / hits.clip(1)
    lmin, knees = max(2, lmax // 100), (0.6, 700 / TRUE_LMAX) if atmosphere else (0, 0)
    experiment = _experiment(spectra, lmax, lmin, 1.4, 0.6, knees)
    mean = np.average(depth, weights=kept * pixels.area)
    experiment = dataclasses.replace(experiment, noise=experiment.noise * mean)
    variance = [depth / mean * experiment._level(row) / pixels.area for row in range(2)]
    footprint = Footprint(pixels, np.float32([kept, kept]), np.float32(variance))
    return Instrument(experiment, footprint, "ground")


def wide(spectra, lmax):
    """Seven tenths of the sky with holes, and even white noise, like Planck's."""
    vectors = _directions(pixels := Healpix(lmax // 2))[2]
    kept = _holed(abs(vectors @ [0.87, 0, 0.5]) > 0.3, vectors, 16 / lmax, np.random.default_rng(1))
    experiment = _experiment(spectra, lmax, max(2, lmax // 100), 7.3, 0.31)
    return Instrument(experiment, Footprint(pixels, np.float32([kept, kept])), "wide")


@dataclasses.dataclass
class Judged:
    """Errors of the two amplitudes, with the relative sampling errors of two of their ratios."""

    optimum: np.ndarray
    scatter: np.ndarray
    fisher_error: np.ndarray
    over_optimum_error: np.ndarray
    over_fisher_error: np.ndarray


class Judge:
    """Finds the true error of f_NL under a weighting, and the local optimum."""

    def __init__(self, instruments, spectra):
        self.instruments, self.spectra = tuple(instruments), spectra
        whole, channels = coadded(instruments), Channels(instruments, spectra)
        depths = Depths.of(instruments, blurred=False)  # the optimum knows each pixel's own
        weights = channels.weights(factors_of(depths.levels))
        self.weight = np.average(weights, axis=0, weights=depths.areas)
        self.templates = self._templates(whole.lmax)
        triples = choose_triples(whole.lmin, whole.lmax, 2**15, seed=0)
        each = [np.diag(ideal_fisher(whitened(self.templates, w), triples, 2)) for w in weights]
        self.optimum = (depths.areas @ each) ** -0.5

    def _templates(self, lmax):
        factor, l = signal_factor(self.spectra, "TE", lmax), np.arange(lmax + 1.0).clip(1)
        legs, rows = [], []
        for angle in 0, np.pi / 3:  # two sources, so that T and E each add information
            transfer = factor @ [np.cos(angle), np.sin(angle)]
            rows += [(np.add(powers, len(legs)), *rest) for powers, *rest in _TERMS]
            legs += [(transfer.T * (l * l + l) ** (0.5 - p / 3)).T[:, :, None] for p in range(4)]
        terms = Terms(*map(np.array, zip(*rows, strict=True)))
        block = single_radius_block(legs, terms, matrix_power(self.weight, 0.5))
        return Templates((block,), lmax, NAMES, np.zeros(2), np.zeros(2))

    def __call__(self, weighting, n_skies, n_draws, seed, drawer=None):
        drawer = drawer or Drawer(self.instruments, self.spectra, None, DrawSettings(seed))
        job, views = right_job(self.templates, range(2)), range(len(self.instruments))
        skies = np.array(
            [weighting(*(drawer("judged", n, i) for i in views)) for n in range(n_skies)], "c8"
        )
        # With its linear term, a cubic term has a sixth of the variance of z·Q[x, y].
        squares = [inner_products(job([*pair])[1], skies) ** 2 / 6 for pair in _pairs(skies)]
        squares = np.reshape(squares, (n_skies // 2, 2, -1, 2)).mean(axis=3)

        def variance(used):
            others = np.outer(used, used) - np.diag(used)
            return np.einsum("itj,ij->t", squares, others) / others.sum()

        jackknife = np.array([variance(used) for used in 1 - np.eye(n_skies // 2)])
        of_variance = jackknife.std(axis=0) * np.sqrt(len(jackknife) - 1) / jackknife.mean(axis=0)
        rng, draws = np.random.default_rng(seed), []
        for alpha, inverse in (probes(self.weight, rng) for _ in range(n_draws)):
            left = job([*map(weighting.response, alpha)])[1]
            right = np.array([*map(weighting.response, job([*inverse])[1])])
            draws.append(np.diag(inner_products(left, right)) / 6)
        response = np.mean(draws, axis=0)
        of_response = np.std(draws, axis=0, ddof=1) / np.sqrt(n_draws) / response
        return Judged(
            self.optimum,
            np.sqrt(variance(np.ones(n_skies // 2))) / response,
            response**-0.5,
            np.hypot(of_variance / 2, of_response),
            np.hypot(of_variance, of_response) / 2,
        )


def _pairs(skies):
    return skies.reshape(-1, 2, *skies.shape[1:])
