"""Keeps Blender's own panels visible: each is shown only for the engines that it lists."""

from typing import Any

import bpy

from ..blender import lifetime
from ..settings.scene import ENGINE_ID

# Panels that EEVEE claims for itself, but that edit what Voxlume reads. Not all versions have all.
_BORROWED = (
    "CAMERA_PT_presets",
    "DATA_PT_EEVEE_light",
    "DATA_PT_EEVEE_light_beam_shape",
    "DATA_PT_camera_dof",
    "DATA_PT_camera_dof_aperture",
    "DATA_PT_spot",
    "EEVEE_MATERIAL_PT_context_material",
    "EEVEE_MATERIAL_PT_displacement",
    "EEVEE_MATERIAL_PT_surface",
    "EEVEE_MATERIAL_PT_volume",
    "EEVEE_WORLD_PT_mist",
    "EEVEE_WORLD_PT_surface",
    "EEVEE_WORLD_PT_volume",
    "MATERIAL_PT_preview",
)
_UNWANTED = ("DATA_PT_light", "RENDER_PT_freestyle", "RENDER_PT_simplify", "VIEWLAYER_PT_freestyle")


def _subclasses(base: Any) -> list[Any]:
    return [subclass for cls in base.__subclasses__() for subclass in (cls, *_subclasses(cls))]


def attach() -> None:
    panels = _subclasses(bpy.types.Panel)
    # The node editor's copy of a panel shares its set.
    unwanted = {id(panel.COMPAT_ENGINES) for panel in panels if panel.__name__ in _UNWANTED}
    for panel in panels:
        engines = getattr(panel, "COMPAT_ENGINES", None)
        if not isinstance(engines, set) or ENGINE_ID in engines or id(engines) in unwanted:
            continue
        if "BLENDER_RENDER" in engines or panel.__name__ in _BORROWED:
            engines.add(ENGINE_ID)
            lifetime.on_disable(engines.discard, ENGINE_ID)
