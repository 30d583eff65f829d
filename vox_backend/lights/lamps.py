"""Lamps as the kernels' records, at the brightness that Cycles gives them."""

import math
from collections.abc import Sequence

import numpy as np

from ..base.geometry import inverses
from ..description.scene import Lamp
from ..devices.base import new_records

DISK, FACES_POINT, SPHERE, VOXELS, NO_SHADOW, SHADED, MESH = 1, 2, 4, 8, 16, 32, 64


def is_usable(lamp: Lamp) -> bool:
    """Whether the lamp gives light. Dark and flattened lamps do not."""
    linear = lamp.to_world[:3, :3]
    if not np.isfinite(lamp.to_world).all() or not 0 < sum(lamp.strength) < 1e30:
        return False
    if lamp.kind == "area":
        return bool(np.cross(linear[:, 0] * lamp.size[0], linear[:, 1] * lamp.size[1]).any())
    return lamp.kind == "point" or bool(abs(np.linalg.det(linear)) > 1e-24)


def lamp_records(lamps: Sequence[Lamp]) -> tuple[np.ndarray, np.ndarray]:
    """`Light` records of point, spot and area lamps, and (n, 2, 3) their bounds."""
    records, boxes = new_records("Light", len(lamps)), np.empty((len(lamps), 2, 3))
    for index, lamp in enumerate(lamps):
        record, position = records[index], lamp.to_world[:3, 3]
        reach = (_fill_area if lamp.kind == "area" else _fill_point)(record, lamp)
        record["position"], record["visibility"] = position, lamp.visibility
        record["flags"] |= 0 if lamp.casts_shadow else NO_SHADOW
        boxes[index] = position - reach, position + reach
    return records, boxes


def _fill_point(record: np.void, lamp: Lamp) -> np.ndarray:
    record["flags"] = DISK | FACES_POINT | (0 if lamp.soft_falloff else SPHERE)
    record["intensity"] = np.maximum(lamp.strength, 0.0) / (4 * math.pi)
    record["radius"], record["cone"], record["cone_scale"] = lamp.radius, -2, 1
    if lamp.kind == "spot":
        cosine = math.cos(lamp.cone_angle / 2)
        record["axes"] = -inverses(lamp.to_world[None, :3, :3]).ravel()
        record["cone"], record["cone_scale"] = cosine, 1 / max((1 - cosine) * lamp.blend, 1e-9)
    return np.full(3, lamp.radius, float)


def _fill_area(record: np.void, lamp: Lamp) -> np.ndarray:
    sides = lamp.to_world[:3, :2].T * np.array(lamp.size, float)[:, None] / 2
    normal = np.cross(*sides)
    normal /= math.copysign(np.linalg.norm(normal), -normal @ lamp.to_world[:3, 2] or -1)
    record["flags"] = DISK if lamp.is_round else 0
    record["intensity"] = np.maximum(lamp.strength, 0.0) / math.pi
    record["axes"] = np.concatenate([sides, normal], axis=None)
    half = max(lamp.cone_angle / 2, 1e-3)
    if half < math.pi / 2 - 1e-4:
        record["cone"], record["cone_scale"] = math.tan(half), 1 / (math.tan(half) - half)
    return np.asarray(np.abs(sides).sum(axis=0))


def sun_records(suns: Sequence[Lamp]) -> np.ndarray:
    """`Sun` records, without their sampling probabilities."""
    records = new_records("Sun", len(suns))
    for record, sun in zip(records, suns, strict=True):
        record["direction"] = sun.to_world[:3, 2] / np.linalg.norm(sun.to_world[:3, 2])
        record["irradiance"] = np.maximum(sun.strength, 0.0)
        record["cap"] = 2 * math.sin(sun.radius / 2) ** 2 if sun.radius > 1e-5 else 0
        record["casts_shadow"], record["visibility"] = sun.casts_shadow, sun.visibility
    return records
