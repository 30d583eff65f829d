"""Finds the features that a render uses.

kernels/integrator/features.h says what each feature is.
"""

from collections.abc import Collection, Iterable

from ..bodies.objects import Renderable
from ..description import rays
from ..description.expression import is_all
from ..description.scene import Lamp, Scene
from ..kernels.source import constant
from ..lights.lighting import Lighting
from ..structures.geometry import Geometry
from .build import Build

_PASS_BUFFERS = frozenset({"environment", "lights", "labels"})


def _mask(**is_used: object) -> int:
    return sum(constant(f"WITH_{name.upper()}") for name, used in is_used.items() if used)


def features_of_scene(scene: Scene, build: Build, geometry: Geometry, lighting: Lighting) -> int:
    has_programs = any(shader.hit_program for shader in build.shaders)
    has_hidden_lights = scene.sky_visibility != rays.ALL_RAYS or any(
        lamp.visibility & ~rays.CATCHER != Lamp.visibility for lamp in lighting.lamps
    )
    return _mask(
        programs=has_programs or lighting.sky["exact_rays"],
        local_rays=has_programs and _send_local_rays(scene.surfaces),
        compositing=has_hidden_lights or any(map(_is_composited, scene.surfaces)),
        fog=scene.fog,
        volumes=scene.volumes,
        shapes=geometry.has_shapes,
        meshes=build.plan.real_meshes,
        motion=geometry.motion["segments"],
    )


def features_of_render(
    buffers: Collection[str],
    *,
    is_decorated: bool,
    is_cached: bool,
    has_shutter: bool,
    is_smooth: bool,
) -> int:
    """Returns the mask of features that a render adds. `buffers` names the film's buffers."""
    return _mask(
        passes=_PASS_BUFFERS & set(buffers),
        decoration=is_decorated,
        cache=is_cached,
        motion=has_shutter,
        smooth=is_smooth,
    )


def _is_composited(item: Renderable) -> bool:
    compositing = item.compositing
    return bool(
        compositing.is_holdout
        or compositing.unlit_by
        or compositing.light_set
        or item.visibility & rays.CATCHER
    )


def _send_local_rays(items: Iterable[Renderable]) -> bool:
    materials = {material for item in items for material in item.materials}
    reaches = [material.occlusion_distance for material in materials]
    reaches += [bsdf.subsurface for material in materials for bsdf in material.bsdfs]
    return not all(is_all(reach, 0) for reach in reaches)
