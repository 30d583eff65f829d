"""The CPU device: the kernels as a shared library, run on all cores."""

import ctypes
import os
import platform
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError
from ..base.progress import checkpoint
from ..kernels import compiler
from ..kernels.source import kernels, kernels_on, source_text, variant_for
from .base import Array, Device

_LIBRARY_FOLDER = Path(compiler.__file__).with_name("lib")
_TARGET = compiler.TARGETS[compiler.host_platform()]
_BATCH_GRAIN = 1024
_SMALLEST_GRAIN = 128  # Waking a thread costs about as much as this many items.
_TURNS_BETWEEN_CHECKPOINTS = 8
_SORT_BLOCK, _DIGIT_BITS = 1 << 15, 10


def _core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _load(variant: str) -> ctypes.CDLL:
    name = compiler.library_name(source_text(), _TARGET, variant)
    # A package keeps its libraries in a folder for each version.
    path = next(_LIBRARY_FOLDER.glob(f"*/{name}"), _LIBRARY_FOLDER / name)
    if not path.exists():
        if find_spec("ziglang") is None:
            raise VoxlumeError(
                f"This copy of Voxlume has no CPU kernels for {compiler.host_platform()}. "
                "Install the package for this platform, or, in a checkout, `pip install ziglang`."
            )
        compiler.build_variant(source_text(), _TARGET, variant, _LIBRARY_FOLDER)
    return declare_kernels(ctypes.CDLL(str(path)))


def declare_kernels(library: ctypes.CDLL) -> ctypes.CDLL:
    for name in kernels_on("CPU"):
        getattr(library, name).argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_int32] * 3
    return library


def supported_variants() -> list[str]:
    """The builds that this processor can run, slowest first."""
    variants = list(_TARGET.variants)
    return variants[: _load("baseline").instruction_level() + 1] if variants[1:] else variants


class CpuDevice(Device):
    xp = np
    shares_items = False

    def __init__(self, threads: int | None = None, variant: str | None = None) -> None:
        super().__init__()
        variant = variant or supported_variants()[-1]
        self.threads = threads or _core_count()
        instructions = {"avx2": "AVX2", "avx512": "AVX-512"}.get(variant, platform.machine())
        self.name = f"CPU ({self.threads} thread{'s' * (self.threads > 1)}, {instructions})"
        self._library = _load(variant)
        # Its threads start on demand and end when the device is dropped.
        self._helpers = ThreadPoolExecutor(max(self.threads - 1, 1), "voxlume-cpu")

    def trace_paths(self, features: int, count: int, arguments: Mapping[str, Any]) -> None:
        self.launch(variant_for("trace_batch", features), count, **arguments)

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def synchronize(self) -> None:
        """Launches return only when they are done."""

    def sort(self, values: Array, bits: range) -> Array:
        """Sorts by radix, since NumPy's sort uses one thread and is slow without AVX-512."""
        if len(values) < _SORT_BLOCK:
            return super().sort(values, bits)
        blocks, spare = -(-len(values) // _SORT_BLOCK), np.empty_like(values)
        tallies = np.zeros(1 + (blocks << _DIGIT_BITS), np.int32)
        sizes = {"count": len(values), "block_size": _SORT_BLOCK, "block_count": blocks}
        for shift in bits[::_DIGIT_BITS]:
            both = sizes | {"values": values, "shift": shift, "sorted": spare}
            self.launch("tally_digits", blocks, **both, tallies=tallies[1:])
            self.launch("deal_digits", blocks, **both, tallies=np.cumsum(tallies, dtype=np.int32))
            values, spare = spare, values
        return values

    def address_of(self, array: Array) -> int:
        return int(array.ctypes.data)

    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None:
        entry_point = getattr(self._library, kernel)
        grain = min(max(count // (self.threads * 32), _SMALLEST_GRAIN), 16384)
        if kernels()[kernel].is_batched:
            grain = _BATCH_GRAIN
        elif kernels()[kernel].has_large_items:
            grain = 1
        next_item = ctypes.c_int64(0)
        call = (self.address_of(packed), ctypes.addressof(next_item), count, grain)
        helpers = [
            self._helpers.submit(entry_point, *call, count)
            for _ in range(min(self.threads, count // grain) - 1)
        ]
        try:
            while entry_point(*call, _TURNS_BETWEEN_CHECKPOINTS):
                checkpoint()
        finally:
            # The helpers hold raw pointers, so they must stop before any array can be freed.
            next_item.value = count
            for helper in helpers:
                if not helper.cancel():
                    helper.result()


_host: ContextVar[CpuDevice | None] = ContextVar("host", default=None)


@lru_cache(maxsize=2)
def cpu_device(threads: int | None) -> CpuDevice:
    return CpuDevice(threads)


def host() -> CpuDevice:
    """Returns the CPU for work on worlds, which are in main memory whichever device renders."""
    return _host.get() or cpu_device(None)


@contextmanager
def hosted_on(device: Device) -> Iterator[None]:
    """Makes `host` return `device` if that is a CPU, so that its thread limit holds there too."""
    token = _host.set(device if isinstance(device, CpuDevice) else _host.get())
    try:
        yield
    finally:
        _host.reset(token)
