"""A double of CuPy that computes on the host, and refuses what CuPy refuses."""

import ctypes
import hashlib
import inspect
from collections import Counter
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np

from scripts.places import ROOT
from vox_backend.kernels.compiler import TARGETS, compile_library, host_platform
from vox_backend.kernels.modules import Module
from vox_backend.kernels.source import kernels_on
from vox_backend.runtime.selection import get_device

_UPLOADS = ("asarray", "array")
_TAKE_SEQUENCES = ("concatenate", "stack")
_TAKE_SHAPES = ("empty", "zeros", "ones", "full", "arange")
_SIZED_BY_CONTENT = ("flatnonzero", "nonzero", "unique", "bincount")
_NEED_LIBRARIES = ("dot", "matmul", "einsum", "tensordot", "inner", "linalg", "fft", "random")
# How CuPy passes Python's numbers to a kernel.
_KERNEL_SCALARS = {bool: np.bool_, int: np.int64, float: np.float64}
# The card is an RTX 3060. The kernels that need most have these bytes of stack there.
MULTIPROCESSORS = 28
_STACK_BYTES = {"shade_paths": 288, "shade_paths_full": 7184}


def _operand(value):
    if isinstance(value, DeviceArray):
        return value.host
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return tuple(map(_operand, value)) if isinstance(value, tuple) else value


def _result(value):
    if isinstance(value, tuple | list):
        return type(value)(map(_result, value))
    # CuPy has no scalars: even a sum is an array on the device.
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _check_keywords(real, keywords):
    if keywords and inspect.isfunction(real):
        inspect.signature(real).bind_partial(**keywords)
    elif keywords:  # Compiled functions have their signature in the first lines of the docstring.
        missing = [name for name in keywords if name not in (real.__doc__ or "")]
        if missing:
            raise TypeError(f"{real} does not take {missing}")


class DeviceArray:
    __array_ufunc__ = None
    real_type = None
    traffic: ClassVar = Counter()
    """Bytes uploaded and downloaded, and the numbers of uploads, downloads, launches and waits."""

    def __init__(self, host):
        if host.dtype.kind not in "biuf":
            raise TypeError(f"Unsupported dtype {host.dtype}")
        self.host = host

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_function__(self, *_):
        raise TypeError("A NumPy function was called on a device array")

    def get(self, out=None):
        self.traffic.update(downloaded=self.host.nbytes, downloads=1, waits=1)
        out = np.empty_like(self.host) if out is None else out
        np.copyto(out, self.host, "no")
        return out

    @property
    def data(self):
        return SimpleNamespace(ptr=self.host.ctypes.data if self.host.size else 0)

    def __getattr__(self, name):
        real, value = getattr(self.real_type, name), getattr(self.host, name)
        if not callable(value):
            return _result(value) if name == "T" else value

        def method(*arguments, **keywords):
            _check_keywords(real, keywords)
            return _result(value(*map(_operand, arguments), **keywords))

        return method

    def __getitem__(self, index):
        self.traffic["waits"] += isinstance(index, DeviceArray) and index.host.dtype == bool
        return _result(self.host[_operand(index)])

    def __setitem__(self, index, value):
        self.host[_operand(index)] = _operand(value)

    def __iter__(self):
        return map(_result, self.host)


def _read_number(value):
    DeviceArray.traffic.update(downloaded=8, downloads=1, waits=1)
    return value


def _add_operators():
    def forward(name, wrap):
        def method(self, *others):
            return wrap(getattr(self.host, name)(*map(_operand, others)))

        setattr(DeviceArray, name, method)

    arithmetic = "add sub mul truediv floordiv mod pow and or xor lshift rshift".split()  # noqa: SIM905
    for name in (f"{prefix}{name}" for name in arithmetic for prefix in ("", "r", "i")):
        forward(f"__{name}__", _result)
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
        forward(f"__{name}__", _result)
    forward("__len__", lambda value: value)
    for name in ("bool", "int", "float"):
        forward(f"__{name}__", _read_number)


_add_operators()


@cache
def host_library():
    """The kernels of all modules, built once."""
    code = Module(tuple(declared := kernels_on("CUDA"))).source
    launchers = "".join(f"LAUNCHER({name}, {k.arguments})\n" for name, k in declared.items())
    source = Path(__file__).with_name("cuda_on_host.h").read_text("utf-8") + code + launchers
    name = hashlib.sha256(source.encode()).hexdigest()[:12] + TARGETS[host_platform()].suffix
    path = ROOT / "build" / "cuda-on-host" / name
    if not path.exists():
        compile_library(source, path, ["-mcpu=native"])
    return ctypes.CDLL(str(path))


class Launch(NamedTuple):
    kernel: str
    threads: int
    most_steps: int
    """Those of its busiest thread, as cuda_on_host.h counts them."""


class _Kernel:
    def __init__(self, cupy, library, name):
        self._cupy, self._name, self._launcher = cupy, name, getattr(library, f"launch_{name}")
        self._launcher.restype = ctypes.c_int64
        self._stack_bytes = _STACK_BYTES.get(name, 0)

    def __call__(self, grid, block, arguments):
        if not (0 < grid[0] < 2**31 and 0 < block[0] <= 1024):
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
        cupy, values = self._cupy, [_kernel_argument(argument) for argument in arguments]
        cupy.stack_bytes = max(cupy.stack_bytes, self._stack_bytes * 1536 * MULTIPROCESSORS)
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        sizes = (ctypes.c_uint * len(values))(*(value.nbytes for value in values))
        order = cupy.shuffled(grid[0] * block[0]).astype(np.uint32)
        threads = ctypes.c_void_p(order.ctypes.data), len(order), block[0]
        if (steps := self._launcher(pointers, sizes, len(values), *threads)) < 0:
            raise TypeError(f"{self._name} was given parameters of {list(sizes)} bytes")
        DeviceArray.traffic["launches"] += 1
        cupy.launches.append(Launch(self._name, len(order), steps))


def _kernel_argument(argument):
    if isinstance(argument, DeviceArray):
        return np.array(argument.data.ptr, np.uint64)
    if isinstance(argument, np.ndarray) and argument.size != 1:
        raise TypeError("You are trying to pass a numpy.ndarray of size > 1 as a kernel parameter")
    return np.array(argument, _KERNEL_SCALARS.get(type(argument)))


def _like(real, **members):
    assert all(hasattr(real, name) for name in members)
    return SimpleNamespace(**members)


class StrictCupy:
    """Has only the names and keywords of `real`, the installed CuPy."""

    def __init__(self, real):
        self._real, DeviceArray.real_type = real, real.ndarray
        self.memory_bytes, self.fault, self._accelerators = 8 << 30, None, [1]
        self.taken_bytes = self.stack_bytes = self.pooled_bytes = 0
        """What other programs, the driver and CuPy's pool of freed blocks hold of the memory."""
        self.launches, self.shuffled = [], np.random.default_rng(0).permutation
        runtime = _like(
            real.cuda.runtime,
            getDeviceProperties=lambda _: {"name": b"double of CuPy"},
            memGetInfo=lambda: (self._free_bytes, self.memory_bytes),
            cudaDevAttrMultiProcessorCount=16,
            deviceGetAttribute=lambda attribute, _: {16: MULTIPROCESSORS}[attribute],
            driverGetVersion=lambda: 12090,
        )
        self.cuda = _like(
            real.cuda,
            runtime=runtime,
            driver=real.cuda.driver,
            nvrtc=real.cuda.nvrtc,
            alloc_pinned_memory=lambda size: bytearray(size + 512),
            Device=lambda _: _like(real.cuda.Device, compute_capability="86"),
            get_current_stream=lambda: _like(real.cuda.Stream, synchronize=self._synchronize),
        )
        self._core = _like(
            real._core,
            get_reduction_accelerators=lambda: list(self._accelerators),
            set_reduction_accelerators=lambda chosen: setattr(self, "_accelerators", list(chosen)),
        )

    def RawModule(self, *, code, options):  # noqa: N802 (CuPy's name)
        def get_function(name):
            assert f"CUDA_ENTRY_POINT({name}," in code
            return _Kernel(self, host_library(), name)

        return _like(self._real.RawModule, get_function=get_function)

    @property
    def _free_bytes(self):
        return self.memory_bytes - self.taken_bytes - self.stack_bytes - self.pooled_bytes

    def _synchronize(self):
        """After a fault in a kernel, it fails for good."""
        if self.fault:
            raise self.fault
        DeviceArray.traffic.update(waits=1)

    def run_out_of_memory_in(self, kernel):
        """Of the device in use: that kernel raises CuPy's own error."""

        def launch(*_):
            raise self._real.cuda.memory.OutOfMemoryError(1 << 30, 1 << 33)

        get_device("cuda")._functions[kernel] = launch

    def get_default_memory_pool(self):
        freeing = partial(DeviceArray.traffic.update, ["pool freed"])
        return _like(
            self._real.cuda.MemoryPool,
            free_all_blocks=freeing,
            free_bytes=lambda: self.pooled_bytes,
        )

    def get_default_pinned_memory_pool(self):
        freeing = partial(DeviceArray.traffic.update, ["pinned pool freed"])
        return _like(self._real.cuda.PinnedMemoryPool, free_all_blocks=freeing)

    def __getattr__(self, name):
        real, function = getattr(self._real, name), getattr(np, name)
        if isinstance(function, type):
            return function

        def call(*arguments, **keywords):
            _check_keywords(real, keywords)
            first, *rest = arguments
            if name in _UPLOADS and not isinstance(first, DeviceArray):
                DeviceArray.traffic.update(uploaded=np.asarray(first).nbytes, uploads=1)
                return DeviceArray(np.array(first, *rest, **keywords))
            if name in _TAKE_SEQUENCES:
                first = tuple(first)
            elif name not in _TAKE_SHAPES and not any(
                isinstance(a, DeviceArray) for a in arguments
            ):
                raise TypeError(f"cupy.{name} needs a device array")
            if name in _NEED_LIBRARIES:
                raise ImportError(f"cupy.{name} needs a CUDA library that the zip does not bring")
            if "out" in keywords:
                keywords["out"] = _operand(keywords["out"])
            DeviceArray.traffic["waits"] += name in _SIZED_BY_CONTENT
            result = function(_operand(first), *map(_operand, rest), **keywords)
            if name.startswith("empty"):  # Fresh host memory is often zero, which would hide a bug.
                result.reshape(-1).view(np.uint8)[:] = 0xCD
            return _result(result)

        return call
