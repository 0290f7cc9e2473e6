"""Fits from the triplets, against direct estimators: python -m validation.triplets OUT CASE.

"errors" compares their errors in a forecast with the paper's bins, and their windows with the
exact templates. "diagonal" and "local" measure their response under a mask with holes and uneven
noise, with that weighting: exactly, and on pairs of skies with opposite signals.
"""

import warnings

import numpy as np
from paper_setup import paper_sections

import dshape
from dshape.files.maps.write import write_map
from dshape.pipeline.result.assemble import estimator_of
from dshape.pipeline.result.triplets import Calibration
from dshape.templates.ideal import template_values, whitened
from dshape.templates.triples import sample_triples
from dshape.templates.triplets import triplet_templates
from validation.common import command_line, row, toy_survey

AT_2048 = [
    *(f"running-local:n={n}" for n in (-1, -0.5, 0.5, 1)),
    *(f"feature:omega={w},phase={p}" for w in (10, 30, 60) for p in (0, "pi/2")),
    "feature:omega=160,phase=0",  # just short of the warning
    *(f"resonance:C={c},phase={p}" for c in (3, 10) for p in (0, "pi/2")),
]
LMAX, PAIRS, DRAWS = 256, 3, 3
# Every k is an eighth of the paper's, so these features are those of 30 and 60 Mpc.
AT_256 = [
    *(f"running-local:n={n},pivot=0.006" for n in (-0.5, 0.5)),
    *(f"feature:omega={w},phase=0" for w in (240, 480)),
    "resonance:C=10,phase=0",
]
SIGNAL_TO_NOISE = 0.3  # whose cube, which a pair does not cancel, is negligible


def ideal_responses(directory, names):
    """Return each fit's mean for its direct template, summed over a sample of its own."""
    run, fitter = dshape.Run(directory), dshape.Measurement.load(directory)._triplet_fitter
    group, outputs = run._group, run._group.templates.outputs
    estimator = estimator_of(run._store, group, run._last.request, outputs, ())
    calibration, weights = Calibration(group, estimator, (), run._store), []
    for model in map(dshape.Template, names):
        weights.append(calibration.one_fit(fitter.windowed.scales.coefficients(model)).weights)
    weights, weight = np.array(weights), group.observation.weight
    apart = whitened(triplet_templates(group.templates, group.binning), weight)
    places = np.array([group.templates.span(name).start for name in names])
    direct = whitened(group.templates.part(np.sort(places)), weight)
    order, total = np.argsort(np.argsort(places)), np.zeros(len(names))
    triples = sample_triples(2, group.templates.lmax, 2**17, seed=27)
    for start in range(0, len(triples), 256):
        some = triples[start : start + 256]
        left = template_values(apart, some, weights.shape[1]) @ weights.T
        total += np.vecdot(left, template_values(direct, some, len(names))[:, order], axis=0)
    return total * run._last.request.f_sky


def errors(options):
    config = paper_sections(2048) | {"estimator": {"direct": AT_2048, "fisher_samples": 2**16}}
    config["cluster"] = {"workers": options.workers}
    shape = dshape.Measurement.load(dshape.forecast(config, options.out / "forecast"))
    fit, direct = shape.fit(*AT_2048), shape.fit_direct(*AT_2048).sigma
    columns = {
        "error over the direct one": fit.sigma / direct,
        "the same, as the fit estimates it": fit.information**-0.5,
        "the same from the bins": shape.without_triplets().fit(*AT_2048).sigma / direct,
        "response": ideal_responses(options.out / "forecast", AT_2048),
    }
    print(*columns, sep=" | ")
    for name, *values in zip(AT_2048, *columns.values(), strict=True):
        row(name, values)


def write_pairs(survey, folder, amplitudes):
    """Write skies in the order (pair, template, sign), unless they are there."""
    config, step = (
        {"experiment": survey["experiment"], "monte_carlo": {"seed": 27}},
        2 * len(AT_256),
    )
    if not (folder / f"{step * PAIRS - 1}.fits").exists():
        gaussian = dshape.simulate(config, PAIRS).compute(scheduler="sync").values
        for index, signal in enumerate(amplitudes.items()):
            plus = (
                dshape.simulate(config, PAIRS, fnl=dict([signal])).compute(scheduler="sync").values
            )
            for n, pair in enumerate(zip(plus, 2 * gaussian - plus, strict=True)):
                for sign, maps in enumerate(pair):
                    write_map(folder / f"{step * n + 2 * index + sign}.fits", maps, "TE")
    return {"files": str(folder / "{n}.fits"), "covariance": {"first": 0, "last": step * PAIRS - 1}}


def masked(options):
    sections, folder = paper_sections(LMAX), options.out / "masked"
    survey = toy_survey(folder, LMAX, 40.0, {"T": 320.0, "E": 20.0})
    config = survey | {"binning": sections["binning"] | {"k_min": 1e-4}}
    config |= {"cluster": {"workers": options.workers}, "estimator": {"direct": AT_256}}
    quick = config | {"binning": {"k_min": 1e-3, "k_max": 1e-3, "per_octave": 1}}
    sigma = dshape.forecast(quick, folder / "forecast").direct_error.sel(template=AT_256).values
    fnl = SIGNAL_TO_NOISE * sigma
    config |= {
        "simulations": write_pairs(survey, folder / "skies", dict(zip(AT_256, fnl, strict=True))),
        "weighting": {"method": options.case},
        # The skies of a pair must not feed each other's linear term, which cancels in their ratio.
        "estimator": {"direct": AT_256, "linear_term": "full"},
        "monte_carlo": {"n_linear": 0, "n_covariance": 2 * len(AT_256) * PAIRS, "n_fisher": DRAWS},
    }
    result = dshape.run(config, folder / options.case).sel(template=AT_256)
    fitter = dshape.Measurement.load(result)._triplet_fitter
    white = fitter.likelihood.whiten(
        np.array([fitter.predict(dshape.Template(name)).values for name in AT_256])
    )

    def responses(estimates):
        skies = np.reshape(estimates, (PAIRS, len(AT_256), 2, len(AT_256)))
        return np.einsum("ptt->pt", skies[:, :, 0] - skies[:, :, 1]) / (2 * fnl)

    ours = responses(fitter.simulations() @ white.T / np.vecdot(white, white))
    direct = responses(result.direct_simulations.values)
    ratio = ours.mean(axis=0) / direct.mean(axis=0)
    scatter = (ours - ratio * direct).std(axis=0, ddof=1) / direct.mean(axis=0) / PAIRS**0.5
    print(*AT_256, sep=" | ")
    row("on injected skies", ours.mean(axis=0), ours.std(axis=0, ddof=1) / PAIRS**0.5)
    row("the same over the direct estimator's", ratio, scatter)
    exact = [dshape.Run(folder / options.case).fit(name, draws=DRAWS) for name in AT_256]
    row("exact", *np.hstack([[fit.normalisation, fit.normalisation_error] for fit in exact]))


def main():
    parser = command_line(__doc__)
    parser.add_argument("case", choices=["errors", "diagonal", "local"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", dshape.DshapeWarning)
    (errors if options.case == "errors" else masked)(options)


if __name__ == "__main__":
    main()
