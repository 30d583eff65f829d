"""What every world offers, and the ways to go through one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.progress import checkpoint
from ..voxels.grid import Grid
from .blocks import Blocks
from .materials import plain_materials
from .nodes import (
    BURIED,
    NO_KEYS,
    existing_children,
    root_around,
    with_neighbours,
)
from .notes import Notes

BATCH = 1024
"""The number of nodes or bricks that are asked for at once."""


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
    problems: Sequence[str] = ()
    """What the user is to know of the parts that have been read."""
    blocks: Blocks | None = None
    """The models that its voxels point to, if it is a world of blocks."""
    block_version = 0
    """The version of the game that its blocks have their names from."""
    is_vast = False
    """Whether it is read from files so slowly that nothing should go through all of it unasked."""

    @abstractmethod
    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        """The (n, 64) uint64 values of nodes' children. A child not EMPTY may still be empty."""

    @abstractmethod
    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        """(n, 512) uint64 attributes, for distinct keys in ascending order.

        Where `colored`, (n,) bool, is not set, a brick's colours may be wrong if that is quicker.
        """

    def values(self, level: int, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        """Returns the bricks' cells at level 0, and else the nodes' coarse attributes."""
        return self.coarse_attributes(level, keys) if level else self.bricks(keys, colored)

    @property
    def overview(self) -> "BrickSource":
        """A world whose coarse attributes are about the same, and are quick to go through."""
        return self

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
            values = self.coarse_attributes(above, parents)
            keys, coarse_attributes = existing_children(parents, values)
            if keep:
                kept = keep(above - 1, keys, coarse_attributes)
                keys, coarse_attributes = keys[kept], coarse_attributes[kept]
            if above - 1 > level:
                step = BATCH if above == 2 else BATCH // 64
                firsts = reversed(range(0, len(keys), step))
                pending += [(above - 1, keys[first : first + step]) for first in firsts]
            elif len(keys):
                yield keys, coarse_attributes

    def surface_nodes(self, level: int) -> Iterator[np.ndarray]:
        """Yields batches of the keys of a level's nodes that are not buried."""
        return (keys for keys, _ in self.scan(level, lambda _, __, values: values & BURIED == 0))

    def bricks_with_neighbours(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of bricks and neighbours, and (n, 7) their rows, as in `with_neighbours`."""
        needed, rows = np.unique(with_neighbours(keys), return_inverse=True)
        rows, colored = rows.reshape(-1, 7), np.zeros(len(needed), bool)
        colored[rows[:, 0]] = True
        return self.bricks(needed, colored), rows


class DerivedSource(BrickSource):
    """A world that is made from another. What it does not change is that one's."""

    def __init__(self, source: BrickSource, *changes: object) -> None:
        """`changes` are what `fingerprint` takes, and tell it from others of the same source."""
        self.source, self.digest = source, fingerprint(source.digest, *changes)
        self.grid, self.bounds, self.materials = source.grid, source.bounds, source.materials
        self.brick_count, self.voxel_count = source.brick_count, source.voxel_count
        self.is_palette_art, self.notes = source.is_palette_art, source.notes
        self.blocks, self.is_vast = source.blocks, source.is_vast
        self.block_version = source.block_version

    @property
    def overview(self) -> BrickSource:
        return self if self.source.overview is self.source else self.source.overview
