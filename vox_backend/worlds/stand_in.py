"""A light mesh that shows a world wherever its voxels cannot be traced.

A small world is exact. A large one is drawn in coarse cubes, which give way to single voxels round
its latest edits. After an edit, only the nodes that it touches are read again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..base.progress import checkpoint
from ..voxels.attributes import CLEAR_SHIFT, LOOK
from ..voxels.faces import Quads, Rectangles, merge_faces
from ..voxels.grid import GRID_BIAS
from ..voxels.morton import morton_decode, morton_encode
from .edited import EditedSource
from .edits import Dabs, Edit, differing
from .nodes import (
    EMPTY,
    NO_KEYS,
    children_of,
    find,
    root_around,
    width_of,
    with_neighbours,
)
from .ram_cache import RAM_CACHE
from .source import BATCH, BrickSource

MOST_FACES = 40_000
"""The budget for the faces of coarse cubes, counted before they are merged."""
_LEAST_FACES = 300
_EXACT_FACTOR = 8  # An exact stand-in is worth this many times the faces.
_FACES_PER_NODE = 4  # Few surfaces have fewer, so this bounds the nodes that are read.
_SAMPLED_NODES = 100  # A sample rules out cubes far too small before all nodes are read.
_MOST_CHANGED_BRICKS = 1 << 15
_DETAIL_GROUPS = 512
"""A coarse stand-in shows this many blocks of 2 x 2 x 2 bricks exactly."""
_DETAIL_DABS = 4096
_CHILD_ORDER = morton_encode(np.indices((4, 4, 4), dtype=np.int64).reshape(3, -1)[::-1].T)


@dataclass(frozen=True, eq=False)
class StandIn:
    quads: Quads
    """Their attributes hold a colour and a material, and nothing else."""
    materials: np.ndarray
    is_exact: bool


@dataclass(frozen=True, eq=False)
class _Faces:
    """The open faces of cubes."""

    nodes: np.ndarray
    cubes: np.ndarray
    """(n, 3) int32, counted in cubes from cell -GRID_BIAS."""
    directions: np.ndarray
    """Twice the axis, plus 1 for the high side."""
    looks: np.ndarray

    @staticmethod
    def joined(parts: Sequence["_Faces"]) -> "_Faces":
        columns = zip(*(vars(part).values() for part in (_NO_FACES, *parts)), strict=True)
        return _Faces(*map(np.concatenate, columns))

    def chosen(self, which: np.ndarray) -> "_Faces":
        rows = np.flatnonzero(which)
        return _Faces(*(column.take(rows, axis=0) for column in vars(self).values()))


_NO_FACES = _Faces(
    NO_KEYS, np.empty((0, 3), np.int32), np.empty(0, np.uint8), np.empty(0, np.uint64)
)


@dataclass(frozen=True, eq=False)
class _Layer:
    """Some nodes of one level, as their cells or children, or as groups of those."""

    level: int
    halvings: int
    keys: np.ndarray
    holes: np.ndarray
    """The nodes that a finer layer draws: children, or at level 0, whole bricks."""
    faces: _Faces = _NO_FACES

    @property
    def width(self) -> int:
        """The cells along a cube's edge."""
        return (width_of(self.level - 1) if self.level else 1) << self.halvings

    def meshed(self, source: BrickSource, keys: np.ndarray, most: float = np.inf) -> _Faces | None:
        """The faces of the nodes `keys`, or None as soon as there are more than `most`."""
        parts, total = [], 0
        for first in range(0, len(keys), BATCH):
            checkpoint()
            parts += self._open_faces(source, keys[first : first + BATCH])
            if (total := total + sum(len(part.nodes) for part in parts[-6:])) > most:
                return None
        return _Faces.joined(parts)

    def updated(
        self, source: BrickSource, keys: np.ndarray, holes: np.ndarray, changed: np.ndarray
    ) -> "_Layer":
        """The layer with new nodes and holes. Only nodes beside a difference are meshed again."""
        touched = np.hstack([changed, np.setxor1d(holes, self.holes) >> 6 * (self.level > 0)])
        if self.width > 1:  # An edit's margin is one cell, and a cube's neighbour lies further.
            touched = with_neighbours(touched).ravel()
        is_kept = find(self.keys, keys)[0] & ~np.isin(keys, touched)
        layer = replace(self, keys=keys, holes=holes)
        kept = self.faces.chosen(find(keys[is_kept], self.faces.nodes)[0])
        fresh = layer.meshed(source, keys[~is_kept]) or _NO_FACES
        return replace(layer, faces=_Faces.joined([kept, fresh]))

    def rectangles(self, bounds: np.ndarray) -> list[Rectangles]:
        parts, first = [], (bounds[0] + GRID_BIAS) // self.width - 1
        for direction in range(6):
            faces = self.faces.chosen(self.faces.directions == direction)
            merged = merge_faces(faces.cubes - first, faces.looks, *divmod(direction, 2))
            boxes, looks = (merged.boxes + first) * self.width - GRID_BIAS, merged.attributes
            if self.width > 1:
                boxes = np.clip(boxes, *bounds)
                has_area = (boxes[:, 0] != boxes[:, 1]).sum(axis=1, dtype=np.int64) == 2
                boxes, looks = boxes[has_area], looks[has_area]
            parts.append(replace(merged, boxes=boxes, attributes=looks))
        return parts

    def _blocks(self, source: BrickSource, keys: np.ndarray) -> np.ndarray:
        """The cubes of each node, by z, y and x."""
        if self.level:
            children = source.coarse_attributes(self.level, keys)
            children[find(self.holes, children_of(keys))[0]] = EMPTY
            blocks = children[:, _CHILD_ORDER].reshape(-1, 4, 4, 4)
        else:
            blocks = source.bricks(keys).reshape(-1, 8, 8, 8)
            blocks[find(self.holes, keys)[0]] = EMPTY
        for _ in range(self.halvings):  # Each cube copies the highest of its eight parts.
            whole, blocks = blocks, blocks[:, ::2, ::2, ::2]
            for z, y, x in np.ndindex(2, 2, 2):
                eighth = whole[:, z::2, y::2, x::2]
                blocks = np.where(eighth != EMPTY, eighth, blocks)
        return blocks

    def _open_faces(self, source: BrickSource, keys: np.ndarray) -> list[_Faces]:
        """The nodes' open faces, in one part for each direction."""
        needed, rows = np.unique(with_neighbours(keys), return_inverse=True)
        blocks, rows = self._blocks(source, needed), rows.reshape(-1, 7)
        # A face shows against whatever is thinner: air is 0, glass 1, and all else 2.
        thickness = (blocks != EMPTY).view(np.uint8) * np.uint8(2)
        if self.width == 1:
            # Only the byte with the clear bit is read, which spares a copy of all the bricks.
            byte, bit = divmod(CLEAR_SHIFT, 8)
            thickness -= blocks.view(np.uint8)[..., byte::8] >> bit & thickness >> 1
        inside, side, parts = thickness[rows[:, 0]], blocks.shape[1], []
        corners, firsts = (morton_decode(keys) * side).astype(np.int32), rows[:, 0] * side**3
        offsets = np.indices([side] * 3, np.int32).reshape(3, -1)[::-1].T.copy()
        for direction in range(6):
            along, is_high = 3 - direction // 2, direction % 2
            beside = np.roll(inside, 1 - 2 * is_high, along)
            neighbours = np.moveaxis(thickness, along, 1)[rows[:, 1 + direction], is_high - 1]
            np.moveaxis(beside, along, 1)[:, -is_high] = neighbours
            node, cube = np.divmod(np.flatnonzero(inside > beside), side**3)
            cubes = corners.take(node, axis=0) + offsets.take(cube, axis=0)
            looks = blocks.ravel().take(firsts.take(node) + cube) & LOOK
            parts.append(_Faces(keys[node], cubes, np.full(len(node), direction, np.uint8), looks))
        return parts


@dataclass(frozen=True, eq=False)
class _Sketch:
    """The state of a stand-in that is needed to follow further edits."""

    edits: tuple[Edit, ...]
    layers: tuple[_Layer, ...]
    """The coarsest first."""
    detail: np.ndarray
    """The groups of bricks that are shown exactly, the most recently edited first."""


def stand_in(source: BrickSource, most_faces: int = MOST_FACES) -> StandIn:
    if source.bounds is None:
        return StandIn(Quads.of([], source.grid), source.materials, True)
    source, most_faces = source.overview, max(most_faces, _LEAST_FACES)
    assert source.bounds is not None
    if isinstance(source, EditedSource) and source.edits and not source.snow:
        key = "sketch", source.source.digest, most_faces
        last: _Sketch | None = RAM_CACHE.get(key)
        sketch = (last and _follow(last, source, most_faces)) or _draw(source, most_faces)
        layers = sketch.layers
        RAM_CACHE.put(key, sketch, 30 * sum(len(layer.faces.nodes) for layer in layers))
    else:
        layers = (_finest_layer(source, most_faces),)
    parts = [part for layer in layers for part in layer.rectangles(source.bounds)]
    return StandIn(Quads.of(parts, source.grid), source.materials, layers[0].width == 1)


def _face_budget(layer: _Layer, most_faces: int) -> int:
    return most_faces * (_EXACT_FACTOR if layer.width == 1 else 1)


def _finest_layer(source: BrickSource, most_faces: int) -> _Layer:
    """All of the world, in the smallest cubes that stay within the budget."""
    assert source.bounds is not None
    last_level = root_around(source.bounds)[0] - 1
    for level in count():
        most_nodes = np.inf if level == last_level else max(most_faces // _FACES_PER_NODE, 512)
        keys = _surface_nodes(source, level, most_nodes)
        for halvings in range(0 if keys is None else 2 if level else 3):
            assert keys is not None
            layer = _Layer(level, halvings, keys, NO_KEYS)
            is_last = level == last_level and halvings
            most = np.inf if is_last else _face_budget(layer, most_faces)
            stride = len(keys) // _SAMPLED_NODES
            if stride > 4 and not layer.meshed(source, keys[::stride], 1.5 * most / stride):
                continue
            if faces := layer.meshed(source, keys, most):
                return replace(layer, faces=faces)
    raise AssertionError


def _surface_nodes(source: BrickSource, level: int, most: float) -> np.ndarray | None:
    parts, total = [NO_KEYS], 0
    for keys in source.surface_nodes(level):
        parts.append(keys)
        if (total := total + len(keys)) > most:
            return None
    return np.concatenate(parts)


def _draw(world: EditedSource, most_faces: int) -> _Sketch:
    base = _finest_layer(world, most_faces)
    detail = _with_detail(NO_KEYS, world.edits) if base.width > 1 else NO_KEYS
    return _Sketch(world.edits, _refined(world, (base,), detail, []), detail)


def _follow(last: _Sketch, world: EditedSource, most_faces: int) -> _Sketch | None:
    """Updates a sketch to the world's edits. Returns None if it is better to start again."""
    undone, added = differing(last.edits, world.edits)
    if sum(edit.most_bricks for edit in (*undone, *added)) > _MOST_CHANGED_BRICKS:
        return None
    detail = _with_detail(last.detail, added) if last.layers[0].width > 1 else NO_KEYS
    layers = _refined(world, last.layers, detail, [*undone, *added])
    is_light = len(layers[0].faces.nodes) <= 1.25 * _face_budget(layers[0], most_faces)
    return _Sketch(world.edits, layers, detail) if is_light else None


def _with_detail(detail: np.ndarray, edits: Sequence[Edit]) -> np.ndarray:
    """Puts the groups that `edits` touch before `detail`. Too large an edit stays coarse."""
    groups, room = [], _DETAIL_DABS
    for edit in reversed(edits):
        parts = edit.latest_first(room) if isinstance(edit, Dabs) else [edit]
        small = (part for part in parts if part.most_bricks <= 8 * _DETAIL_GROUPS)
        groups += [np.unique(part.changed_nodes(0) >> 3) for part in small]
        if (room := room - len(edit)) <= 0:
            break
    listed = np.concatenate([*groups, detail])
    return listed[np.sort(np.unique(listed, return_index=True)[1])][:_DETAIL_GROUPS]


def _refined(
    world: EditedSource, layers: Sequence[_Layer], detail: np.ndarray, changes: Sequence[Edit]
) -> tuple[_Layer, ...]:
    """The first of the layers, and below it as many as lead down to the voxels of the detail."""
    bricks = _members(detail)
    changed = np.unique(np.concatenate([NO_KEYS, *(edit.changed_nodes(0) for edit in changes)]))
    layer, made = layers[0], list[_Layer]()
    keys = np.union1d(layer.keys, changed >> 6 * layer.level)
    while True:
        below = max(layer.level - 1, 0)
        holes = np.unique(bricks >> 6 * below) if layer.width > 1 else NO_KEYS
        holes = _members(holes >> 3) if layer.halvings else holes
        if not made and layer.width > 1:  # Holes and erasing bare what was buried beside them.
            bared = np.union1d(holes >> 6 * (layer.level > 0), changed >> 6 * layer.level)
            keys = np.union1d(keys, with_neighbours(bared))
        made.append(layer.updated(world, keys, holes, np.unique(changed >> 6 * layer.level)))
        if layer.width == 1:
            return tuple(made)
        is_known = len(made) < len(layers)
        layer, keys = layers[len(made)] if is_known else _Layer(below, 0, NO_KEYS, NO_KEYS), holes


def _members(groups: np.ndarray) -> np.ndarray:
    """The eight nodes of each group, ascending."""
    return (np.unique(groups)[:, None] * 8 + np.arange(8, dtype=np.int64)).ravel()
