"""Where one structure is shown, and what each of those instances is to rays and to shaders."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.fingerprint import fingerprint
from ..description import rays
from ..description.scene import Body, VoxelObject
from ..shading.surface_shader import SurfaceShader
from .objects import Renderable, renderable_key


@dataclass(frozen=True, eq=False)
class Instances:
    matrices: np.ndarray
    """(n, 4, 4), invertible."""
    visibility: np.ndarray
    """(n,) masks of ray types."""
    shapes: np.ndarray
    """(n,) numbers of voxel shapes."""
    renderables: Sequence[Renderable] = ()
    renderable_numbers: np.ndarray | None = None
    """(n,), if each instance is an object. None if the voxels name theirs."""
    properties: np.ndarray | None = None
    """(n, columns) float32, for the hit programs of one slot after the other."""

    @staticmethod
    def identity(visibility: int, shape: int = 0) -> "Instances":
        return Instances(np.eye(4)[None], *np.array([[visibility], [shape]], np.int64))

    @staticmethod
    def of(
        renderables: Sequence[Body] | Sequence[VoxelObject],
        matrices: np.ndarray,
        shaders: Iterable[SurfaceShader],
        masks: Sequence[int],
        shapes: Sequence[int],
        kept: np.ndarray | slice = slice(None),
    ) -> "Instances":
        """The instances of each renderable's shown copies. Masks and shapes are by renderable."""
        counts = np.array([len(renderable.shown_matrices) for renderable in renderables], np.int64)
        numbers = np.arange(len(renderables), dtype=np.int64).repeat(counts)[kept]
        visibility, copy_shapes = np.array([masks, shapes], np.int64)[:, numbers]
        properties = _property_columns(shaders, renderables)[kept]
        return Instances(matrices[kept], visibility, copy_shapes, renderables, numbers, properties)

    def __len__(self) -> int:
        return len(self.matrices)

    @cached_property
    def has_shapes(self) -> bool:
        return bool(self.shapes.any())

    @cached_property
    def ids(self) -> np.ndarray:
        """(n,) int64 that last from frame to frame: of the object's name, and the copy's place."""
        assert self.renderable_numbers is not None
        names = [zlib.crc32(item.name.encode(errors="replace")) for item in self.renderables]
        numbers = self.renderable_numbers
        places = np.arange(len(numbers), dtype=np.int64) - np.searchsorted(numbers, numbers)
        return np.array(names, np.int64)[numbers] + places

    @cached_property
    def digest(self) -> bytes:
        renderables = repr([renderable_key(renderable) for renderable in self.renderables])
        return fingerprint(
            self.matrices,
            self.visibility,
            self.shapes,
            renderables,
            self.renderable_numbers,
            self.properties,
        )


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
