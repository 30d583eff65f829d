# mypy: disable-error-code="valid-type"
"""A voxel object's palette, which is its materials: each shows one colour of its voxels."""

from typing import Any

import bpy
import numpy as np
from bpy.props import FloatVectorProperty

from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.voxels.attributes import pack_colors

from ..settings import swatch
from ..settings.choice import choice
from . import faces


class VoxlumeSwatch(bpy.types.PropertyGroup):
    """A palette entry, `material.voxlume`. It sets the nodes, so every engine sees its values."""

    color: FloatVectorProperty(
        name="Color",
        description="The colour of all voxels that have this entry",
        subtype="COLOR",
        min=0,
        max=1,
        options=set(),
        get=swatch.get_color,
        set=swatch.set_color,
    )
    finish: choice(
        "Finish",
        "What the voxels of this colour are made of",
        ("MATTE", "Matte", "Plain paint", swatch.MATTE),
        ("METAL", "Metal", "Mirrors in its colour", swatch.METAL),
        ("GLASS", "Glass", "Lets light through", swatch.GLASS),
        ("GLOW", "Glow", "Gives light in its colour", swatch.GLOW),
        get=swatch.get_finish,
        set=swatch.set_finish,
    )


def packed(linear: Any) -> int:
    return int(pack_colors(to_srgb_bytes(np.array(linear, float))))


def recolorings(b_mesh: Any) -> dict[int, int]:
    """Maps each stored colour that the palette has changed to the one shown. Both are packed."""
    shown = {
        slot: packed(b_material.diffuse_color[:3])
        for slot, b_material in enumerate(b_mesh.materials)
        if b_material and swatch.RECOLORED in b_material
    }
    if not shown:
        return {}
    looks = faces.read_looks(b_mesh)
    pairs = np.unique(looks.slots.astype(np.int64) << 24 | looks.colors).tolist()
    return {pair & 0xFFFFFF: shown[pair >> 24] for pair in pairs if pair >> 24 in shown}


def color_to_store(b_mesh: Any, linear: Any) -> int:
    """Returns the packed colour for a stroke, a shade off if the palette has changed that colour.

    Otherwise a new red stroke would turn blue where the palette has turned red into blue.
    """
    requested, changed = packed(linear), recolorings(b_mesh)
    near = (requested ^ bits << shift for bits in range(256) for shift in (16, 0, 8))
    return next((color for color in near if changed.get(color, requested) == requested), requested)
