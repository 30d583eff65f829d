"""The palette that a scene's base colours are limited to.

Colours are sampled at fixed places of each mesh, not from its voxels, so that the palette holds
still while things move.
"""

from collections.abc import Sequence

import numpy as np

from ..description.expression import Texture
from ..description.scene import Scene
from ..description.settings import VoxelSettings
from ..devices.base import Array
from ..fingerprint import fingerprint
from ..shading.palette import lookup_table, reduced
from ..shading.textures import TextureCache
from ..srgb import to_srgb_bytes
from ..voxelizer.paint import SurfacePoints
from ..voxelizer.voxel_shader import VoxelShader
from ..voxels.attributes import unpack_colors
from ..worlds.nodes import BURIED, EMPTY
from ..worlds.source import BrickSource
from .tasks import VoxelizeTask

PALETTE_LIMIT = 256
_POINTS, _NODES = 2048, 256
_Colors = tuple[np.ndarray, np.ndarray]
"""(n, 3) sRGB bytes, and (n,) weights."""


class ScenePalette:
    def __init__(self, textures: TextureCache) -> None:
        self._textures, self._device = textures, textures.device
        self._sampled: dict[bytes, _Colors] = {}
        self._digest = b""
        self.table: Array | None = None
        """For `AccelBuffers.palette`; None for no limit."""

    def update(self, scene: Scene, tasks: Sequence[VoxelizeTask], settings: VoxelSettings) -> None:
        known, sampled, count = self._sampled, {}, settings.palette_size
        if image := scene.palette_image:
            sampled[image.digest], count = (
                known.get(image.digest) or _of_image(image),
                PALETTE_LIMIT,
            )
        elif count:
            for task in tasks:
                sampled[task.body.content_key] = known.get(task.body.content_key) or self._of_body(
                    task
                )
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
        """Each body weighs the same, whatever its size."""
        device, mesh = self._device, task.placed.mesh
        usable, random = device.download(mesh.usable), np.random.default_rng(0)
        areas = np.cumsum(np.linalg.norm(mesh.mesh.face_normals[usable], axis=1), dtype=float)
        items = np.searchsorted(
            areas, (np.arange(_POINTS, dtype=np.int64) + 0.5) / _POINTS * areas[-1]
        )
        weights = np.diff(np.sort(random.random((_POINTS, 2))), prepend=0)
        painter = VoxelShader(task.placed, task.body.materials, self._textures)
        slots = (
            np.zeros(len(usable), np.int64) if mesh.mesh.slots is None else mesh.mesh.slots[usable]
        )
        attributes = device.upload(painter.rows.slot_attributes[slots[items]])
        for slot in painter.shaded_slots:
            if len(own := np.flatnonzero(slots[items] == slot)):
                points = SurfacePoints(
                    task.placed,
                    task.placed.select(mesh.usable),
                    device.upload(own, np.int64),
                    device.upload(items[own], np.int32),
                    device.upload(weights[own], np.float32),
                    0,
                )
                painter.shade(slot, points, attributes)
        # A plain material counts even if it is too small for any point to have met it.
        plain = painter.rows.slot_attributes[np.setdiff1d(slots, painter.shaded_slots)]
        colors = unpack_colors(np.append(device.download(attributes), plain))
        return colors, np.ones(len(colors))


def _of_world(world: BrickSource) -> _Colors:
    def some(_: int, keys: np.ndarray, coarse_attributes: np.ndarray) -> np.ndarray:
        is_kept = coarse_attributes & BURIED == 0
        return (
            is_kept & (np.cumsum(is_kept) % -(-max(is_kept.sum(), 1) // 16) == 0)
            if len(keys) > _NODES
            else is_kept
        )

    found = [np.empty(0, np.uint64)]
    for keys, _ in world.scan(0, some):
        cells = world.bricks(keys).reshape(-1, 8, 8, 8)
        is_open = np.any(
            [np.roll(cells == EMPTY, s, axis) for s in (1, -1) for axis in (1, 2, 3)], axis=0
        )
        found.append(cells[(cells != EMPTY) & (is_open if is_open.any() else True)])
    colors = unpack_colors(np.concatenate(found))
    return colors, np.full(len(colors), _POINTS / max(len(colors), 1))


def _of_image(image: Texture) -> _Colors:
    pixels = image.pixels.reshape(-1, 4)[:: image.pixels.size // 2**24 + 1]
    values = pixels / 255 if pixels.dtype == np.uint8 else pixels
    colors = (pixels[:, :3] if image.is_srgb else to_srgb_bytes(values[:, :3]))[values[:, 3] > 0.5]
    return colors, np.ones(len(colors))
