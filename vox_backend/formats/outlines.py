"""Closes a mesh of merged faces, by giving each face the vertices that lie along its edges.

Without them a rasterizer leaves sparkling cracks, and a slicer or a physics engine sees holes.
"""

from dataclasses import dataclass

import numpy as np

from ..voxels.faces import Quads, plane_axes


@dataclass(frozen=True, eq=False)
class Outlines:
    sizes: np.ndarray
    """(quads,): the number of corners of each face."""
    corners: np.ndarray
    """(corners,): the vertices, face after face."""
    edges: np.ndarray
    """(corners,): each corner's edge, as the index of the quad's corner where the edge begins."""
    shares: np.ndarray
    """(corners,): how far along its edge each corner lies."""

    @staticmethod
    def of(quads: Quads, groups: np.ndarray | None = None) -> "Outlines":
        """The quads' outlines. Vertices of different `groups` move apart, so are not joined."""
        points, count = quads.vertices, len(quads.vertices)
        starts, ends = quads.corners.ravel(), np.roll(quads.corners, -1, axis=1).ravel()
        groups = np.zeros(count, np.int64) if groups is None else groups
        # In the order for an axis, the vertices of each line along it follow one another.
        orders = [np.lexsort((*points.T[plane_axes(axis)[::-1]], groups)) for axis in range(3)]
        ranks = np.empty((3, count), np.int64)
        for rank, order in zip(ranks, orders, strict=True):
            rank[order] = np.arange(count, dtype=np.int64)
        axes = np.abs(points[ends] - points[starts]).argmax(axis=1)
        firsts, spans = ranks[axes, starts], ranks[axes, ends] - ranks[axes, starts]
        counts = np.abs(spans)
        edges = np.arange(len(starts), dtype=np.int64).repeat(counts)
        steps = np.arange(len(edges), dtype=np.int64) - (np.cumsum(counts) - counts)[edges]
        corners = np.array(orders)[axes[edges], firsts[edges] + steps * np.sign(spans)[edges]]
        low, at, high = (
            points[vertices, axes[edges]] for vertices in (starts[edges], corners, ends[edges])
        )
        return Outlines(
            counts.reshape(-1, 4).sum(axis=1), corners, edges, (at - low) / (high - low)
        )

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """Interpolates (quads, 4, channels) values to (corners, channels)."""
        first, last = (
            v.reshape(-1, v.shape[2])[self.edges] for v in (values, np.roll(values, -1, 1))
        )
        return np.asarray(first + (last - first) * self.shares[:, None])
