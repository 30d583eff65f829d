"""The CUDA device: the kernels compiled by NVRTC and launched through CuPy."""

import ctypes
import re
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from importlib.metadata import PackageNotFoundError, files
from time import perf_counter
from typing import Any

import numpy as np

from ..kernels.source import kernels, source_text
from ..progress import checkpoint
from .base import Array, Device

# Without fused multiply-add, the voxelizer rounds as it does on the CPU.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")
_BLOCK_SIZE = 128
# A display driver resets the GPU when one launch takes about two seconds. What a ray costs depends
# on the scene, so their number follows the time that the last launch took.
_ITEMS_PER_LAUNCH = 1 << 22
_FEWEST_RAYS, _FIRST_RAYS, _MOST_RAYS = 1 << 12, 1 << 14, 1 << 18
_SECONDS_PER_LAUNCH = 0.05
_ADVICE = {
    "cudaErrorInsufficientDriver": "there is no NVIDIA driver, or it is older than version 525",
    "cudaErrorNoDevice": "there is no NVIDIA GPU",
}


def import_cupy() -> Any | None:
    """None if it is not installed."""
    with suppress(PackageNotFoundError):
        # CuPy 13 finds NVRTC in a CUDA Toolkit, but in its wheel only once that is loaded.
        for file in files("nvidia-cuda-nvrtc-cu12") or ():
            if re.fullmatch(r"(lib)?nvrtc[\d_-]*(builtins[\d_]*)?\.(so[\d.]*|dll)", file.name):
                ctypes.CDLL(str(file.locate()))
        warnings.filterwarnings("ignore", "CUDA path could not be detected")
    try:
        cupy = import_module("cupy")
    except ModuleNotFoundError as error:
        if error.name != "cupy":
            raise
        return None
    # CuPy 14 loads these lazily. Blender would set that off after it has removed the wheels.
    for name in ("cupyx", "cupy.testing"):
        getattr(sys.modules.get(name), "__dict__", None)
    return cupy


def is_gpu_failure(error: Exception) -> bool:
    """Also for a failed allocation within a sort, which is a plain MemoryError."""
    return isinstance(error, MemoryError) or type(error).__module__.startswith("cupy")


def explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the GPU ran out of memory"
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    first = lines[0] if lines else type(error).__name__
    return _ADVICE.get(first.partition(":")[0], first)


class CudaDevice(Device):
    """Uses the first GPU, which is current in every thread that has not chosen another."""

    samples_per_launch = 1

    def __init__(self, cupy: Any) -> None:
        self.name = f"CUDA ({cupy.cuda.runtime.getDeviceProperties(0)['name'].decode()})"
        self.xp = cupy
        super().__init__()
        module = cupy.RawModule(code=source_text(), options=NVRTC_OPTIONS)
        self._functions = {name: module.get_function(name) for name in kernels()}
        self._rays_per_launch = dict.fromkeys(kernels(), _FIRST_RAYS)

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array.get())

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def give_back_memory(self) -> None:
        """CuPy keeps freed blocks for itself, and Blender's viewport may need them."""
        with suppress(RuntimeError):  # After a fault, every call fails.
            self.xp.get_default_memory_pool().free_all_blocks()

    def _address_of(self, array: Array) -> int:
        return int(array.data.ptr)

    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None:
        if kernels()[kernel].is_batched:
            self._run_paced(kernel, count, packed)
            return
        for first in range(0, count, _ITEMS_PER_LAUNCH):
            if first:
                self.synchronize()
                checkpoint()
            self._start(kernel, packed, first, min(first + _ITEMS_PER_LAUNCH, count))

    def _run_paced(self, kernel: str, count: int, packed: np.ndarray) -> None:
        first = 0
        while first < count:
            checkpoint()
            start, allowed = perf_counter(), self._rays_per_launch[kernel]
            rays = min(allowed, count - first)
            self._start(kernel, packed, first, first + rays)
            self.synchronize()
            affordable = int(rays * _SECONDS_PER_LAUNCH / max(perf_counter() - start, 1e-9))
            if rays == allowed or affordable < rays:  # A few quick rays say little about many.
                self._rays_per_launch[kernel] = max(
                    _FEWEST_RAYS, min(affordable, 2 * allowed, _MOST_RAYS)
                )
            first += rays

    def _start(self, kernel: str, packed: np.ndarray, first: int, end: int) -> None:
        blocks = -(-(end - first) // _BLOCK_SIZE)
        # CuPy passes a NumPy array of one record by value, and a Python int as 64 bits.
        arguments = (packed, np.int32(first), np.int32(end))
        self._functions[kernel]((blocks,), (_BLOCK_SIZE,), arguments)
