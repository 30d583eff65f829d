"""The palette that a scene's base colours are limited to.

Colours are sampled at fixed places of each mesh, not from its voxels, so that the palette holds
still while things move.
"""

from collections.abc import Sequence

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.srgb import to_srgb_bytes
from ..description.expression import Texture
from ..description.scene import Scene
from ..description.settings import VoxelSettings
from ..devices.base import Array
from ..shading.library import ShaderLibrary
from ..shading.palette import lookup_table, reduced
from ..voxelizer.paint import SurfacePoints
from ..voxelizer.placed_mesh import MeshBatch
from ..voxelizer.voxel_shader import Binding, VoxelShader
from ..voxels.attributes import unpack_colors
from ..worlds.nodes import BURIED, EMPTY
from ..worlds.source import BrickSource
from .tasks import VoxelizeTask

PALETTE_LIMIT = 256
_POINTS, _NODES = 2048, 256
_Colors = tuple[np.ndarray, np.ndarray]
"""(n, 3) sRGB bytes, and (n,) weights."""


class ScenePalette:
    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._device = library, library.pool.device
        self._sampled: dict[bytes, _Colors] = {}
        self._digest = b""
        self.table: Array | None = None
        """The lookup table for `AccelBuffers.palette`, or None for no limit."""

    def update(self, scene: Scene, tasks: Sequence[VoxelizeTask], settings: VoxelSettings) -> None:
        known, sampled, count = self._sampled, {}, settings.palette_size
        if image := scene.palette_image:
            sampled[image.digest], count = (
                known.get(image.digest) or _of_image(image),
                PALETTE_LIMIT,
            )
        elif count:
            for task in (
                task for task in tasks if task.new_copies is None or task.new_copies.any()
            ):
                key = fingerprint(task.body.content_key, sorted(task.properties.items()))
                sampled[key] = sampled.get(key) or known.get(key) or self._of_body(task)
            for world in (item.world for item in scene.voxel_objects):
                sampled[world.digest] = known.get(world.digest) or _of_world(world)
        if (digest := fingerprint(sorted(sampled), count)) == self._digest:
            return
        parts = [sampled[key] for key in sorted(sampled) if len(sampled[key][0])]
        self.table = None
        if parts:
            colors, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
            self.table = self._device.upload(lookup_table(reduced(colors, weights, count)))
        self._sampled, self._digest = sampled, digest

    def _of_body(self, task: VoxelizeTask) -> _Colors:
        """Samples the body's colours. Each body weighs the same, whatever its size."""
        device, mesh, random = self._device, task.body.mesh, np.random.default_rng(0)
        usable, batch = task.placed.mesh.usable_triangles, MeshBatch([task.placed.whole])
        areas = np.cumsum(np.linalg.norm(mesh.face_normals[usable], axis=1), dtype=float)
        items = np.searchsorted(
            areas, (np.arange(_POINTS, dtype=np.int64) + 0.5) / _POINTS * areas[-1]
        )
        slots = np.zeros(len(usable), np.int64) if mesh.slots is None else mesh.slots[usable]
        # The points are spread over the copies, whose properties may colour them.
        copies = np.arange(_POINTS, dtype=np.int64) % len(task.placed.matrices)
        weights = np.diff(np.sort(random.random((_POINTS, 2))), prepend=0)
        points = SurfacePoints(
            device.upload(copies * len(usable) + items, np.int32),
            device.upload(weights, np.float32),
            0,
        )
        shader = VoxelShader(self._library, batch, [Binding(task.shaders, task.properties)])
        try:
            attributes = device.upload(shader.slot_attributes[slots[items]])
            shader.shade(points, attributes)
        finally:
            shader.release()
        # A plain material counts even if it is too small for any point to have met it.
        plain = [slot for slot in np.unique(slots) if not task.shaders[slot].voxel_program]
        plain_attributes = shader.slot_attributes[np.array(plain, np.int64)]
        colors = unpack_colors(
            np.concatenate([device.download(attributes), plain_attributes], axis=None)
        )
        return colors, np.ones(len(colors))


def _of_world(world: BrickSource) -> _Colors:
    def some(_: int, keys: np.ndarray, coarse_attributes: np.ndarray) -> np.ndarray:
        is_kept = coarse_attributes & BURIED == 0
        return (
            is_kept & (np.cumsum(is_kept) % -(-max(is_kept.sum(), 1) // 16) == 0)
            if len(keys) > _NODES
            else is_kept
        )

    attributes = [np.empty(0, np.uint64)]
    for keys, _ in world.scan(0, some):
        cells = world.bricks(keys).reshape(-1, 8, 8, 8)
        is_open = np.any(
            [np.roll(cells == EMPTY, s, axis) for s in (1, -1) for axis in (1, 2, 3)], axis=0
        )
        attributes.append(cells[(cells != EMPTY) & (is_open if is_open.any() else True)])
    colors = unpack_colors(np.concatenate(attributes))
    return colors, np.full(len(colors), _POINTS / max(len(colors), 1))


def _of_image(image: Texture) -> _Colors:
    pixels = image.pixels.reshape(-1, 4)[:: image.pixels.size // 2**24 + 1]
    values = pixels / 255 if pixels.dtype == np.uint8 else pixels
    colors = (pixels[:, :3] if image.is_srgb else to_srgb_bytes(values[:, :3]))[values[:, 3] > 0.5]
    return colors, np.ones(len(colors))
