"""Voxels as an ordinary mesh or as points, with materials that Cycles, EEVEE and glTF all show."""

from typing import Any

import bpy
import numpy as np

from vox_backend.formats.asset import VoxelAsset
from vox_backend.shading.palette import representatives
from vox_backend.voxels.attributes import material_rows, shown_colors, unpack_colors
from vox_backend.voxels.faces import Quads

from ..arrays import set_quads, write_attribute, write_colors
from ..worlds.materials import finish_values, new_material

_MOST_MATERIALS = 256


def quad_mesh(name: str, quads: Quads, materials: np.ndarray) -> Any:
    b_mesh = bpy.data.meshes.new(name)
    set_quads(b_mesh, quads.vertices, quads.corners, unpack_colors(quads.attributes))
    slots = _add_materials(b_mesh, quads.attributes, materials)
    write_attribute(b_mesh, "material_index", "INT", "FACE", slots)
    return b_mesh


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


def _add_materials(b_mesh: Any, attributes: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """Returns the slot of each attribute. Past a limit, similar finishes share one."""
    used, firsts, inverse = np.unique(material_rows(attributes), True, True)
    finishes, alike = np.unique(finish_values(materials[used]), axis=0, return_inverse=True)
    rows, which = alike.ravel()[inverse], np.unique(alike, return_index=True)[1]
    chosen, slots = representatives(np.log1p(finishes), np.bincount(rows), _MOST_MATERIALS)
    colors = shown_colors(attributes[firsts[which]], materials)
    for row in chosen:
        b_mesh.materials.append(new_material(b_mesh.name, finishes[row], colors[row]))
    return np.asarray(slots[rows])
