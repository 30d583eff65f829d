"""All that a bug report needs: versions, the device and its self-check, and a short benchmark."""

import platform
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import PackageNotFoundError, version

import numpy as np

from ..base.errors import Cancelled, VoxlumeError
from ..base.progress import report
from ..description.camera import Camera
from ..description.expression import constant
from ..description.material import Material
from ..description.mesh import Mesh
from ..description.scene import Body, Lamp, Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..devices.cpu import cpu_device
from ..devices.cuda import explain
from ..kernels.compiler import host_platform
from ..render.path_tracer import PathTracer
from ..render.settings import RenderSettings
from ..scene.builder import SceneBuilder
from .probe import NO_CUPY
from .selection import gpu_probe
from .self_check import check_answers

_SIDES = (16, 32, 64, 128, 256, 512, 1024)
"""The benchmark's scene is this many voxels wide, and its image this many pixels."""
_SAMPLES, _ENOUGH_SECONDS = 4, 0.3


@dataclass(frozen=True)
class Diagnosis:
    device: str
    reason: str
    self_check: str
    is_sound: bool
    details: Mapping[str, str] = field(default_factory=dict)
    times: Mapping[str, str] = field(default_factory=dict)

    def text(self) -> str:
        rows = {"Device": self.device, "Why": self.reason, "Self-check": self.self_check}
        rows |= {**self.details, **self.times}
        return "\n".join(f"{name:<12}{value}" for name, value in rows.items())


def diagnose() -> Diagnosis:
    """Checks and describes the device that is chosen automatically."""
    (probe := gpu_probe()).wait(for_compiling=True)
    if probe.gpu and not probe.problem:
        device, reason = probe.gpu, "An NVIDIA GPU was found, and gives the CPU's results"
    elif probe.problem == NO_CUPY:
        device, reason = None, f"{NO_CUPY}. For an NVIDIA GPU, use the CUDA build of Voxlume"
    else:
        device, reason = None, f"CUDA cannot be used: {probe.problem}"
    name, details = "None", versions() | ({"GPU": probe.gpu.description} if probe.gpu else {})
    try:
        chosen = device or cpu_device(None)
        name = chosen.name
        with chosen.in_use():
            check_answers(chosen)
    except Cancelled:
        raise
    except Exception as error:
        return Diagnosis(name, reason, f"failed: {explain(error)}", False, details)
    return Diagnosis(name, reason, "passed for voxelizing, rays and light", True, details)


def versions() -> dict[str, str]:
    return {
        "Voxlume": f"{_version_of('voxlume', 'voxlume-backend')} on {host_platform()}",
        "System": platform.platform(),
        "Blender": _version_of("bpy"),
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "CuPy": _version_of("cupy-cuda12x", "cupy-cuda13x", "cupy"),
        "NVRTC": _nvrtc_version(),
    }


def _nvrtc_version() -> str:
    """Returns the version of the NVRTC that CuPy has found, be it a wheel's or a toolkit's."""
    try:
        return ".".join(map(str, sys.modules["cupy"].cuda.nvrtc.getVersion()))
    except Exception:  # Without CuPy or the library, each version of CuPy raises something else.
        return "not installed"


def _version_of(*packages: str) -> str:
    for package in packages:
        try:
            return version(package)
        except PackageNotFoundError:
            continue
    return "not installed"


def with_benchmark(diagnosis: Diagnosis) -> Diagnosis:
    """Adds timings. All devices do the same work, which doubles until one takes a while."""
    probe = gpu_probe()
    devices: dict[str, Device] = {"CPU": cpu_device(None)}
    devices |= {"GPU": probe.gpu} if probe.gpu and not probe.problem else {}
    try:
        for device in devices.values():  # The first run also compiles CuPy's own kernels.
            _measure(device, _SIDES[0])
        for step, side in enumerate(_SIDES):
            report("Running the benchmark", step / len(_SIDES))
            results = {kind: _measure(device, side) for kind, device in devices.items()}
            _check_alike(results)
            if max(sum(run.seconds) for run in results.values()) > _ENOUGH_SECONDS:
                break
    except Cancelled:
        raise
    except Exception as error:
        return replace(diagnosis, is_sound=False, times={"Benchmark": f"failed: {explain(error)}"})
    work = f"{results['CPU'].voxels:,} voxels, {side} x {side} pixels, {_SAMPLES} samples"
    times = {"Benchmark": f"{work}, on {' and '.join(d.name for d in devices.values())}"}
    for at, stage in enumerate(("Building", "Rendering")):
        times[stage] = ", ".join(
            f"{k} {1e3 * run.seconds[at]:,.1f} ms" for k, run in results.items()
        )
    return replace(diagnosis, times=times)


@dataclass(frozen=True)
class _Run:
    voxels: int
    brightness: float
    seconds: tuple[float, float]


def _measure(device: Device, side: int) -> _Run:
    """Times building and rendering hills under a sun, seen from above."""
    scene, eye = _hills(), np.eye(4)
    eye[2, 3] = 3
    with device.in_use():
        start, voxels = time.perf_counter(), SceneBuilder(device)
        count = voxels.update(scene, VoxelSettings(2 / side)).voxel_count
        built = time.perf_counter()
        tracer = PathTracer(
            voxels.scene, Camera(eye, np.eye(4), (side, side), (0, 20)), RenderSettings()
        )
        tracer.add_samples(_SAMPLES)
        brightness = float(tracer.film.read()[..., :3].mean())
    return _Run(count, brightness, (built - start, time.perf_counter() - built))


def _hills() -> Scene:
    x, y = np.meshgrid(*[np.linspace(-1, 1, 33)] * 2)
    vertices = np.stack([x, y, 0.2 * np.sin(7 * x) * np.cos(5 * y)], axis=-1).reshape(-1, 3)
    corners = np.arange(33 * 33, dtype=np.int32).reshape(33, 33)[:-1, :-1].reshape(-1, 1)
    triangles = (corners + np.array([0, 1, 34, 0, 34, 33], np.int32)).reshape(-1, 3)
    mesh, sun = Mesh("benchmark", vertices, triangles), np.eye(4)
    sun[1:3, 1:3] = (0.8, -0.6), (0.6, 0.8)
    body = Body(0, mesh.name, mesh, (Material.of(color=constant(0.6, 0.6, 0.6)),), np.eye(4)[None])
    return Scene((body,), (Lamp("sun", sun, (2, 2, 2), 0.05),), constant(0.3))


def _check_alike(results: Mapping[str, _Run]) -> None:
    cpu = results["CPU"]
    for kind, run in results.items():
        is_alike = run.voxels == cpu.voxels and abs(run.brightness - cpu.brightness) < 0.02
        if not is_alike or not 0.1 < run.brightness < 1:
            raise VoxlumeError(f"the {kind} gave a wrong picture")
