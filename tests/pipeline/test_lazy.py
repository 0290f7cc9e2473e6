import itertools
import pickle
from pathlib import Path
from unittest import mock

import dask
import healpy
import numpy as np
import pytest
import tiny_run as tiny
import xarray as xr
from manual import examples
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape._errors import DshapeError, InputError
from dshape.estimator.jobs import numerator_q_job
from dshape.estimator.numerator import linear_term
from dshape.pipeline import description
from dshape.pipeline import lazy as _lazy
from dshape.pipeline.store.directory import Store

ARRAYS = ["simulations", "fields", "q", "q_mean", "weighted"]
SINGLE = 1e-4


@pytest.fixture(scope="module")
def run():
    return dshape.Run(tiny.reference())


def dot(alm, q):
    return ((alm.conj() * q).real * xr.where(q.m > 0, 2, 1)).sum(["field", "lm"])


@pytest.mark.parametrize("name", ARRAYS)
def test_building_computes_nothing(run, name):
    def refuse(*arguments, **options):
        raise AssertionError

    run.status()  # reads the templates
    with dask.config.set(scheduler=refuse), mock.patch.object(_lazy.Handle, "open", refuse):
        array = getattr(run, name)()
        assert array.chunks
        assert array.name in repr(abs(array[..., :3]))
    assert len(pickle.dumps(array.data)) < 50_000


@pytest.mark.parametrize("name", ARRAYS)
def test_a_cluster_writes_each_array_to_zarr(run, name, client, tmp_path):
    with mock.patch.object(_lazy, "_CHUNK_BYTES", 5000):
        array = getattr(run, name)()
    delayed = array.to_zarr(tmp_path / "a.zarr", zarr_format=2, compute=False)
    client.compute(delayed).result()
    written = xr.open_zarr(tmp_path / "a.zarr")[array.name]
    assert (written.dims, written.dtype) == (array.dims, array.dtype)
    assert set(written.coords) == set(array.coords)
    whole = getattr(run, name)()
    if name == "fields":  # whose pixels are in the order of their chunks
        written, whole = (fields.compute().sortby(["theta", "phi"]) for fields in (written, whole))
    assert tiny.difference(written, whole.values) < SINGLE


def test_the_fields_reduce_to_the_cubic_term(run):
    """The sum that docs/reference/lazy-arrays.md gives."""
    binning = dshape.Binning(**tiny.config()["binning"])
    octaves = [run.fields(octave).compute() for octave in range(2)]
    triplets, weights = binning._terms
    sums = []
    for triplet in triplets:
        (fields,) = [fields for fields in octaves if fields.bin.max() == triplet[2]]
        orderings = len(set(itertools.permutations(triplet)))
        product = fields.sel(shell=triplet).astype(float).prod("bin")
        integral = (product * fields.r_weight * fields.pixel_weight).sum().item()
        sums.append(3 / 5 * orderings * integral)
        np.testing.assert_allclose(fields.k, binning.k_centres[fields.bin])
    assert tiny.difference(weights @ sums, tiny.stored_array("cubic/data-*")[0, :5]) < SINGLE


def test_the_fields_lie_where_their_coordinates_say(run):
    """A field is a filter in l alone, so its quadrupole is a sum of those of ã."""
    field = run.fields().isel(bin=0).compute()
    field = field.isel(r=int(abs(field).max("pixel").argmax("r")))
    np.testing.assert_allclose(field.pixel_weight.sum(), 4 * np.pi)
    sin, cos, phase = np.sin(field.theta), np.cos(field.theta), np.exp(-1j * field.phi)
    harmonics = [
        np.sqrt(5 / 16 / np.pi) * (3 * cos**2 - 1),
        -np.sqrt(15 / 8 / np.pi) * sin * cos * phase,
        np.sqrt(15 / 32 / np.pi) * (sin * phase) ** 2,
    ]
    found = np.array([(field * field.pixel_weight * y).sum().item() for y in harmonics])
    alm = run.weighted().values[:, healpy.Alm.getidx(tiny.LMAX, 2, np.arange(3))].T
    basis, found = np.vstack([alm.real, alm.imag]), np.r_[found.real, found.imag]
    assert tiny.difference(basis @ np.linalg.lstsq(basis, found)[0], found) < SINGLE


@pytest.mark.parametrize(("sky", "series", "row"), [("data", "data-*", 0), (1, "covariance", 1)])
def test_q_and_its_mean_give_the_stored_terms(sky, series, row):
    run = dshape.Run(out := tiny.reference("full"))
    cubic, linear = (tiny.stored_array(f"{term}/{series}", out) for term in ("cubic", "linear/3"))
    alm = run.weighted(sky)
    np.testing.assert_array_equal([alm.l, alm.m], healpy.Alm.getlm(tiny.LMAX))
    assert tiny.difference(dot(alm, run.q(sky)) / 6, cubic[row, :5]) < SINGLE
    assert tiny.difference(-dot(alm, run.q_mean()) / 2, linear[row, :5]) < SINGLE


def test_the_full_mean_is_that_of_each_simulation_s_q():
    job = tiny.group(out := tiny.reference("full")).job(numerator_q_job, range(5), 1)
    each = [job([sky])[1] for sky in tiny.stored_array("weighted/linear", out)]
    assert tiny.difference(dshape.Run(out).q_mean(), np.mean(each, axis=0)) < SINGLE


def test_every_simulation_feeds_the_soft_mean_and_none_meets_its_own_batch(tmp_path, client):
    with mock.patch.object(description, "batch_size", return_value=2):
        tiny.run(tmp_path, client)
    job = tiny.group(tmp_path).job(numerator_q_job, range(5), 1)  # at this lmax all is soft
    skies = np.vstack(
        [tiny.stored_array(f"weighted/{p}", tmp_path) for p in ("linear", "covariance")]
    )
    each = np.array([job([sky])[1][:5] for sky in skies])
    assert tiny.difference(dshape.Run(tmp_path).q_mean(), each.mean(axis=0)) < SINGLE
    found = tiny.stored_array("linear/*/covariance", tmp_path)[:, :5]
    for row, others in enumerate([[0, 1, 2, 5], [0, 1, 2, 5], [0, 1, 2, 3, 4]]):
        expected = linear_term(skies[3 + row][None], each[others].mean(axis=0))
        assert tiny.difference(found[row], expected[0]) < SINGLE


def test_the_mean_takes_little_more_disk_than_its_values(run):
    files = [p for p in tiny.reference().glob("store/groups/*/*_mean/*/c/**/*") if p.is_file()]
    values = tiny.stored_array("q_mean/*").nbytes + tiny.stored_array("pair_mean/*").nbytes
    assert values < sum(path.stat().st_size for path in files) < 1.1 * values


def test_the_run_is_one_graph_that_reduces_chunks_of_maps(tmp_path, client):
    with mock.patch.object(client, "get", wraps=client.get) as get:
        tiny.run(tmp_path, client)
    ((graph, _), _), *others = get.call_args_list
    assert not others
    before = graph.get_all_dependencies()
    shown = {key for key in before if key[0].startswith("simulate")}
    assert len(shown) == 3 + 3
    for stage in ("weight", "cubic", "gather", "q-mean", "linear"):
        shown = {key for key, needs in before.items() if needs & shown and key[0] == stage}
        assert shown, stage
    np.testing.assert_array_equal(
        dshape.Run(tmp_path).weighted(2), tiny.stored_array("weighted/covariance", tmp_path)[2]
    )


def test_the_scheduler_puts_the_fisher_matrix_before_all_but_the_first_skies(tmp_path, client):
    """Or their scratch files would be on the disk together."""
    ranks = {}

    def noting(unit, perform):
        tasks = dict(client.cluster.scheduler.tasks)
        ranks.update({key: task.priority[0] for key, task in tasks.items() if task.priority})
        perform()

    with tiny.around_tasks(noting):
        tiny.run(tmp_path, client)
    draws, skies = (
        [rank for key, rank in ranks.items() if key[0].startswith(stages)]
        for stages in ("fisher", ("simulate", "cubic"))
    )
    drawn = [rank for key, rank in ranks.items() if key[0].startswith("simulate")]
    assert sorted(rank > max(draws) for rank in drawn) == 3 * [False] + 3 * [True]
    assert not [rank for rank in skies if min(draws) < rank < max(draws)]


def test_one_draw_is_used_up_before_the_last_begins(tmp_path, client):
    """Or the Q of all would be on the disk together."""
    with tiny.watching() as done:
        tiny.run(tmp_path, client, monte_carlo={"n_fisher": 6})
    names = [unit.outputs[0].array for unit in done]
    used_up = max(n for n, name in enumerate(names) if "fisher-0/columns" in name)
    assert used_up < min(n for n, name in enumerate(names) if "fisher-5/left" in name)


def test_the_examples_of_the_manual_run(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").symlink_to(tiny.reference())
    exec("".join(each.text for each in examples("reference/lazy-arrays.md", "python")), names := {})
    assert tiny.difference(names["terms"].sum(["field", "lm"]), run.result.numerator) < SINGLE
    assert xr.open_zarr("fields.zarr").sizes["r"] == 4


def test_the_simulations_are_those_that_were_weighted(run):
    maps = run.simulations()
    assert maps.shape == (3, 3, 12 * tiny.NSIDE**2)
    weighting = tiny.group(tiny.reference()).observation.weighting
    assert tiny.difference(weighting(maps[2].values), run.weighted(2).values) < SINGLE


def test_what_a_run_lacks_is_explained(run, tmp_path, client):
    with pytest.raises(InputError, match="holds no run"):
        dshape.Run(tmp_path)
    with pytest.raises(InputError, match="this run has 0 to 1"):
        run.fields(2)
    with pytest.raises(InputError, match="a number below 3"):
        run.q(3)
    tiny.stop_after("cubic", tmp_path, client)
    begun = dshape.Run(tmp_path)
    assert "stopped" in repr(begun)
    np.testing.assert_array_equal(begun.weighted(), run.weighted())
    with pytest.raises(InputError, match="Q̄ is not stored"):
        begun.q_mean()
    with pytest.raises(InputError, match="No run has finished"):
        _ = begun.result


def test_an_array_never_reads_a_later_run_in_the_same_place(tmp_path, client):
    out = tiny.copy_of_reference(tmp_path)
    arrays = [getattr(dshape.Run(out), name)() for name in ARRAYS]
    Store(out).remove(out)
    tiny.stop_after("weight", out, client, monte_carlo={"seed": 4})
    for array in arrays:
        with pytest.raises(DshapeError, match="does not see this run"):
            array.compute()


def test_a_lost_part_of_the_mean_is_an_error(tmp_path):
    out = tiny.copy_of_reference(tmp_path)
    next(out.glob("store/groups/*/pair_mean/*.zarr/c/0")).unlink()
    with pytest.raises(DshapeError, match=r"soft-3-3\.zarr is missing or incomplete"):
        dshape.Run(out).q_mean().compute()
