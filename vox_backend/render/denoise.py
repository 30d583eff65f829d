"""Denoises through an Open Image Denoise 2 library that the host application ships."""

import ctypes
from collections.abc import Iterable
from ctypes import c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path

import numpy as np

from ..errors import VoxlumeError
from ..progress import checkpoint, current_observer, warn
from .film import Film

_CPU_DEVICE, _FLOAT3, _BALANCED_QUALITY = 1, 3, 5
_SCRATCH_MB = 1024
_Monitor = ctypes.CFUNCTYPE(c_bool, c_void_p, c_double)
_SIGNATURES = {
    "oidnNewDevice": (c_void_p, c_int),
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
        self._oidn = library

    @staticmethod
    def load(candidates: Iterable[Path | str]) -> "Denoiser | None":
        for candidate in candidates:
            try:
                return Denoiser(ctypes.CDLL(str(candidate)))
            except (OSError, AttributeError):
                continue
        return None

    def denoise(self, color: np.ndarray, film: Film, threads: int | None = None) -> None:
        """In place, guided by the film's passes. Alpha stays as it is."""
        oidn = self._oidn
        images = {
            b"color": color,
            b"albedo": film.read("albedo"),
            b"normal": film.read("normal"),
            b"output": color,
        }
        is_cancelled = current_observer().is_cancelled  # OIDN asks from its own threads.
        monitor = _Monitor(lambda _, fraction: not is_cancelled())
        device = oidn.oidnNewDevice(_CPU_DEVICE)
        self._check(device)
        oidn.oidnSetDeviceInt(device, b"numThreads", threads or 0)
        oidn.oidnSetDeviceBool(device, b"setAffinity", False)  # The threads are Blender's too.
        oidn.oidnCommitDevice(device)
        network = oidn.oidnNewFilter(device, b"RT")
        try:
            self._check(device)
            for name, image in images.items():
                height, width = image.shape[:2]
                layout = (_FLOAT3, width, height, 0, 4 * image.shape[2], 4 * image.shape[2] * width)
                oidn.oidnSetSharedFilterImage(network, name, image.ctypes.data, *layout)
            oidn.oidnSetFilterBool(network, b"hdr", True)
            oidn.oidnSetFilterInt(network, b"quality", _BALANCED_QUALITY)
            oidn.oidnSetFilterInt(network, b"maxMemoryMB", _SCRATCH_MB)
            oidn.oidnSetFilterProgressMonitorFunction(network, monitor, None)
            oidn.oidnCommitFilter(network)
            oidn.oidnExecuteFilter(network)
            checkpoint()
            self._check(device)
        finally:
            if network:
                oidn.oidnReleaseFilter(network)
            oidn.oidnReleaseDevice(device)

    def _check(self, device: int | None) -> None:
        message = c_char_p()
        if self._oidn.oidnGetDeviceError(device, ctypes.byref(message)) or not device:
            raise VoxlumeError((message.value or b"no CPU device").decode(errors="replace"))


def finished_image(film: Film, denoiser: Denoiser | None, threads: int | None) -> np.ndarray:
    """Takes the combined pass, and denoises it if the settings ask for that and it is possible."""
    image = film.take()
    if film.settings.denoise and denoiser is None:
        warn("Not denoised: this build of Blender has no Open Image Denoise")
    elif film.settings.denoise and denoiser:
        try:
            denoiser.denoise(image, film, threads)
        except VoxlumeError as error:
            warn(f"Not denoised: {error}")
    return image
