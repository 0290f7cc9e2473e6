"""The scripts in benchmarks/ use private names, and most are too slow for any test to run."""

import importlib
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[1] / "benchmarks"
SCRIPTS = sorted(set(FOLDER.rglob("*.py")) - set(FOLDER.rglob("__init__.py")))


def module_name(path):
    return ".".join(path.relative_to(FOLDER).with_suffix("").parts)


def test_the_scripts_are_found():
    assert {"planck_scale", "validation.closure"} <= set(map(module_name, SCRIPTS))


@pytest.mark.parametrize("path", SCRIPTS, ids=module_name)
def test_every_script_imports(path):
    module = importlib.import_module(module_name(path))
    assert Path(module.__file__).resolve() == path  # and not a namesake
