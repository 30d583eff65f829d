"""Voxels as an ordinary mesh or as points, with materials that Cycles, EEVEE and glTF all show."""

from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.atlas import Atlas, texture_atlas
from vox_backend.formats.meshing import merged_faces, merged_faces_of_groups
from vox_backend.shading.palette import representatives
from vox_backend.voxels.attributes import material_rows, shown_colors, unpack_colors
from vox_backend.voxels.faces import Quads
from vox_backend.worlds.nodes import COLOR

from ..arrays import set_quads, write_attribute, write_colors
from ..worlds.materials import finish_values, new_material

_MOST_MATERIALS, _MOST_TEXTURED_MATERIALS = 256, 16


@dataclass(frozen=True, eq=False)
class Faces:
    quads: Quads
    materials: np.ndarray
    atlas: Atlas | None = None
    bones: np.ndarray | None = None
    """One for each vertex."""

    @staticmethod
    def of(asset: VoxelAsset, *, has_texture: bool, bones: np.ndarray | None) -> "Faces":
        """`bones` has one for each voxel. It touches nothing of Blender's."""
        plain = _without_colors(asset) if has_texture else asset
        quads, bones = (
            (merged_faces(plain), None) if bones is None else merged_faces_of_groups(plain, bones)
        )
        if not has_texture:
            return Faces(quads, asset.materials, None, bones)
        atlas = texture_atlas(quads, asset)
        colored = replace(quads, attributes=quads.attributes | atlas.colors)
        return Faces(colored, asset.materials, atlas, bones)


def _without_colors(asset: VoxelAsset) -> VoxelAsset:
    """Similar finishes become one, so that their faces merge too."""
    examples, slots = _share_finishes(asset.attributes, asset.materials, _MOST_TEXTURED_MATERIALS)
    return replace(asset, leaves=asset.leaves.painted(asset.attributes[examples][slots] & ~COLOR))


def quad_mesh(name: str, faces: Faces) -> Any:
    b_mesh, quads, atlas = bpy.data.meshes.new(name), faces.quads, faces.atlas
    colors = None if atlas else unpack_colors(quads.attributes)
    set_quads(b_mesh, quads.vertices, quads.corners, colors)
    if atlas:
        b_mesh.uv_layers.new().data.foreach_set("uv", atlas.uvs.astype(np.float32).ravel())
    b_image = _packed_image(name, atlas.pixels) if atlas else None
    slots = _add_materials(b_mesh, quads.attributes, faces.materials, b_image)
    write_attribute(b_mesh, "material_index", "INT", "FACE", slots)
    return b_mesh


def _packed_image(name: str, srgb: np.ndarray) -> Any:
    height, width = srgb.shape[:2]
    b_image, pixels = (
        bpy.data.images.new(name, width, height),
        np.ones((height, width, 4), np.float32),
    )
    pixels[..., :3] = srgb / np.float32(255)
    b_image.pixels.foreach_set(pixels.ravel())
    b_image.pack()
    return b_image


def point_mesh(name: str, asset: VoxelAsset) -> Any:
    """A vertex at the middle of each voxel, with its colour, its size and its material's slot."""
    b_mesh, grid, count = bpy.data.meshes.new(name), asset.leaves.grid, asset.leaves.count
    b_mesh.vertices.add(count)
    for key, kind, values in (
        ("position", "FLOAT_VECTOR", (asset.cells + 0.5) * grid.voxel_size + grid.origin),
        ("size", "FLOAT", np.full(count, grid.voxel_size)),
        ("material", "INT", _add_materials(b_mesh, asset.attributes, asset.materials)),
    ):
        write_attribute(b_mesh, key, kind, "POINT", values)
    write_colors(b_mesh, "POINT", asset.shown_colors())
    b_mesh.update()
    return b_mesh


def _share_finishes(
    attributes: np.ndarray, materials: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The index of an attribute for each slot, and the slot of each attribute."""
    used, firsts, inverse = np.unique(material_rows(attributes), True, True)
    finishes, alike = np.unique(finish_values(materials[used]), axis=0, return_inverse=True)
    rows, which = alike.ravel()[inverse], np.unique(alike, return_index=True)[1]
    chosen, slots = representatives(np.log1p(finishes), np.bincount(rows), most)
    return firsts[which[chosen]], slots[rows]


def _add_materials(
    b_mesh: Any, attributes: np.ndarray, materials: np.ndarray, b_image: Any | None = None
) -> np.ndarray:
    """Returns the slot of each attribute. Past a limit, similar finishes share one."""
    examples, slots = _share_finishes(attributes, materials, _MOST_MATERIALS)
    finishes = finish_values(materials[material_rows(attributes[examples])])
    for finish, color in zip(finishes, shown_colors(attributes[examples], materials), strict=True):
        b_mesh.materials.append(new_material(b_mesh.name, finish, color, b_image))
    return slots
