"""Prepares the GPU in the background: it loads or compiles the kernels, and checks them."""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ..base.errors import Cancelled
from ..base.progress import report
from ..devices.cuda import CudaDevice, explain
from ..devices.cupy_setup import NotCompiledError, import_cupy, only_from_cache
from ..kernels.modules import Module, modules
from ..kernels.source import source_text
from .background import BackgroundWork
from .precompile import precompile
from .self_check import check_gpu

NO_CUPY = "CuPy is not installed"
_LOADING, _COMPILING, _CHECKING = "Starting CUDA", "Compiling for the GPU", "Checking the GPU"
_PATIENCE_SECONDS = {_LOADING: 20, _COMPILING: 0, _CHECKING: 20}
"""How long a render waits in each stage, before it starts on the CPU."""


def _from_cache(cupy: Any, gpu_modules: Sequence[Module]) -> CudaDevice:
    with only_from_cache(source_text()):
        return CudaDevice(cupy, gpu_modules)


class Probe:
    """The search for a GPU. On the first run, `gpu` has only the basic kernels for a while."""

    def __init__(self) -> None:
        self.gpu: CudaDevice | None = None
        self.problem = ""
        self.is_announced = False
        self.lacks_kernels = False
        """Whether some work has needed more than the basic kernels."""
        self._enter(_LOADING)
        self._work = BackgroundWork(self._run, "voxlume-gpu-check")

    def _run(self) -> None:
        try:
            if (cupy := import_cupy()) is None:
                self.problem, self.is_announced = NO_CUPY, True  # Nobody has asked for a GPU.
                return
            try:
                self._check(_from_cache(cupy, modules()))
            except NotCompiledError:
                self._enter(_COMPILING)
                precompile(partial(self._prepare_basics, cupy))
                self._check(CudaDevice(cupy))
        except Cancelled:
            self.problem = "its check was stopped"
        except Exception as error:  # Drivers and CuPy raise many types; none may stop a render.
            self.problem = explain(error)

    def _prepare_basics(self, cupy: Any) -> None:
        with suppress(NotCompiledError):  # The cache is not kept.
            self._check(_from_cache(cupy, [module for module in modules() if module.is_basic]))
        self._enter(_COMPILING)

    def _check(self, gpu: CudaDevice) -> None:
        self._enter(_CHECKING)
        check_gpu(gpu)
        self.gpu = gpu

    def _enter(self, stage: str) -> None:
        self._stage = stage, time.monotonic()

    @property
    def is_done(self) -> bool:
        return self._work.wait(0)

    @property
    def is_ready(self) -> bool:
        """Whether work can start on the best device without waiting for the compiler."""
        return self.is_done or (self.gpu is not None and not self.lacks_kernels)

    @property
    def status(self) -> str:
        """The current stage. It is empty in the first second, all that it takes without a GPU."""
        stage, seconds = self._stage[0], time.monotonic() - self._stage[1]
        if self.is_done or (stage == _LOADING and seconds < 1):
            return ""
        # NVRTC tells nothing of how far it is.
        return f"{stage}: {seconds:.0f}\N{NO-BREAK SPACE}s" if stage == _COMPILING else stage

    def wait(self, *, for_compiling: bool) -> None:
        while not self._work.wait(0.1):
            stage, start = self._stage
            is_late = time.monotonic() - start > _PATIENCE_SECONDS[stage]
            if not for_compiling and (is_late or self.is_ready):
                return
            report(self.status or _LOADING, 0)

    def stop(self) -> None:
        self._work.stop()
