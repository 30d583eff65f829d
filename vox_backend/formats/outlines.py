"""Closes a mesh of merged faces, by giving each face the vertices that lie along its edges.

Without them a rasterizer leaves sparkling cracks, and a slicer or a physics engine sees holes.
"""

from dataclasses import dataclass

import numpy as np

from ..voxels.faces import Quads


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
        points, count = np.ascontiguousarray(quads.vertices.T), len(quads.vertices)
        starts, ends = quads.corners.ravel(), np.roll(quads.corners, -1, axis=1).ravel()
        # In the order for an axis, the vertices of each line along it follow one another. They come
        # sorted by group, z, y and x, so a stable sort needs only the other two axes.
        bits = (points + np.float32(0)).view(np.uint32)  # The sum makes both zeros alike.
        lines = [
            bits[axis - 1].astype(np.uint64) << np.uint64(32) | bits[axis - 2] for axis in range(3)
        ]
        extra = [] if groups is None else [groups]
        order = np.concatenate([np.lexsort((line, *extra)) for line in lines]).astype(np.int32)
        ranks = np.empty(3 * count, np.int32)
        ranks[order + np.arange(3, dtype=np.int32).repeat(count) * count] = np.arange(
            3 * count, dtype=np.int32
        )
        _, in_y, in_z = (row[starts] != row[ends] for row in points)
        rows = (in_y + np.int32(2) * in_z) * count
        firsts = ranks[rows + starts]
        spans = ranks[rows + ends] - firsts
        counts = np.abs(spans)
        edges = np.arange(len(starts), dtype=np.int32).repeat(counts)
        steps = np.arange(len(edges), dtype=np.int32) - (
            np.cumsum(counts, dtype=np.int32) - counts
        ).repeat(counts)
        corners = order[firsts.repeat(counts) + steps * np.sign(spans).repeat(counts)]
        inner, shares = np.flatnonzero(steps), np.zeros(len(edges), np.float32)
        low, at, high = (
            points.ravel()[rows[edges[inner]] + vertices]
            for vertices in (starts[edges[inner]], corners[inner], ends[edges[inner]])
        )
        shares[inner] = (at - low) / (high - low)
        sizes = np.einsum("ij->i", counts.reshape(-1, 4))
        return Outlines(sizes, corners, edges, shares)

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """Interpolates (quads, 4, channels) values to (corners, channels)."""
        first, last = (
            v.reshape(-1, v.shape[2])[self.edges] for v in (values, np.roll(values, -1, 1))
        )
        return np.asarray(first + (last - first) * self.shares[:, None])
