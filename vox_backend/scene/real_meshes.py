"""The tables of the bodies that stay meshes. kernels/meshes/real_meshes.h has their use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.geometry import inverses, transformed_boxes, with_volume
from ..base.srgb import SRGB_TO_LINEAR
from ..bodies.real_mesh import RealMesh, emission_of
from ..devices.base import new_records
from ..shading.library import ShaderLibrary
from ..shading.surface_shader import SurfaceShader
from ..structures.bvh import EMPTY_BVH, build_bvh
from ..voxelizer.placed_mesh import MeshBatch
from ..voxelizer.voxel_shader import Binding, VoxelShader
from ..voxels.attributes import material_indices, unpack_colors
from ..voxels.pool import Block
from .mesh_shapes import triangles_of

_FOOTPRINT = 1 / 64  # Of the scene's voxel, as in the hybrid.


class RealMeshes:
    """It has rows of the material table until it is released."""

    def __init__(
        self, library: ShaderLibrary, meshes: Sequence[RealMesh], first_object: int
    ) -> None:
        """Their copies are instances in this order, and objects from `first_object` on."""
        self._blocks: list[Block] = []
        self.arguments: dict[str, Any] = {"tree": EMPTY_BVH, "footprint": 0}
        """The `RealMeshes` struct."""
        self.arguments |= dict.fromkeys(("instances", "shapes", "slots", "views"))
        if not meshes:
            return
        device, batch = library.pool.device, MeshBatch([mesh.placed for mesh in meshes])
        # The tables hold only addresses, so the arrays must be held here.
        self._shapes = [
            triangles_of(mesh.placed.mesh) | {"first_slot": first}
            for mesh, first in zip(meshes, batch.slot_starts.tolist(), strict=False)
        ]
        bindings = [Binding(mesh.shaders, mesh.body.shown_properties) for mesh in meshes]
        self._shader = shader = VoxelShader(library, batch, bindings)
        self._blocks = [block for blocks in shader.take_blocks() for block in blocks]
        boxes = transformed_boxes(
            batch.by_copy(batch.measures[:, 5:].reshape(-1, 2, 3)), batch.matrices
        )
        self.arguments = {
            "tree": build_bvh(device, boxes)[0],
            "instances": device.upload_records(_instances(meshes, batch, first_object)),
            "shapes": device.upload_structs("MeshShape", self._shapes),
            "slots": device.upload_records(_slots([s for m in meshes for s in m.shaders], shader)),
            "views": shader.view_table,
            "footprint": _FOOTPRINT * meshes[0].placed.grid.voxel_size,
        }

    def release(self) -> None:
        while self._blocks:
            self._blocks.pop().release()


def _instances(meshes: Sequence[RealMesh], batch: MeshBatch, first_object: int) -> np.ndarray:
    records, linear = (
        new_records("MeshInstance", len(batch.matrices)),
        with_volume(batch.matrices[:, :3, :3]),
    )
    numbers = np.arange(len(records), dtype=np.int64)
    records["to_object"] = inverses(linear).reshape(-1, 9)
    records["to_world"], records["position"] = linear.reshape(-1, 9), batch.matrices[:, :3, 3]
    records["shape"] = batch.by_copy(np.arange(len(meshes), dtype=np.int64))
    records["copy"] = numbers - batch.by_copy(batch.copy_starts[:-1])
    records["visibility"] = np.concatenate([mesh.instances.visibility for mesh in meshes])
    records["object"] = first_object + numbers
    return records


def _slots(shaders: Sequence[SurfaceShader], shader: VoxelShader) -> np.ndarray:
    records = new_records("MeshSlot", len(shaders))
    records["shader"] = shader.slot_shaders
    records["material"] = material_indices(shader.slot_attributes)
    records["color"] = SRGB_TO_LINEAR[unpack_colors(shader.slot_attributes)]
    for record, own in zip(records, shaders, strict=True):
        record["is_clear"], record["glow"] = own.is_glass or own.has_holes, emission_of(own)
        record["column_count"] = len(own.record_fields)
        record["columns"][: len(own.record_fields)] = own.record_fields
    return records
