"""The benchmark scenes, made from the public meshes. The tests render them too."""

import math
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from vox_backend.description.camera import Camera
from voxlume.demo.kit import add_object, aim, volume_material
from voxlume.sync.mesh import read_mesh
from voxlume.versions import ensure_node_tree

from ..places import DATA
from .measure import best_of, block_difference, require

BUNNY, DRAGON, BUDDHA = "stanford-bunny.obj", "dragon.obj", "happy-buddha.obj"
SPONZA, TEAPOT = "sponza/sponza.obj", "teapot.obj"
VIEWS = {
    "Bunny": (BUNNY, (0.6, 0.7, 2.3), (0.5, 0.48, 0.4)),
    "Sponza": (SPONZA, (0.2, 0.12, 0.215), (0.8, 0.16, 0.22)),
}
"""For rays: a mesh in the unit cube with Y up, the eye, and what it looks at."""


def new_scene(sky: float = 1.0) -> Any:
    """Empties the file. The scene has a plain sky and a camera, and renders 1280 x 720."""
    bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
    b_scene = bpy.context.scene
    b_scene.render.engine = "VOXLUME"
    b_scene.render.resolution_x, b_scene.render.resolution_y = 1280, 720
    b_scene.voxlume.denoise = b_scene.cycles.use_denoising = False
    b_scene.cycles.use_adaptive_sampling = False
    b_scene.world = bpy.data.worlds.new("Sky")
    ensure_node_tree(b_scene.world).nodes["Background"].inputs[0].default_value = (*[sky] * 3, 1)
    b_scene.camera = add_object(b_scene, "Camera", bpy.data.cameras.new("Camera"))
    return b_scene


def warm_up(engine: str) -> None:
    """Has it load its libraries, which would otherwise count as a scene's time and memory."""
    b_render = new_scene().render
    b_render.engine, b_render.resolution_percentage = engine, 1
    bpy.ops.render.render()


def import_mesh(name: str, *, upright: bool = True) -> list[Any]:
    """Its objects, scaled together into the unit cube. Unless `upright`, Y stays up."""
    bpy.ops.wm.obj_import(filepath=str(DATA / "meshes" / name))
    b_objects = list(bpy.context.selected_objects)
    for b_object in b_objects:
        if upright:
            b_object.data.transform(b_object.matrix_world)
        b_object.matrix_world = Matrix()
    vertices, _ = mesh_arrays(b_objects)
    low = vertices.min(axis=0)
    fit = Matrix.Scale(1 / float((vertices - low).max()), 4) @ Matrix.Translation(-low)
    for b_object in b_objects:
        b_object.data.transform(fit)
    return b_objects


def mesh_arrays(b_objects: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    meshes = [read_mesh(b_object, b_object.name, ()) for b_object in b_objects]
    firsts = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes[:-1]], dtype=np.int32)
    triangles = [mesh.triangles + first for mesh, first in zip(meshes, firsts, strict=True)]
    return np.concatenate([mesh.vertices for mesh in meshes]), np.concatenate(triangles)


def look(b_scene: Any, eye: tuple[float, ...], target: tuple[float, ...]) -> None:
    b_scene.camera.location, b_scene.camera.data.lens, b_scene.camera.data.clip_start = (
        eye,
        36,
        1e-3,
    )
    aim(b_scene.camera, target)


def add_sun(b_scene: Any, place: tuple[float, ...]) -> None:
    b_sun = add_object(b_scene, "Sun", bpy.data.lights.new("Sun", "SUN"), place)
    b_sun.data.energy = 3
    aim(b_sun, (0, 0, 0))


def _key(b_object: Any, path: str, first: Any, last: Any) -> None:
    for frame, value in ((1, first), (24, last)):
        setattr(b_object, path, value)
        b_object.keyframe_insert(path, frame=frame)


def _centre(b_object: Any) -> None:
    """Stands the mesh on its origin."""
    middle = mesh_arrays([b_object])[0].max(axis=0) / 2
    b_object.data.transform(Matrix.Translation((-middle[0], -middle[1], 0)))


def plain_material(name: str, color: tuple[float, ...]) -> Any:
    b_material = bpy.data.materials.new(name)
    b_inputs = ensure_node_tree(b_material).nodes["Principled BSDF"].inputs
    b_inputs["Base Color"].default_value = *color, 1
    b_inputs["Specular IOR Level"].default_value = 0
    return b_material


def untextured(mesh: str) -> Any:
    """Sponza from inside, or another mesh from outside, in grey under a sun."""
    b_scene = new_scene(sky=4 if mesh == SPONZA else 0.5)
    b_objects = import_mesh(mesh)
    b_scene.view_layers[0].material_override = plain_material("Grey", (0.7, 0.7, 0.7))
    if mesh == SPONZA:
        add_sun(b_scene, (-0.3, 0.15, 2))
        look(b_scene, (0.2, 0.22, 0.12), (0.8, 0.22, 0.14))
    else:
        _centre(b_objects[0])
        add_sun(b_scene, (1, -1, 2))
        look(b_scene, (0.2, -1.5, 0.7), (0, 0, 0.35))
    return b_scene


def textured_sponza() -> Any:
    b_scene = untextured(SPONZA)
    b_scene.view_layers[0].material_override = None
    return b_scene


def island() -> Any:
    new_scene()
    bpy.ops.voxlume.add_demo_scene()
    return bpy.context.scene


def monument() -> Any:
    b_scene = new_scene(sky=0.5)
    bpy.ops.voxlume.import_vox(filepath=str(next(DATA.rglob("monu9.vox"))), voxel_size=0.1)
    add_sun(b_scene, (1, -1.5, 2))
    look(b_scene, (9, -12.5, 10), (0, 0, 2.7))
    return b_scene


def add_vdb(path: Path, size: float, **inputs: Any) -> Any:
    """Upright, centred, and `size` long."""
    b_object = add_object(bpy.context.scene, "Volume", bpy.data.volumes.new("Volume"))
    b_object.data.filepath = str(path)
    b_object.data.materials.append(volume_material("Volume", **inputs))
    bpy.context.view_layer.update()
    corners = np.array(b_object.evaluated_get(bpy.context.evaluated_depsgraph_get()).bound_box)
    scale = Matrix.Scale(size / np.ptp(corners, axis=0).max(), 4)
    centring = Matrix.Translation(-corners.mean(axis=0))
    b_object.matrix_world = Matrix.Rotation(math.pi / 2, 4, "X") @ scale @ centring
    return b_object


def sunlit_cloud() -> Any:
    b_scene = new_scene(sky=0.3)
    add_vdb(DATA / "vdb" / "wdas_cloud_sixteenth.vdb", 1, Color=(1, 1, 1, 1), Density=0.2)
    add_sun(b_scene, (1, -1, 2))
    look(b_scene, (1.2, -0.4, 0.1), (0, 0, 0))
    return b_scene


def turning_bunny() -> Any:
    b_scene = new_scene(sky=0.5)
    (b_bunny,) = import_mesh(BUNNY)
    b_bunny.name = "Bunny"
    _centre(b_bunny)
    _key(b_bunny, "rotation_euler", (0, 0, 0), (0, 0, math.pi))
    bpy.ops.mesh.primitive_plane_add(size=3)
    add_sun(b_scene, (1, -1, 2))
    look(b_scene, (0.3, -2, 1), (0, 0, 0.42))
    b_scene.voxlume.voxel_size = 1 / 512
    return b_scene


def bunny_in_sponza() -> Any:
    b_scene = new_scene(sky=4)
    import_mesh(SPONZA)
    (b_bunny,) = import_mesh(BUNNY)
    b_bunny.name = "Bunny"
    b_bunny.modifiers.new("Decimate", "DECIMATE").ratio = 5000 / len(b_bunny.data.polygons)
    bpy.context.view_layer.objects.active = b_bunny
    bpy.ops.object.modifier_apply(modifier="Decimate")
    _centre(b_bunny)
    b_bunny.scale = [0.198] * 3  # About 35,000 voxels.
    _key(b_bunny, "location", (0.45, 0.22, 0.03), (0.75, 0.22, 0.03))
    add_sun(b_scene, (-0.3, 0.15, 2))
    look(b_scene, (0.2, 0.22, 0.12), (0.8, 0.22, 0.14))
    b_scene.voxlume.voxel_size = 1 / 512
    return b_scene


def dragon_in_buddha() -> Any:
    b_scene = new_scene(sky=0.5)
    (b_buddha,), (b_dragon,) = import_mesh(BUDDHA), import_mesh(DRAGON)
    b_dragon.name, b_dragon.location.z = "Dragon", 0.1
    b_dragon.data.materials.clear()
    b_dragon.data.materials.append(b_red := bpy.data.materials.new("Red"))
    ensure_node_tree(b_red).nodes["Principled BSDF"].inputs[0].default_value = 0.8, 0.1, 0.1, 1
    for b_object in (b_buddha, b_dragon):
        _centre(b_object)
    _key(b_dragon, "rotation_euler", (0, 0, 0), (0, 0, math.pi))
    add_sun(b_scene, (1, -1, 2))
    look(b_scene, (0.3, -2, 0.8), (0, 0, 0.5))
    b_scene.voxlume.voxel_size = 1 / 512
    return b_scene


def view_space() -> Any:
    """With it, a sync reads only what has changed, as for a viewport."""
    b_areas = bpy.context.window_manager.windows[0].screen.areas
    return next(b_area for b_area in b_areas if b_area.type == "VIEW_3D").spaces[0]


def camera_of(b_scene: Any, size: tuple[int, int]) -> Camera:
    """As the viewport has it, without a render engine."""
    depsgraph = bpy.context.evaluated_depsgraph_get()
    b_camera = b_scene.camera.evaluated_get(depsgraph)
    projection = b_camera.calc_matrix_camera(depsgraph, x=size[0], y=size[1])
    clip = b_camera.data.clip_start, b_camera.data.clip_end
    return Camera(np.array(b_camera.matrix_world), np.array(projection), size, clip)


def render_pixels(b_scene: Any) -> np.ndarray:
    """(height, width, 4) linear pixels of the current frame, bottom row first."""
    b_scene.render.image_settings.file_format = "OPEN_EXR"
    b_scene.render.image_settings.color_mode = "RGBA"
    bpy.ops.render.render(scene=b_scene.name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frame.exr")
        bpy.data.images["Render Result"].save_render(str(path), scene=b_scene)
        return load_pixels(path)


def load_pixels(path: Path) -> np.ndarray:
    b_image = bpy.data.images.load(str(path))
    pixels = np.empty((b_image.size[1], b_image.size[0], 4), np.float32)
    b_image.pixels.foreach_get(pixels.ravel())
    bpy.data.images.remove(b_image)
    return pixels


def time_and_noise(b_scene: Any, engine: str) -> tuple[float, float, np.ndarray]:
    """Seconds for a frame of 16 samples, its noise, and its pixels.

    The noise is the root of half the mean squared difference between two seeds.
    """
    b_scene.render.engine, b_scene.render.image_settings.exr_codec = engine, "NONE"
    settings = b_scene.cycles if engine == "CYCLES" else b_scene.voxlume
    settings.samples, runs = 16, []
    for settings.seed in (0, 1):
        bpy.ops.voxlume.clear()
        runs.append(best_of(1, partial(render_pixels, b_scene)))
    (first, a), (second, b) = runs
    return min(first, second), float(np.sqrt(((a - b)[..., :3] ** 2).mean() / 2)), a


def require_alike(image: np.ndarray, reference: np.ndarray, limit: float) -> float:
    """Their `block_difference`, which must be below `limit`."""
    difference = block_difference(image, reference)
    require(difference < limit, f"the images differ by {difference:.0%}")
    return difference


def add_remesh_blocks(b_object: Any, depth: int) -> None:
    b_remesh = b_object.modifiers.new("Remesh", "REMESH")
    b_remesh.mode, b_remesh.octree_depth, b_remesh.scale = "BLOCKS", depth, 0.99
    b_remesh.use_remove_disconnected = False
