"""The integral over time of three mixed legs, for all eight vertices at once.

S ∝ −Im ∫ dt t⁻⁴ K(k₁t) K(k₂t) K(k₃t). A smooth window w(t) splits it in two. Late times stay on the
real axis, where the imaginary part converges by itself and comes with no cancellation. Early times,
with 1 − w, are rotated to where the legs decay. Both integrands are analytic, so the trapezoid rule
converges exponentially.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dshape._jit import inlined, kernel
from dshape.models.collider.legs import ORDER, Mixing, solve_legs, spaced

_BLOCK = 256  # triangles at a time, so that their legs stay in cache


class Contour(NamedTuple):
    """The choices of the method, on which no result should depend."""

    angle: float = np.pi / 4  # of the rotated part
    width: float = 0.4  # of the window, in ln t
    delay: float = 1.0  # a factor on the time of the window
    density: float = 1.0  # a factor on the number of nodes
    latest: float = 1e-5  # the first node, in units of the time of horizon crossing
    decay: float = 18.0  # e-folds of the slower mode, before the last node


def contact_integrals(
    models: list[Mixing], sides: np.ndarray, contour: Contour
) -> tuple[np.ndarray, np.ndarray]:
    """Return S at unit coupling, (vertex, model, triangle), and the gain in power R, (model,).

    `sides` has shape (3, triangle), in increasing order with the longest 1. The vertices are those
    of `masses.MIXED`.
    """
    blocks = []
    for start in range(0, sides.shape[1], _BLOCK):
        part = slice(start, start + _BLOCK)
        momenta, index = np.unique(sides[:, part].T, return_inverse=True)
        blocks.append((part, momenta, index.reshape(-1, 3)))
    softest = sides.min()

    shapes, gain = np.zeros((8, len(models), sides.shape[1])), np.empty(len(models))
    for n, model in enumerate(models):
        (real, real_weights), (ray, ray_weights) = _rules(model, contour)
        low = min(real[0], ray[0]) * softest
        legs = solve_legs(model, low, real[-1], ray[-1], contour.angle)
        gain[n] = model.c**3 * legs.late
        for table, radii, weights, phase in (
            (legs.real, real, real_weights + 0j, 1 + 0j),
            (legs.rotated, ray, ray_weights, np.exp(-1j * contour.angle)),
        ):
            t = radii * phase
            both = np.array([-weights / t**3, weights / t]) / (8 * np.pi * legs.late**1.5)
            both = np.concatenate([both.real, both.imag])
            for part, momenta, index in blocks:
                values = _sample(legs.radii[: len(table)], table.view(float), momenta, radii)
                shapes[:, n, part] += _vertex_sums(values, momenta, index, both)
    shapes /= sides[0] * sides[1]
    return shapes, gain


def _growth(model: Mixing) -> float:
    """Estimate ln R from the imaginary frequency of the modes with k² < −m²."""
    rho, mass, c = model
    unstable = rho**2 - mass
    if unstable <= 0:
        return 0.0
    u = (np.arange(16) + 0.5) / 16
    t2 = unstable * u**4
    trace, product = (1 + c**2) * t2 + mass, c**2 * t2 * (unstable - t2)
    return 4 * np.mean(np.sqrt(2 * product / (trace + np.sqrt(trace**2 + 4 * product))) / u)


def _rules(model: Mixing, contour: Contour) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return |t| and the weights of d ln t, window included, for the real and the rotated part."""
    rho, mass, c = model
    fast, growth = max(c, 1), _growth(model)
    # The rotated part cancels as much as the legs have grown, so it must end before they grow.
    onset = np.sqrt(max(rho**2 - mass, 0)) * min(growth / 15, 1)
    centre = contour.delay * max(1 / fast, max(1.2, growth / 45) * onset)
    per_radian = contour.density / (2 * np.pi)
    frequency = 2 * np.sqrt(mass) + rho

    per_e_fold, per_unit = per_radian * (26 + frequency), per_radian * 3.3 * fast
    latest = contour.latest * min(mass, 1) / fast
    real = spaced(latest, centre * np.exp(5 * contour.width), per_e_fold, per_unit)
    late = special.erfc(np.log(real / centre) / contour.width) / 2 / (per_e_fold + per_unit * real)
    # A light field's integrand falls only as t^(3 − 2ν): the first node stands for all before it.
    # Their spacing differs from a geometric one by `skew`.
    power, skew = 3 - 2 * np.sqrt(max(2.25 - mass, 0)), per_unit * real[0] / per_e_fold
    first_sum, second_sum = -1 / np.expm1(-np.array([power, power + 1]) / per_e_fold)
    late[0] = ((1 + power * skew) * first_sum - (1 + power) * skew * second_sum) / per_e_fold

    step = 1 / (per_radian * (48 + frequency))
    first = np.log(centre) - contour.width * np.sqrt(40 + growth)
    last = np.log(contour.decay / (min(c, 1) * np.sin(contour.angle)) + frequency + rho)
    ray = np.exp(np.arange(first, last + step, step))
    early = special.erfc((np.log(centre / ray) + 1j * contour.angle) / contour.width) / 2 * step
    return [(real, late), (ray, early)]


@kernel
def _sample(
    radii: np.ndarray, table: np.ndarray, momenta: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Sum the series (radius, power, 8) at each k t, into shape (momentum, 8, time)."""
    values = np.empty((len(momenta), 8, len(times)))
    done = np.zeros(len(momenta), np.int64)
    room = len(momenta) * len(times)
    offsets, reals, imags = np.empty(room), np.empty(room), np.empty(room)
    flat, places = values.reshape(-1), np.empty(room, np.uint64)
    for at in range(len(radii)):
        # Gather the points nearest to this radius, so that one series serves a whole vector.
        edge = (radii[at] + radii[at + 1]) / 2 if at + 1 < len(radii) else np.inf
        count = 0
        for k in range(len(momenta)):
            n = done[k]
            while n < len(times) and momenta[k] * times[n] < edge:
                offsets[count] = momenta[k] * times[n] / radii[at] - 1
                places[count] = 8 * k * len(times) + n
                count, n = count + 1, n + 1
            done[k] = n
        for part in range(0, 8, 2):
            for i in range(count):
                u, real, imag = offsets[i], 0.0, 0.0
                for power in range(ORDER):
                    real = real * u + table[at, ORDER - 1 - power, part]
                    imag = imag * u + table[at, ORDER - 1 - power, part + 1]
                reals[i], imags[i] = real, imag
            first, second = flat[part * len(times) :], flat[(part + 1) * len(times) :]
            for i in range(count):
                first[places[i]], second[places[i]] = reals[i], imags[i]
    return values


@inlined
def _fields(leg: np.ndarray, n: int) -> tuple[complex, complex, complex, complex]:
    return (
        complex(leg[0, n], leg[1, n]),
        complex(leg[2, n], leg[3, n]),
        complex(leg[4, n], leg[5, n]),
        complex(leg[6, n], leg[7, n]),
    )


@kernel
def _vertex_sums(
    values: np.ndarray, momenta: np.ndarray, index: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return Im Σ weight × three legs over times and six orderings, shape (vertex, triangle).

    The rows of `weights` are the real parts, without and with a gradient pair, then the imaginary.
    """
    sums = np.zeros((8, len(index)))
    for triangle in range(len(index)):
        for turn in range(3):
            a, b = index[triangle, turn], index[triangle, (turn + 1) % 3]
            c = index[triangle, (turn + 2) % 3]
            first, second, third = values[a], values[b], values[c]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
            for n in range(values.shape[2]):
                _, pidot, sigma, sigmadot = _fields(first, n)
                pi_b, pidot_b, sigma_b, sigmadot_b = _fields(second, n)
                pi_c, pidot_c, sigma_c, sigmadot_c = _fields(third, n)
                plain = complex(weights[0, n], weights[2, n])
                gradient = complex(weights[1, n], weights[3, n])
                pidots, sigmas = pidot_b * pidot_c, sigma_b * sigma_c
                pis = gradient * pi_b * pi_c
                s0 += (plain * pidot * pidots).imag
                s1 += (plain * sigma * pidots).imag
                s2 += (plain * pidot * sigmas).imag
                s3 += (plain * pidot * (sigmadot_b * sigmadot_c)).imag
                s4 += (plain * sigma * sigmas).imag
                s5 += (pidot * pis).imag
                s6 += (sigma * pis).imag
                s7 += (gradient * sigmadot * (pi_b * sigma_c + sigma_b * pi_c)).imag
            ka, kb, kc = momenta[a], momenta[b], momenta[c]
            dot = ((ka - max(kb, kc)) * (ka + max(kb, kc)) - min(kb, kc) ** 2) / 2
            terms = (s0, s1, s2, s3, s4, dot * s5, dot * s6, dot * s7 / 2)
            for vertex in range(8):
                sums[vertex, triangle] += 2 * terms[vertex]
    return sums
