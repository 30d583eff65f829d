"""Nodes that tilt a normal or move a surface."""

from typing import Any

from vox_backend.description.expression import NORMAL, OBJECT_NORMAL, ZERO, Expression, constant
from vox_backend.shading.compose import apply, channels, math, mix, multiply, saturate, subtract
from vox_backend.shading.lowering import TO_WORLD

from .graph import Node, default_of, translates
from .inputs import POSITION, radial_tangent, uv_map


@translates("NormalMap")
def _normal_map(node: Node) -> Any:
    space, strength = node.b_node.space, math("MAXIMUM", node["Strength"], ZERO)
    vector = math("MULTIPLY_ADD", node["Color"], 2, -1)
    if getattr(node.b_node, "convention", "") == "DIRECTX":
        vector = multiply(vector, constant(1, -1, 1))
    if space == "TANGENT":
        x, y, z = (channels(vector, index) for index in range(3))
        scaled = multiply(x, strength), multiply(y, strength), mix(1, z, saturate(strength))
        local = apply("from_tangent_space", apply("combine", *scaled), uv_map(node.b_node.uv_map))
        return apply("normal_to_world", local)
    if space.startswith("BLENDER"):
        vector = multiply(vector, constant(1, -1, -1))
    world = apply("normalize" if space.endswith("WORLD") else "normal_to_world", vector)
    return apply("normalize", mix(NORMAL, world, strength))


@translates("Normal")
def _normal(node: Node) -> Any:
    direction = apply("normalize", default_of(node.b_node.outputs[0]))
    if node.output == "Normal":
        return direction
    return apply("dot", direction, apply("normalize", node["Normal"]))


@translates("Bevel")
def _bevel(node: Node) -> Any:
    """Passes the normal on, as voxels have their own edges. Use as a mask needs a bake."""
    if any("Normal" not in b_link.to_socket.name for b_link in node.b_output.links):
        node.approximate()
    return node.linked("Normal") or NORMAL


@translates("Tangent")
def _tangent(node: Node) -> Any:
    if node.b_node.direction_type == "RADIAL":
        return radial_tangent(node.b_node.axis)
    local = apply("from_tangent_space", constant(1, 0, 0), uv_map(node.b_node.uv_map))
    return apply("across", apply("normal_to_world", local), NORMAL)


def bumped(normal: Expression, height: Expression) -> Expression:
    return normal if height.value else apply("bump", normal, height, POSITION)


@translates("Bump")
def _bump(node: Node) -> Any:
    normal = node.linked("Normal") or NORMAL
    distance = multiply(node["Distance"], -1 if node.b_node.invert else 1)
    tilted = bumped(normal, multiply(node["Height"], distance))
    return apply("normalize", mix(normal, tilted, math("MAXIMUM", node["Strength"], ZERO)))


def _offset_to_world(offset: Expression) -> Expression:
    return apply("transform", apply("linear_part", TO_WORLD), offset)


@translates("Displacement")
def _displacement(node: Node) -> Any:
    direction = node.linked("Normal") or NORMAL
    if node.b_node.space == "OBJECT":
        to_local = apply("transposed", apply("linear_part", TO_WORLD))
        local = apply("normalize", apply("transform", to_local, direction))
        direction = _offset_to_world(OBJECT_NORMAL if direction is NORMAL else local)
    return multiply(direction, multiply(subtract(node["Height"], node["Midlevel"]), node["Scale"]))


@translates("VectorDisplacement")
def _vector_displacement(node: Node) -> Any:
    offset = multiply(subtract(node["Vector"], node["Midlevel"]), node["Scale"])
    if node.b_node.space == "TANGENT":
        node.approximate("tangent space")
        offset = multiply(OBJECT_NORMAL, channels(offset, 1))
    return offset if node.b_node.space == "WORLD" else _offset_to_world(offset)
