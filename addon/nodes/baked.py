"""Puts an object's baked colours in the place of those that its materials only approximate."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import bpy

from vox_backend.base.fingerprint import fingerprint
from vox_backend.description.expression import Expression
from vox_backend.description.material import Material
from vox_backend.shading.compose import apply, attribute, channels
from vox_backend.shading.mixing import BLACK, averaged

from ..blender.versions import curves_of, node_tree
from .images import Images

BAKE_UV_MAP = "Voxlume Bake"
_SOURCES = "voxlume"
_UV = attribute(f"uv:{BAKE_UV_MAP}", (0, 0, 0))


def has_bake(b_object: Any) -> bool:
    """Whether an evaluated object has a bake. A modifier may have dropped the UV map."""
    return bool(b_object.original.voxlume.baked_color) and BAKE_UV_MAP in b_object.data.attributes


def note_materials(b_image: Any, b_materials: Iterable[Any]) -> None:
    """Stores on a baked image the digests of the materials that it was made from."""
    b_image[_SOURCES] = " ".join([_version(), *(_digest(b) for b in b_materials if b)])


def is_bake_current(b_object: Any, b_material: Any) -> bool:
    """Whether the material is unchanged since the bake.

    A bake from another version of Blender counts as current, as that version has other sockets.
    """
    version, *digests = b_object.original.voxlume.baked_color.get(_SOURCES, "").split(" ")
    return bool(version != _version() or _digest(b_material.original) in digests)


def _version() -> str:
    return "{}.{}".format(*bpy.app.version)


def _digest(b_material: Any) -> str:
    return fingerprint(repr(_described(node_tree(b_material)))).hex()


def _described(b_tree: Any) -> list[Any]:
    """Lists all that decides a tree's result, except values with keys or drivers."""
    if b_tree is None:
        return []
    b_links = [b for b in b_tree.links if not b.is_muted]
    b_nodes = {b_node for b_link in b_links for b_node in (b_link.from_node, b_link.to_node)}
    links = [(b.from_socket.path_from_id(), b.to_socket.path_from_id()) for b in b_links]
    b_animation = b_tree.animation_data
    keyed = {b.data_path for b in (*curves_of(b_animation), *getattr(b_animation, "drivers", ()))}
    description: list[Any] = sorted(links)
    for b_node in sorted(b_nodes, key=lambda b: b.name):
        b_sockets = [b for b in (*b_node.inputs, *b_node.outputs) if hasattr(b, "default_value")]
        description += b_node.bl_idname, b_node.mute, _settings(b_node, bpy.types.ShaderNode)
        description += [
            _plain(b.default_value)
            for b in b_sockets
            if b.path_from_id("default_value") not in keyed
        ]
    return description


def _settings(b_struct: Any, base: Any = None) -> list[Any]:
    skipped = {
        "rna_type",
        "select",
        "frame_current",
        *(base.bl_rna.properties.keys() if base else ()),
    }
    names = [name for name in b_struct.bl_rna.properties.keys() if name not in skipped]  # noqa: SIM118
    return [_plain(getattr(b_struct, name)) for name in names]


def _plain(value: Any) -> Any:
    if isinstance(value, bpy.types.NodeTree):
        return _described(value)
    if isinstance(value, bpy.types.ID):
        return value.name
    if isinstance(value, bpy.types.bpy_struct):
        return None if isinstance(value, bpy.types.Node) else _settings(value)
    if value is None or isinstance(value, int | float | str):
        return value
    return sorted(value) if isinstance(value, set) else [_plain(item) for item in value]


def with_bake(material: Material, b_settings: Any, images: Images) -> Material:
    def read(b_image: Any) -> Expression:
        # Unfiltered, because the next square of the image belongs to an unrelated face.
        parameters = images.texture(b_image), "EXTEND", True, False
        return channels(apply("image", _UV, parameters=parameters), 0, 3)

    emission = read(b_settings.baked_emission) if b_settings.baked_emission else BLACK
    plain = averaged(material)  # The bake has one colour for all its BSDFs.
    bsdf = replace(plain.bsdfs[0], color=read(b_settings.baked_color))
    return replace(plain, bsdfs=(bsdf,), emission=emission)
