"""Users' directories must open, fit and resume in every later release."""

import json
import re
import shutil
from collections import Counter
from pathlib import Path

import healpy
import numpy as np
import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape._format import FORMAT_VERSION

SINGLE = 1e-4  # for sums in single precision on another machine


HERE = Path(__file__).parent
# Marginalising did not reach these, and a marginalised amplitude kept what was subtracted.
CORRECTED = {"format_2_foregrounds": ["window_function", "direct_fisher_standard_error"]}
pytestmark = pytest.mark.filterwarnings("ignore:The data hold cib", "ignore:.* rests on 3 simul")


def copied(name, tmp_path):
    return shutil.copytree(HERE / name, tmp_path / name, symlinks=True)


@pytest.fixture(params=sorted(path.name for path in HERE.glob("format_*")))
def folder(request, tmp_path):
    return copied(request.param, tmp_path)


def resume(folder, client):
    job = dshape.forecast if "forecast" in folder.name else dshape.run
    with tiny.watching() as done, tiny.without_figure():
        result = job(folder / "run.toml", folder / "run", client=client, progress=False)
    return result, Counter(unit.stage for unit in done)


def assert_holds(result, stored, folder):
    """A later release may add variables. Earlier ones stored the hybrid and the Fisher errors."""
    if stored.sizes["sim"] and "covariance_kind" not in stored.attrs:
        hybrid = dshape.Measurement.load(result).with_covariance("hybrid")
        result = result.assign(
            covariance=(("bin", "bin2"), hybrid.covariance), error=("bin", hybrid.error)
        )
        if "template" in stored.dims:
            result["direct_error"] = result.direct_fisher_error
    if folder.name in CORRECTED:
        stored = stored.drop_vars(CORRECTED[folder.name]).drop_sel(template="point-sources")
    if "template" in stored.dims:
        result = result.sel(template=stored.template)
    tiny.assert_same(result[list(stored.data_vars)], stored, SINGLE)


def test_every_format_has_a_stored_run():
    assert all((HERE / f"format_{n}").is_dir() for n in range(1, FORMAT_VERSION + 1))


@pytest.mark.filterwarnings("ignore:.* is from an earlier dshape")
def test_it_opens_and_fits(folder):
    run = dshape.Run(folder / "run")
    assert run.status().state == "finished"
    result = run.result.load()
    assert all(done == total for done, total in run.status().tasks.values())
    if result.kind == "measurement" and "foregrounds" not in folder.name:
        terms = (run.q() / 6 - run.q_mean() / 2) * run.weighted().conj() * (1 + (run.q().m > 0))
        numerator = terms.real.sum(["field", "lm"]).compute(scheduler="synchronous")
        assert tiny.difference(numerator, result.numerator.values) < SINGLE
    measurement = dshape.Measurement.load(folder / "run")
    assert measurement.covariance_kind == ("simulations" if result.sizes["sim"] else "fisher")
    measurement = measurement.with_covariance("fisher")
    if "window_function" in result:
        windowed = measurement.fit("local")
        measurement = measurement.with_windows(None)
        assert windowed.sigma != measurement.fit("local").sigma
    shape = measurement.evaluate("local")
    weights = result.fisher.values @ shape
    fit = measurement.fit("local")
    np.testing.assert_allclose(fit.fnl, weights @ result.estimate.values / (weights @ shape))
    np.testing.assert_allclose(fit.sigma, (weights @ shape) ** -0.5)


def test_it_resumes_with_nothing_to_do(folder, client):
    stored = tiny.stored_result(folder / "run")
    result, stages = resume(folder, client)
    # A run of format 6 gains its triplets, from the stored band tensors.
    assert stages == ({"triplets": 2} if folder.name.startswith("format_6") else {})
    assert_holds(result, stored, folder)


def test_new_work_fits_in_with_the_old(folder, client):
    """The random streams, the templates and Q̄ all still mean what they did."""
    stored, before = tiny.stored_result(folder / "run"), tiny.entries(folder / "run")
    lost = r"(covariance-1|fisher/1)\.npz|(covariance|draws)\.zarr/c\.1\."
    for name in [name for name in before if re.search(lost, name)]:
        (folder / "run/store" / name).unlink()
        del before[name]
    result, stages = resume(folder, client)
    counts = stages["weight"], stages["linear"], stages["gather"]
    tensors = np.array([0, 1, 1]) * any(folder.glob("run/store/groups/*/tensor"))
    if "forecast" in folder.name:
        assert stages == {"ideal-fisher": 1}
    elif "added" in folder.name:  # three groups give numerators, and two a Fisher matrix
        assert (counts - tensors).tolist() == [3, 3, 5]
    else:
        assert (counts - tensors).tolist() == [2, 1, 2]
    assert_holds(result, stored, folder)
    tiny.assert_kept(before, folder / "run")


def test_format_1_goes_on_with_its_linear_term_and_its_draws(tmp_path, client):
    folder = copied("format_1", tmp_path)
    stored, text = tiny.stored_result(folder / "run"), (folder / "run.toml").read_text()
    (folder / "run.toml").write_text(text.replace("n_fisher = 2", "n_fisher = 1"))
    with pytest.raises(dshape.InputError, match="began in format 1"):
        resume(folder, client)
    (folder / "run.toml").write_text(text.replace("n_fisher = 2", ""))
    result, stages = resume(folder, client)
    assert set(stages) == {"weight", "fisher-left", "fisher-right", "fisher-columns", "gather"}
    assert stages["gather"] == 10 - 2
    assert json.loads(result.configuration)["estimator"]["linear_term"] == "full"
    np.testing.assert_allclose(result.numerator, stored.numerator, 1e-12)


def test_format_1_resumes_with_the_tiny_weights_of_an_apodised_mask(tmp_path, client):
    folder = copied("format_1", tmp_path)
    inputs = dict(np.load(path := folder / "run/store/inputs.npz"))
    inputs["mask"][inputs["mask"] == 0] = 1e-7
    np.savez(path, **inputs)
    healpy.write_map(folder / "mask.fits", inputs["mask"][0], dtype=np.float32, overwrite=True)
    assert not resume(folder, client)[1]


def edit(path, change):
    change(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))


def test_a_result_with_a_known_fault_warns_until_it_is_run_again(tmp_path, client):
    folder = copied("format_2_foregrounds", tmp_path)
    with pytest.warns(dshape.DshapeWarning, match="windows ignore estimator.marginalise"):
        dshape.Measurement.load(folder / "run").to_npz(tmp_path / "again.npz")
    with pytest.warns(dshape.DshapeWarning, match="windows ignore estimator.marginalise"):
        dshape.Measurement.load(tmp_path / "again.npz")
    old = tiny.stored_result(folder / "run")
    config = json.loads(old.configuration)
    config["data"]["null"] = True
    with pytest.warns(dshape.DshapeWarning, match="null test has a foreground subtracted"):
        dshape.Measurement.load(old.assign_attrs(configuration=json.dumps(config)))
    resume(folder, client)
    dshape.Measurement.load(folder / "run")  # any warning is an error


def test_an_old_store_with_no_finished_task_does_its_work_once(tmp_path, client):
    folder = copied("format_2", tmp_path)
    for path in [*folder.glob("run/store/*/"), folder / "run/result.zarr"]:
        shutil.rmtree(path)
    assert resume(folder, client)[1]
    assert not resume(folder, client)[1]


def test_a_store_without_the_foregrounds_spill_keeps_its_draws_and_says_so(tmp_path, client):
    folder = copied("format_2_foregrounds", tmp_path)
    edit(folder / "run/store/manifest.json", lambda manifest: manifest.pop("cut_foregrounds"))
    assert tiny.group(folder / "run").spill is None
    with pytest.warns(dshape.DshapeWarning, match="left out the foregrounds' power"):
        resume(folder, client)


def test_format_2_with_no_linear_term_goes_on_without_one(tmp_path, client):
    """There, n_linear = 0 turned it off however many simulations the covariance had."""
    folder, counts = copied("format_2", tmp_path), {"n_linear": 0, "n_covariance": 32}
    edit(folder / "run/store/request.json", lambda content: content["request"].update(counts))
    text = (folder / "run.toml").read_text().replace("n_linear = 3", "n_linear = 0")
    (folder / "run.toml").write_text(text.replace("n_covariance = 3", "n_covariance = 32"))
    for _ in range(2):
        with pytest.warns(dshape.DshapeWarning, match="has no linear term"):
            assert resume(folder, client)[0].linear_term == "none"


@pytest.mark.parametrize("name", ["format_1", "format_2_added"])
def test_an_old_store_takes_new_templates_and_new_bins(tmp_path, client, name):
    folder = copied(name, tmp_path)
    stored, text = tiny.stored_result(folder / "run"), (folder / "run.toml").read_text()
    before = tiny.entries(folder / "run")
    (folder / "run.toml").write_text(text.replace("direct = [", "direct = ['orthogonal', "))
    more, stages = resume(folder, client)
    assert stages["weight"] == 2  # the probes, and no sky
    np.testing.assert_allclose(more.estimate, stored.estimate, SINGLE)
    kept = more.direct_numerator.sel(template=stored.template)
    np.testing.assert_allclose(kept, stored.direct_numerator, SINGLE)
    (folder / "run.toml").write_text(text.replace("k3_min = 0.0005", "k3_min = 0.001"))
    fewer, stages = resume(folder, client)
    assert stages["weight"] == 2
    assert tiny.difference(fewer.numerator, stored.numerator.values) > 0.01
    (folder / "run.toml").write_text(text)
    result, stages = resume(folder, client)
    assert not stages
    assert_holds(result, stored, folder)
    tiny.assert_kept(before, folder / "run")
