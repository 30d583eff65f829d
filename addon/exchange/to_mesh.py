"""Voxels as an ordinary mesh or as points, with materials that Cycles, EEVEE and glTF all show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.atlas import Atlas, texture_atlas
from vox_backend.formats.block_mesh import BlockMesh
from vox_backend.formats.meshing import merged_faces, merged_faces_of_groups
from vox_backend.formats.outlines import Outlines
from vox_backend.shading.palette import representatives
from vox_backend.voxels.attributes import (
    DEFAULT_COLOR,
    material_indices,
    pack_colors,
    shown_colors,
    unpack_colors,
)
from vox_backend.voxels.faces import Quads
from vox_backend.worlds.block_models import BLOCK_MATERIALS
from vox_backend.worlds.nodes import COLOR

from ..blender.arrays import set_faces, write_attribute, write_colors
from ..blender.node_trees import add_nodes
from ..worlds.materials import new_material, surface_parameters
from . import textures

_MOST_MATERIALS, _MOST_TEXTURED_MATERIALS = 256, 16
_EMISSION_RANGE = 16  # Emissions within this factor share a material, and 8 bits tell them apart.


@dataclass(frozen=True, eq=False)
class Faces:
    quads: Quads
    outlines: Outlines
    materials: np.ndarray
    atlas: Atlas | None = None
    bones: np.ndarray | None = None
    """The bone of each vertex."""

    @staticmethod
    def of(asset: VoxelAsset, *, has_texture: bool, bones: np.ndarray | None) -> "Faces":
        """Meshes an asset without touching Blender's data. `bones` has one bone for each voxel."""
        plain, emission_colors = _without_colors(asset) if has_texture else (asset, None)
        quads, bones = (
            (merged_faces(plain), None) if bones is None else merged_faces_of_groups(plain, bones)
        )
        atlas = None if emission_colors is None else texture_atlas(quads, asset, emission_colors)
        if atlas:
            quads = replace(quads, attributes=quads.attributes | atlas.colors)
        return Faces(quads, Outlines.of(quads), plain.materials, atlas, bones)


def _without_colors(asset: VoxelAsset) -> tuple[VoxelAsset, np.ndarray]:
    """Strips the colours and merges similar surface parameters, so that more faces merge.

    If there are too many, the materials keep only an emission strength, and each material record's
    emission colour is returned for a texture.
    """
    materials, emission_colors = asset.materials.copy(), np.zeros(len(asset.materials), np.uint64)
    used = np.unique(material_indices(asset.attributes))
    if len(np.unique(surface_parameters(materials[used]), axis=0)) > _MOST_TEXTURED_MATERIALS:
        emission = materials["emission"]
        peaks = emission.max(axis=1)
        ranges = np.ceil(np.log(np.maximum(peaks, 1)) / np.log(_EMISSION_RANGE)).astype(np.int64)
        strengths = np.zeros(ranges.max() + 1)
        np.maximum.at(strengths, ranges[used], peaks[used])
        shared_strengths = np.maximum(strengths, strengths.any())[ranges, None]
        emission_colors = pack_colors(to_srgb_bytes(emission / np.maximum(shared_strengths, 1)))
        materials["emission"] = shared_strengths
    examples, slots = _share_slots(asset.attributes, materials, _MOST_TEXTURED_MATERIALS)
    leaves = asset.leaves.painted(asset.attributes[examples][slots] & ~COLOR)
    return replace(asset, leaves=leaves, materials=materials), emission_colors


def face_mesh(name: str, faces: Faces) -> Any:
    quads, atlas, outlines = faces.quads, faces.atlas, faces.outlines
    b_mesh = bpy.data.meshes.new(name)
    colors = None if atlas else unpack_colors(quads.attributes)
    edges = outlines.edges, outlines.corner_edges
    set_faces(b_mesh, quads.vertices, outlines.corners, outlines.sizes, colors, edges)
    b_images = []
    if atlas:
        uvs = outlines.interpolated(atlas.uvs).astype(np.float32)
        b_mesh.uv_layers.new().data.foreach_set("uv", uvs.ravel())
        b_images.append(textures.new_image(name, atlas.pixels))
        if atlas.emission_pixels.any():
            b_images.append(textures.new_image(f"{name} Glow", atlas.emission_pixels))
    slots = _add_materials(b_mesh, quads.attributes, faces.materials, b_images)
    write_attribute(b_mesh, "material_index", "INT", "FACE", slots)
    return b_mesh


def block_mesh(name: str, mesh: BlockMesh) -> Any:
    b_mesh, count, is_plain = bpy.data.meshes.new(name), len(mesh.corners), mesh.slots < 0
    colors, slots = None, mesh.slots.copy()
    if is_plain.any():
        colors = np.full((count, 3), 255, np.uint8)
        colors[is_plain] = unpack_colors(mesh.attributes)
        slots[is_plain] = _add_materials(b_mesh, mesh.attributes, mesh.materials)
    slots[~is_plain] += len(b_mesh.materials)
    corners, sizes = np.arange(4 * count, dtype=np.int32), np.full(count, 4, np.int32)
    set_faces(b_mesh, mesh.corners.reshape(-1, 3), corners, sizes, colors)
    b_mesh.uv_layers.new().data.foreach_set("uv", mesh.uvs.ravel())
    write_attribute(b_mesh, "material_index", "INT", "FACE", slots)
    b_image = textures.new_image(name, mesh.pixels)
    b_glow = (
        textures.new_image(f"{name} Glow", mesh.glow_pixels) if mesh.glow_pixels.any() else None
    )
    for finish, has_alpha, gain, seen_gain in mesh.surfaces:
        record = BLOCK_MATERIALS[[int(finish)]]
        record["emission"], record["alpha"] = gain, 1
        b_material = new_material(
            name, surface_parameters(record)[0], np.array(DEFAULT_COLOR, np.uint8), b_image, b_glow
        )
        b_tree = b_material.node_tree
        b_colors, b_bsdf = b_tree.nodes[:2]
        if has_alpha:
            b_tree.links.new(b_colors.outputs["Alpha"], b_bsdf.inputs["Alpha"])
        if seen_gain < gain:
            _dim_for_camera(b_tree, b_bsdf.inputs["Emission Color"], seen_gain / gain)
        b_mesh.materials.append(b_material)
    return b_mesh


def _dim_for_camera(b_tree: Any, b_color: Any, share: float) -> None:
    """Dims an emission colour for camera rays. Cycles weighs a light by a constant strength."""
    b_path, b_mix = add_nodes(b_tree, "LightPath", "MixRGB", end=(-240, -640))
    b_mix.blend_type, b_mix.inputs[2].default_value = "MULTIPLY", (share, share, share, 1)
    b_tree.links.new(b_path.outputs["Is Camera Ray"], b_mix.inputs[0])
    b_tree.links.new(b_color.links[0].from_socket, b_mix.inputs[1])
    b_tree.links.new(b_mix.outputs[0], b_color)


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


def _share_slots(
    attributes: np.ndarray, materials: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The index of an attribute for each slot, and the slot of each attribute."""
    used, firsts, inverse = np.unique(material_indices(attributes), True, True)
    parameters, alike = np.unique(surface_parameters(materials[used]), axis=0, return_inverse=True)
    rows, which = alike.ravel()[inverse], np.unique(alike, return_index=True)[1]
    chosen, slots = representatives(np.log1p(parameters), np.bincount(rows), most)
    return firsts[which[chosen]], slots[rows]


def _add_materials(
    b_mesh: Any, attributes: np.ndarray, materials: np.ndarray, b_images: Sequence[Any] = ()
) -> np.ndarray:
    """Returns the slot of each attribute. Past a limit, similar surface parameters share one."""
    examples, slots = _share_slots(attributes, materials, _MOST_MATERIALS)
    parameters = surface_parameters(materials[material_indices(attributes[examples])])
    for values, color in zip(
        parameters, shown_colors(attributes[examples], materials), strict=True
    ):
        b_mesh.materials.append(new_material(b_mesh.name, values, color, *b_images))
    return slots
