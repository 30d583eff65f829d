"""Dims glowing voxels until they give the light that their triangles gave, in every direction.

A wire becomes a bar ten times as thick, and a ball a cube that is wider from some sides. So rays
measure how much of each is seen from far away, and the ratio goes into a table by direction.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..description import rays
from ..fingerprint import fingerprint
from ..geometry import boxes_of, enclosing_box, even_points
from ..progress import report
from ..structures.standalone import Tree
from ..voxels.grid import Grid
from .surroundings import (
    ALBEDO,
    MOST_TRIANGLES,
    Obstacle,
    Obstacles,
    Surroundings,
    Triangles,
    bounced_rays,
    content_key,
    occupancy,
)
from .tasks import VoxelizeTask

Gains = dict[bytes, np.ndarray]
"""By voxel key: (2, entries) float32, for the light that it gives and for how it looks."""
GAIN_SIDE = 9  # As in kernels/render/shading.h, which has the layout.
_POINT_COUNT = 192
_REACH = 4  # Voxels. Further off, what stands in the way does so for both alike.
_WIDE_AREA = 4096  # Cells. A glow of more, with little swelling, needs no table.
_LEAST_ROOM = 4
_MOST_AREA = 2e6
_NOISE = 0.07  # In the logarithm: a table that stays within this would only add noise.
_LOOKS_LIT = 0.25  # Where so much of it was in sight, it looks as bright as it did.
_BRIGHT = 4  # A radiance that looks lit in any view transform.
_OFF_SURFACE = 0.01


def _table_directions() -> np.ndarray:
    v, u = np.meshgrid(*[np.linspace(-1, 1, GAIN_SIDE)] * 2, indexing="ij")
    z = 1 - np.abs(u) - np.abs(v)
    x, y = (np.where(z < 0, np.copysign(1 - np.abs(b), a), a) for a, b in ((u, v), (v, u)))
    directions = np.stack([x, y, z], axis=-1).reshape(-1, 3)
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


_DIRECTIONS = _table_directions()


class GlowGains:
    def __init__(self) -> None:
        self._tables: dict[bytes, np.ndarray | None] = {}

    def update(self, obstacles: Obstacles) -> Gains:
        tasks = [task for task in obstacles.plan.tasks.values() if task.glows]
        tables, found, thin = {}, Gains(), obstacles.plan.settings.thin
        for index, task in enumerate(tasks):
            report("Measuring glow", index / len(tasks))
            margin = np.array([[-1], [1]], float) * (_REACH + 2) * task.placed.grid.voxel_size
            # Instances share their table, wherever they stand.
            near = [Obstacle(task, None)]
            if not task.is_instanced and task.body.bounds is not None:
                near = obstacles.near(task.body.bounds + margin, rays.SHADOW)
            key = fingerprint(task.coverage_key, content_key(near))
            is_known = key in self._tables
            table = tables[key] = (
                self._tables[key] if is_known else _table(task, near, margin, thin)
            )
            found |= {} if table is None else {task.voxel_key: _with_look(table, task)}
        self._tables = tables
        return found


def _with_look(table: np.ndarray, task: VoxelizeTask) -> np.ndarray:
    """Far brighter than white, a swollen glow may dim for the camera too. Its glare then stays."""
    light, in_sight = table
    dimmest = min(shader.row["emission"].max() for shader in task.shaders if shader.glows)
    least = _BRIGHT / max(dimmest, _BRIGHT)
    return np.array([light, in_sight * (2 * light).clip(least, 1)], np.float32)


def _table(
    task: VoxelizeTask, near: Sequence[Obstacle], margin: np.ndarray, thin: bool
) -> np.ndarray | None:
    grid, corners = task.placed.grid, _glowing_corners(task, None)
    size, box = grid.voxel_size, enclosing_box(boxes_of(corners)) if len(corners) else None
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    area = np.abs(normals).sum() / size**2
    if box is None or area > _MOST_AREA or task.placed.zone:
        return None
    leaves = occupancy(_glowing_corners(task, task.placed.insets), grid, box, thin=thin)
    if not leaves.count or (area > _WIDE_AREA and leaves.count < 1.1 * area):
        return None
    around, reach = Surroundings(near, box + margin, thin=thin, glowing=task), _REACH * size
    own_triangles, own_voxels = Triangles(corners), Tree(leaves)

    def to_triangles(origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others = around.triangles.distances(origins, directions, reach)
        return own_triangles.distances(origins, directions, 1e30), others

    points, areas = _points_on_triangles(corners, normals)
    sides, step = areas / np.linalg.norm(areas, axis=1, keepdims=True), _OFF_SURFACE * size
    fronts = slice(_POINT_COUNT)
    faces_itself = np.isfinite(
        own_triangles.distances((points + sides * step)[fronts], sides[fronts], 1e30)
    )
    if faces_itself.mean() > 0.9 and np.ptp(box, axis=0).min() >= _LEAST_ROOM * size:
        return None  # Inside a glowing room, only the radiance counts.
    # A side that rests on something gives no light.
    is_free = np.isinf(around.triangles.distances(points - sides * step, sides, 2 * step))
    of_mesh = _Flux(points[is_free], areas[is_free], size)
    of_mesh.trace(*to_triangles(*of_mesh.rays))
    gets_out = np.isinf(to_triangles(*of_mesh.bounced_rays())).all(axis=0)
    of_mesh.stopped *= gets_out.mean() if len(gets_out) else 0
    of_voxels = _Flux(*_points_on_faces(leaves.coords(), grid), size)
    of_voxels.trace(
        own_voxels.trace(*of_voxels.rays).distance,
        around.voxel_distances(*of_voxels.rays, reach),
    )
    table = _ratios(of_mesh, of_voxels)
    return None if np.abs(np.log(table + 1e-9)).mean() < _NOISE / 2 else table.astype(np.float32)


def _glowing_corners(task: VoxelizeTask, insets: np.ndarray | None) -> np.ndarray:
    """Of as many copies as can be measured. The rest are taken to be like them."""
    placed = task.placed
    triangles = placed.triangles[task.glows_at(placed.triangles)]
    matrices = placed.matrices[: max(MOST_TRIANGLES // 4 // max(len(triangles), 1), 1)][:256]
    if len(triangles) > 5 * MOST_TRIANGLES:
        return np.empty((0, 3, 3))
    return np.concatenate([placed.mesh.corners(triangles, matrix, insets) for matrix in matrices])


class _Flux:
    """What leaves a surface of radiance 1 in each direction of the table."""

    def __init__(self, points: np.ndarray, areas: np.ndarray, size: float) -> None:
        """`areas` are vectors, toward the side that each point shines to."""
        seen = np.einsum("di,ni->dn", _DIRECTIONS, areas)
        self._entries, which = np.nonzero(seen > 1e-6 * np.abs(seen).max(initial=0))
        lifted = points + areas * (_OFF_SURFACE * size / np.linalg.norm(areas, axis=1))[:, None]
        self.rays = lifted[which], _DIRECTIONS[self._entries]
        self._weights = seen[self._entries, which]

    def trace(self, to_itself: np.ndarray, to_others: np.ndarray) -> None:
        def total(is_counted: np.ndarray) -> np.ndarray:
            return np.bincount(self._entries, self._weights * is_counted, len(_DIRECTIONS)).astype(
                float
            )

        self.alone = total(np.isinf(to_itself))
        self.escaping = total(np.isinf(to_itself) & np.isinf(to_others))
        self._is_stopped = np.isinf(to_itself) & np.isfinite(to_others) & (to_others > 0)
        self.stopped, self._distances = total(self._is_stopped).sum(), to_others

    def bounced_rays(self) -> tuple[np.ndarray, np.ndarray]:
        return bounced_rays(*(array[self._is_stopped] for array in (*self.rays, self._distances)))


def _ratios(mesh: _Flux, voxels: _Flux) -> np.ndarray:
    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(a / np.maximum(b, 1e-300))

    alone = ratio(mesh.alone, voxels.alone)
    # Where no voxel is seen from afar, its light falls on what is beside it.
    trust = ratio(voxels.escaping, 0.1 * voxels.alone).clip(0, 1)
    # If voxels show what the triangles had enclosed, they are dark all over.
    was_open, is_open = (ratio(own.escaping.sum(), own.alone.sum()) for own in (mesh, voxels))
    shown = min(8 * was_open / is_open, 1) if is_open else 1
    light = trust * ratio(mesh.escaping, voxels.escaping) + (1 - trust) * alone * shown
    # Sunk into a ceiling, a voxel cannot light it. It makes up for what would have bounced.
    lost = ALBEDO * max(mesh.stopped - voxels.stopped * light.mean(), 0)
    light *= 1 + min(lost / max(mesh.escaping.sum(), 1e-300), 1)
    edge_on = 1e-3 * mesh.alone.max()
    in_sight = ratio(mesh.escaping + edge_on, mesh.alone + edge_on)
    look = trust * (in_sight / _LOOKS_LIT).clip(0, 1) + 1 - trust
    return np.array([light.clip(0, 16), look * shown])


def _points_on_triangles(corners: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sides glow. The fronts come first."""
    along, a, b = even_points(_POINT_COUNT, 3).T
    lengths = np.linalg.norm(normals, axis=1)
    # Sorted by the way they face, a few points stand well for all.
    order = np.lexsort(np.rint(2 * normals / np.maximum(lengths, 1e-300)[:, None]).T)
    running = np.cumsum(lengths[order], dtype=float)
    chosen = order[np.searchsorted(running, along * running[-1])]
    weights = np.column_stack([1 - np.sqrt(a), np.sqrt(a) * (1 - b), np.sqrt(a) * b])
    points = np.einsum("ni,nij->nj", weights, corners[chosen])
    areas = normals[chosen] / lengths[chosen, None] * (running[-1] / _POINT_COUNT)
    return np.concatenate([points, points]), np.concatenate([areas, -areas])


def _points_on_faces(cells: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    points, areas = map(np.concatenate, zip(*_open_faces(cells), strict=True))
    return points * grid.voxel_size + grid.origin, areas * grid.voxel_size**2


def _open_faces(cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Points on those that look each of the six ways, in cells."""
    along, *across = even_points(_POINT_COUNT // 3, 3).T
    steps = np.array([1 << 42, 1 << 21, 1], np.int64)
    keys = (cells.astype(np.int64) * steps).sum(axis=1)
    for axis in range(3):
        for side in (0, 1):
            faces = cells[~np.isin(keys + (2 * side - 1) * steps[axis], keys)]
            within = np.insert(np.column_stack(across), axis, side, axis=1)
            area = np.eye(3)[axis] * (2 * side - 1) * len(faces) / len(along)
            points = faces[(along * len(faces)).astype(np.int64)] + within
            yield points, np.broadcast_to(area, points.shape)
