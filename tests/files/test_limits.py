"""Small files that claim to be huge are refused before any memory is taken for them."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from files.input_files import load

from dshape import InputError
from dshape.config.load import load_config, load_profile
from dshape.files.formats.tables import read_table
from dshape.inference.npz import read_npz


def assert_refused_cheaply(read, source, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(source)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def boastful(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(64)


CLAIMS = {
    (10**6, 10**6): "past the limit of 128 GB",
    (0, 10**30): "past the limit",
    (-1, 8): "header is damaged",
    (3, 12 * 8192**2): "ends before the 19327352832 bytes",
}


@pytest.mark.parametrize("shape", CLAIMS)
@pytest.mark.parametrize("packed", [False, True])
def test_an_array_that_is_not_there(tmp_path, shape, packed):
    path = tmp_path / "a.npy"
    path.write_bytes(gzip.compress(boastful(shape)) if packed else boastful(shape))
    assert_refused_cheaply(read_table, path, CLAIMS[shape])
    assert_refused_cheaply(load, {"map": path, "unit": "K", "ordering": "ring"}, CLAIMS[shape])
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED * packed) as archive:
        archive.writestr("x.npy", boastful(shape))
    assert_refused_cheaply(read_npz, tmp_path / "a.npz", f"x.npy in .*{CLAIMS[shape]}")


VALUES = {
    "lists": ("workers = " + "[" * 5000 + "]" * 5000, "deep"),
    "a few lists": ("workers = " + "[" * 100 + "]" * 100, "cluster.workers nests"),
    "tables": ("workers = " + "{a = " * 5000 + "1" + "}" * 5000, "deep"),
    "dotted key": ("a." * 50_000 + "a = 1", "deep"),
    "quoted section": ("[" + '"a b" . ' * 50_000 + "a]", "deep"),
    "decimal": ("workers = " + "9" * 5000, "300 digits"),
    "shorter": ("workers = " + "9" * 400, "cluster.workers holds an integer"),
    "hexadecimal": ("workers = 0x" + "f" * 5000, "300 digits"),
}


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize("read", [load_config, load_profile])
def test_toml_that_is_too_deep_or_too_long(tmp_path, read, name):
    line, message = VALUES[name]
    (tmp_path / "a.toml").write_text(f"[cluster]\n{line}\n")
    assert_refused_cheaply(read, tmp_path / "a.toml", f"a.toml.*{message}")


def test_a_mapping_that_holds_itself():
    section = {}
    section["lmax"] = section
    assert_refused_cheaply(load_config, {"experiment": section}, "experiment.lmax nests")
