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

_STILL = np.eye(4)[None, None]


@dataclass(frozen=True, eq=False)
class Instances:
    poses: np.ndarray
    """(n, keys, 4, 4), evenly spaced while the shutter is open. The middle key is invertible."""
    visibility: np.ndarray
    """(n,) masks of ray types."""
    shapes: np.ndarray
    """(n,) numbers of voxel shapes."""
    ids: np.ndarray
    """(n,) int64 that last from frame to frame."""
    renderables: Sequence[Renderable] = ()
    renderable_numbers: np.ndarray | None = None
    """(n,), if each instance is an object. None if the voxels name theirs."""
    properties: np.ndarray | None = None
    """(n, columns) float32, for the hit programs of one slot after the other."""
    colors: np.ndarray | int = 0
    """(n,) as in an `Instance` record."""

    @staticmethod
    def one(name: str, visibility: int, shape: int = 0, poses: np.ndarray = _STILL) -> "Instances":
        """The instance of a structure whose voxels name their objects."""
        return Instances(poses, *np.array([[visibility], [shape], [_id_of(name)]], np.int64))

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
        numbers = np.arange(len(renderables), dtype=np.int64).repeat(counts)
        pairs = zip_longest((item.name for item in renderables), parts)
        names = [_id_of(f"{name}{part or ''}") for name, part in pairs]
        visibility, copy_shapes, ids = np.array([masks, shapes, names], np.int64)[:, numbers]
        ids += np.concatenate([item.copy_ids[item.shown_copies] for item in renderables])
        keys = max(each.shape[1] for each in poses)
        keyed = [np.broadcast_to(each, (len(each), keys, 4, 4)) for each in poses]
        every = keyed[0] if len(keyed) == 1 else np.concatenate(keyed)
        properties = _property_columns(shaders, renderables)
        colors = np.concatenate(list(map(_own_colors, renderables, counts)))
        return Instances(
            every, visibility, copy_shapes, ids, renderables, numbers, properties, colors
        )

    @property
    def matrices(self) -> np.ndarray:
        return self.poses[:, self.poses.shape[1] // 2]

    def __len__(self) -> int:
        return len(self.poses)

    @cached_property
    def has_shapes(self) -> bool:
        return bool(self.shapes.any())

    @cached_property
    def digest(self) -> bytes:
        renderables = repr([renderable_key(renderable) for renderable in self.renderables])
        return fingerprint(
            self.poses,
            self.ids,
            self.visibility,
            self.shapes,
            renderables,
            self.renderable_numbers,
            self.properties,
            self.colors,
        )


def _own_colors(item: Renderable, count: int) -> np.ndarray:
    if isinstance(item, Body) or item.colors is None:
        return np.zeros(count, np.uint32)
    return np.asarray(item.colors[item.shown_copies] | np.uint32(1 << 24))


def _id_of(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace"))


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
