"""Puts a Glare node before the compositor's output, and takes it out again."""

from typing import Any

from ..blender import versions
from ..blender.data_blocks import views_3d

_NAME = "Voxlume Bloom"


def add_bloom(b_scene: Any, strength: float) -> None:
    b_tree, b_output = versions.ensure_compositor(b_scene)
    b_glare = b_tree.nodes.new("CompositorNodeGlare")
    b_glare.name = b_glare.label = _NAME
    b_glare.location = b_output.location.x - 220, b_output.location.y - 160
    versions.set_bloom(b_glare, strength)
    for b_link in b_output.inputs[0].links:
        b_tree.links.new(b_link.from_socket, b_glare.inputs[0])
    b_tree.links.new(b_glare.outputs[0], b_output.inputs[0])


def remove_bloom(b_scene: Any) -> None:
    b_tree = versions.compositor_tree(b_scene)
    if b_glare := b_tree and b_tree.nodes.get(_NAME):
        sources = [b_link.from_socket for b_link in b_glare.inputs[0].links]
        targets = [b_link.to_socket for b_link in b_glare.outputs[0].links]
        b_tree.nodes.remove(b_glare)
        for b_target in targets if sources else ():
            b_tree.links.new(sources[0], b_target)


def show_in_viewports() -> None:
    for b_space in views_3d():
        if b_space.shading.use_compositor == "DISABLED":
            b_space.shading.use_compositor = "CAMERA"
