"""One small scene that takes every branch of the full kernel."""

from dataclasses import replace

import numpy as np

from tests.support.shapes import body, box, camera_above, material, moved, quad, sphere
from vox_backend.description import rays
from vox_backend.description.expression import OBJECT_POSITION, OCCLUSION, RAY_DEPTHS, constant
from vox_backend.description.material import Lobe, Material, Medium
from vox_backend.description.scene import Compositing, Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.description.style import VoxelStyle
from vox_backend.render.film import PASSES
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shading.compose import add, channels, spread

_LOOKS = (
    *(material(lobe=lobe) for lobe in list(Lobe)[1:]),
    material(coat=1, coat_roughness=0.3, sheen=0.5, subsurface=0.7, subsurface_radius=1),
    material(transmission=1, distribution=1),
    material(transmission=0.8),
    material(metallic=1, distribution=2, edge_dimming=0.5),
    Material.of(color=spread(OCCLUSION), occlusion_distance=constant(3)),
)
_PATTERNED_EMISSION = Material.of(emission=OBJECT_POSITION, coat=channels(OBJECT_POSITION, 1))


def render_with_every_feature(device, structure="octree"):
    """Returns the film."""
    light_set, shadow_set = rays.LIGHT_SETS[0], rays.SHADOW_SETS[0]
    bodies = [
        body(f"box {n}", box((0, 0, 0), 2), look, moved(n % 4 * 4 - 8, n // 4 * 4 - 8))
        for n, look in enumerate(_LOOKS)
    ]
    bodies[0] = replace(bodies[0], compositing=Compositing("first", unlit_by=light_set))
    bodies += [
        body("floor", box((-9, -9, -1), (9, 9, 0)), visibility=rays.ALL_RAYS | rays.CATCHER),
        body("mask", box((4, 4, 0), (6, 6, 1)), compositing=Compositing("mask", is_holdout=True)),
        body("water", quad(2, 3), material(transmission=1, roughness=0)),
        body("wall", box((-8, 6, 0), (0, 7, 2)), style=VoxelStyle(shape="brick")),
        body(
            "beads", box((0, 6, 0), (2, 8, 1)), material(emission=2), style=VoxelStyle(1, "sphere")
        ),
        body(
            "mesh",
            sphere(1.5, (7, 0, 2), 4),
            _PATTERNED_EMISSION,
            style=VoxelStyle(stays_mesh=True),
        ),
    ]
    lamp = Lamp("point", moved(3, 2, 8), (2000,) * 3, 1, visibility=rays.ALL_RAYS | light_set)
    scene = Scene(
        tuple(bodies),
        (lamp, replace(lamp, visibility=rays.ALL_RAYS | shadow_set)),
        add(constant(0.2, 0.3, 0.4), channels(RAY_DEPTHS, 2)),
        fog=Medium(constant(0.01), constant(0.9, 0.6, 0.3), constant(0.1, 0.1, 0.1)),
    )
    voxels = SceneBuilder(device)
    voxels.update(scene, VoxelSettings(0.5, structure=structure))
    settings = RenderSettings(samples=2, passes=frozenset(PASSES), volume_bounces=1)
    settings = replace(settings, edges=0.5, color_variation=0.5)
    camera = replace(camera_above(20, 9, size=24), aperture=(0.1, 0.1), blades=5, focus_distance=20)
    tracer = PathTracer(voxels.scene, camera, settings)
    tracer.add_samples(2)
    assert np.isfinite(tracer.film.read()).all()
    return tracer.film
