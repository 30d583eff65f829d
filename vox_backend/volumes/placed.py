"""All volumes of a scene: their trees, kept while they only move, and where they stand."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.fingerprint import fingerprint
from ..base.progress import warn
from ..description.scene import Volume
from ..devices.base import new_records
from ..structures.bvh import build_wide_bvh
from ..structures.geometry import Geometry
from ..structures.instances import InstancedAccel, InstanceTable
from ..voxels.pool import Pool
from .build import VolumeTree, build_volume

_FEW_VOLUMES = 4  # `FEW_ITEMS` in kernels/structures/wide_bvh.h.


class PlacedVolumes:
    def __init__(self, pool: Pool) -> None:
        self._pool, self._device = pool, pool.device
        self._built: dict[bytes, VolumeTree | str | None] = {}
        """For each content key: a tree, or why there is none."""
        self._digest = b""
        self._instances = None
        self._arguments: dict[str, Any] = {}
        self.place(())

    def build(self, volumes: Sequence[Volume], memory_limit_mb: float) -> None:
        """Builds missing trees, unseen until `place`. A bad volume is left out with a warning."""
        for volume in volumes:
            if volume.content_key not in self._built:
                try:
                    self._built[volume.content_key] = build_volume(
                        self._pool, volume, memory_limit_mb
                    )
                except MemoryLimitError:
                    raise
                except VoxlumeError as error:
                    self._built[volume.content_key] = str(error)
            if isinstance(problem := self._built[volume.content_key], str):
                warn(f'"{volume.name}": {problem}')

    def place(self, volumes: Sequence[Volume]) -> None:
        for content_key in self._built.keys() - {volume.content_key for volume in volumes}:
            if isinstance(unused := self._built.pop(content_key), VolumeTree):
                unused.release()
        digest = fingerprint([volume.digest for volume in volumes])
        if digest == self._digest:
            return
        models, columns = [], [new_records("Volume", 0)]
        for volume in volumes:
            if isinstance(built := self._built[volume.content_key], VolumeTree):
                poses = volume.shown_matrices[:, None] @ built.to_object
                models.append(InstancedAccel(built.tree, poses, volume.visibility))
                columns.append(_records(volume, built))
        table, records = InstanceTable(models), np.concatenate(columns)
        instances, boxes = table.records, table.boxes
        emits = records["emission_offset"] != 0
        scatters = records["albedo"].any(axis=1) | (records["albedo_offset"] != 0)
        is_clear = ~records["extinction"].any(axis=1)
        records["only_absorbs"] = is_clear | (~scatters & ~_may_overlap_emission(boxes, emits))
        self._digest, self._instances = digest, self._device.upload_records(instances)
        self._arguments = {
            "records": self._device.upload_records(records),
            "tree": build_wide_bvh(self._device, boxes),
            "has_tints": bool(np.ptp(records["extinction"], axis=1).any()),
            "has_collisions": not records["only_absorbs"].all(),
            "has_emission": bool(emits.any()),
            "has_absorption": bool(records["only_absorbs"].any()),
        }

    @property
    def has_collisions(self) -> bool:
        return bool(self._arguments["has_collisions"])

    def arguments(self, geometry: Geometry) -> dict[str, Any]:
        """The `Volumes` struct. It shares the pool's arrays with `geometry`."""
        return self._arguments | {
            "accel": geometry.arguments()["accel"] | {"instances": self._instances}
        }


def _may_overlap_emission(boxes: np.ndarray, emits: np.ndarray) -> np.ndarray:
    """Returns for each volume whether another, emissive one may overlap it.

    Volumes are marched one after the other, and front to back only if they are few and apart.
    """
    if len(boxes) > _FEW_VOLUMES:
        return np.asarray(np.count_nonzero(emits) > emits)
    reaches = (boxes[:, None, 1] > boxes[:, 0]).all(axis=2)
    return np.asarray((reaches & reaches.T & emits & ~np.eye(len(boxes), dtype=bool)).any(axis=1))


def _records(volume: Volume, built: VolumeTree) -> np.ndarray:
    records = new_records("Volume", len(volume.shown_matrices))
    for name, value in built.constants.items():
        records[name] = value
    records["strength"] = 1
    if volume.is_in_object_space:  # As in Cycles, by how much the diagonal is stretched.
        records["strength"] = 3**0.5 / np.linalg.norm(
            volume.shown_matrices[:, :3, :3].sum(axis=2), axis=1
        )
    records["extinction"] *= records["strength"][:, None]
    return records
