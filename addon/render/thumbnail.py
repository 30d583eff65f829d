"""Previews of materials, worlds and lights. They share nothing with a render that is running."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vox_backend.base.progress import Observer, observed_by
from vox_backend.description.expression import constant
from vox_backend.description.scene import Body
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.renderer import Frame, Output, Renderer
from vox_backend.shot.fit import Fit, FitRule
from vox_backend.shot.shutter import Moment
from vox_backend.shot.survey import fit_frame

from ..blender import versions
from ..shot.camera import final_cameras
from ..sync.scene import SceneSync
from ..worlds.materials import made_finish
from . import stopping

SETTINGS = RenderSettings(samples=16, max_bounces=6, smooth=True, denoise=True)
_VOXELS_ACROSS, _MEMORY_MB = 160, 2048


def capture(engine: Any, depsgraph: Any) -> Callable[[], None]:
    """Returns a function that renders the preview, with smooth normals to show the material."""
    scene, camera = SceneSync().read(depsgraph)[0], final_cameras(engine, depsgraph)[0][0]
    scene = replace(scene, bodies=tuple(_painted(body, depsgraph) for body in scene.bodies))
    settings = replace(SETTINGS, transparent=depsgraph.scene_eval.render.film_transparent)

    def render() -> None:
        # Warnings are dropped here, since they are given when the material is used.
        observer = Observer(
            lambda: bool(stopping.cause() or engine.test_break()), on_warning=lambda _: None
        )
        with observed_by(observer):
            fit = fit_frame(scene.bodies, camera, FitRule(_VOXELS_ACROSS, _VOXELS_ACROSS)) or Fit(1)
            voxels = VoxelSettings(
                fit.voxel_size, memory_limit_mb=_MEMORY_MB, cascades=fit.cascades
            )
            now = Moment(scene, [camera])
            frame = Frame(now=now, voxels=voxels, render=settings, device=("cpu", None))
            Renderer(versions.denoise_library).render(frame, _Thumbnail(engine))

    return render


def _painted(body: Body, depsgraph: Any) -> Body:
    """Gives a palette's material its colour, as it reads an attribute that this mesh lacks."""
    b_object = depsgraph.objects.get(body.name)
    b_material = b_object and b_object.active_material
    if made_finish(b_material) is None:
        return body
    color = constant(*b_material.diffuse_color[:3])
    return replace(
        body,
        materials=tuple(
            replace(m, bsdfs=tuple(replace(b, color=color) for b in m.bsdfs))
            for m in body.materials
        ),
    )


@dataclass
class _Thumbnail(Output):
    engine: Any

    def finished(self, view: int, pixels: np.ndarray) -> None:
        result = self.engine.begin_result(0, 0, *pixels.shape[1::-1])
        result.layers[0].passes["Combined"].rect.foreach_set(pixels.ravel())
        self.engine.end_result(result)
