"""Tests that need programs which pip cannot install."""

import os

import pytest


def unavailable(reason, variable):
    """Skip the test, or fail it where `variable` is 1 because the machine should have it all."""
    if os.environ.get(variable) == "1":
        pytest.fail(f"{reason}, but {variable}=1", pytrace=False)
    pytest.skip(reason)
