"""CUDA without a GPU: registers from NVRTC, and traffic on the tests' double."""

from importlib import import_module

import bpy

from vox_backend.base.units import format_bytes
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cuda import CudaDevice
from vox_backend.devices.cupy_setup import import_cupy
from vox_backend.kernels.source import kernels
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder
from voxlume.sync.scene import SceneSync

from ..cuda_report import kernel_usage
from ..fixtures import scenes
from ..fixtures.measure import require
from .harness.report import Report


def run(report: Report) -> None:
    require(cupy := import_cupy(), "CuPy is not installed")
    report.table(
        "Kernel, for sm_86",
        "Registers",
        "Spilled bytes",
        "Stack bytes",
        "Generic loads",
        "Seconds to compile its module",
    )
    for name, usage in sorted(kernel_usage("sm_86").items()):
        if kernels()[name].function or usage["spill_bytes"]:
            report.row(f"`{name}`", *map(str, usage.values()))

    double, b_scene = import_module("tests.support.strict_cupy"), scenes.bunny_in_sponza()
    voxels, traffic = SceneBuilder(CudaDevice(double.StrictCupy(cupy))), double.DeviceArray.traffic
    report.table("Frame", "Uploads", "Downloads", "Launches", "Waits")
    for label, frame in (
        ("The first", 4),
        (None, 5),
        ("The bunny moves", 6),
        ("Nothing changes", 6),
    ):
        b_scene.frame_set(frame)
        scene, _ = SceneSync().read(bpy.context.evaluated_depsgraph_get())
        traffic.clear()
        voxels.update(scene, VoxelSettings(1 / 128))
        tracer = PathTracer(voxels.scene, scenes.camera_of(b_scene, (80, 45)), RenderSettings())
        tracer.add_samples(4)
        require(tracer.film.read()[..., :3].std() > 0.05, "the picture is blank")
        moved = (
            f"{traffic[f'{way}s']:,}; {format_bytes(traffic[f'{way}ed'])}"
            for way in ("upload", "download")
        )
        if label:
            report.row(label, *moved, f"{traffic['launches']:,}", f"{traffic['waits']:,}")
