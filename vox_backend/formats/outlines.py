"""Closes a mesh of merged faces, by giving each face the vertices that lie along its edges.

Without them a rasterizer leaves sparkling cracks, and a slicer or a physics engine sees holes.
"""

from dataclasses import dataclass

import numpy as np

from ..voxels.faces import Quads, sort_with_order

_BATCH = 1 << 14  # The arrays of this many quads stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class Outlines:
    quads: Quads
    counts: np.ndarray
    """(quads, 4): the number of corners along each side of a quad, without the one at its end."""
    corners: np.ndarray
    """(corners,): the vertices, face after face."""
    edges: np.ndarray
    """(edges, 2): the vertices of each edge of the mesh."""
    corner_edges: np.ndarray
    """(corners,): the edge from each corner to the next."""

    @staticmethod
    def of(quads: Quads) -> "Outlines":
        """The quads' outlines. The vertices are sorted by z, y and x, or are groups that each are.

        Groups move apart, so are not joined.
        """
        points = np.ascontiguousarray(quads.vertices.T)
        order, ranks = _along_lines(points)
        batches = np.split(quads.corners, range(_BATCH, len(quads.corners), _BATCH))
        traced = [_trace(batch, points, order, ranks) for batch in batches]
        counts, corners, gaps = map(np.concatenate, zip(*traced, strict=True))
        is_edge = np.zeros(len(order), bool)
        is_edge[gaps] = True
        firsts, numbers = np.flatnonzero(is_edge), np.cumsum(is_edge, dtype=np.int32) - 1
        edges = np.column_stack([order.take(firsts), order.take(firsts + 1)])
        return Outlines(quads, counts, corners, edges, numbers.take(gaps))

    @property
    def sizes(self) -> np.ndarray:
        """(quads,): the number of corners of each face."""
        return np.asarray(np.einsum("ij->i", self.counts))

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """Interpolates (quads, 4, channels) values to (corners, channels)."""
        sides = np.arange(self.counts.size, dtype=np.int64).repeat(self.counts.ravel())

        def at_ends(by_corner: np.ndarray) -> list[np.ndarray]:
            both = by_corner, np.roll(by_corner, -1, axis=1)
            return [ends.reshape(-1, ends.shape[2]).take(sides, axis=0) for ends in both]

        vertices = self.quads.vertices
        (low, high), (first, last) = at_ends(vertices[self.quads.corners]), at_ends(values)
        # A side lies along one axis, so each sum has one term.
        gone, length = (np.einsum("ni->n", to - low) for to in (vertices[self.corners], high))
        shares = np.divide(gone, length, out=np.zeros_like(gone), where=length != 0)
        return np.asarray(first + (last - first) * shares[:, None])


def _along_lines(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists (3, n) points once for each axis, so that those of each line along it are in a row.

    Returns that list, and each point's place in it by axis. Both are (3 n,) int32.
    """
    count = points.shape[1]
    orders = [np.arange(count, dtype=np.int32)]
    # A stable sort by the coordinate that counted fastest lets the next one count fastest.
    for row in points[:2]:
        bits = (row.take(orders[-1]) + np.float32(0)).view(np.uint32)  # The sum makes zeros alike.
        orders.append(orders[-1].take(sort_with_order(bits.astype(np.int64), 32)[1]))
    ranks = np.empty((3, count), np.int32)
    for axis, order in enumerate(orders):
        ranks[axis, order] = orders[0] + np.int32(axis * count)
    return np.concatenate(orders), ranks.ravel()


def _trace(
    quads: np.ndarray, points: np.ndarray, order: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Goes round (n, 4) quads. Returns their `counts` and `corners`, and each corner's gap.

    A gap is the lower of the two places in `order` between which an edge runs.
    """
    starts = quads.astype(np.int64)
    ends = np.roll(starts, -1, axis=1)
    in_y, in_z = (row.take(starts) != row.take(ends) for row in points[1:])
    rows = (in_y + np.int64(2) * in_z).astype(np.int64) * points.shape[1]
    firsts = ranks.take(rows + starts).ravel()
    spans = ranks.take(rows + ends).ravel() - firsts
    counts, signs = np.abs(spans), np.sign(spans)
    sides = np.arange(len(counts), dtype=np.int64).repeat(counts)
    steps = np.arange(len(sides), dtype=np.int32)
    steps -= (np.cumsum(counts, dtype=np.int32) - counts).take(sides)
    signs = signs.take(sides)
    places = firsts.take(sides) + steps * signs
    return counts.reshape(-1, 4), order.take(places), places - (signs < 0)
