"""Finds the closest points of a set of triangles."""

import numpy as np

from ..devices.cpu import host
from .bvh import build_bvh


class ClosestPoints:
    def __init__(self, corners: np.ndarray) -> None:
        """`corners` is (triangles, 3, 3), finite, with at least one triangle."""
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        # The kernel multiplies four lengths, which float32 holds only near 1.
        self._centre, self._scale = (low + high) / 2, 1 / (float((high - low).max()) or 1)
        self._corners = self._normalized(corners)
        boxes = np.stack([self._corners.min(axis=1), self._corners.max(axis=1)], axis=1)
        self._tree = build_bvh(host(), boxes)[0]

    def _normalized(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((points - self._centre) * self._scale, np.float32)

    def find(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the (n,) closest triangles to (n, 3) points, and (n, 3) barycentric weights."""
        triangles, weights = np.zeros(len(points), np.int32), np.zeros(points.shape, np.float32)
        host().launch(
            "find_closest_points",
            len(points),
            tree=self._tree,
            corners=self._corners,
            points=self._normalized(points),
            triangles=triangles,
            weights=weights,
        )
        return triangles, weights
