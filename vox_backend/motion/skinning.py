"""Takes a skinned mesh back to its rest pose, where it is voxelized."""

from dataclasses import replace

import numpy as np

from ..base.geometry import determinants, inverses
from ..description.mesh import Mesh, MeshAttribute
from ..description.rig import Skin, Weights

# In voxels. Armatures have other ways to blend bones, which differ from ours only at the joints.
_SLACK, _SLACK_AT_JOINTS = 0.5, 2
_STEP = 1 / 8  # In voxels. A shape that is held must give the same mesh, whatever the pose.


def _blended(skin: Skin, weights: Weights, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The (vertices, 3, 4) matrices of linear blend skinning."""
    bones, shares = weights.bones[rows], weights.shares[rows]
    columns = np.flatnonzero(shares.any(axis=0))
    return np.asarray(sum(skin.bones[bones[:, i], :3] * shares[:, i, None, None] for i in columns))


def _taken_back(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        offsets = points - matrices[..., 3]
        return np.asarray(np.einsum("nij,nj->ni", inverses(matrices[..., :3]), offsets))


def unposed(mesh: Mesh, skin: Skin, weights: Weights) -> Mesh | None:
    """The mesh at rest, with its shape keys and modifiers. None if the pose has crushed a part."""
    if len(weights.bones) != len(mesh.vertices) or not len(mesh.triangles):
        return None
    matrices = _blended(skin, weights)
    volumes = np.abs(determinants(matrices[..., :3]))
    if not (volumes > 1e-6 * volumes.max()).all():
        return None
    normals = mesh.corner_normals
    if normals is not None:
        normals = np.einsum("ncji,ncj->nci", matrices[mesh.triangles, :, :3], normals)
        normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-30)
        normals = normals.astype(np.float32)
    vertices = _taken_back(matrices, mesh.vertices).astype(np.float32)
    return replace(mesh, vertices=vertices, corner_normals=normals)


def at_rest(rest: Mesh, mesh: Mesh, skin: Skin, weights: Weights, voxel_size: float) -> Mesh:
    """The rest mesh, with only those vertices moved that more than the bones have moved.

    So a blink or a smile shows, while the rest of the face keeps its voxels.
    """
    matrices = _blended(skin, weights)
    posed = np.einsum("nij,nj->ni", matrices[..., :3], rest.vertices) + matrices[..., 3]
    slack = _SLACK + 2 * (_SLACK_AT_JOINTS - _SLACK) * (1 - weights.shares[:, 0])
    rows = np.flatnonzero(np.linalg.norm(posed - mesh.vertices, axis=1) > slack * voxel_size)
    if len(rows):
        moves, step = _taken_back(matrices[rows], mesh.vertices[rows]), _STEP * voxel_size
        moves = np.nan_to_num(moves - rest.vertices[rows], posinf=0, neginf=0)
        vertices = rest.vertices.copy()
        vertices[rows] += np.rint(moves / step) * step
        rest = replace(rest, vertices=vertices)
    return with_values_of(rest, mesh)


def with_values_of(rest: Mesh, mesh: Mesh) -> Mesh:
    """The rest mesh with the slots and attributes of another pose; itself if they are equal."""
    attributes = dict(mesh.attributes)
    for name, old in rest.attributes.items():
        if (new := attributes.get(name)) and new.values.shape == old.values.shape:
            is_same = np.array_equal(new.values, old.values)
            attributes[name] = old if is_same else MeshAttribute(new.values, old.rows)
    has_same_slots = np.array_equal(np.asarray(rest.slots), np.asarray(mesh.slots))
    if has_same_slots and attributes == rest.attributes:
        return rest
    return replace(rest, slots=mesh.slots, attributes=attributes)
