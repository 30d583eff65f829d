"""Add Smoke, and the haze of a terrain."""

from itertools import product
from typing import Any, ClassVar

import bpy
import numpy as np

from ..demo.kit import BOX_SIDES, volume_material
from .mixins import InObjectMode

_BILLOWS = {"resolution": 128, "scale": 3.2, "threshold": -0.05, "falloff": 0.7, "persistence": 0.6}
_BOUNCES = 8
_HAZE_COLOR = 0.42, 0.56, 0.78
_HAZE_OVERHEAD = 1 / 32  # Of the width, so that the haze fades over a few degrees of sky.


class VOXLUME_OT_add_smoke(InObjectMode, bpy.types.Operator):
    """Add a box of noise smoke. Its shape is in Object Properties, and its look in its material"""

    bl_idname = "voxlume.add_smoke"
    bl_label = "Add Smoke"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    def execute(self, context: Any) -> set[str]:
        bpy.ops.mesh.primitive_cube_add(size=4, calc_uvs=False)
        b_object = context.object
        b_object.name = b_object.data.name = "Smoke"
        b_material = volume_material("Smoke", Color=(0.98, 0.98, 0.98, 1), Density=14)
        b_object.data.materials.append(b_material)
        b_object.display_type, b_object.voxlume.smoke.enabled = "WIRE", True
        for name, value in _BILLOWS.items():
            setattr(b_object.voxlume.smoke, name, value)
        b_cycles = getattr(context.scene, "cycles", None)
        if b_cycles and not b_cycles.is_property_set("volume_bounces"):
            b_cycles.volume_bounces = _BOUNCES
            self.report({"INFO"}, f"Volume Bounces is now {_BOUNCES}, or the smoke would be dark")
        return {"FINISHED"}


def add_haze(context: Any, b_terrain: Any, sides: np.ndarray, share: float) -> None:
    """Adds a box of haze that absorbs, and emits like lit air. Scattering needs far more rays."""
    density = -np.log(1 - 0.95 * share) / (sides[0] / 2)
    b_mesh = bpy.data.meshes.new("Haze")
    # A box that ended at the peaks would draw a line across the sky.
    top = 1 + _HAZE_OVERHEAD * sides[0] / sides[2]
    corners = np.array(list(product((-0.5, 0.5), (-0.5, 0.5), (0, top)))) * sides
    b_mesh.from_pydata(corners.tolist(), [], BOX_SIDES)
    look = {"Color": (0, 0, 0, 1), "Emission_Color": (*_HAZE_COLOR, 1)}
    b_material = volume_material("Haze", Density=density, Emission_Strength=density, **look)
    b_mesh.materials.append(b_material)
    b_haze = bpy.data.objects.new("Haze", b_mesh)
    b_haze.parent, b_haze.display_type, b_haze.voxlume.volume_resolution = b_terrain, "BOUNDS", 16
    b_haze.visible_shadow = b_haze.visible_diffuse = False
    context.collection.objects.link(b_haze)


CLASSES = (VOXLUME_OT_add_smoke,)
