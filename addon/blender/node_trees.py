"""Builds the shader node trees of the materials and worlds that the add-on makes."""

from typing import Any

import bpy

from .versions import ensure_node_tree

_SPACING = 300


def empty_material(name: str) -> Any:
    """Returns a new material without nodes. Blender's default ones depend on the active object."""
    b_material = bpy.data.materials.new(name)
    ensure_node_tree(b_material).nodes.clear()
    return b_material


def add_nodes(b_tree: Any, *kinds: str, end: tuple[float, float] = (_SPACING, 0)) -> list[Any]:
    """Adds a row of shader nodes, of which the last lies at `end`. It links none."""
    b_nodes = [b_tree.nodes.new(f"ShaderNode{kind}") for kind in kinds]
    for steps, b_node in enumerate(reversed(b_nodes)):
        b_node.location = end[0] - _SPACING * steps, end[1]
    return b_nodes


def add_feeders(b_node: Any, *kinds: str) -> list[Any]:
    """Adds a row of shader nodes to the left of a node."""
    return add_nodes(b_node.id_data, *kinds, end=(b_node.location.x - _SPACING, b_node.location.y))


def surface_material(name: str) -> tuple[Any, Any]:
    """Returns a new material and its Principled BSDF."""
    b_tree = (b_material := empty_material(name)).node_tree
    b_bsdf, b_output = add_nodes(b_tree, "BsdfPrincipled", "OutputMaterial")
    b_tree.links.new(b_bsdf.outputs[0], b_output.inputs["Surface"])
    return b_material, b_bsdf


def background_of(b_world: Any) -> Any:
    """Returns the Background node of a new world."""
    return next(b_node for b_node in ensure_node_tree(b_world).nodes if b_node.type == "BACKGROUND")
