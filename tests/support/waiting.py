"""Waits for other threads and processes, without a fixed sleep."""

import time

_PATIENCE_SECONDS = 180


def wait_until(condition, what):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.05)
    return result
