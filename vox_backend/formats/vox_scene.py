"""What a .vox file holds: models, and a graph that places and animates them."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..devices.cpu import host
from ..voxels.grid import GRID_BIAS, Grid
from ..voxels.leaves import Leaves
from ..voxels.morton import morton_encode
from ..worlds.nodes import run_starts
from .asset import VoxelAsset, check_voxel_count

_CORNER = -(GRID_BIAS % 256)  # From here, a model is one node, and takes the fewest chunks.
_FIRST_LEAF = int(morton_encode(np.full((1, 3), (_CORNER + GRID_BIAS) // 4, np.int64))[0])
_MORTON_X = (morton_encode(np.outer(np.arange(256, dtype=np.int64), (1, 0, 0))) << 8).astype(
    np.uint32
)
_MORTON_XY, _MORTON_Z = (_MORTON_X[:, None] << 1 | _MORTON_X).ravel(), _MORTON_X << 2


@dataclass(frozen=True, eq=False)
class VoxModel:
    size: np.ndarray
    records: np.ndarray
    """(n, 4) uint8: x, y, z and colour index."""

    @property
    def pivot(self) -> np.ndarray:
        return self.size // 2


@dataclass(frozen=True)
class Keys:
    frames: tuple[int, ...]
    """Ascending, from 0."""
    loops: bool = False

    def retimed(self, hold: int, loops: bool) -> "Keys":
        """Keys on which each frame lasts `hold` frames. One more key may end the last."""
        frames = [frame * hold for frame in self.frames]
        frames += [frames[-1] + hold - 1] * (hold > 1 and len(frames) > 1)
        return Keys(tuple(frames), self.loops or loops)

    def at(self, frame: int) -> tuple[int, float]:
        """The key that holds, and how far the frame is toward the next."""
        first, last = self.frames[0], self.frames[-1]
        if self.loops:
            frame = first + (frame - first) % (last - first + 1)
        key = max(bisect_right(self.frames, frame) - 1, 0)
        if not first <= frame < last:
            return key, 0
        return key, (frame - self.frames[key]) / (self.frames[key + 1] - self.frames[key])


@dataclass(frozen=True, eq=False)
class Shape:
    keys: Keys
    models: tuple[int, ...]

    def model_at(self, frame: int) -> int:
        return self.models[self.keys.at(frame)[0]]


@dataclass(eq=False)
class Node:
    """A transform, with the shape or the group of nodes below it. Nodes may share children."""

    name: str
    keys: Keys
    matrices: np.ndarray
    """(keys, 4, 4), in cells."""
    is_hidden: bool = False
    layer: int = -1
    shape: Shape | None = None
    children: list["Node"] = field(default_factory=list)

    def retime(self, hold: int, loops: bool) -> None:
        """Holds each frame for `hold` frames. With `loops`, it repeats in any case."""
        self.keys = self.keys.retimed(hold, loops)
        self.matrices = np.concatenate([self.matrices, self.matrices[-1:]])[: len(self.keys.frames)]
        if shape := self.shape:
            keys = shape.keys.retimed(hold, loops)
            self.shape = Shape(keys, (*shape.models, shape.models[-1])[: len(keys.frames)])

    def matrix_at(self, frame: int) -> np.ndarray:
        key, share = self.keys.at(frame)
        matrix = self.matrices[key].copy()
        if share:
            matrix[:3, 3] = np.trunc(
                matrix[:3, 3] + share * (self.matrices[key + 1] - matrix)[:3, 3]
            )
        return matrix


@dataclass(frozen=True)
class Layer:
    name: str
    is_hidden: bool


@dataclass(frozen=True, eq=False)
class VoxScene:
    name: str
    version: int
    models: list[VoxModel]
    root: Node
    layers: dict[int, Layer]
    attributes: np.ndarray
    """(256,), by colour index, as a palette of `Notes`."""
    materials: np.ndarray
    frame_count: int
    is_placed: bool
    """Whether the file says where its models stand, which old files do not."""

    def walk(self) -> Iterator[tuple[Node, int]]:
        """Each use of each node, parents first, with its parent's place in this order, or -1."""
        pending, index = [(self.root, -1)], 0
        while pending:
            node, parent = pending.pop()
            yield node, parent
            pending += [(child, index) for child in reversed(node.children)]
            index += 1

    def model(self, index: int, voxel_size: float) -> VoxelAsset:
        """One model, with its pivot on the origin. A cell listed twice takes the higher index."""
        records = self.models[index].records
        # A cell's Morton code and its colour index fit one word, which sorts far faster than pairs.
        words = _MORTON_XY[records.view("<u2")[:, 0]] | _MORTON_Z[records[:, 2]] | records[:, 3]
        words.sort()
        is_last = np.hstack([words[1:] ^ words[:-1] > 255, True])[: len(words)]
        words = words if is_last.all() else words[is_last]
        starts = run_starts(words >> 14)
        bits = np.left_shift(1, words >> 8 & 63, dtype=np.uint64, casting="unsafe")
        masks = np.bitwise_or.reduceat(bits, starts)
        keys = (words[starts] >> 14).astype(np.uint64) + np.uint64(_FIRST_LEAF)
        grid = Grid.checked(voxel_size, -(self.models[index].pivot + _CORNER) * voxel_size)
        attributes = self.attributes[words.astype(np.uint8)]
        return VoxelAsset(
            Leaves(host(), grid, keys, masks, attributes), self.materials, self.attributes[None]
        )

    def at_frame(self, frame: int, limit_mb: float) -> VoxelAsset:
        """The voxels that are visible on a frame, on one grid of size 1."""
        states: list[tuple[np.ndarray, bool]] = []
        shown = []
        for node, parent in self.walk():
            above, is_hidden = states[parent] if parent >= 0 else (np.eye(4), False)
            states.append((above @ node.matrix_at(frame), is_hidden or node.is_hidden))
            layer = self.layers.get(node.layer)
            if node.shape and not states[-1][1] and not (layer and layer.is_hidden):
                shown.append((self.models[node.shape.model_at(frame)], states[-1][0]))
        check_voxel_count(self.name, sum(len(model.records) for model, _ in shown), limit_mb)

        cells, indices = [np.empty((0, 3), np.int64)], [np.empty(0, np.uint8)]
        # Where instances overlap, the later one wins before version 200, and the earlier from then.
        for part, matrix in shown[:: 1 if self.version < 200 else -1]:
            axes = np.abs(matrix[:3, :3]).argmax(axis=1)
            signs = matrix[:3, :3].sum(axis=1).astype(np.int64)
            turned = (part.records[:, axes] - part.pivot[axes]) * signs - (signs < 0)
            cells.append(turned + matrix[:3, 3].astype(np.int64))
            indices.append(part.records[:, 3])
        attributes = self.attributes[np.concatenate(indices)]
        model = VoxelAsset.of_cells(Grid(1.0), np.concatenate(cells), attributes, self.materials)
        return replace(model, palettes=self.attributes[None])
