"""The CUDA device: the kernels compiled by NVRTC and launched through CuPy."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

import numpy as np

from ..errors import MemoryLimitError, VoxlumeError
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
_USABLE_MEMORY = 0.8  # The rest is for the image, and for Blender's own viewport.
_SORT_BYTES_PER_ITEM, _SORT_BYTES = 34, 4 << 20  # Keys and indices twice over, and counters.


class GpuError(VoxlumeError):
    """The GPU has failed in a way that CuPy does not report as its own."""


class CardTooSmallError(MemoryLimitError, GpuError):
    """The CPU may still have room."""


def is_gpu_failure(error: Exception) -> bool:
    return isinstance(error, MemoryError | GpuError) or type(error).__module__.startswith("cupy")


def explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the GPU ran out of memory"
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    first = lines[0] if lines else type(error).__name__
    return _ADVICE.get(first.partition(":")[0], first)


class CudaDevice(Device):
    """Uses the first GPU, which is current in every thread that has not chosen another."""

    samples_per_launch = 1

    def __init__(self, cupy: Any, on_compile: Callable[[], None] = lambda: None) -> None:
        runtime = cupy.cuda.runtime
        self.name = f"CUDA ({runtime.getDeviceProperties(0)['name'].decode()})"
        self.xp, self.memory_mb = cupy, runtime.memGetInfo()[1] / 2**20
        major, rest = divmod(runtime.driverGetVersion(), 1000)
        self.description = (
            f"{self.memory_mb / 1024:.0f} GB, compute capability "
            f"{cupy.cuda.Device(0).compute_capability}, a driver for CUDA {major}.{rest // 10}"
        )
        super().__init__()
        self._users, self._accelerators, self._lock = 0, list[int](), threading.Lock()
        on_compile()
        module = cupy.RawModule(code=source_text(), options=NVRTC_OPTIONS)
        self._functions = {name: module.get_function(name) for name in kernels()}
        self.expect_new_rays()

    def expect_new_rays(self) -> None:
        self._rays_per_launch = dict.fromkeys(kernels(), _FIRST_RAYS)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """CuPy would compile CUB for each kind of reduction, at three seconds each."""
        core = self.xp._core
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._accelerators = core.get_reduction_accelerators()
                core.set_reduction_accelerators([])
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    core.set_reduction_accelerators(self._accelerators)

    @contextmanager
    def within_memory(self, limit_mb: float) -> Iterator[float]:
        own = _USABLE_MEMORY * self.memory_mb
        try:
            yield min(limit_mb, own)
        except MemoryLimitError as error:
            if limit_mb <= own or isinstance(error, CardTooSmallError):
                raise
            raise CardTooSmallError(
                f"the GPU has {self.memory_mb / 1024:.3g} GB. {error}"
            ) from None

    def sort(self, values: Array, bits: range) -> Array:
        with self._sorting(len(values)):
            values.sort()
        self._check_order((values[:-1] <= values[1:]).all())
        return values

    def argsort(self, values: Array) -> Array:
        with self._sorting(len(values)):
            order = self.xp.argsort(values, kind="stable")
        found = values[order]
        is_stable = (found[:-1] == found[1:]) & (order[:-1] < order[1:])
        self._check_order(((found[:-1] < found[1:]) | is_stable).all())
        return order

    @contextmanager
    def _sorting(self, count: int) -> Iterator[None]:
        """Thrust must meet no error: CuPy 13 ends the process for most, and ignores one.

        So an earlier fault is brought out first, and so is a lack of memory. The block that is
        allocated goes back to the pool, where Thrust finds it.
        """
        self.synchronize()
        self.xp.empty(_SORT_BYTES_PER_ITEM * count + _SORT_BYTES, np.uint8)
        try:
            yield
        except RuntimeError as error:  # As CuPy 14 passes them on.
            raise GpuError(explain(error)) from None

    @staticmethod
    def _check_order(is_sorted: Array) -> None:
        if not is_sorted:  # Another program has taken the memory in between.
            raise MemoryError

    def is_alive(self) -> bool:
        """After a fault in a kernel, every call fails until the process ends."""
        try:
            self.synchronize()
        except RuntimeError:
            return False
        return True

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array.get())

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def give_back_memory(self) -> None:
        """CuPy keeps freed blocks for itself, and Blender's viewport may need them."""
        for pool in (self.xp.get_default_memory_pool(), self.xp.get_default_pinned_memory_pool()):
            with suppress(RuntimeError):  # After a fault, every call fails.
                pool.free_all_blocks()

    def address_of(self, array: Array) -> int:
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
