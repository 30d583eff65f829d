"""Turns a scene's bodies into tasks, and says which structure will hold each."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.progress import checkpoint, warn
from ..description import rays
from ..description.expression import is_all
from ..description.scene import Body
from ..description.settings import VoxelSettings
from ..motion.attach import Attached
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.grid import Grid
from .groups import Group, own_grids, world_grids
from .levels import pieces_of
from .objects import renderable_key
from .real_mesh import RealMesh
from .reveal import RevealRule
from .tasks import Rules, VoxelizeTask, girths_of, shape_of


@dataclass(frozen=True, eq=False)
class Plan:
    groups: dict[bytes, Group] = field(default_factory=dict)
    """The world grids come first, with the finest one that most rays see at their head."""
    settings: VoxelSettings = field(default_factory=lambda: VoxelSettings(1))
    body_tasks: dict[Body, list[VoxelizeTask]] = field(default_factory=dict)
    """The tasks of each body that is on world grids."""
    real_meshes: Sequence[RealMesh] = ()
    attached: Sequence[Attached] = ()
    attached_tasks: dict[Hashable, VoxelizeTask] = field(default_factory=dict)
    """The tasks of those, by all that they are made from."""

    @cached_property
    def tasks(self) -> dict[bytes, VoxelizeTask]:
        """All tasks, by voxel key."""
        return {task.voxel_key: task for group in self.groups.values() for task in group.tasks}


class _Piece(NamedTuple):
    """What one level shows of a body."""

    whole: Body
    level: int
    body: Body
    placed: PlacedMesh
    new_copies: np.ndarray | None = None
    is_whole: bool = True


def plan_tasks(
    loose: Sequence[Body],
    attached: Sequence[Attached],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    last: Plan,
) -> Plan:
    """Plans the bodies' tasks, and reuses `last`'s where it can. `meshes` are by digest."""
    last = last if last.settings == settings else Plan()
    loose = [body for body in loose if has_surface(body, meshes[body.mesh.digest])]
    attached = [item for item in attached if has_surface(item.body, meshes[item.body.mesh.digest])]
    real_meshes = _real_meshes(loose, settings, meshes, last)
    loose = [body for body in loose if not body.style.stays_mesh]
    body_tasks = _world_tasks(loose, settings, meshes, last.body_tasks)
    on_grids = [task for body in loose for task in body_tasks.get(body, ())]
    keys = [_key_of(item) for item in attached]
    tasks = _own_tasks(
        dict(zip(keys, attached, strict=True)), settings, meshes, last.attached_tasks
    )
    own_tasks = [tasks[key] for key in keys]
    if settings.shows_meshes:
        real_meshes += _proxies(on_grids, attached, own_tasks, Grid(settings.voxel_size))
    groups = world_grids(on_grids) | own_grids(attached, own_tasks)
    return Plan(groups, settings, body_tasks, real_meshes, attached, tasks)


def _world_tasks(
    bodies: Sequence[Body],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    known: Mapping[Body, list[VoxelizeTask]],
) -> dict[Body, list[VoxelizeTask]]:
    pieces = list(_pieces([body for body in bodies if body not in known], settings, meshes))
    # A split body is measured once, where its voxels are finest.
    finest: dict[Body, PlacedMesh] = {}
    measured = [finest.setdefault(p.whole, p.placed) if p.placed.zone else p.placed for p in pieces]
    tasks, rules = {body: known[body] for body in bodies if body in known}, Rules(settings)
    for piece, girths in zip(pieces, girths_of(measured, settings), strict=True):
        checkpoint()
        task = VoxelizeTask(
            piece.body,
            piece.placed,
            rules.of(piece.placed),
            girths=girths,
            level=piece.level,
            new_copies=piece.new_copies,
            shape=shape_of(piece.body, settings),
            reveal=_reveal_rule(piece),
        )
        tasks.setdefault(piece.whole, []).append(task)
    return tasks


def _is_instanced(item: Attached) -> bool:
    """Whether objects may share the voxels. If not, those can hold what is one object's own."""
    body = item.body
    # Each bone of a glowing body is a light, and so has to be an object.
    is_lights = item.joints and not all(is_all(m.emission, 0) for m in body.materials)
    return bool(
        len(body.shown_matrices) > 1
        or is_lights
        or item.piece
        or item.is_common
        or not (item.assembly or body.properties)
    )


def _key_of(item: Attached) -> Hashable:
    body = item.body
    own = (
        None
        if _is_instanced(item)
        else (renderable_key(body), fingerprint(*body.shown_properties.items()))
    )
    return body.content_key, item.to_lattice.tobytes(), item.voxel_size, item.joints, own


def _own_tasks(
    items: Mapping[Hashable, Attached],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    known: Mapping[Hashable, VoxelizeTask],
) -> dict[Hashable, VoxelizeTask]:
    new = {
        key: PlacedMesh(
            meshes[item.body.mesh.digest], item.to_lattice[None], Grid.checked(item.voxel_size)
        )
        for key, item in items.items()
        if key not in known
    }
    tasks, rules = {key: known[key] for key in items if key in known}, Rules(settings)
    for (key, placed), girths in zip(
        new.items(), girths_of([*new.values()], settings), strict=True
    ):
        checkpoint()
        item = items[key]
        reveal = item.body.style.reveal
        rule = RevealRule.upright(reveal, item.to_lattice, item.voxel_size) if reveal else None
        tasks[key] = VoxelizeTask(
            item.body,
            placed,
            rules.of(placed),
            is_attached=True,
            is_instanced=_is_instanced(item),
            joints=item.joints,
            girths=girths,
            shape=shape_of(item.body, settings),
            reveal=rule,
        )
    return tasks


def _proxies(
    on_grids: Sequence[VoxelizeTask],
    attached: Sequence[Attached],
    own_tasks: Sequence[VoxelizeTask],
    grid: Grid,
) -> Iterator[RealMesh]:
    """The triangles that the camera sees in place of voxels."""
    shown = []
    for task in on_grids:
        body = task.body if task.new_copies is None else task.body.with_copies(task.new_copies)
        # Its voxels stand still within a step of the shutter, and it must stay with them.
        body = body if body.trail is None else replace(body, trail=None)
        shown.append((body, task, np.tile(np.eye(3), (len(body.shown_matrices), 1, 1))))
    for item, task in zip(attached, own_tasks, strict=True):
        to_world = item.body.shown_matrices @ np.linalg.inv(item.to_lattice)
        shown.append((item.body, task, to_world[:, :3, :3].swapaxes(1, 2)))
    for body, task, axes in shown:
        if body.visibility & rays.CAMERA and len(axes):
            placed = PlacedMesh(task.placed.mesh, body.shown_matrices, grid)
            yield RealMesh(body, placed, axes * task.placed.grid.voxel_size)


def _real_meshes(
    bodies: Sequence[Body],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    last: Plan,
) -> list[RealMesh]:
    known = {mesh.body: mesh for mesh in last.real_meshes}
    grid = Grid.checked(settings.voxel_size)
    return [
        known.get(body)
        or RealMesh(body, PlacedMesh(meshes[body.mesh.digest], body.shown_matrices, grid))
        for body in bodies
        if body.style.stays_mesh
    ]


def _reveal_rule(piece: _Piece) -> RevealRule | None:
    if (reveal := piece.body.style.reveal) is None:
        return None
    size = piece.placed.grid.voxel_size / 2**piece.level
    if piece.is_whole:
        return RevealRule.of(reveal, piece.placed.matrices, size)
    return RevealRule.of(reveal, piece.whole.shown_matrices, size).for_pieces_of(piece.whole)


def _pieces(
    bodies: Sequence[Body], settings: VoxelSettings, meshes: Mapping[bytes, UploadedMesh]
) -> Iterator[_Piece]:
    grid, cascades = Grid.checked(settings.voxel_size), settings.cascades
    levels = [0] * len(bodies)
    if cascades:
        boxes = np.reshape(np.array([body.bounds for body in bodies]), (-1, 2, 3))
        levels = cascades.levels(boxes)[1].tolist()
    for body, coarsest in zip(bodies, levels, strict=True):
        mesh = meshes[body.mesh.digest]
        if cascades and coarsest and not body.style.voxel_size:
            checkpoint()
            pieces = list(
                pieces_of(body, mesh, cascades, thin=settings.thin or settings.has_true_surface)
            )
            yield from (_Piece(body, *piece, is_whole=len(pieces) == 1) for piece in pieces)
        else:
            body_grid = Grid.checked(body.style.voxel_size) if body.style.voxel_size else grid
            yield _Piece(body, 0, body, PlacedMesh(mesh, body.shown_matrices, body_grid))


def has_surface(body: Body, mesh: UploadedMesh) -> bool:
    """Whether the body has anything to voxelize. Warns of skipped triangles and transforms."""
    mesh.warn_of_skipped_triangles(body.name)
    if len(body.shown_matrices) < len(body.matrices) and not np.isfinite(body.matrices).all():
        warn(f'"{body.name}": skipped, because its transform is not finite')
    return mesh.usable_count > 0 and body.bounds is not None
