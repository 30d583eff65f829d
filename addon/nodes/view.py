"""Nodes that read the ray or the camera, and so run at each hit."""

from typing import Any

from vox_backend.description import rays
from vox_backend.description.expression import (
    HIT_NORMAL,
    HIT_POSITION,
    INCOMING,
    OCCLUSION,
    ONE,
    RAY_DEPTHS,
    RAY_LENGTH,
    RAY_TRAITS,
    TO_CAMERA,
    TO_WINDOW,
    ZERO,
    Expression,
    constant,
)
from vox_backend.shading.compose import add, apply, channels, divide, math, multiply, subtract
from vox_backend.shading.lowering import TO_WORLD

from .graph import Node, translates

_TRAITS = {
    "Is Camera Ray": rays.CAMERA,
    "Is Shadow Ray": rays.SHADOW,
    "Is Diffuse Ray": rays.DIFFUSE,
    "Is Glossy Ray": rays.GLOSSY,
    "Is Singular Ray": rays.SINGULAR,
    "Is Reflection Ray": rays.REFLECTION,
    "Is Transmission Ray": rays.TRANSMISSION,
    "Is Volume Scatter Ray": rays.VOLUME,
}
_DEPTHS = "Ray", "Diffuse", "Glossy", "Transmission", "Transparent"
_ORIGIN = constant(0, 0, 0)
_ANY_DISTANCE = 1e20


@translates("LightPath")
def _light_path(node: Node) -> Any:
    """The Light Path node. A lamp is evaluated only as a light, so all its ray flags are 0."""
    if node.scope.translation.kind == "Light" and node.output in _TRAITS:
        return ZERO
    if node.output in _TRAITS:
        return math("MODULO", math("FLOOR", divide(RAY_TRAITS, _TRAITS[node.output])), 2)
    if node.output in ("Ray Length", "Portal Depth"):
        return RAY_LENGTH if node.output == "Ray Length" else ZERO
    return channels(RAY_DEPTHS, _DEPTHS.index(node.output.removesuffix(" Depth")))


@translates("LightFalloff")
def _light_falloff(node: Node) -> Any:
    if node.output != "Quadratic" or node["Smooth"].value != (0,):
        node.approximate("a falloff other than the plain square")
    return node["Strength"]


def _seen_through(node: Node, matrix: Expression) -> Expression:
    """Transforms the hit position. The sky is so far away that translation is left out for it."""
    is_surface = node.scope.translation.is_surface
    return apply("transform", matrix if is_surface else apply("linear_part", matrix), HIT_POSITION)


def view_coordinates(node: Node) -> Expression:
    """The Camera, Window and Reflection outputs of Texture Coordinate."""
    if node.output == "Reflection":
        if not node.scope.translation.is_surface:
            return INCOMING
        return subtract(
            multiply(HIT_NORMAL, multiply(apply("dot", HIT_NORMAL, INCOMING), 2)), INCOMING
        )
    seen = _seen_through(node, {"Camera": TO_CAMERA, "Window": TO_WINDOW}[node.output])
    if node.output == "Camera":
        return seen
    return apply("combine", divide(channels(seen, 0, 2), channels(seen, 2)), ZERO)


@translates("CameraData")
def _camera_data(node: Node) -> Any:
    seen = _seen_through(node, TO_CAMERA)
    return {
        "View Vector": apply("normalize", seen),
        "View Z Depth": channels(seen, 2),
        "View Distance": math("SQRT", apply("dot", seen, seen)),
    }[node.output]


def _transformed(kind: str, matrix: Expression, vector: Expression, is_inverse: bool) -> Expression:
    linear, shift = apply("linear_part", matrix), apply("transform", matrix, _ORIGIN)
    if (kind == "NORMAL") != is_inverse:
        linear = apply("inverse_transposed", linear)
    linear = apply("transposed", linear) if is_inverse else linear
    if kind != "POINT":
        return apply("transform", linear, vector)
    if is_inverse:
        return apply("transform", linear, subtract(vector, shift))
    return add(apply("transform", linear, vector), shift)


@translates("VectorTransform")
def _vector_transform(node: Node) -> Any:
    kind, vector = node.b_node.vector_type, node["Vector"]
    source, target = node.b_node.convert_from, node.b_node.convert_to
    if source == target:
        return vector
    matrices = {"OBJECT": TO_WORLD, "CAMERA": TO_CAMERA}
    for space, inverted in ((source, "CAMERA"), (target, "OBJECT")):
        if space != "WORLD":
            vector = _transformed(kind, matrices[space], vector, space == inverted)
    return apply("normalize", vector) if kind == "NORMAL" else vector


@translates("AmbientOcclusion")
def _ambient_occlusion(node: Node) -> Any:
    translation, distance, b_node = node.scope.translation, node["Distance"], node.b_node
    distance = constant(_ANY_DISTANCE) if distance.value == (0,) else distance
    if b_node.inside or b_node.only_local or node.linked("Normal"):
        node.approximate("Inside, Only Local or the Normal")
    if not b_node.inside and translation.is_surface:
        translation.occlusion_distance = translation.occlusion_distance or distance
        if translation.occlusion_distance.digest != distance.digest:
            node.approximate("a second distance")
    share = ONE if b_node.inside else subtract(1, OCCLUSION)
    return multiply(node["Color"], share) if node.output == "Color" else share
