# mypy: disable-error-code="valid-type"
"""Sets of sampling settings. None changes the voxels, so none changes the style of a scene."""

from typing import Any, ClassVar

import bpy
from bpy.props import EnumProperty

_NAMES = ("lighting", "samples", "preview_samples", "max_bounces")
_LOOKS = "FLAT", "GRAPHIC", "CACHED"
PRESETS = {
    "PREVIEW": ("Preview", "Direct light and few samples, for a quick look", ("DIRECT", 8, 8, 2)),
    "DEFAULT": ("Default", "Global illumination at moderate cost", ("AUTO", 32, 32, 8)),
    "FINAL": ("Final", "Many samples and bounces, for fine detail", ("AUTO", 256, 64, 16)),
}


def _values(preset: str, settings: Any) -> dict[str, Any]:
    """Returns a preset's settings. A lighting that is the user's look stays."""
    values = dict(zip(_NAMES, PRESETS[preset][2], strict=True))
    return values | ({"lighting": settings.lighting} if settings.lighting in _LOOKS else {})


def is_in_use(preset: str, b_scene: Any) -> bool:
    settings = b_scene.voxlume
    return all(
        getattr(settings, name) == value for name, value in _values(preset, settings).items()
    )


class VOXLUME_OT_use_preset(bpy.types.Operator):
    """Set lighting, samples and bounces together"""

    bl_idname = "voxlume.use_preset"
    bl_label = "Use Quality Preset"
    bl_options: ClassVar = {"UNDO"}

    preset: EnumProperty(
        name="Preset",
        items=[(key, label, tip) for key, (label, tip, _) in PRESETS.items()],
        default="DEFAULT",
    )

    @classmethod
    def description(cls, _context: Any, properties: Any) -> str:
        return PRESETS[properties.preset][1]

    def execute(self, context: Any) -> set[str]:
        for name, value in _values(self.preset, context.scene.voxlume).items():
            setattr(context.scene.voxlume, name, value)
        return {"FINISHED"}


CLASSES = (VOXLUME_OT_use_preset,)
