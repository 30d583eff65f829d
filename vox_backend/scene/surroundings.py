"""A small part of the scene both as triangles and as voxels, so that rays can compare the two."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import (
    boxes_of,
    enclosing_box,
    even_points,
    overlapping,
    transformed,
    transformed_boxes,
)
from ..bodies.plan import Plan
from ..bodies.tasks import Kind, VoxelizeTask
from ..description import rays
from ..description.mesh import Mesh
from ..devices.cpu import host
from ..structures.bvh import build_wide_bvh
from ..structures.standalone import Tree
from ..voxelizer.placed_mesh import MeshBatch, PlacedMesh, Zone
from ..voxelizer.surface import rasterize
from ..voxelizer.uploaded_mesh import BLOCK_SIZE, upload_mesh
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves, sort_fragments

MOST_TRIANGLES = 100_000
"""Among more triangles than this, nothing is compared."""
ALBEDO = 0.7
"""The share of light that surroundings are taken to reflect."""
_MOST_INSTANCES = 32
_Part = tuple[VoxelizeTask, int | None]
"""A task, or the share of it that one bone carries."""


class Triangles:
    """A BVH of triangles on the CPU, for the distances of rays."""

    def __init__(self, corners: np.ndarray) -> None:
        """`corners` is (n, 3, 3). They are moved to the origin, where float32 is precise."""
        self._centre = np.median(corners[:, 0], axis=0) if len(corners) else np.zeros(3)
        self._corners = (corners - self._centre).astype(np.float32)
        self._tree = build_wide_bvh(host(), boxes_of(self._corners).astype(float))

    def distances(self, origins: np.ndarray, directions: np.ndarray, reach: float) -> np.ndarray:
        """Returns each ray's distance to its first triangle, or inf if none is within reach."""
        distances = np.full(len(origins), reach, np.float32)
        if len(self._corners):
            host().launch(
                "trace_triangles",
                len(origins),
                tree=self._tree,
                corners=self._corners,
                origins=host().upload(origins - self._centre, np.float32),
                directions=host().upload(directions, np.float32),
                distances=distances,
            )
        return np.where(distances < np.float32(reach), distances, np.inf)


def as_voxelized(
    placed: PlacedMesh, triangles: np.ndarray, matrix: np.ndarray, *, thin: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3, 3) corners of some triangles as the voxelizer has them, and their fill rules."""
    corners = placed.mesh.corners(triangles, matrix, placed.insets)
    rules = (
        np.full(len(triangles), thin, np.uint8) if placed.rules is None else placed.rules[triangles]
    )
    return corners[:, ::-1] if np.linalg.det(matrix[:3, :3]) < 0 else corners, rules


def occupancy(
    pieces: Sequence[tuple[np.ndarray, np.ndarray]], grid: Grid, box: np.ndarray
) -> Leaves:
    """The cells that the results of `as_voxelized` fill in and round the (2, 3) box."""
    corners, rules = map(np.concatenate, zip(*pieces, strict=True))
    device, rows = host(), np.arange(corners.size // 3, dtype=np.int32).reshape(-1, 3)
    mesh = upload_mesh(device, Mesh("Surroundings", corners.reshape(-1, 3), rows))
    cells = np.floor((box - grid.origin) / grid.voxel_size) + np.array([[-1], [2]], float)
    zone = Zone(cells.astype(np.int64)[None], share=0)
    if not mesh.usable_count:
        return Leaves(device, grid, np.empty(0, np.uint64), np.empty(0, np.uint64))
    fragments = rasterize(
        MeshBatch([PlacedMesh(mesh, np.eye(4)[None], grid, zone, rules=rules)]), thin=False
    )
    return sort_fragments(Leaves(device, grid, fragments.keys, fragments.masks))


@dataclass(frozen=True, eq=False)
class Obstacle:
    """One task in one place."""

    task: VoxelizeTask
    to_world: np.ndarray | None
    """(4, 4), from the space that its grid lies in. None on a world grid."""
    bone: int | None = None
    """Only the triangles that this bone carries count."""

    def triangles_in(self, box: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The matrix of each copy near the box, and its triangles there, in the grid's space."""
        placed, mesh = self.task.placed, self.task.placed.mesh
        boxes = transformed_boxes(mesh.bounds, placed.matrices)
        for matrix in placed.matrices[overlapping(boxes, box)]:
            blocks = transformed_boxes(mesh.block_boxes, matrix[None].repeat(len(mesh.blocks), 0))
            firsts = overlapping(blocks, box) * BLOCK_SIZE
            count = min(BLOCK_SIZE, len(mesh.mesh.triangles))
            triangles = (firsts[:, None] + np.arange(count, dtype=np.int64)).ravel()
            triangles = triangles[triangles < len(mesh.mesh.triangles)]
            if self.bone is not None and (joints := self.task.joints):
                strongest = joints.weights.bones[mesh.mesh.triangles[triangles], 0]
                triangles = triangles[(strongest == self.bone).any(axis=1)]
            with np.errstate(invalid="ignore"):
                corners = mesh.corners(triangles, matrix)
            near = overlapping(boxes_of(corners), box)
            yield matrix, triangles[near[np.isfinite(corners[near]).all(axis=(1, 2))]]


class Obstacles:
    """Finds what stands near a place."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[_Part], np.ndarray]:
        """For each task in each place: a box, a visibility, the part's number, and a matrix."""
        tasks, columns = list[_Part](), []
        for group in self.plan.groups.values():
            instances, first = group.instances, len(tasks)
            tasks += [(task, group.bone) for task in group.tasks]
            if group.is_world_grid:
                boxes = np.array([task.body.bounds for task in group.tasks])
                numbers = np.arange(first, len(tasks), dtype=np.int64)
            else:
                boxes = np.concatenate(
                    [
                        transformed_boxes(
                            t.placed.mesh.bounds, instances.matrices @ t.placed.matrices
                        )
                        for t in group.tasks
                    ]
                )
                numbers = np.arange(first, len(tasks), dtype=np.int64).repeat(len(instances))
            matrices = np.broadcast_to(instances.matrices, (len(boxes), 4, 4))
            columns.append(
                (boxes, np.broadcast_to(instances.visibility, len(boxes)), numbers, matrices)
            )
        boxes, visibility, numbers, matrices = map(np.concatenate, zip(*columns, strict=True))
        return boxes, visibility, numbers, tasks, matrices

    def voxel_size_at(self, point: np.ndarray) -> float:
        """Returns the voxel size at a point: the scene's, or a nearby object's larger one."""
        sizes = [self.plan.settings.voxel_size * 2.0 ** self._levels(np.array([point, point]))[0]]
        for size in self._object_voxel_sizes:
            near = self.near(box_around(point[None], size), rays.ALL_RAYS)
            sizes += [size] * any(item.task.body.style.voxel_size == size for item in near)
        return max(sizes)

    @cached_property
    def _object_voxel_sizes(self) -> set[float]:
        return {task.body.style.voxel_size for task in self.plan.tasks.values()} - {0}

    def _levels(self, box: np.ndarray) -> range:
        cascades = self.plan.settings.cascades
        finest, coarsest = np.ravel(cascades.levels(box[None])).tolist() if cascades else (0, 0)
        return range(finest, coarsest + 1)

    def near(self, box: np.ndarray, ray_type: int) -> list[Obstacle]:
        """Returns the obstacles in a box that stop rays of this type.

        Of a body in pieces, only the finest that the box meets are returned.
        """
        if not self.plan.groups:
            return []
        boxes, visibility, numbers, tasks, matrices = self._index
        hits = overlapping(boxes, box)
        hits, level = hits[visibility[hits] & ray_type != 0], self._levels(box)[0]
        candidates = [(*tasks[numbers[row]], row) for row in hits.tolist()]
        return [
            Obstacle(task, matrices[row] if task.is_attached else None, bone)
            for task, bone, row in candidates
            if not task.placed.zone or task.level == level
        ]


def content_key(obstacles: Sequence[Obstacle]) -> bytes:
    return fingerprint([(item.task.coverage_key, item.to_world, item.bone) for item in obstacles])


class Surroundings:
    """The triangles and voxels in a box.

    Cut-outs are left out. Sparse voxels are too, though their triangles count.
    """

    def __init__(
        self,
        obstacles: Sequence[Obstacle],
        box: np.ndarray,
        *,
        thin: bool,
        is_left_out: Callable[[VoxelizeTask, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """`is_left_out` marks more of a task's triangles that are not to count."""
        count = 0
        self._solids: dict[tuple[Grid, int], list[tuple[np.ndarray, np.ndarray]]] = defaultdict(
            list
        )
        self._spaces: dict[int, tuple[np.ndarray, np.ndarray]] = {-1: (np.eye(4), box)}
        """The matrix into each obstacle's local space, and the box there. -1 is world space."""
        corners = [np.empty((0, 3, 3))]
        for number, item in enumerate(obstacles):
            task, placed = item.task, item.task.placed
            space = -1 if item.to_world is None else number
            if item.to_world is not None:
                if len(self._spaces) > _MOST_INSTANCES:
                    continue
                to_local = np.linalg.inv(item.to_world)
                self._spaces[space] = to_local, transformed_boxes(box, to_local[None])[0]
            found = [pair for pair in item.triangles_in(self._spaces[space][1]) if len(pair[1])]
            if not found and space >= 0:  # Each bone has its whole body's box.
                del self._spaces[space]
            for matrix, triangles in found:
                if (count := count + len(triangles)) > MOST_TRIANGLES:
                    self._solids.clear()
                    self.corners = corners[0]
                    return
                kinds = task.kinds_of(triangles)
                blocks = (kinds != Kind.CUT_OUT) & (kinds != Kind.INVISIBLE)
                if is_left_out:
                    blocks &= ~is_left_out(task, triangles)
                if (is_solid := blocks & (kinds != Kind.SPARSE)).any():
                    solid = as_voxelized(placed, triangles[is_solid], matrix, thin=thin)
                    self._solids[placed.grid, space].append(solid)
                to_world = matrix if item.to_world is None else item.to_world @ matrix
                corners.append(placed.mesh.corners(triangles[blocks], to_world))
        self.corners = np.concatenate(corners)

    @cached_property
    def triangles(self) -> Triangles:
        return Triangles(self.corners)

    def solids(self) -> Iterator[tuple[Grid, np.ndarray, np.ndarray, np.ndarray]]:
        """Each grid, the matrix into its space, and there the corners and rules of triangles."""
        for (grid, space), pieces in self._solids.items():
            corners, rules = map(np.concatenate, zip(*pieces, strict=True))
            yield grid, self._spaces[space][0], corners, rules

    @cached_property
    def _trees(self) -> list[tuple[Tree, np.ndarray]]:
        trees = []
        for (grid, space), pieces in self._solids.items():
            to_local, box = self._spaces[space]
            leaves = occupancy(pieces, grid, box)
            trees.append((Tree(leaves), to_local))
        return trees

    def voxel_distances(
        self, origins: np.ndarray, directions: np.ndarray, reach: float
    ) -> np.ndarray:
        """As `Triangles.distances`; 0 for a ray that starts in a voxel."""
        nearest = np.full(len(origins), np.inf)
        for tree, to_local in self._trees:
            turned = np.einsum("ij,nj->ni", to_local[:3, :3], directions)
            np.minimum(
                nearest, tree.trace(transformed(to_local, origins), turned).distance, out=nearest
            )
        return np.where(nearest < reach, nearest, np.inf)


def box_around(points: np.ndarray, margin: float) -> np.ndarray:
    return np.asarray(enclosing_box(np.stack([points - margin, points + margin], axis=1)))


def bounced_rays(
    origins: np.ndarray, directions: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From just before where each of these rays has ended, one that goes roughly back."""
    heights, turns = even_points(len(origins) or 1, 3)[: len(origins), 1:].T
    heights, turns = 2 * heights - 1, 2 * np.pi * turns
    radii = np.sqrt(1 - heights**2)
    back = (
        0.99 * np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights]) - directions
    )
    ends = origins + directions * (0.9 * distances[:, None])
    return ends, back / np.linalg.norm(back, axis=1, keepdims=True)
