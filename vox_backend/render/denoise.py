"""Denoises through an Open Image Denoise 2 library that the host application ships."""

import ctypes
from collections.abc import Iterable
from contextlib import ExitStack
from ctypes import c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cached_property
from pathlib import Path

import numpy as np

from ..errors import VoxlumeError
from ..progress import checkpoint, current_observer, warn
from .film import Film

_CPU_DEVICE, _FLOAT3, _BALANCED_QUALITY = 1, 3, 5
_SCRATCH_MB = 1024
NOT_DENOISED = "Not denoised"
_Monitor = ctypes.CFUNCTYPE(c_bool, c_void_p, c_double)
_SIGNATURES = {
    "oidnNewDevice": (c_void_p, c_int),
    "oidnGetNumPhysicalDevices": (c_int,),
    "oidnGetPhysicalDeviceInt": (c_int, c_int, c_char_p),
    "oidnGetPhysicalDeviceString": (c_char_p, c_int, c_char_p),
    "oidnNewDeviceByID": (c_void_p, c_int),
    "oidnNewBuffer": (c_void_p, c_void_p, c_size_t),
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
    "oidnSetSharedFilterImage": (None, c_void_p, c_char_p, c_void_p, c_int, *[c_size_t] * 5),
    "oidnSetFilterBool": (None, c_void_p, c_char_p, c_bool),
    "oidnSetFilterInt": (None, c_void_p, c_char_p, c_int),
    "oidnSetFilterProgressMonitorFunction": (None, c_void_p, _Monitor, c_void_p),
    "oidnCommitFilter": (None, c_void_p),
    "oidnExecuteFilter": (None, c_void_p),
    "oidnReleaseFilter": (None, c_void_p),
}


class Denoiser:
    def __init__(self, library: ctypes.CDLL) -> None:
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
        self._oidn, self._has_gpu_failed = library, False

    @staticmethod
    def load(candidates: Iterable[Path | str]) -> "Denoiser | None":
        for candidate in candidates:
            try:
                return Denoiser(ctypes.CDLL(str(candidate)))
            except (OSError, AttributeError):
                continue
        return None

    @cached_property
    def _gpu(self) -> int | None:
        """The library lists its devices from the fastest, of any maker."""
        numbers = range(self._oidn.oidnGetNumPhysicalDevices())
        kinds = ((n, self._oidn.oidnGetPhysicalDeviceInt(n, b"type")) for n in numbers)
        return next((number for number, kind in kinds if kind != _CPU_DEVICE), None)

    def device_name(self) -> str:
        if self._gpu is None or self._has_gpu_failed:
            return "CPU"
        name = self._oidn.oidnGetPhysicalDeviceString(self._gpu, b"name") or b"GPU"
        return str(name.decode(errors="replace"))

    def reconsider_gpu(self) -> None:
        self._has_gpu_failed = False

    def denoise(
        self, color: np.ndarray, film: Film, may_use_gpu: bool, threads: int | None
    ) -> None:
        """In place, guided by the film's passes. Alpha stays as it is."""
        images = {b"color": color, b"albedo": film.read("albedo"), b"normal": film.read("normal")}
        if may_use_gpu and not self._has_gpu_failed and self._gpu is not None:
            try:
                self._denoise_on_gpu(self._gpu, images)
            except VoxlumeError as error:
                self._has_gpu_failed = True
                warn(f"Denoising on the CPU, because the GPU failed: {error}")
            else:
                return
        with ExitStack() as cleanup:
            device = self._oidn.oidnNewDevice(_CPU_DEVICE)
            self._check(device)
            self._oidn.oidnSetDeviceInt(device, b"numThreads", threads or 0)
            self._oidn.oidnSetDeviceBool(device, b"setAffinity", False)  # They are Blender's too.
            network = self._new_filter(device, cleanup)
            for name, image in (images | {b"output": color}).items():
                self._oidn.oidnSetSharedFilterImage(
                    network, name, image.ctypes.data, *_layout(image)
                )
            self._execute(device, network)

    def _denoise_on_gpu(self, number: int, images: dict[bytes, np.ndarray]) -> None:
        """A GPU cannot reach our arrays, and a failure must leave them as they are."""
        oidn, color, buffers = self._oidn, images[b"color"], {}
        with ExitStack() as cleanup:
            device = oidn.oidnNewDeviceByID(number)
            self._check(device)
            network = self._new_filter(device, cleanup)
            for name, image in images.items():
                buffers[name] = oidn.oidnNewBuffer(device, image.nbytes)
                self._check(device)
                cleanup.callback(oidn.oidnReleaseBuffer, buffers[name])
                oidn.oidnWriteBuffer(buffers[name], 0, image.nbytes, image.ctypes.data)
                oidn.oidnSetFilterImage(network, name, buffers[name], *_layout(image))
            oidn.oidnSetFilterImage(network, b"output", buffers[b"color"], *_layout(color))
            self._execute(device, network)
            result = np.empty_like(color)
            oidn.oidnReadBuffer(buffers[b"color"], 0, result.nbytes, result.ctypes.data)
            self._check(device)
        color[..., :3] = result[..., :3]

    def _new_filter(self, device: int, cleanup: ExitStack) -> int:
        cleanup.callback(self._oidn.oidnReleaseDevice, device)
        self._oidn.oidnCommitDevice(device)
        self._check(device)
        network: int = self._oidn.oidnNewFilter(device, b"RT")
        self._check(device)
        cleanup.callback(self._oidn.oidnReleaseFilter, network)
        return network

    def _execute(self, device: int, network: int) -> None:
        oidn, is_cancelled = self._oidn, current_observer().is_cancelled
        monitor = _Monitor(lambda _, fraction: not is_cancelled())  # It asks from its own threads.
        oidn.oidnSetFilterBool(network, b"hdr", True)
        oidn.oidnSetFilterInt(network, b"quality", _BALANCED_QUALITY)
        oidn.oidnSetFilterInt(network, b"maxMemoryMB", _SCRATCH_MB)
        oidn.oidnSetFilterProgressMonitorFunction(network, monitor, None)
        oidn.oidnCommitFilter(network)
        oidn.oidnExecuteFilter(network)
        checkpoint()
        self._check(device)

    def _check(self, device: int | None) -> None:
        message = c_char_p()
        if self._oidn.oidnGetDeviceError(device, ctypes.byref(message)) or not device:
            raise VoxlumeError((message.value or b"no such device").decode(errors="replace"))


def _layout(image: np.ndarray) -> tuple[int, ...]:
    height, width, channels = image.shape
    return _FLOAT3, width, height, 0, 4 * channels, 4 * channels * width


def finished_image(
    film: Film, denoiser: Denoiser | None, choice: str, threads: int | None
) -> np.ndarray:
    """Takes the combined pass, and denoises it if the settings ask for that and it is possible."""
    image = film.take()
    if film.settings.denoise and denoiser is None:
        warn(f"{NOT_DENOISED}: this build of Blender has no Open Image Denoise")
    elif film.settings.denoise and denoiser:
        try:
            denoiser.denoise(image, film, choice != "cpu", threads)
        except VoxlumeError as error:
            warn(f"{NOT_DENOISED}: {error}")
    return image
