"""Runs through the band tensor: later templates, hidden sky, and the number of draws."""

import json
import shutil
from collections import Counter
from pathlib import Path
from unittest import mock

import healpy
import numpy as np
import pytest
import tiny_run as tiny
from estimator.engine import cubic_of
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape.estimator import fisher
from dshape.estimator.jobs import numerator_q_job
from dshape.estimator.numerator import inner_products
from dshape.estimator.tensor import tensor_job
from dshape.pipeline.graph.fisher import reported_noise
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.request import recorded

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


def test_the_tensor_is_the_triple_product_of_the_filtered_sky_and_gives_the_numerators():
    run = dshape.Run(tiny.reference())
    basis, tensor, sky = run.basis(), run.tensor(), run.weighted().values.astype(complex)
    numerator = (basis.templates * tensor.sum("term")).sum(["a", "b", "c"]) / 6
    assert tiny.difference(numerator, run.result.numerator.values) < 1e-4
    alm = (basis.filters.values[..., healpy.Alm.getlm(tiny.LMAX)[0]] * sky).sum(axis=1)
    maps = np.array([healpy.alm2map(one, 64) for one in alm])
    expected = np.einsum("ap,bp,cp->abc", maps, maps, maps) * healpy.nside2pixarea(64)
    assert tiny.difference(tensor.sel(term="cubic"), expected) < 2e-3
    assert (tensor.a_lmax.values == basis.function_lmax.values).all()


def test_a_run_with_no_tensor_says_why(tmp_path):
    for ask in dshape.Run.tensor, dshape.Run.basis:
        with pytest.raises(dshape.InputError, match="began before format 6"):
            ask(dshape.Run(STORED / "format_5" / "run"))
    out = tiny.copy_of_reference(tmp_path)
    shutil.rmtree(tiny.stored_path("tensor/linear", out))
    with pytest.raises(dshape.InputError, match="not stored yet"):
        dshape.Run(out).tensor(1)


def test_lost_tensors_are_made_again(tmp_path, client):
    shutil.rmtree(tiny.stored_path("tensor", out := tiny.copy_of_reference(tmp_path)))
    tiny.assert_same(tiny.run(out, client))
    assert tiny.difference(dshape.Run(out).tensor(2), dshape.Run(tiny.reference()).tensor(2)) < 1e-5


def draws_of(result):
    return json.loads(result.configuration)["monte_carlo"]["n_fisher"]


def test_a_run_takes_the_draws_that_the_noise_of_its_first_calls_for(tmp_path, client, monkeypatch):
    free, reference = {"n_fisher": None}, tiny.reference()
    store = Store(reference)
    noise = reported_noise(tiny.group(reference), recorded(store).request, store)
    one = tiny.run(tiny.copy_of_reference(tmp_path / "one"), client, monte_carlo={"n_fisher": 1})
    direct = one.direct_fisher_standard_error / one.direct_fisher / 2
    assert noise == pytest.approx(max(one.fisher_error_uncertainty.median(), direct.item()))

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


@pytest.mark.filterwarnings("ignore:.* the mask enters only as f_sky")
def test_leaving_out_the_hidden_sky_changes_no_numerator(tmp_path, client):
    """At the lowest lmax that does so. ISW-lensing would be off by thousands of its errors."""
    nside, lmax = 256, 520
    experiment = {"fields": "T", "lmax": lmax, "nside": nside, "beam_fwhm_arcmin": 10.0}
    config = {
        "experiment": experiment | {"noise_uk_arcmin": {"T": 40.0}},
        "binning": {"k_min": 1e-3, "k_max": 0.032, "per_octave": 1, "k3_min": 0.012},
        "estimator": {"direct": ["equilateral", "point-sources", "isw-lensing"], "fisher": "ideal"},
        "monte_carlo": {"n_linear": 0, "n_covariance": 0},
    }
    mask = healpy.pix2vec(nside, np.arange(12 * nside**2))[0] > 0.5
    data = {"map": dshape.simulate(config), "mask": {"array": mask, "ordering": "ring"}}
    with tiny.without_figure():
        result = dshape.run(config | {"data": data}, tmp_path, client=client, progress=False)
    group, sky = tiny.group(tmp_path), dshape.Run(tmp_path).weighted().values
    templates, seen = group.templates, group.observation.seen
    errors = np.sqrt(np.r_[np.diag(result.fisher), np.diag(result.direct_fisher)])
    found = np.r_[result.numerator, result.direct_numerator]
    assert 0 < abs((found - cubic_of(templates)(sky)) / errors).max() < 0.03
    assert (
        group.job(tensor_job, 1, True, False).work
        < 0.8 * tensor_job(templates, 1, True, False).work
    )
    # Q, and so the response, leaves out what the numerator does.
    q = numerator_q_job(templates, templates.held, 1, seen)([sky])[1]
    offsets = inner_products(sky[None], q)[0] / 6 - found[templates.held]
    assert abs(offsets / errors[templates.held]).max() < 0.01
