"""Denoises through an Open Image Denoise 2 library that the host application ships."""

import ctypes
import sys
import weakref
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from ctypes import c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError
from ..base.progress import checkpoint, current_observer, warn
from .film import Film
from .noisy_part import noisy_part

_FLOAT3, _ON_DEVICE, _BALANCED_QUALITY = 3, 2, 5
_CPU = "CPU"
_DEVICE_TYPES = {_CPU: 1, "Intel GPU": 2, "NVIDIA GPU": 3, "AMD GPU": 4, "Apple GPU": 5}
_GPUS = ("Apple GPU",) if sys.platform == "darwin" else ("NVIDIA GPU", "AMD GPU", "Intel GPU")
_SCRATCH_MB = 1024
_MARGIN = 4
"""Mirrored pixels round a picture. The network discolours its rim, which shows between tiles."""
_CHANNELS = {"color": 4, "albedo": 3, "normal": 3}
_FAILURES = VoxlumeError, OSError  # On Windows, ctypes raises the latter for a crash in a driver.
NOT_DENOISED = "Not denoised"
_Monitor = ctypes.CFUNCTYPE(c_bool, c_void_p, c_double)
_SIGNATURES = {
    "oidnNewDevice": (c_void_p, c_int),
    "oidnNewBufferWithStorage": (c_void_p, c_void_p, c_size_t, c_int),
    "oidnWriteBuffer": (None, c_void_p, c_size_t, c_size_t, c_void_p),
    "oidnReadBuffer": (None, c_void_p, c_size_t, c_size_t, c_void_p),
    "oidnReleaseBuffer": (None, c_void_p),
    "oidnSetFilterImage": (None, c_void_p, c_char_p, c_void_p, c_int, *[c_size_t] * 5),
    "oidnSetDeviceInt": (None, c_void_p, c_char_p, c_int),
    "oidnSetDeviceBool": (None, c_void_p, c_char_p, c_bool),
    "oidnCommitDevice": (None, c_void_p),
    "oidnGetDeviceError": (c_int, c_void_p, ctypes.POINTER(c_char_p)),
    "oidnReleaseDevice": (None, c_void_p),
    "oidnNewFilter": (c_void_p, c_void_p, c_char_p),
    "oidnSetFilterBool": (None, c_void_p, c_char_p, c_bool),
    "oidnSetFilterInt": (None, c_void_p, c_char_p, c_int),
    "oidnSetFilterProgressMonitorFunction": (None, c_void_p, _Monitor, c_void_p),
    "oidnCommitFilter": (None, c_void_p),
    "oidnExecuteFilter": (None, c_void_p),
    "oidnReleaseFilter": (None, c_void_p),
}


class DenoiseLibrary:
    """The loaded library, and the best device that it has found to work."""

    def __init__(self, library: ctypes.CDLL) -> None:
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
        self.functions = library
        self._best: str | None = None

    @staticmethod
    def load(candidates: Iterable[Path | str]) -> "DenoiseLibrary | None":
        for candidate in candidates:
            try:
                return DenoiseLibrary(ctypes.CDLL(str(candidate)))
            except (OSError, AttributeError):
                continue
        return None

    def best_device(self) -> str:
        """Returns the first maker's GPU that exists, asking one maker at a time, or the CPU.

        Listing all devices would start every maker's driver, which crashes some laptops.
        """
        if self._best is None:
            self._best = _CPU
            with suppress(OSError):
                self._best = next(filter(self._has_device, _GPUS), _CPU)
        return self._best

    def _has_device(self, name: str) -> bool:
        if device := self.functions.oidnNewDevice(_DEVICE_TYPES[name]):
            self.functions.oidnReleaseDevice(device)
        self.functions.oidnGetDeviceError(None, None)  # Asking for the error clears it.
        return bool(device)

    def give_up_gpu(self) -> None:
        self._best = _CPU

    def reconsider_gpu(self) -> None:
        self._best = None


class _Filter:
    """A device with a filter and buffers for one size of image. Dropping it releases them."""

    def __init__(self, oidn: Any, name: str, threads: int | None, shape: tuple[int, ...]) -> None:
        self._oidn, cleanup = oidn, ExitStack()
        height, width = (side + 2 * _MARGIN for side in shape)
        weakref.finalize(self, _release, cleanup)
        self._device = device = oidn.oidnNewDevice(_DEVICE_TYPES[name])
        self._check()
        cleanup.callback(oidn.oidnReleaseDevice, device)
        if name == _CPU:
            oidn.oidnSetDeviceInt(device, b"numThreads", threads or 0)
            oidn.oidnSetDeviceBool(device, b"setAffinity", False)  # Blender shares the threads.
        oidn.oidnCommitDevice(device)
        self._check()
        self._filter = oidn.oidnNewFilter(device, b"RT")
        self._check()
        cleanup.callback(oidn.oidnReleaseFilter, self._filter)
        self._buffers = {}
        for role, channels in _CHANNELS.items():
            size = 4 * channels * width * height
            self._buffers[role] = buffer = oidn.oidnNewBufferWithStorage(device, size, _ON_DEVICE)
            self._check()
            cleanup.callback(oidn.oidnReleaseBuffer, buffer)
            layout = _FLOAT3, width, height, 0, 4 * channels, 4 * channels * width
            for use in (role, "output") if role == "color" else (role,):
                oidn.oidnSetFilterImage(self._filter, use.encode(), buffer, *layout)
        oidn.oidnSetFilterBool(self._filter, b"hdr", True)
        oidn.oidnSetFilterInt(self._filter, b"quality", _BALANCED_QUALITY)
        oidn.oidnSetFilterInt(self._filter, b"maxMemoryMB", _SCRATCH_MB)
        oidn.oidnCommitFilter(self._filter)
        self._check()

    def denoised(self, planes: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns the RGB of the plane named color, guided by the others."""
        oidn, is_cancelled = self._oidn, current_observer().is_cancelled
        for role, buffer in self._buffers.items():
            image = np.pad(planes[role], [(_MARGIN, _MARGIN)] * 2 + [(0, 0)], "reflect")
            oidn.oidnWriteBuffer(buffer, 0, image.nbytes, image.ctypes.data)
        monitor = _Monitor(lambda _, fraction: not is_cancelled())  # Called from OIDN's threads.
        oidn.oidnSetFilterProgressMonitorFunction(self._filter, monitor, None)
        oidn.oidnExecuteFilter(self._filter)
        checkpoint()
        image = np.empty((*image.shape[:2], 4), np.float32)
        oidn.oidnReadBuffer(self._buffers["color"], 0, image.nbytes, image.ctypes.data)
        self._check()
        return image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN, :3]

    def _check(self) -> None:
        message = c_char_p()
        if self._oidn.oidnGetDeviceError(self._device, ctypes.byref(message)) or not self._device:
            raise VoxlumeError((message.value or b"no such device").decode(errors="replace"))


def _release(cleanup: ExitStack) -> None:
    with suppress(OSError):  # A driver that has crashed once does so again.
        cleanup.close()


class Denoiser:
    """Denoises the pictures of one job. It keeps its filter, which is slow to set up."""

    def __init__(self, library: DenoiseLibrary | None) -> None:
        self._library = library
        self._kept: dict[object, _Filter] = {}

    def finished_image(self, film: Film, choice: str, threads: int | None) -> np.ndarray:
        """Takes the combined pass, and denoises it if the settings ask and it is possible."""
        image, library = film.take(), self._library
        if not film.settings.denoise:
            return image
        if library is None:
            warn(f"{NOT_DENOISED}: this build of Blender has no Open Image Denoise")
            return image
        if choice != "cpu" and (name := library.best_device()) != _CPU:
            try:
                return self._denoised(library, name, threads, image, film)
            except _FAILURES as error:
                library.give_up_gpu()
                warn(f"Denoising on the CPU, because the GPU failed: {error}")
        try:
            return self._denoised(library, _CPU, threads, image, film)
        except _FAILURES as error:
            warn(f"{NOT_DENOISED}: {error}")
            return image

    def _denoised(
        self, library: DenoiseLibrary, name: str, threads: int | None, image: np.ndarray, film: Film
    ) -> np.ndarray:
        """Denoises the image, and keeps the filter only after a success.

        An error or a cancel would stay on the filter's device.
        """
        planes = {"color": image, "albedo": film.read("albedo"), "normal": film.read("normal")}
        # A GPU denoises the whole picture sooner than the noisy part is found.
        part = noisy_part(image, planes["normal"]) if name == _CPU else np.s_[:, :]
        if not image[part].size:
            return image
        key = name, threads, image[part].shape[:2]
        kept, self._kept = self._kept.get(key), {}
        kept = kept or _Filter(library.functions, *key)
        image[part][..., :3] = kept.denoised({role: plane[part] for role, plane in planes.items()})
        self._kept[key] = kept
        return image
