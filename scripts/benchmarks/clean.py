"""The time to a clean picture: cached light beside denoised path tracing, at equal error."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import bpy
import numpy as np

from vox_backend.description.camera import Camera
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from voxlume.render.viewport_fit import ViewportFit
from voxlume.settings.resolved import render_settings, voxel_settings
from voxlume.sync.scene import SceneSync

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from .harness.report import Report
from .harness.truth import Truth

SIZE = 1920, 1080
SCENES: dict[str, Callable[[], Any]] = {
    "Sponza": scenes.textured_sponza,
    "The island": scenes.island,
    "monu9.vox": scenes.monument,
}
_SAMPLES, _MOST_SAMPLES = 32, 256


def built(b_scene: Any, size: tuple[int, int]) -> tuple[SceneBuilder, Camera, RenderSettings]:
    """As a final render of that size has them."""
    b_scene.render.resolution_x, b_scene.render.resolution_y = size
    depsgraph, voxels = bpy.context.evaluated_depsgraph_get(), SceneBuilder(get_device())
    scene, _ = SceneSync().read(depsgraph)
    voxels.update(scene, voxel_settings(b_scene, ViewportFit().current(depsgraph, scene.bodies)))
    settings = replace(render_settings(b_scene, _SAMPLES, frozenset()), denoise=False)
    return voxels, scenes.camera_of(b_scene, size), settings


def _render(b_scene: Any, lighting: str, samples: int, denoise: bool) -> tuple[float, np.ndarray]:
    settings = b_scene.voxlume
    settings.lighting, settings.samples, settings.denoise = lighting, samples, denoise
    return timed(partial(scenes.render_pixels, b_scene))


def _cached_until(b_scene: Any, truth: Truth, goal: float) -> tuple[float, float, str]:
    """Seconds, error and settings, once there are enough samples for the error."""
    samples, denoise = 16, False
    while samples <= _MOST_SAMPLES:
        seconds, image = _render(b_scene, "CACHED", samples, denoise)
        if (error := truth.error(image)) <= goal:
            return seconds, error, f"{samples}{', denoised' * denoise}"
        if not denoise and error > 1.7 * goal:  # It then costs less than the samples would.
            denoise = True
        else:
            samples = 8 * math.ceil(samples * (error / goal) ** (5 if denoise else 2) / 8)
    raise SystemExit(f"Cached light does not reach an error of {goal:.4f}")


def _cycles_on_the_mesh(b_scene: Any, voxel_size: float) -> float:
    for b_object in b_scene.objects:
        b_object.select_set(b_object.type == "MESH")
    bpy.ops.voxlume.to_mesh(voxel_size=voxel_size)
    b_cycles, b_scene.render.engine = b_scene.cycles, "CYCLES"
    b_cycles.samples, b_cycles.max_bounces = _SAMPLES, b_scene.voxlume.max_bounces
    b_cycles.use_denoising = b_cycles.use_adaptive_sampling = True
    seconds, image = timed(partial(scenes.render_pixels, b_scene))
    require(image[..., :3].std() > 0.05, "the picture is blank")
    return seconds


def run(report: Report) -> None:
    columns = "`PATH`, denoised", "Error", "`CACHED`", "Its samples", "Error", "Speed", "Cycles"
    report.table("", *columns)
    speeds = {}
    for name, make in SCENES.items():
        b_scene = make()
        b_scene.render.image_settings.exr_codec = "NONE"
        voxels, camera, settings = built(b_scene, SIZE)
        truth = Truth(voxels.scene, camera, settings)
        bpy.ops.voxlume.build()
        theirs, reference = _render(b_scene, "PATH", _SAMPLES, True)
        require((goal := truth.error(reference)) < 0.03, "the reference is of another picture")
        ours, error, how = _cached_until(b_scene, truth, goal)
        speeds[name], cycles = theirs / ours, ""
        if b_scene.voxlume.shape == "CUBE":  # A converted mesh has no shapes.
            size = voxels.scene.voxel_size * (not voxels.build.objects)
            cycles = f"{_cycles_on_the_mesh(b_scene, size):.0f} s"
        cells = f"{theirs:.1f} s", f"{goal:.4f}", f"{ours:.1f} s", how, f"{error:.4f}"
        report.row(name, *cells, f"{speeds[name]:.1f}×", cycles)
    indoors, island, model = speeds.values()
    report.headline(
        "A clean picture with cached light",
        f"{indoors:.1f}× as fast as our denoised path tracing in Sponza, {model:.1f}× for a .vox "
        f"model, {island:.1f}× on the glossy island",
    )
