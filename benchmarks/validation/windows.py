"""The response of fits to local, equilateral and orthogonal f_NL, with and without windows.

Usage: python -m validation.windows OUT [--lmax L] [--per-octave K ...] [--pairs N] [--fisher N]

The truth is the cross-Fisher matrix of a forecast between its bins and its direct templates. With
--pairs, signals are injected in masked skies instead, and measured with the coarsest bins.
"""

import itertools
import warnings

import numpy as np
from distributed import Client

import dshape
from validation import closure
from validation.common import TEMPLATES, command_line, row, toy_survey

BEAM, NOISE = 120.0, {"T": 200.0, "E": 5.0}


def binning(lmax, per_octave, edges, reach):
    """Return bins that end at `reach` times lmax/10000."""
    top = reach * lmax / 10000
    low = top / 2 ** round(np.log2(top / 2e-4))
    return {"k_min": low, "k_max": top, "per_octave": per_octave, "k3_min": 1e-3, "edges": edges}


def responses(result, measurement):
    """Return the fitted f_NL for unit signals of the direct templates."""
    kept = measurement.informative
    numerators = result["cross_fisher"].sel(template=TEMPLATES).values[kept]
    means = np.linalg.solve(result["response"].values[np.ix_(kept, kept)], numerators)
    models = np.array([measurement.window[kept] @ measurement.evaluate(t) for t in TEMPLATES])
    weighted = np.linalg.solve(measurement.covariance[np.ix_(kept, kept)], models.T).T
    return np.vecdot(weighted, means.T) / np.vecdot(weighted, models)


def forecasts(options, client):
    experiment = {"fields": "TE", "lmax": options.lmax, "noise_uk_arcmin": NOISE}
    experiment |= {"beam_fwhm_arcmin": BEAM * 64 / options.lmax, "pixel_window": False}
    for case in itertools.product(options.per_octave, ("merge", "drop"), options.reach):
        estimator = {"direct": TEMPLATES, "fisher_samples": 32768}
        config = {"experiment": experiment, "binning": binning(options.lmax, *case)}
        result = dshape.forecast(config | {"estimator": estimator}, client=client, progress=False)
        shape = dshape.Measurement.load(result)
        found = [responses(result, m) for m in (shape.with_windows(None), shape)]
        row(" | ".join(map(str, case)), np.concatenate(found))


def injections(options, client):
    survey = toy_survey(options.out, options.lmax, BEAM, NOISE)
    bins = binning(options.lmax, 2, "drop", 1)
    counts = {"n_linear": 0, "n_fisher": options.fisher}
    result = closure.run_on_pairs(survey, options.out, "run", bins, options.pairs, client, **counts)
    row("direct: response", *closure.direct_response(result))
    row("centres: over direct", *closure.shape_over_direct(result.drop_vars("window_function")))
    row("windows: over direct", *closure.shape_over_direct(result))
    shape = dshape.Measurement.load(result).with_covariance("fisher")
    row("windows: by the masked cross-Fisher matrix", responses(result, shape))


def main():
    parser = command_line(__doc__)
    parser.add_argument("--lmax", type=int, default=64)
    parser.add_argument("--per-octave", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--reach", type=float, nargs="+", default=[1])
    parser.add_argument("--pairs", type=int)
    parser.add_argument("--fisher", type=int, default=8)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* bins (hold no information|differ from the others)")
    warnings.filterwarnings("ignore", ".* varies within a bin")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=options.workers, **loopback) as c:
        (injections if options.pairs else forecasts)(options, c)


if __name__ == "__main__":
    main()
