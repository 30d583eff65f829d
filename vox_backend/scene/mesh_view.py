"""The hybrid of Perot: finds and shades what camera rays meet among the real triangles."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.geometry import inverses, transformed_boxes, with_volume
from ..bodies.tasks import VoxelizeTask
from ..description import rays
from ..description.cascades import Cascades
from ..devices.base import Array, new_records
from ..shading.library import ShaderLibrary
from ..structures.bvh import build_bvh
from ..voxelizer.paint import SurfacePoints
from ..voxelizer.placed_mesh import MeshBatch
from ..voxelizer.voxel_shader import Binding, VoxelShader
from ..voxels.attributes import NO_NORMAL
from ..voxels.pool import Block
from .mesh_shapes import triangles_of
from .tables import Entry

_MOST_LAYERS = 32  # Of see-through triangles.
_FOOTPRINT = 1 / 64  # Of a voxel: textures are filtered by the pixel's samples, as in Cycles.


class MeshView:
    """It has rows of the material table until it is released."""

    def __init__(
        self,
        library: ShaderLibrary,
        entries: Sequence[Entry],
        object_ids: Mapping[bytes, int],
        cascades: Cascades | None,
    ) -> None:
        self._device = device = library.pool.device
        shown = [(e, task) for e in entries for task in e.tasks]
        shown = [(e, t) for e, t in shown if t.new_copies is None or t.new_copies.any()]
        tasks = [task for _, task in shown]
        self._has_holes = any(shader.has_holes for task in tasks for shader in task.shaders)
        self._shader: VoxelShader | None = None
        self._blocks: list[Block] = []
        self._attributes: Array | None = None
        # The table holds only addresses, so the arrays must be held here.
        self._shapes = [triangles_of(task.placed.mesh) for task in tasks]
        placed = [(new_records("MeshCopy", 0), np.empty((0, 2, 3)))]
        if tasks:
            batch = MeshBatch([task.placed.whole for task in tasks])
            bindings = [Binding(t.shaders, t.properties, object_ids[t.voxel_key]) for t in tasks]
            self._shader = VoxelShader(library, batch, bindings)
            self._blocks = [block for blocks in self._shader.take_blocks() for block in blocks]
            self._attributes = device.upload(self._shader.slot_attributes | np.uint64(NO_NORMAL))
            for shape, (entry, task) in enumerate(shown):
                own = {"first_slot": int(batch.slot_starts[shape])}
                self._shapes[shape] = self._shapes[shape] | own
                placed.append(_copies(entry, task, shape, int(batch.item_starts[shape])))
        self._shape_table = device.upload_structs("MeshShape", self._shapes)
        copies, boxes = (np.concatenate(column) for column in zip(*placed, strict=True))
        self._copies = device.upload_records(copies)
        self._tree, _ = build_bvh(device, boxes)
        coarsest = max((task.level for entry in entries for task in entry.tasks), default=0)
        sizes = _cascade_boxes(cascades, coarsest) if cascades and coarsest else None
        self._cascades = {
            "cascades": None if sizes is None else device.upload_records(sizes),
            "cascade_count": 0 if sizes is None else len(sizes),
        }

    def release(self) -> None:
        while self._blocks:
            self._blocks.pop().release()

    def new_buffers(self, pixel_count: int) -> dict[str, Array]:
        """A `MeshHits` struct."""
        xp = self._device.xp
        return {
            "hits": xp.zeros((pixel_count, new_records("MeshHit", 0).itemsize // 4), np.uint32),
            "attributes": xp.zeros(pixel_count, np.uint64),
            "items": xp.empty(pixel_count, np.int32),
            "weights": xp.empty((pixel_count, 2), np.float32),
        }

    @contextmanager
    def hits(
        self,
        found: dict[str, Array],
        count: int,
        shaders: Callable[[], dict[str, Any]],
        **shot: Any,
    ) -> Iterator[None]:
        """Fills the buffers for `count` pixels. Their material rows last as long as the context."""
        device, points = self._device, SurfacePoints(found["items"], found["weights"], _FOOTPRINT)
        try:
            for layer in range(_MOST_LAYERS if self._has_holes else 1):
                passed = device.xp.zeros(1, np.uint64)
                found["items"].fill(-1)
                device.launch(
                    "find_mesh_hits",
                    count,
                    **shot,
                    tree=self._tree,
                    copies=self._copies,
                    shapes=self._shape_table,
                    slot_attributes=self._attributes,
                    **self._cascades,
                    shaders=shaders(),
                    layer=layer,
                    found=found,
                    passed=passed,
                )
                if layer and not int(passed[0]):
                    break
                if self._shader:
                    self._shader.shade(points, found["attributes"])
            yield
        finally:
            if self._shader:
                self._shader.release()


def _copies(
    entry: Entry, task: VoxelizeTask, shape: int, first_item: int
) -> tuple[np.ndarray, np.ndarray]:
    """`MeshCopy` records of those that the camera sees, and (copies, 2, 3) their world bounds."""
    placed, instances = task.placed.whole, entry.instances
    seen = np.flatnonzero(instances.visibility & rays.CAMERA)
    matrices = (instances.matrices[seen, None] @ placed.matrices).reshape(-1, 4, 4)
    which, copies = np.divmod(np.arange(len(matrices), dtype=np.int64), len(placed.matrices))
    records = new_records("MeshCopy", len(matrices))
    records["to_object"] = inverses(with_volume(matrices[:, :3, :3])).reshape(-1, 9)
    records["position"], records["shape"] = matrices[:, :3, 3], shape
    records["first_item"] = first_item + copies * placed.triangle_count
    records["instance"] = entry.first_instance + seen[which]
    is_new = slice(None) if task.new_copies is None else task.new_copies[copies]
    return records[is_new], transformed_boxes(placed.mesh.bounds, matrices[is_new])


def _cascade_boxes(cascades: Cascades, coarsest: int) -> np.ndarray:
    """Those of the finest level have the size 0, which leaves it to the instance."""
    levels = np.arange(coarsest, -1, -1, dtype=np.int64)
    boxes = np.concatenate([cascades.boxes(level) for level in levels.tolist()])
    records = new_records("CascadeBox", len(boxes))
    records["low"], records["high"] = boxes.transpose(1, 0, 2)
    records["voxel_size"] = (cascades.voxel_size * 2.0**levels * (levels > 0)).repeat(
        len(cascades.seeds)
    )
    return records
