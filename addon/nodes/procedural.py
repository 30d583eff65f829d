"""Textures that are computed from a point."""

from typing import Any

from vox_backend.description.expression import ZERO, Expression, constant
from vox_backend.shading.compose import (
    apply,
    channels,
    math,
    mix,
    multiply,
    saturate,
    spread,
    subtract,
)
from vox_backend.shading.operations.voronoi import VoronoiMode

from ..blender import versions
from .graph import Node, translates
from .inputs import GENERATED, coordinates

_TYPICAL_DETAIL = 2.0


def _scaled_point(node: Node) -> Expression:
    return multiply(coordinates(node, GENERATED), node["Scale"])


def _point(node: Node, vector: Expression, dimensions: str) -> Expression:
    """Returns the lookup point, with as many channels as the node has dimensions."""
    if dimensions in ("1D", "4D"):
        return node["W"] if dimensions == "1D" else apply("combine", vector, node["W"])
    return channels(vector, 0, int(dimensions[0]))


def _inputs(node: Node, *names: str) -> Expression:
    return apply("combine", *(node[name] for name in names))


def _constant_detail(node: Node) -> float:
    if (value := node["Detail"].value) is None:
        node.approximate("a Detail that varies in this mode")
    return value[0] if value else _TYPICAL_DETAIL


def _grey(node: Node, share: Expression) -> Expression:
    return spread(share) if node.output == "Color" else share


@translates("TexChecker")
def _checker(node: Node) -> Any:
    share = apply("checker", _scaled_point(node))
    return mix(node["Color2"], node["Color1"], share) if node.output == "Color" else share


@translates("TexGradient")
def _gradient(node: Node) -> Any:
    point, kind = coordinates(node, GENERATED), node.b_node.gradient_type
    x, y = channels(point, 0), channels(point, 1)
    if "SPHER" in kind:
        share = subtract(1, math("SQRT", apply("dot", point, point)))
    elif kind == "RADIAL":
        share = math("MULTIPLY_ADD", math("ARCTAN2", y, x), 0.15915494, 0.5)
    elif kind == "EASING":
        share = apply("ease", x, ZERO, parameters=("SMOOTHSTEP",))
    else:
        share = mix(x, y, 0.5) if kind == "DIAGONAL" else x
    return _grey(node, math("POWER", saturate(share), 2 if "QUADRATIC" in kind else 1))


@translates("TexNoise")
def _noise(node: Node) -> Any:
    b_node, components = node.b_node, range(3 if node.output == "Color" else 1)
    point = multiply(
        _point(node, coordinates(node, GENERATED), b_node.noise_dimensions), node["Scale"]
    )
    if b_node.noise_dimensions == "3D" and b_node.noise_type == "FBM":
        fbm_inputs = [node[name] for name in ("Detail", "Roughness", "Lacunarity", "Distortion")]
        parts = (
            apply("noise", point, *fbm_inputs, parameters=(c, b_node.normalize)) for c in components
        )
    else:
        controls = _inputs(node, "Roughness", "Lacunarity", "Offset", "Gain", "Distortion")
        mode = b_node.noise_type, _constant_detail(node)
        parts = (
            apply("fractal", point, controls, parameters=(*mode, c, b_node.normalize))
            for c in components
        )
    return apply("combine", *parts)


@translates("TexWhiteNoise")
def _white_noise(node: Node) -> Any:
    color = apply("white_noise", _point(node, node["Vector"], node.b_node.noise_dimensions))
    return color if node.output == "Color" else channels(color, 0)


@translates("TexVoronoi")
def _voronoi(node: Node) -> Any:
    b_node, size = node.b_node, int(node.b_node.voronoi_dimensions[0])
    has_metric = b_node.feature in ("F1", "F2", "SMOOTH_F1")
    metric = b_node.distance if has_metric else "EUCLIDEAN"
    mode = VoronoiMode(
        b_node.feature, metric, _constant_detail(node), b_node.normalize, versions.VORONOI_USES_PCG
    )
    point = _point(node, coordinates(node, GENERATED), b_node.voronoi_dimensions)
    controls = _inputs(node, "Roughness", "Lacunarity", "Smoothness", "Exponent", "Randomness")
    outputs = apply("voronoi", point, node["Scale"], controls, parameters=(mode,))
    if node.output == "Position":
        return channels(apply("combine", channels(outputs, 4, size), ZERO), 0, 3)
    return channels(outputs, *{"Color": (1, 3), "W": (3 + size, 1)}.get(node.output, (0, 1)))


@translates("TexWave")
def _wave(node: Node) -> Any:
    b_node, is_rings = node.b_node, node.b_node.wave_type == "RINGS"
    direction = b_node.rings_direction if is_rings else b_node.bands_direction
    controls = _inputs(
        node, "Distortion", "Detail", "Detail Scale", "Detail Roughness", "Phase Offset"
    )
    mode = is_rings, direction, b_node.wave_profile
    return _grey(node, apply("wave", _scaled_point(node), controls, parameters=mode))


@translates("TexMagic")
def _magic(node: Node) -> Any:
    depth = node.b_node.turbulence_depth
    color = apply("magic", _scaled_point(node), node["Distortion"], parameters=(depth,))
    return color if node.output == "Color" else apply("dot", color, constant(1 / 3))


@translates("TexBrick")
def _brick(node: Node) -> Any:
    b_node = node.b_node
    controls = _inputs(node, "Mortar Size", "Mortar Smooth", "Bias", "Brick Width", "Row Height")
    rows = (b_node.offset, b_node.offset_frequency), (b_node.squash, b_node.squash_frequency)
    pattern = apply("bricks", _scaled_point(node), controls, parameters=rows)
    brick, mortar = mix(node["Color1"], node["Color2"], channels(pattern, 0)), channels(pattern, 1)
    return mix(brick, node["Mortar"], mortar) if node.output == "Color" else mortar


@translates("TexGabor")
def _gabor(node: Node) -> Any:
    kind = node.b_node.gabor_type
    controls = node["Frequency"], node["Anisotropy"], node[f"Orientation {kind}"]
    outputs = apply("gabor", channels(_scaled_point(node), 0, int(kind[0])), *controls)
    return channels(outputs, {"Value": 0, "Phase": 1, "Intensity": 2}[node.output])
