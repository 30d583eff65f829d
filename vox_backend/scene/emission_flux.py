"""Compares the light that leaves emissive triangles with that of their voxels, by direction."""

from collections.abc import Iterator

import numpy as np

from ..base.geometry import boxes_of, enclosing_box, even_points
from ..structures.standalone import Tree
from ..voxels.grid import Grid, covered_faces
from ..voxels.leaves import Leaves
from .surroundings import ALBEDO, Surroundings, Triangles, bounced_rays

GAIN_SIDE = 9  # As in kernels/render/shading.h, which has the layout.
_POINT_COUNT = 192
REACH = 4  # Voxels. Further off, what stands in the way blocks mesh and voxels alike.
_LEAST_ROOM = 4
_LOOKS_LIT = 0.25  # With this share in sight, an emitter looks as bright as it did.
_OFF_SURFACE = 0.01


def _table_directions() -> np.ndarray:
    v, u = np.meshgrid(*[np.linspace(-1, 1, GAIN_SIDE)] * 2, indexing="ij")
    z = 1 - np.abs(u) - np.abs(v)
    x, y = (np.where(z < 0, np.copysign(1 - np.abs(b), a), a) for a, b in ((u, v), (v, u)))
    directions = np.stack([x, y, z], axis=-1).reshape(-1, 3)
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


_DIRECTIONS = _table_directions()


def gains_by_area(normals: np.ndarray, leaves: Leaves) -> np.ndarray:
    """Returns a table of gains from the projected areas of triangles and voxels, without rays."""
    lengths = np.linalg.norm(normals, axis=1)
    # Of a closed surface, one sees only the half that faces this way.
    seen = (1 + np.linalg.norm(normals.sum(axis=0)) / lengths.sum()) / 2
    mesh = seen * np.abs(np.einsum("di,ni->dn", _DIRECTIONS, normals)).sum(axis=1)
    cells = leaves.coords().astype(np.int64)
    shadows = [len(np.unique((cells[:, axis - 1] << 32) + cells[:, axis - 2])) for axis in range(3)]
    light = mesh / (np.abs(_DIRECTIONS) * shadows).sum(axis=1) / leaves.grid.voxel_size**2
    return np.array([light.clip(0, 1.5), *np.ones((2, len(light)))])


def gains_by_rays(
    corners: np.ndarray, normals: np.ndarray, leaves: Leaves, around: Surroundings
) -> np.ndarray | None:
    """Returns a table of gains from the rays that get out, or None for an emissive room."""
    grid, size, box = leaves.grid, leaves.grid.voxel_size, enclosing_box(boxes_of(corners))
    reach = REACH * size
    emitter_triangles, emitter_voxels = Triangles(corners), Tree(leaves)

    def to_triangles(origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others = around.triangles.distances(origins, directions, reach)
        return emitter_triangles.distances(origins, directions, 1e30), others

    points, areas = _points_on_triangles(corners, normals)
    sides, step = areas / np.linalg.norm(areas, axis=1, keepdims=True), _OFF_SURFACE * size
    fronts = slice(_POINT_COUNT)
    faces_itself = np.isfinite(
        emitter_triangles.distances((points + sides * step)[fronts], sides[fronts], 1e30)
    )
    if faces_itself.mean() > 0.9 and np.ptp(box, axis=0).min() >= _LEAST_ROOM * size:
        return None  # Inside an emissive room, only the radiance counts.
    # A side that rests on something gives no light.
    is_free = np.isinf(around.triangles.distances(points - sides * step, sides, 2 * step))
    is_free |= is_free.mean() < 0.1  # But a decal that lies in a wall is meant to be seen.
    of_mesh = _Flux(points[is_free], areas[is_free], size)
    of_mesh.trace(*to_triangles(*of_mesh.rays))
    gets_out = np.isinf(to_triangles(*of_mesh.bounced_rays())).all(axis=0)
    of_mesh.stopped *= gets_out.mean() if len(gets_out) else 0
    of_voxels = _Flux(*_points_on_faces(leaves.coords(), grid), size)
    of_voxels.trace(
        emitter_voxels.trace(*of_voxels.rays).distance,
        around.voxel_distances(*of_voxels.rays, reach),
    )
    ahead, behind = (
        around.triangles.distances(points + way * step, way, size / 2) for way in (sides, -sides)
    )
    is_lit = _lit_sides(areas, np.isfinite(ahead) & np.isinf(behind))
    return np.array([*_ratios(of_mesh, of_voxels), is_lit])


def _lit_sides(areas: np.ndarray, is_backed: np.ndarray) -> np.ndarray:
    """By direction: whether a face that looks that way glows. One behind a screen must not."""
    seen = np.einsum("di,ni->dn", _DIRECTIONS, areas).clip(0, None)
    return np.asarray((seen * is_backed).sum(axis=1) <= 0.95 * seen.sum(axis=1) + 1e-3 * seen.max())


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
    was_open, is_open = (ratio(flux.escaping.sum(), flux.alone.sum()) for flux in (mesh, voxels))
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
    """Returns sample points and their area vectors. Both sides emit, and the fronts come first."""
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
    """Yields sample points and area vectors, in cells, for the open faces of each direction."""
    along, *across = even_points(_POINT_COUNT // 3, 3).T
    is_covered = covered_faces(cells, cells)
    for axis in range(3):
        for side in (0, 1):
            faces = cells[~is_covered[:, axis, side]]
            within = np.insert(np.column_stack(across), axis, side, axis=1)
            area = np.eye(3)[axis] * (2 * side - 1) * len(faces) / len(along)
            points = faces[(along * len(faces)).astype(np.int64)] + within
            yield points, np.broadcast_to(area, points.shape)
