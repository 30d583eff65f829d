"""One stroke of the brush on a voxel object, and the size that the brush starts with."""

import time
from itertools import product
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import transformed, transformed_boxes
from vox_backend.formats.asset import VoxelAsset
from vox_backend.voxels.attributes import NO_NORMAL
from vox_backend.worlds.edits import RADIUS_LIMIT
from vox_backend.worlds.file import pack_world
from vox_backend.worlds.flood import FILL_LIMIT, flooded
from vox_backend.worlds.materials import plain_materials

from . import history, objects
from .objects import PlacedWorld
from .palette import color_to_store
from .parts import is_voxel_object, matrix_of, parts_of
from .pieces import Layout, read_layout
from .reading import read_world

_VOXELS_PER_RADIUS, _LARGEST_FITTED_RADIUS = 32, 8
_LONGEST_LINE = 1 << 14
_DRAWING_SHARE = 0.25  # Of the time of a stroke.
_layouts: dict[int, Layout] = {}
"""The layout of just the mesh that the cursor is on, by its session_uid."""
_fitted_mesh = [0]


def forget_layout() -> None:
    _layouts.clear()


def brushable(b_object: Any) -> list[PlacedWorld]:
    """Returns the worlds that the cursor can hit. It changes nothing, so drawing may call it."""
    b_mesh = b_object.data
    if b_mesh.session_uid not in _layouts:
        _layouts.clear()
        _layouts[b_mesh.session_uid] = read_layout(b_mesh, b_mesh)
    return objects.placed_worlds(b_mesh, _layouts[b_mesh.session_uid], b_object.voxlume.snow)


def fit_brush(b_object: Any) -> None:
    """Fits the brush's radius to the active model, until the user chooses a radius."""
    if not is_voxel_object(b_object) or _fitted_mesh == [b_object.data.session_uid]:
        return
    _fitted_mesh[:], brush = [b_object.data.session_uid], bpy.context.window_manager.voxlume_brush
    if brush.is_property_set("radius") and brush.radius != brush.fitted_radius:
        return
    try:
        bounds = read_world(b_object.data.voxlume).bounds
    except VoxlumeError:
        return
    length = 0 if bounds is None else int(np.ptp(bounds, axis=0).max())
    brush.radius = brush.fitted_radius = min(length // _VOXELS_PER_RADIUS, _LARGEST_FITTED_RADIUS)


def mirrors(brush: Any) -> np.ndarray:
    """Returns (n, 3) signs, one row for each mirror image. The first row is all 1."""
    return np.array(list(product(*((1, -1)[: 1 + is_on] for is_on in brush.mirror))), float)


class Stroke:
    """A stroke, which adds to the part that it is on, and erases and paints all that it reaches.

    Points are in the mesh's space.
    """

    def __init__(self, b_object: Any, mode: str, brush: Any, *, is_settled: bool = False) -> None:
        """`brush` has a shape, a radius, a colour and mirror axes."""
        self._b_object, self._mode = b_object, mode
        self.warnings = [] if is_settled else objects.settle(b_object.data)
        self._b_parts, snow = parts_of(b_object.data), b_object.voxlume.snow
        self.worlds = [
            PlacedWorld(read_world(b_part, snow, lambda _: None), matrix_of(b_part))
            for b_part in self._b_parts
        ]
        """The worlds before the stroke, since the brush must not climb its own dabs."""
        self._to_cells = [objects.inverted(w.cells_to_mesh, b_object.name) for w in self.worlds]
        self._shape, self._radius = brush.shape, brush.radius
        self._color, self._mirrors = color_to_store(b_object.data, brush.color), mirrors(brush)
        self._written: dict[int, tuple[int, int, list[np.ndarray]]] = {}
        """By part: the index of its edit, its radius, and the centres."""
        self._undrawn: set[int] = set()
        self._next_drawing = 0.0

    def nearest_part(self, point: np.ndarray) -> int:
        return min(range(len(self.worlds)), key=lambda part: self._distance(part, point))

    def _distance(self, part: int, point: np.ndarray) -> float:
        """Returns the distance from a point to a part's bounds, in the mesh's space."""
        if (bounds := self.worlds[part].world.bounds) is None:
            return np.inf
        cell = transformed(self._to_cells[part], point[None])[0]
        return float(np.abs(np.clip(cell, *bounds) - cell).max()) * self._voxel_size(part)

    def _voxel_size(self, part: int) -> float:
        return float(abs(np.linalg.det(self._to_cells[part])) ** (-1 / 3))

    def _cell(self, part: int, point: np.ndarray) -> np.ndarray:
        return np.asarray(np.floor(transformed(self._to_cells[part], point[None])[0] + 1e-4))

    def _centre(self, part: int, point: np.ndarray) -> np.ndarray:
        middle = self._cell(part, point)[None] + 0.5
        return np.asarray(transformed(self.worlds[part].cells_to_mesh, middle)[0])

    def _mirrored(self, points: np.ndarray, parts: list[int]) -> list[tuple[np.ndarray, int]]:
        """Returns each point with its part, and then their mirror images."""
        originals = list(zip(points, parts, strict=True))
        images = [
            self._centre(part, point) * s for s in self._mirrors[1:] for point, part in originals
        ]
        return originals + [(image, self.nearest_part(image)) for image in images]

    def add_figure(self, kind: str, start: np.ndarray, end: np.ndarray) -> None:
        """Adds a LINE or BOX between two points, or a FILL from `start` that faces `end`."""
        if not np.isfinite([start, end]).all():
            raise VoxlumeError("A stroke needs finite places")
        part = self.nearest_part(start)
        start, end = self._centre(part, start), self._centre(part, end)
        if kind == "LINE":
            length = int(np.abs(self._cell(part, end) - self._cell(part, start)).max())
            if length > _LONGEST_LINE:
                raise VoxlumeError(f"A line is at most {_LONGEST_LINE:,} voxels long")
            self.add(np.linspace(start, end, length + 1), np.full(length + 1, part, np.int64))
            return
        find = self._cells_in_box if kind == "BOX" else self._cells_of_fill
        stamps = [stamp for signs in self._mirrors for stamp in find(start * signs, end * signs)]
        # All stamps are packed first, so that a refusal leaves nothing half done.
        packed = [(target, self._packed(target, cells)) for target, cells in stamps if len(cells)]
        for target, data in packed:
            history.add_stamp(self._b_parts[target], data, self._mode)
            self._undrawn.add(target)

    def _cells_in_box(self, start: np.ndarray, end: np.ndarray) -> list[tuple[int, np.ndarray]]:
        cells_by_part, corners = [], np.array([np.minimum(start, end), np.maximum(start, end)])
        for part in [self.nearest_part(start)] if self._mode == "ADD" else range(len(self.worlds)):
            low, high = np.floor(transformed_boxes(corners, self._to_cells[part][None])[0])
            if self._mode != "ADD" and (bounds := self.worlds[part].world.bounds) is not None:
                low, high = np.maximum(low, bounds[0]), np.minimum(high, bounds[1] - 1)
            if (sides := np.maximum(high - low + 1, 0)).prod() > FILL_LIMIT:
                raise VoxlumeError(f"A box holds at most {FILL_LIMIT:,} voxels")
            cells_by_part.append((part, np.argwhere(np.ones(sides.astype(np.int64), bool)) + low))
        return cells_by_part

    def _cells_of_fill(self, start: np.ndarray, end: np.ndarray) -> list[tuple[int, np.ndarray]]:
        part = self.nearest_part(start)
        if self._distance(part, start) > 0:
            return []
        world, cell = self.worlds[part].world, self._cell(part, start)
        if self._mode != "ADD":
            return [(part, flooded(world, cell))]
        way = self._cell(part, end) - cell
        axis = np.abs(way).argmax() if way.any() else 2
        side = np.eye(3, dtype=np.int64)[axis] * (-1 if way[axis] < 0 else 1)
        return [(part, flooded(world, cell, side) + side)]

    def _packed(self, part: int, cells: np.ndarray) -> bytes:
        looks = np.full(len(cells), self._color | NO_NORMAL, np.uint64)
        grid = self.worlds[part].world.grid
        return pack_world(VoxelAsset.of_cells(grid, cells, looks, plain_materials()).source())

    def add(self, points: np.ndarray, parts: np.ndarray) -> None:
        """Dabs at (n, 3) points. Each is on one of the parts."""
        changed = set()
        for point, hit_part in self._mirrored(points, parts.tolist()):
            reach = (self._radius + 0.5) * self._voxel_size(hit_part)
            others = () if self._mode == "ADD" else range(len(self.worlds))
            reached = (p for p in others if p != hit_part and self._distance(p, point) < reach)
            for part in {hit_part, *reached}:
                radius = min(max(round(reach / self._voxel_size(part) - 0.5), 0), RADIUS_LIMIT)
                if self._add_dab(part, point, radius):
                    changed.add(part)
        for part in changed:
            index, radius, centres = self._written[part]
            brush = {
                "mode": self._mode,
                "shape": self._shape,
                "radius": radius,
                "color": self._color,
            }
            history.write_stroke(self._b_parts[part], index, np.array(centres), **brush)
        self._undrawn |= changed
        # Tagging the mesh would make Blender copy and draw it anew for each dab.
        self._b_object.update_tag(refresh={"OBJECT"})

    def _add_dab(self, part: int, point: np.ndarray, radius: int) -> bool:
        if part not in self._written:
            self._written[part] = history.new_edit(self._b_parts[part]), radius, []
        _, radius, centres = self._written[part]
        cell = self._cell(part, point)
        if centres and np.abs(cell - centres[-1]).max() <= radius / 4:
            return False
        centres.append(cell)
        return True

    def draw(self) -> None:
        """Shows the stroke in the stand-in."""
        start = time.perf_counter()
        for part in self._undrawn:
            objects.redraw(self._b_parts[part])
        self._undrawn.clear()
        self._next_drawing = start + (time.perf_counter() - start) / _DRAWING_SHARE

    @property
    def is_empty(self) -> bool:
        """Whether the stroke has changed nothing since it was last drawn."""
        return not self._undrawn

    def put_off_drawing(self) -> None:
        for part in self._undrawn:
            self._b_parts[part].is_ahead = True

    def draw_if_due(self) -> None:
        """Draws the stroke, less often for a heavy stand-in, so that the brush keeps up."""
        if self._undrawn and time.perf_counter() >= self._next_drawing:
            self.draw()

    def take_back(self) -> None:
        for part, (index, _, _) in self._written.items():
            if index < len(self._b_parts[part].edits):
                self._b_parts[part].edits.remove(index)
                self._undrawn.add(part)
        self._written.clear()
        self.draw()
