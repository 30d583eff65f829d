"""The CUDA device: the kernels compiled by NVRTC and launched through CuPy."""

import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.progress import checkpoint
from ..base.units import format_bytes
from ..kernels.modules import BLOCK_SIZE, Module, modules
from ..kernels.source import kernels, kernels_on
from .base import Array, Device
from .cupy_setup import NotCompiledError
from .wavefront import run_wavefront

_ITEMS_PER_LAUNCH = 1 << 22
_RAYS_PER_MULTIPROCESSOR = 1 << 13
_OLDEST_DRIVERS = {11: 450, 12: 525, 13: 580}
"""The oldest NVIDIA driver for each major version of CUDA."""
_USABLE_MEMORY = 0.8  # The rest is for the image, and for Blender's own viewport.
_SORT_BYTES_PER_ITEM, _SORT_BYTES = 34, 4 << 20  # Keys and indices twice over, and counters.


class GpuError(VoxlumeError):
    """The GPU has failed in a way that CuPy does not report as its own."""


class CardTooSmallError(MemoryLimitError, GpuError):
    """The work does not fit the GPU's memory. The CPU may still have room."""


def is_gpu_failure(error: Exception) -> bool:
    return isinstance(error, MemoryError | GpuError) or type(error).__module__.startswith("cupy")


def explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the GPU ran out of memory"
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    first = lines[0] if lines else type(error).__name__
    if first.startswith("cudaErrorInsufficientDriver"):
        major = sys.modules["cupy"].cuda.driver.get_build_version() // 1000
        needed = (
            f"version {_OLDEST_DRIVERS[major]}" if major in _OLDEST_DRIVERS else f"CUDA {major}"
        )
        return f"there is no NVIDIA driver, or it is older than {needed}"
    return "there is no NVIDIA GPU" if first.startswith("cudaErrorNoDevice") else first


def load_module(cupy: Any, module: Module) -> dict[str, Any]:
    """Returns a module's kernels by name. CuPy compiles it, unless it is in CuPy's cache."""
    compiled = cupy.RawModule(code=module.source, options=module.options)
    return {name: compiled.get_function(name) for name in module.kernels}


class CudaDevice(Device):
    """The first GPU, which is current in every thread that has not chosen another."""

    shares_items = True

    def __init__(self, cupy: Any, loaded: Sequence[Module] | None = None) -> None:
        """The device has the kernels of the `loaded` modules, by default of all."""
        runtime = cupy.cuda.runtime
        self.name, self.xp = f"CUDA ({runtime.getDeviceProperties(0)['name'].decode()})", cupy
        major, rest = divmod(runtime.driverGetVersion(), 1000)
        self.description = (
            f"{runtime.memGetInfo()[1] / 2**30:.0f} GB, compute capability "
            f"{cupy.cuda.Device(0).compute_capability}, a driver for CUDA {major}.{rest // 10}"
        )
        super().__init__()
        self._users, self._accelerators, self._lock = 0, list[int](), threading.Lock()
        self._functions: dict[str, Any] = {}
        for module in loaded or modules():
            self._functions |= load_module(cupy, module)
        self.has_all_kernels = len(self._functions) == len(kernels_on("CUDA"))
        multiprocessors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, 0)
        self.most_rays = _RAYS_PER_MULTIPROCESSOR * multiprocessors
        """The most items of unknown cost in one launch. They fill the card many times over."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Turns off CUB, which CuPy would compile for three seconds for each kind of reduction."""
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
    def within_memory(self, limit_mb: float, held_bytes: int = 0) -> Iterator[float]:
        """Gives the limit in MB, lowered to what the card can hold.

        The driver reserves the threads' stacks at a kernel's first launch, and keeps them. The
        self-check has launched the kernel with the largest, so they are not counted as free.
        """
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        usable = _USABLE_MEMORY * (free + held_bytes) / 2**20
        try:
            yield min(limit_mb, usable)
        except MemoryLimitError as error:
            if limit_mb <= usable or isinstance(error, CardTooSmallError):
                raise
            room = format_bytes(free + held_bytes)
            raise CardTooSmallError(f"the GPU has {room} free. {error}") from None

    def sort(self, values: Array, bits: range) -> Array:
        with self._sorting(len(values)):
            values.sort()
        self._check_order(values[:-1] <= values[1:])
        return values

    def argsort(self, values: Array) -> Array:
        with self._sorting(len(values)):
            order = self.xp.argsort(values, kind="stable")
        ordered = values[order]
        is_stable = (ordered[:-1] == ordered[1:]) & (order[:-1] < order[1:])
        self._check_order((ordered[:-1] < ordered[1:]) | is_stable)
        return order

    @contextmanager
    def _sorting(self, count: int) -> Iterator[None]:
        """Shields a Thrust sort from errors: CuPy 13 ends the process for most, and ignores one.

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
    def _check_order(are_in_order: Array) -> None:
        # CuPy's `all` runs on one multiprocessor, and its `min` on all of them.
        if len(are_in_order) and not are_in_order.view(np.uint8).min():
            raise MemoryError  # Another program has taken the memory in between.

    def is_alive(self) -> bool:
        """Whether the GPU still works. After a kernel's fault, it fails until the process ends."""
        try:
            self.synchronize()
        except RuntimeError:
            return False
        return True

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array.get())

    def download_picture(self, pixels: Array) -> np.ndarray:
        """Downloads into page-locked memory, which the card writes directly and CuPy reuses."""
        memory = self.xp.cuda.alloc_pinned_memory(pixels.nbytes)
        return pixels.get(
            out=np.frombuffer(memory, pixels.dtype, pixels.size).reshape(pixels.shape)
        )

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def give_back_memory(self) -> None:
        """Frees the blocks that CuPy keeps for itself, as Blender's viewport may need them."""
        for pool in (self.xp.get_default_memory_pool(), self.xp.get_default_pinned_memory_pool()):
            with suppress(RuntimeError):  # After a fault, every call fails.
                pool.free_all_blocks()

    def address_of(self, array: Array) -> int:
        return int(array.data.ptr)

    def trace_paths(self, features: int, count: int, arguments: Mapping[str, Any]) -> None:
        if count and not run_wavefront(
            self, self.start, self.most_rays, features, count, arguments
        ):
            raise GpuError("its paths do not end")

    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None:
        """Runs a kernel in short launches, as a display driver resets the GPU after two seconds."""
        step = self.most_rays if kernels()[kernel].is_batched else _ITEMS_PER_LAUNCH
        for first in range(0, count, step):
            if first:
                self.synchronize()
                checkpoint()
            self.start(kernel, packed, range(first, min(first + step, count)))

    def start(self, kernel: str, packed: np.ndarray, items: range) -> None:
        """Launches a kernel for some items, and does not wait for it."""
        if kernel not in self._functions:
            raise NotCompiledError
        # CuPy passes a NumPy array of one item by value. With named fields, that takes far longer.
        struct: np.ndarray = np.ndarray(1, f"V{packed.itemsize}", packed)
        arguments = struct, np.uint32(items.start), np.uint32(items.stop)
        if items:
            self._functions[kernel]((-(-len(items) // BLOCK_SIZE),), (BLOCK_SIZE,), arguments)
