"""Turns a scene's bodies into tasks, and groups those by the structure that will hold them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import determinants
from ..base.progress import checkpoint, warn
from ..description import rays
from ..description.scene import Body, measure_together
from ..description.settings import VoxelSettings
from ..voxelizer.girth import find_slimmings, with_thin_coverage
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.uploaded_mesh import Slimming, UploadedMesh
from ..voxels.grid import Grid
from .instances import Instances, visibility_of
from .levels import pieces_of
from .real_mesh import RealMesh
from .reveal import RevealRule
from .tasks import VoxelizeTask


@dataclass(frozen=True, eq=False)
class Group:
    """Tasks whose voxels are merged into one structure, and where that is shown."""

    tasks: list[VoxelizeTask]
    instances: Instances
    is_world_grid: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    groups: dict[bytes, Group] = field(default_factory=dict)
    """The world grids come first, with the finest one that most rays see at their head."""
    settings: VoxelSettings = field(default_factory=lambda: VoxelSettings(1))
    body_tasks: dict[Body, list[VoxelizeTask]] = field(default_factory=dict)
    """The tasks of each body that is on world grids."""
    real_meshes: Sequence[RealMesh] = ()

    @cached_property
    def tasks(self) -> dict[bytes, VoxelizeTask]:
        """All tasks, by voxel key."""
        return {task.voxel_key: task for group in self.groups.values() for task in group.tasks}


@dataclass(frozen=True, eq=False)
class _Piece:
    """What one level shows of a body."""

    whole: Body
    level: int
    body: Body
    placed: PlacedMesh
    new_copies: np.ndarray | None = None
    is_whole: bool = True


class _WorldGrid(NamedTuple):
    """The key of a world grid: bodies share one only if all these fields are equal.

    A body that some rays do not see would otherwise take cells from its neighbours.
    """

    level: int
    own_size: float
    hidden_from: int
    visibility: int
    shape: int
    is_shaped_glass: bool

    @staticmethod
    def of(task: VoxelizeTask) -> "_WorldGrid":
        mask, size = visibility_of(task.body.visibility, task.emits), task.body.style.voxel_size
        hidden_from = (~mask & rays.ALL_RAYS).bit_count()
        is_glass = task.has_glass and task.shape > 0
        return _WorldGrid(task.level, size, hidden_from, mask, task.shape, is_glass)


def plan_tasks(
    bodies: Sequence[Body],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    last: Plan,
) -> Plan:
    """Plans the bodies' tasks, and reuses `last`'s for identical bodies. `meshes` are by digest."""
    measure_together(bodies)
    bodies = [body for body in bodies if has_surface(body, meshes[body.mesh.digest])]
    real_meshes = _real_meshes(bodies, settings, meshes, last)
    bodies = [body for body in bodies if not body.style.stays_mesh]
    known = last.body_tasks if last.settings == settings else {}
    on_grids: list[_Piece] = []
    instanced: dict[tuple[bytes, int], list[_Piece]] = defaultdict(list)
    for pieces in _pieces([body for body in bodies if body not in known], settings, meshes):
        for piece in pieces:
            is_instanced = piece.body.own_grid and not piece.placed.zone
            (instanced[piece.body.content_key, piece.level] if is_instanced else on_grids).append(
                piece
            )

    rules = _Rules(settings)
    body_tasks = {body: known[body] for body in bodies if body in known}
    for piece, slimming in zip(on_grids, _slimmings(on_grids, settings), strict=True):
        checkpoint()
        task = VoxelizeTask(
            piece.body,
            with_slimming(piece.placed, slimming),
            rules.of(piece.placed),
            densities=slimming.densities,
            level=piece.level,
            new_copies=piece.new_copies,
            shape=_shape_of(piece.body, settings),
            reveal=_reveal_rule(piece),
        )
        body_tasks.setdefault(piece.whole, []).append(task)
    merged: dict[_WorldGrid, list[VoxelizeTask]] = defaultdict(list)
    for body in bodies:
        for task in body_tasks.get(body, ()):
            merged[_WorldGrid.of(task)].append(task)
    groups = {
        repr(key).encode(): Group(merged[key], Instances.identity(key.visibility, key.shape), True)
        for key in sorted(merged)
    }
    instanced_groups = _instanced_groups(list(instanced.values()), settings, rules)
    groups |= {group.tasks[0].voxel_key: group for group in instanced_groups}
    if settings.shows_meshes:
        real_meshes += _proxies(groups.values(), Grid(settings.voxel_size))
    return Plan(groups, settings, body_tasks, real_meshes)


def _proxies(groups: Iterable[Group], grid: Grid) -> Iterator[RealMesh]:
    """The triangles that the camera sees in place of voxels."""
    for group, task in [(each, task) for each in groups for task in each.tasks]:
        for body in group.instances.renderables or [task.body]:
            assert isinstance(body, Body)
            body = body if task.new_copies is None else body.with_copies(task.new_copies)
            matrices = body.shown_matrices
            if not (body.visibility & rays.CAMERA and len(matrices)):
                continue
            cells = np.tile(np.eye(3), (len(matrices), 1, 1))
            if task.is_instanced:
                cells = (matrices[:, :3, :3] / task.placed.matrices[0].diagonal()[:3]).swapaxes(
                    1, 2
                )
            placed = PlacedMesh(task.placed.mesh, matrices, grid)
            yield RealMesh(body, placed, cells * task.placed.grid.voxel_size)


def _real_meshes(
    bodies: Sequence[Body],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    last: Plan,
) -> list[RealMesh]:
    known = {mesh.body: mesh for mesh in last.real_meshes if last.settings == settings}
    grid = Grid.checked(settings.voxel_size)
    return [
        known.get(body)
        or RealMesh(body, PlacedMesh(meshes[body.mesh.digest], body.shown_matrices, grid))
        for body in bodies
        if body.style.stays_mesh
    ]


def _shape_of(body: Body, settings: VoxelSettings) -> int:
    """The body's shape number. It is 0 where the camera sees triangles, as voxels only stand in."""
    return 0 if settings.shows_meshes else settings.shape_number(body.style.shape)


def _reveal_rule(piece: _Piece) -> RevealRule | None:
    if (reveal := piece.body.style.reveal) is None:
        return None
    size = piece.placed.grid.voxel_size / 2**piece.level
    if piece.is_whole:
        return RevealRule.of(reveal, piece.placed.matrices, size)
    return RevealRule.of(reveal, piece.whole.shown_matrices, size).for_pieces_of(piece.whole)


def _pieces(
    bodies: Sequence[Body], settings: VoxelSettings, meshes: Mapping[bytes, UploadedMesh]
) -> Iterator[list[_Piece]]:
    grid, cascades = Grid.checked(settings.voxel_size), settings.cascades
    boxes = np.reshape(np.array([body.bounds for body in bodies]), (-1, 2, 3))
    levels = cascades.levels(boxes)[1].tolist() if cascades else [0] * len(bodies)
    for body, coarsest in zip(bodies, levels, strict=True):
        checkpoint()
        mesh = meshes[body.mesh.digest]
        if cascades and coarsest and not body.style.voxel_size:
            pieces = list(
                pieces_of(body, mesh, cascades, thin=settings.thin or settings.has_true_surface)
            )
            yield [_Piece(body, *piece, is_whole=len(pieces) == 1) for piece in pieces]
        else:
            body_grid = Grid.checked(body.style.voxel_size) if body.style.voxel_size else grid
            yield [_Piece(body, 0, body, PlacedMesh(mesh, body.shown_matrices, body_grid))]


def _slimmings(pieces: Sequence[_Piece], settings: VoxelSettings) -> list[Slimming]:
    """Returns each piece's slimming. A split body is measured once, where its voxels are finest."""
    if not settings.keeps_proportions:
        return [Slimming()] * len(pieces)
    finest: dict[Body, PlacedMesh] = {}
    slimmings = find_slimmings(
        [finest.setdefault(p.whole, p.placed) if p.placed.zone else p.placed for p in pieces]
    )
    return (
        slimmings if settings.has_true_surface else [Slimming(each.densities) for each in slimmings]
    )


def with_slimming(placed: PlacedMesh, slimming: Slimming) -> PlacedMesh:
    if slimming.insets is None and slimming.rules is None:
        return placed
    # Two levels' solids could miss each other where they meet.
    rules = (with_thin_coverage(slimming) if placed.zone else slimming).rules
    return replace(placed, insets=slimming.insets, rules=rules)


class _Rules:
    """Fingerprints the settings and the grid together. Most bodies share one fingerprint."""

    def __init__(self, settings: VoxelSettings) -> None:
        self._options = (
            settings.thin,
            settings.keeps_proportions,
            settings.has_true_surface,
            settings.structure,
        )
        self._normal_error, self._by_grid = settings.normal_error, dict[Grid, bytes]()

    def of(self, placed: PlacedMesh) -> bytes:
        grid, zone = placed.grid, placed.zone
        if grid not in self._by_grid:
            self._by_grid[grid] = fingerprint(self._options, self._normal_error, grid)
        rules = self._by_grid[grid]
        return fingerprint(rules, zone.kept, zone.holes) if zone else rules


def _instanced_groups(
    lists: Sequence[list[_Piece]], settings: VoxelSettings, rules: _Rules
) -> Iterator[Group]:
    """Yields a group for each list, which holds the pieces that share one structure."""
    shared = []
    for pieces in lists:
        matrices, first = np.concatenate([p.body.shown_matrices for p in pieces]), pieces[0]
        if (has_volume := np.abs(determinants(matrices[:, :3, :3])) > 1e-24).any():
            scale = np.hstack([_shared_scale(matrices[has_volume]), 1])
            grid = Grid(first.placed.grid.voxel_size)
            placed = PlacedMesh(first.placed.mesh, np.diag(scale)[None], grid)
            piece = _Piece(first.whole, first.level, first.body, placed)
            shared.append((piece, [p.body for p in pieces], has_volume, matrices / scale))
    slimmings = _slimmings([piece for piece, *_ in shared], settings)
    for (piece, renderables, has_volume, matrices), slimming in zip(shared, slimmings, strict=True):
        task = VoxelizeTask(
            piece.body,
            with_slimming(piece.placed, slimming),
            rules.of(piece.placed),
            is_instanced=True,
            densities=slimming.densities,
            shape=_shape_of(piece.body, settings),
            reveal=_reveal_rule(piece),
        )
        shapes = [task.shape] * len(renderables)
        masks = [visibility_of(body.visibility, task.emits) for body in renderables]
        yield Group(
            [task], Instances.of(renderables, matrices, task.shaders, masks, shapes, has_volume)
        )


def has_surface(body: Body, mesh: UploadedMesh) -> bool:
    """Whether the body has anything to voxelize. Warns of skipped triangles and transforms."""
    mesh.warn_of_skipped_triangles(body.name)
    if len(body.shown_matrices) < len(body.matrices) and not np.isfinite(body.matrices).all():
        warn(f'"{body.name}": skipped, because its transform is not finite')
    return mesh.usable_count > 0 and body.bounds is not None


def _shared_scale(matrices: np.ndarray) -> np.ndarray:
    """(3,): the scale at which a mesh is voxelized for all its copies.

    It is rounded, so that a turn, which disturbs the last digits, voxelizes nothing.
    """
    scales = np.linalg.norm(matrices[:, :3, :3], axis=1)
    if np.allclose(scales, scales[0], rtol=1e-4, atol=0):
        return np.array([float(f"{scale * 1.0000123:.4g}") for scale in scales[0]])
    return np.asarray(2.0 ** np.round(np.log2(np.median(scales, axis=0)) + 0.01))
