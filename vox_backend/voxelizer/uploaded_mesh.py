"""A mesh on the device, with the measures that a memory estimate needs."""

from functools import cached_property
from typing import Any

import numpy as np

from ..description.mesh import Mesh
from ..devices.base import Array, Device
from ..progress import warn


class UploadedMesh:
    """Kept while the mesh only moves, so that a rigid motion uploads one matrix."""

    def __init__(self, device: Device, mesh: Mesh) -> None:
        xp = device.xp
        self.device, self.mesh = device, mesh
        self.vertices = device.upload(mesh.vertices, np.float64)
        self.triangles = device.upload(mesh.triangles)
        self._uploads: dict[int, tuple[np.ndarray, Array]] = {}

        measures = xp.empty((len(mesh.triangles), 4), np.float32)
        device.launch(
            "measure_triangles",
            len(measures),
            vertices=self.vertices,
            triangles=self.triangles,
            measures=measures,
        )
        self.usable = xp.flatnonzero(measures[:, 3]).astype(np.int32)
        """The triangles that are finite and have an area."""
        totals = [float(measures[:, column].sum(dtype=np.float64)) for column in range(4)]
        self.axis_areas = np.array(totals[:3])
        """The area of all triangles seen along x, y and z, in object space."""
        self.side_length = totals[3]
        """The sum of each triangle's longest side."""

    @property
    def skipped_count(self) -> int:
        return len(self.triangles) - len(self.usable)

    def warn_of_skipped_triangles(self, name: str) -> None:
        if count := self.skipped_count:
            warn(
                f'"{name}": skipped {count:,} degenerate or non-finite triangle{"s" * (count > 1)}'
            )

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, 3), of the usable triangles, in object space."""
        xp = self.device.xp
        is_used = xp.zeros(len(self.vertices), np.bool_)
        is_used[self.triangles[self.usable] if self.skipped_count else self.triangles] = True
        if not len(self.usable):
            return np.zeros((2, 3))
        columns = [self.vertices[:, axis][is_used] for axis in range(3)]
        return np.array([[float(column.min()), float(column.max())] for column in columns]).T

    @cached_property
    def volume(self) -> float:
        """Exact for a closed mesh whose faces point outward; never more than its bounds hold."""
        centred = self.mesh.vertices - self.bounds.mean(axis=0)
        a, b, c = centred[self.mesh.triangles[self.device.download(self.usable)].T]
        signed = float(np.einsum("ij,ij->", a, np.cross(b, c))) / 6
        return min(abs(signed), float(np.prod(np.ptp(self.bounds, axis=0))))

    def on_device(self, values: np.ndarray | None, dtype: Any = np.float32) -> Array | None:
        """One of the mesh's arrays, uploaded on first use."""
        if values is None:
            return None
        if id(values) not in self._uploads:  # Holding `values` keeps its id from being reused.
            self._uploads[id(values)] = values, self.device.upload(values, dtype)
        return self._uploads[id(values)][1]
