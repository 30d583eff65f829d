"""Time, memory, and how far two pictures differ."""

import ctypes
import gc
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

_Result = TypeVar("_Result")
_CHILD = """
import pathlib, pickle, sys, warnings, bpy, voxlume
warnings.simplefilter("ignore")
voxlume.register()
path = pathlib.Path(sys.argv[1])
work, arguments = pickle.loads(path.read_bytes())
path.write_bytes(pickle.dumps(work(*arguments)))
"""


def best_of(runs: int, work: Callable[[], _Result]) -> tuple[float, _Result]:
    """The shortest time in seconds, which noise disturbs least, and the last result."""
    best = float("inf")
    for _ in range(runs):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def best_in_turns(rounds: int, *works: Callable[[], Any]) -> list[float]:
    """The shortest time of each. In turns, a noisy moment does not fall on one of them alone."""
    times = [[best_of(1, work)[0] for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def in_own_process(work: Callable[..., _Result], *arguments: Any) -> _Result:
    """For `peak_memory`. Not by multiprocessing, whose child would inherit bpy's module path."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(pickle.dumps((work, arguments)))
        subprocess.run([sys.executable, "-c", _CHILD, path], check=True, stdout=subprocess.DEVNULL)
        result: _Result = pickle.loads(path.read_bytes())
        return result


def _status_bytes(name: str) -> int:
    lines = Path("/proc/self/status").read_text("ascii").splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))


def peak_memory() -> int:
    """The most bytes that this process has held. Linux only, as are the next two."""
    return _status_bytes("VmHWM")


def held_memory() -> int:
    """Without what is free, and only kept by the allocator."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _status_bytes("VmRSS")


def with_added_memory(work: Callable[[], _Result]) -> tuple[int, _Result]:
    """How many bytes more than before the process held at its peak."""
    before = held_memory()
    Path("/proc/self/clear_refs").write_text("5", "ascii")  # Resets the peak.
    result = work()
    return peak_memory() - before, result


def block_difference(image: np.ndarray, reference: np.ndarray) -> float:
    """The summed difference of 8 x 8 block means, over the reference's sum."""
    rows, columns = image.shape[0] // 8, image.shape[1] // 8
    ours, theirs = (
        pixels[: rows * 8, : columns * 8, :3].reshape(rows, 8, columns, 8, 3).mean(axis=(1, 3))
        for pixels in (image, reference)
    )
    return float(np.abs(ours - theirs).sum() / theirs.sum())


def require(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"Wrong result, so no time is reported: {what}")
