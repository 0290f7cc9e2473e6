"""Where the engine's time goes, and how fast each part runs against the machine's best."""

import contextlib
import time
from collections import defaultdict
from unittest import mock

import ducc0
import numpy as np

from dshape.estimator import _kernels, _numerator, _q, _transforms


def _legendre_flops(packed, starts, recurrence, even, odd, theta, factor, mmax, spectra, targets):
    modes = (mmax + 1) * (len(even) + len(odd) - mmax / 2)
    return 4 * modes * len(theta) * len(spectra) * even[0].size


def _fourier_flops(rings, forward):
    return 2.5 * rings.size * np.log2(rings.shape[3])


def _expand_flops(block, maps, pixels, out):
    return 2 * len(out) * out.shape[2] * sum(family.expansion.size for family in block.families)


def _project_flops(sums, runs, expansion, first, out):
    return 2 * runs[:, 2].sum() * sums.shape[1] * expansion.shape[1]


def _triple_flops(fields, tiles, out):
    return (1 + 2 * _kernels.TILE) * len(tiles) * fields.shape[1]


def _pair_flops(fields, skies, pairs, first_use, slot, *_):
    return 2 * (len(skies) * len(pairs) + len(slot)) * fields.shape[2]


_PARTS = [
    ("Legendre transforms", _transforms, "legendre_transform", _legendre_flops),
    ("Fourier transforms", _transforms, "_fourier", _fourier_flops),
    ("matrix products", _numerator, "expand", _expand_flops),
    ("matrix products", _q, "expand", _expand_flops),
    ("matrix products", _q, "project", _project_flops),
    ("kernels", _numerator, "triple_sums", _triple_flops),
    ("kernels", _q, "pair_sums", _pair_flops),
]


@contextlib.contextmanager
def metered():
    """Give {part: [CPU seconds, flops]}, which grows as the engine works."""
    totals = defaultdict(lambda: [0.0, 0.0])

    def meter(part, function, flops):
        def wrapper(*args, **keywords):
            start = time.thread_time()
            function(*args, **keywords)
            totals[part][0] += time.thread_time() - start
            totals[part][1] += flops(*args, **keywords)

        return wrapper

    with contextlib.ExitStack() as stack:
        for part, module, name, flops in _PARTS:
            wrapper = meter(part, getattr(module, name), flops)
            stack.enter_context(mock.patch.object(module, name, wrapper))
        yield totals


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
    product = rate(lambda: square @ square, 2 * 1500**3, 2)
    rings = np.zeros((16, 4096), np.float32)
    fft = rate(lambda: ducc0.fft.r2c(rings, axes=(1,)), 2.5 * rings.size * 12, 300)
    fields, tiles = np.ones((6, 1536), np.float32), np.tile([[0, 4, 5]], (500, 1))
    sums = np.zeros((len(tiles), _kernels.TILE))
    flops = _triple_flops(fields, tiles, sums)
    kernel = rate(lambda: _kernels.triple_sums(fields, tiles, sums), flops, 100)
    parts = ("Legendre transforms", "Fourier transforms", "matrix products", "kernels")
    return dict(zip(parts, (product, fft, product, kernel), strict=True))


def summary(totals, best):
    whole = sum(seconds for seconds, _ in totals.values())
    return {
        part: {
            "share": seconds / whole,
            "gflops": flops / seconds / 1e9,
            "of_best": flops / seconds / 1e9 / best[part],
        }
        for part, (seconds, flops) in totals.items()
    }
