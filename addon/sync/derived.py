"""The Geometry node's attributes of a mesh's shape, by Cycles' rules. Each is (vertices, 1)."""

import numpy as np

from .hashes import random_of


def pointiness(vertices: np.ndarray, normals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The angle between a normal and the mean of its edges, in half turns, blurred once."""
    points, welded = np.unique(vertices, axis=0, return_inverse=True)
    welded, count = welded.ravel(), len(points)
    edges = np.unique(np.sort(welded[edges], axis=1), axis=0)
    starts, ends = np.concatenate([edges, edges[:, ::-1]]).T

    def summed(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(rows, column, count) for column in values.T])

    def unit(vectors: np.ndarray) -> np.ndarray:
        return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1)[:, None], 1e-30))

    degrees = np.bincount(starts, minlength=count)[:, None]
    means = summed(starts, unit(points[ends] - points[starts])) / np.maximum(degrees, 1)
    cosines = (unit(summed(welded, normals)) * means).sum(axis=1, keepdims=True)
    angles = np.arccos(np.nan_to_num(cosines).clip(-1, 1)) / np.pi
    return np.asarray(((angles + summed(starts, angles[ends])) / (degrees + 1))[welded], np.float32)


def island_randoms(count: int, edges: np.ndarray) -> np.ndarray:
    """Returns Random Per Island for each vertex.

    An island's number is its union-find root, so the edges must be joined in order and by rank.
    """
    parents, ranks = list(range(count)), [0] * count

    def root(vertex: int) -> int:
        while (parent := parents[vertex]) != vertex:
            parents[vertex] = parents[parent]
            vertex = parents[vertex]
        return vertex

    for first, second in zip(*edges.T.tolist(), strict=True):
        a, b = root(first), root(second)
        if a != b:
            a, b = (b, a) if ranks[a] < ranks[b] else (a, b)
            parents[b] = a
            ranks[a] += ranks[a] == ranks[b]
    return random_of([root(vertex) for vertex in range(count)])[:, None].astype(np.float32)
