"""Do features come back, and has their radial rule converged? python -m validation.features OUT."""

import dataclasses

import numpy as np

import dshape
from dshape.experiment import ideal_weight
from dshape.files.maps.write import write_map
from dshape.models.registry import STANDARD
from dshape.templates import pieces as direct
from dshape.templates.camb import lensed_spectra, transfer_functions
from dshape.templates.ideal import matrix_power, template_values
from dshape.templates.triples import choose_triples
from validation.closure import ONE_BIN
from validation.common import command_line, toy_survey

LMAX, PAIRS, DRAWS = 256, 8, 8
INJECTED = {"feature": ("omega", 300, "200:400:5"), "resonance": ("C", 10, "7:13:5")}
PHASE, FNL = 1.0, 100.0  # small enough that the cube, which a pair does not cancel, is negligible
LIMITS = ["feature:omega=2000,phase=0", "resonance:C=30,phase=0", "constant", *STANDARD]


def write_pairs(survey, folder):
    """Write skies with opposite signals, from templates 100 times closer than the estimator's."""
    config = {"experiment": survey["experiment"], "estimator": {"tolerance": 1e-5}}
    labels = [f"{name}:{key}={at},phase={PHASE}" for name, (key, at, _) in INJECTED.items()]
    count = 2 * PAIRS * len(labels)
    if not (folder / f"{count - 1}.fits").exists():
        signals = [None, *({label: FNL} for label in labels)]
        skies = [dshape.simulate(config, PAIRS, fnl=fnl) for fnl in signals]
        gaussian, *injected = (sky.compute(scheduler="sync").values for sky in skies)
        pairs = np.stack([injected, 2 * gaussian - np.array(injected)], axis=2)
        for number, maps in enumerate(pairs.reshape(count, *gaussian.shape[1:])):
            write_map(folder / f"{number}.fits", maps, "TE")
    return {"files": str(folder / "{n}.fits"), "covariance": {"first": 0, "last": count - 1}}


def responses(folder, workers):
    survey = toy_survey(folder, LMAX, 30.0, {"T": 200.0, "E": 10.0})
    grids = [f"{name}:{key}={grid}" for name, (key, _, grid) in INJECTED.items()]
    config = survey | {
        "simulations": write_pairs(survey, folder),
        "binning": ONE_BIN,
        # The linear term averages to zero in a pair, and "full" with no simulations leaves it out.
        "estimator": {"direct": grids, "linear_term": "full"},
        "monte_carlo": {"n_linear": 0, "n_covariance": 4 * PAIRS, "n_fisher": DRAWS},
        "cluster": {"workers": workers},
    }
    result = dshape.run(config, folder / "run", progress=False)
    skies = result["direct_simulations"].values.reshape(len(INJECTED), PAIRS, 2, -1)
    for (name, (key, at, _)), own in zip(INJECTED.items(), skies, strict=True):
        halves = [("template", half) for half in (own[:, 0] - own[:, 1]) / (2 * FNL)]
        scans = [dshape.scan_frequencies(result.assign(direct_estimate=h), name) for h in halves]
        fnl, phase = np.transpose([[s[v].sel({key: at}) for v in ("fnl", "phase")] for s in scans])
        response = fnl * np.cos(phase - PHASE)
        label = {"template": f"{name}:{key}={at},phase=0"}
        label["template2"] = label["template"]
        noise = float((result["direct_fisher_standard_error"] / result["direct_fisher"]).sel(label))
        error = np.hypot(response.std(ddof=1) / np.sqrt(PAIRS), noise)
        peaks = [float(scan["snr"].idxmax()) for scan in scans]
        print(f"{name}: response {response.mean():.3f} ± {error:.3f}", end=", ")
        print(f"phase {phase.mean():.3f} for {PHASE}, peaks at {key} = {peaks}", flush=True)


def convergence():
    """Compare the exact rule with one of half the step, whose even part is a fifth wider."""
    cosmology, k_max = dshape.Cosmology(), direct.direct_k_max(LMAX)
    noise = {"T": 40.0, "E": 70.0}
    experiment = dshape.Experiment.white("TE", LMAX, beam_fwhm_arcmin=5, noise_uk_arcmin=noise)
    root = matrix_power(ideal_weight(experiment, lensed_spectra(cosmology, LMAX)), 0.5)
    setting = cosmology, transfer_functions(cosmology, LMAX, k_max), "TE", root
    triples = choose_triples(2, LMAX, 8192, seed=3)

    def values(pieces):
        return sum(template_values([p.exact(*setting).whitened()], triples, 1) for p in pieces)

    for label in LIMITS:
        pieces = direct.pieces_of({label: 0}, cosmology, k_max, 3e-3)
        usual = values(pieces)
        finer = values([dataclasses.replace(p, reach=1.2 * p.reach, refined=True) for p in pieces])
        print(
            f"{label}: distance {((usual - finer) ** 2).sum() / (finer**2).sum():.1e}", flush=True
        )


if __name__ == "__main__":
    options = command_line(__doc__).parse_args()
    convergence()
    responses(options.out / "features", options.workers)
