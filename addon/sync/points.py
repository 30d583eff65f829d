"""Reads bare points: as free voxels for a render, or as the cells that a conversion fills."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vox_backend.base.geometry import quaternion_matrices, transformed
from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.description.scene import UNSIZED, PointCloud
from vox_backend.voxels.attributes import pack_colors

from ..blender.arrays import COLORS, FIELDS, color_attribute_name, read_array

_NUMBERS = "FLOAT", "INT", "INT8"
_BLOCK = 8192  # So many cubes are worked out at once, in arrays that stay in the cache.


def is_bare_points(b_object: Any, *, allows_edges: bool = False) -> bool:
    b_data = b_object.data
    if b_object.type == "MESH":
        is_bare = not len(b_data.polygons) and (allows_edges or not len(b_data.edges))
        return bool(is_bare and len(b_data.vertices))
    return bool(b_object.type == "POINTCLOUD" and len(b_data.points))


def _read(b_data: Any, name: str, *kinds: str) -> np.ndarray | None:
    """Returns (n, channels) values, if the points have that attribute in one of these types."""
    b_attribute = b_data.attributes.get(name)
    if not b_attribute or b_attribute.domain != "POINT" or b_attribute.data_type not in kinds:
        return None
    field, dtype, channels = FIELDS[b_attribute.data_type]
    return read_array(b_attribute.data, field, channels, dtype)


def _colors(b_data: Any) -> np.ndarray | None:
    """Returns (n, 3) sRGB bytes."""
    for name in (COLORS, color_attribute_name(b_data)):
        colors = _read(b_data, name, "FLOAT_COLOR", "BYTE_COLOR", "FLOAT_VECTOR")
        if colors is not None:
            return to_srgb_bytes(np.nan_to_num(colors[:, :3]))
    return None


def point_maker(
    b_object: Any, plain: tuple[float, ...] | None, owners: frozenset[int]
) -> Callable[[np.ndarray], list[PointCloud]]:
    """Returns a function that places the points. `plain` is their default linear colour."""
    name, colors = b_object.original.name_full, _colors(b_object.data)
    points = read_array(b_object.data.attributes["position"].data, "vector", 3)
    if colors is None and plain is not None:
        colors = np.tile(to_srgb_bytes(np.resize(plain, 3)), (len(points), 1))

    def make(matrices: np.ndarray) -> list[PointCloud]:
        placed = np.concatenate([transformed(matrix, points) for matrix in matrices])
        is_finite = np.isfinite(placed).all(axis=1)
        placed_colors = None if colors is None else np.tile(colors, (len(matrices), 1))[is_finite]
        return [PointCloud(name, placed[is_finite], placed_colors, owners)]

    return make


@dataclass(frozen=True, eq=False)
class FreePoints:
    """The points of one material slot."""

    slot: int
    points: np.ndarray
    turns: np.ndarray | None
    """(n, 4) quaternions, or (n, 3) XYZ Euler angles."""
    sizes: np.ndarray | None
    """(n, 1 or 3). Without them, the cubes get the voxel size."""
    colors: np.ndarray | None
    ids: np.ndarray

    def placed(self, matrices: np.ndarray, voxel_size: float) -> dict[str, Any]:
        """The fields of a `VoxelObject` for copies of the object. `voxel_size` may be 0."""
        cubes = np.zeros((len(matrices), len(self.points), 4, 4), np.float32)
        with np.errstate(all="ignore"):  # A cube that is not finite is just not shown.
            for first in range(0, len(self.points), step := _BLOCK // len(matrices) + 1):
                rows = slice(first, first + step)
                self._place(cubes[:, rows], rows, matrices[:, :3], voxel_size or UNSIZED)
        copies = np.arange(len(matrices), dtype=np.int64)[:, None] << 32
        return {
            "matrices": cubes.reshape(-1, 4, 4),
            "colors": None if self.colors is None else np.tile(self.colors, len(matrices)),
            "ids": (copies + self.ids).ravel(),
            "is_unsized": self.sizes is None and not voxel_size,
        }

    def _place(self, cubes: np.ndarray, rows: slice, matrices: np.ndarray, size: float) -> None:
        """Writes the (copies, n, 4, 4) matrices of unit cubes round the origin."""
        turns = np.eye(3)[None] if self.turns is None else _turns(self.turns[rows])
        linear = np.einsum("cij,jkn->cikn", matrices[..., :3], turns.transpose(1, 2, 0))
        if self.sizes is None:  # The voxel size is in the world, however the object is scaled.
            linear = linear * (size / np.linalg.norm(linear, axis=1, keepdims=True))
        else:
            linear = linear * np.nan_to_num(self.sizes[rows], posinf=0, neginf=0).T
        places = np.einsum("cij,nj->cni", matrices[..., :3], self.points[rows])
        cubes[..., :3, :3], cubes[..., 3, 3] = linear.transpose(0, 3, 1, 2), 1
        cubes[..., :3, 3] = places + matrices[:, None, :, 3]


def free_points(b_data: Any, slot_count: int) -> Iterator[FreePoints]:
    points = read_array(b_data.attributes["position"].data, "vector", 3)
    turns = _read(b_data, "rotation", "QUATERNION", "FLOAT_VECTOR")
    sizes = _read(b_data, "size", "FLOAT_VECTOR", *_NUMBERS)
    colors, ids = _colors(b_data), _read(b_data, "id", "INT")
    packed = None if colors is None else pack_colors(colors).astype(np.uint32)
    numbers = np.arange(len(points), dtype=np.int32) if ids is None else ids[:, 0]
    slots = _read(b_data, "material", *_NUMBERS)
    slots = np.zeros(1) if slots is None else np.nan_to_num(slots[:, 0]).clip(0, slot_count - 1)
    for slot in (used := np.unique(slots := slots.astype(np.int64)).tolist()):
        rows = slice(None) if len(used) == 1 else slots == slot
        turned, sized, colored = (None if a is None else a[rows] for a in (turns, sizes, packed))
        yield FreePoints(slot, points[rows], turned, sized, colored, numbers[rows])


def _turns(values: np.ndarray) -> np.ndarray:
    """Returns the matrices of quaternions, or of XYZ Euler angles."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if values.shape[1] == 4:
        lengths = np.linalg.norm(values.astype(float), axis=1, keepdims=True)
        return quaternion_matrices(values / lengths.clip(1e-30))
    (cx, cy, cz), (sx, sy, sz) = np.cos(values.T / 2), np.sin(values.T / 2)
    w, x = cx * cy * cz + sx * sy * sz, sx * cy * cz - cx * sy * sz
    y, z = cx * sy * cz + sx * cy * sz, cx * cy * sz - sx * sy * cz
    return quaternion_matrices(np.column_stack([w, x, y, z]))
