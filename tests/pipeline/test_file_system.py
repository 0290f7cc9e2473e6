"""A shared file system fails, and remembers what was absent. Neither may end or spoil a run."""

import errno
import json
import shutil
from unittest import mock

import numpy as np
import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401
from unreliable import elsewhere, first_of_each_kind, nfs

import dshape
from dshape import DshapeError
from dshape._cache import cached
from dshape.pipeline.graph import submit
from dshape.pipeline.store import chunks
from dshape.pipeline.store.directory import Store
from dshape.pipeline.store.entries import Entry
from dshape.pipeline.store.handle import Handle
from dshape.pipeline.store.request import recorded

VALUES = np.arange(12.0).reshape(4, 3)
WHOLE, CHUNK = (
    Entry("scratch/deep/whole.zarr"),
    Entry("cubic/some.zarr", ("sim", "output"), (3,), index=2),
)


def fill(store):
    chunks.declare(store, [CHUNK])
    chunks.write(store, CHUNK, VALUES[0])
    with mock.patch.object(chunks, "FILE_BYTES", 50):
        chunks.write(store, WHOLE, VALUES)
    return store


def test_a_run_outlasts_a_failure_of_each_kind_with_no_task_repeated(tmp_path, client):
    changes = {"simulations": tiny.own_simulations()}
    expected = tiny.run(tmp_path / "calm", client, **changes)
    out, config = tmp_path / "run", tiny.config(**changes)
    with (
        mock.patch.object(submit, "RETRIES", 0),
        nfs(out, tiny.folder(), rule=first_of_each_kind()) as mount,
    ):
        dshape.run(config, out, client=client, progress=False)
    tiny.assert_same(tiny.stored_result(out), expected)
    assert (out / "shape.png").stat().st_size > 10_000
    assert not list(out.rglob("*.partial"))
    failed = {operation for operation, _ in mount.failures}
    assert failed >= {"open", "create", "stat", "listdir", "mkdir", "rename", "fsync"}
    for part in (
        "sky_",
        "store/lock",
        "store/manifest",
        "store/groups",
        "result.zarr",
        "shape.png",
    ):
        assert any(name.startswith(part) for _, name in mount.failures), part


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("cubic", errno.ESTALE),
        ("cubic", errno.EMFILE),
        ("templates.npz", errno.EIO),
        ("request.json", errno.ESHUTDOWN),
        ("sky_9.fits", errno.ESTALE),
    ],
)
def test_a_lasting_failure_is_not_called_damage(tmp_path, client, number, name):
    out = tiny.copy_of_reference(tmp_path)
    config, before = tiny.config(), tiny.entries(out)

    def rule(operation, found):
        return number if operation == "open" and f"/{name}" in f"/{found}" else None

    with nfs(out, tiny.folder(), rule=rule), pytest.raises(DshapeError, match=name) as caught:
        dshape.run(config, out, client=client, progress=False)
    assert "damaged" not in str(caught.value)
    assert "delete it" not in str(caught.value)
    assert tiny.entries(out) == before


def test_a_folder_that_cannot_be_listed_does_not_pass_for_an_empty_one(tmp_path):
    store = fill(Store(tmp_path))
    with nfs(tmp_path, rule=lambda _, name: errno.EIO * name.startswith("store/")):
        for ask in (store.holds_work, lambda: store.names("cubic"), lambda: store.has(CHUNK.name)):
            with pytest.raises(DshapeError, match="keeps failing"):
                ask()


@pytest.mark.parametrize("probed", [WHOLE.name, CHUNK.name, "scratch", "cubic/some.zarr/zarr.json"])
def test_what_another_machine_stores_is_seen_at_once(tmp_path, probed):
    store = Store(tmp_path)
    (store.root / probed).parent.mkdir(parents=True)
    with nfs(tmp_path):
        assert not (store.root / probed).exists()
        with elsewhere():
            fill(Store(tmp_path))
        assert not (store.root / probed).exists()  # the fault that is modelled
        np.testing.assert_array_equal(chunks.read(store, WHOLE), VALUES)
        np.testing.assert_array_equal(chunks.read(store, CHUNK), VALUES[0])


def test_asking_for_an_entry_leaves_no_memory_of_its_absence(tmp_path):
    store = fill(Store(tmp_path))
    with nfs(tmp_path) as mount:
        assert not store.has("cubic/some.zarr/c.1.0")
        store.remove("scratch/deep/other.zarr")
    assert not mount.absent


@pytest.mark.parametrize(("entry", "name"), [(WHOLE, "c/0/0"), (CHUNK, "c.2.0")])
def test_a_file_that_goes_as_it_is_opened_is_not_read_as_blank(tmp_path, entry, name):
    store = fill(Store(tmp_path))
    path = store.root / entry.array / name

    def rule(operation, found):
        if operation == "open" and found.endswith(name):
            with elsewhere():
                path.replace(tmp_path / "gone")

    with nfs(tmp_path, rule=rule), pytest.raises(DshapeError, match="is missing"):
        chunks.read(store, entry)


def test_a_second_copy_of_a_task_leaves_the_first_result_in_place(tmp_path):
    with Store(tmp_path).leased() as lease:
        chunks.write(task := Store(tmp_path, lease), WHOLE, VALUES)
        before = tiny.entries(tmp_path)
        chunks.write(task, WHOLE, VALUES)
    assert tiny.entries(tmp_path) == before != {}
    assert not list(tmp_path.rglob("*.partial"))


def test_a_task_whose_inputs_its_twin_has_used_up_is_done(tmp_path):
    store = Store(tiny.copy_of_reference(tmp_path))
    groups, request = tiny.groups(store.directory), recorded(store).request
    shutil.move(mean := tiny.stored_path("q_mean", store.directory), tmp_path / "twin")
    (unit,) = submit.missing_units(groups, request, store)

    def overtaken(*_):
        shutil.move(tmp_path / "twin", mean)
        raise DshapeError("an input is missing")

    with store.leased() as lease:
        arguments = Handle.of(store, groups.main.observation), lease, unit, []
        with tiny.around_tasks(mock.Mock(side_effect=DshapeError)), pytest.raises(DshapeError):
            submit._perform(*arguments)
        with tiny.around_tasks(overtaken):
            assert submit._perform(*arguments) >= 0


@pytest.mark.parametrize("sizes", [[2, 3], [10**12, 3], [2, 10**12]])
def test_an_array_that_claims_terabytes_is_damaged(tmp_path, sizes):
    store = fill(Store(tmp_path))
    metadata = json.loads((path := store.root / WHOLE.array / "zarr.json").read_text())
    metadata["shape"] = [10**12, sizes[1]]
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = sizes
    path.write_text(json.dumps(metadata))
    with pytest.raises(DshapeError, match="is damaged"):
        chunks.read(store, WHOLE)


def test_a_cached_file_that_claims_terabytes_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("DSHAPE_CACHE", str(tmp_path))
    cached("kind", 1, lambda: {"x": np.zeros(10**5)})
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes().replace(b"(100000,), }      ", b"(900000000000,), }"))
    assert cached("kind", 1, lambda: {"x": VALUES})["x"] is VALUES
