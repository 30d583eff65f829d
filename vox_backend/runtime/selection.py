"""Chooses the device: a GPU that has passed its self-check, otherwise the CPU."""

import gc
import threading
from collections.abc import Callable
from typing import TypeVar

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.progress import warn
from ..devices.base import Device
from ..devices.cpu import cpu_device, hosted_on
from ..devices.cuda import CudaDevice, explain, is_gpu_failure
from ..devices.cupy_setup import NotCompiledError
from .probe import Probe

_Result = TypeVar("_Result")
_MUST_RESTART = "Blender must restart before the GPU can be used again"
_probe: Probe | None = None
_starting = threading.Lock()


def gpu_probe() -> Probe:
    """Returns the search for a GPU, which the first call starts."""
    global _probe
    with _starting:
        _probe = _probe or Probe()
        return _probe


def ready_choice(choice: str, *, waits: bool) -> str:
    """Returns "cpu" for "auto" while the GPU is being prepared, so that nobody waits for NVRTC.

    With `waits`, it gives a GPU whose kernels are compiled already the seconds that it needs.
    """
    if choice != "auto":
        return choice
    if waits:
        gpu_probe().wait(for_compiling=False)
    return "auto" if gpu_probe().is_ready else "cpu"


def _fallback(threads: int | None) -> Device:
    """Returns the CPU, and says once why the GPU is not used."""
    if not (probe := gpu_probe()).is_announced:
        probe.is_announced = True
        warn(f"Rendering on the CPU, because CUDA cannot be used: {probe.problem}")
    return cpu_device(threads)


def get_device(choice: str | Device = "auto", threads: int | None = None) -> Device:
    """`choice` is "auto", "cpu" or "cuda". `threads` limits the CPU device."""
    if isinstance(choice, Device):
        return choice
    if choice not in ("auto", "cpu", "cuda"):
        raise VoxlumeError(f'device must be "auto", "cpu" or "cuda", not {choice!r}')
    if choice == "cpu":
        return cpu_device(threads)
    (probe := gpu_probe()).wait(for_compiling=True)
    if probe.gpu and (choice == "cuda" or not probe.problem):
        return probe.gpu
    if choice == "cuda":
        raise VoxlumeError(f"CUDA cannot be used: {probe.problem}")
    return _fallback(threads)


def on_device(work: Callable[[Device], _Result], choice: str, threads: int | None) -> _Result:
    """Runs `work` on a device, and again on the CPU if an automatically chosen GPU fails.

    Later work stays there until `reconsider_gpu`, or each frame would fail anew. Work that needs a
    kernel which is still being compiled starts again on the CPU too.
    """
    early: Device | None = gpu_probe().gpu if choice == "auto" and not gpu_probe().is_done else None
    if early and gpu_probe().problem:
        early = _fallback(threads)
    device = early or get_device(choice, threads)
    try:
        with hosted_on(cpu_device(threads)), device.in_use():
            return work(device)
    except NotCompiledError:
        gpu_probe().lacks_kernels = True
        return on_device(work, "cpu", threads)
    except Exception as error:
        if choice != "auto" or not isinstance(device, CudaDevice) or not is_gpu_failure(error):
            raise
        probe, was_too_large = gpu_probe(), isinstance(error, MemoryLimitError)
        probe.problem, probe.is_announced = explain(error), False
    if not device.is_alive():
        probe.problem += f". {_MUST_RESTART}"
    gc.collect()  # Only here, past the handler, has the traceback let go of the arrays.
    device.give_back_memory()
    try:
        with hosted_on(device := _fallback(threads)):
            return work(device)
    except MemoryLimitError:
        if was_too_large:  # The work fits no device, so the GPU is not to blame.
            reconsider_gpu()
        raise


def give_back_memory() -> None:
    """Once a job has ended, the GPU's freed arrays go back to the driver, for other programs."""
    if _probe and _probe.gpu:
        _probe.gpu.give_back_memory()


def reconsider_gpu() -> None:
    """Gives a GPU that passed its self-check, and failed later, another chance."""
    if _probe and _probe.gpu:
        if _probe.gpu.is_alive():
            _probe.problem = ""
        elif _MUST_RESTART not in _probe.problem:
            _probe.problem = f"{_probe.problem or 'the GPU has had a fault'}. {_MUST_RESTART}"
    give_back_memory()


def release_devices() -> None:
    """Lets go of the devices, and so of their threads and compiled kernels."""
    global _probe
    if _probe:
        _probe.stop()
    reconsider_gpu()
    cpu_device.cache_clear()
    _probe = None
