"""What every world offers, and the ways to go through one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..base.progress import checkpoint
from ..devices.base import new_records
from ..voxels.grid import Grid
from .nodes import EMPTY, NO_KEYS, children_of, root_around, with_neighbours
from .notes import Notes

BATCH = 1024
"""Nodes or bricks that are asked for at once."""


def plain_materials() -> np.ndarray:
    """One matte `Material`. It is row 0 of every world, and that of whatever a brush adds."""
    rows = new_records("Material", 1)
    rows["roughness"], rows["alpha"], rows["ior"], rows["edge_whiten"] = 0.5, 1, 1.5, 1
    return rows


class BrickSource(ABC):
    """Never changes, and may be read by any thread. Its arrays are on the host."""

    grid: Grid
    digest: bytes
    """Equal for equal voxels."""
    bounds: np.ndarray | None
    """(2, 3) cells that hold all voxels; None if there are none."""
    materials: np.ndarray = plain_materials()
    """The `Material` records that its attributes point to."""
    is_palette_art = False
    """It has so few colours that each should stay exact."""
    brick_count: int | None = None
    voxel_count: int | None = None
    """Both, if they are known without making any brick."""
    identity: bytes | None = None
    """For a file: 16 bytes that name its content, and stay the same in every release."""
    notes: Notes = Notes()

    @abstractmethod
    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        """(n, 64) uint64, for the children of nodes. One that is not EMPTY may yet be empty."""

    @abstractmethod
    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        """(n, 512) uint64 attributes, for distinct keys in ascending order.

        Where `colored`, (n,) bool, is not set, a brick's colours may be wrong if that is quicker.
        """

    def notes_to_save(self) -> Notes:
        return self.notes

    def changes_since(self, old: "BrickSource") -> np.ndarray | None:
        """The nodes of level 1 that may look different, ascending. None if it may be any."""
        return NO_KEYS if old.digest == self.digest else None

    def scan(
        self, level: int, keep: Callable[[int, np.ndarray, np.ndarray], np.ndarray] | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of the keys and coarse attributes of a level, ascending, each with whole chunks.

        `keep(level, keys, coarse_attributes)` chooses among the nodes of each level.
        """
        if self.bounds is None:
            return
        root_level, root_key = root_around(self.bounds)
        pending = [(root_level, np.array([root_key], np.int64))]
        while pending:
            checkpoint()
            above, parents = pending.pop()
            coarse_attributes = self.coarse_attributes(above, parents)
            keys, coarse_attributes = (
                children_of(parents)[coarse_attributes != EMPTY],
                coarse_attributes[coarse_attributes != EMPTY],
            )
            if keep:
                kept = keep(above - 1, keys, coarse_attributes)
                keys, coarse_attributes = keys[kept], coarse_attributes[kept]
            if above - 1 > level:
                step = BATCH if above == 2 else BATCH // 64
                pending += [(above - 1, keys[i : i + step]) for i in range(0, len(keys), step)][
                    ::-1
                ]
            elif len(keys):
                yield keys, coarse_attributes

    def bricks_with_neighbours(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells, and (n, 7) their rows in the order of `with_neighbours`."""
        needed, rows = np.unique(with_neighbours(keys), return_inverse=True)
        rows, colored = rows.reshape(-1, 7), np.zeros(len(needed), bool)
        colored[rows[:, 0]] = True
        return self.bricks(needed, colored), rows
