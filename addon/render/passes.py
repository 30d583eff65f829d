"""The render passes, under the names that Cycles gives them."""

from dataclasses import dataclass
from typing import Any

from ..versions import pass_name


@dataclass(frozen=True)
class Pass:
    toggle: str
    """The view layer's property."""
    film_name: str
    name: str
    channels: str
    socket_type: str


PASSES = (
    Pass("use_pass_z", "depth", "Depth", "Z", "VALUE"),
    Pass("use_pass_position", "position", "Position", "XYZ", "VECTOR"),
    Pass("use_pass_normal", "normal", "Normal", "XYZ", "VECTOR"),
    Pass("use_pass_diffuse_color", "diffuse_color", pass_name("DiffCol"), "RGB", "COLOR"),
    Pass("use_pass_emit", "emission", pass_name("Emit"), "RGB", "COLOR"),
    Pass("use_pass_ambient_occlusion", "ambient_occlusion", pass_name("AO"), "RGB", "COLOR"),
    Pass("use_pass_object_index", "object_index", pass_name("IndexOB"), "X", "VALUE"),
)


def enabled(b_view_layer: Any) -> tuple[Pass, ...]:
    return tuple(item for item in PASSES if getattr(b_view_layer, item.toggle))


def declare(engine: Any, b_scene: Any, b_view_layer: Any) -> None:
    engine.register_pass(b_scene, b_view_layer, "Combined", 4, "RGBA", "COLOR")
    for item in enabled(b_view_layer):
        layout = (len(item.channels), item.channels, item.socket_type)
        engine.register_pass(b_scene, b_view_layer, item.name, *layout)
