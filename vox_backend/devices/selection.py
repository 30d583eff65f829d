"""Chooses the device: a GPU that has passed its self-check, otherwise the CPU."""

import gc
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..errors import VoxlumeError
from ..progress import report, warn
from .base import Device
from .cpu import cpu_device, hosted_on
from .cuda import CudaDevice, explain, import_cupy, is_gpu_failure
from .self_check import check_answers, compare_devices

_Result = TypeVar("_Result")
_NO_CUPY = "CuPy is not installed"


class _Probe:
    """Tries the GPU on a thread of its own, since nothing can interrupt NVRTC."""

    def __init__(self) -> None:
        self.gpu: CudaDevice | None = None
        self.problem = ""
        self.is_announced = False
        self._thread = threading.Thread(target=self._run, name="voxlume-gpu-check", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            if (cupy := import_cupy()) is None:
                self.problem, self.is_announced = _NO_CUPY, True  # Nobody has asked for a GPU.
                return
            gpu = CudaDevice(cupy)
            check_answers(gpu)
            compare_devices(gpu, cpu_device(None))
            self.gpu = gpu
        except Exception as error:  # Drivers and CuPy raise many types; none may stop a render.
            self.problem = explain(error)

    def wait(self) -> None:
        self._thread.join(0.1)
        while self._thread.is_alive():
            report("Preparing the GPU, which takes a minute or two the first time", 0)
            self._thread.join(0.02)


_probe: _Probe | None = None
_starting = threading.Lock()


def _finished_probe() -> _Probe:
    global _probe
    with _starting:
        probe = _probe = _probe or _Probe()
    probe.wait()
    return probe


def get_device(choice: str | Device = "auto", threads: int | None = None) -> Device:
    """`choice` is "auto", "cpu" or "cuda". `threads` limits the CPU device."""
    if isinstance(choice, Device):
        return choice
    if choice not in ("auto", "cpu", "cuda"):
        raise VoxlumeError(f'device must be "auto", "cpu" or "cuda", not {choice!r}')
    if choice == "cpu":
        return cpu_device(threads)
    probe = _finished_probe()
    if probe.gpu and (choice == "cuda" or not probe.problem):
        return probe.gpu
    if choice == "cuda":
        raise VoxlumeError(f"CUDA cannot be used: {probe.problem}")
    if not probe.is_announced:
        probe.is_announced = True
        warn(f"Rendering on the CPU, because CUDA cannot be used: {probe.problem}")
    return cpu_device(threads)


def on_device(work: Callable[[Device], _Result], choice: str, threads: int | None) -> _Result:
    """If an automatically chosen GPU fails, the work starts again on the CPU.

    Later work stays there until `reconsider_gpu`, or each frame would fail anew.
    """
    device = get_device(choice, threads)
    try:
        with hosted_on(cpu_device(threads)):
            return work(device)
    except Exception as error:
        if choice != "auto" or not isinstance(device, CudaDevice) or not is_gpu_failure(error):
            raise
        probe = _finished_probe()
        probe.problem, probe.is_announced = explain(error), False
    gc.collect()  # Only here, past the handler, has the traceback let go of the arrays.
    device.give_back_memory()
    with hosted_on(device := get_device(choice, threads)):
        return work(device)


def reconsider_gpu() -> None:
    """Gives a GPU that passed its self-check, and failed later, another chance."""
    if _probe and _probe.gpu:
        _probe.problem = ""
        _probe.gpu.give_back_memory()


def release_devices() -> None:
    """Lets go of the devices, and so of their threads and compiled kernels."""
    global _probe
    reconsider_gpu()
    cpu_device.cache_clear()
    _probe = None


@dataclass(frozen=True)
class Diagnosis:
    device: str
    reason: str
    self_check: str
    is_sound: bool


def diagnose() -> Diagnosis:
    """Of the automatic choice."""
    probe = _finished_probe()
    if probe.gpu and not probe.problem:
        device, reason = probe.gpu, "An NVIDIA GPU was found, and gives the CPU's results"
    elif probe.problem == _NO_CUPY:
        device, reason = None, f"{_NO_CUPY}. For an NVIDIA GPU, use the CUDA build of Voxlume"
    else:
        device, reason = None, f"CUDA cannot be used: {probe.problem}"
    name = "None"
    try:
        chosen = device or cpu_device(None)
        name = chosen.name
        check_answers(chosen)
    except Exception as error:
        return Diagnosis(name, reason, f"failed: {explain(error)}", is_sound=False)
    return Diagnosis(name, reason, "passed for voxelizing, rays and light", is_sound=True)
