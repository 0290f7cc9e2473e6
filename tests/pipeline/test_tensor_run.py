"""Runs through the band tensor: later templates, hidden sky, and the number of draws."""

import dataclasses
import json
import shutil
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import healpy
import numpy as np
import pytest
import tiny_run as tiny
from estimator.engine import cubic_of
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeWarning
from dshape._errors import DshapeError
from dshape.estimator import fisher, grid, numerator
from dshape.estimator.draws import left_job, probes, responses, right_job
from dshape.estimator.jobs import cubic_job, numerator_q_job
from dshape.estimator.numerator import inner_products, linear_term, soft_job
from dshape.estimator.tensor import tensor_job
from dshape.pipeline.graph.fisher import reported_noise
from dshape.pipeline.inputs.analysis import read_analysis
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.pipeline.store.groups import save_group
from dshape.pipeline.store.request import recorded
from dshape.sky.alm import alm_lmax, resize
from dshape.templates import band_search

STANDARD = ["local", "equilateral", "orthogonal"]
STORED = Path(__file__).parents[1] / "stored"


def test_a_smooth_template_comes_from_the_stored_tensors_and_meets_no_sky(tmp_path, client):
    tiny.run(out := tmp_path / "run", client, estimator={"direct": STANDARD})
    direct = {"direct": [*STANDARD, "constant"]}
    with tiny.watching() as done, mock.patch.object(chunks, "read", wraps=chunks.read) as read:
        added = tiny.run(out, client, estimator=direct).sel(template="constant")
    assert not {"cubic", "q-batch", "q-mean"} & {unit.stage for unit in done}
    names = {call.args[1].array for call in read.call_args_list}
    assert not {"weighted/covariance.zarr", "weighted/linear.zarr"} & names
    fresh = tiny.run(tmp_path / "fresh", client, estimator=direct).sel(template="constant")
    assert added.direct_distance < 1e-3
    # The two are each within their tolerance, which is a square.
    offsets = (added.direct_simulations - fresh.direct_simulations) / fresh.direct_fisher_error
    assert 0 < abs(offsets).max() < 0.2


@pytest.mark.parametrize(("term", "serves"), [(None, True), ("full", False)])
def test_a_run_says_whether_an_added_template_meets_the_skies(
    term, serves, tmp_path, client, capsys
):
    tiny.run(tmp_path, client, estimator={"direct": STANDARD, "linear_term": term})
    config = tiny.config(estimator={"direct": [*STANDARD, "constant"]})  # which keeps its term
    with tiny.without_figure(), tiny.watching() as done:
        dshape.run(config, tmp_path, client=client)
    said = capsys.readouterr().err
    assert ("The stored band tensors serve constant" in said) == serves
    assert ("A pass over the stored skies is needed for constant" in said) != serves
    assert ("q-batch" in {unit.stage for unit in done}) != serves


@pytest.mark.parametrize("kind", ["added", "joined"])
def test_a_template_that_was_added_for_another_basis_is_refused(kind, tmp_path, client):
    out, direct = tiny.copy_of_reference(tmp_path), {"direct": ["local", "constant"]}
    tiny.run(out, client, estimator=direct)
    groups, expected = tiny.groups(out), tiny.stored_result(out)
    stale = groups.joined if kind == "joined" else groups.added[0]
    stale.templates.basis.duals[..., 0] *= -1
    save_group(Store(out), stale)
    with pytest.raises(DshapeError, match=f"{stale.key.folder} was made for another band basis"):
        tiny.run(out, client, estimator=direct)
    shutil.rmtree(out / "store" / stale.key.folder)
    tiny.assert_same(tiny.run(out, client, estimator=direct), expected)


def test_the_tensor_is_the_triple_product_of_the_filtered_sky_and_gives_the_numerators():
    run = dshape.Run(tiny.reference())
    basis, tensor, sky = run.basis(), run.tensor(), run.weighted().values.astype(complex)
    summed = (basis.templates * tensor.sum("term")).sum(["a", "b", "c"]) / 6
    assert tiny.difference(summed, run.result.numerator.values) < 1e-4
    alm = (basis.filters.values[..., healpy.Alm.getlm(tiny.LMAX)[0]] * sky).sum(axis=1)
    maps = np.array([healpy.alm2map(one, 64) for one in alm])
    expected = np.einsum("ap,bp,cp->abc", maps, maps, maps) * healpy.nside2pixarea(64)
    assert tiny.difference(tensor.sel(term="cubic"), expected) < 2e-3
    local = (basis.direct_templates * tensor).sum() / 6
    assert float(local) == pytest.approx(run.result.direct_numerator.item(), rel=1e-3)
    assert (tensor.a_lmax.values == basis.function_lmax.values).all()


def test_a_run_with_no_tensor_says_why(tmp_path):
    for ask in dshape.Run.tensor, dshape.Run.basis:
        with pytest.raises(dshape.InputError, match="began before format 6"):
            ask(dshape.Run(STORED / "format_5" / "run"))
    out = tiny.copy_of_reference(tmp_path)
    shutil.rmtree(tiny.stored_path("tensor/linear", out))
    with pytest.raises(dshape.InputError, match="not stored yet"):
        dshape.Run(out).tensor(1)


def test_the_tensor_of_a_run_with_the_full_linear_term_is_only_the_cubic_one():
    with pytest.warns(DshapeWarning, match="only the cubic term"):
        assert dshape.Run(tiny.reference("full")).tensor().term.values.tolist() == ["cubic"]


def test_a_soft_term_that_ends_below_lmin_is_said_to_be_none(tmp_path, client, monkeypatch):
    monkeypatch.setattr(numerator, "ALWAYS_SOFT", 4)
    with pytest.warns(DshapeWarning, match="ends at l = 4, below experiment.lmin"):
        result = tiny.run(tmp_path, client, experiment={"lmin": 5}, binning={"k_min": 4e-4})
    assert result.linear_term == "none"
    assert not result.linear_term_noise.any()
    assert (result.simulations == result.simulations_cubic).all()


def test_lost_tensors_are_made_again(tmp_path, client):
    shutil.rmtree(tiny.stored_path("tensor", out := tiny.copy_of_reference(tmp_path)))
    tiny.assert_same(tiny.run(out, client))
    assert tiny.difference(dshape.Run(out).tensor(2), dshape.Run(tiny.reference()).tensor(2)) < 1e-5


def test_pair_sums_of_another_layout_are_made_again(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    (path,) = out.glob("store/groups/*/pair_mean/*.zarr")
    values = tiny.stored_array("pair_mean/*", out)
    for lost in path, tiny.stored_path("tensor/linear", out), *out.glob("store/groups/*/linear"):
        shutil.rmtree(lost)
    chunks.write(Store(out), Entry(str(path.relative_to(out / "store"))), np.r_[values[:9], values])
    with pytest.warns(DshapeWarning, match="pair_mean.* is damaged"):
        tiny.assert_same(tiny.run(out, client))


def draws_of(result):
    return json.loads(result.configuration)["monte_carlo"]["n_fisher"]


def test_a_run_takes_the_draws_that_the_noise_of_its_first_calls_for(tmp_path, client, monkeypatch):
    free, reference = {"n_fisher": None}, tiny.reference()
    store = Store(reference)
    noise = reported_noise(tiny.group(reference), recorded(store).request, store)
    one = tiny.run(tiny.copy_of_reference(tmp_path / "one"), client, monte_carlo={"n_fisher": 1})
    assert noise == pytest.approx(one.fisher_error_uncertainty.median().item())

    monkeypatch.setattr(fisher, "_WANTED", noise / 2.5**0.5)
    monkeypatch.setattr(fisher, "_NOISE_LMAX", 0)  # so that it begins with one
    with tiny.watching() as done:
        result = tiny.run(out := tmp_path / "run", client, monte_carlo=free)
    assert draws_of(result) == 3
    assert Counter(unit.stage for unit in done)["fisher-left"] == 3 * len(tiny.group(out).chunks)
    with tiny.watching() as done:
        tiny.assert_same(tiny.run(out, client, monte_carlo=free), result)
        tiny.assert_same(tiny.run(out, client, monte_carlo={"n_fisher": 3}), result)
    assert not done
    assert dshape.Run(out).status().state == "finished"


def test_a_coarse_run_takes_ten_draws_in_one_graph(tmp_path, client):
    with mock.patch.object(client, "get", wraps=client.get) as get:
        assert draws_of(tiny.run(tmp_path, client, monte_carlo={"n_fisher": None})) == 10
    assert get.call_count == 1


@pytest.mark.parametrize(
    ("method", "banded", "lmax", "draws"),
    [
        ("diagonal", True, 1024, 1),
        ("exact", True, 1024, 4),
        ("diagonal", False, 1024, 4),
        ("diagonal", False, 2048, 1),
    ],
)
def test_the_first_draws_follow_the_weighting_and_the_age_of_a_run(method, banded, lmax, draws):
    group = tiny.group(tiny.reference())
    basis = group.templates.basis if banded else None
    templates = dataclasses.replace(group.templates, lmax=lmax, basis=basis)
    group = dataclasses.replace(
        group, observation=group.observation.weighted_by(method), templates=templates
    )
    analysis = read_analysis(tiny.config(monte_carlo={"n_fisher": None}), forecast=False)
    assert analysis.continuing(None, group).request.n_fisher == draws


def test_a_tolerance_that_needs_too_many_functions_goes_without(tmp_path, client, monkeypatch):
    monkeypatch.setattr(band_search, "_MOST_FUNCTIONS", (3, 0))
    result = tiny.run(tmp_path, client, estimator={"tolerance": 0.99e-2})  # not a cached one
    assert tiny.group(tmp_path).templates.basis is None
    reference = tiny.stored_result(tiny.reference())
    assert (
        abs((result.simulations_cubic - reference.simulations_cubic) / result.fisher_error).max()
        < 0.5
    )
    with pytest.raises(dshape.InputError, match="too tight"):
        dshape.Run(tmp_path).tensor()


@pytest.fixture(scope="module")
def patch(tmp_path_factory, client):
    """A run on a quarter of the sky, at the lowest lmax that leaves out the rest."""
    nside, lmax, out = 256, 520, tmp_path_factory.mktemp("patch")
    experiment = {"fields": "T", "lmax": lmax, "nside": nside, "beam_fwhm_arcmin": 10.0}
    config = {
        "experiment": experiment | {"noise_uk_arcmin": {"T": 40.0}},
        "binning": {"k_min": 1e-3, "k_max": 0.032, "per_octave": 1, "k3_min": 0.012},
        "estimator": {"direct": ["equilateral", "orthogonal", "point-sources", "isw-lensing"]},
        "monte_carlo": {"n_linear": 2, "n_covariance": 0, "n_fisher": 1},
    }
    mask = np.dot([0.64, 0.48, 0.6], healpy.pix2vec(nside, np.arange(12 * nside**2))) > 0.5
    data = {"map": dshape.simulate(config), "mask": {"array": mask, "ordering": "ring"}}
    with tiny.without_figure(), warnings.catch_warnings(action="ignore", category=DshapeWarning):
        dshape.run(config | {"data": data}, out, client=client, progress=False)
    return out


def test_leaving_out_the_hidden_sky_changes_no_numerator(patch):
    """ISW-lensing would be off by thousands of its errors."""
    group, run = tiny.group(patch), dshape.Run(patch)
    templates, result, sky = group.templates, run.result, run.weighted().values
    errors = np.sqrt(np.r_[np.diag(result.fisher), np.diag(result.direct_fisher)])
    found = tiny.stored_array("cubic/data-*", patch)[0]
    assert 0 < abs((found - cubic_of(templates)(sky)) / errors).max() < 0.03
    whole = tensor_job(templates, 2, False, True)
    assert group.job(tensor_job, 2, False, True).work < whole.work
    sums, pairs = group.pair_sums, whole(tiny.stored_array("weighted/linear", patch))[1] / 2
    tensor = sums.linear_tensors(
        sums.products(sky[None], pairs.__getitem__), group.contraction.entries
    )
    offsets = group.contraction(tensor[0]) - tiny.stored_array("linear/*/data-*", patch)[0]
    assert 0 < abs(offsets / errors)[templates.held].max() < 0.03
    q = (run.q() / 6 - run.q_mean() / 2).compute(scheduler="synchronous").values
    offsets = inner_products(sky[None], q)[0] - result.numerator.values
    assert abs(offsets / errors[: len(q)]).max() < 0.01


@pytest.mark.parametrize("name", ["equilateral", "orthogonal"])
def test_a_template_whose_terms_cancel_keeps_its_terms_outside_the_tensor(name, patch):
    """As it is with the full linear term, and if a basis does not hold it."""
    group, run = tiny.group(patch), dshape.Run(patch)
    templates, own, sky = group.templates, group.templates.span(name), run.weighted().values
    skies, views = tiny.stored_array("weighted/linear", patch), (group.observation.seen, None)
    linear = []
    for make in numerator_q_job, partial(soft_job, cubic=False):
        mean = np.subtract(*(make(templates, own, 2, seen=seen)(skies)[1] / 2 for seen in views))
        linear += [*linear_term(resize(sky, alm_lmax(mean))[None], mean)]
    cubic = np.subtract(*(cubic_job(templates, own, 1, seen)([sky])[0] for seen in views))
    assert (
        abs(np.vstack([*linear, cubic])).max() * run.result.direct_fisher_error.sel(template=name)
        < 0.03
    )


def test_the_shortcuts_of_both_q_change_no_response(patch):
    """With the same probes, so that only what the shortcuts add is noise."""
    group = tiny.group(patch)
    templates, observation = group.templates, group.observation
    alpha, inverse = probes(observation.weight, np.random.default_rng(0))
    weighted = [observation.weighting.response(field) for field in alpha]

    def response(seen):
        left, right = (
            np.vstack([make(templates, chunk, seen)(skies)[1] for chunk in group.chunks])
            for make, skies in ((left_job, weighted), (right_job, inverse))
        )
        right = np.array([observation.weighting.response(q) for q in right])
        draw, *splits = responses(left, right)
        return np.diag(draw), np.linalg.norm(np.diagonal(splits, 0, 1, 2), axis=0)

    found, noise = response(observation.seen)
    with mock.patch.object(grid, "_EXACT_DEGREE", 10**6):
        exact = response(None)[0]
    assert (noise < 0.03 * exact).all()
    assert 0 < abs((found - exact) / noise).max() < 3
    assert np.median(abs(found / exact - 1)) < 2e-3
