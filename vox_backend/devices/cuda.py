"""The CUDA device: the kernels compiled by NVRTC and launched through CuPy."""

import ctypes
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, files
from typing import Any

import numpy as np

from ..kernels.source import kernels, source_text
from ..progress import checkpoint
from .base import Array, Device

# Without fused multiply-add, the voxelizer rounds as it does on the CPU.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")
_BLOCK_SIZE = 128
# A display driver resets the GPU when one launch takes about two seconds.
_ITEMS_PER_LAUNCH = 1 << 22
_RAYS_PER_LAUNCH = 1 << 20


def load_nvrtc_wheel() -> None:
    """CuPy 13 finds NVRTC in a CUDA Toolkit, but in its wheel only once that is loaded."""
    with suppress(PackageNotFoundError):
        for file in files("nvidia-cuda-nvrtc-cu12") or ():
            if re.fullmatch(r"(lib)?nvrtc[\w-]*\.(so[\d.]*|dll)", file.name):
                ctypes.CDLL(str(file.locate()))


class CudaDevice(Device):
    """Uses the first GPU, which is current in every thread that has not chosen another."""

    def __init__(self, cupy: Any) -> None:
        load_nvrtc_wheel()
        self.xp = cupy
        super().__init__()
        self.name = f"CUDA ({cupy.cuda.runtime.getDeviceProperties(0)['name'].decode()})"
        module = cupy.RawModule(code=source_text(), options=NVRTC_OPTIONS)
        self._functions = {name: module.get_function(name) for name in kernels()}

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array.get())

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def _address_of(self, array: Array) -> int:
        return int(array.data.ptr)

    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None:
        step = _RAYS_PER_LAUNCH if kernels()[kernel].is_batched else _ITEMS_PER_LAUNCH
        for first in range(0, count, step):
            if first:
                self.synchronize()
                checkpoint()
            end = min(first + step, count)
            blocks = -(-(end - first) // _BLOCK_SIZE)
            # CuPy passes a NumPy array of one record by value, and a Python int as 64 bits.
            arguments = (packed, np.int32(first), np.int32(end))
            self._functions[kernel]((blocks,), (_BLOCK_SIZE,), arguments)
