"""Loads a .blend or a model into Blender, and mends what the importers leave undone."""

import os
from collections.abc import Sequence
from itertools import product
from operator import attrgetter
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix, Vector

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import enclosing_box
from vox_backend.formats.minecraft import opening
from vox_backend.voxels.attributes import DEFAULT_COLOR
from vox_backend.worlds.materials import plain_materials

from ..blender.arrays import color_attribute_name, read_bounds
from ..blender.data_blocks import used_by
from ..demo.kit import volume_material
from ..sync.points import is_bare_points
from ..worlds.materials import new_material, surface_parameters
from ..worlds.objects import select_only
from ..worlds.parts import is_voxel_object, parts_of
from .text_files import cleaned

_SHOWN_TYPES = ("MESH", "VOLUME", "POINTCLOUD")
_FAR = 1 << 19  # In voxels: half of the limit.
_IMPORTERS = {
    ".vox": "voxlume.import_vox",
    ".binvox": "voxlume.import_vox",
    ".vxlm": "voxlume.open_world",
    **dict.fromkeys((*opening.SUFFIXES, *opening.REFUSED_SUFFIXES), "voxlume.import_minecraft"),
    ".vdb": "object.volume_import",
    ".glb": "import_scene.gltf",
    ".gltf": "import_scene.gltf",
    ".fbx": "import_scene.fbx",
    ".obj": "wm.obj_import",
    ".ply": "wm.ply_import",
    ".stl": "wm.stl_import",
}


def is_model(path: Path) -> bool:
    """Whether a file is imported into an empty scene, rather than opened as a .blend."""
    return path.suffix.lower() != ".blend"


def load_scene(path: Path) -> Any:
    """Opens a .blend or imports a model, and returns the scene."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise VoxlumeError(f"There is no file {path}")
    if suffix not in (".blend", *_IMPORTERS):
        known = (suffix for suffix in _IMPORTERS if suffix not in opening.REFUSED_SUFFIXES)
        raise VoxlumeError(f"{path} is not a .blend, {', '.join(known)} file")
    try:
        if is_model(path):
            bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
            with cleaned(path) as (clean, folders):
                attrgetter(_IMPORTERS[suffix])(bpy.ops)(filepath=str(clean))
                _find_images(clean, folders)
        else:
            bpy.ops.wm.open_mainfile(filepath=str(path), load_ui=False, use_scripts=False)
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1].removeprefix("Error: ")
        names_file = is_model(path) and str(path) in cause
        raise VoxlumeError(cause if names_file else f"{path} could not be read: {cause}") from None
    b_scene = bpy.context.scene
    _check_libraries(path, b_scene)
    if is_model(path):
        if not _models(b_scene):
            raise VoxlumeError(f"{path} holds no mesh")
        b_scene.voxlume.fit = "SCENE"  # A model comes without a shot.
        for b_object in b_scene.objects:
            _add_missing_material(b_object)
    return b_scene


def _models(b_scene: Any) -> list[Any]:
    """Returns the scene's models, without the meshes that glTF's importer adds to draw bones."""
    b_bones = (b_bone for b in b_scene.objects if b.pose for b_bone in b.pose.bones)
    b_shapes = {b_bone.custom_shape for b_bone in b_bones}
    return [b for b in b_scene.objects if b.type in _SHOWN_TYPES and b not in b_shapes]


def _check_libraries(path: Path, b_scene: Any) -> None:
    b_used = used_by(b_scene) if bpy.data.libraries else ()
    b_lost = [b_id for b_id in b_used if b_id.is_missing and b_id.library]
    if b_id := min(b_lost, key=lambda b: (b.id_type != "OBJECT", b.name), default=None):
        library = Path(os.path.normpath(bpy.path.abspath(b_id.library.filepath)))
        fault = "does not have it" if library.is_file() else "is missing"
        raise VoxlumeError(f'{path} links "{b_id.name}" from the library {library}, which {fault}')


def bring_near_origin(b_scene: Any) -> None:
    """Moves a model that is too far out for voxels, as a survey in map coordinates is."""
    bpy.context.view_layer.update()
    boxes = np.array([read_bounds(b, b.matrix_world) for b in _models(b_scene)])
    low, high = enclosing_box(boxes)
    size = b_scene.voxlume.voxel_size or (high - low).max() / b_scene.voxlume.resolution
    if not size or np.abs([low, high]).max() < _FAR * size:
        return
    shift = Vector(np.round((low + high) / 2))
    for b_object in b_scene.objects:
        b_mesh = b_object.data
        is_lone = b_object.type == "MESH" and b_mesh.users == 1 and not b_object.children
        if is_lone and not (b_object.parent or b_object.animation_data or b_object.location.length):
            # Small coordinates keep their precision through the object's turn.
            offset = b_object.matrix_world.to_3x3().inverted_safe() @ -shift
            b_mesh.transform(Matrix.Translation(offset), shape_keys=True)
        elif not b_object.parent:
            b_object.delta_location -= shift


def _find_images(clean: Path, folders: Sequence[Path]) -> None:
    """Finds the images beside the original file, as Blender has looked beside the clean copy."""
    for b_image in bpy.data.images if folders else ():
        given = Path(b_image.filepath.replace("\\", "/"))
        if not given.is_absolute() or not given.is_file():
            named = os.path.relpath(given, clean.parent) if given.is_absolute() else str(given)
            names = named, given.name, named.replace("_", " ")
            places = [folder / name for name in names for folder in folders]
            b_image.filepath = str(next(filter(Path.is_file, places), places[0]))


def _add_missing_material(b_object: Any) -> None:
    """Adds the material that Blender's importers omit for vertex colours and oddly named grids."""
    b_data = b_object.data
    if b_object.type not in _SHOWN_TYPES or any(b_data.materials):
        return
    if b_object.type == "VOLUME":
        b_data.grids.load()
        names = [b_grid.name for b_grid in b_data.grids if b_grid.channels == 1]
        if not names or "density" in names:
            return
        b_material = volume_material(names[0], Density_Attribute=names[0])
    elif colors := color_attribute_name(b_data):
        b_material = new_material(
            colors, surface_parameters(plain_materials())[0], np.array(DEFAULT_COLOR)
        )
        next(n for n in b_material.node_tree.nodes if n.type == "VERTEX_COLOR").layer_name = colors
    else:
        return
    b_data.materials.clear()
    b_data.materials.append(b_material)


def add_packs(packs: Sequence[Path]) -> None:
    """Adds resource packs to every mesh that holds Minecraft's blocks."""
    b_objects = filter(is_voxel_object, bpy.context.view_layer.objects)
    b_users = {
        b.data: b for b in b_objects if any(p.source == "MINECRAFT" for p in parts_of(b.data))
    }
    if packs and not b_users:
        raise VoxlumeError("--pack is for Minecraft's blocks, and the file has none")
    for b_object, pack in product(b_users.values(), packs):
        with bpy.context.temp_override(object=b_object):
            bpy.ops.voxlume.add_resource_pack(filepath=str(pack))


def voxelize_points(path: Path) -> None:
    """Turns a model's bare points into a voxel object, since a render would not show them."""
    b_points = [b_object for b_object in bpy.context.scene.objects if is_bare_points(b_object)]
    if b_points and is_model(path):
        select_only(bpy.context, *b_points)
        bpy.ops.voxlume.make_voxel_object()
