"""What a scene's voxels amount to, for the panel and the command line."""

from dataclasses import dataclass
from itertools import zip_longest

from ..base.units import format_bytes
from ..description.settings import VoxelSettings
from ..description.structure import Structure
from ..shot.fit import finest_voxel_size
from ..structures.tree import OCTREE_NODE_BYTES, Level
from .build import Build


@dataclass(frozen=True)
class Statistics:
    device: str
    structure: Structure
    voxel_size: float
    """The voxel size of the meshes, or without any, that of the finest voxel object."""
    voxel_count: int
    """A structure counts once, however many instances it has."""
    levels: tuple[Level, ...]
    """Leaves first."""
    attribute_bytes: int
    memory_bytes: int
    voxelized: tuple[str, ...]
    """The bodies that this update had to voxelize."""
    seconds: dict[str, float]
    """The time of each stage."""
    bricks: tuple[int, int, int] | None = None
    """How many bricks are loaded, and the bytes of their geometry and attributes."""
    object_voxel_count: int = 0
    """The part of `voxel_count` that voxel objects hold."""
    is_count_exact: bool = True
    """False while voxel objects are yet to be counted, or if a large one was estimated."""

    @property
    def _tree_voxels(self) -> int:
        return self.voxel_count - self.object_voxel_count

    @property
    def level_counts(self) -> tuple[int, ...]:
        return tuple(level.nodes for level in self.levels)

    @property
    def geometry_bytes(self) -> int:
        return sum(level.stored_bytes for level in self.levels)

    @property
    def octree_bytes(self) -> tuple[int, int]:
        """The bytes of geometry and of attributes in an octree whose leaves share nothing."""
        nodes = sum(self.level_counts)
        return OCTREE_NODE_BYTES * nodes, 8 * (nodes + self._tree_voxels)

    def tables(self) -> list[list[tuple[str, ...]]]:
        """Nodes by level, then sizes, with the octree beside a DAG as in Perot; then bricks."""
        tables = self._tree_tables() if self.levels else []
        if self.bricks:
            count, *sizes = self.bricks
            rows = zip(("Geometry", "Attributes"), map(format_bytes, sizes), strict=True)
            tables.append([("Loaded Bricks", f"{count:,}"), *rows])
        return tables

    def _tree_tables(self) -> list[list[tuple[str, ...]]]:
        names = "Octree", "DAG"
        levels = reversed(list(enumerate(self.levels, start=1)))
        nodes = [(f"{4**n}³", f"{level.nodes:,}", f"{level.stored_nodes:,}") for n, level in levels]
        geometry = self.octree_bytes[0], self.geometry_bytes
        plain = self.attribute_bytes if self.structure == "octree" else self.octree_bytes[1]
        sizes = [
            ("Geometry", *map(format_bytes, geometry)),
            ("Bits a voxel", *(f"{8 * size / (self._tree_voxels or 1):.3g}" for size in geometry)),
            ("Attributes", *map(format_bytes, (plain, self.attribute_bytes))),
        ]
        tables: list[list[tuple[str, ...]]] = [[("Nodes", *names), *nodes]]
        tables.append([("Size", *names), *sizes])
        return [[row[: 2 + (self.structure != "octree")] for row in table] for table in tables]


def statistics_of(
    device: str,
    build: Build,
    settings: VoxelSettings,
    memory_bytes: int,
    voxelized: tuple[str, ...],
    seconds: dict[str, float],
) -> Statistics:
    trees = build.trees.values()
    by_level = zip_longest(*(tree.levels for tree in trees), fillvalue=Level())
    counts = [tree.voxel_count for tree in trees]
    counts += [merged.source.voxel_count for merged in build.merged.values()]
    return Statistics(
        device=device,
        structure=settings.structure,
        voxel_size=(not build.plan.tasks and finest_voxel_size(build.objects))
        or settings.voxel_size,
        voxel_count=sum(counts),
        levels=tuple(sum(levels, Level()) for levels in by_level),
        attribute_bytes=sum(tree.attribute_bytes for tree in trees),
        memory_bytes=memory_bytes,
        voxelized=voxelized,
        seconds=seconds,
        is_count_exact=not build.objects,
    )
