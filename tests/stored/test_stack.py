"""One analysis through every library. `.ci/run` repeats it with other versions of them."""

import urllib.request
from pathlib import Path

import numpy as np
import pytest
import tiny_run as tiny

import dshape
from dshape.cli import main
from dshape.cluster.client import open_client, worker_slots
from dshape.cluster.spec import ClusterConfig

STORED = Path(__file__).parent / "format_2"


def test_the_dashboard_is_drawn_and_a_users_cluster_is_measured():
    with open_client(ClusterConfig(workers=1, dashboard_port=0)) as client:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(client.dashboard_link, timeout=180) as page:
            assert b"embed_items" in page.read()  # a stub stands in for a bokeh that fails
    with tiny.cluster(workers=2) as client:
        assert worker_slots(ClusterConfig(), client) == 2


@pytest.mark.slow
def test_an_analysis_from_nothing_gives_the_stored_result(tmp_path, capsys):
    profile = tiny.write_toml(tmp_path / "here.toml", {"cluster": {"workers": 1, "tls": True}})
    out = tmp_path / "run"
    assert main(["run", str(STORED / "run.toml"), "--out", str(out), "--cluster", profile]) == 0
    found, stored = tiny.stored_result(out), tiny.stored_result(STORED / "run")
    # Another CAMB may lead to other radii, so templates agree only to the default tolerance.
    current = tiny.stored_result(STORED.with_name("format_6") / "run")
    assert (abs(found.estimate - current.estimate) < 0.1 * current.fisher_error).all()
    # Format 2's soft linear term opened fewer legs, so six simulations gave it other noise.
    offsets = (found.simulations_cubic - stored.simulations_cubic) / stored.fisher_error
    assert offsets.std() < 0.1
    np.testing.assert_allclose(found.fisher_error, stored.fisher_error, rtol=0.1)
    assert (out / "shape.png").stat().st_size > 10_000

    run = dshape.Run(out)
    terms = (run.weighted().conj() * run.q()).real * (1 + (run.q().m > 0)) / 6
    linear = (run.weighted().conj() * run.q_mean()).real * (1 + (run.q().m > 0)) / 2
    numerator = (terms - linear).sum(["field", "lm"]).compute(scheduler="synchronous")
    assert tiny.difference(numerator, found.numerator.values) < 1e-4

    measurement = dshape.Measurement.load(out).with_covariance("fisher")
    shape = measurement.evaluate("equilateral")
    sigma = (shape @ found.fisher.values @ shape) ** -0.5
    np.testing.assert_allclose(measurement.fit("equilateral").sigma, sigma, rtol=0.1)
