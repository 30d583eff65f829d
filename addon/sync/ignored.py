"""Settings that Cycles obeys and Voxlume does not. Each is named, so that none is lost unseen."""

from collections.abc import Iterator
from typing import Any

_LAYER_SWITCHES = {"use_solid": "Surfaces", "use_sky": "Environment", "use_volumes": "Volumes"}
_LAYER_PASSES = (
    *("mist", "vector", "uv", "material_index", "environment", "shadow"),
    *("diffuse_direct", "diffuse_indirect", "glossy_direct", "glossy_indirect", "glossy_color"),
    *("transmission_direct", "transmission_indirect", "transmission_color"),
    *("cryptomatte_object", "cryptomatte_material", "cryptomatte_asset"),
)
_LIGHT_SWITCHES = ("diffuse", "glossy", "transmission", "volume_scatter")


def ignored_in_layer(b_scene: Any, b_layer: Any) -> Iterator[str]:
    layer = f'View layer "{b_layer.name}"'
    for name, label in _LAYER_SWITCHES.items():
        if not getattr(b_layer, name):
            yield f"{layer}: {label} is off in its Filter, but is rendered"
    if passes := [name for name in _LAYER_PASSES if getattr(b_layer, f"use_pass_{name}")]:
        names = ", ".join(name.replace("_", " ") for name in passes)
        yield f"{layer}: these passes are not rendered: {names}"
    if len(b_layer.aovs) or len(b_layer.lightgroups):
        yield f"{layer}: shader AOVs and light groups are not rendered"
    yield from _ignored_in_collection(b_layer.layer_collection)
    if b_scene.render.use_multiview:
        yield f'Scene "{b_scene.name}": stereoscopy is not rendered, so only one view has a picture'


def _ignored_in_collection(b_collection: Any) -> Iterator[str]:
    if b_collection.exclude:
        return
    if b_collection.holdout or b_collection.indirect_only:
        yield f'Collection "{b_collection.name}": holdout and indirect only are ignored'
        return
    for b_child in b_collection.children:
        yield from _ignored_in_collection(b_child)


def ignored_in_object(b_object: Any) -> Iterator[str]:
    if b_object.type == "LIGHT":
        if not all(getattr(b_object, f"visible_{name}") for name in _LIGHT_SWITCHES):
            yield "ray visibility is ignored for lights"
    elif b_object.type == "MESH":
        b_shown = (
            b.particle_system
            for b in b_object.modifiers
            if b.type == "PARTICLE_SYSTEM" and b.show_render
        )
        if any(b.settings.type == "HAIR" and b.settings.render_type == "PATH" for b in b_shown):
            yield "particle hair is not rendered"
