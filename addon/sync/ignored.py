"""Settings that Cycles obeys and Voxlume does not. Each is named, so that none is lost unseen.

`_SILENT` matches settings that are obeyed, have a Voxlume counterpart, or change no picture.
Any other setting gets a warning once it is changed, which covers those of a newer Blender too.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import bpy

from ..blender.versions import has_settings

_SILENT = {
    "ViewLayer": r"samples|pass_.*|use|active_.*|use_(solid|sky|ao|strand|volumes|motion_blur)"
    r"|use_(freestyle|grease_pencil)|use_pass_(?!uv|shadow$).*",
    "Object": r"(?!is_|visible_|shadow_).*|visible_(camera|diffuse|glossy|transmission|shadow)"
    r"|visible_(volume_scatter|raycast)|is_(holdout|shadow_catcher)|shadow_terminator_(geometry|normal).*",
    "Light": r"type|color|energy|exposure|normalize|.*temperature|.*_(factor|distance)|shape|size.*"
    r"|use_(nodes|shadow|soft_falloff|square|absolute_resolution|contact_shadow|shadow_jitter)"
    r"|(contact_)?shadow_.*|spot_.*|show_.*|spread|angle",
    "Camera": r"type|sensor_.*|passepartout_alpha|angle.*|clip_.*|lens.*|ortho_scale|display_size"
    r"|shift_.|show_.*|composition_.*|panorama_type|fisheye_.*|l\w+itude_.*|central_.*|custom_.*",
    "CameraStereoData": r"convergence_.*|pivot|interocular_distance|.*pole_merge.*",
    "CyclesRenderSettings": r"(?!shading_system|use_fast_gi|film_transparent_glass|caustics_"
    r"|sample_clamp_direct|rolling_shutter_type|use_\w+_cull|texture_limit_render).*",
    "CyclesRenderLayerSettings": r"use_denoising|use_pass_shadow_catcher|denoising_pass_.*",
    "CyclesObjectSettings": r".*motion.*|.*_cull|dicing_rate|.*_geometry_offset|ao_distance",
    "CyclesLightSettings": r"use_multiple_importance_sampling|cast_shadow",
    "CyclesWorldSettings": r"sampl.*|volume_.*|homogeneous_volume",
}


@cache
def _watched(kind: str, b_type: Any) -> list[tuple[str, str, Any]]:
    """Returns the name, label and default of each setting that gets a warning when changed."""
    shared = {*bpy.types.ID.bl_rna.properties.keys(), "name"}
    return [
        (b.identifier, b.name, b.default)
        for b in b_type.bl_rna.properties
        if b.type in ("BOOLEAN", "INT", "FLOAT", "ENUM")
        and not (b.is_readonly or getattr(b, "is_array", False) or b.identifier in shared)
        and not re.fullmatch(_SILENT[kind], b.identifier)
    ]


def _changed(kind: str, b_owner: Any) -> Iterator[str]:
    for name, label, default in _watched(kind, b_owner.__class__):
        if getattr(b_owner, name) != default:
            yield f'the setting "{label}" is ignored'


def _changed_for_cycles(b_owner: Any) -> Iterator[str]:
    if has_settings(b_owner):
        yield from _changed(b_owner.cycles.bl_rna.identifier, b_owner.cycles)


def ignored_in_layer(b_scene: Any, b_layer: Any) -> Iterator[str]:
    texts = [*_changed("ViewLayer", b_layer), *_changed_for_cycles(b_layer)]
    if len(b_layer.aovs) or len(b_layer.lightgroups):
        texts.append("shader AOVs and light groups are not rendered")
    yield from (f'View layer "{b_layer.name}": {text}' for text in texts)

    yield from (f'Scene "{b_scene.name}": {text}' for text in _changed_for_cycles(b_scene))
    if b_world := b_layer.world_override or b_scene.world:
        yield from (f'World "{b_world.name}": {text}' for text in _changed_for_cycles(b_world))


def ignored_in_camera(b_camera: Any, has_views: bool) -> Iterator[str]:
    if b_camera.type == "CAMERA":
        yield from _changed("Camera", b_camera.data)
        yield from _changed("CameraStereoData", b_camera.data.stereo) if has_views else ()


def ignored_in_object(b_object: Any) -> Iterator[str]:
    yield from _changed("Object", b_object)
    yield from _changed_for_cycles(b_object)
    if b_object.type == "LIGHT":
        yield from _changed("Light", b_object.data)
        yield from _changed_for_cycles(b_object.data)
    elif any(getattr(b, "use_adaptive_subdivision", False) for b in b_object.modifiers[:]):
        yield 'the setting "Adaptive Subdivision" is ignored'
