"""A changed request computes only what it changes, and a changed input is refused."""

import functools
import json
import os
import re
import shutil
from collections import Counter
from unittest import mock

import healpy
import numpy as np
import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape._errors import DshapeError, InputError
from dshape._format import FORMAT_VERSION
from dshape.pipeline import description
from dshape.pipeline import lazy as _lazy
from dshape.pipeline import run as _run
from dshape.pipeline.graph import skies, submit
from dshape.pipeline.store import chunks, groups, handle
from dshape.pipeline.store.directory import Store

SINGLE = 2e-5  # sums in single precision, taken in another order
MORE = {"n_linear": 5, "n_covariance": 4, "n_fisher": 3}


def stages_of(out, client, **changes):
    """Run, and return the result and the number of tasks of each stage."""
    with tiny.watching() as done:
        result = tiny.run(out, client, **changes)
    return result, Counter(unit.stage for unit in done)


def snapshot(directory):
    files = (path for path in directory.rglob("*") if path.is_file() and path.name != "lock")
    return {path: path.read_bytes() for path in files}


@pytest.fixture
def out(tmp_path):
    return tiny.copy_of_reference(tmp_path)


CHUNKS = 3  # the bins, the local template and ISW-lensing
DRAW = {"weight": 1, "soft-modes": 11, "gather": 1} | {
    f"fisher-{part}": CHUNKS for part in ("left", "right", "columns")
}
# The band tensor and ISW-lensing each have their own tasks.
ONE_MAP = {"weight": 1, "cubic": 2, "gather": 2, "linear": 1, "triplets": 1}
EVERY_SKY = {"linear": 4, "triplets": 2}  # with a new soft term, for the data and the simulations


@pytest.fixture(scope="module")
def larger(tmp_path_factory, client):
    """Give the directory of a fresh run with `MORE`, for either linear term."""

    @functools.cache
    def of(linear_term):
        out = tmp_path_factory.mktemp("larger")
        tiny.run(out, client, monte_carlo=MORE, estimator={"linear_term": linear_term})
        return out

    return of


def test_a_finished_run_needs_no_cluster(out):
    with mock.patch.object(submit, "open_client", side_effect=AssertionError):
        tiny.assert_same(tiny.run(out, None))


def test_raising_each_count_computes_only_what_it_adds(out, client, larger):
    """A batch that grows is transformed again, but no sky is weighted twice."""
    _, stages = stages_of(out, client, monte_carlo={"n_covariance": 4})
    assert stages == {"weight": 1, "cubic": 2, "gather": 2, "q-mean": 2} | EVERY_SKY
    assert stages_of(out, client, monte_carlo={"n_covariance": 4, "n_fisher": 3})[1] == DRAW
    result, stages = stages_of(out, client, monte_carlo=MORE)
    assert stages == {"weight": 2, "q-batch": 2, "gather": 2, "q-mean": 2} | EVERY_SKY
    tiny.assert_same(result, tiny.stored_result(larger("soft")), SINGLE)


def test_a_full_mean_takes_in_only_the_new_simulations(tmp_path, client, larger):
    out = tiny.copy_of_reference(tmp_path, "full")
    assert stages_of(out, client, monte_carlo={"n_covariance": 4})[1] == ONE_MAP | {"linear": 2}
    with tiny.watching() as done:
        result = tiny.run(out, client, monte_carlo=MORE)
    stages = Counter(unit.stage for unit in done) - Counter(DRAW)
    # The triplets' linear term is the soft one, whose one batch has all five skies.
    assert stages == {"weight": 2, "q-batch": 4, "gather": 1, "q-mean": 4} | EVERY_SKY
    assert {len(unit.needs) for unit in done if unit.stage == "q-batch"} == {2, 5}
    assert {path.name for path in out.glob("store/groups/*/q_mean/*/*")} == {"5.zarr"}
    tiny.assert_same(result, tiny.stored_result(larger("full")), SINGLE)


@pytest.mark.parametrize(
    ("linear_term", "again"),
    [
        ("full", {"q-batch": CHUNKS + 1, "q-mean": CHUNKS + 1, "gather": 1} | EVERY_SKY),
        ("soft", {"q-batch": 2, "cubic": 2, "gather": 4, "q-mean": 2} | EVERY_SKY),
    ],
)
def test_lowering_the_counts_gives_the_smaller_run_and_loses_nothing(
    tmp_path, client, larger, linear_term, again
):
    out = shutil.copytree(larger(linear_term), tmp_path / "run")
    assert not stages_of(out, client, monte_carlo=MORE | {"n_fisher": 1})[1]
    result, stages = stages_of(out, client)
    assert stages == again
    smaller = tiny.reference(*["full"] * (linear_term == "full"))
    tiny.assert_same(result, tiny.stored_result(smaller), SINGLE)
    result, stages = stages_of(out, client, monte_carlo=MORE)
    assert not stages
    tiny.assert_same(result, tiny.stored_result(larger(linear_term)))


def test_a_directory_keeps_its_linear_term_until_told_otherwise(out, client):
    full = tiny.stored_result(tiny.reference("full"))
    result, stages = stages_of(out, client, estimator=tiny.FULL)
    assert stages == {"q-batch": CHUNKS, "q-mean": CHUNKS + 1} | EVERY_SKY
    tiny.assert_same(result, full, SINGLE)
    result, stages = stages_of(out, client)
    assert not stages
    assert json.loads(result.configuration)["estimator"]["linear_term"] == "full"
    tiny.assert_same(tiny.run(out, client, estimator={"linear_term": "soft"}))


def test_the_covariance_alone_feeds_the_default_term_until_it_is_too_small(out, client):
    def term(n_linear, n_covariance, **estimator):
        counts = {"n_linear": n_linear, "n_covariance": n_covariance}
        return tiny.run(out, client, monte_carlo=counts, estimator=estimator).linear_term

    assert term(3, 32, linear_term="full") == "full"
    assert term(0, 32) == "soft"
    with pytest.warns(dshape.DshapeWarning, match="has no linear term"):
        assert term(0, 31) == "none"
    assert term(0, 32, linear_term="full") == "none"
    with pytest.warns(dshape.DshapeWarning, match="has no linear term"):
        assert term(0, 32) == "none"
    assert term(3, 32) == "soft"  # "full" was the way to have none, and so is not kept


def test_other_bins_are_announced_and_leave_no_part_sums_when_given_up(out, client, capsys):
    tiny.stop_after("fisher-left", out, client, binning={"k3_min": 1e-3}, estimator=tiny.FULL)
    assert [*out.glob("store/groups/*/scratch/*")]
    tiny.assert_same(tiny.run(out, client))
    assert not [*out.glob("store/groups/*/scratch")]
    with tiny.without_figure():
        dshape.run(tiny.config(estimator={"tolerance": 0.02}), out, client=client)
    assert "The stored work has another [binning]" in capsys.readouterr().err


def test_a_second_map_reuses_the_fisher_matrix_and_the_mean_q(out, tmp_path, client):
    second = {"map": str(tiny.folder() / "sky_8.fits")}
    result, stages = stages_of(out, client, data=second)
    assert stages == ONE_MAP | {"linear": 2}
    tiny.assert_same(result, tiny.run(tmp_path / "fresh", client, data=second))
    assert not np.allclose(result.estimate, tiny.stored_result(tiny.reference()).estimate)
    result, stages = stages_of(out, client)
    assert not stages
    tiny.assert_same(result)


def test_files_are_known_by_their_contents(out, tmp_path, client):
    data = {key: shutil.copy(path, tmp_path) for key, path in tiny.config()["data"].items()}
    assert not stages_of(out, client, data=data)[1]
    shutil.copy(tiny.folder() / "sky_8.fits", data["map"])
    assert stages_of(out, client, data=data)[1]["weight"] == 1


def test_finer_units_give_the_same_result(tmp_path, client):
    """Large runs cut the outputs, the simulations and each cubic term, as this one is made to."""
    edges = groups.chunk_edges
    with (
        mock.patch.object(groups, "chunk_edges", lambda t: np.union1d(edges(t), [2])),
        mock.patch.object(description, "batch_size", return_value=2),
        mock.patch.object(skies, "_PIECE_WORK", (2e-3, 2e-3)),
        mock.patch.object(chunks, "FILE_BYTES", 5000),
    ):
        result, stages = stages_of(tmp_path, client, estimator=tiny.FULL)
    with mock.patch.object(_lazy, "_CHUNK_BYTES", 7000):  # which cuts across the stored chunks
        mean = dshape.Run(tmp_path).q_mean()
    assert mean.chunks[0] == (3, 2)
    assert stages["cubic"] > 4
    assert stages["linear"] == 2 * 3  # the bins' and the triplets'
    assert stages["q-mean"] == 2 * (CHUNKS + 1) + 1
    tiny.assert_same(result, tiny.stored_result(tiny.reference("full")), SINGLE)
    expected = dshape.Run(tiny.reference("full")).q_mean().values
    assert tiny.difference(mean, expected) < SINGLE


def other_mask(folder):
    mask = healpy.read_map(tiny.folder() / "mask.fits")
    mask[0] = 0
    healpy.write_map(folder / "mask.fits", mask)
    return {"mask": str(folder / "mask.fits")}


def transfer(folder):
    np.savetxt(folder / "transfer.txt", np.c_[np.arange(5), [1, 1, 0.99, 1, 1]])
    return {"transfer": str(folder / "transfer.txt")}


def theory(folder):
    spectra = np.load(tiny.reference() / "store/spectra.npz")
    table = np.c_[np.arange(len(spectra["tt"])), spectra["tt"] * 1.01, spectra["ee"], spectra["te"]]
    np.savetxt(folder / "theory.txt", table)
    keys = {"form": "Cl", "unit": "uK2", "columns": ["l", "TT", "EE", "TE"]}
    return {"theory": {"file": str(folder / "theory.txt"), **keys}}


def uneven_noise(folder):
    """Give the same mean level as before."""
    pixels, files = np.arange(12 * tiny.NSIDE**2), {}
    for field, level in tiny.config()["experiment"]["noise_uk_arcmin"].items():
        variance = level**2 / healpy.nside2pixarea(tiny.NSIDE, degrees=True) / 3600
        healpy.write_map(path := folder / f"{field}.fits", variance * (0.9 + 0.2 * (pixels % 2)))
        files[field] = {"file": str(path), "unit": "uK2"}
    return {"noise_variance": files, "noise_uk_arcmin": None}


@pytest.mark.parametrize(
    ("section", "keys", "name"),
    [
        ("data", other_mask, "data.mask"),
        ("data", {"mask": None}, "data.mask"),
        ("experiment", {"fields": "T"}, "experiment.fields"),
        ("experiment", {"lmin": 3}, "experiment.lmin (was 2, now 3)"),
        ("experiment", {"lmax": 15}, "experiment.lmax (was 16, now 15)"),
        ("experiment", {"beam_fwhm_arcmin": 301.0}, "experiment.beam_fwhm_arcmin"),
        ("experiment", {"pixel_window": True}, "pixel_window"),
        ("experiment", transfer, "transfer"),
        ("experiment", {"noise_uk_arcmin": {"T": 600.0, "E": 10.1}}, "experiment.noise_uk_arcmin"),
        ("experiment", uneven_noise, "experiment.noise_variance"),
        ("experiment", theory, "experiment.theory"),
        ("cosmology", {"ns": 0.97}, "cosmology.ns"),
        ("cosmology", {"YHe": 0.25}, "cosmology.YHe"),
        ("weighting", {"method": "exact"}, "weighting.method"),
        ("weighting", {"inpaint_iterations": 5}, "weighting.inpaint_iterations"),
        ("weighting", {"cg_tolerance": 1e-3}, "weighting.cg_tolerance"),
        ("monte_carlo", {"lensed": True}, "monte_carlo.lensed"),
        ("monte_carlo", {"seed": 4}, "monte_carlo.seed"),
        ("simulations", lambda _: tiny.own_simulations(), "simulations.files"),
    ],
)
def test_a_changed_input_is_refused_by_name(out, tmp_path, client, section, keys, name):
    before = snapshot(out)
    with pytest.raises(InputError, match=f"would be stale.*{re.escape(name)}"):
        tiny.run(out, client, **{section: keys(tmp_path) if callable(keys) else keys})
    assert snapshot(out) == before


@pytest.mark.filterwarnings("ignore:.* bins (hold no information|differ from the others)")
@pytest.mark.parametrize(
    "changes",
    [
        {"binning": {"k_min": 1e-4}},
        {"binning": {"k_max": 8e-4}},
        {"binning": {"per_octave": 2}},
        {"binning": {"k3_min": 0.0}},
        {"binning": {"x_min": 0.2}},
        {"binning": {"projection": "3d"}},
        {"binning": {"edges": "drop"}},
        {"binning": {"shapes": [[1.0, 1.0]]}},
        {"estimator": {"tolerance": 1e-3}},
        {"estimator": {"radii": "greedy"}},
    ],
    ids=str,
)
def test_other_bins_take_the_weighted_skies_and_lose_nothing(out, tmp_path, client, changes):
    before, changes = tiny.entries(out), changes | {"monte_carlo": {"n_fisher": 1}}
    with tiny.watching() as done:
        result = tiny.run(out, client, **changes)
    assert Counter(unit.stage for unit in done)["weight"] == 1  # the probes of the draw
    tiny.assert_same(result, tiny.run(tmp_path / "fresh", client, **changes))
    result, stages = stages_of(out, client)
    assert not stages
    tiny.assert_same(result)
    tiny.assert_kept(before, out)


def test_a_forecast_does_not_replace_a_measurement(out, client):
    before = snapshot(out)
    with pytest.raises(InputError, match="would be stale"):
        dshape.forecast(tiny.config(), out, client=client)
    assert snapshot(out) == before


def test_simulation_files_may_move_but_not_change_values_or_purpose(tmp_path, client):
    folder, out = shutil.copytree(tiny.folder(), tmp_path / "skies"), tmp_path / "run"
    own = {"files": str(folder / "sky_{n}.fits")}
    tiny.stop_after("q-mean", out, client, simulations=tiny.own_simulations())
    weighted = tiny.entries(out)
    tiny.stop_after("linear", out, client, simulations=own)
    tiny.assert_kept(weighted, out)
    before = snapshot(out)
    with pytest.raises(InputError, match=r"simulations.covariance: simulation 0 is now .*sky_4"):
        tiny.run(out, client, simulations=own, monte_carlo={"n_linear": 4})
    stamp = (folder / "sky_1.fits").stat().st_mtime_ns
    os.utime(shutil.copy(folder / "sky_8.fits", folder / "sky_1.fits"), ns=(stamp, stamp + 10**9))
    with pytest.raises(InputError, match=r"simulations.linear: simulation 1 is now .*sky_1"):
        tiny.run(out, client, simulations=own)
    assert snapshot(out) == before


def test_a_weighting_that_ran_out_of_steps_can_be_given_more(tmp_path, client):
    def run(steps):
        counts = {"n_linear": 0, "n_covariance": 0}
        weighting = {"method": "exact", "cg_max_iterations": steps}
        tiny.stop_after("weight", tmp_path, client, weighting=weighting, monte_carlo=counts)

    with pytest.raises(DshapeError, match="cg_max_iterations = 1"):
        run(1)
    tiny.wait_until_idle(client)
    Store(tmp_path).write("cubic/finished.npz")
    before = tiny.entries(tmp_path)
    run(1000)
    tiny.assert_kept(before, tmp_path)


def test_too_little_memory_is_refused_before_anything_is_made(tmp_path):
    with pytest.raises(InputError, match=r"needs at least .* raise cluster.memory"):
        tiny.run(tmp_path / "run", None, cluster={"memory": "300MB"})
    assert not list(tmp_path.iterdir())


def test_a_run_that_is_refused_for_its_templates_can_be_changed_in_place(tmp_path, client):
    with (
        mock.patch.object(_run, "peak_memory", return_value=1e15),
        pytest.raises(InputError, match="needs at least"),
    ):
        tiny.run(tmp_path, client, monte_carlo={"seed": 4})
    tiny.assert_same(tiny.run(tmp_path, client))


@pytest.mark.parametrize("name", ["manifest.json", "request.json"])
def test_a_newer_format_is_refused(out, client, name):
    (out / "store" / name).write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    before = snapshot(out)
    for attempt in (lambda: tiny.run(out, client), lambda: dshape.Run(out).status()):
        with pytest.raises(
            InputError, match=rf"format version {FORMAT_VERSION + 1}.*upgrade dshape"
        ):
            attempt()
    assert snapshot(out) == before


def test_a_worker_with_other_code_stores_nothing(tmp_path, client):
    with (
        mock.patch.object(handle, "CODE", "that of the worker"),
        pytest.raises(DshapeError, match="A worker runs other dshape code"),
    ):
        tiny.run(tmp_path, client)
    assert not Store(tmp_path).holds_work()
    tiny.assert_same(tiny.run(tmp_path, client))
