"""Reads from a mesh's faces where it shows which of its voxels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import transformed
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import Stamp
from vox_backend.worlds.nodes import run_starts
from vox_backend.worlds.placing import Copy, Polygons, find_copies, likeliest_matrix
from vox_backend.worlds.splitting import carving

from . import faces
from .faces import Looks
from .parts import PartFinder, is_voxel_mesh, matrix_of, stored_parts
from .properties import WORLD_VERSION
from .reading import read_world

_INSTEAD = "Use the Voxel Brush, or To Mesh. Refresh Solid View puts the faces back"
RESHAPED = f"its faces were reshaped, and voxels can only be moved as a whole. {_INSTEAD}"
REPAINTED = f"its faces were painted, and the voxels keep their own colours. {_INSTEAD}"
_EMPTIED = "it has no faces left, so its voxels are not shown. Refresh Solid View brings them back"
_LOST = (
    "some of its faces stood for voxels that this file no longer has, as after a Join without the "
    "add-on. They are rendered as a mesh"
)


@dataclass(frozen=True, eq=False)
class Piece:
    token: int
    matrix: np.ndarray
    """(4, 4), from the space that its grid lies in to the mesh's."""
    faces: np.ndarray
    """The indices of the piece's faces."""
    looks: Looks
    carving: tuple[Stamp, ...] = ()
    """Takes away the voxels whose faces were deleted or separated."""

    @cached_property
    def slots(self) -> list[tuple[int, int]]:
        """Each distinct pair of a slot, and the key of the material that we had put there."""
        pairs = np.unique(self.looks.slots.astype(np.int64) << 32 | self.looks.materials)
        return [divmod(pair, 1 << 32) for pair in pairs.tolist()]

    def world(
        self, b_part: Any, snow: float = 0, warn: Callable[[str], None] | None = None
    ) -> EditedSource:
        return read_world(b_part, snow, warn, self.carving)


@dataclass(eq=False)
class Layout:
    """The pieces and ordinary faces of a mesh. It holds no Blender data, so it may be kept."""

    pieces: list[Piece] = field(default_factory=list)
    is_ordinary: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """For each face, whether it stands for no voxels."""
    problems: list[str] = field(default_factory=list)
    is_modified: bool = False
    """Whether modifiers have reshaped it. Its pieces are then those without them."""

    @property
    def is_reshaped(self) -> bool:
        return self.is_modified or RESHAPED in self.problems


def read_layout(b_mesh: Any, b_home: Any | None) -> Layout:
    """Reads the layout of `b_mesh`, which may be the evaluated form of the stored `b_home`."""
    tokens, looks = faces.read_tokens(b_mesh), faces.read_looks(b_mesh)
    layout = Layout(is_ordinary=np.ones(len(tokens), bool))
    b_first = b_home.voxlume if b_home and is_voxel_mesh(b_home) else None
    if b_first and (not b_first.token or not len(tokens) or not faces.is_marked(b_mesh)):
        return _unmarked_layout(b_home, looks)
    polygons = faces.read_polygons(b_mesh)
    tokens = without_cutters(tokens, b_mesh, b_home)
    order, find_part = np.argsort(tokens, kind="stable"), PartFinder(b_home)
    groups = np.split(order, run_starts(tokens[order])[1:]) if len(order) else []
    marked = (group for group in groups if tokens[group[0]])
    for group in sorted(marked, key=lambda group: group[0]):
        b_part = find_part(int(tokens[group[0]]))
        if b_part is None:
            layout.problems.append(_LOST)
        elif b_part.source != "NONE":
            layout.is_ordinary[group] = False
            _add_pieces(layout, b_part, polygons.chosen(group), group, looks)
    if b_first and not b_first.face_count:  # All of it is erased, and the brush may fill it again.
        layout.pieces.append(_faceless(b_first, looks))
    if (faces.repainted_faces(b_mesh, polygons, looks) & ~layout.is_ordinary).any():
        layout.problems.append(REPAINTED)
    return layout


def without_cutters(tokens: np.ndarray, b_mesh: Any, b_home: Any | None) -> np.ndarray:
    """Returns the tokens with 0 for the ordinary walls that carry a Boolean cutter's marks.

    Unlike joined faces, such walls share vertices with the mesh that was cut, or line a cavity.
    """
    home_tokens = [b_part.token for b_part in stored_parts(b_home)] if b_home else []
    is_foreign = ~np.isin(tokens, [0, *home_tokens])
    if is_foreign.all() or not is_foreign.any():
        return tokens
    polygons = faces.read_polygons(b_mesh)
    is_foreign_corner = np.repeat(is_foreign, polygons.sizes)
    is_on_seam = np.isin(polygons.vertices, polygons.vertices[~is_foreign_corner])
    cutters = np.repeat(tokens, polygons.sizes)[is_on_seam & is_foreign_corner]
    listed, which = np.unique(tokens, return_inverse=True)
    volumes = [np.bincount(which, polygons.volumes(at)) for at in (polygons.rest, polygons.points)]
    is_cavity = (volumes[0] < 0) & (volumes[1] < 0) & ~np.isin(listed, home_tokens)
    cutters = np.hstack([cutters, listed[is_cavity]])
    return np.where(np.isin(tokens, cutters), np.int32(0), tokens)


def _unmarked_layout(b_home: Any, looks: Looks) -> Layout:
    """Returns the layout of a mesh without marks, whose voxels stay where they were.

    Version 1 marked no faces, and remeshing drops the marks.
    """
    count, b_first = len(looks.slots), b_home.voxlume
    layout = Layout(is_ordinary=np.zeros(count, bool))
    if not count and b_first.token and b_first.face_count:
        layout.problems += [_EMPTIED] * (not len(b_home.polygons))
        return layout
    layout.pieces = [
        Piece(b_first.token, matrix_of(b_first), np.arange(count, dtype=np.int64), looks)
    ]
    layout.pieces += [_faceless(b_part, looks) for b_part in b_first.parts if count]
    layout.problems += [RESHAPED] * bool(count and b_first.token)
    return layout


def _faceless(b_part: Any, looks: Looks) -> Piece:
    none = np.empty(0, np.int64)
    return Piece(b_part.token, matrix_of(b_part), none, looks.chosen(none))


def _add_pieces(
    layout: Layout, b_part: Any, polygons: Polygons, indices: np.ndarray, looks: Looks
) -> None:
    last, size = matrix_of(b_part), b_part.voxel_size
    copies = find_copies(polygons, last, size)
    if copies is None:
        matrix = likeliest_matrix(polygons, last, size)
        layout.pieces.append(Piece(b_part.token, matrix, indices, looks.chosen(indices)))
        layout.problems.append(RESHAPED)
        return
    carvings: dict[bytes, list[Stamp] | None] = {}
    for copy in copies:
        numbers, members = polygons.numbers[copy.faces], indices[copy.faces]
        if (key := numbers.tobytes()) not in carvings:
            carvings[key] = _carving(b_part, polygons, copy)
            layout.problems += [RESHAPED] * (carvings[key] is None)
        stamps = tuple(carvings[key] or ())
        layout.pieces.append(
            Piece(b_part.token, copy.matrix, members, looks.chosen(members), stamps)
        )


def _carving(b_part: Any, polygons: Polygons, copy: Copy) -> list[Stamp] | None:
    is_in_order = np.array_equal(
        polygons.numbers[copy.faces], np.arange(b_part.face_count, dtype=np.int64)
    )
    if is_in_order and (polygons.sizes[copy.faces] == 4).all():
        return []
    remaining = polygons.chosen(np.sort(copy.faces))
    area = remaining.rest_areas().sum()
    has_all = len(np.unique(remaining.numbers)) >= b_part.face_count
    if area >= b_part.area * (1 - (1e-3 if has_all else 1e-6)):
        return []
    if not b_part.is_exact or b_part.version > WORLD_VERSION or not np.linalg.det(copy.matrix):
        return None
    others = transformed(np.linalg.inv(copy.matrix), np.delete(polygons.centres(), copy.faces, 0))
    try:
        return carving(read_world(b_part), b_part.face_count, remaining, others)
    except VoxlumeError:
        return None
