"""Nodes that read the mesh and the object."""

from typing import Any

from vox_backend.description.expression import (
    INCOMING,
    IS_BEHIND,
    NORMAL,
    OBJECT_NORMAL,
    OBJECT_POSITION,
    ZERO,
    Expression,
    constant,
)
from vox_backend.shading.compose import (
    add,
    apply,
    attribute,
    channels,
    multiply,
    object_property,
    subtract,
)

from .converters import map_vector
from .graph import Node, translates
from .view import view_coordinates

GENERATED = attribute("generated", (0, 0, 0))
POSITION = apply("to_world", OBJECT_POSITION)


def uv_map(name: str = "") -> Expression:
    return attribute(f"uv:{name}", (0, 0, 0))


@translates("UVMap")
def _uv_node(node: Node) -> Any:
    if node.b_node.from_instancer:
        node.approximate("From Instancer")
    return uv_map(node.b_node.uv_map)


@translates("TexCoord")
def _texture_coordinate(node: Node) -> Any:
    if node.output == "Object" and (b_object := node.b_node.object):
        rows = b_object.matrix_world.inverted_safe()[:3]
        parts = (add(apply("dot", POSITION, constant(*row[:3])), row[3]) for row in rows)
        return apply("combine", *parts)
    known = {
        "Generated": GENERATED,
        "UV": uv_map(),
        "Object": OBJECT_POSITION,
        "Normal": OBJECT_NORMAL,
    }
    if node.b_node.from_instancer and node.output in ("Generated", "UV"):
        node.approximate("From Instancer")
    if node.output == "Normal" and not node.scope.translation.is_surface:
        return INCOMING
    return known.get(node.output) or view_coordinates(node)


def radial_tangent(axis: str, normal: Expression = NORMAL) -> Expression:
    """Returns the tangent that runs round an axis through the middle of the mesh."""
    x, y, z = (channels(subtract(GENERATED, 0.5), index) for index in range(3))
    parts = {
        "X": (ZERO, subtract(0, z), y),
        "Y": (subtract(0, z), ZERO, x),
        "Z": (subtract(0, y), x, ZERO),
    }
    return apply("across", apply("normal_to_world", apply("combine", *parts[axis])), normal)


@translates("NewGeometry")
def _geometry(node: Node) -> Any:
    """The Geometry node, whose attributes sync/derived.py computes."""
    if node.output == "Tangent":
        return radial_tangent("Z")
    if node.output in ("Normal", "True Normal") and not node.scope.translation.is_surface:
        return INCOMING
    return {
        "Position": POSITION,
        "Normal": NORMAL,
        "True Normal": apply("normal_to_world", attribute("face_normal", (0, 0, 1))),
        "Incoming": INCOMING,
        "Backfacing": IS_BEHIND,
        "Parametric": attribute("parametric", (0, 0, 0)),
        "Pointiness": attribute("pointiness", (0.5,)),
        "Random Per Island": attribute("island", (0,)),
    }[node.output]


@translates("HairInfo")
def _hair_info(node: Node) -> Any:
    if node.output == "Tangent Normal":
        return node.fall_back()
    order = {"Is Strand": 0, "Intercept": 1, "Length": 2, "Thickness": 3, "Random": 4}
    return channels(attribute("strand", (0, 0, 0, 0, 0)), order[node.output])


@translates("PointInfo")
def _point_info(node: Node) -> Any:
    point = attribute("point", (0, 0, 0, 0, 0, 0))
    if node.output == "Position":
        return multiply(apply("to_world", channels(point, 0, 3)), channels(point, 5))
    return channels(point, {"Radius": 3, "Random": 4}[node.output])


def color_output(node: Node, rgba: Expression) -> Expression:
    if node.output == "Alpha":
        return channels(rgba, 3)
    rgb = channels(rgba, 0, 3)
    return apply("dot", rgb, constant(*[1 / 3] * 3)) if node.b_output.type == "VALUE" else rgb


@translates("VertexColor")
def _color_attribute(node: Node) -> Any:
    return color_output(node, attribute(f"color:{node.b_node.layer_name}", (0, 0, 0, 0)))


@translates("Attribute")
def _attribute(node: Node) -> Any:
    kind, name = node.b_node.attribute_type, node.b_node.attribute_name
    if kind == "GEOMETRY":
        return color_output(node, attribute(f"named:{name}", (0, 0, 0, 1)))
    if not node.scope.translation.is_surface or kind not in ("OBJECT", "INSTANCER", "VIEW_LAYER"):
        return node.fall_back()
    return color_output(node, object_property(f"{kind}:{name}", (1, 1, 1, 1)))


@translates("ObjectInfo")
def _object_info(node: Node) -> Any:
    """The Object Info node, whose values sync/properties.py reads. A world has no such values."""
    translation = node.scope.translation
    if node.output == "Material Index" or not translation.is_surface:
        if translation.kind == "Light":
            node.approximate()
        return constant(*[translation.pass_index] * (1 if node.b_output.type == "VALUE" else 3))
    if node.output in ("Color", "Alpha"):
        return color_output(node, object_property("Color", (1, 1, 1, 1)))
    typical = {"Location": (0, 0, 0), "Object Index": (0,), "Random": (0.5,)}
    return object_property(node.output, typical[node.output])


def coordinates(node: Node, default: Expression) -> Expression:
    """Returns a texture node's coordinates, with the mapping that it hides in the sidebar."""
    vector, b_mapping = node.linked("Vector") or default, node.b_node.texture_mapping
    axes = [b_mapping.mapping_x, b_mapping.mapping_y, b_mapping.mapping_z]
    if axes != ["X", "Y", "Z"]:
        parts = (ZERO if axis == "NONE" else channels(vector, "XYZ".index(axis)) for axis in axes)
        vector = apply("combine", *parts)
    settings = [tuple(v) for v in (b_mapping.translation, b_mapping.rotation, b_mapping.scale)]
    if settings == [(0, 0, 0), (0, 0, 0), (1, 1, 1)]:
        return vector
    return map_vector(b_mapping.vector_type, vector, *(constant(*values) for values in settings))
