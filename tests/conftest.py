import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the user's cache out of the tests, unless DSHAPE_CACHE names one."""
    os.environ.setdefault("DSHAPE_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def shared():
    """The folder of real Planck and WMAP data beside the checkout."""
    if not (SHARED / "sky").is_dir():
        pytest.skip("the real sky data are not in ../shared")
    return SHARED
