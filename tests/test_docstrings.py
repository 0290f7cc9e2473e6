"""The examples in every docstring of the package give what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

import dshape

ROOT = Path(dshape.__file__).parent
# Found in the text, so that an example which doctest overlooks is a failure too.
PROMPTS = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): count
    for path in sorted(ROOT.rglob("*.py"))
    if (count := sum(line.lstrip().startswith(b">>> ") for line in path.read_bytes().splitlines()))
}


def test_there_are_examples():
    assert PROMPTS


@pytest.mark.parametrize("name", PROMPTS)
def test_the_examples_of_a_module_give_what_they_show(name):
    outcome = doctest.testmod(importlib.import_module(name), verbose=False)
    assert (outcome.failed, outcome.attempted) == (0, PROMPTS[name])
