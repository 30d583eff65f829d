"""`voxlume doctor`: what a bug report or a render farm's administrator needs to know."""

import platform
from importlib.metadata import PackageNotFoundError, version

from vox_backend.devices.selection import diagnose
from vox_backend.errors import VoxlumeError
from vox_backend.kernels.compiler import host_platform


def _version_of(*packages: str) -> str:
    for package in packages:
        try:
            return version(package)
        except PackageNotFoundError:
            continue
    return "not installed"


def doctor() -> str:
    found = diagnose()
    if not found.is_sound:
        raise VoxlumeError(
            f"{found.reason}. Device: {found.device}. Self-check: {found.self_check}"
        )
    rows = {
        "Device": found.device,
        "Why": found.reason,
        "Self-check": found.self_check,
        "Voxlume": f"{_version_of('voxlume')} on {host_platform()}",
        "Blender": _version_of("bpy"),
        "Python": platform.python_version(),
        "NumPy": _version_of("numpy"),
        "CuPy": _version_of("cupy-cuda12x", "cupy-cuda13x", "cupy"),
    }
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())
