import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("variables", "outcome"),
    [
        ({}, "1 skipped"),
        ({"CI": "true"}, "1 error"),
        ({"CI": "true", "DSHAPE_REQUIRE_SHARED": "0"}, "1 skipped"),
    ],
)
def test_continuous_integration_misses_the_real_data_aloud(tmp_path, variables, outcome):
    (tests := tmp_path / "checkout/tests").mkdir(parents=True)
    for name in ("conftest.py", "prerequisites.py"):
        shutil.copy(Path(__file__).with_name(name), tests)
    (tests / "test_planck.py").write_text("def test_planck(shared): pass")
    command = [sys.executable, "-m", "pytest", "-q", "-rsE"]
    environment = variables | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    ended = subprocess.run(command, cwd=tests, env=environment, capture_output=True, text=True)
    assert outcome in ended.stdout
    assert "not in ../shared" in ended.stdout
