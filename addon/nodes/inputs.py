"""Nodes that read the mesh and images, and those that tilt its normal."""

from typing import Any

from vox_backend.description.expression import (
    INCOMING,
    NORMAL,
    OBJECT_NORMAL,
    OBJECT_POSITION,
    ZERO,
    Expression,
    constant,
)
from vox_backend.errors import VoxlumeError
from vox_backend.shading.compose import (
    add,
    apply,
    attribute,
    channels,
    math,
    mix,
    multiply,
    object_property,
    saturate,
    subtract,
)

from .converters import map_vector
from .graph import Node, translates

_MISSING_IMAGE = constant(1, 0, 1, 1)  # The pink that Blender users know.
GENERATED = attribute("generated", (0, 0, 0))
_POSITION = apply("to_world", OBJECT_POSITION)


def _uv(name: str = "") -> Expression:
    return attribute(f"uv:{name}", (0, 0, 0))


@translates("UVMap")
def _uv_map(node: Node) -> Any:
    return _uv(node.b_node.uv_map)


@translates("TexCoord")
def _texture_coordinate(node: Node) -> Any:
    if node.output == "Object" and (b_object := node.b_node.object):
        rows = b_object.matrix_world.inverted_safe()[:3]
        parts = (add(apply("dot", _POSITION, constant(*row[:3])), row[3]) for row in rows)
        return apply("combine", *parts)
    known = {
        "Generated": GENERATED,
        "UV": _uv(),
        "Object": OBJECT_POSITION,
        "Normal": OBJECT_NORMAL,
    }
    if node.output not in known:
        node.approximate(f'output "{node.output}"')
    return known.get(node.output, GENERATED)


@translates("NewGeometry")
def _geometry(node: Node) -> Any:
    known = {"Position": _POSITION, "Normal": NORMAL, "True Normal": NORMAL}
    if node.output in known or node.output == "Incoming":
        return known.get(node.output, INCOMING)
    node.approximate(f'output "{node.output}"')
    return (
        NORMAL if node.b_output.type == "VECTOR" else constant(0.5 * (node.output != "Backfacing"))
    )


def _color_output(node: Node, rgba: Expression) -> Expression:
    if node.output == "Alpha":
        return channels(rgba, 3)
    rgb = channels(rgba, 0, 3)
    return apply("dot", rgb, constant(*[1 / 3] * 3)) if node.b_output.type == "VALUE" else rgb


@translates("VertexColor")
def _color_attribute(node: Node) -> Any:
    return _color_output(node, attribute(f"color:{node.b_node.layer_name}", (0, 0, 0, 0)))


@translates("Attribute")
def _attribute(node: Node) -> Any:
    kind, name = node.b_node.attribute_type, node.b_node.attribute_name
    if kind == "GEOMETRY":
        return _color_output(node, attribute(f"named:{name}", (0, 0, 0, 1)))
    if not node.scope.translation.is_surface:
        return node.fall_back()
    return _color_output(node, object_property(f"{kind}:{name}", (1, 1, 1, 1)))


@translates("ObjectInfo")
def _object_info(node: Node) -> Any:
    """sync/properties.py reads the values. A world has none."""
    translation = node.scope.translation
    if node.output == "Material Index" or not translation.is_surface:
        if translation.subject.startswith("Light"):
            node.approximate()
        return constant(*[translation.pass_index] * (1 if node.b_output.type == "VALUE" else 3))
    if node.output in ("Color", "Alpha"):
        return _color_output(node, object_property("Color", (1, 1, 1, 1)))
    typical = {"Location": (0, 0, 0), "Object Index": (0,), "Random": (0.5,)}
    return object_property(node.output, typical[node.output])


def coordinates(node: Node, default: Expression) -> Expression:
    """With the mapping that a texture node hides in the sidebar."""
    vector, b_mapping = node.linked("Vector") or default, node.b_node.texture_mapping
    settings = [tuple(v) for v in (b_mapping.translation, b_mapping.rotation, b_mapping.scale)]
    if settings == [(0, 0, 0), (0, 0, 0), (1, 1, 1)]:
        return vector
    return map_vector(b_mapping.vector_type, vector, *(constant(*values) for values in settings))


def sample_image(node: Node, uv: Expression, wrap: str) -> Expression:
    b_image, translation = node.b_node.image, node.scope.translation
    try:
        if b_image is None:
            raise VoxlumeError(f'node "{node.b_node.name}" has no image')
        texture = translation.images.texture(b_image)
    except VoxlumeError as error:
        translation.warn(str(error))
        return _MISSING_IMAGE
    if b_image.source in ("SEQUENCE", "MOVIE", "TILED"):
        node.approximate("more than one frame or tile")
    blend = node.b_node.interpolation != "Closest"
    return apply("image", uv, parameters=(texture, wrap, blend, True))


@translates("TexImage")
def _image(node: Node) -> Any:
    uv = coordinates(node, _uv())
    if node.b_node.projection == "BOX":
        uv = apply("box_projection", uv, OBJECT_NORMAL)
    elif node.b_node.projection != "FLAT":
        node.approximate("the projection")
    return _color_output(node, sample_image(node, uv, node.b_node.extension))


@translates("TexEnvironment")
def _environment(node: Node) -> Any:
    if node.b_node.projection != "EQUIRECTANGULAR":
        node.approximate("the projection")
    uv = apply("equirectangular", coordinates(node, _POSITION))
    return _color_output(node, sample_image(node, uv, "EXTEND"))


@translates("NormalMap")
def _normal_map(node: Node) -> Any:
    space, strength = node.b_node.space, math("MAXIMUM", node["Strength"], ZERO)
    vector = math("MULTIPLY_ADD", node["Color"], 2, -1)
    if getattr(node.b_node, "convention", "") == "DIRECTX":
        vector = multiply(vector, constant(1, -1, 1))
    if space == "TANGENT":
        x, y, z = (channels(vector, index) for index in range(3))
        scaled = multiply(x, strength), multiply(y, strength), mix(1, z, saturate(strength))
        local = apply("from_tangent_space", apply("combine", *scaled), _uv(node.b_node.uv_map))
        return apply("normal_to_world", local)
    if space.startswith("BLENDER"):
        vector = multiply(vector, constant(1, -1, -1))
    world = apply("normalize" if space.endswith("WORLD") else "normal_to_world", vector)
    return apply("normalize", mix(NORMAL, world, strength))


def bumped(normal: Expression, height: Expression) -> Expression:
    return normal if height.value else apply("bump", normal, height)


@translates("Bump")
def _bump(node: Node) -> Any:
    normal, distance = (
        node.linked("Normal") or NORMAL,
        multiply(node["Distance"], -1 if node.b_node.invert else 1),
    )
    tilted = bumped(normal, multiply(node["Height"], distance))
    return apply("normalize", mix(normal, tilted, math("MAXIMUM", node["Strength"], ZERO)))


@translates("Displacement")
def _displacement(node: Node) -> Any:
    is_local = node.b_node.space == "OBJECT"
    if node.linked("Normal"):
        node.approximate('input "Normal"')
    direction = (
        subtract(apply("to_world", OBJECT_NORMAL), apply("to_world", constant(0, 0, 0)))
        if is_local
        else NORMAL
    )
    return multiply(direction, multiply(subtract(node["Height"], node["Midlevel"]), node["Scale"]))
