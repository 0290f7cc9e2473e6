"""Where the engine's time goes, and how fast each part runs against the machine's best.

The matrix products and the kernels alternate every few microseconds inside compiled code, so
their callers are compiled again here with a clock around each call.
"""

import contextlib
import ctypes
import time
from functools import partial
from unittest import mock

import numba
import numpy as np
from numba.extending import intrinsic

from dshape.estimator import passes, transforms
from dshape.estimator.kernels import products, sweep
from dshape.estimator.kernels.products import PIXELS
from dshape.estimator.kernels.triples import LEGS, PAIRS
from dshape.pipeline.graph import timing

PARTS = ("Legendre transforms", "Fourier transforms", "matrix products", "triple and pair products")
_LEGENDRE, _FOURIER, _PRODUCTS, _KERNELS = range(4)
_totals = np.zeros((len(PARTS), 2))  # seconds, flops
_TOTALS_ADDRESS = _totals.ctypes.data
_clock = ctypes.CDLL(None).clock_gettime
_clock.argtypes, _clock.restype = [ctypes.c_int, ctypes.c_void_p], ctypes.c_int
_CLOCK_ID = time.CLOCK_MONOTONIC  # unlike the CPU clocks, it is read without a system call
_timespec = np.zeros(2, np.int64)
_TIMESPEC_ADDRESS = _timespec.ctypes.data


@intrinsic
def _pointer(typing, address):
    def emit(context, builder, signature, values):
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), emit


@numba.njit
def _now():
    _clock(_CLOCK_ID, _TIMESPEC_ADDRESS)
    timespec = numba.carray(_pointer(_TIMESPEC_ADDRESS), 2, np.int64)
    return timespec[0] + 1e-9 * timespec[1]


@numba.njit
def _book(part, start, flops):
    totals = numba.carray(_pointer(_TOTALS_ADDRESS), (4, 2), np.float64)
    totals[part, 0] += _now() - start
    totals[part, 1] += flops


def _metered(part, function, flops, compiled=True):
    prepare = numba.njit if compiled else lambda plain: plain
    count = prepare(flops)

    def wrapper(*args):
        start = _now()
        function(*args)
        _book(part, start, count(*args))

    return prepare(wrapper)


def _legendre_flops(adjoint, packed, skies, starts, basis, shape, theta, factor, mmax, rings, maps):
    # Only the harmonics beyond their turning point, l > m / sin θ, count as useful work.
    modes = shape[0] ** 2 / 2 * np.sin(theta).max()
    return 4.0 * modes * len(maps) * (len(theta) + shape[1])


def _fourier_flops(rings, forward):
    return 2.5 * rings.size * np.log2(rings.shape[2])


def _expand_flops(plan, first, maps, skies, fields):
    coefficients = len(plan.forward) / plan.n_radii * min(plan.run, plan.n_radii - first)
    return 2.0 * PIXELS * skies[1] * coefficients


def _project_flops(backward, at, shape, slots, maps, first_map):
    return 2.0 * PIXELS * shape[0] * shape[1]


def _triple_flops(products, fields, count, members, sums):
    return 2.0 * LEGS * PAIRS * len(members) * count


def _pair_flops(fields, skies, count, pairs, add, out):
    return 2.0 * skies[0] * len(pairs) * count


def _slot_flops(products, count, slots, first_use, pair, coefficient, out):
    return 2.0 * count * (first_use[slots[0] + slots[1]] - first_use[slots[0]])


_CALLS = [
    (_LEGENDRE, transforms, "legendre_transform", _legendre_flops, False),
    (_FOURIER, transforms, "_fourier", _fourier_flops, False),
    (_PRODUCTS, sweep, "expand", _expand_flops, True),
    (_PRODUCTS, sweep, "project", _project_flops, True),
    (_KERNELS, sweep, "triple_sums", _triple_flops, True),
    (_KERNELS, sweep, "pair_products", _pair_flops, True),
    (_KERNELS, sweep, "slot_sums", _slot_flops, True),
]


@contextlib.contextmanager
def metered():
    """Give a list that gains, for each step that a `Timer` times, its seconds and flops (part, 2).

    A last row holds the seconds of the whole step.
    """
    steps = []

    def timed(action):
        _totals[:], start = 0, time.perf_counter()
        action()
        seconds = time.perf_counter() - start
        if _totals.any():
            steps.append(np.vstack([_totals, [seconds, 0]]))
        return seconds

    with contextlib.ExitStack() as stack:
        for part, module, name, flops, compiled in _CALLS:
            wrapper = _metered(part, getattr(module, name), flops, compiled)
            stack.enter_context(mock.patch.object(module, name, wrapper))
        again = numba.njit(error_model="numpy")(sweep.sweep.py_func)
        stack.enter_context(mock.patch.object(passes, "sweep", again))
        stack.enter_context(mock.patch.object(timing, "cpu_seconds", timed))
        yield steps


def best_rates():
    """Return Gflop/s in single precision for each part, on data that stay in the cache."""

    def rate(action, flops, repeats):
        def once():
            start = time.thread_time()
            for _ in range(repeats):
                action()
            return time.thread_time() - start

        return flops * repeats / min(once() for _ in range(5)) / 1e9

    square = np.ones((1500, 1500), np.float32)
    blas = rate(lambda: square @ square, 2 * 1500**3, 2)
    left, tile = np.ones(240 * 200 + 12, np.float32), np.zeros((240, PIXELS), np.float32)
    thin = (left, 0, (200, 240), tile, tile.copy(), 0)
    product = max(blas, rate(lambda: products.project(*thin), _project_flops(*thin), 1000))
    fft = 0.0
    for n_phi in (500, 1280, 2000, 4000, 5120):
        arguments = np.zeros((1, 32, n_phi), np.float32), True
        fft = max(
            fft, rate(partial(transforms._fourier, *arguments), _fourier_flops(*arguments), 200)
        )
    return dict(zip(PARTS, (product, fft, product, product), strict=True))


def summary(steps, best):
    """Return each part's share of the time, and its rate. Each step stands for an equal time."""
    totals = np.mean([step[:-1] / step[-1, 0] for step in steps], axis=0)
    parts = {
        part: {
            "share": spent,
            "gflops": flops / spent / 1e9,
            "of_best": flops / spent / 1e9 / best[part],
        }
        for part, (spent, flops) in zip(PARTS, totals, strict=True)
    }
    return parts | {"the rest": {"share": 1 - totals[:, 0].sum()}}
