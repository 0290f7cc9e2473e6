import re
from pathlib import Path

import pytest
from inference.synthetic import like_planck

import dshape

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text(encoding="utf-8")


def test_the_recipes_run_and_the_bispectrum_is_the_local_one(monkeypatch):
    monkeypatch.setattr(dshape.Measurement, "load", lambda _: like_planck())
    names = {}
    for example in re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S):
        exec(example, names)
    assert names["fit"].fnl == pytest.approx(names["planck"].fit("local").fnl)
