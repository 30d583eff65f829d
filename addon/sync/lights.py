"""Blender's lights as lamps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vox_backend.description.scene import Lamp

from ..blender import versions


def read_lamp(b_light: Any, to_world: np.ndarray, tint: Sequence[float], visibility: int) -> Lamp:
    """Converts a light to a lamp. `tint` is the emission of the light's node tree."""
    shape, area = _shape(b_light, to_world)
    scale = 1.0 if versions.is_light_normalized(b_light) else area
    strength = np.multiply(versions.light_color(b_light), tint) * scale
    return replace(
        shape,
        visibility=visibility,
        strength=tuple(strength.tolist()),
        casts_shadow=b_light.use_shadow,
    )


def _shape(b_light: Any, to_world: np.ndarray) -> tuple[Lamp, float]:
    """The lamp without its strength, and the area that Cycles divides its power by."""
    if b_light.type == "SUN":
        radius = b_light.angle / 2
        return Lamp("sun", to_world, (), radius), math.pi * math.sin(radius) ** 2 or 1.0
    if b_light.type == "AREA":
        is_round = b_light.shape in ("DISK", "ELLIPSE")
        size = b_light.size, b_light.size if b_light.shape in ("SQUARE", "DISK") else b_light.size_y
        area = float(np.prod(np.linalg.norm(to_world[:3, :2], axis=0) * size))
        lamp = Lamp("area", to_world, (), cone_angle=b_light.spread, size=size, is_round=is_round)
        return lamp, area * (math.pi / 4 if is_round else 1)
    radius = b_light.shadow_soft_size
    lamp = Lamp("point", to_world, (), radius, b_light.use_soft_falloff)
    if b_light.type == "SPOT":
        lamp = replace(lamp, kind="spot", cone_angle=b_light.spot_size, blend=b_light.spot_blend)
    return lamp, 4 * math.pi * radius**2 or 4.0
