"""Keeps the meshes and shaders that cannot change during an animation.

Blender makes a new depsgraph for each frame, and so cannot say what has changed. Only what is sure
to stay the same is kept. All else is read again, and compared by its content.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import bpy

from ..blender.versions import curves_of, node_tree
from ..nodes.images import ANIMATED_SOURCES

_Item = TypeVar("_Item")
# These modifiers depend on the mesh and their own settings alone, unless they name another object.
_STILL_MODIFIERS = frozenset(
    {"ARRAY", "BEVEL", "DECIMATE", "EDGE_SPLIT", "MIRROR", "MULTIRES", "REMESH", "SCREW", "SMOOTH"}
    | {"SOLIDIFY", "SUBSURF", "TRIANGULATE", "WEIGHTED_NORMAL", "WELD", "WIREFRAME"}
)
_OTHER_OBJECTS = ("object", "mirror_object", "offset_object", "start_cap", "end_cap", "curve")
_MESH_TYPES = "MESH", "CURVE", "FONT"
_SHAPING_CURVES = "bevel_object", "taper_object", "follow_curve"
_HANDLERS = (
    *("frame_change_pre", "frame_change_post", "depsgraph_update_pre", "depsgraph_update_post"),
    *("render_pre", "render_post", "render_write", "render_stats"),
)


def has_scripts() -> bool:
    """Whether another add-on has a handler, which may change anything between two frames."""
    ours = __name__.rsplit(".", 2)[0] + "."
    handlers = (handler for name in _HANDLERS for handler in getattr(bpy.app.handlers, name))
    return any(not str(getattr(handler, "__module__", "")).startswith(ours) for handler in handlers)


class StillItems:
    """The unchanging meshes and shaders of one render job."""

    def __init__(self) -> None:
        self._items: dict[Hashable, Any] = {}
        self._context: Hashable = None

    def begin_frame(self, depsgraph: Any) -> None:
        b_render = depsgraph.scene_eval.render
        context = b_render.use_simplify and b_render.simplify_subdivision_render + 1
        if has_scripts() or context != self._context:
            self._items.clear()
        self._context = context

    def mesh(self, b_object: Any, details: Hashable, read: Callable[[], _Item]) -> _Item:
        """Returns `read()`, cached if the mesh cannot change. `b_object` is an original."""
        is_still = _has_still_mesh(b_object)
        return self._kept((b_object.session_uid, details), read) if is_still else read()

    def shader(self, b_owner: Any, read: Callable[[], _Item]) -> _Item:
        """Returns `read()`, cached if the original material, world or light cannot change."""
        is_still = not b_owner.animation_data and _is_still_tree(node_tree(b_owner), set())
        return self._kept(b_owner.session_uid, read) if is_still else read()

    def _kept(self, key: Hashable, read: Callable[[], _Item]) -> _Item:
        if key not in self._items:
            self._items[key] = read()
        item: _Item = self._items[key]
        return item


def _has_still_mesh(b_object: Any) -> bool:
    if b_object.type not in _MESH_TYPES or b_object.parent_type in ("ARMATURE", "LATTICE"):
        return False
    b_data, b_modifiers, b_animation = b_object.data, b_object.modifiers, b_object.animation_data
    if b_data.animation_data or b_data.shape_keys or b_data.is_editmode:
        return False
    if b_object.type != "MESH" and any(getattr(b_data, name, None) for name in _SHAPING_CURVES):
        return False
    b_curves = (
        (*curves_of(b_animation), *b_animation.drivers) if b_animation and b_modifiers else ()
    )
    return not b_modifiers or (
        not (b_animation and b_animation.nla_tracks)
        and not any(b_curve.data_path.startswith("modifiers") for b_curve in b_curves)
        and all(b_modifier.type in _STILL_MODIFIERS for b_modifier in b_modifiers)
        and not any(getattr(b, name, None) for b in b_modifiers for name in _OTHER_OBJECTS)
    )


def _is_still_tree(b_tree: Any, seen: set[Any]) -> bool:
    if b_tree is None or b_tree in seen:
        return True
    seen.add(b_tree)
    return not b_tree.animation_data and all(
        not getattr(b_node, "object", None)
        and getattr(getattr(b_node, "image", None), "source", "") not in ANIMATED_SOURCES
        and _is_still_tree(getattr(b_node, "node_tree", None), seen)
        for b_node in b_tree.nodes
    )
