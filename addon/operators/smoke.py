"""Add Smoke."""

from typing import Any, ClassVar

import bpy

from ..versions import ensure_node_tree
from .mixins import InObjectMode


class VOXLUME_OT_add_smoke(InObjectMode, bpy.types.Operator):
    """Add a box of noise smoke. Its shape is in Object Properties, and its look in its material"""

    bl_idname = "voxlume.add_smoke"
    bl_label = "Add Smoke"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    def execute(self, context: Any) -> set[str]:
        b_material = bpy.data.materials.new("Smoke")
        b_tree = ensure_node_tree(b_material)
        b_tree.nodes.clear()
        b_output = b_tree.nodes.new("ShaderNodeOutputMaterial")
        b_volume = b_tree.nodes.new("ShaderNodeVolumePrincipled")
        b_volume.location.x = -320
        b_volume.inputs["Color"].default_value = 0.85, 0.85, 0.85, 1
        b_volume.inputs["Density"].default_value = 6
        b_tree.links.new(b_volume.outputs[0], b_output.inputs["Volume"])

        bpy.ops.mesh.primitive_cube_add(size=4, calc_uvs=False)
        b_object = context.object
        b_object.name = b_object.data.name = "Smoke"
        b_object.data.materials.append(b_material)
        b_object.display_type, b_object.voxlume.smoke.enabled = "WIRE", True
        return {"FINISHED"}


CLASSES = (VOXLUME_OT_add_smoke,)
