"""Voxels as an ordinary mesh or as points, with materials that Cycles, EEVEE and glTF all show."""

from typing import Any

import bpy
import numpy as np

from vox_backend.formats.meshing import Quads
from vox_backend.formats.model import Model
from vox_backend.shading.palette import representatives
from vox_backend.voxels.attributes import MATERIAL_SHIFT, SRGB_TO_LINEAR, unpack_colors

from ..versions import ensure_node_tree
from ..worlds.objects import COLORS, set_quads

_MOST_MATERIALS = 256


def quad_mesh(name: str, quads: Quads, materials: np.ndarray) -> Any:
    b_mesh = bpy.data.meshes.new(name)
    set_quads(b_mesh, quads.vertices, quads.corners, unpack_colors(quads.attributes))
    b_mesh.polygons.foreach_set(
        "material_index", _add_materials(b_mesh, quads.attributes, materials)
    )
    return b_mesh


def point_mesh(name: str, model: Model) -> Any:
    """A vertex at the middle of each voxel, with its colour, its size and its material's slot."""
    b_mesh, grid, count = bpy.data.meshes.new(name), model.leaves.grid, model.leaves.count
    b_mesh.vertices.add(count)
    middles = (model.cells + 0.5) * grid.voxel_size + grid.origin
    b_mesh.vertices.foreach_set("co", middles.astype(np.float32).ravel())
    colors = np.column_stack([SRGB_TO_LINEAR[unpack_colors(model.attributes)], np.ones(count)])
    for key, kind, field, values in (
        (COLORS, "FLOAT_COLOR", "color", colors.astype(np.float32)),
        ("size", "FLOAT", "value", np.full(count, grid.voxel_size, np.float32)),
        ("material", "INT", "value", _add_materials(b_mesh, model.attributes, model.materials)),
    ):
        b_mesh.attributes.new(key, kind, "POINT").data.foreach_set(field, values.ravel())
    b_mesh.update()
    return b_mesh


def _add_materials(b_mesh: Any, attributes: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """Returns the int32 slot of each attribute. Past a limit, similar finishes share one."""
    used, inverse, counts = np.unique(
        attributes >> np.uint64(MATERIAL_SHIFT), return_inverse=True, return_counts=True
    )
    rows = materials[used.astype(int)]
    finish = [rows[key] for key in ("roughness", "metallic", "transmission", "alpha", "specular")]
    chosen, slots = representatives(
        np.column_stack([np.log1p(rows["emission"]), *finish]), counts, _MOST_MATERIALS
    )
    for row in rows[chosen]:
        b_mesh.materials.append(_material(b_mesh.name, row))
    return slots[inverse].astype(np.int32)


def _material(name: str, row: Any) -> Any:
    b_material = bpy.data.materials.new(name)
    b_tree = ensure_node_tree(b_material)
    b_tree.nodes.clear()
    b_colors, b_bsdf, b_output = (
        b_tree.nodes.new(f"ShaderNode{kind}")
        for kind in ("VertexColor", "BsdfPrincipled", "OutputMaterial")
    )
    b_colors.layer_name, b_colors.location.x, b_output.location.x = COLORS, -220, 320
    b_tree.links.new(b_colors.outputs[0], b_bsdf.inputs["Base Color"])
    b_tree.links.new(b_bsdf.outputs[0], b_output.inputs["Surface"])
    strength, head_on = float(row["emission"].max()), ((row["ior"] - 1) / (row["ior"] + 1)) ** 2
    values = {
        "Metallic": row["metallic"],
        "Roughness": row["roughness"],
        "IOR": row["ior"],
        "Alpha": row["alpha"],
        "Transmission Weight": row["transmission"],
        "Specular IOR Level": min(row["specular"] / (2 * head_on), 1),
        "Emission Color": (*row["emission"] / (strength or 1), 1),
        "Emission Strength": strength,
    }
    for socket, value in values.items():
        b_bsdf.inputs[socket].default_value = value
    return b_material
