"""The emitters of voxel objects. Of a vast world, only those near what a camera sees are listed.

The others still give their light, but only to the rays that happen to hit them.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ..base.geometry import transformed
from ..bodies.objects import identity_of
from ..description.camera import Camera
from ..description.scene import VoxelObject
from ..devices.cpu import host
from ..lights.emitters import Emitters, find_world_emitters
from ..structures.standalone import Picker
from ..worlds.nodes import CHUNK_CORNER

_PLACES = np.stack(np.meshgrid(*[np.linspace(-0.95, 0.95, 16)] * 2), axis=2).reshape(-1, 2)
_MOST_COPIES = 8
_STEP = 16  # The box grows by steps, so that a small move of the camera keeps it.
_MARGIN = np.array([96, 96, 16], np.int64)
_REACH = 256
"""In cells, from the middle of what is seen. Further lights would cost more than they help."""
_Box = tuple[tuple[int, ...], ...]
_NO_BOX: _Box = (0, 0, 0), (0, 0, 0)


class WorldLights:
    """Lists the emitters of one scene after another, and keeps those that stay."""

    def __init__(self) -> None:
        self._emitters: dict[tuple[bytes, _Box | None], Emitters | None] = {}
        self._boxes: dict[Hashable, _Box] = {}
        self._picker: Picker | None = None

    @property
    def key(self) -> list[tuple[bytes, _Box | None]]:
        return list(self._emitters)

    def update(
        self, objects: Sequence[VoxelObject], cameras: Sequence[Camera]
    ) -> dict[bytes, Emitters | None]:
        """Returns the emitters by their world's digest. Without cameras, the last ones count."""
        vast: dict[bytes, list[VoxelObject]] = defaultdict(list)
        for item in objects:
            if item.world.is_vast:
                vast[item.world.digest].append(item)
        self._picker = (self._picker or Picker(host())) if vast else None
        if cameras:
            seen = [(items, self._seen_box(items, cameras)) for items in vast.values()]
            self._boxes = {identity_of(item): box for items, box in seen for item in items}
        boxes = {digest: self._last_box(items) for digest, items in vast.items()}
        worlds = {(i.world.digest, boxes.get(i.world.digest)): i.world for i in objects}
        self._emitters = {
            key: self._emitters[key]
            if key in self._emitters
            else find_world_emitters(world, np.array(key[1], np.int64) if key[1] else None)
            for key, world in worlds.items()
        }
        return {digest: emitters for (digest, _), emitters in self._emitters.items()}

    def _last_box(self, items: Sequence[VoxelObject]) -> _Box:
        keys = map(identity_of, items)
        return next((self._boxes[key] for key in keys if key in self._boxes), _NO_BOX)

    def _seen_box(self, items: Sequence[VoxelObject], cameras: Sequence[Camera]) -> _Box:
        """Returns the cells round what the cameras see of one world, which all the items show."""
        assert self._picker
        views = [side for camera in cameras if camera.is_usable for side in camera.sides]
        ends = [
            transformed(
                np.linalg.inv(matrix) @ view.rigid_to_world,
                view.points_at(_PLACES, np.full(len(_PLACES), view.clip[0] + depth, float)),
            )
            for depth in (0, 1)
            for item in items
            for matrix in item.shown_matrices[:_MOST_COPIES]
            for view in views
        ]
        origins, ahead = np.reshape(ends, (2, -1, 3))
        ways = (ahead - origins) / np.linalg.norm(ahead - origins, axis=1, keepdims=True)
        hits = self._picker.pick(items[0].world, origins, ways)[0]
        if not len(cells := hits.cell[np.isfinite(hits.distance)].astype(np.int64)):
            return _NO_BOX
        middle = np.median(cells, axis=0).astype(np.int64)
        low = np.maximum(cells.min(axis=0), middle - _REACH) - _MARGIN
        high = np.minimum(cells.max(axis=0), middle + _REACH) + _MARGIN + _STEP
        box = (np.array([low, high]) - CHUNK_CORNER) // _STEP * _STEP + CHUNK_CORNER
        return tuple(map(tuple, box.tolist()))
