"""Moves a mesh's vertices by its materials' displacement, on the CPU."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..base.geometry import cofactors
from ..description.expression import OBJECT_NORMAL, OBJECT_POSITION, Expression
from ..description.mesh import Mesh, MeshAttribute
from ..description.scene import Body
from ..devices.cpu import host
from ..shading.columns import Column, ColumnProgram
from ..shading.compose import apply, attribute, substituted
from ..shading.lowering import NORMAL_TO_WORLD, TO_WORLD
from ..shading.textures import TextureCache
from ..shading.values import Value, join

_POSITIONS, _NORMALS = "undisplaced", "undisplaced_normal"


def undisplaced(expression: Expression) -> Expression:
    """Returns the expression on the mesh before displacement, where a bump has its slopes."""
    before = {
        OBJECT_POSITION: attribute(_POSITIONS, (0, 0, 0)),
        OBJECT_NORMAL: apply("normalize", attribute(_NORMALS, (0, 0, 1))),
    }
    return substituted(expression, before.get)


def displaced(body: Body) -> Body:
    """Displaces a body. As in Cycles, the first copy decides for all, and no vertex is added."""
    mesh, offsets = body.mesh, [material.displacement for material in body.slot_materials]
    if not any(offsets) or not len(body.shown_matrices) or not len(mesh.triangles):
        return body
    slots = np.zeros(len(mesh.triangles), np.int32) if mesh.slots is None else mesh.slots
    is_moved = np.array([offset is not None for offset in offsets], bool)[slots]
    corners = np.flatnonzero(is_moved.repeat(3))
    corners = corners[np.unique(mesh.triangles.ravel()[corners], return_index=True)[1]]
    matrix, normals, vertices = body.shown_matrices[0], vertex_normals(mesh), mesh.vertices.copy()
    properties = {name: values[0] for name, values in body.shown_properties.items()}
    to_local = np.linalg.pinv(matrix[:3, :3])
    for slot, offset in enumerate(offsets):
        if offset and len(slot_corners := corners[slots[corners // 3] == slot]):
            moves = _at_corners(offset, mesh, normals, slot_corners, matrix, properties)
            vertices[mesh.triangles.ravel()[slot_corners]] += np.einsum(
                "ij,jn->ni", to_local, moves
            )

    before = {_POSITIONS: mesh.positions, _NORMALS: mesh.normals}
    moved = replace(mesh, vertices=vertices, attributes={**mesh.attributes, **before})
    if mesh.corner_normals is not None:
        is_flat = (np.ptp(mesh.corner_normals, axis=1) < 1e-6).all(axis=1)
        is_flat &= (np.ptp(normals[mesh.triangles], axis=1) > 1e-6).any(axis=1)
        flat, smooth = _unit(moved.face_normals)[:, None], vertex_normals(moved)[mesh.triangles]
        new = np.where(is_flat[:, None, None], flat, smooth)
        new = np.where(is_moved[:, None, None], new, mesh.corner_normals)
        moved = replace(moved, corner_normals=new.astype(np.float32))
    return replace(body, mesh=moved)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(np.nan_to_num(vectors / np.maximum(lengths, 1e-30)))


def vertex_normals(mesh: Mesh) -> np.ndarray:
    """Returns (vertices, 3) normals. Each face counts by its angle at the vertex, as in Blender."""
    points = mesh.vertices[mesh.triangles].astype(float)
    with np.errstate(invalid="ignore"):
        edges = _unit(np.roll(points, -1, axis=1) - points)
        cosines = -np.einsum("nij,nij->ni", edges, np.roll(edges, 1, axis=1))
        parts = np.arccos(cosines.clip(-1, 1))[..., None] * _unit(mesh.face_normals)[:, None]
    rows, count = mesh.triangles.ravel(), len(mesh.vertices)
    return _unit(np.column_stack([np.bincount(rows, p, count) for p in parts.reshape(-1, 3).T]))


def _at_corners(
    offset: Expression,
    mesh: Mesh,
    normals: np.ndarray,
    corners: np.ndarray,
    matrix: np.ndarray,
    properties: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Returns the (3, corners) values of `offset`."""
    geometry: dict[object, MeshAttribute] = {
        OBJECT_POSITION: mesh.positions,
        OBJECT_NORMAL: MeshAttribute(normals, mesh.triangles),
    }
    to_normals = cofactors(matrix[None, :3, :3])[0] * (np.sign(np.linalg.det(matrix)) or 1)
    constants = {TO_WORLD: matrix[:3], NORMAL_TO_WORLD: to_normals}
    columns: dict[str, np.ndarray] = {}

    def read(source: Expression, column: Column) -> Value | None:
        name = source.parameters[0] if source.parameters else ""
        values = properties.get(name) if source.operation == "property" else constants.get(source)
        if values is not None:
            return join(*values.ravel().tolist())
        data = (
            mesh.attributes.get(name) if source.operation == "attribute" else geometry.get(source)
        )
        if data is None:
            return None
        rows = corners if data.rows is None else data.rows.ravel()[corners]
        columns[key := source.digest.hex()] = data.values[rows].T
        return column(key, data.values.shape[1])

    program = ColumnProgram(TextureCache(host()), [(offset, 3)], read)
    return np.asarray(np.nan_to_num(program.run(columns, len(corners)), posinf=0, neginf=0))
