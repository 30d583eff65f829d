"""Worlds of blocks as a mesh: the quads of their models that no neighbour hides, with one atlas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import VoxlumeError
from ..base.geometry import transformed
from ..base.progress import report
from ..voxels.runs import expand_runs
from ..worlds.block_models import BLOCK_MATERIALS, Finish, Glow, Model, Quad, Tile
from ..worlds.blocks import NO_MODEL, as_cubes, covered_sides, numbers_of
from ..worlds.nodes import BRICK_CELLS, NEEDS_DETAIL, corners_of
from ..worlds.source import BATCH, BrickSource
from .asset import check_voxel_count, shared_materials, with_rows
from .atlas import packed_rectangles

_RING = np.array([(0, 0), (0, 1), (1, 1), (1, 0)], float)
"""A quad's corners, across and down, anticlockwise from its front."""
_VOXELS_PER_FACE = 6  # A face in Blender takes the memory of so many voxels.
_Listed = tuple[Quad, Glow | None]
_PLAIN = Tile(np.zeros((1, 1, 3), np.uint8), np.full((1, 1), Finish.MATTE, np.uint8))
_AXES = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_CUBE = Model.of(
    [Quad((0, 0, 0), _AXES[axis - 2], _AXES[axis - 1], _PLAIN) for axis in range(3)]
    + [Quad(_AXES[axis], _AXES[axis - 1], _AXES[axis - 2], _PLAIN) for axis in range(3)]
)


@dataclass(frozen=True, eq=False)
class BlockMesh:
    corners: np.ndarray
    """(quads, 4, 3) float32."""
    uvs: np.ndarray
    """(quads, 4, 2) float32."""
    pixels: np.ndarray
    """The atlas: (height, width, 4) sRGB bytes and alpha, the bottom row first."""
    glow_pixels: np.ndarray
    """The colours of its glowing texels."""
    surfaces: np.ndarray
    """(n, 4): a finish, 1 where the alpha counts, and the `gain` and `seen_gain` of its glow."""
    slots: np.ndarray
    """For each quad, one of the `surfaces`; or -1 if it has one colour."""
    attributes: np.ndarray
    """Of the quads that have one colour."""
    materials: np.ndarray

    @staticmethod
    def of(
        worlds: Sequence[tuple[BrickSource, np.ndarray]], name: str, limit_mb: float
    ) -> "BlockMesh":
        """Meshes worlds, each with (copies, 4, 4) matrices from the space that its grid lies in."""
        materials, rows = shared_materials([world.materials for world, _ in worlds])
        listed, parts, count = list[_Listed](), [], 0
        for (world, matrices), renumbered in zip(worlds, rows, strict=True):
            corners, quads, attributes, is_plain = _faces(world, listed, name, limit_mb)
            check_voxel_count(
                name, (count := count + len(quads) * len(matrices)) * _VOXELS_PER_FACE, limit_mb
            )
            attributes = with_rows(as_cubes(attributes[is_plain], world.materials), renumbered)
            for matrix in matrices @ world.grid.to_world:
                placed = (
                    transformed(matrix, corners.reshape(-1, 3)).astype(np.float32).reshape(-1, 4, 3)
                )
                is_mirrored = np.full(len(quads), np.linalg.det(matrix) < 0)
                parts.append((placed, quads, is_plain, is_mirrored, attributes))
        corners, quads, is_plain, is_mirrored, attributes = map(
            np.concatenate, zip(*parts, strict=True)
        )
        if not len(quads):
            raise VoxlumeError(f"{name} has no blocks that can be seen")
        used, quads = np.unique(quads, return_inverse=True)
        shown = [listed[index] for index in used.tolist()]
        pixels, glow_pixels, uvs = _atlas([quad.tile for quad, _ in shown])
        described = [
            (q.tile.last_finish, not q.tile.is_opaque)
            + ((glow.gain, glow.seen_gain) if glow and q.tile.glow else (0, 0))
            for q, glow in shown
        ]
        surfaces, slots = np.unique(np.array(described, float), axis=0, return_inverse=True)
        uvs = uvs[quads]
        corners[is_mirrored], uvs[is_mirrored] = corners[is_mirrored, ::-1], uvs[is_mirrored, ::-1]
        slots = np.where(is_plain, -1, slots.ravel()[quads])
        return BlockMesh(corners, uvs, pixels, glow_pixels, surfaces, slots, attributes, materials)


def _ring(quad: Quad) -> np.ndarray:
    return np.asarray(_RING @ (quad.across, quad.down) + quad.corner)


def _faces(
    world: BrickSource, listed: list[_Listed], name: str, limit_mb: float
) -> tuple[np.ndarray, ...]:
    """For each face: its corners in cells, its place in `listed`, its voxel, and if it is plain."""
    assert world.blocks
    cells, attributes, covered = _open_voxels(world, name, limit_mb)
    numbers, which = np.unique(numbers_of(attributes), return_inverse=True)
    models = [_CUBE if n == NO_MODEL else world.blocks.models[n] for n in numbers.tolist()]
    first, counts = len(listed), []
    for model in models:
        # A mesh has two sides, so of a quad and its back one is enough.
        places = {q: frozenset(map(tuple, _ring(q).round(5).tolist())) for q in model.quads}
        fronts = {places[quad]: quad.normal for quad in reversed(model.quads)}
        kept = [quad for quad in model.quads if fronts[places[quad]] == quad.normal]
        listed += [(quad, model.glow) for quad in kept]
        counts.append(len(kept))
    sizes = np.array(counts, np.int64)
    check_voxel_count(name, sizes[which].sum(), limit_mb)
    voxels, quads = expand_runs(sizes[which])
    quads += (np.cumsum(sizes) - sizes)[which][voxels]
    sides = np.array([0 if q.side is None else 1 << q.side for q, _ in listed[first:]], np.uint8)
    is_shown = sides[quads] & covered[voxels] == 0
    voxels, quads = voxels[is_shown], quads[is_shown]
    rings = np.array([_ring(quad) for quad, _ in listed[first:]], np.float32).reshape(-1, 4, 3)
    is_plain = (attributes ^ world.blocks.attributes[numbers][which]) & ~NEEDS_DETAIL != 0
    return rings[quads] + cells[voxels, None], first + quads, attributes[voxels], is_plain[voxels]


def _open_voxels(world: BrickSource, name: str, limit_mb: float) -> tuple[np.ndarray, ...]:
    """The cells, the attributes and the covered sides of the voxels that are not enclosed."""
    assert world.blocks
    parts, count = [(np.empty((0, 3), np.int32), np.empty(0, np.uint64), np.empty(0, np.uint8))], 0
    for listed in world.surface_nodes(0):
        for first in range(0, len(listed), BATCH):
            report("Meshing blocks", first / len(listed))
            cells, around = world.bricks_with_neighbours(keys := listed[first : first + BATCH])
            world.blocks.hide_covered(cells, around)
            places, sides = covered_sides(cells, around)
            places, sides = places[sides != 63], sides[sides != 63]
            bricks, within = np.divmod(places, BRICK_CELLS)
            corners = corners_of(0, keys)[np.searchsorted(around[:, 0], bricks)]
            offsets = within[:, None] >> np.array([0, 3, 6], np.int64) & 7
            parts.append((corners + offsets.astype(np.int32), cells.take(places), sides))
            check_voxel_count(name, (count := count + len(places)) * _VOXELS_PER_FACE, limit_mb)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _atlas(tiles: Sequence[Tile]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the pixels, the glowing pixels, and the (tiles, 4, 2) corners of the tiles."""
    keys = [(tile.texels.shape, tile.texels.tobytes()) for tile in tiles]
    distinct = dict(zip(keys, tiles, strict=True))
    numbers = {key: number for number, key in enumerate(distinct)}
    sizes = np.array([tile.texels.shape[::-1] for tile in distinct.values()], np.int64)
    corners, (width, height) = packed_rectangles(sizes + 2)
    texels = np.zeros((height, width), np.uint32)
    for tile, (x, y), (across, down) in zip(distinct.values(), corners, sizes, strict=True):
        texels[y : y + down + 2, x : x + across + 2] = np.pad(tile.texels[::-1], 1, "edge")
    pixels = texels.view(np.uint8).reshape(height, width, 4)
    glow_pixels = pixels[..., :3] * (pixels[..., 3:] == Finish.GLOWING)
    alphas = np.hstack([0, np.rint(255 * BLOCK_MATERIALS["alpha"][1:])]).astype(np.uint8)
    pixels[..., 3] = alphas[pixels[..., 3]]
    uvs = (corners[:, None] + 1 + np.abs(_RING - (0, 1)) * sizes[:, None]) / (width, height)
    return pixels, glow_pixels, uvs.astype(np.float32)[[numbers[key] for key in keys]]
