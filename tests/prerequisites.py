"""Tests that need what pip cannot install."""

import os

import pytest


def unavailable(reason, variable):
    """Skip the test, or fail it on a machine that should have it all.

    That is where `variable` is 1, and in continuous integration unless it is 0.
    """
    if os.environ.get(variable, "1" if os.environ.get("CI") == "true" else "0") == "1":
        pytest.fail(f"{reason}; set {variable}=0 to skip such tests", pytrace=False)
    pytest.skip(reason)
