"""Fills CuPy's cache of compiled kernels from a process of its own.

NVRTC is slow and cannot be interrupted. Here it would hold up the exit or crash it, and the
work would be lost. The other process goes on to its end, so the next job finds the kernels.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..base.progress import checkpoint
from ..devices.cuda import CudaDevice, GpuError, explain, load_module
from ..devices.cupy_setup import import_cupy
from ..kernels.modules import modules
from .self_check import check_gpu

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# Blender finds its extensions' wheels by `sys.path` alone, so that is passed on.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import main; sys.exit(main())"
_BUSY = 75  # The exit status while another process compiles.
_BASICS_DONE = b"\n"  # The child writes it first. Any other output is an error.
_POLL_SECONDS, _POLLS_BETWEEN_TRIES = 0.05, 100


def precompile(when_basics_are_done: Callable[[], None]) -> None:
    """Waits until all kernels are in the cache. A cancel ends only the waiting."""
    while _compile_in_child(when_basics_are_done) == _BUSY:
        for _ in range(_POLLS_BETWEEN_TRIES):
            _pause()


def _pause() -> None:
    checkpoint()
    time.sleep(_POLL_SECONDS)


def _compile_in_child(when_basics_are_done: Callable[[], None]) -> int:
    # The child holds none of our streams or folders, so it delays nobody who waits for them.
    with tempfile.TemporaryFile() as log:
        child = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *(str(Path(entry).absolute()) for entry in sys.path)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.DEVNULL,
            cwd=Path(sys.executable).anchor,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        while child.poll() is None and not os.fstat(log.fileno()).st_size:
            _pause()
        if child.poll() is None and os.fstat(log.fileno()).st_size == len(_BASICS_DONE):
            when_basics_are_done()
        while (status := child.poll()) is None:
            _pause()
        if status not in (0, _BUSY):
            log.seek(0)
            cause = log.read().decode(errors="replace").strip()
            raise GpuError(cause or f"compiling its kernels ended with status {status}")
    return status


def main() -> int:
    """The child's work. The self-check compiles the small kernels of CuPy's own, too."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy" / "kernel_cache")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "voxlume.lock").open("ab") as lock:
            if not _try_lock(lock):
                return _BUSY
            _compile_all(import_cupy())
    except Exception as error:
        sys.stdout.buffer.write(explain(error).encode(errors="replace"))
        return 1
    return 0


def _compile_all(cupy: Any) -> None:
    basics = [module for module in modules() if module.is_basic]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, len(basics))) as pool:
        list(pool.map(partial(load_module, cupy), basics))
        check_gpu(CudaDevice(cupy, basics))
        os.write(sys.stdout.fileno(), _BASICS_DONE)
        list(pool.map(partial(load_module, cupy), modules()))


def _try_lock(file: IO[bytes]) -> bool:
    """Takes the lock unless another process has it. A farm's jobs must not all compile at once."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network folders have no locks at all.
        return not isinstance(error, BlockingIOError | PermissionError)
    return True
