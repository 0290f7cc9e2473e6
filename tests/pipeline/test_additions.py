"""Direct templates come and go, and a run's stored work stays."""

import shutil

import numpy as np
import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401

import dshape

FEATURE = ["feature:omega=800,phase=0", "feature:omega=800,phase=pi/2"]


def run(out, client, direct, linear_term=None, **changes):
    with tiny.watching() as done:
        estimator = {"direct": direct, "linear_term": linear_term}
        return tiny.run(out, client, estimator=estimator, **changes), done


@pytest.mark.parametrize("linear_term", [None, "full"])
def test_added_templates_agree_with_a_fresh_run_and_cost_no_stored_work(
    tmp_path, client, linear_term
):
    out, direct = tiny.copy_of_reference(tmp_path, linear_term), ["constant", "local", *FEATURE]
    before, reference = tiny.entries(out), tiny.stored_result(out)
    run(out, client, ["constant"], linear_term)
    tiny.assert_kept(before, out)
    before = tiny.entries(out)
    added, done = run(out, client, direct, linear_term)
    tiny.assert_kept(before, out)
    assert not any(unit.simulation for unit in done)
    assert added["estimate"].equals(reference["estimate"])
    fresh, _ = run(tmp_path / "fresh", client, direct, linear_term)
    assert list(added["template"].values) == direct
    sigma = fresh["direct_error"]
    # The two sets of templates are each within their tolerance, which is a square.
    assert abs((added["direct_numerator"] - fresh["direct_numerator"]) * sigma).max() < 0.1
    scale = np.outer(sigma, sigma)
    assert abs((added["direct_fisher"] - fresh["direct_fisher"]) * scale).max() < 0.1
    assert abs((added["direct_simulations"] - fresh["direct_simulations"]) / sigma).max() < 0.2
    known = added["cross_fisher"].notnull().all("bin")
    assert known.values.tolist() == [False, True, False, False]


def test_removing_and_restoring_compute_nothing_and_additions_follow_the_run(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    first, _ = run(out, client, ["local", "constant"])
    removed, done = run(out, client, [])
    assert not done
    assert "template" not in removed.dims
    restored, done = run(out, client, ["local"])
    assert not done
    tiny.assert_same(restored)
    moved = shutil.move(out, tmp_path / "moved")
    again, done = run(moved, client, ["local", "constant"])
    assert not done
    tiny.assert_same(again, first)
    more, done = run(moved, client, ["constant"], monte_carlo={"n_covariance": 4})
    assert more["direct_simulations"].shape == (4, 1)
    assert sum(bool(unit.simulation) for unit in done) == 1


def test_an_interrupted_addition_resumes(tmp_path, client):
    out, direct = tiny.copy_of_reference(tmp_path), {"direct": ["local", "constant", "cib"]}
    whole = tiny.run(shutil.copytree(out, tmp_path / "whole"), client, estimator=direct)
    for stage in ("cubic", "fisher-right"):
        tiny.stop_after(stage, out, client, estimator=direct)
        status = dshape.Run(out).status()
        assert status.state == "stopped"
        assert status.tasks["gather"][0] < status.tasks["gather"][1]
        assert status.seconds_left > 0
    tiny.assert_same(tiny.run(out, client, estimator=direct), whole)


def test_a_refused_formula_leaves_the_run_as_it_was(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    with pytest.raises(dshape.InputError, match="not finite"):
        run(out, client, ["separable:log(k1 - 0.01)"])
    assert dshape.Run(out).status().state == "finished"
    assert len(list(out.glob("store/groups/*"))) == 1
