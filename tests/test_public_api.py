import dataclasses
import inspect
import re
import subprocess
import sys
from functools import cached_property

import pytest

import dshape

# Released programs rely on these: add to the lists, but never remove or rename.
NAMES = """
    Binning Cosmology DshapeError DshapeWarning Experiment Fit InputError Measurement Run
    Significance Template connect exchange_shape forecast look_elsewhere plan plot run
    scale_dependence scan scan_exchange simulate
"""
PLOTS = """
    contours error_comparison errors scale_errors scale_signal_to_noise scan_map scan_maps
    signal_to_noise squeezed_limit summary
"""
SECTIONS = ("Parameters", "Attributes", "Returns", "Raises", "Warns", "Notes", "Examples")


def public_objects():
    for module in (dshape, dshape.plot):
        for name in module.__all__:
            value = getattr(module, name)
            yield name, value
            members = vars(value).items() if inspect.isclass(value) else ()
            for key, member in members:
                kinds = property | cached_property | classmethod
                if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, kinds)):
                    yield f"{name}.{key}", getattr(value, key)


def test_the_public_names_are_those_promised():
    assert sorted(dshape.__all__) == NAMES.split()
    assert sorted(dshape.plot.__all__) == PLOTS.split()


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
