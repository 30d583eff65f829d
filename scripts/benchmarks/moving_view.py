"""Full-size frames of a view that orbits or plays, beside one sample of path tracing."""

from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from vox_backend.description.camera import Camera
from vox_backend.description.scene import Scene
from vox_backend.render.interactive import InteractiveView
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.reprojection import Picture
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from voxlume.demo.kit import add_object
from voxlume.render.viewport_fit import ViewportFit
from voxlume.settings.resolved import render_settings, voxel_settings
from voxlume.sync.scene import SceneSync

from ..fixtures import scenes
from ..fixtures.animations import open_animation
from ..fixtures.measure import timed
from .harness.builds import without_avx512
from .harness.report import Report
from .harness.truth import Truth

_SIZE, _FRAMES, _TURN = (1280, 720), 16, 0.02
_RAW_SAMPLES = 16


class _View:
    def __init__(self, b_scene: Any) -> None:
        self._b_scene, self._sync, self._voxels = b_scene, SceneSync(), SceneBuilder(get_device())
        depsgraph = bpy.context.evaluated_depsgraph_get()
        self._scene: Scene = self._sync.read(depsgraph)[0]
        self._grid = voxel_settings(b_scene, ViewportFit().current(depsgraph, self._scene.bodies))
        self._settings = replace(render_settings(b_scene, 32, frozenset()), denoise=False)
        self._voxels.update(self._scene, self._grid)
        self._live = InteractiveView(self._voxels.device, self._scene)
        pixels = self._live.settle(self._voxels.scene, self._camera(), self._settings)
        self._shown = Picture(pixels, self._camera())

    def _camera(self) -> Camera:
        return scenes.camera_of(self._b_scene, _SIZE)

    def orbit(self, centre: tuple[float, ...]) -> None:
        b_camera, away = self._b_scene.camera, Matrix.Translation(centre)
        turn = away @ Matrix.Rotation(_TURN, 4, "Z") @ away.inverted()
        b_camera.matrix_world = turn @ b_camera.matrix_basis

    def play(self) -> None:
        self._b_scene.frame_set(self._b_scene.frame_current + 1)
        self._scene = self._sync.read(bpy.context.evaluated_depsgraph_get())[0]
        self._voxels.update(self._scene, self._grid)

    def _cached(self, camera: Camera) -> np.ndarray:
        self._live.follow(self._scene)
        shot = self._voxels.scene, camera, self._settings
        self._shown = Picture(self._live.frame(*shot, self._shown, self._live.reduction), camera)
        return self._shown.pixels

    def _traced(self, camera: Camera, samples: int) -> np.ndarray:
        tracer = PathTracer(self._voxels.scene, camera, self._settings)
        tracer.add_samples(samples)
        return tracer.film.take()

    def measure(self, step: Any) -> tuple[float, ...]:
        """Seconds for a frame and for a sample; the errors of the last, of one sample, of many."""
        times = []
        for _ in range(_FRAMES):
            step()
            camera = self._camera()
            ours, image = timed(partial(self._cached, camera))
            theirs, sample = timed(partial(self._traced, camera, 1))
            times.append((ours, theirs))
        truth = Truth(self._voxels.scene, camera, self._settings)
        errors = map(truth.error, (image, sample, self._traced(camera, _RAW_SAMPLES)))
        return *map(median, zip(*times, strict=True)), *errors


def _walker() -> Any:
    b_scene = open_animation("character")
    b_lantern = add_object(
        b_scene, "Lantern", bpy.data.lights.new("Lantern", "POINT"), (-0.6, -0.5, 0.5)
    )
    b_lantern.data.energy, b_lantern.data.color = 8, (1, 0.5, 0.2)
    b_lantern.data.shadow_soft_size = 0.08
    bpy.data.lights["Sun"].energy = 1
    b_scene.frame_set(b_scene.frame_start)
    return b_scene


@without_avx512()
def measure_motion(report: Report) -> None:
    report.table("", "A frame", "A sample", "Speed", "Error", "Of one sample", f"Of {_RAW_SAMPLES}")
    speeds = []
    for name, make, centre in (
        ("Sponza", scenes.bunny_in_sponza, (0.3, 0.22, 0)),
        ("The island", scenes.island, (0, 0, 0)),
        ("A walker and a lantern", _walker, (0, 0, 0)),
    ):
        view = _View(make())
        for kind, step in (("playing", view.play), ("orbiting", partial(view.orbit, centre))):
            ours, theirs, *errors = view.measure(step)
            speeds.append(theirs / ours)
            times = (f"{seconds * 1e3:,.0f} ms" for seconds in (ours, theirs))
            cells = *times, f"{speeds[-1]:.1f}×", *(f"{error:.3f}" for error in errors)
            report.row(f"{name}, {kind}", *cells)
    report.headline(
        "A moving view",
        f"{min(speeds):.1f}× to {max(speeds):.1f}× the frames of one path traced sample, with far "
        "less noise",
    )
