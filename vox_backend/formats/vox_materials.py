"""MagicaVoxel's default palette, and its materials as ours."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from ..base.srgb import SRGB_TO_LINEAR

_MOST_FLUX = 4
_ALPHA_PER_DENSITY = 10  # Clouds become see-through voxels.


def default_palette() -> np.ndarray:
    """(256, 3) sRGB bytes, by colour index."""
    cube = list(product(range(255, -1, -51), repeat=3))[:-1]
    levels = np.array([level for level in range(238, 0, -17) if level % 51], np.int64)[:, None]
    ramps = [levels * channels for channels in (*np.eye(3), np.ones(3))]
    return np.vstack([(0, 0, 0), cube, *ramps]).astype(np.uint8)


def read_material(record: Any, entries: Mapping[str, str], color: np.ndarray) -> None:
    """Sets a plain `Material` record from a MATL dictionary. The format names no units."""

    def number(*keys: str, default: float, low: float = 0, high: float = 1) -> float:
        for key in keys:
            try:
                if math.isfinite(value := float(entries[key])):
                    return min(max(value, low), high)
            except (KeyError, ValueError):
                continue
        return default

    kind = entries.get("_type")

    def strength(material_kind: str, *keys: str) -> float:
        if kind == material_kind:
            return number(*keys, "_weight", default=0)
        return number(*keys, default=0) if kind == "_blend" else 0

    record["metallic"] = strength("_metal", "_metal")
    record["transmission"] = strength("_glass", "_trans", "_alpha")
    power = (1 + number("_flux", default=0, high=10)) ** 2
    record["emission"] = SRGB_TO_LINEAR[color] * strength("_emit", "_emit") * power
    if kind in ("_metal", "_glass", "_blend"):
        record["roughness"] = number("_rough", default=0.1)
        record["ior"] = number(
            "_ri", default=1 + number("_ior", default=0.3, low=1e-4, high=9), low=1.0001, high=10
        )
        record["specular"] = ((record["ior"] - 1) / (record["ior"] + 1)) ** 2
    if kind == "_media":
        record["alpha"] = _ALPHA_PER_DENSITY * number("_d", default=0.05, low=0.01, high=0.09)


def write_material(record: Any, color: np.ndarray) -> dict[str, str]:
    """The MATL dictionary of a `Material` record; empty for a diffuse material."""
    strength = float(record["emission"].max()) / max(SRGB_TO_LINEAR[color].max(), 1e-4)
    flux = min(max(math.ceil(math.sqrt(strength) - 1.001), 0), _MOST_FLUX)
    kinds = {
        "_metal": {"_metal": record["metallic"]},
        "_glass": {"_trans": record["transmission"], "_alpha": record["transmission"]},
        "_emit": {"_emit": min(strength / (1 + flux) ** 2, 1), "_flux": flux},
    }
    used = [kind for kind, values in kinds.items() if next(iter(values.values())) > 0]
    values = {key: value for kind in used for key, value in kinds[kind].items()}
    if not used and record["alpha"] < 1:
        used, values = ["_media"], {"_d": record["alpha"] / _ALPHA_PER_DENSITY}
    elif {"_metal", "_glass"} & set(used):
        values |= {"_rough": record["roughness"], "_ior": record["ior"] - 1, "_ri": record["ior"]}
    if len(used) == 1:
        values["_weight"] = next(iter(values.values()))
    kind = {"_type": used[0] if len(used) == 1 else "_blend"} if used else {}
    return kind | {key: f"{value:.7g}" for key, value in values.items()}
