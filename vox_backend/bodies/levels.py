"""Shares a body out among the cascades' levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.geometry import boxes_of, cofactors, transformed_boxes
from ..description.cascades import Cascades
from ..description.scene import Body
from ..voxelizer.placed_mesh import LONGEST_SIDE, PlacedMesh, Zone
from ..voxelizer.subdivision import subdivided
from ..voxelizer.uploaded_mesh import UploadedMesh, upload_mesh

_WHOLE_SIDE = 64  # Cells. A body this small has one size all over.
WHOLE_FILLED_CELLS = 1 << 25  # A piece has no inside, so glass is kept whole while that is cheap.
_FINELY_WEIGHED_COPIES = 4


def pieces_of(
    body: Body, mesh: UploadedMesh, cascades: Cascades, *, thin: bool
) -> Iterator[tuple[int, Body, PlacedMesh, np.ndarray]]:
    """Yields each level, the copies that it shows, and a mask of those that no finer level has."""
    boxes = transformed_boxes(mesh.bounds, body.shown_matrices)
    finest, coarsest = cascades.levels(boxes)
    sides = np.ptp(boxes, axis=1) / (cascades.voxel_size * 2.0 ** finest[:, None])
    may_be_whole = (sides.max(axis=1) <= _WHOLE_SIDE) | (finest == coarsest)
    if body.solid or any(material.has_glass for material in body.slot_materials):
        may_be_whole |= (sides + 8).prod(axis=1) <= WHOLE_FILLED_CELLS
    is_split = not may_be_whole.all()
    if is_split and (is_huge := sides.max(axis=1) > LONGEST_SIDE).any():
        mesh = _within_range(mesh, body.shown_matrices[is_huge], cascades)
        body = replace(body, mesh=mesh.mesh)
    spans = _TriangleLevels(mesh, body.shown_matrices, cascades) if is_split else None
    last = coarsest if is_split else finest
    for level in range(int(finest.min()), int(last.max()) + 1):
        if not (is_shown := (finest <= level) & (level <= last)).any():
            continue
        shown, grid = body.with_copies(is_shown), cascades.grid(level)
        placed = PlacedMesh(mesh, shown.shown_matrices, grid)
        if spans:
            # Thin coverage holds only part of a surface, so levels must overlap to seal it.
            holes = cascades.holes(level, overlap=int(thin))
            share = share_of_level(mesh, shown.shown_matrices, cascades, level)
            zone = Zone(cascades.cells(level), holes, share)
            placed = replace(placed, zone=zone, selection=spans.triangles_on(level))
        yield level, shown, placed, finest[is_shown] == level


def share_of_level(
    mesh: UploadedMesh, matrices: np.ndarray, cascades: Cascades, level: int
) -> float:
    """About how much of the copies' surface the level holds."""
    is_fine = len(matrices) <= _FINELY_WEIGHED_COPIES
    blocks = mesh.blocks[mesh.blocks[:, 4] > 0] if is_fine else mesh.measures[None]
    matrices, blocks = matrices.repeat(len(blocks), axis=0), np.tile(blocks, (len(matrices), 1))
    areas = (np.abs(cofactors(matrices[:, :3, :3])).sum(axis=1) * blocks[:, :3]).sum(axis=1)
    shares = cascades.shares(transformed_boxes(blocks[:, 5:].reshape(-1, 2, 3), matrices), level)
    return float((areas * shares).sum() / max(areas.sum(), 1e-300))


class _TriangleLevels:
    """The triangles that each level can show. A mesh with several copies is not sorted."""

    def __init__(self, mesh: UploadedMesh, matrices: np.ndarray, cascades: Cascades) -> None:
        self._triangles = triangles = mesh.usable_triangles
        self._finest = self._coarsest = None
        if len(matrices) > 1:
            return
        boxes = transformed_boxes(mesh.block_boxes, matrices.repeat(len(mesh.blocks), axis=0))
        finest, coarsest = (
            mesh.by_triangle(levels.astype(np.int8))[triangles] for levels in cascades.levels(boxes)
        )
        # A block that lies in one or two levels is not worth a closer look.
        if len(doubtful := np.flatnonzero(coarsest > finest + 1)):
            corners = mesh.corners(triangles[doubtful], matrices[0])
            finest[doubtful], coarsest[doubtful] = cascades.levels(boxes_of(corners))
        self._finest, self._coarsest = finest, coarsest

    def triangles_on(self, level: int) -> np.ndarray | None:
        if self._finest is None or self._coarsest is None:
            return None
        return np.asarray(self._triangles[(self._finest <= level) & (level <= self._coarsest)])


def _within_range(mesh: UploadedMesh, matrices: np.ndarray, cascades: Cascades) -> UploadedMesh:
    """Subdivides triangles, like an endless floor's, that reach beyond the finest grid's range."""

    def is_too_large(boxes: np.ndarray) -> np.ndarray:
        is_large, is_finite = np.zeros(len(boxes), bool), np.isfinite(boxes).all(axis=(1, 2))
        for matrix in matrices:
            placed = transformed_boxes(
                boxes[is_finite], matrix[None].repeat(len(boxes), 0)[is_finite]
            )
            longest = LONGEST_SIDE * cascades.voxel_size * 2.0 ** cascades.levels(placed)[0]
            is_large[is_finite] |= (placed[:, 1] - placed[:, 0]).max(axis=1, initial=0) > longest
        return is_large

    doubtful = np.flatnonzero(mesh.by_triangle(is_too_large(mesh.block_boxes)))
    if not is_too_large(boxes_of(mesh.mesh.vertices[mesh.mesh.triangles[doubtful]])).any():
        return mesh
    cut = subdivided(mesh.mesh, lambda corners: is_too_large(boxes_of(corners)))
    return upload_mesh(mesh.device, cut)
