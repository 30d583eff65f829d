"""Compiles a probe for this processor, and runs it on all cores."""

import ctypes
import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from vox_backend.kernels import compiler
from vox_backend.kernels.source import source_text

from ..places import ROOT

_ITEMS_PER_CALL = 4096


@cache
def _library(name: str) -> ctypes.CDLL:
    own = Path(__file__).with_name(f"{name}.cpp").read_text("utf-8")
    # The product's own kernels are not exported, and so never compiled.
    source = source_text().replace("EXPORT i32 name(", "static i32 name(") + own
    suffix = compiler.TARGETS[compiler.host_platform()].suffix
    path = ROOT / "build" / "probes" / f"{hashlib.sha256(source.encode()).hexdigest()[:12]}{suffix}"
    if not path.exists():
        compiler.compile_library(source, path, ["-mcpu=native"])
    return ctypes.CDLL(str(path))


def run_probe(name: str, function: str, count: int, *arrays: np.ndarray) -> None:
    """Calls `function(first, count, arrays...)` of `name`.cpp for ranges of the items."""
    call = getattr(_library(name), function)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]

    def work(first: int) -> None:
        call(first, min(_ITEMS_PER_CALL, count - first), *pointers)

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(work, range(0, count, _ITEMS_PER_CALL)))
