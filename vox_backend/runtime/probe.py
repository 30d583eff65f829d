"""Prepares the GPU on a thread of its own, since nothing can interrupt NVRTC."""

import threading
import time

from ..devices.cpu import cpu_device
from ..devices.cuda import CudaDevice, explain
from ..devices.cupy_setup import import_cupy
from ..progress import report
from .self_check import check_answers, compare_devices

NO_CUPY = "CuPy is not installed"
_LOADING, _COMPILING, _CHECKING = "Starting CUDA", "Compiling for the GPU", "Checking the GPU"
_WARM_SECONDS = {_LOADING: 20, _COMPILING: 2, _CHECKING: 20}
"""A stage that takes longer is compiling, and not loading what an earlier session compiled."""


class Probe:
    def __init__(self) -> None:
        self.gpu: CudaDevice | None = None
        self.problem = ""
        self.is_announced = False
        self._stage = _LOADING, time.monotonic()
        self._is_cold = False
        self._thread = threading.Thread(target=self._run, name="voxlume-gpu-check", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            if (cupy := import_cupy()) is None:
                self.problem, self.is_announced = NO_CUPY, True  # Nobody has asked for a GPU.
                return
            gpu = CudaDevice(cupy, on_compile=lambda: self._enter(_COMPILING))
            self._enter(_CHECKING)
            with gpu.in_use():
                check_answers(gpu)
                compare_devices(gpu, cpu_device(None))
            self.gpu = gpu
        except Exception as error:  # Drivers and CuPy raise many types; none may stop a render.
            self.problem = explain(error)

    def _enter(self, stage: str) -> None:
        self._is_cold |= self._stage[0] == _COMPILING and self._is_slow
        self._stage = stage, time.monotonic()

    @property
    def _is_slow(self) -> bool:
        stage, start = self._stage
        return time.monotonic() - start > _WARM_SECONDS[stage]

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    @property
    def status(self) -> str:
        """Empty at the very start, which is all that there is without a GPU, and at the end."""
        stage, seconds = self._stage[0], time.monotonic() - self._stage[1]
        if self.is_done or (stage == _LOADING and seconds < 1):
            return ""
        # NVRTC tells nothing of how far it is.
        return (
            f"{stage}: {seconds:.0f}\N{NO-BREAK SPACE}s of a minute or two"
            if stage == _COMPILING
            else stage
        )

    def wait(self, *, for_compiling: bool) -> None:
        self._thread.join(0.1)
        while not self.is_done and (for_compiling or not (self._is_cold or self._is_slow)):
            report(self.status or _LOADING, 0)
            self._thread.join(0.02)
