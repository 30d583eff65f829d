"""Opens any of Minecraft's files as a world."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...base.errors import VoxlumeError
from ...base.fingerprint import fingerprint
from ...base.progress import warn
from ...voxels.grid import CELL_LIMIT, Grid
from ...worlds.nodes import CHUNK_CORNER
from ...worlds.ram_cache import RAM_CACHE
from ..asset import VoxelAsset
from .chunks import TOO_OLD
from .library import Library, library_of
from .nbt import BEDROCK, CUT_OFF, UnreadableError, read_document, require
from .packs import PackFile
from .save_world import SaveWorld
from .saves import RADIUS_LIMIT, Area, Listing, centred, is_save
from .world import BlockWorld, SchematicWorld

SUFFIXES = (".schem", ".litematic", ".nbt", ".mca", ".dat")
REFUSED_SUFFIXES = (".schematic", ".mcr", ".mcworld", ".mcstructure")
"""These are opened too, so that the user is told what they are."""


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        require(path.suffix.lower() not in (".mcworld", ".mcstructure"), BEDROCK)
        require(path.suffix.lower() != ".mcr", TOO_OLD)
        yield
    except UnreadableError as error:
        advice = ". Copy or download it again" * (CUT_OFF.removeprefix("it ") in str(error))
        raise VoxlumeError(f"{path} cannot be read: {error}{advice}") from None


def main_file(path: Path) -> Path:
    """A save is known by its level.dat, which its folder stands for."""
    return path / "level.dat" if (path / "level.dat").is_file() else path


def has_regions(path: Path) -> bool:
    return is_save(path) or path.suffix.lower() == ".mca"


def first_area(path: Path, area: Area) -> Area:
    """Returns the area that `open_world` needs, with what the user has left out of it."""
    with _naming(path):
        return centred(path, area) if has_regions(path) else area


def open_world(
    path: Path, area: Area, voxel_size: float, library: Library, data: bytes | None = None
) -> BlockWorld:
    """Returns a world that has blocks. `data` stands for the file's content."""
    with _naming(path):
        if not has_regions(path):
            world = SchematicWorld(library, path.name, read_document(path, data), voxel_size)
            require(world.bounds is not None, "it holds no blocks")
            return world
        name, listing = (path.parent if is_save(path) else path).name, Listing(path, area, data)
        save = SaveWorld(library, name, listing, np.array(area.centre, np.int64), voxel_size)
        causes = *save.faults.values(), "it holds no blocks in finished chunks"
        require(save.bounds is not None, causes[0])
        return save


def cached_world(
    path: Path, area: Area, voxel_size: float, packs: tuple[PackFile, ...], data: bytes | None
) -> BlockWorld:
    """`open_world`, which reads nothing again while no file has changed."""
    library = library_of(packs)
    if has_regions(path):
        state = Listing(path, area, data).state
    else:
        state = fingerprint(np.frombuffer(data, np.uint8) if data else repr(PackFile.at(path)))
    world: BlockWorld | None = RAM_CACHE.get(key := (state, voxel_size, library.token))
    if world is None:
        world = open_world(path, area, voxel_size, library, data)
        RAM_CACHE.put(key, world, min(world.nbytes, RAM_CACHE.limit_bytes // 4))
    return world


def read_asset(path: Path, limit_mb: float) -> VoxelAsset:
    """Returns a voxel for each block. Near the origin, (x, y, z) is the cell (x, -z - 1, y)."""
    world = open_world(path, first_area(path, Area(radius=RADIUS_LIMIT)), 1, library_of(()))
    for problem in world.problems:
        warn(problem)
    asset, (x, _, z) = VoxelAsset.of_source(world, str(path), limit_mb), world.anchor.tolist()
    is_near = max(abs(x), abs(z)) < CELL_LIMIT - 2 * RADIUS_LIMIT
    shift = np.array([x, -z, 0], np.int32) * is_near - np.int32(CHUNK_CORNER)
    grid = Grid(1.0) if is_near else Grid(1.0, (float(x), float(-z), 0.0))
    moved = VoxelAsset.of_cells(grid, asset.cells + shift, asset.attributes, asset.materials)
    return replace(moved, named=tuple(replace(n, cells=n.cells + shift) for n in asset.named))
