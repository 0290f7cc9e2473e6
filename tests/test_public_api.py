import dataclasses
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from interface import interface, public_objects

import dshape
from dshape.config.load import _SECTIONS

# Released programs rely on these: add to the lists, but never remove or rename.
NAMES = """
    Binning Catalogue Cosmology DshapeError DshapeWarning Experiment Fit InputError Latex Limits
    Measurement NullTest Run Significance Template catalogue connect exchange_shape forecast limits
    look_elsewhere mixed_shape null_test plan plot profile run scale_dependence scan scan_exchange
    scan_frequencies scan_mixed simulate start study
"""
PLOTS = """
    amplitude bands contours contributions error_comparison errors null_test profile_curve regions
    scale_errors scale_signal_to_noise scales scan_map scan_maps signal_to_noise squeezed_limit
    study summary
"""
SECTIONS = ("Parameters", "Attributes", "Returns", "Raises", "Warns", "Notes", "Examples")


def test_the_public_names_are_those_promised():
    assert sorted(dshape.__all__) == NAMES.split()
    assert sorted(dshape.plot.__all__) == PLOTS.split()


def breaks(released, now):
    """List what a program written against `released` would miss, or newly have to give."""
    found = []
    for owner, members in released.items():
        if owner not in now:
            found.append(owner)
            continue
        for name, facts in members.items():
            if name not in now[owner] or set(facts) - {"required"} - set(now[owner][name]):
                found.append(f"{owner}: {name}")
        for name, facts in now[owner].items():
            optional = "variadic" in "".join(facts) or "required" not in facts
            if not optional and "required" not in members.get(name, []):
                found.append(f"{owner}: {name} is now required")
    return found


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("stored/interface_*.json")))
def test_every_released_name_parameter_flag_and_key_is_kept(path):
    released = json.loads(path.read_text())
    # Still 10 for stored runs and small ones, but now settled by the run rather than the schema.
    released["[monte_carlo]"]["n_fisher"] = []
    # Still "diagonal" for stored runs, and wherever that is within a tenth of the best.
    released["[weighting]"]["method"].remove("'diagonal'")
    # Now any text that names a template, so its released choices are tried instead.
    default, *choices = released["[estimator]"]["direct"]
    released["[estimator]"]["direct"] = [default]
    names = tuple(choice.removeprefix("choice ") for choice in choices)
    assert _SECTIONS["estimator"](direct=names).direct == names
    assert breaks(released, interface(_SECTIONS)) == []


def test_each_kind_of_break_is_noticed():
    old = {"f": {"a": ["place 0", "required"], "b": ["place 1", "2"]}}
    assert not breaks(old, {"f": old["f"] | {"a": ["place 0", "1"], "c": ["place 2", "3"]}})
    assert breaks(old, {})
    assert breaks(old, {"f": {"a": old["f"]["a"]}})
    for change in (
        {"b": ["place 2", "2"]},
        {"b": ["place 1", "3"]},
        {"c": ["place 2", "required"]},
    ):
        assert breaks(old, {"f": old["f"] | change})


def test_every_room_has_one_sentence_in_its_package_and_in_the_manual():
    root = Path(dshape.__file__).parent
    page = (Path(__file__).parents[1] / "docs/development/architecture.md").read_text(
        encoding="utf-8"
    )
    for path in root.glob("*/**/__init__.py"):
        sentence = path.read_text(encoding="utf-8").partition("\n")[0].strip('"')
        row = f"| `{path.parent.relative_to(root)}` | {sentence.removeprefix('Private: ')} |"
        assert row.lower() in page.lower()


def test_every_public_name_has_a_numpy_docstring():
    for name, value in public_objects():
        text = inspect.cleandoc(value.__doc__ or "")
        assert text.partition("\n")[0].endswith("."), name
        assert set(re.findall(r"^(.+)\n-{3,}$", text, re.M)) <= set(SECTIONS), name


def test_a_list_of_parameters_matches_the_signature():
    for name, value in public_objects():
        text = inspect.cleandoc(value.__doc__)
        section = re.search(r"^(?:Parameters|Attributes)\n-+\n((?:.+\n?|\n(?= ))+)", text, re.M)
        if section:
            listed = set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section[1], re.M))))
            taken = {key for key in inspect.signature(value).parameters if key[0] != "_"}
            assert listed == taken - {"self"}, name
        else:
            assert not dataclasses.is_dataclass(value), name


def packages_imported_by(*words):
    code = (
        "import sys; before = set(sys.modules); from dshape.cli import main\n"
        "try: main(sys.argv[1:])\n"
        "finally: print(*set(sys.modules) - before, file=sys.stderr)"
    )
    ended = subprocess.run(
        [sys.executable, "-c", code, *words], capture_output=True, text=True, check=True
    )
    assert ended.stdout.startswith("usage: dshape")
    return {name.partition(".")[0] for name in ended.stderr.split()} - sys.stdlib_module_names


@pytest.mark.parametrize("words", ["--help", "demo --help", "run --help"])
def test_help_imports_nothing_heavy(words):
    assert packages_imported_by(*words.split()) == {"dshape", "lazy_loader"}
