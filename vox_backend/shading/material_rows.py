"""The rows of the material table that one body's voxels point to."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..description.material import Material
from ..devices.base import Array, Device, new_records
from ..srgb import to_srgb_bytes
from ..voxels.attributes import CLEAR_SHIFT, MATERIAL_SHIFT, is_clear, pack_colors
from ..voxels.runs import find_runs

INVISIBLE_ALPHA = 0.05
"""Below this alpha there is no voxel, and within this of 1 a voxel is opaque."""

# The properties that a row holds, and their ranges.
SURFACE_PARAMETERS = {
    "emission": (0, 1e20),
    "roughness": (0, 1),
    "metallic": (0, 1),
    "transmission": (0, 1),
    "alpha": (0, 1),
    "ior": (1.00001, 100),
    "specular": (0, 1),
    "edge_whiten": (0, 1),
}
_KEPT_FRACTION_BITS = 5  # Values that vary are rounded by up to 1.6%, so that voxels share rows.


class MaterialRows:
    """Starts with one row for each slot. A varying material adds one for each distinct finish."""

    def __init__(self, materials: Sequence[Material]) -> None:
        rows = new_records("Material", len(materials))
        colors = np.zeros((len(materials), 3))
        for slot, material in enumerate(materials):
            colors[slot] = material.color.value or 0
            for name in SURFACE_PARAMETERS:
                value = getattr(material, name).value or (float(name == "alpha"),)
                rows[name][slot] = value if name == "emission" else value[0]
        self._parts = [rows]
        self.slot_attributes = pack_colors(to_srgb_bytes(colors)) | self._references(rows, 0)
        """(slots,) uint64: each slot's attribute, without a normal."""

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def add_finishes(self, device: Device, slot: int, values: Mapping[str, Array]) -> Array:
        """(n,) uint64 material bits, for voxels whose varying properties are (channels, n)."""
        xp = device.xp
        stacked = xp.concatenate(list(values.values()))
        shift = 23 - _KEPT_FRACTION_BITS
        bits = xp.ascontiguousarray(xp.where(stacked > 1e-3, stacked, np.float32(0))).view(
            np.uint32
        )
        bits = (bits + np.uint32(1 << shift - 1)) >> np.uint32(shift)
        keys = xp.zeros(bits.shape[1], np.uint64)
        for channel in bits:
            keys = keys * np.uint64(0x9E3779B97F4A7C15) + channel.astype(np.uint64)
        order = device.argsort(keys)
        _, starts = find_runs(device, keys[order])
        is_first, inverse = xp.zeros(len(keys), np.int32), xp.empty(len(keys), np.int32)
        is_first[starts[1:-1]] = 1
        firsts, inverse[order] = order[starts[:-1]], xp.cumsum(is_first, dtype=np.int32)

        distinct = iter((device.download(bits[:, firsts]) << np.uint32(shift)).view(np.float32))
        rows = np.repeat(self._parts[0][slot : slot + 1], len(firsts))
        for name, value in values.items():
            rows[name] = np.stack([next(distinct) for _ in value], axis=1).reshape(rows[name].shape)
        references = self._references(rows, len(self))
        self._parts.append(rows)
        return device.upload(references)[inverse]

    def finish(self, priority: int, object_index: int) -> np.ndarray:
        """All rows. In a shared cell, glowing voxels beat plain ones, and those beat clear ones."""
        rows = np.concatenate(self._parts)
        rank = np.where(rows["emission"].any(axis=1), np.int32(2), ~is_clear(rows)).astype(np.int32)
        rows["priority"], rows["object_index"] = rank << 29 | priority, object_index
        return rows

    @staticmethod
    def _references(rows: np.ndarray, first: int) -> np.ndarray:
        for name, (low, high) in SURFACE_PARAMETERS.items():
            rows[name] = np.fmin(np.fmax(rows[name], low), high)  # NaN becomes `low`.
        rows["alpha"][rows["alpha"] > 1 - INVISIBLE_ALPHA] = 1
        indices = np.arange(first, first + len(rows), dtype=np.uint64)
        clear = is_clear(rows).astype(np.uint64)
        return np.asarray(indices << np.uint64(MATERIAL_SHIFT) | clear << np.uint64(CLEAR_SHIFT))
