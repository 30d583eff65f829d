"""The selected voxels of a voxel object, and the edits of them.

A selection is stored with its part, so that Undo brings it back too. Its edits are ordinary stamps.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import transformed, transformed_boxes
from vox_backend.formats.asset import VoxelAsset
from vox_backend.voxels.attributes import LOOK, NO_NORMAL
from vox_backend.worlds.file import WorldFile, pack_world
from vox_backend.worlds.flood import FILL_LIMIT, flooded, values_at_cells
from vox_backend.worlds.materials import plain_materials
from vox_backend.worlds.nodes import EMPTY
from vox_backend.worlds.notes import Notes
from vox_backend.worlds.selecting import NO_CELLS, about_middle, is_among, mapped, voxels_within

from . import history, objects
from .objects import PlacedWorld
from .parts import matrix_of, parts_of
from .reading import decode, read_world

_NAME = "The selection"


@lru_cache(maxsize=2)
def cells_in(stored: str) -> np.ndarray:
    """Returns the (n, 3) cells of a part's `selection`."""
    return voxels_within(WorldFile(decode(stored, _NAME), _NAME), None)[0] if stored else NO_CELLS


def mirror_maps(cells_to_mesh: np.ndarray, mirrors: np.ndarray) -> list[np.ndarray]:
    """The (4, 4) maps of cells for (n, 3) signs along the mesh's axes."""
    to_cells = np.linalg.inv(cells_to_mesh)
    maps = [to_cells @ np.diag([*signs, 1.0]) @ cells_to_mesh for signs in mirrors]
    if any(np.abs(matrix - np.rint(matrix))[:3, :3].max() > 1e-3 for matrix in maps):
        raise VoxlumeError("The voxels lie askew to the object's axes, so they cannot be mirrored")
    return [np.rint(matrix) for matrix in maps]


class Selection:
    """The selection in one part. Points and directions are in world space."""

    def __init__(self, b_object: Any, near: np.ndarray | None = None, *, edits: bool) -> None:
        """Takes the part that is nearest to a point, or else the one with a selection."""
        self.warnings = objects.settle(b_object.data) if edits else []
        self._b_parts, self._name = parts_of(b_object.data), b_object.name
        self._to_world = np.array(b_object.matrix_world)
        placed = [PlacedWorld(read_world(b_part), matrix_of(b_part)) for b_part in self._b_parts]
        ranks = [float(not b_part.selection) for b_part in self._b_parts]
        if near is not None:
            ranks = [self._distance(each, near) for each in placed]
        self.placed, self._b_part = placed[index := int(np.argmin(ranks))], self._b_parts[index]
        self.world, self.cells_to_world = self.placed.world, self._placing(self.placed)
        self._to_cells = objects.inverted(self.cells_to_world, self._name)

    @cached_property
    def cells(self) -> np.ndarray:
        """The (n, 3) selected cells that are still filled."""
        return self._filled(cells_in(self._b_part.selection))

    def _placing(self, placed: PlacedWorld) -> np.ndarray:
        return np.asarray(self._to_world @ placed.cells_to_mesh)

    def _distance(self, placed: PlacedWorld, point: np.ndarray) -> float:
        if placed.world.bounds is None:
            return np.inf
        box = transformed_boxes(placed.world.bounds, self._placing(placed)[None])[0]
        return float(np.abs(np.clip(point, *box) - point).max())

    def _filled(self, cells: np.ndarray) -> np.ndarray:
        return cells[values_at_cells(self.world, cells) != EMPTY] if len(cells) else cells

    def cell_at(self, point: np.ndarray) -> np.ndarray:
        cell = np.floor(transformed(self._to_cells, point[None])[0] + 1e-4)
        if not np.abs(cell).max() < 2**20:
            raise VoxlumeError("That place is too far from the object")
        return np.asarray(cell.astype(np.int64))

    def step_along(self, direction: np.ndarray) -> np.ndarray:
        """The step of one cell that is most like a direction."""
        way = self._to_cells[:3, :3] @ direction
        axis = int(np.abs(way).argmax())
        return np.asarray(np.eye(3, dtype=np.int64)[axis] * (-1 if way[axis] < 0 else 1))

    def find(self, by: str, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Returns the cells of a BOX between two points, or the COLOR or PART at the first."""
        cell = self.cell_at(start)
        if by == "BOX":
            corners = np.sort(np.array([cell, self.cell_at(end)], np.int64), axis=0)
            return voxels_within(self.world, corners + np.array([[0], [1]], np.int64))[0]
        if by == "PART":
            return flooded(self.world, cell, is_any_look=True)
        cells, attributes = voxels_within(self.world, None)
        look = values_at_cells(self.world, cell[None]) & LOOK
        return cells if by == "ALL" else cells[attributes & LOOK == look]

    def change(self, action: str, cells: np.ndarray) -> None:
        """Changes the selection by some cells. `action` is SET, ADD or SUBTRACT."""
        kept = NO_CELLS if action == "SET" else self.cells[~is_among(self.cells, cells)]
        self.cells = kept if action == "SUBTRACT" else np.concatenate([kept, cells])
        stored = history.encoded(self._packed(self.cells)) if len(self.cells) else ""
        for b_part in self._b_parts:
            b_part.selection = stored if b_part == self._b_part else ""

    def shift(self, offset: np.ndarray) -> np.ndarray:
        """The map of cells for a move, to the nearest cell."""
        matrix = np.eye(4)
        matrix[:3, 3] = np.rint(self._to_cells[:3, :3] @ offset)
        if not np.abs(matrix).max() < 2**20:
            raise VoxlumeError("That move is too far")
        return matrix

    def turn(self, axis: np.ndarray, quarters: int) -> np.ndarray:
        """The map of cells for quarter turns, anticlockwise as seen from where the axis points."""
        step = self.step_along(axis) * int(np.sign(np.linalg.det(self._to_cells)))
        quarter = np.outer(step, step) + np.cross(np.eye(3, dtype=np.int64), step)
        return about_middle(self.cells, np.linalg.matrix_power(quarter, quarters % 4))

    def flip(self, axis: np.ndarray) -> np.ndarray:
        return about_middle(self.cells, np.diag(1 - 2 * np.abs(self.step_along(axis))))

    def _images(
        self, cells: np.ndarray, mirrors: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each mirror's map, and the voxels at its image of the cells. No voxel is in two."""
        images, taken = [], NO_CELLS
        for mirror in mirror_maps(self.placed.cells_to_mesh, mirrors):
            image = cells if (mirror == np.eye(4)).all() else self._filled(mapped(cells, mirror))
            images.append((mirror, image := image[~is_among(image, taken)]))
            taken = np.concatenate([taken, image])
        return images

    def transform(self, matrix: np.ndarray, mirrors: np.ndarray, *, copies: bool = False) -> None:
        """Moves the voxels by a map of cells, over whatever is there. The selection follows."""
        images = self._images(self.cells, mirrors)[::-1]  # Where they meet, the selection wins.
        sources = np.concatenate([cells for _, cells in images])
        targets = np.concatenate([mapped(cells, m @ matrix @ m) for m, cells in images])
        erased = targets if copies else np.concatenate([sources, targets])
        looks = [self._turned(cells, m @ matrix @ m) for m, cells in images]
        added = self._packed(targets, np.concatenate(looks))
        self._write([("ERASE", self._packed(erased)), ("ADD", added)])
        self.change("SET", mapped(self.cells, matrix))

    def _turned(self, cells: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        looks, blocks = values_at_cells(self.world, cells), self.world.blocks
        return blocks.turn(looks, matrix[:3, :3]) if blocks else looks

    def stamp(self, mode: str, mirrors: np.ndarray, color: int = 0) -> None:
        """Erases the voxels, or paints them in a packed colour. `mode` is ERASE or PAINT."""
        cells = np.concatenate([cells for _, cells in self._images(self.cells, mirrors)])
        self._write([(mode, self._packed(cells, color=color))])
        self.change("SET", self.cells if mode == "PAINT" else NO_CELLS)

    def extrude(self, cell: np.ndarray, side: np.ndarray, layers: int, mirrors: np.ndarray) -> None:
        """Pulls out the flat face of one colour on a voxel's side, or pushes it in."""
        face, columns, looks = flooded(self.world, cell, side), [], []
        if not len(face):
            raise VoxlumeError("There is no voxel at that place")
        if len(face) * abs(layers) > FILL_LIMIT:
            raise VoxlumeError(f"A push or a pull changes at most {FILL_LIMIT:,} voxels")
        depths = np.arange(min(layers, 0), max(layers, 0), dtype=np.int64) + 1
        for mirror, cells in self._images(face, mirrors):
            steps = np.outer(depths, mirror[:3, :3].astype(np.int64) @ side)
            columns.append((cells[:, None] + steps).reshape(-1, 3))
            looks.append(values_at_cells(self.world, cells).repeat(len(depths)))
        data = self._packed(np.concatenate(columns), np.concatenate(looks))
        self._write([("ADD" if layers > 0 else "ERASE", data)] * bool(layers))

    def _packed(self, cells: np.ndarray, looks: np.ndarray | None = None, color: int = 0) -> bytes:
        materials = plain_materials() if looks is None else self.world.materials
        names: tuple[str, ...] = ()
        if looks is None:
            looks = np.full(len(cells), color | NO_NORMAL, np.uint64)
        elif self.world.blocks:
            looks, names = self.world.blocks.to_store(looks)
        source = VoxelAsset.of_cells(self.world.grid, cells, looks, materials).source()
        source.notes = Notes(block_names=names)
        return pack_world(source)

    def _write(self, stamps: Sequence[tuple[str, bytes]]) -> None:
        for mode, data in stamps:
            history.add_stamp(self._b_part, data, mode)
        objects.redraw(self._b_part)
