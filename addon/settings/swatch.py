"""Reads and sets the colour and the finish of a palette's material, in its nodes.

These are callbacks, so for the reason in retag.py this module must not import `bpy`.
"""

from collections.abc import Sequence
from typing import Any

MATTE, METAL, GLASS, GLOW = range(4)
RECOLORED = "voxlume_recolored"
"""Marks a material that no longer shows the colour which its voxels store."""
_INPUTS = "Metallic", "Transmission Weight", "Emission Strength", "Roughness", "Specular IOR Level"
_FINISHES = {
    MATTE: (0, 0, 0, 0.5, 0),
    METAL: (1, 0, 0, 0.25, 0.5),
    GLASS: (0, 1, 0, 0, 0.5),
    GLOW: (0, 0, 5, 0.5, 0),
}


def surface_inputs(b_material: Any) -> Any | None:
    b_nodes = b_material.node_tree.nodes if b_material.node_tree else ()
    return next((b_node.inputs for b_node in b_nodes if b_node.type == "BSDF_PRINCIPLED"), None)


def get_color(settings: Any) -> Sequence[float]:
    return tuple(settings.id_data.diffuse_color[:3])


def set_color(settings: Any, color: Sequence[float]) -> None:
    b_material = settings.id_data
    b_material.diffuse_color[:3], b_material[RECOLORED] = color, True
    if b_inputs := surface_inputs(b_material):
        for b_link in b_inputs["Base Color"].links:
            b_material.node_tree.links.remove(b_link)
        for name in ("Base Color", "Emission Color"):
            b_inputs[name].default_value = *color, 1


def get_finish(settings: Any) -> int:
    if (b_inputs := surface_inputs(settings.id_data)) is None:
        return MATTE
    metallic, transmission, emission = (b_inputs[name].default_value for name in _INPUTS[:3])
    return GLOW if emission > 0 else GLASS if transmission > 0 else METAL if metallic > 0 else MATTE


def set_finish(settings: Any, finish: int) -> None:
    b_material = settings.id_data
    if (b_inputs := surface_inputs(b_material)) is None:
        return
    for name, value in zip(_INPUTS, _FINISHES[finish], strict=True):
        b_inputs[name].default_value = value
    b_inputs["Emission Color"].default_value = *get_color(settings), 1
    b_material.metallic, b_material.roughness = finish == METAL, _FINISHES[finish][3]
    b_material.diffuse_color[3] = 0.4 if finish == GLASS else 1
    b_material.use_raytrace_refraction = finish == GLASS
