"""Runs the materials of a whole batch at the points that its voxels, or pixels, stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import MemoryLimitError
from ..devices.base import Array, new_records
from ..kernels.source import dtype_of
from ..shading.library import ShaderLibrary
from ..shading.surface_shader import INVISIBLE_ALPHA, SurfaceShader
from ..voxels.attributes import (
    CLEAR_SHIFT,
    MATERIAL_LIMIT,
    MATERIAL_SHIFT,
    is_clear,
    material_indices,
)
from ..voxels.leaves import Leaves
from ..voxels.pool import Block
from ..voxels.runs import host_starts, prefix_sums
from .attribute_views import AttributeViews
from .coverage import Coverage
from .paint import SurfacePoints, paint
from .placed_mesh import MeshBatch
from .sparse import SHAPE_COUNT, core_sides, find_sparse

_NO_MATERIAL_SET: dict[str, Any] = dict.fromkeys(
    ("hashes", "ordinals", "total", "examples", "entries")
) | {
    "size": 0,
    "limit": 0,
}
_UNLISTED = dict.fromkeys(("listed", "listed_shaders", "listed_outputs")) | {"output_stride": 0}


@dataclass(frozen=True, eq=False)
class Binding:
    """Ties one part of a batch to its materials and its object."""

    shaders: Sequence[SurfaceShader]
    """One for each slot of its mesh."""
    properties: Mapping[str, np.ndarray]
    object_id: int = 0
    priority: int = 0
    """29 bits."""


class VoxelShader:
    """Shades a batch, adding material records to the pool. The owner must release or take them."""

    def __init__(
        self, library: ShaderLibrary, batch: MeshBatch, bindings: Sequence[Binding]
    ) -> None:
        self._pool, self._batch, self._device = library.pool, batch, batch.device
        self._blocks: list[list[Block]] = [[] for _ in bindings]
        slots = [shader for binding in bindings for shader in binding.shaders]
        numbers = {shader: number for number, shader in enumerate(dict.fromkeys(slots))}
        self._shaders = shaders = list(numbers)
        self._numbers = np.array([numbers[shader] for shader in slots], np.int64)
        self._owners = np.repeat(
            np.arange(len(bindings), dtype=np.int64), np.diff(batch.slot_starts)
        )
        self._output_count = max(shader.record_output_count for shader in shaders)
        library.load(p for s in shaders for p in (s.voxel_program, s.hit_program) if p)

        def by_slot(values: Sequence[int]) -> np.ndarray:
            return np.array(values, np.int64)[self._numbers]

        self._views = None
        self.slot_shaders = records = new_records("SlotShader", len(slots))
        if any(shader.voxel_program for shader in shaders):
            requests = [
                (part, source, binding.properties)
                for part, binding in enumerate(bindings)
                for shader in binding.shaders
                for source in shader.sources
            ]
            self._views = AttributeViews(batch, requests)
            records["program"] = by_slot([library.address(s.voxel_program) for s in shaders])
            records["first_view"] = host_starts(by_slot([len(s.sources) for s in shaders]))[:-1]
            records["has_normal"] = by_slot([shader.has_normal for shader in shaders])
            self._slot_table = self._device.upload_records(records)

        words = np.array([shader.row.view(np.uint32) for shader in shaders], np.uint32)
        self._slot_records = materials = words[self._numbers].view(dtype_of("Material"))[:, 0]
        labels = np.array([(b.object_id, b.priority) for b in bindings], np.int64)
        materials["object"], materials["priority"] = labels[self._owners].T
        materials["slot"] = (
            np.arange(len(materials), dtype=np.int64) - batch.slot_starts[self._owners]
        )
        materials["program"] = by_slot([library.address(shader.hit_program) for shader in shaders])
        firsts = host_starts(by_slot([len(shader.properties) for shader in shaders]))
        materials["first_property"] = firsts[:-1] - firsts[batch.slot_starts[self._owners]]
        self.slot_attributes = self._store(materials.copy(), self._owners)
        """(slots,) uint64: each slot's attribute, without a normal."""
        self.slot_attributes |= by_slot([shader.color for shader in shaders]).astype(np.uint64)

    @property
    def has_programs(self) -> bool:
        return self._views is not None

    @property
    def view_table(self) -> Array | None:
        return self._views.table if self._views else None

    def take_blocks(self) -> list[list[Block]]:
        """Returns, for each part, the pool blocks that were added since the last call."""
        blocks, self._blocks = self._blocks, [[] for _ in self._blocks]
        return blocks

    def release(self) -> None:
        for block in (block for blocks in self.take_blocks() for block in blocks):
            block.release()

    def paint(self, coverage: Coverage, normal_error: float) -> tuple[Leaves, Sequence[int]]:
        """The leaves of one part after the other, and where those of each part start."""
        device, starts = self._device, coverage.leaf_starts
        leaves, points = paint(
            self._batch, coverage, self.slot_attributes, keep_points=self.has_programs
        )
        keep = self.shade(points, leaves.attributes) if points else None
        if any(part.densities is not None for part in self._batch.parts):
            self._make_sparse(*find_sparse(self._batch, coverage, leaves), leaves, starts)
        if keep is not None:
            leaves, is_left = leaves.filtered_with_marks(keep)
            ranks, _ = prefix_sums(device, is_left.astype(np.int32))
            starts = device.download(ranks[device.upload(starts, np.int64)]).tolist()
        if normal_error:
            leaves.even_out_normals(normal_error)
        return leaves, starts

    def _make_sparse(
        self, voxels: Array, shapes: np.ndarray, leaves: Leaves, leaf_starts: Sequence[int]
    ) -> None:
        """Gives voxels copies of their material records, with a core. They yield to all others."""
        device, attributes = self._device, leaves.attributes
        if attributes is None or not len(voxels):
            return
        old_attributes = device.download(attributes[voxels])
        keys = material_indices(old_attributes) * SHAPE_COUNT + shapes
        distinct, examples, which = np.unique(keys, return_index=True, return_inverse=True)
        firsts = device.download(leaves.starts[device.upload(leaf_starts, np.int64)])
        owners = np.searchsorted(firsts, device.download(voxels)[examples], "right") - 1
        order = np.argsort(owners, kind="stable")
        sources, shapes = np.divmod(distinct[order], SHAPE_COUNT)
        records = device.download(self._pool.materials[device.upload(sources)])
        records = records.view(dtype_of("Material"))[:, 0].copy()
        records["core"] = core_sides(shapes, records["alpha"])
        records["alpha"], records["priority"] = 0, records["priority"] & (1 << 23) - 1
        references = np.empty(len(order), np.uint64)
        references[order] = self._store(records, owners[order])
        attributes[voxels] = device.upload(
            old_attributes & np.uint64((1 << CLEAR_SHIFT) - 1) | references[which]
        )

    def shade(self, points: SurfacePoints, attributes: Array) -> Array | None:
        """Completes the points' attributes. Returns (n,) bool if some are too clear to keep."""
        device, xp, count = self._device, self._device.xp, len(points.items)
        if self._views is None or not count:
            return None
        material_set = _new_material_set(xp, count) if self._output_count else _NO_MATERIAL_SET
        arguments = {
            "mesh": self._batch.arguments,
            "items": points.items,
            "weights": points.weights,
            "footprint": points.footprint,
            "shaders": self._slot_table,
            "views": self._views.table,
            "programs": self._pool.programs,
            "attributes": attributes,
            "rows": material_set,
        }
        device.launch("shade_points", count, **arguments, **_UNLISTED)
        if material_set is _NO_MATERIAL_SET or not (total := int(material_set["total"][0])):
            return None
        references, is_shown = self._add_records(arguments, total)
        keep = None if is_shown.all() else xp.empty(count, np.uint8)
        device.launch(
            "bind_materials",
            count,
            rows=material_set,
            references=device.upload(references),
            is_shown=device.upload(is_shown, np.uint8),
            attributes=attributes,
            keep=keep,
        )
        return None if keep is None else keep.view(np.bool_)

    def _add_records(self, arguments: dict[str, Any], total: int) -> tuple[np.ndarray, np.ndarray]:
        """Reruns one point of each distinct record. Returns its bits, and whether it is shown."""
        device, material_set = self._device, arguments["rows"]
        if total > material_set["limit"]:
            name = self._batch.parts[
                int(self._batch.measures[:, :3].sum(axis=1).argmax())
            ].mesh.mesh.name
            raise MemoryLimitError(
                f'The materials of "{name}" and its neighbours vary in more than '
                f"{MATERIAL_LIMIT:,} ways. Use a larger voxel size."
            )
        examples = material_set["examples"][:total]
        slots = device.xp.empty(total, np.int32)
        outputs = device.xp.empty((total, self._output_count), np.float32)
        listed = {"listed": examples, "listed_shaders": slots, "listed_outputs": outputs}
        device.launch(
            "shade_points", total, **arguments, **listed, output_stride=self._output_count
        )
        # Threads have found the records in any order, and their numbers must not depend on it.
        hashes = device.download(material_set["hashes"][material_set["entries"][examples]])
        order = np.lexsort((hashes, slots := device.download(slots)))
        slots, outputs = slots[order], device.download(outputs)[order].view(np.uint32)

        records, numbers = self._slot_records[slots], self._numbers[slots]
        sizes = np.array([shader.hit_input_count for shader in self._shaders], np.int64)[numbers]
        starts = host_starts(sizes + sizes % 2)
        inputs, words = np.zeros(starts[-1], np.uint32), records.view(np.uint32).reshape(total, -1)
        by_shader = np.argsort(numbers, kind="stable")
        for group in np.split(by_shader, np.flatnonzero(np.diff(numbers[by_shader])) + 1):
            shader = self._shaders[numbers[group[0]]]
            columns = np.array(shader.record_fields, np.int64)
            words[group[:, None], columns] = outputs[group, : len(columns)]
            places = starts[group, None] + np.arange(shader.hit_input_count, dtype=np.int64)
            inputs[places] = outputs[group, len(columns) : shader.record_output_count]
        owners = self._owners[slots]
        if len(inputs):
            block = self._pool.shader_arena.store(device.upload(inputs))
            self._share_out(block, np.bincount(owners, np.diff(starts)).astype(np.int64))
            records["first_input"] = block.start + starts[:-1]
        references, is_shown = np.empty(total, np.uint64), np.empty(total, bool)
        references[order], is_shown[order] = (
            self._store(records, owners),
            records["alpha"] >= INVISIBLE_ALPHA,
        )
        return references, is_shown

    def _store(self, records: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Returns the high bits of an attribute for each stored material record.

        `owners` are the records' parts, ascending.
        In a shared cell, emissive voxels beat plain ones, and those beat clear ones.
        """
        clear = is_clear(records)
        records["priority"] |= (
            np.where(records["emission"].any(axis=1), np.int32(2), ~clear).astype(np.int32) << 29
        )
        block = self._pool.material_arena.store(self._device.upload_records(records))
        self._share_out(block, np.bincount(owners))
        indices = np.arange(block.start, block.stop, dtype=np.uint64)
        return indices << np.uint64(MATERIAL_SHIFT) | clear.astype(np.uint64) << np.uint64(
            CLEAR_SHIFT
        )

    def _share_out(self, block: Block, sizes: np.ndarray) -> None:
        for blocks, part in zip(self._blocks, block.split(sizes.tolist()), strict=False):
            blocks.append(part)


def _new_material_set(xp: Any, count: int) -> dict[str, Any]:
    limit = min(count, MATERIAL_LIMIT)
    size = 2 << (limit - 1).bit_length()
    return {
        "hashes": xp.zeros(size, np.uint64),
        "ordinals": xp.empty(size, np.int32),
        "size": size,
        "limit": limit,
        "total": xp.zeros(1, np.uint64),
        "examples": xp.empty(limit, np.int32),
        "entries": xp.full(count, -1, np.int32),
    }
