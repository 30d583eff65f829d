"""The CUDA device: the kernels compiled by NVRTC and launched through CuPy."""

import math
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

import numpy as np

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.progress import checkpoint
from ..base.units import format_bytes
from ..kernels.modules import Module, modules
from ..kernels.source import kernels
from .base import Array, Device
from .cupy_setup import NotCompiledError

# Without fused multiply-add, the voxelizer rounds as it does on the CPU.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")
_BLOCK_SIZE = 128
_REGISTERS_PER_MULTIPROCESSOR, _MOST_THREADS_PER_MULTIPROCESSOR = 1 << 16, 2048
_ITEMS_PER_LAUNCH = 1 << 22
_SECONDS_PER_LAUNCH = 0.02  # The desktop and a cancel wait this long.
# A launch ends with a card that is nearly idle, so slow waves go several at a time all the same.
_FEWEST_WAVES, _MOST_SECONDS_PER_LAUNCH = 8, 0.2
_MOST_GROWTH = 64  # A launch's blocks are a fair sample of at most so many times their number.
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
    compiled = cupy.RawModule(code=module.source, options=NVRTC_OPTIONS)
    return {name: compiled.get_function(name) for name in module.kernels}


class CudaDevice(Device):
    """The first GPU, which is current in every thread that has not chosen another."""

    samples_per_launch, shares_items = 1, True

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
        self.has_all_kernels = len(self._functions) == len(kernels())
        multiprocessors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, 0)
        self._waves = {
            name: multiprocessors * _resident_blocks(function.num_regs)
            for name, function in self._functions.items()
        }
        """The blocks of each kernel that the card holds at once."""
        self._pace = threading.local()  # A viewport and a final render trace different rays.

    def expect_new_rays(self) -> None:
        self._pace.last = None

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
        self._check_order((values[:-1] <= values[1:]).all())
        return values

    def argsort(self, values: Array) -> Array:
        with self._sorting(len(values)):
            order = self.xp.argsort(values, kind="stable")
        ordered = values[order]
        is_stable = (ordered[:-1] == ordered[1:]) & (order[:-1] < order[1:])
        self._check_order(((ordered[:-1] < ordered[1:]) | is_stable).all())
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
    def _check_order(is_sorted: Array) -> None:
        if not is_sorted:  # Another program has taken the memory in between.
            raise MemoryError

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

    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None:
        """Runs a kernel in short launches, as a display driver resets the GPU after two seconds."""
        if kernel not in self._functions:
            raise NotCompiledError
        blocks, step = -(-count // _BLOCK_SIZE), _ITEMS_PER_LAUNCH // _BLOCK_SIZE
        if kernels()[kernel].is_batched:
            self._run_paced(kernel, count, packed)
            return
        for first in range(0, blocks, step):
            if first:
                self.synchronize()
                checkpoint()
            self._start(kernel, packed, count, range(first, min(first + step, blocks)), 1)

    def _run_paced(self, kernel: str, count: int, packed: np.ndarray) -> None:
        """Runs items whose cost depends on the scene, sizing each launch by the last one's time.

        The first is one wave, since fewer blocks would be no quicker. Its blocks come from all over
        the work, or a strip of sky would vouch for the smoke below it.
        """
        blocks, wave = -(-count // _BLOCK_SIZE), self._waves[kernel]
        work, allowed = getattr(self._pace, "last", None) or (None, wave)
        allowed = allowed if work == (kernel, count) else wave
        stride, first = 1 if blocks <= allowed else _spreading_stride(blocks), 0
        while first < blocks:
            checkpoint()
            start, turns = perf_counter(), range(first, min(first + allowed, blocks))
            self._start(kernel, packed, count, turns, stride)
            self.synchronize()
            waves = -(-len(turns) // wave)
            affordable = _affordable_waves(max(perf_counter() - start, 1e-9) / waves)
            next_blocks, first = wave * min(affordable, _MOST_GROWTH * waves), turns.stop
            # A few quick blocks at the end say little about many.
            allowed = next_blocks if len(turns) == allowed else min(next_blocks, allowed)
        self._pace.last = (kernel, count), allowed

    def _start(
        self, kernel: str, packed: np.ndarray, count: int, turns: range, stride: int
    ) -> None:
        """Launches a range of turns. kernels/lanes/compat.h says which block each turn is."""
        # CuPy passes a NumPy array of one record by value, and a Python int as 64 bits.
        arguments = (packed, *map(np.uint32, (turns.start, stride, count)))
        self._functions[kernel]((len(turns),), (_BLOCK_SIZE,), arguments)


def _affordable_waves(seconds_each: float) -> int:
    efficient = min(_FEWEST_WAVES, _MOST_SECONDS_PER_LAUNCH / seconds_each)
    return int(max(_SECONDS_PER_LAUNCH / seconds_each, efficient, 1))


def _resident_blocks(registers: int) -> int:
    """How many blocks of threads with so many registers one multiprocessor holds, at most."""
    threads = _REGISTERS_PER_MULTIPROCESSOR // max(registers, 1)
    return min(threads, _MOST_THREADS_PER_MULTIPROCESSOR) // _BLOCK_SIZE


def _spreading_stride(count: int) -> int:
    """Returns a stride whose multiples meet each of `count` places once.

    It is near the golden ratio of `count`, so that any run of multiples lies evenly.
    """
    first = round(count * (5**0.5 - 1) / 2)
    return next(stride for stride in range(first, count + 2) if math.gcd(stride, count) == 1)
