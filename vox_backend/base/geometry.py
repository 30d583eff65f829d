"""Small operations on stacks of matrices, points and boxes, on the host."""

import numpy as np

_WRAP = np.array([1, 2, 0, 1], np.int64)


def cofactors(matrices: np.ndarray) -> np.ndarray:
    """(n, 3, 3): the matrices that map area vectors."""
    wrapped = matrices[:, _WRAP[:, None], _WRAP]
    first, second = wrapped[:, :3], wrapped[:, 1:]
    return first[:, :, :3] * second[:, :, 1:] - first[:, :, 1:] * second[:, :, :3]


def determinants(matrices: np.ndarray) -> np.ndarray:
    """The (n,) determinants of (n, 3, 3) matrices, several times as quickly as NumPy's."""
    (a, b, c), (d, e, f), (g, h, i) = matrices.transpose(1, 2, 0)
    return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The (n, 3, 3) inverses. NumPy's would wake BLAS threads that spin on the cores we need."""
    adjugates = cofactors(matrices).transpose(0, 2, 1)
    return np.asarray(adjugates / determinants(matrices)[:, None, None])


def transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Applies a (4, 4) matrix to (n, 3) points. `@` would wake NumPy's BLAS threads."""
    return np.asarray(np.einsum("ij,nj->ni", matrix[:3, :3], points) + matrix[:3, 3])


def transformed_boxes(bounds: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(n, 2, 3) bounds of (2, 3) or (n, 2, 3) boxes under (n, 3 or 4, 4) matrices."""
    linear = matrices[:, :3, :3]
    low, high = (np.broadcast_to(bounds[..., side, :], (len(linear), 3)) for side in (0, 1))
    centres = np.einsum("nij,nj->ni", linear, (low + high) / 2) + matrices[:, :3, 3]
    reaches = np.einsum("nij,nj->ni", np.abs(linear), (high - low) / 2)
    return np.stack([centres - reaches, centres + reaches], axis=1)


def enclosing_boxes(boxes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The (runs, 2, 3) bounds of the runs of boxes that begin at `starts`. No run may be empty."""
    ends = np.minimum.reduceat(boxes[:, 0], starts), np.maximum.reduceat(boxes[:, 1], starts)
    return np.stack(ends, axis=1)


def enclosing_box(boxes: np.ndarray) -> np.ndarray:
    """The (2, 3) bounds of (n, 2, 3) boxes."""
    low, high = np.ascontiguousarray(boxes.transpose(1, 2, 0))  # NumPy is slow along short rows.
    return np.array([low.min(axis=1), high.max(axis=1)])


def boxes_of(corners: np.ndarray) -> np.ndarray:
    """The (n, 2, 3) bounds of (n, 3, 3) triangles."""
    a, b, c = corners.transpose(1, 0, 2)
    return np.stack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)], axis=1)


def overlapping(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The indices of the (n, 2, 3) `boxes` that touch the (2, 3) `box`."""
    return np.flatnonzero(((boxes[:, 0] <= box[1]) & (box[0] <= boxes[:, 1])).all(axis=1))


def frames_around(directions: np.ndarray) -> np.ndarray:
    """The (n, 3, 3) orthonormal frames whose last rows are the (n, 3) unit `directions`."""
    across = np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
    across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
    return np.stack([across, np.cross(directions, across), directions], axis=1)


def quaternion_matrices(quaternions: np.ndarray) -> np.ndarray:
    """The (n, 3, 3) turns of (n, 4) unit quaternions, w first. All zeros is no turn."""
    w, x, y, z = np.ascontiguousarray(quaternions.T) * 2**0.5
    rows = [
        [1 - y * y - z * z, x * y - w * z, x * z + w * y],
        [x * y + w * z, 1 - x * x - z * z, y * z - w * x],
        [x * z - w * y, y * z + w * x, 1 - x * x - y * y],
    ]
    return np.array(rows, float).transpose(2, 0, 1)


def even_points(count: int, dimensions: int) -> np.ndarray:
    """(count, up to 4) points spread evenly in the unit cube. The first coordinate ascends."""
    steps = np.array([1 / count, (5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1])[:dimensions]
    return np.asarray((np.arange(count, dtype=float)[:, None] + 0.5) * steps % 1)


def scales_of(matrices: np.ndarray) -> np.ndarray:
    """The (n, 3) lengths of the axes of (n, 4, 4) matrices."""
    return np.asarray(np.sqrt(np.einsum("nij,nij->nj", matrices[:, :3, :3], matrices[:, :3, :3])))


def with_volume(matrices: np.ndarray) -> np.ndarray:
    """Gives each matrix that scales flat a thickness too small to see, and so an inverse."""
    sizes = np.abs(matrices).max(axis=(1, 2))
    is_flat = np.abs(determinants(matrices)) < 1e-9 * sizes**3
    if not is_flat.any():
        return matrices
    left, scales, right = np.linalg.svd(matrices[is_flat])
    left[:, :, 2] *= np.sign(determinants(left) * determinants(right))[:, None]
    matrices = matrices.copy()
    matrices[is_flat] = left * np.maximum(scales, 1e-4 * scales[:, :1])[:, None] @ right
    return matrices


def point_keys(points: np.ndarray) -> np.ndarray:
    """A float for each of (n, 3) points. Sorting those is far quicker than sorting rows."""
    return np.asarray(np.einsum("ni,i->n", points, np.array([1, np.pi, np.e**3])))


def component_roots(count: int, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The lowest node of each node's connected component. Edges join `firsts` to `seconds`."""
    roots = np.arange(count, dtype=np.int64)
    while not np.array_equal(a := roots[firsts], b := roots[seconds]):
        np.minimum.at(roots, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
    return roots
