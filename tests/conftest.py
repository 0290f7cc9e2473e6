import os
from pathlib import Path

import pytest
from prerequisites import unavailable

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(config, items):
    """Give several processes the files with slow tests first, so that they end together."""
    if hasattr(config, "workerinput"):
        slow = {item.path for item in items if item.get_closest_marker("slow")}
        items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the user's cache out of the tests, unless DSHAPE_CACHE names one."""
    os.environ.setdefault("DSHAPE_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def shared():
    """The folder of real Planck and WMAP data beside the checkout."""
    if not (SHARED / "sky").is_dir():
        unavailable("the real sky data are not in ../shared", "DSHAPE_REQUIRE_SHARED")
    return SHARED
