"""Chooses the device: a GPU that has passed its self-check, otherwise the CPU."""

import threading
from functools import cache
from importlib import import_module

from ..errors import VoxlumeError
from ..progress import Observer, observed_by, warn
from .base import Device
from .cpu import cpu_device
from .cuda import CudaDevice
from .self_check import compare_devices

_probing = threading.Lock()


def get_device(choice: str | Device = "auto", threads: int | None = None) -> Device:
    """`choice` is "auto", "cpu" or "cuda". `threads` limits the CPU device."""
    if isinstance(choice, Device):
        return choice
    if choice not in ("auto", "cpu", "cuda"):
        raise VoxlumeError(f'device must be "auto", "cpu" or "cuda", not {choice!r}')
    if choice == "cpu":
        return cpu_device(threads)
    with _probing:
        is_first_probe = _probe_cuda.cache_info().currsize == 0
        gpu, problem = _probe_cuda()
    if gpu:
        return gpu
    if choice == "cuda":
        raise VoxlumeError(f"CUDA cannot be used: {problem or 'CuPy is not installed'}")
    if problem and is_first_probe:
        warn(f"Rendering on the CPU, because CUDA cannot be used: {problem}")
    return cpu_device(threads)


def release_devices() -> None:
    """Lets go of the devices, and so of their threads and compiled kernels."""
    cpu_device.cache_clear()
    _probe_cuda.cache_clear()


@cache
def _probe_cuda() -> tuple[Device | None, str]:
    """The GPU, or what is wrong with it. Without CuPy nothing is wrong: nobody asked for one."""
    try:
        with observed_by(Observer()):  # A cancel must not be taken for a faulty GPU.
            gpu = CudaDevice(import_module("cupy"))
            compare_devices(gpu, cpu_device(None))
    except Exception as error:  # Drivers and CuPy raise many types; none may stop a render.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return None, ""
        lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
        return None, lines[0] if lines else type(error).__name__
    return gpu, ""
