"""Variants of one analysis, run together and compared."""

import json
from collections import Counter
from pathlib import Path
from unittest import mock

import healpy
import numpy as np
import pytest
import tiny_run as tiny
from numpy.testing import assert_allclose
from scipy import stats
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeWarning, Fit, InputError, Measurement
from dshape.cli import main
from dshape.config.variants import load_variants
from dshape.inference.differences import differences
from dshape.pipeline.graph import submit

pytestmark = pytest.mark.filterwarnings("ignore::dshape.DshapeWarning")
COUNTS = {"n_linear": 0, "n_covariance": 32, "noise_seed": 0}
NAMES = ["local", "equilateral"]


def variants():
    return {
        "T": {"experiment.fields": "T"},
        "l ≤ 12 / a cut": {"experiment": {"lmax": 12}},
        "other": {"data.map": str(tiny.folder() / "sky_8.fits")},
        "free": {"estimator.marginalise": ["isw-lensing"]},
    }


def studied(out, client, chosen, **keys):
    """Return the study, the number of tasks in each stage, and the number of graphs."""
    config, done = tiny.config(monte_carlo=COUNTS | {"noise_seed": None}), Counter()

    def count(unit, perform):
        done[unit.stage] += 1
        perform()

    with (
        tiny.without_figure(),
        tiny.around_tasks(count),
        mock.patch.object(submit, "_submitted", wraps=submit._submitted) as graphs,
    ):
        options = {"templates": NAMES, "client": client, "progress": False} | keys
        return dshape.study(config, chosen, out, **options), done, graphs.call_count


@pytest.fixture(scope="module")
def first(tmp_path_factory, client):
    out = tmp_path_factory.mktemp("study")
    return out, *studied(out, client, variants())


def test_all_is_one_graph_and_an_observation_is_measured_once(first):
    out, found, done, graphs = first
    assert found.variant.values.tolist() == ["baseline", *variants()]
    assert graphs == 1
    assert len([*(out / "stores").iterdir()]) == 3
    assert done["weight"] == 3 * (1 + 32 + 2) + 1  # with the probes of two draws, and one more map
    assert found["experiment.lmax"].values.tolist() == [16, 16, 12, 16, 16]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("T", lambda: {"experiment": {"fields": "T"}}),
        ("other", lambda: {"data": {"map": str(tiny.folder() / "sky_8.fits")}}),
        ("free", lambda: {"estimator": {"marginalise": ["isw-lensing"]}}),
    ],
)
def test_a_variant_is_the_run_that_one_would_make_by_hand(first, tmp_path, client, name, changes):
    own, result = (
        first[1].sel(variant=name),
        tiny.run(tmp_path, client, monte_carlo=COUNTS, **changes()),
    )
    tiny.assert_same(tiny.stored_result(Path(own.result.item())), result)
    fit = Measurement.load(result).fit(*NAMES)
    assert_allclose([own.fnl, own.sigma], [fit.fnl, fit.sigma], 1e-9)


def test_a_difference_is_that_of_a_null_test_and_smaller_than_either_error(first):
    found = first[1]
    own, paths = found.sel(variant="l ≤ 12 / a cut"), found.result.values
    test = dshape.null_test(paths[2], paths[0], templates=NAMES).fit
    assert_allclose(own.difference - own.difference_mean, test.fnl)
    assert_allclose(
        [own.difference_sigma, own.p_value], test.to_dataframe()[["sigma", "p_value"]].T
    )
    assert (own.difference_sigma < own.sigma).all()
    assert found.difference_sigma.sel(variant=["baseline", "other"]).isnull().all()
    assert "has no error" in found.note.sel(variant="other").item()


def test_the_p_values_of_simulations_are_uniform(first):
    """Each simulation stands in for the data, and is judged by the others."""
    fits = [Measurement.load(path).fit(*NAMES) for path in first[1].result.values[:3]]

    def as_data(fit, n):
        rest = np.delete(fit.simulations, n, axis=0)
        return Fit(
            fit.names, fit.simulations[n], fit.covariance, np.eye(2), False, simulations=rest
        )

    p = [
        differences(
            {name: as_data(fit, n) for name, fit in zip(["baseline", "a", "b"], fits, strict=True)},
            NAMES,
            {"a": None, "b": None},
        )[0].p_value.values[1:]
        for n in range(32)
    ]
    for column in np.reshape(p, (32, -1)).T:
        assert stats.kstest(column, "uniform").pvalue > 0.01


def test_it_resumes_and_a_new_map_or_treatment_needs_no_simulation(first, client):
    out, found, *_ = first
    more = {
        "third": {"data.map": str(tiny.folder() / "sky_7.fits")},
        "kept": {"estimator.subtract_isw_lensing": False},
    }
    again, done, _ = studied(out, client, variants() | more)
    assert_allclose(again.fnl[:5], found.fnl)
    assert done == {"weight": 1, "cubic": 2, "gather": 2, "linear": 2, "triplets": 1}
    assert "third" in (out / "table.csv").read_text()


def test_a_foreground_shares_the_baselines_work(tmp_path, client):
    free = {"direct": ["local", "point-sources"], "marginalise": ["point-sources"]}
    found, done, _ = studied(tmp_path / "study", client, {"free": {"estimator": free}})
    assert len([*tmp_path.glob("study/stores/*/store/groups/*")]) == 1
    assert done["weight"] == 1 + 32 + 2
    for name, estimator in ("baseline", {"direct": free["direct"]}), ("free", free):
        result = tiny.run(tmp_path / name, client, monte_carlo=COUNTS, estimator=estimator)
        fit, own = Measurement.load(result).fit(*NAMES), found.sel(variant=name)
        assert_allclose([own.fnl / fit.sigma, own.sigma / fit.sigma], [fit.snr, [1, 1]], 0, 1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": {"experiment.lmx": 12}}, r"variant 'b'.*lmx.*lmax"),
        ({"b": {"experiments.lmax": 12}}, r"variant 'b'.*experiments"),
        ({"b": {"data.maks": None}}, "cannot be removed"),
        ({"b": {"experiment.lmax.T": 12}}, "no table"),
        ({"b": {"experiment": 12}}, "must be a table"),
        ({"b": {"cluster.workers": 1}}, "share one cluster"),
        ({"Baseline": {}}, "name is taken"),
    ],
)
def test_a_mistake_in_any_variant_is_refused_before_any_work(tmp_path, client, changes, message):
    with pytest.raises(InputError, match=message):
        studied(tmp_path / "study", client, {"a": {"experiment.lmax": 12}} | changes)
    assert not (tmp_path / "study").exists()


def test_a_users_files_are_never_replaced(tmp_path, client):
    (tmp_path / "table.tex").write_text("mine")
    with pytest.raises(InputError, match="not known to be dshape's"):
        studied(tmp_path, client, {})
    assert [path.name for path in tmp_path.iterdir()] == ["table.tex"]


def test_a_variant_that_fails_loses_no_other(tmp_path, client):
    def failing(unit, perform):
        if unit.stage == "weight" and unit.outputs[0].shape[:1] == (1,):  # that of T alone
            raise MemoryError("no room")
        perform()

    chosen = {"lost": {"data.map": "nothing.fits"}, "T": {"experiment.fields": "T"}}
    chosen |= {"seed": {"monte_carlo.seed": 4}}
    with tiny.without_figure(), tiny.around_tasks(failing), pytest.warns(DshapeWarning) as caught:
        found = dshape.study(tiny.config(), chosen, tmp_path, client=client, progress=False)
    assert found.fnl.notnull().all("template").values.tolist() == [True, False, False, True]
    assert "nothing.fits" in found.note.values[1]
    assert found.note.values[2] == "failed: MemoryError: no room"
    assert "same monte_carlo.seed" in found.note.values[3]
    assert any("In the variant 'T': It failed" in str(one.message) for one in caught)
    assert len(dshape.plot.study(found, "experiment.fields").axes) == 3


def test_the_command_prints_the_table(tmp_path, client, capsys):
    healpy.write_map(tmp_path / "whole.fits", np.ones(12 * tiny.NSIDE**2))
    config = tiny.write_toml(tmp_path / "sky.toml", tiny.config())
    (tmp_path / "variants.toml").write_text('["$x_1 %"]\ndata.mask = "whole.fits"\n')
    command = [
        "study",
        config,
        str(tmp_path / "variants.toml"),
        "--out",
        str(out := tmp_path / "out"),
    ]
    with mock.patch("dshape.cluster.client.default_client", return_value=client):
        assert main([*command, "--against", "data.mask", "--template", "local", "--quiet"]) == 0
    assert "$x_1 %" in capsys.readouterr().out
    assert r"\$x\_1 \%" in (out / "table.tex").read_text()
    assert (out / "against.png").stat().st_size > 10_000
    (page,) = out.glob("variants/*x_1*/report.html")
    result = tiny.stored_result(page.parent)
    assert json.loads(result.configuration)["monte_carlo"]["noise_seed"] == 0


@pytest.mark.parametrize("kind", ["arrays", "numbers", "later"])
def test_variants_with_other_simulations_share_no_skies(tmp_path, client, kind):
    skies = dshape.simulate(tiny.sky_config(), 12).compute(scheduler="synchronous")
    own, other = ({"files": skies[order].drop_vars("sim")} for order in (slice(6), slice(6, None)))
    changes = {"simulations": other}
    if kind == "numbers":
        own, changes = tiny.own_simulations(), {"monte_carlo": {"n_linear": 5}}
    elif kind == "later":
        changes = {"simulations": {"files": skies[[0, 1, 2, 3, 7, 8]].drop_vars("sim")}}
    by_hand = tiny.run(tmp_path / "hand", client, **{"simulations": own} | changes)
    for _ in range(2):
        with tiny.without_figure():
            config, out = tiny.config(simulations=own), tmp_path / "study"
            found = dshape.study(config, {"v": changes}, out, client=client, progress=False)
        tiny.assert_same(tiny.stored_result(Path(found.result.values[1])), by_hand)


def test_a_difference_that_the_simulations_do_not_mimic_says_so(first, client):
    sky = dshape.simulate(tiny.sky_config(), 2).compute(scheduler="synchronous")[1]
    chosen = {
        "gain": {"experiment.calibration": 1.03},
        "array": {"data.map": sky, "estimator.marginalise": ["isw-lensing"]},
    }
    found = studied(first[0], client, chosen)[0]
    assert found.p_value.sel(variant="gain").isnull().all()
    assert "changes experiment.calibration" in found.note.values[1]
    assert "its maps differ" in found.note.values[2]
    assert found["data.map"].values[2] == "the array of array"


def test_a_part_of_a_table_is_changed_only_by_a_key_in_quotes(tmp_path):
    config, path = (
        tiny.config(experiment={"calibration": {"T": 1.0, "E": 1.1}}),
        tmp_path / "v.toml",
    )
    path.write_text("[a]\nexperiment.calibration.T = 1.01\n")
    with pytest.raises(InputError, match=r"unclear whether experiment\.calibration keeps E"):
        load_variants(config, path)
    path.write_text('[a]\n"experiment.calibration.T" = 1.01\n')
    assert load_variants(config, path)[0]["a"].experiment.calibration.E == 1.1
