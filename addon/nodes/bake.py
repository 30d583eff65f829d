"""Has Cycles bake the colours of materials that Voxlume cannot evaluate.

The images go into the object's settings and a UV map onto its mesh. Cycles works on copies, in a
scene of its own, so that no material changes.
"""

from contextlib import ExitStack
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.shading.atlas import pack_faces

from ..blender import versions
from ..blender.arrays import read_array, read_corner_vertices, read_positions
from ..worlds.parts import is_voxel_object
from .baked import BAKE_UV_MAP, note_materials
from .images import Images
from .shaders import read_material

_SAMPLES = 4
# With these off, the Principled BSDF's diffuse colour is its base colour.
_OTHER_LOBES = (
    "Metallic",
    "Transmission Weight",
    "Specular IOR Level",
    "Coat Weight",
    "Sheen Weight",
)


def objects_to_bake(b_view_layer: Any) -> list[Any]:
    b_objects = [b for b in b_view_layer.objects if not b.hide_render and not is_voxel_object(b)]
    used = {slot.material for b_object in b_objects for slot in b_object.material_slots}
    images = Images()
    unsupported = {b for b in used if b and read_material(b, images)[0].is_approximate}
    return [b for b in b_objects if any(slot.material in unsupported for slot in b.material_slots)]


def bake(b_object: Any, voxel_size: float) -> None:
    if b_object.type != "MESH" or not b_object.data.polygons:
        raise VoxlumeError(f'"{b_object.name}" has no faces of its own: convert it to a mesh first')
    if b_object.library or b_object.data.library:
        raise VoxlumeError(f'"{b_object.name}" is linked: make it local first')
    if "cycles" not in bpy.context.preferences.addons:
        raise VoxlumeError("Baking needs the Cycles add-on: enable it in Preferences")
    side = _unwrap(b_object, voxel_size)
    with ExitStack() as cleanup:
        b_target = bpy.data.images.new("Voxlume Target", side, side, float_buffer=True)
        cleanup.callback(bpy.data.images.remove, b_target)
        cleanup.enter_context(_stage(b_object, b_target, cleanup))
        lobes = ("DIFFUSE", "GLOSSY", "TRANSMISSION")
        color = sum(_bake_pass(b_object, b_target, kind) for kind in lobes)
        emission = _bake_pass(b_object, b_target, "EMIT")
    _drop_images(b_object)
    codes = to_srgb_bytes(np.asarray(color)) / np.float32(255)
    b_object.voxlume.baked_color = _packed_image(f"{b_object.name} Baked Color", codes, False)
    note_materials(b_object.voxlume.baked_color, (b.material for b in b_object.material_slots))
    if emission[..., :3].any():
        name = f"{b_object.name} Baked Emission"
        b_object.voxlume.baked_emission = _packed_image(name, emission, True)
    b_object.update_tag()


def free_bake(b_object: Any) -> None:
    _drop_images(b_object)
    b_uv_layers: Any = getattr(b_object.data, "uv_layers", {})
    if BAKE_UV_MAP in b_uv_layers and not _bake_sharing_uv_map(b_object):
        b_uv_layers.remove(b_uv_layers[BAKE_UV_MAP])
    b_object.update_tag()


def _drop_images(b_object: Any) -> None:
    for name in ("baked_color", "baked_emission"):
        b_image = getattr(b_object.voxlume, name)
        setattr(b_object.voxlume, name, None)
        if b_image and not b_image.users:
            bpy.data.images.remove(b_image)


def _bake_sharing_uv_map(b_object: Any) -> Any | None:
    """Returns the baked image of another object that uses this mesh's bake UV map, if any."""
    b_others = (b for b in bpy.data.objects if b.data == b_object.data and b != b_object)
    return next((b.voxlume.baked_color for b in b_others if b.voxlume.baked_color), None)


def _unwrap(b_object: Any, voxel_size: float) -> int:
    """Makes the bake UV map, and returns the side of the image that it is made for."""
    b_mesh = b_object.data
    if BAKE_UV_MAP in b_mesh.uv_layers and (b_image := _bake_sharing_uv_map(b_object)):
        return int(b_image.size[0])
    scale = np.array(b_object.matrix_world.to_scale())
    points = read_positions(b_mesh)[read_corner_vertices(b_mesh)] * scale
    starts = read_array(b_mesh.polygons, "loop_start", 1, np.int32)[:, 0]
    uvs, side = pack_faces(b_object.name, points / voxel_size, starts)
    b_uv = b_mesh.uv_layers.get(BAKE_UV_MAP) or b_mesh.uv_layers.new(
        name=BAKE_UV_MAP, do_init=False
    )
    if b_uv is None:
        raise VoxlumeError(f'"{b_object.name}" has no room for another UV map')
    b_uv.uv.foreach_set("vector", uvs.ravel())
    b_mesh.update()
    return side


def _stage(b_object: Any, b_target: Any, cleanup: ExitStack) -> Any:
    """Returns a context in which a copy of the object and its materials is ready to bake."""
    b_scene, b_copy = bpy.data.scenes.new("Voxlume Bake"), b_object.copy()
    cleanup.callback(bpy.data.scenes.remove, b_scene)
    cleanup.callback(bpy.data.objects.remove, b_copy)
    b_scene.render.engine, b_scene.cycles.samples = "CYCLES", _SAMPLES
    b_scene.cycles.use_denoising, b_scene.frame_current = False, bpy.context.scene.frame_current
    b_scene.collection.objects.link(b_copy)
    b_copy.hide_viewport = b_copy.hide_select = False
    for b_slot in b_copy.material_slots:
        b_material = b_slot.material.copy() if b_slot.material else bpy.data.materials.new("Empty")
        cleanup.callback(bpy.data.materials.remove, b_material)
        b_slot.link, b_slot.material = "OBJECT", b_material
        b_tree = versions.ensure_node_tree(b_material)
        for b_node in b_tree.nodes:
            for name in _OTHER_LOBES if b_node.type == "BSDF_PRINCIPLED" else ():
                for b_link in b_node.inputs[name].links:
                    b_tree.links.remove(b_link)
                b_node.inputs[name].default_value = 0
        b_tree.nodes.active = b_node = b_tree.nodes.new("ShaderNodeTexImage")
        b_node.image = b_target
    b_layer = b_scene.view_layers[0]
    b_layer.update()
    b_copy.select_set(True, view_layer=b_layer)
    return bpy.context.temp_override(
        scene=b_scene,
        view_layer=b_layer,
        active_object=b_copy,
        object=b_copy,
        selected_objects=[b_copy],
    )


def _bake_pass(b_object: Any, b_target: Any, kind: str) -> np.ndarray:
    try:
        bpy.ops.object.bake(
            type=kind,
            pass_filter={"COLOR"},
            uv_layer=BAKE_UV_MAP,
            margin=4,
            margin_type="EXTEND",
            use_clear=True,
        )
    except RuntimeError as error:
        raise VoxlumeError(
            f'Cycles could not bake "{b_object.name}": {str(error).strip()}'
        ) from None
    pixels = np.empty((*b_target.size, 4), np.float32)
    b_target.pixels.foreach_get(pixels.ravel())
    return pixels


def _packed_image(name: str, pixels: np.ndarray, is_float: bool) -> Any:
    pixels[..., 3] = 1
    b_image = bpy.data.images.new(name, *pixels.shape[:2], float_buffer=is_float)
    b_image.pixels.foreach_set(pixels.ravel())
    b_image.pack()
    return b_image
