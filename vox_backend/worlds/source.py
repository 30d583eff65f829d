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
"""The number of nodes or bricks that are asked for at once."""


def plain_materials() -> np.ndarray:
    """One matte `Material`: record 0 of every world, and the material of what a brush adds."""
    records = new_records("Material", 1)
    records["roughness"], records["alpha"], records["ior"], records["edge_whiten"] = 0.5, 1, 1.5, 1
    return records


class BrickSource(ABC):
    """An immutable world of voxels, which any thread may read. Its arrays are on the host."""

    grid: Grid
    digest: bytes
    """A hash that is equal for equal voxels."""
    bounds: np.ndarray | None
    """(2, 3) cells that hold all voxels; None if there are none."""
    materials: np.ndarray = plain_materials()
    """The `Material` records that its attributes point to."""
    is_palette_art = False
    """Whether the world has so few colours that each should stay exact."""
    brick_count: int | None = None
    voxel_count: int | None = None
    """Each count is None unless it is known without making any brick."""
    identity: bytes | None = None
    """For a file: 16 bytes that name its content, and stay the same in every release."""
    notes: Notes = Notes()

    @abstractmethod
    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        """The (n, 64) uint64 values of nodes' children. A child not EMPTY may still be empty."""

    @abstractmethod
    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        """(n, 512) uint64 attributes, for distinct keys in ascending order.

        Where `colored`, (n,) bool, is not set, a brick's colours may be wrong if that is quicker.
        """

    def notes_to_save(self) -> Notes:
        return self.notes

    def changes_since(self, old: "BrickSource") -> np.ndarray | None:
        """The ascending level 1 nodes that may differ from `old`, or None if any node may."""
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
        """The cells of bricks and neighbours, and (n, 7) their rows, as in `with_neighbours`."""
        needed, rows = np.unique(with_neighbours(keys), return_inverse=True)
        rows, colored = rows.reshape(-1, 7), np.zeros(len(needed), bool)
        colored[rows[:, 0]] = True
        return self.bricks(needed, colored), rows
