"""Decides which bodies keep their voxels, and puts those on grids of their own."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.frame_cache import FrameCache
from ..base.geometry import point_keys, scales_of, with_volume
from ..description.mesh import Mesh
from ..description.rest import Rest, matched
from ..description.scene import Body
from ..description.settings import VoxelSettings
from ..lettering.cubes import may_be_lettering
from ..voxels.runs import split_runs
from .hinting import hints, is_still_lettering, lettered, needs_own_grid, shifted, to_world_cells
from .joints import Joints
from .lattice import Lattice, cube_edge, fit_lattice
from .pieces import rigid_fits
from .skinning import at_rest, with_values_of
from .tracks import Tracker, carrier_scales, may_have_own_grid
from .world_inputs import with_world_inputs

MOST_AREA, _LONGEST_SIDE = 8e6, 1 << 16
"""In cells. A larger body stays on the world grids, where its far parts are coarser."""
# In cells. Voxels so fine do not boil to the eye, and a smooth bend suits them better.
_MOST_SKINNED_AREA, _MOST_SKINNED_BOX = 4e5, 3e7
_STILL = 1 / 32  # In voxels: a vertex that has moved less has not moved.
_FINEST_CUBES = 1 / 8  # In voxels.
_MOST_GROWTH = 2  # A copy that outgrows its largest known scale by so much gets new voxels.
_FEW_USERS = 4  # The objects of a mesh with more share its voxels, whatever else they could.
# Each speck would be a whole cell to rays. On the world grid, those of one cell become one.
_CROWD, _COPIES_PER_CELL = 64, 3
_IDENTITY = np.eye(4)


@dataclass(frozen=True, eq=False, kw_only=True)
class Attached:
    """Copies of a mesh, or of a piece of it, whose voxels move with them."""

    body: Body
    """Its mesh is the one to voxelize, and all of its copies are shown."""
    to_lattice: np.ndarray
    """(4, 4), from object space into the space that its grid lies in."""
    voxel_size: float
    assembly: Hashable | None = None
    """Equal for the bodies that share a grid."""
    joints: Joints | None = None
    piece: int = 0
    is_common: bool = False
    """Whether many objects have its mesh."""

    def poses(self, bone: int | None) -> np.ndarray:
        """(copies, keys, 4, 4), from the space of its grid to the world."""
        poses, skin = self.body.shown_poses, self.body.skin
        if bone is not None and skin:
            poses = poses @ (skin.bones[bone] if skin.trail is None else skin.trail[bone])
        return np.asarray(poses @ np.linalg.inv(self.to_lattice))


class Attacher:
    """Attaches the bodies of one frame after another. It keeps what the last frame has used."""

    def __init__(self) -> None:
        self._cache = FrameCache()

    def attach(
        self, bodies: Sequence[Body], settings: VoxelSettings
    ) -> tuple[list[Body], list[Attached]]:
        """Returns what stays on the world grids or stays a mesh, and what has its own grid."""
        self._cache.next_frame()
        self._settings = settings
        known = matched(bodies, settings.rests.by_name)
        if settings.is_fitted and settings.has_true_surface:
            bodies = list(map(self._with_own_cubes, bodies, known))
        bodies = [replace(b, own_grid=True) if needs_own_grid(b, settings) else b for b in bodies]
        rests = _completed(dict(zip(bodies, known, strict=True)), settings.attaches)
        every = list(dict.fromkeys([*settings.rests.by_name.values(), *rests.values()]))
        users = Counter(rest.body.mesh.digest for rest in every)
        self._common = {digest for digest, count in users.items() if count > _FEW_USERS}
        self._assemblies = _assemblies([r for r in every if r.body.mesh.digest not in self._common])
        loose, attached = list[Body](), list[Attached]()
        for body in bodies:
            if (rest := rests.get(body)) is None or body.bounds is None:
                loose.append(body)
                continue
            if rest.pieces is not None and self._is_split(body, rest):
                body, pieces = self._split(body, rest)
                attached += pieces
            is_attached = body.own_grid or (rest.moves and not self._is_crowd(body, rest))
            parts = list(self._attached(body, rest)) if is_attached else []
            if parts and all(parts):
                attached += filter(None, parts)
            else:
                loose.append(body)
        if settings.has_true_surface:
            fixed = [item.body for item in attached if item.body.own_grid]
            shifts = hints([*loose, *fixed], settings.voxel_size)
            loose = [self._hinted(body, shifts.get(body)) for body in loose]
            attached = list(map(_lettered, attached))
        return loose, attached

    def _is_crowd(self, body: Body, rest: Rest) -> bool:
        """Whether the copies are specks, of which many share each cell."""
        if len(rest.places) < _CROWD:
            return False
        size = self._voxel_size(body, rest)

        def is_crowd() -> bool:
            sides = np.ptp(rest.body.mesh.used_points, axis=1) * np.median(rest.scales, axis=0)
            cells = np.unique(point_keys(np.floor(rest.places / size)))
            return bool(sides.max() < size and len(rest.places) > _COPIES_PER_CELL * len(cells))

        return self._cache.get((rest, size, "crowd"), is_crowd)

    def _hinted(self, body: Body, shift: np.ndarray | None) -> Body:
        if shift is not None:
            body = self._cache.get((body, shift.tobytes()), partial(shifted, body, shift))
        if not is_still_lettering(body, self._settings):
            return body
        to_cells = to_world_cells(body, self._settings)
        return self._cache.get((body, to_cells.tobytes()), partial(lettered, body, to_cells))

    def _with_own_cubes(self, body: Body, rest: Rest | None) -> Body:
        """Gives a mesh that is built of cubes a grid of those, or of a whole number to each."""
        mesh, style = (rest.body if rest else body).mesh, body.style
        if body.cube_edge or style.voxel_size or style.stays_mesh or body.bounds is None:
            return body
        if not (edge := self._cache.get((mesh.digest, "cubes"), partial(cube_edge, mesh))):
            return body
        is_plain = self._cache.get((body.content_key, "plain"), partial(_has_plain_faces, body))
        if body.is_animated:  # Its scale may change, and its voxels must not.
            return (
                replace(body, own_grid=True, cube_edge=edge)
                if is_plain and may_have_own_grid(body, self._settings.attaches)
                else body
            )
        voxels = edge * scales_of(body.shown_matrices).max() / self._settings.voxel_size
        if voxels < _FINEST_CUBES:
            return body
        return replace(
            body, own_grid=True, cube_edge=edge / (1 if is_plain else max(round(voxels), 1))
        )

    def _voxel_size(self, body: Body, rest: Rest) -> float:
        """The size of the finest level that the body comes into, so that it never changes."""
        cascades = self._settings.cascades
        if body.style.voxel_size or not cascades:
            return body.style.voxel_size or self._settings.voxel_size
        level = self._cache.get((rest, cascades), lambda: int(cascades.levels(rest.boxes)[0].min()))
        return float(cascades.voxel_size * 2.0**level)

    def _lattice(self, rests: Sequence[Rest], scale: np.ndarray, size: float) -> Lattice:
        """The lattice of bodies that share a carrier, with its matrix from the carrier's space."""
        up = _up_in_carrier(rests[0].body)
        parts = [(rest.body.mesh, _to_carrier(rest.body)) for rest in rests]

        def fit() -> Lattice:
            scaling = np.diag([*scale, 1])
            lattice = fit_lattice([(mesh, scaling @ matrix) for mesh, matrix in parts], size, up)
            return replace(lattice, to_lattice=lattice.to_lattice @ scaling)

        content = tuple((mesh.digest, matrix.tobytes()) for mesh, matrix in parts)
        return self._cache.get((content, scale.tobytes(), size, up.tobytes()), fit)

    def _attached(self, body: Body, rest: Rest) -> Iterator[Attached | None]:
        """Yields the copies of each scale, or None for some that are too large."""
        if body.cube_edge:
            rest = self._cache.get((rest, "alone"), partial(_alone, rest, rest.body.mesh))
        members = self._assemblies.get(rest) or [rest]
        lead, to_carrier = members[0], _to_carrier(rest.body)
        size = min(self._voxel_size(body, member) for member in members)
        edge = body.cube_edge
        scales = np.full((1, 3), size / edge) if edge else _scales_of_copies(body, rest, lead)
        keys = point_keys(scales)
        for key, example in zip(*np.unique(keys, return_index=True), strict=True):
            lattice = self._lattice(members, scales[example], size)
            is_large = lattice.area > MOST_AREA or lattice.sides.max() > _LONGEST_SIDE
            if is_large and self._settings.cascades and not body.style.voxel_size:
                yield None
                continue
            copies = body.with_copies(keys == key) if len(keys) > 1 else body
            to_lattice = lattice.to_lattice @ to_carrier
            cell = size / scales_of(to_lattice[None]).max()
            mesh, joints = self._to_voxelize(body, rest, lattice, cell)
            yield Attached(
                body=_prepared(copies, mesh),
                to_lattice=to_lattice,
                voxel_size=size,
                assembly=(lead, key) if len(members) > 1 else None,
                joints=joints,
                is_common=rest.body.mesh.digest in self._common,
            )

    def _to_voxelize(
        self, body: Body, rest: Rest, lattice: Lattice, cell: float
    ) -> tuple[Mesh, Joints | None]:
        """The mesh at rest where that can stand for it, and its joints if it has bones."""
        mesh, first = body.mesh, rest.body
        if (
            self._settings.shows_meshes
            or mesh is first.mesh
            or not mesh.has_topology_of(first.mesh)
        ):
            return mesh, None
        if not (rest.weights and body.skin and first.skin):
            return _held(first.mesh, mesh, mesh.vertices, cell), None
        is_fine = lattice.area > _MOST_SKINNED_AREA or lattice.sides.prod() > _MOST_SKINNED_BOX
        # The cuts between bones would refract.
        is_glass = all(material.has_glass for material in body.slot_materials)
        if is_fine or is_glass or body.skin.bones.shape != first.skin.bones.shape:
            return mesh, None
        joints = self._cache.get((rest, "joints"), partial(Joints, rest.weights, first.skin.heads))
        return at_rest(first.mesh, mesh, body.skin, rest.weights, cell), joints

    def _is_split(self, body: Body, rest: Rest) -> bool:
        is_whole = self._settings.shows_meshes or body.style.reveal or len(body.matrices) > 1
        return not is_whole and body.mesh.has_topology_of(rest.body.mesh)

    def _split(self, body: Body, rest: Rest) -> tuple[Body, list[Attached]]:
        """The body without its rigid pieces, and those."""
        assert rest.pieces is not None
        first, groups = rest.body.mesh, rest.pieces + 1
        triangles, vertices, meshes = self._cache.get(
            (rest, "pieces"), partial(_parts, first, groups)
        )
        if (current := with_values_of(first, body.mesh)) is not first:
            meshes = [current.part(rows) for rows in triangles]
        motions, back = rigid_fits(first.vertices, body.mesh.vertices, groups, len(meshes))
        size, scale, pieces = self._voxel_size(body, rest), rest.scales[0], []
        for number in range(1, len(meshes)):
            mesh, motion = meshes[number], motions[number]
            alone = self._cache.get((rest, number), partial(_alone, rest, mesh))
            lattice = self._lattice([alone], scale, size)
            mesh = _held(mesh, mesh, back[vertices[number]], size / scale.max())
            trail = None if body.trail is None else body.trail @ motion
            piece = _prepared(replace(body, matrices=body.matrices @ motion, trail=trail), mesh)
            pieces.append(
                Attached(body=piece, to_lattice=lattice.to_lattice, voxel_size=size, piece=number)
            )
        return replace(body, mesh=body.mesh.part(triangles[0])), pieces


def _lettered(item: Attached) -> Attached:
    if item.joints or not may_be_lettering(item.body.mesh):
        return item
    return replace(item, body=lettered(item.body, item.to_lattice[None] / item.voxel_size))


def _completed(known: dict[Body, Rest | None], attaches: bool) -> dict[Body, Rest]:
    """The rest of each body that may need one. What is not known is taken from this frame."""
    rests = {body: rest for body, rest in known.items() if may_have_own_grid(body, attaches)}
    others = [
        body for body, rest in rests.items() if not rest and (body.own_grid or body.is_animated)
    ]
    (tracker := Tracker()).add(others)
    rests |= zip(others, matched(others, tracker.rests(is_whole_take=False).by_name), strict=True)
    return {body: rest for body, rest in rests.items() if rest}


def _assemblies(rests: Sequence[Rest]) -> dict[Rest, list[Rest]]:
    """For each rest that shares a carrier with others, all of those, with the largest first."""
    by_carrier = defaultdict(list)
    for rest in rests:
        body = rest.body
        if body.carrier and len(body.matrices) == 1 and not body.cube_edge:
            by_carrier[body.carrier.key, body.style.voxel_size].append(rest)
    for members in by_carrier.values():
        members.sort(key=lambda rest: (-np.ptp(rest.boxes, axis=1).max(), rest.body.name))
    return {rest: members for members in by_carrier.values() for rest in members}


def _to_carrier(body: Body) -> np.ndarray:
    return body.carrier.to_carrier if body.carrier else _IDENTITY


def _up_in_carrier(body: Body) -> np.ndarray:
    """The axis of the carrier that points up most."""
    to_world = body.shown_matrices[:1] @ np.linalg.inv(_to_carrier(body))
    heights = to_world[0, 2, :3] / np.maximum(scales_of(to_world)[0], 1e-300)
    axis = (np.abs(heights) + np.array([0, 0.01, 0.1])).argmax()
    return np.asarray(np.eye(3)[axis] * (-1 if heights[axis] < 0 else 1))


def _scales_of_copies(body: Body, rest: Rest, lead: Rest) -> np.ndarray:
    """The (shown copies, 3) or (1, 3) scales at which the copies are voxelized."""
    rows = np.zeros(1, np.int64)
    if rest.ids is not None:
        rows = np.searchsorted(rest.ids, body.copy_ids[body.shown_copies]).clip(
            0, len(rest.ids) - 1
        )
    scales, now = lead.scales[rows], carrier_scales(body)[body.shown_copies]
    is_outgrown = (now > _MOST_GROWTH * rest.largest[rows]).any(axis=1, keepdims=True)
    if not is_outgrown.any():
        return np.asarray(scales)
    return np.where(is_outgrown, 2 ** np.rint(np.log2(now)), scales)


def _held(rest: Mesh, mesh: Mesh, vertices: np.ndarray, cell: float) -> Mesh:
    """The rest mesh if the vertices have not left it, and otherwise `mesh` with those."""
    if np.abs(vertices - rest.vertices).max(initial=0) <= _STILL * cell:
        return with_values_of(rest, mesh)
    return (
        mesh if vertices is mesh.vertices else replace(mesh, vertices=vertices.astype(np.float32))
    )


def _prepared(body: Body, mesh: Mesh) -> Body:
    """The body with that mesh, and with matrices that rays can be taken through."""
    linear = body.shown_matrices[:, :3, :3]
    if (solid := with_volume(linear)) is not linear:
        matrices = body.matrices.copy()
        matrices[body.shown_copies, :3, :3] = solid
        body = replace(body, matrices=matrices, trail=None)
    return with_world_inputs(body if mesh is body.mesh else replace(body, mesh=mesh))


def _parts(mesh: Mesh, groups: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray], list[Mesh]]:
    """For each group of vertices: its triangles, the vertices that those use, and their mesh."""
    of_triangles = groups[mesh.triangles[:, 0]]
    order = np.argsort(of_triangles, kind="stable")
    triangles = split_runs(order, np.bincount(of_triangles, minlength=groups.max() + 1))
    vertices = [np.unique(mesh.triangles[rows]) for rows in triangles]
    return triangles, vertices, [mesh.part(rows) for rows in triangles]


def _alone(rest: Rest, mesh: Mesh) -> Rest:
    return replace(rest, body=replace(rest.body, mesh=mesh, carrier=None))


def _has_plain_faces(body: Body) -> bool:
    """Whether each triangle has one colour, so that finer voxels would show nothing more."""
    parts = (part for material in body.materials for part in material.parts)
    corners = (attribute.at_corners() for attribute in body.mesh.attributes.values())
    reads_place = any(part.operation == "object_position" for part in parts)
    return not reads_place and all(np.ptp(values, axis=1).max() < 1e-5 for values in corners)
