"""The cost of the paper's algorithm: four timed primitives, times how often PolySpec calls them."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import ducc0
import numba
import numpy as np

RADII = 30
# PolySpec's own single-thread seconds (commit 1eb519f, AMD EPYC), which ours must not exceed.
POLYSPEC = {
    512: {"field": 0.0166, "triple": 0.00086, "pair": 0.0192, "q_update": 0.0038},
    2048: {"field": 0.77, "triple": 0.0149, "pair": 0.63, "q_update": 0.062},
}


@numba.njit(fastmath=True)
def _triple(a, b, c):
    total = 0.0
    for p in range(len(a)):
        total += a[p] * b[p] * c[p]
    return total


@numba.njit(fastmath=True)
def _filter(filters, l, alm, out):
    for i in range(len(l)):
        out[i] = filters[0, l[i]] * alm[0, i] + filters[1, l[i]] * alm[1, i]


@numba.njit(fastmath=True)
def _q_update(filters, l, pair, q):
    for field in range(2):
        for i in range(len(l)):
            q[field, i] += filters[field, l[i]] * pair[i]


def primitives(lmax, repeats=7):
    """Return the median CPU seconds of each primitive: float64, HEALPix, nside = lmax/2, T+E."""
    rng = np.random.default_rng(0)
    geometry = ducc0.healpix.Healpix_Base(lmax // 2, "RING").sht_info()
    options = {"lmax": lmax, "spin": 0, "nthreads": 1, **geometry}
    l = np.triu_indices(lmax + 1)[1]
    alm = rng.standard_normal((2, 2 * len(l))).view(complex)
    filters, one = rng.standard_normal((2, lmax + 1)), np.empty((1, len(l)), complex)
    # Like the real thing, successive calls meet different maps and different Q.
    maps = rng.standard_normal((9, 3 * lmax**2))
    q = np.ones((repeats + 1, 2, len(l)), complex)

    def field(n):
        _filter(filters, l, alm, one[0])
        ducc0.sht.synthesis(alm=one, map=maps[n : n + 1], **options)

    def pair(n):
        ducc0.sht.adjoint_synthesis(map=(maps[n] * maps[n - 1])[None], alm=one, **options)

    actions = {
        "field": field,
        "triple": lambda n: _triple(*maps[3 * (n % 3) : 3 * (n % 3) + 3]),
        "pair": pair,
        "q_update": lambda n: _q_update(filters, l, one[0], q[n]),
    }
    seconds = {}
    for name, action in actions.items():
        times = []
        for n in range(repeats + 1):
            start = time.process_time()
            action(n)
            times.append(time.process_time() - start)
        seconds[name] = float(np.median(times[1:]))
    return seconds


def baseline(lmax):
    """Return the primitives and the unit costs, in core-seconds, at the paper's binning."""
    timed = primitives(lmax)
    # Should one of ours be the slower, PolySpec's figure stands, so the baseline is never padded.
    cost = {name: min(seconds, POLYSPEC[lmax][name]) for name, seconds in timed.items()}
    fields = 81 * cost["field"]
    numerator = RADII * (fields + 5424 * cost["triple"])
    linear = RADII * (fields + 5424 * 2 * cost["triple"])  # a six-map sum, at its low estimate
    fisher = RADII * 4 * (fields + 4534 * cost["pair"] + 16202 * cost["q_update"])
    return {
        "primitives": timed,
        "none_slower_than_polyspec": cost == timed,
        "numerator": numerator,
        "linear_simulation": linear,
        "fisher_realisation": fisher,
        "campaign": 401 * numerator + (500 + 400 * 50) * linear + 20 * fisher,
        "shared_campaign": 401 * numerator + 500 * linear + 20 * fisher,
    }


def baseline_in_pairs(lmax, repeats=3):
    """Return the median unit costs of processes that run two at a time, as the workers do."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = [*pool.map(baseline, [lmax] * 2 * repeats)]
    return sorted(found, key=lambda one: one["numerator"])[repeats - 1]
