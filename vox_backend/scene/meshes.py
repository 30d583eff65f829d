"""The tables of the meshes whose triangles rays meet. kernels/trace/meshes.h shows their use."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..base.geometry import boxes_of
from ..base.srgb import SRGB_TO_LINEAR
from ..bodies.plan import Plan
from ..bodies.real_mesh import emission_of
from ..description.cascades import Cascades
from ..devices.base import Array, new_records
from ..shading.library import ShaderLibrary
from ..shading.surface_shader import SurfaceShader
from ..structures.bvh import build_bvh
from ..voxelizer.placed_mesh import MeshBatch
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxelizer.voxel_shader import Binding, VoxelShader
from ..voxels.attributes import material_indices, unpack_colors
from ..voxels.pool import Block

_FOOTPRINT = 1 / 64  # Of a voxel: textures are filtered by the pixel's samples, as in Cycles.
_triangles: WeakKeyDictionary[UploadedMesh, dict[str, Any]] = WeakKeyDictionary()


class Meshes:
    """The shapes and slots of a plan's meshes. It holds material records until it is released."""

    def __init__(self, library: ShaderLibrary, plan: Plan, first_instances: Sequence[int]) -> None:
        meshes, device = plan.real_meshes, library.pool.device
        self._blocks: list[Block] = []
        self.has_proxies = any(mesh.is_proxy for mesh in meshes)
        self.arguments: dict[str, Any] = {
            **dict.fromkeys(("shapes", "slots", "views", "cascades")),
            "footprint": _FOOTPRINT * plan.settings.voxel_size,
            "has_proxies": self.has_proxies,
            "cascade_count": 0,
        }
        """The `Meshes` struct, but for the instances and their motion."""
        if not meshes:
            return
        batch = MeshBatch([mesh.placed for mesh in meshes])
        # The tables hold only addresses, so the arrays must be held here.
        self._shapes = [
            _triangles_of(mesh.placed.mesh)
            | {
                "first_slot": first_slot,
                "first_instance": first_instance,
                "cell_edges": device.upload(mesh.cell_edges, np.float32) if mesh.is_proxy else None,
            }
            for mesh, first_slot, first_instance in zip(
                meshes, batch.slot_starts.tolist(), first_instances, strict=False
            )
        ]
        bindings = [Binding(mesh.shaders, mesh.body.shown_properties) for mesh in meshes]
        self._shader = shader = VoxelShader(library, batch, bindings)
        self._blocks = [block for blocks in shader.take_blocks() for block in blocks]
        self.arguments |= {
            "shapes": device.upload_structs("MeshShape", self._shapes),
            "slots": device.upload_records(_slots([s for m in meshes for s in m.shaders], shader)),
            "views": shader.view_table,
        }
        coarsest = max((task.level for task in plan.tasks.values()), default=0)
        if self.has_proxies and coarsest and (cascades := plan.settings.cascades):
            boxes = _cascade_boxes(cascades, coarsest)
            self.arguments |= {
                "cascades": device.upload_records(boxes),
                "cascade_count": len(boxes),
            }

    def release(self) -> None:
        while self._blocks:
            self._blocks.pop().release()


def _triangles_of(mesh: UploadedMesh) -> dict[str, Any]:
    """The part of a `MeshShape` that lasts while the mesh only moves."""
    if mesh not in _triangles:
        device, source, usable = mesh.device, mesh.mesh, mesh.usable_triangles
        corners = source.vertices[source.triangles[usable]].astype(np.float32)

        def upload(values: np.ndarray | None, dtype: Any) -> Array | None:
            return None if values is None else device.upload(values[usable], dtype)

        _triangles[mesh] = {
            "tree": build_bvh(device, boxes_of(corners))[0],
            "corners": device.upload(corners),
            "corner_normals": upload(source.corner_normals, np.float32),
            "slots": upload(source.slots, np.int32),
            "numbers": None if mesh.usable is None else device.upload(usable, np.int32),
        }
    return _triangles[mesh]


def _slots(shaders: Sequence[SurfaceShader], bound: VoxelShader) -> np.ndarray:
    records = new_records("MeshSlot", len(shaders))
    records["shader"] = bound.slot_shaders
    records["material"] = material_indices(bound.slot_attributes)
    records["color"] = SRGB_TO_LINEAR[unpack_colors(bound.slot_attributes)]
    for record, shader in zip(records, shaders, strict=True):
        record["is_clear"] = shader.is_glass or shader.has_holes
        record["emission"], record["field_count"] = emission_of(shader), len(shader.record_fields)
        record["fields"][: len(shader.record_fields)] = shader.record_fields
    return records


def _cascade_boxes(cascades: Cascades, coarsest: int) -> np.ndarray:
    """The boxes of all levels. The finest have the size 0, which leaves it to each proxy."""
    levels = np.arange(coarsest, -1, -1, dtype=np.int64)
    boxes = np.concatenate([cascades.boxes(level) for level in levels.tolist()])
    records = new_records("CascadeBox", len(boxes))
    records["low"], records["high"] = boxes.transpose(1, 0, 2)
    sizes = cascades.voxel_size * 2.0**levels * (levels > 0)
    records["voxel_size"] = sizes.repeat(len(cascades.seeds))
    return records
