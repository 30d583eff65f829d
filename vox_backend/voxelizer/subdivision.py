"""Splits some triangles of a mesh, and leaves its surface and its attributes as they were."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..description.mesh import Mesh, MeshAttribute

_QUARTERS = (
    np.array(
        [
            [[2, 0, 0], [1, 1, 0], [1, 0, 1]],
            [[1, 1, 0], [0, 2, 0], [0, 1, 1]],
            [[1, 0, 1], [0, 1, 1], [0, 0, 2]],
            [[1, 1, 0], [0, 1, 1], [1, 0, 1]],
        ],
        float,
    )
    / 2
)
_MOST_SPLITS = 1 << 18


def subdivided(mesh: Mesh, is_too_large: Callable[[np.ndarray], np.ndarray]) -> Mesh:
    """Splits triangles whose (n, 3, 3) corners are too large. If none is, returns `mesh` itself."""
    corners = mesh.vertices[mesh.triangles].astype(float)
    sources = np.arange(len(corners), dtype=np.int64)
    weights, done = np.broadcast_to(np.eye(3), corners.shape), []
    while (splits := is_too_large(weights @ corners[sources])).any():
        if np.count_nonzero(splits) > _MOST_SPLITS:
            break
        done.append((sources[~splits], weights[~splits]))
        sources = sources[splits].repeat(len(_QUARTERS))
        weights = (_QUARTERS @ weights[splits, None]).reshape(-1, 3, 3)
    if not done:
        return mesh
    sources, weights = (
        np.concatenate(part) for part in zip(*done, (sources, weights), strict=True)
    )

    def at_corners(values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        by_corner = values.reshape(len(corners), 3, -1) if rows is None else values[rows]
        return np.asarray((weights @ by_corner[sources]).astype(values.dtype))

    return replace(
        mesh,
        vertices=at_corners(corners).reshape(-1, 3),
        triangles=np.arange(3 * len(sources), dtype=np.int32).reshape(-1, 3),
        corner_normals=None if mesh.corner_normals is None else at_corners(mesh.corner_normals),
        slots=None if mesh.slots is None else mesh.slots[sources],
        attributes={
            name: MeshAttribute(at_corners(old.values, old.rows).reshape(3 * len(sources), -1))
            for name, old in mesh.attributes.items()
        },
    )
