"""Timing and reporting."""

import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")


def best_of(runs: int, work: Callable[[], _Result]) -> tuple[float, _Result]:
    """The shortest time in seconds, which noise disturbs least, and the last result."""
    best = float("inf")
    for _ in range(runs):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def require(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"Wrong result, so no time is reported: {what}")


def show(label: str, value: str) -> None:
    print(f"  {label:<52}{value}", flush=True)
