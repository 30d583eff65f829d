"""Everything that depends on the version of Blender."""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import bpy

from vox_backend.base.errors import VoxlumeError
from vox_backend.render.denoise import DenoiseLibrary

_RENAMED_IN_5 = {
    "AO": "Ambient Occlusion",
    **{
        short + part: f"{kind} {name}"
        for short, kind in (("Diff", "Diffuse"), ("Gloss", "Glossy"), ("Trans", "Transmission"))
        for part, name in (("Dir", "Direct"), ("Ind", "Indirect"), ("Col", "Color"))
    },
    "Emit": "Emission",
    "Env": "Environment",
    "IndexMA": "Material Index",
    "IndexOB": "Object Index",
}
DEFAULT_SPECULAR = 0.04 if bpy.app.version >= (5, 0) else 0.0
"""Cycles shows an object without a material as Principled from 5.0, and as diffuse before."""
VORONOI_USES_PCG = bpy.app.version >= (5, 0)
INLINES_NODE_GROUPS = bpy.app.version >= (5, 0)
"""From 5.0 on, Blender converts the values of a group's sockets, where before Cycles did."""
HAS_IMPORT_HANDLER = hasattr(bpy.app.handlers, "blend_import_post")
RELATIVE_PATH_OPTIONS = {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5) else set()


def pass_name(name_in_4: str) -> str:
    return _RENAMED_IN_5.get(name_in_4, name_in_4) if bpy.app.version >= (5, 0) else name_in_4


def node_tree(b_owner: Any) -> Any | None:
    """The tree that a material, world or light uses, if any."""
    first_without_flag = (5, 1) if isinstance(b_owner, bpy.types.Light) else (5, 0)
    return b_owner.node_tree if bpy.app.version >= first_without_flag or b_owner.use_nodes else None


def ensure_node_tree(b_owner: Any) -> Any:
    if node_tree(b_owner) is None:
        b_owner.use_nodes = True
    return b_owner.node_tree


def has_settings(b_owner: Any, name: str = "cycles") -> bool:
    """Whether Cycles' settings are set. Reading unset ones would store them in the user's file."""
    return hasattr(type(b_owner), name) and bool(b_owner.is_property_set(name))


def light_color(b_light: Any) -> list[float]:
    """Colour times power, with exposure and temperature where Blender has them."""
    scale = b_light.energy * 2 ** getattr(b_light, "exposure", 0)
    tint = b_light.temperature_color if getattr(b_light, "use_temperature", False) else (1, 1, 1)
    return [scale * a * b for a, b in zip(b_light.color, tint, strict=True)]


def is_light_normalized(b_light: Any) -> bool:
    return bool(getattr(b_light, "normalize", True))


def set_image_format(b_settings: Any, file_format: str) -> None:
    if hasattr(b_settings, "media_type"):
        b_settings.media_type = "VIDEO" if file_format == "FFMPEG" else "IMAGE"
    b_settings.file_format = file_format


def literal_output_path(path: str) -> str:
    """Escapes the braces, which from 4.5 on stand for variables in an output's path."""
    return path.replace("{", "{{").replace("}", "}}") if bpy.app.version >= (4, 5) else path


def keep_out_of_gltf(name: str) -> None:
    """Adds a name to the custom properties that glTF files leave out, such as Cycles' settings."""
    module = "extras" if bpy.app.version >= (4, 3) else "gltf2_blender_extras"
    with suppress(ImportError):
        if name not in (names := import_module(f"io_scene_gltf2.blender.com.{module}").BLACK_LIST):
            names.append(name)


@cache
def denoise_library() -> DenoiseLibrary | None:
    """Blender's own Open Image Denoise. Builds from Linux distributions may lack it."""
    name = {"win32": "OpenImageDenoise.dll", "darwin": "libOpenImageDenoise.dylib"}.get(
        sys.platform, "libOpenImageDenoise.so.2"
    )
    root = Path(bpy.utils.resource_path("LOCAL")).parent
    return DenoiseLibrary.load(
        [root / "lib" / name, root / "blender.shared" / name, root / name, name]
    )


@cache
def scaled_subsurface_methods() -> tuple[str, ...]:
    """The methods whose radius Cycles divides by 4 pi. The random walk's name varies by version."""
    names = bpy.types.ShaderNodeBsdfPrincipled.bl_rna.properties["subsurface_method"].enum_items
    return "BURLEY", "RANDOM_WALK_LEGACY" if "RANDOM_WALK_LEGACY" in names else "RANDOM_WALK"


def _bundled_module(*names: str) -> Any | None:
    if hasattr(bpy.utils, "expose_bundled_modules") and not bpy.app.binary_path:
        bpy.utils.expose_bundled_modules()
    for name in names:
        with suppress(ImportError):
            return import_module(name)
    return None


@cache
def openimageio() -> Any | None:
    return _bundled_module("OpenImageIO")


def openvdb() -> Any:
    """Blender's own module for .vdb files, which had another name before 4.4."""
    if module := _bundled_module("openvdb", "pyopenvdb"):
        return module
    raise VoxlumeError(
        "this build of Blender lacks the Python module openvdb, which .vdb data needs"
    )


def embedded_tree(b_id: Any) -> Any | None:
    """The node tree that is a part of a material, a world, a light or, before 5.0, a scene."""
    is_gone = isinstance(b_id, bpy.types.Scene) and bpy.app.version >= (5, 0)
    return None if is_gone else getattr(b_id, "node_tree", None)


def compositor_tree(b_scene: Any) -> Any | None:
    """The last tree that the scene's renders pass through, if any."""
    if hasattr(b_scene, "compositor_effects"):
        b_trees = [b_effect.node_group for b_effect in b_scene.compositor_effects]
        return next(filter(None, reversed(b_trees)), None)
    return b_scene.compositing_node_group if bpy.app.version >= (5, 0) else b_scene.node_tree


def ensure_compositor(b_scene: Any) -> tuple[Any, Any]:
    """The scene's compositor and its output node. A new one passes the render on as it is."""
    if bpy.app.version < (5, 0):
        b_scene.use_nodes, kind = True, "CompositorNodeComposite"
    else:
        kind = "NodeGroupOutput"
        if compositor_tree(b_scene) is None:
            b_group = bpy.data.node_groups.new("Compositor", "CompositorNodeTree")
            b_group.interface.new_socket("Image", in_out="OUTPUT", socket_type="NodeSocketColor")
            if hasattr(b_scene, "compositor_effects"):
                b_scene.compositor_effects.new("Compositor").node_group = b_group
            else:
                b_scene.compositing_node_group = b_group
    b_tree: Any = compositor_tree(b_scene)
    if not (b_output := next((b for b in b_tree.nodes if b.bl_idname == kind), None)):
        b_layers, b_output = map(b_tree.nodes.new, ("CompositorNodeRLayers", kind))
        b_layers.scene, b_output.location.x = b_scene, 560
        b_tree.links.new(b_layers.outputs["Image"], b_output.inputs[0])
    return b_tree, b_output


def set_bloom(b_glare: Any, strength: float) -> None:
    """Makes a Glare node bloom. Its properties have become inputs by steps."""
    if "Type" in b_glare.inputs:
        b_glare.inputs["Type"].default_value = "Bloom"
    else:
        b_glare.glare_type = "BLOOM"
    if "Strength" in b_glare.inputs:
        b_glare.inputs["Strength"].default_value = strength
    else:
        b_glare.mix = strength / 4 - 1


def modifier_inputs(b_modifier: Any) -> list[Any]:
    """The values of a Geometry Nodes modifier's inputs, which were once custom properties."""
    if not hasattr(b_modifier, "properties"):
        return list(b_modifier.values())
    b_inputs = b_modifier.properties and b_modifier.properties.inputs
    names = b_inputs.bl_rna.properties.keys() if b_inputs else ()
    return [getattr(getattr(b_inputs, name), "value", None) for name in names]


def _curve_lists(b_player: Any) -> list[Any]:
    """Returns the F-curve collections of an action. From 4.4 on, they are in layers, by slot."""
    if not (b_action := b_player and b_player.action):
        return []
    if bpy.app.version < (4, 4):
        return [b_action.fcurves]
    b_bags = (bag for layer in b_action.layers for s in layer.strips for bag in s.channelbags)
    return [b_bag.fcurves for b_bag in b_bags if b_bag.slot == b_player.action_slot]


def curves_of(b_player: Any) -> list[Any]:
    """The F-curves that animation data or a strip plays. `b_player` may be None."""
    return [b_curve for b_curves in _curve_lists(b_player) for b_curve in b_curves]


def remove_curve(b_player: Any, b_curve: Any) -> None:
    next(b_curves for b_curves in _curve_lists(b_player) if b_curve in b_curves[:]).remove(b_curve)


def own_curves(b_object: Any) -> list[Any]:
    """The F-curves of an object's action, or none if anything else uses that action."""
    b_animation = b_object.animation_data
    is_shared = b_animation and b_animation.action and b_animation.action.users > 1
    return [] if is_shared else curves_of(b_animation)
