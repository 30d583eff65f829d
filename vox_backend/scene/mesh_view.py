"""The hybrid of Perot: finds and shades what camera rays meet among the real triangles."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..description.expression import ONE
from ..devices.base import Array, new_records
from ..geometry import inverses, transformed_boxes
from ..shading.textures import TextureCache
from ..structures.bvh import build_bvh
from ..structures.pool import Pool
from ..voxelizer.paint import SurfacePoints
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxelizer.voxel_shader import VoxelShader
from ..voxels.attributes import MATERIAL_SHIFT, NO_NORMAL
from ..voxels.runs import indices_by_value
from .body_voxels import store_rows
from .tasks import VoxelizeTask

_MOST_LAYERS = 32  # Of see-through triangles.
_FOOTPRINT = 1 / 64  # Of a voxel: textures are filtered by the pixel's samples, as in Cycles.
_shapes: WeakKeyDictionary[UploadedMesh, dict[str, Any]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Body:
    task: VoxelizeTask
    first_row: int

    @cached_property
    def grid_mesh(self) -> dict[str, Any]:
        return self.task.placed.select(self.task.placed.mesh.usable)


class MeshView:
    """`bodies` are tasks, each with its first material row and the instance of its first copy."""

    def __init__(
        self, pool: Pool, textures: TextureCache, bodies: Sequence[tuple[VoxelizeTask, int, int]]
    ) -> None:
        self._pool, self._textures, self._device = pool, textures, pool.device
        self._shaders: list[tuple[_Body, int]] = []
        self._has_holes = any(
            m.alpha.value != ONE.value for task, _, _ in bodies for m in task.body.materials
        )
        # The table holds only addresses, so the arrays must be held here.
        self._shapes = [self._shape(_Body(task, first_row)) for task, first_row, _ in bodies]
        self._shape_table = self._device.upload_structs("MeshShape", self._shapes)
        placed = [_copies(task, shape, first) for shape, (task, _, first) in enumerate(bodies)]
        copies = np.concatenate([new_records("MeshCopy", 0), *(records for records, _ in placed)])
        boxes = np.concatenate([np.empty((0, 2, 3)), *(boxes for _, boxes in placed)])
        self._copies = self._device.upload_records(copies)
        self._tree, _ = build_bvh(self._device, boxes)

    def _painter(self, body: _Body) -> VoxelShader:
        return VoxelShader(body.task.placed, body.task.body.materials, self._textures)

    def _shape(self, body: _Body) -> dict[str, Any]:
        painter = self._painter(body)
        shaders = np.full(len(painter.materials), -1, np.int32)
        for slot in painter.shaded_slots:
            shaders[slot] = len(self._shaders)
            self._shaders.append((body, slot))
        attributes = painter.rows.slot_attributes | np.uint64(NO_NORMAL)
        attributes += np.uint64(body.first_row << MATERIAL_SHIFT)
        return _triangles_of(body.task.placed.mesh) | {
            "slot_attributes": self._device.upload(attributes),
            "slot_shaders": self._device.upload(shaders),
        }

    def new_buffers(self, pixel_count: int) -> dict[str, Array]:
        """A `MeshHits` struct."""
        xp = self._device.xp
        return {
            "hits": xp.zeros((pixel_count, new_records("MeshHit", 0).itemsize // 4), np.uint32),
            "attributes": xp.zeros(pixel_count, np.uint64),
            "shaders": xp.empty(pixel_count, np.int32),
            "items": xp.empty(pixel_count, np.int32),
            "weights": xp.empty((pixel_count, 2), np.float32),
        }

    @contextmanager
    def hits(self, found: dict[str, Array], count: int, **arguments: Any) -> Iterator[None]:
        """Fills the buffers for `count` pixels. Their material rows last as long as the context."""
        device = self._device
        with ExitStack() as rows:
            for layer in range(_MOST_LAYERS if self._has_holes else 1):
                passed = device.xp.zeros(1, np.uint64)
                found["shaders"].fill(-1)
                device.launch(
                    "find_mesh_hits",
                    count,
                    **arguments,
                    tree=self._tree,
                    copies=self._copies,
                    shapes=self._shape_table,
                    materials=self._pool.materials,
                    layer=layer,
                    found=found,
                    passed=passed,
                )
                if layer and not int(passed[0]):
                    break
                if self._shaders:
                    self._run_shaders(found, rows)
            yield

    def _run_shaders(self, found: dict[str, Array], rows: ExitStack) -> None:
        attributes = found["attributes"]
        shaders = found["shaders"].astype(np.int16 if len(self._shaders) < 2**15 else np.int32)
        for shader, pixels in indices_by_value(self._device, shaders):
            if shader < 0:
                continue
            body, slot = self._shaders[shader]
            painter = self._painter(body)
            items, weights = found["items"][pixels], found["weights"][pixels]
            points = SurfacePoints(
                body.task.placed, body.grid_mesh, pixels, items, weights, _FOOTPRINT
            )
            for chunk in points.chunks():
                painter.shade(slot, chunk, attributes)
            if len(painter.rows) > len(painter.materials):
                block = store_rows(body.task, self._pool, painter.rows)
                rows.callback(block.release)
                attributes[pixels] += np.uint64(block.start << MATERIAL_SHIFT)


def _triangles_of(mesh: UploadedMesh) -> dict[str, Any]:
    """The part of a `MeshShape` that lasts while the mesh only moves."""
    if mesh not in _shapes:
        device, source, usable = mesh.device, mesh.mesh, mesh.device.download(mesh.usable)
        corners = source.vertices[source.triangles[usable]].astype(np.float32)
        a, b, c = corners.transpose(1, 0, 2)
        boxes = np.stack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)], axis=1)

        def upload(values: np.ndarray | None, dtype: Any) -> Array | None:
            return None if values is None else device.upload(values[usable], dtype)

        _shapes[mesh] = {
            "tree": build_bvh(device, boxes)[0],
            "corners": device.upload(corners),
            "corner_normals": upload(source.corner_normals, np.float32),
            "slots": upload(source.slots, np.int32),
        }
    return _shapes[mesh]


def _copies(task: VoxelizeTask, shape: int, first_instance: int) -> tuple[np.ndarray, np.ndarray]:
    """`MeshCopy` records, and (copies, 2, 3) world bounds."""
    mesh, is_model = task.placed.mesh, task.instances is not None
    matrices = task.placed.matrices
    matrices = matrices if task.instances is None else task.instances @ matrices[0]
    records, ordinals = (
        new_records("MeshCopy", len(matrices)),
        np.arange(len(matrices), dtype=np.int64),
    )
    records["to_object"] = inverses(_with_volume(matrices[:, :3, :3])).reshape(-1, 9)
    records["position"], records["shape"] = matrices[:, :3, 3], shape
    records["first_item"] = 0 if is_model else ordinals * len(mesh.usable)
    records["instance"] = first_instance + ordinals if is_model else 0
    return records, transformed_boxes(mesh.bounds, matrices)


def _with_volume(matrices: np.ndarray) -> np.ndarray:
    """An object that is scaled flat gets a thickness too small to see, and so an inverse."""
    sizes = np.abs(matrices).max(axis=(1, 2))
    is_flat = np.abs(np.linalg.det(matrices)) < 1e-9 * sizes**3
    left, scales, right = np.linalg.svd(matrices[is_flat])
    matrices = matrices.copy()
    matrices[is_flat] = left * np.maximum(scales, 1e-4 * scales[:, :1])[:, None] @ right
    return matrices
