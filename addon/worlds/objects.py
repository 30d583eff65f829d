"""Makes voxel objects, and keeps their stand-ins true to what they store."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import inverses, transformed
from vox_backend.bodies.flatten import flatten, keeps_cells
from vox_backend.description.scene import Scene, VoxelObject
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import host
from vox_backend.formats.asset import VoxelAsset
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.census import count_voxels
from vox_backend.worlds.file import WorldFile, pack_world
from vox_backend.worlds.source import BrickSource
from vox_backend.worlds.stand_in import StandIn, stand_in

from . import faces, history, paths
from .materials import Shelf, assign_materials
from .parts import (
    PartFinder,
    is_editable,
    matrix_of,
    new_token,
    parts_of,
    set_parts,
    use_packed,
    use_source,
    values_of,
)
from .pieces import REPAINTED, RESHAPED, Layout, read_layout
from .properties import WORLD_VERSION
from .reading import read_world

_MOST_VOXELS_TO_MERGE = 4_000_000


@dataclass(frozen=True, eq=False)
class PlacedWorld:
    world: BrickSource
    matrix: np.ndarray
    """(4, 4), from the space that its grid lies in to the mesh's."""

    @property
    def cells_to_mesh(self) -> np.ndarray:
        return np.asarray(self.matrix @ self.world.grid.to_world)


def add_object(context: Any, b_mesh: Any, location: Any) -> Any:
    b_object = bpy.data.objects.new(b_mesh.name, b_mesh)
    b_object.location = location
    context.collection.objects.link(b_object)
    select_only(context, b_object)
    return b_object


def select_only(context: Any, *b_objects: Any) -> None:
    for b_other in context.selected_objects:
        b_other.select_set(False)
    for b_object in b_objects:
        if b_object.visible_get():
            b_object.select_set(True)
            context.view_layer.objects.active = b_object


def inverted(matrix: Any, name: str) -> np.ndarray:
    """Returns the inverse of a (4, 4) transform. `name` is the object's, for the error message."""
    matrix, inverse = np.array(matrix), np.eye(4)
    if not (np.isfinite(matrix).all() and abs(np.linalg.det(matrix)) > 1e-36):
        raise VoxlumeError(f'"{name}" has a scale of zero')
    inverse[:3, :3] = inverses(matrix[None, :3, :3])[0]
    inverse[:3, 3] = -inverse[:3, :3] @ matrix[:3, 3]
    return inverse


def use_file(b_part: Any, path: Path, file: WorldFile) -> None:
    is_same = b_part.source == "FILE" and b_part in paths.file_readers(path)
    blends = b_part.blends if is_same else ""
    paths.track(b_part, b_part.filepath if is_same else paths.stored_path(path))
    b_file = b_part.file
    use_source(b_part, "FILE", file.grid)
    b_part.file, b_part.identity, b_part.blends = b_file, file.digest.hex(), blends


def placed_worlds(b_mesh: Any, layout: Layout | None = None, snow: float = 0) -> list[PlacedWorld]:
    """Returns the mesh's worlds before any modifier. An unreadable file leaves only its edits."""
    pieces, find_part = (layout or read_layout(b_mesh, b_mesh)).pieces, PartFinder(b_mesh)
    return [
        PlacedWorld(piece.world(find_part(piece.token), snow, lambda _: None), piece.matrix)
        for piece in pieces
    ]


def merged(placed: list[PlacedWorld], name: str, limit_mb: float) -> VoxelAsset:
    """Merges the worlds onto the grid of the first."""
    items = tuple(VoxelObject(at, name, p.world, p.matrix[None]) for at, p in enumerate(placed))
    grid, to_first = placed[0].world.grid, inverted(placed[0].matrix, name)
    settings = VoxelSettings(grid.voxel_size, memory_limit_mb=limit_mb)
    return flatten(host(), Scene(voxel_objects=items), to_first, grid, settings)


def share_a_grid(placed: list[PlacedWorld], name: str) -> bool:
    to_first = inverted(placed[0].cells_to_mesh, name)
    return all(keeps_cells(to_first @ other.cells_to_mesh) for other in placed[1:])


def check_editable(b_mesh: Any) -> None:
    if not is_editable(b_mesh):
        raise VoxlumeError(
            f'"{b_mesh.name}" is linked. Edit it in its own file, or use Object > Relations > '
            "Make Local"
        )
    if b_mesh.shape_keys:
        raise VoxlumeError(
            f'"{b_mesh.name}" has shape keys, which new faces would lose. Remove them first'
        )
    if any(b_part.version > WORLD_VERSION for b_part in parts_of(b_mesh)):
        raise VoxlumeError(f'The voxels of "{b_mesh.name}" were saved by a newer Voxlume')


def settle(b_mesh: Any) -> list[str]:
    """Prepares for an edit: gives each piece its own part, or one for all. Returns warnings."""
    check_editable(b_mesh)
    layout, b_parts = read_layout(b_mesh, b_mesh), parts_of(b_mesh)
    if not layout.pieces:
        return []
    tokens = [piece.token for piece in layout.pieces]
    if sorted(tokens) != sorted(b_part.token for b_part in b_parts):
        _separate_parts(b_mesh, layout)
    else:
        places = {b_part.token: place for place, b_part in enumerate(b_parts)}
        layout.pieces.sort(key=lambda piece: places[piece.token])
    for piece, b_part in zip(layout.pieces, parts_of(b_mesh), strict=True):
        b_part.matrix = piece.matrix.ravel().tolist()
        for stamp in piece.carving:
            history.add_carving(b_part, stamp)
            redraw(b_part)
    _merge_parts(b_mesh)
    if not {RESHAPED, REPAINTED} & set(layout.problems):
        return []
    for b_part in parts_of(b_mesh):
        redraw(b_part)
    return [f'The faces of "{b_mesh.name}" were made anew, without what was done to them by hand']


def _separate_parts(b_mesh: Any, layout: Layout) -> None:
    tokens, parts = faces.read_tokens(b_mesh), list[dict[str, Any]]()
    find_part = PartFinder(b_mesh)
    for piece in layout.pieces:
        parts.append(values_of(find_part(piece.token)) | {"token": new_token()})
        tokens[piece.faces] = parts[-1]["token"]
    set_parts(b_mesh, parts)
    if faces.is_marked(b_mesh):
        faces.write_tokens(b_mesh, tokens)


def _merge_parts(b_mesh: Any) -> None:
    """Merges the parts if that is lossless, so that the brush never fills a cell twice."""
    b_parts = parts_of(b_mesh)
    if len(b_parts) < 2 or any(b_part.source != "PACKED" for b_part in b_parts):
        return
    placed = [PlacedWorld(read_world(b_part), matrix_of(b_part)) for b_part in b_parts]
    if not share_a_grid(placed, b_mesh.name):
        return
    if sum(count_voxels(item.world)[0] for item in placed) <= _MOST_VOXELS_TO_MERGE:
        source = merged(placed, b_mesh.name, bpy.context.scene.voxlume.memory_limit_mb).source()
        use_packed(unite_parts(b_mesh), pack_world(source), source.grid)
        redraw(b_mesh.voxlume)


def unite_parts(b_mesh: Any) -> Any:
    """Keeps only the first part, with all faces and no edits, for a source that holds them all."""
    tokens, b_first = faces.read_tokens(b_mesh), b_mesh.voxlume
    if len(b_first.parts) and faces.is_marked(b_mesh):
        tokens[np.isin(tokens, [b_part.token for b_part in b_first.parts])] = b_first.token
        faces.write_tokens(b_mesh, tokens)
    b_first.parts.clear()
    b_first.edits.clear()
    return b_first


def redraw(b_part: Any) -> None:
    """Rebuilds a part's stand-in after its voxels change. While its file is missing, faces stay."""
    b_part.is_ahead = False
    try:
        world = read_world(b_part)
    except VoxlumeError:
        _renew_token(b_part)
    else:
        set_stand_in(b_part, stand_in(world))


def redraw_all(b_mesh: Any) -> None:
    """Rebuilds all stand-ins of a mesh, whose faces may have been moved or repeated meanwhile."""
    settle(b_mesh)
    for b_part in parts_of(b_mesh):
        redraw(b_part)


def _faces_of_part(b_part: Any) -> np.ndarray:
    b_mesh = b_part.id_data
    if b_part.token and faces.is_marked(b_mesh):
        return np.asarray(faces.read_tokens(b_mesh) == b_part.token)
    return np.ones(len(b_mesh.polygons), bool)


def _renew_token(b_part: Any) -> None:
    """Gives a part a new token. A duplicate has the old one, and may later join this mesh."""
    b_mesh = b_part.id_data
    if b_part.token and faces.is_marked(b_mesh):
        is_in_part, b_part.token = _faces_of_part(b_part), new_token()
        faces.write_tokens(b_mesh, np.where(is_in_part, b_part.token, faces.read_tokens(b_mesh)))
    b_mesh.update_tag()


def set_stand_in(b_part: Any, shape: StandIn, shelf: Shelf | None = None) -> None:
    b_mesh, quads, matrix = b_part.id_data, shape.quads, matrix_of(b_part)
    is_in_part = _faces_of_part(b_part)
    looks = assign_materials(b_mesh, shape, faces.read_looks(b_mesh).chosen(is_in_part), shelf)
    corners = quads.corners[:, ::-1] if np.linalg.det(matrix) < 0 else quads.corners
    is_in_place, token = np.array_equal(matrix, np.eye(4)), new_token()
    vertices = quads.vertices if is_in_place else transformed(matrix, quads.vertices)
    faces.replace_faces(
        b_mesh, is_in_part, faces.Drawing(token, quads.vertices, vertices, corners, looks)
    )
    b_part.version, b_part.token, b_part.is_exact = WORLD_VERSION, token, shape.is_exact
    b_part.face_count, b_part.area, b_part.is_ahead = len(corners), quads.area, False


def mark_faces(b_part: Any) -> None:
    """Takes the faces that a mesh has for the stand-in of its one part, as they are."""
    b_part.version, b_part.token = WORLD_VERSION, new_token()
    polygons = faces.mark_as_they_are(b_part.id_data, b_part.token)
    b_part.face_count = len(polygons.sizes)
    b_part.area = polygons.rest_areas().sum() if b_part.face_count else 0


def packed_mesh(
    name: str,
    data: bytes,
    grid: Grid,
    shape: StandIn,
    matrix: np.ndarray | None = None,
    shelf: Shelf | None = None,
) -> Any:
    b_mesh = bpy.data.meshes.new(name)
    use_packed(b_mesh.voxlume, data, grid)
    if matrix is not None:
        b_mesh.voxlume.matrix = matrix.ravel().tolist()
    set_stand_in(b_mesh.voxlume, shape, shelf)
    return b_mesh
