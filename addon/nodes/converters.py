"""Nodes that compute with numbers, vectors and colours."""

from typing import Any

import numpy as np

from vox_backend.description.expression import (
    BACKFACING,
    HIT_NORMAL,
    INCOMING,
    NORMAL,
    ZERO,
    Expression,
    constant,
)
from vox_backend.shading.compose import (
    add,
    apply,
    channels,
    divide,
    math,
    mix,
    multiply,
    saturate,
    subtract,
)
from vox_backend.shading.operations.numbers import MATH
from vox_backend.shading.operations.vectors import VECTOR_MATH
from vox_backend.shading.spectra import blackbody, wavelength

from .color_space import from_spectrum
from .graph import Node, default_of, translates

_TABLE_POSITIONS = np.linspace(0, 1, 257).tolist()


@translates("Value", "RGB")
def _constant(node: Node) -> Any:
    return default_of(node.b_output)


@translates("Math")
def _math(node: Node) -> Any:
    if node.b_node.operation not in MATH:
        return node.fall_back()
    result = math(node.b_node.operation, *_operands(node))
    return saturate(result) if node.b_node.use_clamp else result


def _operands(node: Node) -> list[Expression]:
    return [node.scope.read(b_input) for b_input in node.b_node.inputs if b_input.enabled]


@translates("VectorMath")
def _vector_math(node: Node) -> Any:
    name = node.b_node.operation
    if name == "SCALE":
        return multiply(node[0], node["Scale"])
    if name in VECTOR_MATH:
        return apply("vector_math", *_operands(node), parameters=(name,))
    return math(name, *_operands(node)) if name in MATH else node.fall_back()


@translates("Clamp")
def _clamp(node: Node) -> Any:
    if node.b_node.clamp_type == "RANGE":
        return _clamp_between(node[0], node[1], node[2])
    return apply("clamp", node[0], node[1], node[2])


def _clamp_between(value: Expression, a: Expression, b: Expression) -> Expression:
    return apply("clamp", value, math("MINIMUM", a, b), math("MAXIMUM", a, b))


@translates("MapRange")
def _map_range(node: Node) -> Any:
    first, kind = 0 if node.b_node.data_type == "FLOAT" else 6, node.b_node.interpolation_type
    value, from_low, from_high, low, high, steps = (node[first + index] for index in range(6))
    share = divide(subtract(value, from_low), subtract(from_high, from_low))
    if kind != "LINEAR":
        share = apply("ease", share, steps, parameters=(kind,))
    result = mix(low, high, share)
    return _clamp_between(result, low, high) if node.b_node.clamp else result


@translates("Mix")
def _mix(node: Node) -> Any:
    b_node = node.b_node
    suffix = {"FLOAT": "Float", "VECTOR": "Vector", "RGBA": "Color"}[b_node.data_type]
    is_uneven = suffix == "Vector" and b_node.factor_mode == "NON_UNIFORM"
    factor = node["Factor_Vector" if is_uneven else "Factor_Float"]
    factor = saturate(factor) if b_node.clamp_factor else factor
    a, b = node[f"A_{suffix}"], node[f"B_{suffix}"]
    if suffix != "Color":
        return mix(a, b, factor)
    result = apply("blend", a, b, factor, parameters=(b_node.blend_type,))
    return saturate(result) if b_node.clamp_result else result


@translates("MixRGB")
def _legacy_mix(node: Node) -> Any:
    kind = node.b_node.blend_type
    result = apply("blend", node[1], node[2], saturate(node[0]), parameters=(kind,))
    return saturate(result) if node.b_node.use_clamp else result


@translates("ValToRGB")
def _color_ramp(node: Node) -> Any:
    b_ramp = node.b_node.color_ramp
    table = np.array([b_ramp.evaluate(position) for position in _TABLE_POSITIONS], np.float32).T
    table = table[3:] if node.output == "Alpha" else table[:3]
    return apply("lookup", node[0], parameters=(table, b_ramp.interpolation != "CONSTANT"))


@translates("RGBCurve", "FloatCurve", "VectorCurve")
def _curves(node: Node) -> Any:
    b_mapping, value = node.b_node.mapping, node[1]

    def through(curve: int, position: Expression) -> Expression:
        b_curve = b_mapping.curves[curve]
        low, high = min(b_curve.points[0].location[0], 0), max(b_curve.points[-1].location[0], 1)
        places = (low + (high - low) * share for share in _TABLE_POSITIONS)
        table = np.array([[b_mapping.evaluate(b_curve, x) for x in places]], "f4")
        share = divide(subtract(position, low), high - low)
        curved = apply("lookup", share, parameters=(table, True))
        if b_mapping.extend != "EXTRAPOLATED":
            return curved
        first, last = (np.diff(table[0])[[0, -1]] * (table.size - 1)).tolist()
        below, above = math("MINIMUM", share, 0), math("MAXIMUM", subtract(share, 1), 0)
        return add(curved, add(multiply(below, first), multiply(above, last)))

    if len(b_mapping.curves) == 1:
        return mix(value, through(0, value), node[0])
    components = (channels(value, index) for index in range(3))
    components = (through(3, part) if len(b_mapping.curves) > 3 else part for part in components)
    parts = (through(index, part) for index, part in enumerate(components))
    return mix(value, apply("combine", *parts), node[0])


@translates("HueSaturation")
def _hue_saturation(node: Node) -> Any:
    color = node["Color"]
    changed = apply("hue_saturation", color, node["Hue"], node["Saturation"], node["Value"])
    return math("MAXIMUM", mix(color, changed, node["Fac"]), ZERO)


@translates("Invert")
def _invert(node: Node) -> Any:
    return mix(node[1], subtract(1, node[1]), node[0])


@translates("Gamma")
def _gamma(node: Node) -> Any:
    return math("POWER", node[0], node[1])


@translates("BrightContrast")
def _brightness_contrast(node: Node) -> Any:
    offset = subtract(node[1], multiply(node[2], 0.5))
    return math("MAXIMUM", add(multiply(node[0], add(node[2], 1)), offset), ZERO)


@translates("RGBToBW")
def _luminance(node: Node) -> Any:
    return node.scope.read(node.socket(0), "VALUE")


def _color_model(node: Node) -> str:
    """Returns "hsv" or "hsl", or an empty string for RGB and XYZ."""
    mode = getattr(node.b_node, "mode", node.b_node.bl_idname[-3:]).lower()
    return str(mode) if mode in ("hsv", "hsl") else ""


@translates("SeparateXYZ", "SeparateColor", "SeparateRGB", "SeparateHSV")
def _separate(node: Node) -> Any:
    model = _color_model(node)
    return channels(apply(f"to_{model}", node[0]) if model else node[0], node.output_index)


@translates("CombineXYZ", "CombineColor", "CombineRGB", "CombineHSV")
def _combine(node: Node) -> Any:
    model, combined = _color_model(node), apply("combine", node[0], node[1], node[2])
    return apply(f"from_{model}", combined) if model else combined


@translates("Mapping")
def _mapping(node: Node) -> Any:
    return map_vector(node.b_node.vector_type, node[0], node[1], node[2], node[3])


def map_vector(
    kind: str, vector: Expression, location: Expression, rotation: Expression, scale: Expression
) -> Expression:
    if kind == "TEXTURE":
        turned = apply("rotate", subtract(vector, location), rotation, parameters=(True,))
        return divide(turned, scale)
    scaled = divide(vector, scale) if kind == "NORMAL" else multiply(vector, scale)
    turned = apply("rotate", scaled, rotation, parameters=(False,))
    if kind == "POINT":
        return add(turned, location)
    return apply("normalize", turned) if kind == "NORMAL" else turned


@translates("VectorRotate")
def _vector_rotate(node: Node) -> Any:
    kind, is_inverse = node.b_node.rotation_type, node.b_node.invert
    offset = subtract(node["Vector"], node["Center"])
    if kind == "EULER_XYZ":
        turned = apply("rotate", offset, node["Rotation"], parameters=(is_inverse,))
    else:
        axis = node["Axis"] if kind == "AXIS_ANGLE" else constant(*(kind[0] == c for c in "XYZ"))
        turned = apply(
            "rotate_about", offset, axis, multiply(node["Angle"], -1 if is_inverse else 1)
        )
    return add(turned, node["Center"])


@translates("Blackbody")
def _blackbody(node: Node) -> Any:
    return from_spectrum(blackbody(node[0]))


@translates("Wavelength")
def _wavelength(node: Node) -> Any:
    return from_spectrum(wavelength(node[0]))


def _view_cosine(node: Node) -> Expression:
    """Returns the cosine of the view angle. The hit face's normal replaces the mesh's normal."""
    normal = node.linked("Normal") or NORMAL
    return apply("dot", INCOMING, HIT_NORMAL if normal.digest == NORMAL.digest else normal)


def _fresnel(node: Node, ior: Expression) -> Expression:
    return apply("fresnel", _view_cosine(node), mix(ior, divide(1, ior), BACKFACING))


@translates("Fresnel")
def _fresnel_node(node: Node) -> Any:
    return _fresnel(node, math("MAXIMUM", node["IOR"], 1e-5))


@translates("LayerWeight")
def _layer_weight(node: Node) -> Any:
    if node.output == "Facing":
        return apply("facing", _view_cosine(node), node["Blend"])
    return _fresnel(node, divide(1, math("MAXIMUM", subtract(1, node["Blend"]), 1e-5)))
