"""Prepares the GPU in the background: it loads or compiles the kernels, and checks them."""

import time
from typing import Any

from ..base.errors import Cancelled
from ..base.progress import report
from ..devices.cuda import CudaDevice, explain
from ..devices.cupy_setup import NotCompiledError, import_cupy, only_from_cache
from ..kernels.source import source_text
from .background import BackgroundWork
from .precompile import precompile
from .self_check import check_gpu

NO_CUPY = "CuPy is not installed"
_LOADING, _COMPILING, _CHECKING = "Starting CUDA", "Compiling for the GPU", "Checking the GPU"
_PATIENCE_SECONDS = {_LOADING: 20, _COMPILING: 0, _CHECKING: 20}
"""How long a render waits in each stage, before it starts on the CPU."""


class Probe:
    def __init__(self) -> None:
        self.gpu: CudaDevice | None = None
        self.problem = ""
        self.is_announced = False
        self._enter(_LOADING)
        self._work = BackgroundWork(self._run, "voxlume-gpu-check")

    def _run(self) -> None:
        try:
            if (cupy := import_cupy()) is None:
                self.problem, self.is_announced = NO_CUPY, True  # Nobody has asked for a GPU.
                return
            gpu = self._load(cupy)
            self._enter(_CHECKING)
            check_gpu(gpu)
            self.gpu = gpu
        except Cancelled:
            self.problem = "its check was stopped"
        except Exception as error:  # Drivers and CuPy raise many types; none may stop a render.
            self.problem = explain(error)

    def _load(self, cupy: Any) -> CudaDevice:
        try:
            with only_from_cache(source_text()):
                return CudaDevice(cupy)
        except NotCompiledError:
            self._enter(_COMPILING)
        precompile()
        self._enter(_LOADING)
        return CudaDevice(cupy)

    def _enter(self, stage: str) -> None:
        self._stage = stage, time.monotonic()

    @property
    def is_done(self) -> bool:
        return self._work.wait(0)

    @property
    def status(self) -> str:
        """Empty at the very start, which is all that there is without a GPU, and at the end."""
        stage, seconds = self._stage[0], time.monotonic() - self._stage[1]
        if self.is_done or (stage == _LOADING and seconds < 1):
            return ""
        # NVRTC tells nothing of how far it is.
        return (
            f"{stage}: {seconds:.0f}\N{NO-BREAK SPACE}s of a few minutes"
            if stage == _COMPILING
            else stage
        )

    def wait(self, *, for_compiling: bool) -> None:
        while not self._work.wait(0.1):
            stage, start = self._stage
            if not for_compiling and time.monotonic() - start > _PATIENCE_SECONDS[stage]:
                return
            report(self.status or _LOADING, 0)

    def stop(self) -> None:
        self._work.stop()
