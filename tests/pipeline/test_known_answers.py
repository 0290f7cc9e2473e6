"""A worker whose compiled code is wrong says so, and stores nothing."""

import socket
from unittest import mock

import pytest
import tiny_run as tiny
from tiny_run import client_fixture  # noqa: F401

import dshape
from dshape import DshapeError
from dshape.estimator import packing, passes, tensor, transforms
from dshape.pipeline.graph import known_answers
from dshape.pipeline.store.directory import Store
from dshape.sky import inpaint, lensing
from dshape.templates import ideal, radial

CHECKS = known_answers.check_template_kernels, known_answers.check_map_kernels


@pytest.fixture(autouse=True)
def _as_in_a_new_process():
    for check in CHECKS:
        check()
        check.cache_clear()


def miscompiled(module, name, output, factor=1.001):
    """Have a kernel scale the argument at `output`, or its result if that is None."""
    kernel = getattr(module, name)

    def wrong(*arguments):
        result = kernel(*arguments)
        (result if output is None else arguments[output])[...] *= factor
        return result

    return mock.patch.object(module, name, wrong)


@pytest.mark.parametrize("factor", [1.001, float("nan")])
@pytest.mark.parametrize(
    ("module", "name", "output", "what"),
    [
        (radial, "_integrate", -1, "radial integrals"),
        (ideal, "_evaluate", -1, "the ideal Fisher matrix"),
        (inpaint, "_diffuse", None, "inpainting"),
        (packing, "_scatter", -1, "Q"),
        (transforms, "legendre_transform", -1, "Q"),
        (passes, "sweep", -1, "Q"),
        (passes, "sweep", -2, "cubic terms"),
        (tensor, "triple_products", -1, "the band tensor"),
        (tensor, "coarse_pair_products", -1, "pair sums"),
        (lensing, "deflect", -2, "lensing"),
    ],
)
def test_an_error_in_any_kernel_is_found(module, name, output, what, factor):
    with miscompiled(module, name, output, factor), pytest.raises(DshapeError, match=what):  # noqa: PT012
        for check in CHECKS:
            check()


def test_tiles_that_disagree_with_the_compiled_code_are_found():
    """As when code for one CPU is loaded on another."""
    grouped = passes.grouped

    def for_other_tiles(legs):
        groups = grouped(legs)
        return groups._replace(places=groups.places - groups.places % 3)

    with mock.patch.object(passes, "grouped", for_other_tiles), pytest.raises(DshapeError):
        known_answers.check_map_kernels()


def test_the_code_that_is_tried_is_the_code_that_runs(tmp_path, client):
    def forms(action):
        seen = set()
        with pytest.MonkeyPatch.context() as patch:
            for module, name in (passes, "sweep"), (ideal, "_evaluate"), (inpaint, "_diffuse"):

                def noted(*arguments, kernel=getattr(module, name), name=name):  # noqa: B008
                    seen.add((name, *map(kernel.typeof_pyval, arguments)))
                    return kernel(*arguments)

                patch.setattr(module, name, noted)
            action()
        return seen

    tried = forms(lambda: [check() for check in CHECKS])
    used = forms(lambda: tiny.run(tmp_path, client))
    assert len(used) >= 3
    assert used <= tried


def test_a_faulty_worker_stores_nothing(tmp_path, client):
    message = f"On {socket.gethostname()}, .* misses a known answer"
    with miscompiled(passes, "sweep", -2):
        with pytest.raises(DshapeError, match=message):
            tiny.run(tmp_path, client)
        tiny.wait_until_idle(client)
    assert not Store(tmp_path).holds_work()


def test_nor_does_it_make_templates(tmp_path, client, monkeypatch):
    monkeypatch.setenv("DSHAPE_CACHE", str(tmp_path / "cache"))
    with miscompiled(radial, "_integrate", -1), pytest.raises(DshapeError, match="radial integ"):
        dshape.forecast(tiny.sky_config(), client=client, progress=False)
    assert not list(tmp_path.glob("cache/templates*"))
