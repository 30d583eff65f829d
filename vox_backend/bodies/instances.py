"""Where one structure is shown, and what each of those instances is to rays and to shaders."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ..base.fingerprint import fingerprint
from ..description import rays
from ..description.scene import Body, VoxelObject
from ..shading.surface_shader import SurfaceShader
from .objects import Renderable, renderable_key

_ID_BITS = 0x7FFFFFFF
_STILL = np.eye(4)[None, None]


@dataclass(frozen=True, eq=False)
class Instances:
    poses: np.ndarray
    """(n, keys, 4, 4), evenly spaced while the shutter is open. The middle key is invertible."""
    runs: np.ndarray
    """(m, 3) int64 for each run of instances: how many, their ray types, and their shape."""
    ids: np.ndarray
    """(n,) int32 that last from frame to frame."""
    renderables: Sequence[Renderable] = ()
    """That of each run. There are none if the voxels name their objects."""
    properties: np.ndarray | None = None
    """(n, columns) float32, for the hit programs of one slot after the other."""
    colors: np.ndarray | int = 0
    """(n,) as in an `Instance` record."""

    @staticmethod
    def one(name: str, visibility: int, shape: int = 0, poses: np.ndarray = _STILL) -> "Instances":
        """The instance of a structure whose voxels name their objects."""
        runs = np.array([[1, visibility, shape]], np.int64)
        return Instances(poses, runs, np.array([_id_of(name)], np.int32))

    @staticmethod
    def of(
        renderables: Sequence[Body] | Sequence[VoxelObject],
        poses: Sequence[np.ndarray],
        shaders: Iterable[SurfaceShader],
        masks: Sequence[int],
        shapes: Sequence[int],
        parts: Sequence[int] = (),
    ) -> "Instances":
        """The instances of each renderable's shown copies. The sequences are by renderable.

        `parts` tell apart the pieces or bones of one renderable.
        """
        counts = np.array([len(each) for each in poses], np.int64)
        pairs = zip_longest((item.name for item in renderables), parts)
        names = [_id_of(f"{name}{part or ''}") for name, part in pairs]
        ids = np.concatenate([item.copy_ids[item.shown_copies] for item in renderables])
        ids += np.array(names, np.int64).repeat(counts)
        ids &= _ID_BITS
        keys = max(each.shape[1] for each in poses)
        keyed = [np.broadcast_to(each, (len(each), keys, 4, 4)) for each in poses]
        every = keyed[0] if len(keyed) == 1 else np.concatenate(keyed)
        properties = _property_columns(shaders, renderables)
        colors = np.concatenate(list(map(_own_colors, renderables, counts)))
        runs = np.column_stack([counts, np.array([masks, shapes], np.int64).T])
        return Instances(every, runs, ids.astype(np.int32), renderables, properties, colors)

    def by_instance(self, of_runs: np.ndarray) -> np.ndarray:
        return of_runs.repeat(self.runs[:, 0], axis=0)

    @property
    def visibility(self) -> np.ndarray:
        return self.by_instance(self.runs[:, 1])

    @property
    def shapes(self) -> np.ndarray:
        return self.by_instance(self.runs[:, 2])

    @property
    def matrices(self) -> np.ndarray:
        return self.poses[:, self.poses.shape[1] // 2]

    def __len__(self) -> int:
        return len(self.poses)

    @cached_property
    def has_shapes(self) -> bool:
        return bool(self.runs[:, 2].any())

    @cached_property
    def digest(self) -> bytes:
        renderables = repr([renderable_key(renderable) for renderable in self.renderables])
        return fingerprint(
            self.poses,
            self.ids,
            self.runs,
            renderables,
            self.properties,
            self.colors,
        )


def _own_colors(item: Renderable, count: int) -> np.ndarray:
    if isinstance(item, Body) or item.colors is None:
        return np.zeros(count, np.uint32)
    return np.asarray(item.colors[item.shown_copies] | np.uint32(1 << 24))


def _id_of(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace")) & _ID_BITS


def visibility_of(mask: int, emits: bool) -> int:
    return mask | rays.TO_SHADOWLESS if emits and not mask & rays.SHADOW else mask


def _property_columns(
    shaders: Iterable[SurfaceShader], renderables: Sequence[Body] | Sequence[VoxelObject]
) -> np.ndarray:
    inputs = [item for shader in shaders for item in shader.properties]
    columns = np.empty(
        (sum(len(renderable.shown_matrices) for renderable in renderables), len(inputs)), np.float32
    )
    first = 0
    for renderable in renderables:
        rows = columns[first : (first := first + len(renderable.shown_matrices))]
        for column, (source, channel) in enumerate(inputs):
            name, typical = source.parameters
            values = renderable.shown_properties.get(name)
            rows[:, column] = typical[channel] if values is None else values[:, channel]
    return columns
