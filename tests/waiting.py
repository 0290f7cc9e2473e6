"""Waiting for what other processes do."""

import time


def wait_for(condition, what, timeout=180):
    """Return the first true value of `condition()`. The timeout only ends a hang."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return value
